"""The largest problems that hazardzoo takes on. docs/limits.md lists them for users."""

import math
import os
from pathlib import Path

from hazardzoo.errors import HazardzooError

FORMULA_CHARACTERS = 20_000
FORMULA_TERMS = 2_000
FACTOR_LEVELS = 1_000
LINEAR_COEFFICIENTS = 5_000
KNOTS = 500
SMOOTH_COEFFICIENTS = 5_000
GRID_CELLS = 10_000
PERIODS = 10_000
STATES = 50
TRANSITIONS = 250
GP_LOCATIONS = 1_500
SURFACE_KNOTS = 500
COUNT_RANGE = 1_000
SCHEME_STATES = 100
PATCH_STATES = 500
HIDDEN_STATES = 4_096
VOLATILITY_COMPONENTS = 8
FULL_RANK_PARAMETERS = 2_000
INTEGRATED_HYPERPARAMETERS = 40
RESIDUALS = 200_000_000

MEMORY_VARIABLE = "HAZARDZOO_MEMORY_GB"
_GB = 2**30
_IF_UNKNOWN = 16 * _GB
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The sampler's trace, the draws as coefficients, and the named variables exist together.
_COPIES_OF_DRAWS = 3


def memory() -> float:
    """Return the bytes that one step may take: the machine's, the container's or the user's."""
    if (given := os.environ.get(MEMORY_VARIABLE)) is not None:
        try:
            size = float(given)
        except ValueError:
            size = 0
        if not size > 0:
            raise HazardzooError(f"{MEMORY_VARIABLE} must be a positive number, not {given!r}.")
        return size * _GB
    try:
        sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        sizes = [_IF_UNKNOWN]
    for path in _CONTAINER_LIMITS:
        try:
            sizes.append(int(Path(path).read_text()))
        except (OSError, ValueError):  # There is no container, or its limit is "max".
            continue
    return min(sizes)


def require_memory(
    size: float, what: str, remedy: str, error: type[HazardzooError] = HazardzooError
) -> None:
    """Refuse `what` if its `size`, in bytes, is more than there is.

    Examples
    --------
    >>> require_memory(2**60, "This table", "Use fewer rows.")
    Traceback (most recent call last):
    hazardzoo.errors.HazardzooError: This table would need about 1,073,741,824 GB of memory, ...
    """
    if size > (there := memory()):
        raise error(
            f"{what} would need about {_gigabytes(size)} of memory, and the limit here is "
            f"{_gigabytes(there)}. {remedy} ({MEMORY_VARIABLE} sets the limit.)"
        )


def _gigabytes(size: float) -> str:
    return f"{size / _GB:,.0f} GB" if size >= 100 * _GB else f"{size / _GB:.3g} GB"


def require_room_for_draws(draws: int, parameters: int, chains: int = 1) -> None:
    """Refuse a fit whose draws would not fit in memory. `draws` is the number kept of each chain.

    Examples
    --------
    >>> require_room_for_draws(1000, 50, chains=4)
    """
    require_memory(
        8.0 * _COPIES_OF_DRAWS * draws * chains * parameters,
        f"{int(draws) * int(chains):,} draws of {parameters:,} parameters",
        "Ask for fewer `draws` or `chains`, or use fewer knots or groups.",
    )


def require_room_for_prediction(draws: int, subjects: int, *shape: int, summary: object) -> None:
    """Refuse a prediction of `shape` for each draw and subject, if it would not fit in memory."""
    # A summary keeps four numbers a subject, and sorts a copy of one subject's draws.
    arrays = 4 * subjects + 2 * draws if summary else draws * subjects
    each = math.prod(map(int, shape))
    require_memory(
        8.0 * arrays * each,
        f"A prediction of {each:,} values for {subjects:,} subject(s) and {draws:,} draws",
        f"{'Ask for' if summary else 'Pass summary=True, or ask for'} fewer `draws`, times or "
        "subjects.",
    )
