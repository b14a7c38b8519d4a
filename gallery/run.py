"""Execute the gallery's notebooks with few draws, to check that they run."""

import argparse
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import index
import nbformat
from nbclient import NotebookClient

GALLERY = Path(__file__).parent
TIMEOUT = 900
# Small figures keep the notebooks small.
KERNEL_OPTIONS = ["--InlineBackend.rc={'figure.dpi': 72}"]
WARNING = re.compile(r"\b(\w+Warning: .*)")


def tidy(cell: Any) -> None:
    """Keep the words of warnings, without their file paths; drop progress bars."""
    cell.metadata = {}
    for output in cell.get("outputs", []):
        if output.get("name") == "stderr":
            output.text = "".join(f"{message}\n" for message in WARNING.findall(output.text))
    if "outputs" in cell:
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]


def rewrite(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    client = NotebookClient(
        notebook, timeout=TIMEOUT, extra_arguments=KERNEL_OPTIONS, coalesce_streams=True
    )
    client.execute(cwd=GALLERY)
    for cell in notebook.cells:
        tidy(cell)
    nbformat.write(notebook, path)


def check(path: Path, client: NotebookClient) -> None:
    """Run a notebook in a kernel that has already loaded PyMC, which saves most of the time."""
    client.nb = nbformat.read(path, 4)
    client.nb.cells.insert(0, nbformat.v4.new_code_cell("%reset -f\nimport few_draws"))
    for position, cell in enumerate(client.nb.cells):
        client.execute_cell(cell, position)


def each(paths: list[Path], run: Callable[[Path], None]) -> None:
    for path in paths:
        print(f"{path.name}: ", end="", flush=True)
        began = time.perf_counter()
        run(path)
        print(f"{time.perf_counter() - began:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument(
        "--write", action="store_true", help="take every draw; store the outputs and the index"
    )
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(GALLERY.glob("*.ipynb"))
    if arguments.write:
        each(paths, rewrite)
        index.write()
        return
    client = NotebookClient(nbformat.v4.new_notebook(), timeout=TIMEOUT)
    with client.setup_kernel(cwd=GALLERY):
        each(paths, lambda path: check(path, client))


if __name__ == "__main__":
    main()
