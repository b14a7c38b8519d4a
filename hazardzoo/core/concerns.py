"""What every family's concerns share: how strong the evidence must be, and the prior's part.

A concern is a sentence or two that say what was seen and what to do. A test raises one only if
the departure is both beyond chance and large enough to matter.
"""

from collections.abc import Callable, Iterable

import numpy as np
import xarray as xr

from hazardzoo.priors import numeric
from hazardzoo.priors.table import PriorTable

# A family makes about five tests, and at most one sound fit in twenty may raise any concern.
SIGNIFICANCE = 0.002
# A posterior this wide, against its prior, has under a fifth of its precision from the data.
_UNINFORMED_WIDTH = 0.9
_LEVELS = np.array([0.1, 0.9])
_LEAST_DRAWS = 100


def collected(checks: Callable[[], Iterable[str]]) -> list[str]:
    """Run some checks. One that breaks down must neither lose the fit nor count as passed."""
    found: list[str] = []
    try:
        for concern in checks():
            found.append(concern)
    except (ArithmeticError, LookupError, ValueError) as error:
        found.append(
            f"Some checks of the model and the data could not be run ({type(error).__name__}: "
            f"{error}). Compare the fit with the data in its plots before you rely on it."
        )
    return found


def set_by_prior(priors: PriorTable, draws: xr.Dataset, names: Iterable[str]) -> list[str]:
    """Return those of the named parameters whose posterior is about as wide as their prior."""
    found = []
    if draws.sizes["chain"] * draws.sizes["draw"] < _LEAST_DRAWS:
        return []
    for name in names:
        entry = priors[name]
        if name not in priors.free or not numeric.is_proper(entry.prior):
            continue
        with np.errstate(all="ignore"):
            prior = numeric.quantile(entry.prior, _LEVELS) ** entry.power
            ends = np.array([prior, np.quantile(entry.read(draws), _LEVELS)])
            before, after = np.ptp(np.log(ends) if entry.domain == "positive" else ends, axis=1)
        if after > _UNINFORMED_WIDTH * before:
            found.append(name)
    return found
