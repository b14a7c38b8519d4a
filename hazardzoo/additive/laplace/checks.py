"""Whether to trust an integrated Laplace fit."""

from collections.abc import Mapping
from typing import Any

from hazardzoo.engines.diagnostics import Diagnostics
from hazardzoo.errors import listing

# In posterior sds: the corrections whose next terms would matter.
_MOST_FOR_EFFECTS, _MOST_FOR_SCALES = 2.0, 0.4
_MOST_FAILED = 0.05


def _largest(shifts: Mapping[str, float]) -> tuple[str, float]:
    return max(shifts.items(), key=lambda item: abs(item[1]), default=("", 0.0))


def check_integration(report: Diagnostics, found: Mapping[str, Any]) -> None:
    points, effective = found["points"], found["effective"]
    effect, shift = _largest(found["corrections"]["effects"])
    scale, tilt = _largest(found["corrections"]["scales"])
    report.figures.update(effective_points=effective, mean_shift=abs(shift), scale_shift=abs(tilt))
    # Fits that were saved before ridges were sought have neither entry.
    rivals, stranded = found.get("rivals", []), found.get("stranded", [])
    if stranded or (rivals and effective < found["needed"]):
        report.problems.append(
            f"The posterior of {listing(stranded or rivals)} has a ridge or a second mode that the "
            "integration cannot follow, as when terms compete to explain the same variation. Drop "
            "a term, fix one of these by giving a number as its prior, or use NUTS."
        )
    elif scale:
        report.check(
            effective >= found["needed"],
            f"The variances were integrated over {points:,} points, worth {effective:.0f} of equal "
            "weight.",
            f"The integration over the variances rests on {effective:.0f} effective points of "
            f"{points:,}, and needs {found['needed']:.0f}. Use NUTS.",
        )
    if found["failed"] > _MOST_FAILED * points:
        report.problems.append(
            f"At {found['failed']:,} of the integration's {points:,} points no mode was found, so "
            "part of the posterior is missing. Use NUTS."
        )
    if found["unbounded"]:
        report.problems.append(
            f"The posterior of {listing(found['unbounded'])} does not fall off within the range "
            "that can be integrated. Give it a tighter prior, or use NUTS."
        )
    if misfits := found["misfits"]:
        first, errors = next(iter(misfits.items()))
        report.problems.append(
            f"The posterior of {listing(misfits)} is too far from Gaussian for this method. For "
            f"{first!r}, quadrature puts the mean {abs(errors['shift']):.2f} sd away, and the "
            f"fit's sd at {errors['ratio']:.2f} times the true one. That happens with next to no "
            "events, or a peaked or heavy-tailed prior. Use NUTS."
        )
    name, size = (scale, tilt) if abs(tilt) > _MOST_FOR_SCALES else (effect, shift)
    report.check(
        abs(shift) <= _MOST_FOR_EFFECTS and abs(tilt) <= _MOST_FOR_SCALES,
        f"The corrections for skewness are moderate: at most {max(abs(shift), abs(tilt)):.1f} sd.",
        f"The correction for skewness moves {name!r} by {abs(size):.1f} sd, which is too far to "
        "rely on. That happens with many groups that have few events each. Use NUTS.",
    )
