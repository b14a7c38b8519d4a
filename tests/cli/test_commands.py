"""The commands give what the library gives."""

import io
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import preliz as pz
import pytest

import hazardzoo as hz
from hazardzoo.core.report_parts import Plot
from hazardzoo.families import FAMILIES, family_of
from studies.trust.histories import admissions
from tests.cli.conftest import SPEC
from tests.helpers import SAMPLE, laplace, melanoma_model, quietly

ROOT = Path(__file__).parents[2]
NEEDED = {
    "hazard_ratio": ["--newdata", "new.csv", "--set", "reference={sex=0, ulcer=0, thickness=1}"],
    "hazard_contrast": ["--set", "first=well -> dead", "--set", "second=ill -> dead"],
    "dwell_time_density": ["--set", "kind=open", "--times", "0.001"],
    "dwell_time_components": ["--set", "kind=shut"],
}


def table(result):
    return pd.read_csv(io.StringIO(result.out))


def fixture(family):
    return ROOT / "tests" / "fixtures" / f"{family}_format1.nc"


def test_every_factory_is_covered():
    assert all(family_of(name).factory is getattr(hz, name) for name in FAMILIES)


@pytest.mark.parametrize("family", FAMILIES)
def test_init_fits_and_the_saved_spec_gives_the_same_draws(run, family):
    run("init", family, "new")
    spec = Path("new", f"{family}.toml")
    # The commented priors must work too.
    text = re.sub(r"(?s)\[priors\].*", lambda m: m[0].replace("\n# ", "\n"), spec.read_text())
    spec.write_text(text.replace('method = "nuts"', 'method = "laplace"') + "draws = 10\n")
    run("fit", spec)
    run("spec", spec.with_suffix(".nc"), "-o", "again.toml")
    run("fit", "again.toml")
    first, again = hz.load(spec.with_suffix(".nc")), hz.load("again.nc")
    assert not first.model.priors["default"].all()
    assert again.model.priors.equals(first.model.priors)
    assert again.idata["posterior"].equals(first.idata["posterior"])


def test_fit_equals_the_library(run):
    Path("spec.toml").write_text(SPEC + '[priors]\nbaseline.sd = "HalfNormal(0.5)"\nsex = 0\n')
    printed = run("fit", "spec.toml", "--summary", "s.csv", "--prob", "0.8").out
    model = melanoma_model("sex + ulcer", priors={"baseline.sd": pz.HalfNormal(0.5), "sex": 0})
    expected = laplace(model, draws=100).summary(0.8)
    np.testing.assert_allclose(pd.read_csv("s.csv", index_col="parameter"), expected)
    assert f"{expected.loc['ulcer', 'mean']:.2f}" in printed
    assert "passed every check" in printed


def test_the_spec_of_a_fit_made_in_python(run):
    data = hz.datasets.melanoma()
    data["size"] = pd.cut(data["thickness"], [0, 2, 20], labels=["thin", "deep"])
    fit = laplace(melanoma_model("size", data), draws=60, smoothing={"baseline": 3})
    fit.save("own.nc")
    Path("again.toml").write_text(run("spec", "own.nc").out)
    run("fit", "again.toml", "--random-seed", 1)
    assert hz.load("again.nc").summary().equals(fit.summary())


def test_a_spreadsheet_with_dates(run):
    data = hz.datasets.melanoma()
    surgery = pd.to_datetime(data["year"], format="%Y")
    data = data.assign(Surgery=surgery, time=surgery + pd.to_timedelta(data["time"], "D"))
    data["died"] = data["died"].map({True: "Yes", False: "no"})
    data.rename(columns=str.title).to_csv("melanoma.csv", sep=";", decimal=",", index=False)
    Path("spec.toml").write_text(SPEC + 'origin = "surgery"\n')
    run("fit", "spec.toml")
    run("spec", "spec.nc", "-o", "again.toml")
    run("fit", "again.toml")
    expected = laplace(melanoma_model("sex + ulcer"), draws=100).summary()
    for name in ("spec.nc", "again.nc"):
        np.testing.assert_allclose(hz.load(name).summary(), expected)


