"""Execute the gallery's notebooks; with --write, store their outputs in them."""

import argparse
import re
import time
from pathlib import Path
from typing import Any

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    for path in arguments.notebooks or sorted(GALLERY.glob("*.ipynb")):
        began, notebook = time.perf_counter(), nbformat.read(path, 4)
        client = NotebookClient(
            notebook, timeout=900, extra_arguments=KERNEL_OPTIONS, coalesce_streams=True
        )
        client.execute(cwd=GALLERY)
        if arguments.write:
            for cell in notebook.cells:
                tidy(cell)
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
