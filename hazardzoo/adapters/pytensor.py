"""PyTensor's Numba back end: calling our kernels from a graph, and a graph from a sampler.

This rests on `pytensor.link.numba` and on a compiled function's `vm.jit_fn`, which
tests/test_adapters.py watches.
"""

import warnings
from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import types
from numba.extending import intrinsic
from pytensor.graph import rewrite_graph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
)

from hazardzoo.adapters.inlining import define
from hazardzoo.adapters.kernels import Kernel
from hazardzoo.adapters.numba import is_on_disk
from hazardzoo.caches.sources import source_digest
from hazardzoo.progress import compiling

_DOUBLES = types.CPointer(types.double)
# nutpie's signature: size, position, gradient, log density, and a pointer that it passes on.
_SIGNATURE = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
_BRIDGE = """
def log_density(size, position, gradient_out, value_out, user_data):
    table = carray(user_data, {entries}, np.uint64)
    try:
        value, gradient = graph(carray(position, size), {arguments})
    except Exception:
        return 1
    value_out[0], finite = value.item(), True
    for i in range(size):
        gradient_out[i] = gradient[i]
        finite &= np.isfinite(gradient[i])
    return 0 if finite and np.isfinite(value_out[0]) else 3
"""


@intrinsic
def _pointer(_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


def call_in_python(kind: type) -> None:
    """Let compiled graphs run an Op of this class through its `perform`."""

    @register_funcify_and_cache_key(kind)
    def implementation(op: Any, node: Any, **_: Any) -> tuple[Any, None]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            return generate_fallback_impl(op, node), None


def call_compiled(kind: type, kernel_of: Callable[[Any], Kernel]) -> None:
    """Let compiled graphs run an Op of this class by calling ``kernel_of(op)`` at its address."""

    @register_funcify_and_cache_key(kind)
    def implementation(op: Any, node: Any, **_: Any) -> tuple[Any, str]:
        kernel, name = kernel_of(op), type(op).__name__
        signature = kernel.full_signature

        def call(*_: Any) -> Any:
            return kernel(*_)

        define(call, lambda *_: signature, kernel.generate_call)
        names = [f"a{position}" for position in range(len(node.inputs))]
        passed = ", ".join(f"np.ascontiguousarray({name})" for name in names)
        source = f"def {name}({', '.join(names)}):\n    return call({passed})"
        function = compile_numba_function_src(source, name, {"np": np, "call": call})
        key = f"{_source_of(op)} {kernel.symbol} {signature} {source_digest(__name__)}"
        return numba_njit(function), sha256(key.encode()).hexdigest()


def _source_of(op: Any) -> str:
    """Name an Op's class, with a digest of all the source that it depends on if it is ours."""
    return f"{type(op)} {source_digest(type(op).__module__)}"


def compile_log_density(
    position: Any, log_density: Any, data: Sequence[Any], key: str | None = None
) -> Any:
    """Compile a graph of vectors, with its gradient. A `key` caches the result on disk."""
    import pymc as pm  # Slow to import, and a kernel alone does not need it.

    log_density = rewrite_graph(log_density, include=["canonicalize", "stabilize"])
    outputs = [log_density, pt.grad(log_density, position)]
    function = pm.pytensorf.compile(
        [position, *data], outputs, mode="NUMBA", on_unused_input="ignore"
    )
    arguments = "".join(
        f"carray(pointer(table[{2 * i}]), table[{2 * i + 1}], np.{v.dtype}), "
        for i, v in enumerate(data)
    )
    if key is not None:
        graph_text = pytensor.dprint(function, file="str", print_type=True)
        arrays = (np.asarray(v.data) for v in ancestors(outputs) if isinstance(v, Constant))
        constants = [array.tolist() for array in arrays]
        ops = {_source_of(node.op) for node in function.maker.fgraph.apply_nodes}
        sources = [source_digest(__name__), *sorted(ops)]
        versions = f"{pm.__version__} {pytensor.config.numba__fastmath}"
        key = sha256(f"{key} {graph_text} {constants} {sources} {versions}".encode()).hexdigest()
    source = _BRIDGE.format(entries=2 * len(data), arguments=arguments)
    scope = {"__name__": __name__, "np": np, "carray": numba.carray, "pointer": _pointer}
    scope["graph"] = function.vm.jit_fn
    bridge = compile_numba_function_src(source, "log_density", scope, cache_key=key)
    is_new = key is None or not is_on_disk(bridge, _SIGNATURE)
    with compiling("the model's graph", int(is_new)) as bar:
        compiled = numba.cfunc(_SIGNATURE, cache=key is not None)(bridge)
        bar.update()
    return compiled
