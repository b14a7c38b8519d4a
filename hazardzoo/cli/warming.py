"""`hazardzoo warm`: compile now what later fits would, for an image or a cluster."""

from argparse import Namespace
from importlib import import_module

from hazardzoo.adapters.kernels import kernels_in
from hazardzoo.adapters.numba import is_on_disk
from hazardzoo.adapters.side_by_side import compile_together
from hazardzoo.caches.folders import REMEDY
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
    missing = sum(kernel.needs_compiling for kernel in kernels)
    with announcing(not given.quiet):
        compile_together(kernels)
    if lost := sum(not is_on_disk(kernel.function, kernel.declared) for kernel in kernels):
        raise HazardzooError(
            f"{lost} kernel(s) could not be kept on disk. Free some space, or {REMEDY}"
        )
    tell(given, f"All {len(kernels)} kernels are on disk; {missing} had to be compiled.")
    return OK
