"""`hz.survival` and `hz.multistate`."""

from collections.abc import Hashable, Mapping, Sequence
from datetime import date
from typing import Any

import pandas as pd

from hazardzoo.additive.terms.latent import with_latent_columns
from hazardzoo.core.joint.building import built
from hazardzoo.core.specification import Specification
from hazardzoo.events import durations
from hazardzoo.families.multistate.fit import EventHistoryModel
from hazardzoo.families.multistate.structure import multistate_structure, survival_structure
from hazardzoo.geo.graph import Graph
from hazardzoo.io import columns
from hazardzoo.priors import PriorSpec


def survival(
    data: pd.DataFrame,
    formula: str | Mapping[str, str] = "1",
    *,
    time: str,
    event: str,
    entry: str | None = None,
    id: str | None = None,
    causes: Mapping[Any, str] | None = None,
    censored: Any = 0,
    terminal: str | Sequence[str] | None = None,
    origin: str | date | None = None,
    time_unit: str | None = None,
    graph: Graph | None = None,
    grid: int | Sequence[float] | None = None,
    missing: str = "error",
    priors: PriorSpec = None,
    name: Hashable = None,
) -> EventHistoryModel:
    """Build a model of the time to one event, to competing events, or to recurrent events.

    Parameters
    ----------
    data : DataFrame
        One row a subject; or, with `entry` and `id`, several (entry, time] rows for changing
        covariates, gaps and recurrent events.
    formula : str or dict
        The terms of the log hazard, such as ``"sex + tv(ulcer) + s(thickness)"``. With `causes`,
        a string gives each cause its own copy, and a dict gives terms by cause or by ``"*"``.
    time, event : str
        The columns of the time at which a row ends, and of how: 0/1, boolean, yes/no, or
        `causes`. Times are numbers, durations or dates.
    entry : str, optional
        The column of the time at which a row starts; 0 by default.
    id : str, optional
        The column of subjects. Without `entry`, a subject's rows are spells that each start at 0.
    causes : dict, optional
        The name of each code of `event` that is an event.
    censored : code or list of codes
        What means censored. Without `causes`, the one other code is the event, so R's 1/2 status
        needs only ``censored=1``. With `causes`, any other code is an error.
    terminal : str or list of str, optional
        The causes that end a subject's history, such as death. The others recur, which needs
        `entry` and `id`. By default, where some rows follow an event, it is the causes that no row
        ever follows, with a warning.
    origin : str or date, optional
        For times that are dates: when time is 0. A column of dates, such as that of birth, or one
        date for all. By default, each subject's first `entry`.
    time_unit : {"days", "weeks", "months", "years", "hours", "minutes", "seconds"}, optional
        The unit that dates and durations are counted in, and so that of hazards and of predictions'
        times. Days by default; a year is 365.25 days, and a month a twelfth of that.
    graph : Graph, optional
        The regions and their neighbours, for ``car(region)``.
    grid : int or list of float, optional
        The number of cells on which the hazard is constant, or their ends. Exposure is exact on
        any grid. By default there are 200 or more, placed where the events are.
    missing : {"error", "drop"}
        What to do about rows with missing values. Dropping warns, with a count.
    priors : dict or str, optional
        As for `Model.with_priors`.
    name : str, optional
        Inside ``with pm.Model():``, makes this a part of that model. A value in `priors` may
        then be one of its variables or expressions, or another part.

    Returns
    -------
    EventHistoryModel
        A `pymc.Model`.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> model = hz.survival(
    ...     hz.datasets.melanoma(),
    ...     {"*": "sex", "melanoma": "ulcer"},
    ...     time="time", event="status", causes={1: "melanoma", 3: "other"}, censored=2,
    ... )
    >>> model.transitions["events"].tolist()
    [57, 14]
    """
    layout = {"time": time, "event": event, "entry": entry, "id": id}
    coding = {"causes": columns.label_mapping(causes), "censored": censored}
    arguments = {"formula": formula, **layout, **coding, "grid": grid, "missing": missing}
    arguments |= {} if terminal is None else {"terminal": terminal}
    data = with_latent_columns(data, formula, name)
    data, dating, notes = durations.counted(data, [time], entry, id, origin, time_unit, missing)
    structure = survival_structure(Specification.of("survival", arguments | dating, data), graph)
    structure.notes[:0] = notes
    return built(EventHistoryModel, structure, priors, name, survival_structure)


def multistate(
    data: pd.DataFrame,
    formula: str | Mapping[str, str] = "1",
    *,
    id: str = "id",
    start: str = "start",
    stop: str = "stop",
    from_state: str = "from",
    to_state: str = "to",
    clock: str = "forward",
    transitions: Sequence[str] | None = None,
    entered: str | None = None,
    origin: str | date | None = None,
    time_unit: str | None = None,
    graph: Graph | None = None,
    grid: int | Sequence[float] | None = None,
    missing: str = "error",
    priors: PriorSpec = None,
    name: Hashable = None,
) -> EventHistoryModel:
    """Build a model of the hazards of moving between states.

    Parameters
    ----------
    data : DataFrame
        One row a stay, or a part of one where covariates change. A missing `to_state`, or one
        equal to `from_state`, means no transition at `stop`.
    formula : str or dict
        A string gives each transition its own copy of the terms. A dict gives terms by key:
        ``"a -> b"``, or ``"a -> c, b -> c"``, ``"* -> c"`` or ``"*"`` for terms that several
        share. A transition's log hazard is the sum of the entries that name it.
    id, start, stop, from_state, to_state : str
        Column names. Times count from the subject's origin, whatever the clock.
    clock : {"forward", "reset"}
        Whether baselines and ``tv`` terms run on time since the origin or on time in the state.
        ``s(time_in_state)`` or ``s(time_since_origin)`` adds the other as a second scale.
    transitions : list of str, optional
        Every possible transition; any other in the data is an error. By default, those observed
        and those that keys name.
    entered : str, optional
        The column of the time at which the current state was entered, if that can be before a
        subject's first row.
    origin, time_unit, graph, grid, missing, priors, name
        As for `survival`. Dates count by default from each subject's first `start`.

    Returns
    -------
    EventHistoryModel
        A `pymc.Model`.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> nights = hz.datasets.simulate_sleep(subjects=5, random_seed=1)
    >>> model = hz.multistate(nights, {"* -> awake": "baseline()", "nrem -> rem": "cortisol"})
    >>> "nrem -> rem: cortisol" in model.priors.index
    True
    """
    arguments: dict[str, Any] = {"formula": formula, "id": id, "start": start, "stop": stop}
    arguments |= {"from_state": from_state, "to_state": to_state, "clock": clock}
    arguments |= {"entered": entered, "grid": grid, "missing": missing}
    arguments["transitions"] = [transitions] if isinstance(transitions, str) else transitions
    data = with_latent_columns(data, formula, name)
    data, dating, notes = durations.counted(
        data, [stop], start, id, origin, time_unit, missing, entered
    )
    specification = Specification.of("multistate", arguments | dating, data)
    structure = multistate_structure(specification, graph)
    structure.notes[:0] = notes
    return built(EventHistoryModel, structure, priors, name, multistate_structure)
