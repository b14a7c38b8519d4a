"""Run benchmarks and print a Markdown table."""

import argparse
import importlib
import pkgutil
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

import hazardzoo as hz
from benchmarks.tools import Unavailable


def main() -> None:
    modules = [m.name for m in pkgutil.iter_modules([str(Path(__file__).parent)])]
    benchmarks = {
        f"{name}.{function.__name__}": function
        for name in modules
        if name not in ("__main__", "tools")
        for function in importlib.import_module(f"benchmarks.{name}").BENCHMARKS
    }
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"Benchmarks: {', '.join(benchmarks)}"
    )
    parser.add_argument("names", nargs="*", help="run only those whose names start with these")
    chosen = tuple(parser.parse_args().names) or ""
    warnings.simplefilter("ignore", hz.DataWarning)
    print("| Work | Against | hazardzoo | Peer | Ratio | Target |\n|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for name, function in benchmarks.items():
            if name.startswith(chosen):
                try:
                    for row in function():
                        print(row, flush=True)
                except Unavailable as reason:
                    print(f"| {name} | skipped: {reason} | | | | |", flush=True)


if __name__ == "__main__":
    main()
