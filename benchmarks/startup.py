"""The wait for a first draw in a new process, with empty caches and then with full ones."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.first_fit import FAMILIES
from benchmarks.tools import Row


def first_draw(family: str, variant: int, caches: str) -> tuple[float, float]:
    """Return the seconds from starting Python to a draw, and the process's peak memory."""
    settings = {"NUMBA_CACHE_DIR": f"{caches}/numba", "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    command = [sys.executable, "-m", "benchmarks.first_fit", family, str(variant)]
    began = time.time()
    report = subprocess.run(command, env=os.environ | settings, capture_output=True, check=True)
    ended, peak = map(float, report.stdout.split()[-2:])
    return ended - began, peak


def first_draws() -> Iterator[Row]:
    for family in FAMILIES:
        with tempfile.TemporaryDirectory() as caches:
            (cold, cold_peak), (warm, peak) = (first_draw(family, v, caches) for v in (0, 1))
        work = f"Time to the first draw, `{family}`: a second process, new data"
        yield Row(work, "its own cold start", warm, cold, 0.33, ceiling=True)
        yield Row(
            "Peak memory of that process", "the cold one", peak, cold_peak, None, "bytes", True
        )


BENCHMARKS = [first_draws]
