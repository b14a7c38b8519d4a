"""Any PyMC model, as the families' parts and the *rest*, which is the user's own."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.pymc import cloned, copy_variables, in_values, initial_values
from hazardzoo.arrays import Floats, Ints
from hazardzoo.core.parts import Part, data_of, part_of, parts_in, shapes_of
from hazardzoo.priors.symbolic import is_random
from hazardzoo.priors.table import PriorTable

_IN_NUMPY = Mode("py", None)
# A graph may hold a large matrix for each draw, as a Gaussian process does.
_DRAWS_AT_ONCE = 100


class Member(NamedTuple):
    """A part as it stands in one model, where `pm.do` may have replaced some of its variables.

    Attributes
    ----------
    links
        The model's variable for each name in ``priors.given``.
    own
        For each of its other variables, the places in its point, and the power of their values.
    """

    part: Part
    priors: PriorTable
    links: dict[str, TensorVariable]
    own: dict[TensorVariable, tuple[Ints, float]]
    places: dict[str, Ints]


class Rest(NamedTuple):
    """The user's variables by name, as functions of their `values` and of the parts' stand-ins.

    Attributes
    ----------
    densities
        The log density of each random variable, and each potential.
    named
        Each free variable, deterministic and link.
    """

    values: dict[str, TensorVariable]
    densities: dict[str, TensorVariable]
    named: dict[str, TensorVariable]


class Anatomy:
    """The division of a model, as it is now, into parts and the rest.

    Attributes
    ----------
    members
        The parts by name.
    dissolved
        The names of parts that were so changed that they count among the rest.
    stand_ins
        An input for each of the parts' own variables, on which the rest is rebuilt.
    """

    def __init__(self, source: pm.Model) -> None:
        self.model = model = pm.Model(model=None, check_bounds=source.check_bounds)
        copy_variables(source, model)
        parts = parts_in(model)
        self.members = _without_cycles({p.name: m for p in parts if (m := _member(model, p))})
        self.dissolved = [part.name for part in parts if part.name not in self.members]
        self.stand_ins = {v: v.type() for m in self.members.values() for v in m.own}
        for variable, stand_in in self.stand_ins.items():
            stand_in.tag.stands_for = variable.name
        kept = [member.part for member in self.members.values()]
        links = [v for member in self.members.values() for v in member.links.values()]

        def of_user(variables: Iterable[TensorVariable]) -> list[TensorVariable]:
            return [v for v in variables if part_of(v) not in kept or v in links]

        self.free = [v for v in model.free_RVs if v not in self.stand_ins]
        self.observed, self.potentials = of_user(model.observed_RVs), of_user(model.potentials)
        # Their values are inputs, so that simulated data compile nothing. A family's would be slow.
        self.simulated = [v for v in self.observed if part_of(v) is None]
        derived = [v for v in of_user(model.deterministics) if v not in links]
        self.reported = [*self.free, *derived]
        self._named = list(dict.fromkeys([*self.reported, *links]))

    @cached_property
    def rebuilt(self) -> dict[Variable, Variable]:
        """Each variable of the rest, still random, but on the parts' stand-ins and data."""
        model, theirs = self.model, (v for v in self.model.observed_RVs if v not in self.observed)
        found = self.stand_ins | {v: model.rvs_to_values[v] for v in theirs}
        cloned([*self._named, *self.observed, *self.potentials], found)
        return found

    @cached_property
    def unconstrained(self) -> Rest:
        """The rest in PyMC's own coordinates, with their Jacobians."""
        transforms = {self.rebuilt[v]: self.model.rvs_to_transforms[v] for v in self.free}
        return self._rest({v: self.model.rvs_to_values[v].type() for v in self.free}, transforms)

    @cached_property
    def constrained(self) -> Rest:
        return self._rest({v: v.type() for v in self.free}, {})

    def _rest(self, free: dict[Variable, Variable], transforms: dict[Variable, Any]) -> Rest:
        values = free | {v: self.model.rvs_to_values[v] for v in self.observed}
        values |= {v: values[v].type() for v in self.simulated}
        named, n = [*self.potentials, *self._named], len(self.potentials)
        densities, expressions = in_values(
            {self.rebuilt[v]: value for v, value in values.items()},
            transforms,
            (self.rebuilt[v] for v in named),
        )
        terms = zip([*values, *self.potentials], [*densities, *expressions[:n]], strict=True)
        return Rest(
            {v.name: value for v, value in values.items()},
            {v.name: term for v, term in terms},
            {v.name: expression for v, expression in zip(named[n:], expressions[n:], strict=True)},
        )

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each variable that is reported."""
        return dict(zip((v.name for v in self.reported), shapes_of(self.reported), strict=True))

    def observed_values(self) -> dict[str, Floats]:
        values = (self.model.rvs_to_values[v] for v in self.simulated)
        found = zip(self.simulated, evaluated(list(values), {}), strict=True)
        return {v.name: array for v, array in found}

    def start(self, points: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return the unconstrained values at which PyMC would start, given each part's point."""
        model, copies = self.model, [self.rebuilt[v] for v in self.free]
        transforms, strategies = (
            {copy: by_variable.get(v) for v, copy in zip(self.free, copies, strict=True)}
            for by_variable in (model.rvs_to_transforms, model.rvs_to_initial_values)
        )
        graphs = initial_values(transforms, strategies) if copies else []
        # PyMC copies the stand-ins with the graph, and only their tags tell which was which.
        known = self.parts_values(points)
        by_name = {stand_in.tag.stands_for: array for stand_in, array in known.items()}
        inputs = (v for v in ancestors(graphs) if v.owner is None and hasattr(v.tag, "stands_for"))
        found = evaluated(graphs, {v: by_name[v.tag.stands_for] for v in inputs})
        return {v.name: array for v, array in zip(self.free, found, strict=True)}

    def parts_values(self, points: Mapping[str, Any]) -> dict[Variable, Any]:
        """Read some parts' stand-ins from their points, which are arrays or tensors."""
        found = {}
        for name, point in points.items():
            for variable, (places, power) in self.members[name].own.items():
                values = point[..., places if places.ndim else int(places)]
                found[self.stand_ins[variable]] = values if power == 1 else values**power
        return found

    def read_by(self, graphs: Iterable[Variable]) -> dict[str, list[Variable]]:
        """Find the parts' own variables that some graphs of the rest depend on, by part."""
        inputs = set(ancestors(graphs))
        found = {
            name: [v for v in member.own if self.stand_ins[v] in inputs]
            for name, member in self.members.items()
        }
        return {name: variables for name, variables in found.items() if variables}

    @cached_property
    def shared(self) -> dict[str, list[Variable]]:
        """The parts' own variables that enter the density outside their part."""
        links = (self.rebuilt[v] for m in self.members.values() for v in m.links.values())
        return self.read_by([*self.unconstrained.densities.values(), *links])

    def stages(self) -> Iterator[list[str]]:
        """Group the parts, so that each is given only variables of earlier groups."""
        sorter = TopologicalSorter(_needs(self.members))
        sorter.prepare()
        while ready := sorter.get_ready():
            yield [name for name in self.members if name in ready]
            sorter.done(*ready)


