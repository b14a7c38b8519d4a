"""Importing this makes every fit take few draws. `run.py` does so before it checks a notebook."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import pymc as pm

import hazardzoo as hz

# A setting that is given is never changed, so these also stop NUTS from running again.
FEW_NUTS = {"draws": 50, "tune": 100, "chains": 2, "target_accept": 0.8}


def with_few_draws(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def shortened(*arguments: Any, **options: Any) -> Any:
        given = inspect.signature(function).bind(*arguments, **options).arguments
        method = given.get("method") or getattr(given.get("model"), "method", "nuts")
        few = FEW_NUTS if method == "nuts" else {"draws": 100}
        return function(*arguments, **options | few)

    return shortened


pm.sample = with_few_draws(pm.sample)
for _name in {"fit", "fit_many", "sensitivity", "calibrate"} & set(hz.__all__):
    setattr(hz, _name, with_few_draws(getattr(hz, _name)))
