"""A joint model's log posterior: each part in its own coordinates, and the rest in PyMC's.

A position holds the rest's unconstrained values, and then each part's own coordinates. Parts that
nothing else depends on are called at their addresses, from one node of the graph, so they add
nothing to compile. The others' kernels become nodes, since the graph needs their parameters.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.pymc import cloned
from hazardzoo.adapters.pytensor import compile_log_density
from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.joint.anatomy import Anatomy, Member, evaluated
from hazardzoo.core.joint.batching import batches, joined
from hazardzoo.engines.target import PartTarget
from hazardzoo.errors import HazardzooError, PriorError
from hazardzoo.ops.calls import SumOfDensities
from hazardzoo.priors.table import RANGES

_PROBES, _PROBE_SD = 50, 2.0
# The latest graphs with their inputs and functions, for refits and simulated data.
_COMPILED: deque[tuple[Variable, list[Variable], Any]] = deque(maxlen=16)


class JointDensity:
    """Lays out a position, and gives its log density and its point.

    Attributes
    ----------
    centre, n_rest
        The position to start from, and how many of its coordinates are the rest's.
    """

    def __init__(
        self, anatomy: Anatomy, parts: Mapping[str, PartTarget], observed: Mapping[str, Floats]
    ) -> None:
        self._anatomy, self._parts, self._rest = anatomy, parts, anatomy.unconstrained
        self._observed = {self._rest.values[name]: array for name, array in observed.items()}
        self._start = anatomy.start({n: t.to_points(t.centre) for n, t in parts.items()})
        pieces = [array.ravel() for array in self._start.values()]
        pieces += [target.centre[len(target.unit) :] for target in parts.values()]
        spans = [slice(*ends) for ends in pairwise(accumulate(map(len, pieces), initial=0))]
        self._rest_spans = dict(zip(self._start, spans, strict=False))
        self._part_spans = dict(zip(parts, spans[len(self._start) :], strict=True))
        self.centre = np.concatenate([np.empty(0), *pieces])
        self.n_rest = sum(array.size for array in self._start.values())
        if not len(self.centre):
            raise HazardzooError("The model has no free variable, so there is nothing to fit.")
        self._require_links_in_range()

    def _links(self, part: str) -> list[TensorVariable]:
        return [self._rest.named[v.name] for v in self._anatomy.members[part].links.values()]

    def _values(self, position: Any) -> dict[Variable, Any]:
        """Cut the rest's values from a tensor, or from an array with a row for each draw."""
        found, leading = {}, position.shape[:-1] if position.ndim > 1 else ()
        for name, span in self._rest_spans.items():
            shape, value = self._start[name].shape, self._rest.values[name]
            if shape:
                found[value] = position[..., span].reshape((*leading, *shape))
            else:
                found[value] = position[..., span.start]
        return found

    def points(self, positions: Floats) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """Return the rest's variables and each part's points, for rows of positions."""
        count, points = len(positions), {}
        known = self._values(positions) | self._observed
        for stage in self._anatomy.stages():
            links = iter(evaluated([v for name in stage for v in self._links(name)], known, count))
            for name in stage:
                target, own = self._parts[name], positions[:, self._part_spans[name]]
                member = self._anatomy.members[name]
                given = [_flat(member, parameter, next(links)) for parameter in member.links]
                scaled = (np.hstack([np.empty((count, 0)), *given]) - target.origin) / target.unit
                with np.errstate(all="ignore"):
                    points[name] = target.to_points(np.hstack([scaled, own]))
            known |= self._anatomy.parts_values({name: points[name] for name in stage})
        names = [variable.name for variable in self._anatomy.reported]
        rest = evaluated([self._rest.named[name] for name in names], known, count)
        return dict(zip(names, rest, strict=True)), {name: points[name] for name in self._parts}

    def _require_links_in_range(self) -> None:
        """Try some positions: an sd that can go negative would have its prior cut off unseen."""
        members = self._anatomy.members
        if not any(member.links for member in members.values()):
            return
        noise = np.random.default_rng(0).normal(0, _PROBE_SD, (_PROBES, len(self.centre)))
        for name, points in self.points(np.vstack([self.centre, self.centre + noise]))[1].items():
            for parameter in members[name].links:
                _require_in_range(members[name], parameter, points)

    def compiled(self) -> tuple[Any, list[Floats]]:
        """Return the C function and its data, which hold the addresses of the parts' own."""
        position, inputs, data = pt.dvector("position"), list[Variable](), list[Floats]()

        def as_input(array: Any, like: Variable | None = None) -> TensorVariable:
            data.append(np.ravel(array))
            inputs.append(flat := pt.vector(dtype=data[-1].dtype.name))
            if like is None:
                return flat
            return like.type.filter_variable(flat.reshape(array.shape) if array.ndim else flat[0])

        known = {v: v.type.filter_variable(cut) for v, cut in self._values(position).items()}
        known |= {v: as_input(array.astype(v.dtype), v) for v, array in self._observed.items()}
        densities = list(map(pt.as_tensor, self._rest.densities.values()))
        for variable in ancestors([*densities, *(v for n in self._parts for v in self._links(n))]):
            if isinstance(variable, SharedVariable):
                if not isinstance(variable, TensorVariable):
                    raise HazardzooError(
                        "The model's density draws random numbers, as with pm.Minibatch, or uses "
                        "a distribution that is not one of its variables. hz.fit can do neither."
                    )
                known[variable] = as_input(np.asarray(variable.get_value()), variable)
        spans = self._rest_spans.items()
        places = {self._rest.values[n]: at.start for n, at in spans if not self._start[n].ndim}

        def given(names: Sequence[str]) -> list[TensorVariable]:
            """Join what some parts are given, in the coordinates that their targets take."""
            if not (links := [link for name in names for link in self._links(name)]):
                return []
            origin, unit = np.hstack([(self._parts[n].origin, self._parts[n].unit) for n in names])
            values = cloned([joined(links, places, position)], known)[0]
            return [(values - as_input(origin)) / as_input(unit)]

        terms, shared = [], self._anatomy.shared
        for name in (name for stage in self._anatomy.stages() for name in stage if name in shared):
            target, own = self._parts[name], position[self._part_spans[name]]
            term, point = target.graph(
                pt.concatenate([*given([name]), own]), *map(as_input, target.data)
            )
            terms.append(term)
            for stand_in, value in self._anatomy.parts_values({name: point}).items():
                known[stand_in] = stand_in.type.filter_variable(value)
        if called := [name for name in self._parts if name not in shared]:
            values = pt.concatenate([position, *given(called)])
            terms.append(SumOfDensities().total(values, *map(as_input, self._calls(called))))
        vectors = [vector for _, vector in batches(densities, places, position)]
        terms += [vector.sum() for vector in cloned(vectors, known)]
        return _compiled(position, pt.add(*terms) if len(terms) > 1 else terms[0], inputs), data

    def _calls(self, names: Sequence[str]) -> list[Ints]:
        """Tell `SumOfDensities` of some parts, whose given values follow the position."""
        targets, first, sources = [self._parts[name] for name in names], len(self.centre), []
        for name, target in zip(names, targets, strict=True):
            span, given = self._part_spans[name], first + np.arange(len(target.unit))
            sources.append(np.append(given, np.arange(span.start, span.stop)))
            first += len(given)
        addresses = np.array([(t.function.address, t.table.ctypes.data) for t in targets], "uint64")
        places = np.concatenate(sources), np.cumsum([0, *map(len, sources)])
        return [addresses, *(array.astype("uint32") for array in places)]


