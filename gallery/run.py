"""Execute the gallery's notebooks with few draws, to check that they run."""

import argparse
import re
import time
from pathlib import Path
from typing import Any

import index
import nbformat
from nbclient import NotebookClient

GALLERY = Path(__file__).parent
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


def execute(path: Path, *, write: bool) -> None:
    notebook = nbformat.read(path, 4)
    if not write:
        first = (GALLERY / "few_draws.py").read_text(encoding="utf-8")
        notebook.cells.insert(0, nbformat.v4.new_code_cell(first))
    client = NotebookClient(
        notebook, timeout=900, extra_arguments=KERNEL_OPTIONS, coalesce_streams=True
    )
    client.execute(cwd=GALLERY)
    if write:
        for cell in notebook.cells:
            tidy(cell)
        nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument(
        "--write", action="store_true", help="take every draw; store the outputs and the index"
    )
    arguments = parser.parse_args()
    for path in arguments.notebooks or sorted(GALLERY.glob("*.ipynb")):
        began = time.perf_counter()
        execute(path, write=arguments.write)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
    if arguments.write:
        index.write()


if __name__ == "__main__":
    main()
