"""A whole first analysis in a new process, with empty caches and then with full ones."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.first_fit import FAMILIES
from benchmarks.tools import Row, Unavailable

ROOT, RELEASE = Path(__file__).parents[1], "cfcbc35"
_WORK = {
    "discrete_duration": "discrete durations, 137 veterans",
    "disease_map": "a map of 100 counties",
    "ion_channel": "a channel, 10,000 simulated samples",
    "ou_volatility": "OU volatility, USD/CHF",
}


def _run(source: Path, caches: str, script: str, *arguments: str) -> tuple[float, float]:
    """Return the seconds from starting Python to the script's end, and its peak memory."""
    settings = {
        "NUMBA_CACHE_DIR": f"{caches}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={caches}",
        "PYTHONPATH": str(source),
    }
    command = [sys.executable, "-P", str(ROOT / "benchmarks" / script), *arguments]
    began = time.time()
    report = subprocess.run(command, env=os.environ | settings, capture_output=True, check=True)
    ended, peak = map(float, report.stdout.split()[-2:])
    return ended - began, peak


def melanoma() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as our_caches, tempfile.TemporaryDirectory() as theirs:
        sides = (our_caches, "first_fit.py", "survival"), (theirs, "hand_written.py")
        cold, *warm = ([_run(ROOT, *side) for side in sides] for _ in range(4))
    against, ceiling = "the model by hand in PyMC", {"ceiling": True, "headline": True}
    work = "First analysis, with nothing compiled: melanoma"
    yield Row(work, against, cold[0][0], cold[1][0], 0.5, **ceiling)
    quickest = (min(runs[side][0] for runs in warm) for side in (0, 1))
    yield Row("That analysis in a later process", against, *quickest, 0.4, **ceiling)
    yield Row("Peak memory of the first", against, cold[0][1], cold[1][1], None, "bytes", True)


def other_families() -> Iterator[Row]:
    try:
        command = ["git", "archive", RELEASE, "hazardzoo"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise Unavailable(f"git does not have release {RELEASE}") from None
    with tempfile.TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(release, filter="data")
        compileall.compile_dir(release, quiet=1)
        for family in FAMILIES[1:]:
            seconds = []
            for source in (ROOT, Path(release)):
                with tempfile.TemporaryDirectory() as caches:
                    seconds.append(_run(source, caches, "first_fit.py", family)[0])
            work = f"First analysis: {_WORK[family]}"
            yield Row(work, f"release {RELEASE}", *seconds, 0.33, ceiling=True, headline=True)


HEADLINES = BENCHMARKS = [melanoma, other_families]