def _require_in_range(member: Member, name: str, points: Floats) -> None:
    values, label = points[:, member.places[name]], repr(member.part.variable(name))
    if np.isnan(values[0]).any():
        raise PriorError(
            f"What is given for {label} has missing values. Drop those rows, or model the values "
            "as latent."
        )
    low, high = RANGES[member.priors[name].domain if name in member.priors else "real"]
    if len(outside := values[(values < low) | (values > high)]):
        raise PriorError(
            f"{label} must lie between {low:g} and {high:g}, but what the enclosing model gives it "
            f"can be {outside[0]:.3g}. Give it a variable on that range, or transform one, as with "
            "pm.math.exp."
        )


def _flat(member: Member, name: str, draws: Floats) -> Floats:
    """`pm.set_data` can have changed a tensor's shape since its part was built."""
    if draws.shape[1:] != (shape := member.places[name].shape):
        raise PriorError(
            f"{member.part.variable(name)!r} needs shape {shape}, but what it is given now has "
            f"shape {draws.shape[1:]}. For other rows, build the model again."
        )
    return draws.reshape(len(draws), -1)


def _compiled(position: Variable, log_density: Variable, data: list[Variable]) -> Any:
    inputs = [position, *data]
    for graph, own, function in list(_COMPILED):
        alike = [v.type for v in own] == [v.type for v in inputs]
        if alike and equal_computations([graph], [log_density], own, inputs):
            return function
    # Compiling rewrites a graph in place.
    function = compile_log_density(position, cloned([log_density], {})[0], data)
    _COMPILED.appendleft((log_density, inputs, function))
    return function
