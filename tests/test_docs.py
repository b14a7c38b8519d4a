"""The generated pages are current, the manual's calls run, and each notebook tells its story."""

import re
import runpy
from pathlib import Path

import pytest
from PIL import Image

import hazardzoo as hz
from tests.helpers import quietly

ROOT = Path(__file__).parents[1]
GALLERY = ROOT / "gallery"
INDEX = runpy.run_path(str(GALLERY / "index.py"))
NOTEBOOKS = INDEX["notebooks"]()


def source(notebook, kind):
    return "\n".join("".join(c["source"]) for c in notebook["cells"] if c["cell_type"] == kind)


def test_the_api_reference_is_current():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert page == runpy.run_path(str(ROOT / "docs" / "api.py"))["page"](), "run docs/api.py"
    assert all(f"hz.{name}" in page for name in hz.__all__)


def test_the_calls_mapped_from_other_packages_run():
    page, names = (ROOT / "docs" / "coming-from.md").read_text(encoding="utf-8"), {}
    calls = re.findall(r"\| `([^`]+)` \|$", page, re.M)
    assert len(calls) == len(re.findall(r"^\| ", page, re.M)) - page.count("| hazardzoo |")
    for code in [*re.findall(r"```python\n(.*?)```", page, re.S), *calls]:
        quietly(exec, code, names)


def test_the_gallery_index_is_current():
    page = (GALLERY / "README.md").read_text(encoding="utf-8")
    assert page == INDEX["page"](), "run gallery/index.py"
    for name, notebook in NOTEBOOKS.items():
        with Image.open(GALLERY / "pictures" / f"{name}.png") as picture:
            assert picture.info["figure"] == INDEX["digest"](notebook), "run gallery/index.py"


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_a_whole_analysis_and_small(name):
    text, cells = source(NOTEBOOKS[name], "markdown"), NOTEBOOKS[name]["cells"]
    headings = " ".join(re.findall(r"^## .*", text, re.M)).lower()
    assert all(word in headings for word in ("prior", "check", "answer")), headings
    assert all(cell["execution_count"] for cell in cells if cell["cell_type"] == "code")
    assert (GALLERY / f"{name}.ipynb").stat().st_size < 500_000


def test_a_new_model_takes_under_forty_lines():
    assert len(source(NOTEBOOKS["own_model"], "code").splitlines()) < 40


@pytest.mark.parametrize("name", ["meta_analysis", "pooled_patches", "marker_and_survival"])
def test_a_joint_model_takes_under_forty_lines(name):
    cells = ["".join(c["source"]) for c in NOTEBOOKS[name]["cells"] if c["cell_type"] == "code"]
    (model,) = (cell for cell in cells if "with pm.Model(" in cell)
    assert len(model.splitlines()) < 40