def _member(model: pm.Model, part: Part) -> Member | None:
    """Return None unless the part's likelihood and data are as its factory left them."""
    variables, terms = model.named_vars, {*model.observed_RVs, *model.potentials}

    def is_kept(name: str) -> bool:
        if part_of(variables.get(name)) is not part:
            return False
        if name not in part.data:
            return True
        now, then = data_of(model, variables[name]), part.data[name]
        return now is not None and then is not None and np.array_equal(now, then, equal_nan=True)

    places = part.kind(part.structure, part.priors, with_variables=False).places()
    names = [n for n in places if n in part.priors or places[n].ndim]
    parameters = set(map(part.variable, names))
    if not all(is_kept(name) and variables[name] in terms for name in part.terms):
        return None
    if parameters - set(variables) or not all(map(is_kept, set(part.data) - parameters)):
        return None
    given, own, free = [], {}, set(model.free_RVs)
    for name in names:
        entry = part.priors.get(name)
        spelt = part.variable(name), part.variable(entry.stated_as if entry else name)
        is_fixed = entry is not None and entry.prior.is_fixed
        if is_fixed and is_kept(spelt[0]):
            continue
        if not is_fixed and all(map(is_kept, spelt)) and variables[spelt[1]] in free:
            own[variables[spelt[1]]] = places[name], 1 / entry.power if entry else 1
            own[variables[spelt[0]]] = places[name], 1
        else:
            given.append(name)
    priors = part.priors.giving(given)
    return Member(part, priors, {n: variables[part.variable(n)] for n in priors.given}, own, places)


def _needs(members: Mapping[str, Member]) -> dict[str, set[str]]:
    """Name the parts whose variables each part's links are computed from."""
    owner = {v: name for name, member in members.items() for v in member.own}
    needs = {}
    for name, member in members.items():
        links = list(member.links.values())
        # A random variable is sampled, so what its distribution depends on does not matter.
        drawn = [v for v in ancestors(links) if v in owner or (v.name and is_random(v))]
        needs[name] = {owner[v] for v in ancestors(links, blockers=drawn) if v in owner}
    return needs


def _without_cycles(members: dict[str, Member]) -> dict[str, Member]:
    """Leave out parts that are given their own variables, directly or through other parts."""
    while True:
        try:
            TopologicalSorter(_needs(members)).prepare()
            return members
        except CycleError as error:
            del members[error.args[1][0]]


def evaluated(
    outputs: Sequence[Variable], known: Mapping[Variable, Any], draws: int | None = None
) -> list[Floats]:
    """Evaluate graphs in NumPy, which compiles nothing.

    With `draws`, the results have that first dimension, as have any `known` arrays with one more
    than their variable.
    """
    if not outputs:
        return []
    used = set(ancestors(outputs))
    arrays = {v: np.asarray(array, v.dtype) for v, array in known.items() if v in used}
    batches = {
        v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape))
        for v, array in arrays.items()
        if array.ndim > v.ndim
    }
    graphs = vectorize_graph(list(outputs), batches) if batches else list(outputs)
    inputs = [batches.get(v, v) for v in arrays]
    function = pytensor.function(inputs, graphs, mode=_IN_NUMPY, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        if draws is None:
            return function(*arrays.values())
        found: list[list[Floats]] = [[] for _ in outputs]
        for first in range(0, draws, _DRAWS_AT_ONCE):
            rows = slice(first, min(first + _DRAWS_AT_ONCE, draws))
            results = function(*(a[rows] if v in batches else a for v, a in arrays.items()))
            for pieces, result, output in zip(found, results, outputs, strict=True):
                shape = result.shape[result.ndim - output.ndim :]
                pieces.append(np.broadcast_to(result, (rows.stop - first, *shape)))
    return [np.concatenate(pieces) for pieces in found]
