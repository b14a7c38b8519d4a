"""What we need of Numba beyond its documented interface. Importing this installs our cache files.

Numba's own files can give back the wrong machine code, in two ways. They are stamped with the
function's file alone, though its helpers are compiled into it. And an index, written first, points
to numbered files: after a failed write, or two at once, the number holds another version, signature
or processor's code. Here each entry is one file, named after all that it depends on.

This rests on private parts of Numba's `Cache`, which tests/test_caches.py watches.
"""

import os
import pickle
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import llvmlite
import numba
import pytensor
from numba.core import cgutils as cgutils  # For the kernels that write LLVM themselves.
from numba.core.caching import Cache, FunctionCache
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

from hazardzoo.caches.folders import READ_ONLY, REMEDY
from hazardzoo.caches.sources import source_digest
from hazardzoo.errors import warn
from hazardzoo.writing import write_atomically

# A decorator's option, for a function that makes no array: it skips the counting of references.
WITHOUT_REFERENCE_COUNTS = {"_nrt": False}

_COMPILERS = f"{numba.__version__} {llvmlite.__version__} {pytensor.__version__}"
_numba_load, _numba_save = Cache.load_overload, Cache.save_overload


def _short(text: str) -> str:
    return sha256(text.encode()).hexdigest()[:16]


class Entries:
    """One function's machine code. Numba's key is its signature, the processor and the bytecode."""

    def __init__(self, folders: list[Path], name: str, source: object, tidy: bool = False) -> None:
        """Read from any of the `folders`, and write to the first."""
        self._folders, self._name, self._tidy = folders, name, tidy
        self._stamp = _short(f"{source} {_COMPILERS}")

    def _paths(self, key: Any) -> list[Path]:
        name = f"{self._name}-{self._stamp}-{_short(repr(key))}.nbc"
        return [folder / name for folder in self._folders]

    def __contains__(self, key: Any) -> bool:
        return self.load(key) is not None

    def load(self, key: Any) -> Any:
        for path in self._paths(key):
            with suppress(Exception):  # Whether absent or damaged, it is compiled again.
                saved_key, code = pickle.loads(path.read_bytes())
                if saved_key == key:
                    return code
        return None

    def save(self, key: Any, code: Any) -> None:
        if self._tidy:
            self.flush(but=self._stamp)
        write_atomically(self._paths(key)[0], dumps((key, code)))

    def flush(self, but: str | None = None) -> None:
        """Remove the entries, except those with the stamp `but`."""
        for path in self._folders[0].glob(f"{self._name}-*.nb[ci]"):
            if but is None or but not in path.name:
                with suppress(OSError):
                    path.unlink()


def _adopt(store: Any) -> None:
    """Take over the caches that a fit uses, and leave those of other libraries alone."""
    function, folder = store._py_func, Path(store.cache_path)
    module = function.__module__ or ""
    # PyTensor's name for a graph holds the keys of its ops, in which `KernelOp` puts our source.
    if function in CACHED_SRC_FUNCTIONS or module.startswith("preliz."):
        stamp = store._impl.locator.get_source_stamp()
        store._cache_file = Entries([folder], store._impl.filename_base, stamp)
    elif module.startswith("hazardzoo."):
        name = f"{module.rpartition('.')[2]}.{function.__name__}"
        # Numba passes over a folder that it cannot write to, though an image may have filled it.
        file = function.__code__.co_filename
        usual = Path(file).with_name("__pycache__")
        if chosen := os.environ.get(READ_ONLY, numba.config.CACHE_DIR):
            usual = Path(chosen, store._impl.locator.get_suitable_cache_subpath(file))
        store._cache_file = Entries([folder, usual], name, source_digest(module), tidy=True)


def disk_cache(function: Any) -> Any:
    """Return Numba's cache; None for a function that was typed at a prompt, or sent by value."""
    try:
        return FunctionCache(function)
    except RuntimeError:
        return None


def is_on_disk(function: Any, signature: Any) -> bool:
    """Tell whether Numba would load a function for this processor, and not compile it."""
    if (store := disk_cache(function)) is None:
        return False
    _adopt(store)
    key = store._index_key(signature, cpu_target.target_context.codegen())
    if isinstance(store._cache_file, Entries):
        return key in store._cache_file
    return key in store._cache_file._load_index()


def _load(store: Any, signature: Any, context: Any) -> Any:
    _adopt(store)
    return _numba_load(store, signature, context)


def _save(store: Any, signature: Any, code: Any) -> None:
    try:
        _numba_save(store, signature, code)
    except OSError as error:
        # The code is in memory, so the fit can go on.
        _warn_once(error.strerror or str(error))


@cache
def _warn_once(reason: str) -> None:
    warn(
        f"Compiled code cannot be kept on disk ({reason}), so each new process will compile it "
        f"again. Free some space, or {REMEDY}",
        RuntimeWarning,
    )


Cache.load_overload, Cache.save_overload = _load, _save
