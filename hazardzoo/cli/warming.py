"""`hazardzoo warm`: compile now what later fits would, for an image or a cluster."""

import os
from argparse import Namespace
from importlib import import_module
from pathlib import Path

from hazardzoo.adapters.kernels import Kernel, kernels_in
from hazardzoo.adapters.numba import disk_cache, is_on_disk
from hazardzoo.adapters.side_by_side import compile_together
from hazardzoo.caches.folders import READ_ONLY, REMEDY
from hazardzoo.caches.sources import dependencies
from hazardzoo.cli.parser import OK, tell
from hazardzoo.errors import HazardzooError
from hazardzoo.families import FAMILIES, package_of
from hazardzoo.progress import announcing


def warm(given: Namespace) -> int:
    modules = set().union(*(dependencies(package_of(name)) for name in given.families or FAMILIES))
    for module in sorted(modules):
        import_module(module)
    kernels = kernels_in(modules)
    _require_chosen_folder(kernels)
    missing = sum(kernel.needs_compiling for kernel in kernels)
    with announcing(not given.quiet):
        compile_together(kernels)
    for kernel in kernels:
        kernel.prepare()
    if lost := sum(not is_on_disk(kernel.function, kernel.declared) for kernel in kernels):
        raise HazardzooError(
            f"{lost} kernel(s) could not be kept on disk. Free some space, or {REMEDY}"
        )
    tell(given, f"All {len(kernels)} kernels are on disk; {missing} had to be compiled.")
    return OK


def _require_chosen_folder(kernels: list[Kernel]) -> None:
    """A fit can make do with another folder, but an image or a cluster would not keep that one."""
    chosen = os.environ.get(READ_ONLY, os.environ.get("NUMBA_CACHE_DIR"))
    stores = (disk_cache(kernel.function) for kernel in kernels)
    if chosen and not all(s and Path(s.cache_path).is_relative_to(chosen) for s in stores):
        raise HazardzooError(
            f"NUMBA_CACHE_DIR is {chosen}, and it or a folder in it is full or cannot be written. "
            "Free some space, change its permissions, or set NUMBA_CACHE_DIR to another folder."
        )
