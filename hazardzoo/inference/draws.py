"""Working through subjects and draws in bounded memory."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hazardzoo.arrays import Floats
from hazardzoo.errors import HazardzooError
from hazardzoo.inference.result import tails, thinned
from hazardzoo.progress import progress

_WORKING_NUMBERS = 500_000
_LARGEST_RESULT_BYTES = 8 * 2**30


def over_draws(
    name: str,
    points: Floats,
    subjects: Sequence[Any],
    coords: Mapping[str, Any],
    compute: Callable[[int, Floats, int], Floats],
    cost: Callable[[int], int],
    *,
    draws: int | None,
    summary: bool | float,
    progressbar: bool,
) -> xr.DataArray:
    """Call ``compute(subject, some points, their first position)`` until all are done.

    `cost` gives the numbers that a subject needs for one draw. With `summary`, each subject's
    draws are reduced before the next subject's are made.
    """
    kept = thinned(points, draws)
    pooled = (points if len(kept) == points.shape[1] else points[:, kept]).reshape(
        -1, points.shape[-1]
    )
    shape = [len(labels) for labels in coords.values()]
    lead: dict[str, Any] = {"chain": np.arange(len(points)), "draw": kept}
    if summary:
        levels = tails(0.95 if summary is True else summary)
        lead = {"statistic": ["mean", "sd", "lower", "upper"]}
    n_lead = 4 if summary else len(pooled)
    if (size := 8.0 * n_lead * len(subjects) * np.prod(shape, dtype=float)) > _LARGEST_RESULT_BYTES:
        raise HazardzooError(
            f"The result would take {size / 2**30:.0f} GB. Pass summary=True, or fewer `draws`, "
            "times or subjects."
        )
    result = np.empty((n_lead, len(subjects), *shape))
    with progress(
        name.replace("_", " ").capitalize(), len(subjects) * len(pooled), show=progressbar
    ) as bar:
        for subject in range(len(subjects)):
            values = np.empty((len(pooled), *shape)) if summary else result[:, subject]
            step = max(1, _WORKING_NUMBERS // cost(subject))
            for first in range(0, len(pooled), step):
                some = pooled[first : first + step]
                values[first : first + step] = compute(subject, some, first)
                bar.update(len(some))
            if summary:
                result[:, subject] = [
                    values.mean(axis=0),
                    values.std(axis=0, ddof=1),
                    *np.quantile(values, levels, axis=0),
                ]
    every = lead | {"subject": list(subjects)} | dict(coords)
    return xr.DataArray(
        result.reshape([len(labels) for labels in every.values()]), every, list(every), name
    )