def test_a_fit_that_did_not_converge_is_saved_and_flagged(run, monkeypatch):
    # Drawing is slow, and tests/test_report.py checks it.
    monkeypatch.setattr(Plot, "picture", lambda _: {})
    Path("spec.toml").write_text(SPEC.replace("laplace", "nuts").replace("100", "20"))
    assert "too few effective draws" in run("fit", "spec.toml", status=3).err
    run("predict", "spec.nc", status=3)
    run("report", "spec.nc", status=3)
    assert "Do not trust this fit" in Path("spec.html").read_text()


def test_predictions_equal_the_library_and_keep_newdata(run):
    run("fit", "spec.toml")
    Path("new.csv").write_text("name;sex;ulcer\n=cmd();1;0\nb;0;1\n")
    found = table(run("predict", "spec.nc", "--newdata", "new.csv", "--times", 900, 400))
    draws = hz.load("spec.nc").survival([900, 400], {"sex": [1, 0], "ulcer": [0, 1]})
    assert found["name"].tolist() == ["'=cmd()", "'=cmd()", "b", "b"]
    assert found["time"].tolist() == [900, 400, 900, 400]
    np.testing.assert_allclose(found["mean"], draws.mean(SAMPLE).to_numpy().ravel())
    np.testing.assert_allclose(found["upper"], draws.quantile(0.975, SAMPLE).to_numpy().ravel())


@pytest.mark.parametrize("family", FAMILIES)
def test_every_quantity(run, family, monkeypatch):
    fit = hz.load(fixture(family))
    monkeypatch.setattr(hz, "load", lambda _: fit)
    Path("new.csv").write_text("sex,ulcer,thickness\n1,1,2\n")
    listed = [line.split()[0] for line in run("predict", "f.nc", "--list").out.splitlines()]
    assert listed == list(family_of(family).predictions(fit))
    other = {"survival": "hazard_contrast", "multistate": "hazard_ratio"}.get(family)
    for quantity in [name for name in listed if name != other]:
        flags = NEEDED.get(quantity, [])
        if quantity == "effect":
            flags = ["--set", f"term={next(iter(fit.model.structure.predictor.effects()))}"]
        status = 0 if fit.diagnostics().ok else 3
        found = table(run("predict", "f.nc", quantity, *flags, "--random-seed", 1, status=status))
        values = found["mean"] if "mean" in found else found.iloc[:, -1]
        assert values.notna().any(), quantity
        assert not {"chain", "draw", "statistic"} & set(found)


def test_a_forecast_from_another_series(run):
    fit = hz.load(shutil.copy(fixture("ou_volatility"), "f.nc"))
    series = 3 * fit.model.specification.data["realised_variance"][:50]
    series[::-1].rename_axis("date").to_csv("new.csv")
    found = table(run("predict", "f.nc", "--newdata", "new.csv", "--steps", 2))
    np.testing.assert_allclose(found["mean"], quietly(fit.forecast, 2, series).mean(SAMPLE))


def test_prepare_reshapes_wide_data(run):
    hz.datasets.bmt().to_csv("bmt.csv", index=False)
    Path("wide.toml").write_text(
        'factory = "multistate"\ndata.path = "bmt.csv"\nfit = {method = "laplace", draws = 20}\n'
        '[prepare]\nfunction = "spells_from_wide"\ninitial = "tx"\n'
        'events = {relapse = ["t2", "d2"], dead = ["t1", "d1"]}\n'
    )
    run("fit", "wide.toml")
    events = hz.load("wide.nc").model.transitions["events"]
    assert events["tx -> relapse"] == hz.datasets.bmt()["d2"].sum()


def test_the_manuals_specs(run):
    manual = (ROOT / "docs" / "command-line.md").read_text()
    survival, volatility = re.findall(r"```toml\n(.*?)```", manual, re.S)
    Path("spec.toml").write_text(survival)
    Path("prices.toml").write_text(volatility)
    hz.datasets.usdchf()[:4800].rename("price").rename_axis("time").to_csv("prices.csv")
    run("fit", "prices.toml", "--method", "laplace")
    assert hz.load("prices.nc").model.specification.data["returns_per_day"].median() == 24
    run("fit", "spec.toml")
    assert hz.load("spec.nc").model.transitions["events"].tolist() == [57, 14]
    printed = run("sensitivity", "spec.toml", "--jobs", 1, "--plot", "moves.svg").out
    found = pd.read_csv("spec-sensitivity.csv", index_col=["priors", "quantity"])
    assert found.shape[0] == 5 * 2
    name = "event-free -> melanoma: sex"
    assert found.loc[("sceptical", name), "sd"] < 0.2 < found.loc[("original", name), "sd"]
    assert f"{name!r} depends on the prior" in printed
    assert "<svg" in Path("moves.svg").read_text()


