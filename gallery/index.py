"""Write the gallery's index from each notebook's title, first paragraph and stored figures."""

import base64
import hashlib
import io
import json
from pathlib import Path
from typing import Any

from PIL import Image, ImageOps, PngImagePlugin

GALLERY = Path(__file__).parent
PICTURES = GALLERY / "pictures"
SIZE = (480, 240)
FIRST = "melanoma"
HEADER = """\
<!-- Written by gallery/index.py: edit the notebooks, not this page. -->
# Gallery

Each notebook tells one analysis: question, data, priors, fit, checks and answer. They show their
outputs, and run offline in a clone. `make gallery` rewrites the outputs and this page, and
`make check-gallery` runs every notebook with few draws.

| | Notebook |
|---|---|
"""


def notebooks() -> dict[str, Any]:
    paths = sorted(GALLERY.glob("*.ipynb"), key=lambda path: (path.stem != FIRST, path.stem))
    return {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in paths}


def figure(notebook: Any) -> bytes:
    """Return the stored figure that the notebook's metadata number as `picture`, or its first."""
    figures = [
        "".join(output["data"]["image/png"])
        for cell in notebook["cells"]
        for output in cell.get("outputs", [])
        if "image/png" in output.get("data", {})
    ]
    return base64.b64decode(figures[notebook["metadata"].get("picture", 1) - 1])


def digest(notebook: Any) -> str:
    return hashlib.sha256(figure(notebook)).hexdigest()


def page() -> str:
    rows = []
    for name, notebook in notebooks().items():
        title, opening, *_ = "".join(notebook["cells"][0]["source"]).split("\n\n")
        title, opening = title.removeprefix("# "), " ".join(opening.split()).replace("|", r"\|")
        picture = f'<img src="pictures/{name}.png" width="300" alt="A figure from {name}.ipynb">'
        rows.append(f"| [{picture}]({name}.ipynb) | **[{title}]({name}.ipynb)**<br>{opening} |\n")
    return HEADER + "".join(rows)


def write() -> None:
    PICTURES.mkdir(exist_ok=True)
    for old in PICTURES.glob("*.png"):
        old.unlink()
    for name, notebook in notebooks().items():
        image = Image.open(io.BytesIO(figure(notebook))).convert("RGB")
        small = ImageOps.pad(image, SIZE, Image.Resampling.LANCZOS, "white")
        # The digest lets a test see that a picture is current, whatever Pillow's version.
        notes = PngImagePlugin.PngInfo()
        notes.add_text("figure", digest(notebook))
        small.quantize(128).save(PICTURES / f"{name}.png", optimize=True, pnginfo=notes)
    (GALLERY / "README.md").write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    write()
