from numbers import Integral

from hazardzoo.errors import HazardzooError


class FailedFitWarning(UserWarning):
    """Some fits of a study failed; the result lists them, and holds the others."""


def require_count(name: str, value: object, least: int = 1) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise HazardzooError(f"`{name}` must be a whole number, at least {least}, not {value!r}.")
