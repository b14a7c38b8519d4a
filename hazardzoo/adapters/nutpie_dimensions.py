"""Lets `pm.sample` return a variable that has a comma in the name of a dimension.

nutpie joins a variable's dimensions with commas and splits them again, so one such as
"gp(x, y).location" makes it fail once it has sampled. This rests on its private `_add_arrow_data`.
"""

import re
from functools import cache
from importlib import import_module
from typing import Any

from hazardzoo.arrays import Floats


def allow_commas(dims: list[str]) -> list[str]:
    """Return the names, having made nutpie ready for them if they need that."""
    if any("," in dim for dim in dims):
        _rejoin_split_names()
    return dims


@cache
def _rejoin_split_names() -> None:
    # The package's attribute `sample` is a function, which hides this module.
    module: Any = import_module("nutpie.sample")
    add = module._add_arrow_data

    def add_and_rejoin(draws: dict[str, Floats], *arguments: Any) -> None:
        add(draws, *arguments)
        dims = arguments[-2]
        for name, values in draws.items():
            # With more names than axes nutpie would raise, so no run that worked is changed.
            if len(dims[name]) > (axes := values.ndim - 2):
                joined = ",".join(dims[name])
                dims[name] = [joined] if axes == 1 else re.split(",(?! )", joined)

    module._add_arrow_data = add_and_rejoin
