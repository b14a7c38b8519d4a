"""Helpers that are compiled only as part of their callers.

Numba optimises each function, makes machine code and Python wrappers for it, and then links it into
its caller to be optimised again. A `Helper` stops at unoptimised LLVM code.

This rests on Numba's compiler and code libraries, which tests/test_compiling.py watches.
"""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any

import numba
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


def define(key: object, type_call: Callable[..., Any], generate: Callable[..., Any]) -> None:
    """Let compiled code call an object: `type_call` gives the signature, `generate` the code."""

    def generic(_template: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        return None if keywords else type_call(*map(types.unliteral, arguments))

    template = type("Template", (AbstractTemplate,), {"key": key, "generic": generic})
    infer_global(key, types.Function(template))
    lower_builtin(key, types.VarArg(types.Any))(generate)


class _Unoptimised(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Helper:
    """A function for kernels to call, with positional arguments. From Python it is plain Numba."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self.py_func, self.targetoptions = function, options
        self._results: dict[tuple[Any, ...], Any] = {}
        define(self, lambda *arguments: self._result(arguments).signature, self._generate)

    def __reduce__(self) -> tuple[Any, ...]:
        return Helper, (self.py_func, self.targetoptions)

    def _result(self, arguments: tuple[Any, ...]) -> Any:
        if arguments not in self._results:
            flags = compiler.Flags()
            cpu_target.options.parse_as_flags(flags, self.targetoptions | {"nopython": True})
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            contexts = cpu_target.typing_context, cpu_target.target_context
            library = _Unoptimised(contexts[1].codegen(), self.py_func.__qualname__)
            self._results[arguments] = compiler.compile_extra(
                *contexts, self.py_func, arguments, None, flags, {}, library=library
            )
        return self._results[arguments]

    def _generate(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = self._result(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    @cached_property
    def _dispatcher(self) -> Any:
        return numba.njit(**self.targetoptions, cache=True, no_cfunc_wrapper=True)(self.py_func)

    def __call__(self, *arguments: Any) -> Any:
        return self._dispatcher(*arguments)


def borrowed_vector(context: Any, builder: Any, kind: Any, data: Any, size: Any) -> Any:
    """Make an array of memory that someone else owns, so that no reference to it is counted."""
    array = context.make_array(kind)(context, builder)
    step = context.get_constant(types.intp, context.get_abi_sizeof(data.type.pointee))
    context.populate_array(
        array, data=data, shape=[size], strides=[step], itemsize=step, meminfo=None
    )
    return array._getvalue()
