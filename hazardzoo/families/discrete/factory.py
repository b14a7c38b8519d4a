"""`hz.discrete_duration`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from hazardzoo.arrays import Floats
from hazardzoo.data import columns
from hazardzoo.data.graph import Graph
from hazardzoo.families.discrete.result import DiscreteDurationFit
from hazardzoo.families.discrete.structure import PeriodStructure, discrete_structure
from hazardzoo.inference.additive import AdditiveModel
from hazardzoo.inference.storage import plain
from hazardzoo.ops.discrete.op import DrawOutcomes, PointwiseDiscreteHazard
from hazardzoo.ops.kernel import Packed, PythonOp
from hazardzoo.ops.linear import LinearMap
from hazardzoo.priors import PriorSpec
from hazardzoo.terms.choices import Choices


class DiscreteDurationModel(AdditiveModel):
    """A model of hazards by period.

    Its observed variable "events" holds each row's last period and its cause, from 1, or 0.
    """

    structure: PeriodStructure
    result_class = DiscreteDurationFit
    predictor_label = "hazard, on the link's scale"

    def _observe(self, point: Any) -> None:
        structure, order = self.structure, np.argsort(self.structure.spells.position)
        spells = structure.spells.take(order)
        rows = replace(
            structure.likelihood.rows.take(structure.distinct[order]), count=np.ones(len(order))
        )
        observed = np.column_stack([rows.last, rows.outcome]).astype(float)

        def packed_for(outcomes: Floats) -> Packed:
            last, cause = outcomes.astype(int).T
            if (
                (last <= rows.first)
                | (last > structure.n_periods)
                | (cause < 0)
                | (cause > len(structure.causes))
            ).any():
                raise ValueError("An outcome lies outside its row's periods or the causes.")
            return replace(rows, last=last, outcome=cause).packed

        def draw(predictor: Any, _ints: Any, _reals: Any, ints: Any, reals: Any, _size: Any) -> Any:
            return DrawOutcomes()(predictor, pm.Uniform.dist(size=len(order)), ints, reals).reshape(
                observed.shape
            )

        def log_density(value: Any, predictor: Any, ints: Any, reals: Any, *_: Any) -> Any:
            if not (isinstance(value, Constant) and np.array_equal(value.data, observed)):
                ints, reals = PythonOp(packed_for, ["uint32", "float64"])(value)
            return PointwiseDiscreteHazard()(predictor, ints, reals)

        self.add_coords({"spell": spells.row_labels(), "outcome": ["period", "cause"]})
        pm.CustomDist(
            "events",
            LinearMap()(point, *structure.likelihood.design.packed.shared()),
            *rows.packed.shared(),
            *packed_for(np.column_stack([spells.horizons(), np.zeros(len(order))])).shared(),
            dist=draw,
            logp=log_density,
            support_point=lambda *_: pt.as_tensor(observed),
            signature="(p),(i),(r),(j),(s)->(n,k)",
            observed=observed,
            dims=("spell", "outcome"),
        )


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
    link: str = "logit",
    censoring: str = "end",
    graph: Graph | None = None,
    cuts: Sequence[float] | None = None,
    person_period: bool = False,
    correlated_steps: bool = False,
    missing: str = "error",
    priors: PriorSpec = None,
) -> DiscreteDurationModel:
    """Build a model of the chance of an event in each period, given that it is reached.

    Parameters
    ----------
    data, formula, time, event, entry, id, causes, censored, graph, missing, priors
        As for `survival`. Here ``baseline`` and ``tv`` are first-order random walks by default,
        and ``damped(x)`` is a smooth whose strength changes over time.
    width : float
        Period t is ``((t - 1) * width, t * width]``.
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
    arguments = {
        "formula": formula,
        "time": time,
        "event": event,
        "entry": entry,
        "id": id,
        "causes": columns.label_mapping(causes),
        "censored": censored,
        "missing": missing,
        "width": width,
        "cuts": cuts,
        "link": link,
        "censoring": censoring,
        "person_period": person_period,
        "correlated_steps": correlated_steps,
    }
    return DiscreteDurationModel.new(
        discrete_structure(data, plain(arguments), Choices(), graph), priors
    )
