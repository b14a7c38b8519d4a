"""What a notebook shows: the right figures, and users' text as text."""

from html.parser import HTMLParser

import pandas as pd
import pytest

import hazardzoo as hz
from hazardzoo.core.display import model_html, model_text
from hazardzoo.engines.diagnostics import Diagnostics
from tests.helpers import laplace, melanoma_model, quietly
from tests.workflow.models import MODELS

AWKWARD = r"<script>a</script> $5 & $6 \(x\)"


class Page(HTMLParser):
    """The text, the tables' rows and the tags, as a browser would read them."""

    def __init__(self, source):
        super().__init__()
        self.pieces, self.rows, self.tags, self._in_row = [], [], set(), False
        self.feed(source)
        self.text = "".join(self.pieces)
        assert "script" not in self.tags
        assert all(len(piece) == 1 for piece in self.pieces if "$" in piece or "\\" in piece)

    def handle_starttag(self, tag, _attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
            self._in_row = True
        elif tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self._in_row &= tag != "tr"

    def handle_data(self, data):
        self.pieces.append(data)
        if self._in_row:
            self.rows[-1][-1] += data


def test_a_fit_shows_its_verdict_and_summary_also_once_loaded(tmp_path):
    data = hz.datasets.melanoma()
    data["group"] = data["ulcer"].map({0: "0", 1: AWKWARD})
    fit = laplace(melanoma_model("group", data), draws=100)
    page, summary = Page(fit._repr_html_()), fit.summary()
    for text in (fit.diagnostics().verdict, "laplace: 1 x 100 draws", summary.footnote):
        assert text in page.text
    [name] = [name for name in summary.index if AWKWARD in name]
    [row] = [row for row in page.rows if row[0] == name]
    assert page.rows[0] == ["", *summary.columns]
    assert list(map(float, row[1:])) == pytest.approx(summary.loc[name].tolist(), rel=1e-3)
    fit.save(tmp_path / "fit.nc")
    assert hz.load(tmp_path / "fit.nc")._repr_html_() == fit._repr_html_()


def test_a_fit_shows_its_concerns():
    model = hz.survival(hz.datasets.veteran(), "trt + karno", time="time", event="status")
    fit = quietly(laplace, model, draws=100)
    assert ["Concern", fit.diagnostics().concerns[0]] in Page(fit._repr_html_()).rows


@pytest.mark.parametrize("family", MODELS)
def test_prior_draws_are_shown_as_unchecked(family):
    page = Page(MODELS[family]().sample_prior(20, random_seed=1)._repr_html_())
    assert "Do not trust" in page.text
    assert any(row[0] == "Problem" and "prior draws" in row[1] for row in page.rows)


def test_diagnostics_list_every_finding():
    report = Diagnostics(["bad"], ["good"], [AWKWARD], concerns=["odd"])
    page = Page(report._repr_html_())
    assert page.text.startswith(report.verdict)
    expected = [["Concern", "odd"], ["Problem", "bad"], ["Passed", "good"], ["Note", AWKWARD]]
    assert page.rows == expected


def test_a_models_long_table_is_cut_and_counted():
    priors = pd.DataFrame({"prior": AWKWARD}, index=[f"x{i}" for i in range(1100)])
    arguments = AWKWARD, {AWKWARD: AWKWARD}, priors, [AWKWARD]
    page = Page(model_html(*arguments))
    assert page.rows[:3] == [[AWKWARD, AWKWARD], ["", "prior"], ["x0", AWKWARD]]
    for text in (page.text, model_text(*arguments)):
        assert text.count(AWKWARD) == 64
        assert "1,040 more rows" in text
        assert "x59" in text
        assert "x60" not in text
    assert model_text("A model", {}, priors[:0], []) == "A model"
    assert Page(model_html("A model", {}, priors[:0], [])).text == "A model"