def test_sensitivity_of_a_saved_fit_and_its_exit_status(run):
    run("fit", "spec.toml")
    run("sensitivity", "spec.nc", "--jobs", 1, "-o", "s.csv")
    found = pd.read_csv("s.csv", index_col=["priors", "quantity"])
    expected = hz.load("spec.nc").summary().loc["ulcer", "mean"]
    assert found.loc[("original", "ulcer"), "mean"] == pytest.approx(expected)
    assert found.loc[("half as wide", "ulcer"), "mean"] < expected
    Path("spec.toml").write_text(SPEC.replace("laplace", "nuts").replace("100", "20"))
    assert "do not trust" in run("sensitivity", "spec.toml", "--jobs", 1, status=3).err


def test_a_concern_heads_the_output_and_strict_makes_it_status_3(run):
    assert "covariates' means" in run("fit", "spec.toml", "--strict").out
    assert "baseline.level at zero" in run("fit", "spec.toml", "--at-zero").out
    Path("spec.toml").write_text(SPEC.replace("sex + ulcer", "sex + log(time)"))
    lenient = run("fit", "spec.toml")
    assert lenient.out.splitlines()[1].startswith("  CONCERN The formula uses 'time'")
    assert "passed every check" not in lenient.out
    assert lenient.err.count("outcome's own time") == 1
    for command in (["fit", "spec.toml"], ["report", "spec.nc"], ["predict", "spec.nc"]):
        assert "outcome's own time" in run(*command, "--strict", status=3).err
    page = Path("spec.html").read_text()
    assert "passed every check" not in page
    assert page.index("own time") < page.index("<h2")
    assert "baseline.level at zero" in page
    assert run("sensitivity", "spec.nc", "--jobs", 1, "--strict", status=3).out.startswith(
        "Concern"
    )


def test_recurrent_events_with_death(run):
    admissions(np.random.default_rng(0), 60).to_csv("melanoma.csv", index=False)
    head = SPEC.partition("formula")[0]
    layout = 'time = "t"\nevent = "e"\nentry = "start"\nid = "id"\nterminal = ["dead"]\n'
    Path("spec.toml").write_text(head + layout + 'causes = { 1 = "admitted", 2 = "dead" }\n')
    run("fit", "spec.toml")
    assert '"dead",' in run("spec", "spec.nc").out.partition("terminal")[2]
    Path("new.csv").write_text("since\n0\n2\n")
    flags = ["--newdata", "new.csv", "--times", 4, "--set", "start_time=since"]
    found = table(run("predict", "spec.nc", "mean_events", *flags))["mean"]
    expected = [hz.load("spec.nc").mean_events(4, start_time=start).mean() for start in (0, 2)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


COMPILED_BY_A_MAP = """
import hazardzoo as hz
from numba.core import event
from studies.models import infant_deaths
with event.install_recorder("numba:compile") as compiled:
    hz.fit(infant_deaths(family="binomial"), draws=20, tune=20, target_accept=0.9).smr_table()
print(len(compiled.buffer))
"""


def test_a_fit_compiles_nothing_once_its_family_is_warm(run, monkeypatch):
    run("warm", "disease-map")
    command = [sys.executable, "-c", COMPILED_BY_A_MAP]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout.strip() == "0", done.stderr
    assert "Compiling" not in done.stderr
    assert "is not one of" in run("warm", "maps", status=2).err
    monkeypatch.setattr("hazardzoo.cli.warming.is_on_disk", lambda *_: False)
    assert "could not be kept on disk" in run("warm", "disease_map", status=1).err


def test_warming_refuses_another_folder_than_the_chosen_one(run, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file" / "kernels"))
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "file" / "kernels"))
    assert "file/kernels, and it or a folder in it" in run("warm", "disease_map", status=1).err
