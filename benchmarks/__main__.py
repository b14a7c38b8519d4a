"""Run benchmarks and print a table. Its headline rows replace their own in docs/performance.md."""

import argparse
import importlib
import time
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import processor

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
# Each lists its BENCHMARKS, and as HEADLINES those of them that yield a headline row.
MODULES = (
    "startup",
    "hazards",
    "unfactorised",
    "discrete",
    "spatial",
    "channels",
    "volatility",
    "joint",
    "kernels",
    "workflow",
    "concerns",
    "files",
)
HEAD = "| Work | Against | hazardzoo | Peer | Ratio | Target |\n|---|---|---|---|---|---|\n"


def write_row(line: str) -> None:
    """Replace the page's row of the same work and peer, or add one."""
    before, _, rest = PAGE.read_text().partition(HEAD)
    lines = rest.splitlines()
    end = next((i for i, text in enumerate(lines) if not text.startswith("|")), len(lines))
    rows = {tuple(text.split("|")[1:3]): text for text in [*lines[:end], line]}
    PAGE.write_text(before + HEAD + "\n".join([*rows.values(), *lines[end:], ""]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Modules: {', '.join(MODULES)}")
    parser.add_argument("names", nargs="*", help="how their names start, as in hazards.gradient")
    parser.add_argument("--headline", action="store_true", help="only those with a row in the page")
    parser.add_argument(
        "--native", action="store_true", help="use the widest vectors, and leave the page alone"
    )
    options = parser.parse_args()
    print(processor.choose(options.native))
    # Only now may NumPy and Numba be imported.
    import hazardzoo as hz
    from benchmarks.tools import Unavailable

    listed = "HEADLINES" if options.headline else "BENCHMARKS"
    benchmarks = {
        f"{name}.{function.__name__}": function
        for name in MODULES
        for function in getattr(importlib.import_module(f"benchmarks.{name}"), listed, ())
    }
    for start in options.names:
        if not any(name.startswith(start) for name in benchmarks):
            parser.error(f"no name starts with {start!r}. Choose from {', '.join(benchmarks)}.")
    warnings.simplefilter("ignore", hz.DataWarning)
    warnings.simplefilter("ignore", hz.ModelWarning)
    print(HEAD, end="")
    began = time.perf_counter()
    with threadpool_limits(1):
        for name, function in benchmarks.items():
            try:
                for row in function() if name.startswith(tuple(options.names) or "") else ():
                    print(row, flush=True)
                    if row.headline and not options.native:
                        write_row(str(row))
            except Unavailable as reason:
                print(f"| {name} | skipped: {reason} | | | | |", flush=True)
    print(f"That took {(time.perf_counter() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
