"""A straight run of kernel calls as a sampler's C function, written directly in LLVM.

That takes milliseconds, where PyTensor and Numba would take seconds, so nothing is kept on disk.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from itertools import count
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from hazardzoo.adapters.inlining import borrowed_vector
from hazardzoo.adapters.kernels import Kernel
from hazardzoo.adapters.numba import cgutils
from hazardzoo.arrays import Floats

_INTEGER, _DOUBLE = ir.IntType(64), ir.DoubleType()
# nutpie's signature: size, position, gradient, log density, and a pointer that it passes on.
_SIGNATURE = ir.FunctionType(
    _INTEGER, [_INTEGER, *[_DOUBLE.as_pointer()] * 3, _INTEGER.as_pointer()]
)
_RAISED, _NOT_FINITE = 1, 3
_VECTOR = types.float64[::1]
_SERIAL = count()


class Call(NamedTuple):
    """A kernel, with names for the vectors that it takes and returns."""

    kernel: Kernel
    inputs: Sequence[Hashable]
    outputs: Sequence[Hashable]


class Program(NamedTuple):
    """Calls that give a log density, as the sum of each term's first entry, and its gradient."""

    position: Hashable
    data: Sequence[Hashable]
    constants: Mapping[Hashable, Floats]
    calls: Sequence[Call]
    terms: Sequence[Hashable]
    gradient: Hashable


class CFunction(NamedTuple):
    address: int
    keeps_alive: object


def _c_function(kind: Any, write: Callable[[Any, Any], None], *kept: object) -> CFunction:
    context = cpu_target.target_context.subtarget(enable_nrt=True)
    name = f"hazardzoo.linked.{next(_SERIAL)}"
    with global_compiler_lock:
        library = context.codegen().create_library(name)
        module = library.create_ir_module(name)
        write(context, ir.IRBuilder(ir.Function(module, kind, name).append_basic_block()))
        library.add_ir_module(module)
        return CFunction(library.get_pointer_to_function(name), (library, *kept))


@cache
def link_identity() -> CFunction:
    """Make the function by which nutpie turns a position into a draw: here, a copy."""

    def write(_context: Any, builder: Any) -> None:
        size, _, position, draw, _ = builder.function.args
        cgutils.memcpy(builder, draw, position, size)
        builder.ret(_INTEGER(0))

    arguments = [_INTEGER, _INTEGER, *[_DOUBLE.as_pointer()] * 2, _INTEGER.as_pointer()]
    return _c_function(ir.FunctionType(_INTEGER, arguments), write)


def link(program: Program) -> CFunction:
    """Make the C function. Its last argument lists each data vector's address and length."""
    signatures = [call.kernel.full_signature for call in program.calls]
    return _c_function(_SIGNATURE, partial(_write, program, signatures), program.constants)


def _write(program: Program, signatures: list[Any], context: Any, builder: Any) -> None:
    size, position, gradient_out, value_out, table = builder.function.args
    # Each vector that the calls did not make, as its address and length.
    given = {program.position: (builder.ptrtoint(position, _INTEGER), size)}
    for i, name in enumerate(program.data):
        entries = (builder.gep(table, [_INTEGER(2 * i + j)]) for j in (0, 1))
        given[name] = tuple(map(builder.load, entries))
    for name, array in program.constants.items():
        given[name] = _INTEGER(array.ctypes.data), _INTEGER(array.size)
    made: dict[Hashable, Any] = {}

    def argument(name: Hashable, kind: Any) -> Any:
        if name in made:
            return made[name]
        address, length = given[name]
        data = builder.inttoptr(address, context.get_data_type(kind.dtype).as_pointer())
        return borrowed_vector(context, builder, kind, data, length)

    def leave(status: Any) -> None:
        for vector in made.values():
            context.nrt.decref(builder, _VECTOR, vector)
        builder.ret(status)

    def entry(name: Hashable, index: Any) -> Any:
        data = context.make_array(_VECTOR)(context, builder, made[name]).data
        return builder.load(builder.gep(data, [index]))

    def is_finite(number: Any) -> Any:
        return builder.fcmp_ordered("==", builder.fsub(number, number), _DOUBLE(0))

    for call, signature in zip(program.calls, signatures, strict=True):
        is_alone = len(call.outputs) == 1
        if signature.return_type != (
            _VECTOR if is_alone else types.UniTuple(_VECTOR, len(call.outputs))
        ):
            raise TypeError(f"{call.kernel.symbol} must return contiguous vectors of floats.")
        arguments = list(map(argument, call.inputs, signature.args))
        status, result = call.kernel.generate_attempt(context, builder, signature, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            leave(_INTEGER(_RAISED))
        vectors = [result] if is_alone else cgutils.unpack_tuple(builder, result)
        made.update(zip(call.outputs, vectors, strict=True))

    value = _DOUBLE(0)
    for term in program.terms:
        value = builder.fadd(value, entry(term, _INTEGER(0)))
    builder.store(value, value_out)
    finite = cgutils.alloca_once_value(builder, is_finite(value))
    with cgutils.for_range(builder, size) as loop:
        slope = entry(program.gradient, loop.index)
        builder.store(slope, builder.gep(gradient_out, [loop.index]))
        builder.store(builder.and_(builder.load(finite), is_finite(slope)), finite)
    leave(builder.select(builder.load(finite), _INTEGER(0), _INTEGER(_NOT_FINITE)))
