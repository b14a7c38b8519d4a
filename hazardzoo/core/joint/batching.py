"""A loop over groups makes one graph many times. As a vector, it is compiled only once."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from hazardzoo.adapters.pymc import cloned


def joined(
    graphs: Sequence[TensorVariable], places: Mapping[Variable, int], position: TensorVariable
) -> TensorVariable:
    """Flatten and join graphs. `places` says where some scalar inputs lie in the `position`."""
    if any(graph.ndim for graph in graphs):
        return pt.concatenate([pt.atleast_1d(graph).ravel() for graph in graphs])
    found = batches(graphs, places, position)
    values = pt.concatenate([pt.atleast_1d(vector) for _, vector in found])
    return values[np.argsort([i for members, _ in found for i in members])]


def batches(
    graphs: Sequence[TensorVariable], places: Mapping[Variable, int], position: TensorVariable
) -> list[tuple[list[int], TensorVariable]]:
    """Group the scalar graphs that differ only in those inputs, each group as one vector."""
    inputs = [[v for v in ancestors([graph]) if v in places] for graph in graphs]
    # On the same blank inputs, graphs that are alike are equal.
    blanks = [pt.dscalar() for _ in range(max(map(len, inputs), default=0))]
    forms = [
        cloned([g], dict(zip(own, blanks, strict=False)))
        for g, own in zip(graphs, inputs, strict=True)
    ]
    groups: dict[int, list[int]] = {}
    for i, graph in enumerate(graphs):
        alike = (j for j in groups if not graph.ndim and equal_computations(forms[i], forms[j]))
        groups.setdefault(next(alike, i), []).append(i)
    found = []
    for first, members in groups.items():
        at = np.array([[places[v] for v in inputs[i]] for i in members], dtype=int).T
        varying = {
            v: position[row] for v, row in zip(inputs[first], at, strict=True) if np.ptp(row)
        }
        graph = vectorize_graph(graphs[first], varying) if varying else graphs[first]
        found.append(
            (members, graph if varying or len(members) == 1 else pt.full(len(members), graph))
        )
    return found
