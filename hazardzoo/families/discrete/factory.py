"""`hz.discrete_duration`."""

from collections.abc import Hashable, Mapping, Sequence
from datetime import date
from typing import Any

import pandas as pd

from hazardzoo.additive.terms.latent import with_latent_columns
from hazardzoo.core.joint.building import built
from hazardzoo.core.specification import Specification
from hazardzoo.events import durations
from hazardzoo.families.discrete.fit import DiscreteDurationModel
from hazardzoo.families.discrete.structure import discrete_structure
from hazardzoo.geo.graph import Graph
from hazardzoo.io import columns
from hazardzoo.priors import PriorSpec


def discrete_duration(
    data: pd.DataFrame,
    formula: str | Mapping[str, str] = "1",
    *,
    time: str,
    event: str,
    width: float = 1,
    entry: str | None = None,
    id: str | None = None,
    causes: Mapping[Any, str] | None = None,
    censored: Any = 0,
    terminal: str | Sequence[str] | None = None,
    link: str = "logit",
    censoring: str = "end",
    origin: str | date | None = None,
    time_unit: str | None = None,
    graph: Graph | None = None,
    cuts: Sequence[float] | None = None,
    person_period: bool = False,
    correlated_steps: bool = False,
    missing: str = "error",
    priors: PriorSpec = None,
    name: Hashable = None,
) -> DiscreteDurationModel:
    """Build a model of the chance of an event in each period, given that it is reached.

    Parameters
    ----------
    data, formula, time, event, entry, id, causes, censored, terminal, graph, missing, priors, name
        As for `survival`. Here ``baseline`` and ``tv`` are first-order random walks by default,
        and ``damped(x)`` is a smooth whose strength changes over time.
    width : float
        Period t is ``((t - 1) * width, t * width]``; for dates, in `time_unit`.
    origin, time_unit : optional
        For times that are dates, as for `survival`.
    link : {"logit", "cloglog", "probit"}
        With several causes, the logit is multinomial.
    censoring : {"end", "start"}
        Whether a censored subject survived the period in which it was last seen, or was not at
        risk in it.
    cuts : list of float, optional
        The ends of the periods, in place of `width`.
    person_period : bool
        Each row is the one period that contains its `time`. Needs `id`.
    correlated_steps : bool
        Correlate the steps of the baseline and the ``tv`` terms of each cause.

    Returns
    -------
    DiscreteDurationModel
        A `pymc.Model`.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> model = hz.discrete_duration(
    ...     hz.datasets.veteran(), "trt + tv(karno)", time="time", event="status", width=30
    ... )
    >>> model.priors.index.tolist()
    ['baseline.level', 'baseline.sd', 'trt', 'karno', 'tv(karno).sd']
    """
    layout = {"time": time, "event": event, "entry": entry, "id": id}
    coding = {"causes": columns.label_mapping(causes), "censored": censored, "missing": missing}
    periods = {"width": width, "cuts": cuts, "link": link, "censoring": censoring}
    arguments = {"formula": formula, **layout, **coding, **periods}
    arguments |= {"person_period": person_period, "correlated_steps": correlated_steps}
    arguments |= {} if terminal is None else {"terminal": terminal}
    data = with_latent_columns(data, formula, name)
    data, dating, notes = durations.counted(data, [time], entry, id, origin, time_unit, missing)
    specification = Specification.of("discrete_duration", arguments | dating, data)
    structure = discrete_structure(specification, graph)
    structure.notes[:0] = notes
    return built(DiscreteDurationModel, structure, priors, name, discrete_structure)
