"""Kernels that are compiled once each, when first reached, and called through their addresses.

A caller holds only the name of a kernel's *slot*. If the slot is empty when the call is reached,
the caller asks Python to compile the kernel, or load it from disk. So a branch that a model never
takes costs nothing, and a kernel and its callers can be compiled at the same time.

This rests on Numba's calling convention, which tests/test_compiling.py watches.
"""

import ctypes
from collections.abc import Callable, Container
from functools import cached_property, update_wrapper
from hashlib import sha256
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir

from hazardzoo.adapters.inlining import define
from hazardzoo.adapters.numba import cgutils, disk_cache, is_on_disk
from hazardzoo.garbage import without_collection
from hazardzoo.progress import compiling

_BY_SLOT: dict[int, "Kernel"] = {}
# Compiled code sets this when a slot stays empty; Python keeps the reason.
_failed = ctypes.c_int64(0)
_reasons: list[BaseException] = []


class Kernel:
    """A Numba function with one signature. Another kernel can call it if `returns` is given."""

    def __init__(
        self,
        function: Callable[..., Any],
        signature: tuple[Any, ...],
        options: dict[str, Any],
        returns: Any = None,
    ) -> None:
        update_wrapper(self, function)
        self.function, self.signature, self.returns = function, signature, returns
        self.targetoptions = options
        # What a factory makes under one name differs in its closure.
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        names = [getattr(value, "symbol", getattr(value, "__name__", value)) for value in closure]
        variant = sha256(repr((names, signature, returns)).encode()).hexdigest()[:16]
        self.symbol = f"{function.__module__}.{function.__qualname__}.{variant}"
        self._slot = ctypes.c_void_p()
        _BY_SLOT[ctypes.addressof(self._slot)] = self
        binding.add_symbol(self.symbol, ctypes.addressof(self._slot))
        if returns is not None:
            define(self, lambda *_: returns(*signature), self.generate_call)

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the slot behind, so that a notebook's kernel can be sent to a worker."""
        return Kernel, (self.function, self.signature, self.targetoptions, self.returns)

    @cached_property
    def _dispatcher(self) -> Any:
        kept = disk_cache(self.function) is not None
        return numba.njit(**self.targetoptions, cache=kept, no_cfunc_wrapper=True)(self.function)

    @property
    def declared(self) -> Any:
        return self.signature if self.returns is None else self.returns(*self.signature)

    @property
    def needs_compiling(self) -> bool:
        return not (self._slot or is_on_disk(self.function, self.declared))

    def prepare(self) -> None:
        """Compile the kernel, or load it from disk, and fill its slot."""
        if self._slot:
            return
        with without_collection():
            self._dispatcher.compile(self.declared)
        result = self._dispatcher.overloads[self.signature]
        self._slot.value = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)

    @cached_property
    def compiled(self) -> Any:
        """Numba's own function, for this signature alone."""
        with compiling(
            f"{self.function.__name__} (first use only)", int(self.needs_compiling)
        ) as bar:
            self.prepare()
            bar.update()
        self._dispatcher.disable_compile()
        return self._dispatcher

    @property
    def full_signature(self) -> Any:
        return self.compiled.overloads[self.signature].signature

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.compiled(
                *(np.ascontiguousarray(a) if isinstance(a, np.ndarray) else a for a in arguments)
            )
        except RuntimeError:
            raise_any_failure()
            raise

    def generate_attempt(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Write a call into a module, and return its status and result. The slot must be full."""
        kind = context.call_conv.get_function_type(signature.return_type, signature.args)
        function = builder.inttoptr(
            builder.load(_variable(builder, self.symbol)), kind.as_pointer()
        )
        return context.call_conv.call_function(
            builder, function, signature.return_type, signature.args, arguments
        )

    def generate_call(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Write a call into a Numba function, which first has an empty slot filled."""
        slot = _variable(builder, self.symbol)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            kind = ir.FunctionType(ir.VoidType(), [slot.type])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, _FILL), [slot])
            with builder.if_then(cgutils.is_null(builder, builder.load(slot))):
                builder.store(ir.IntType(64)(1), _variable(builder, _FAILED))
                message = f"The compiling of {self.function.__name__} failed or was interrupted."
                context.call_conv.return_user_exc(builder, RuntimeError, (message,))
        status, result = self.generate_attempt(context, builder, signature, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result


def kernels_in(modules: Container[str]) -> list[Kernel]:
    return [kernel for kernel in _BY_SLOT.values() if kernel.function.__module__ in modules]


def _variable(builder: Any, symbol: str) -> Any:
    module = builder.module
    return module.globals.get(symbol) or ir.GlobalVariable(module, ir.IntType(64), symbol)


@ctypes.CFUNCTYPE(None, ctypes.c_void_p)
def _fill(slot: int) -> None:
    try:
        _ = _BY_SLOT[slot].compiled
    except BaseException as error:  # It cannot pass through the compiled caller.
        _reasons.append(error)


def raise_any_failure() -> None:
    """Raise what kept a slot from being filled, lest it pass for a point of zero density."""
    if _failed.value:
        reason = _reasons[0] if _reasons else KeyboardInterrupt()
        _failed.value = 0
        _reasons.clear()
        raise reason


_FILL, _FAILED = "hazardzoo.fill_slot", "hazardzoo.slot_failed"
binding.add_symbol(_FILL, ctypes.cast(_fill, ctypes.c_void_p).value)
binding.add_symbol(_FAILED, ctypes.addressof(_failed))
