"""Formulas: what they mean, and what they refuse."""

import numpy as np
import pandas as pd
import pytest

import hazardzoo as hz
from tests.helpers import cgd_model, illness_death, laplace, melanoma_model


def effects(model):
    return [name for name in model.priors.index if "baseline" not in name]


@pytest.fixture
def data():
    table = hz.datasets.melanoma()
    return table.assign(
        stage=pd.cut(table.thickness, [0, 1, 3, 99], labels=["thin", "mid", "thick"])
    )


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("", []),
        ("~ sex * ulcer", ["sex", "ulcer", "sex:ulcer"]),
        ("(sex + ulcer)^2 - sex:ulcer", ["sex", "ulcer"]),
        ("stage", ["stage[T.mid]", "stage[T.thick]"]),
        (
            "C(stage, ref='thick')",
            ["C(stage, ref='thick')[T.thin]", "C(stage, ref='thick')[T.mid]"],
        ),
        ("stage:age", ["stage[thin]:age", "stage[mid]:age", "stage[thick]:age"]),
        ("I(age / 10) + np.log(thickness)", ["I(age / 10)", "log(thickness)"]),
        ("tv(ulcer)", ["ulcer", "tv(ulcer).trend", "tv(ulcer).sd"]),
        ("ulcer + tv(ulcer, kind='rw1')", ["ulcer", "tv(ulcer).sd"]),
        ("age + s(age)", ["age", "s(age).sd"]),
        ("s(age, by=sex)", ["sex", "s(age, by=sex).trend", "s(age, by=sex).sd"]),
        ("frailty(stage)", ["frailty(stage).sd"]),
    ],
)
def test_parameter_names(data, formula, names):
    assert effects(melanoma_model(formula, data)) == names


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("lambda", "lambda"),
        ("rec.s", "rec.s"),
        ("größe", "größe"),
        ("body mass", "`body mass`"),
        ("v0_", "v0_"),
        ("s", "s"),
        ("draw", "draw"),
        ("a/b", "`a/b`"),
    ],
)
def test_awkward_column_names(data, name, written):
    expected = laplace(melanoma_model("thickness + s(log(thickness))", data)).summary()
    fit = laplace(
        melanoma_model(f"{written} + s(log({written}))", data.rename(columns={"thickness": name}))
    )
    assert fit.summary().index.tolist() == [
        label.replace("thickness", name) for label in expected.index
    ]
    np.testing.assert_allclose(fit.summary()["mode"], expected["mode"], rtol=1e-4)


def test_expressions_equal_columns_computed_beforehand(data):
    data = data.assign(
        a=(data.age > 50) & (data.stage == "mid"),
        b=(data.age - data.age.mean()) / data.age.std(),
        c=np.sqrt(data.thickness) ** 3,
    )
    written = laplace(
        melanoma_model(
            "I((age > 50) & (stage == 'mid')) + scale(age) + I(sqrt(thickness) ** 3)", data
        )
    )
    computed = laplace(melanoma_model("a + b + c", data))
    np.testing.assert_allclose(written.summary()["mode"], computed.summary()["mode"], rtol=1e-5)
    np.testing.assert_allclose(
        written.survival(900, data[:3]).mean("draw"),
        computed.survival(900, data[:3]).mean("draw"),
        rtol=1e-3,
    )


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').system('touch {}')",
        "I(open('{}', 'w'))",
        "I(age.to_csv('{}'))",
        "{{[x for x in (age,)][0].to_csv('{}')}}",
        "s(age, knots=open('{}', 'w'))",
        "I((lambda: age)())",
        "I(age[0])",
    ],
)
def test_no_python_is_run(tmp_path, formula):
    with pytest.raises(hz.FormulaError):
        melanoma_model(formula.format(tmp_path / "ran"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("died ~ sex", "follows the '~'"),
        ("sex - 1", "intercept"),
        ("sex ulcer", "backticks"),
        ("sex +", "Cannot read"),
        ("lg(age)", "Did you mean 'log'"),
        ("s(age):sex", "by="),
        ("s(age, k=5)", "no option 'k'"),
        ("s(age, kind='tp')", "pspline"),
        ("s(age, knots=0)", "knots"),
        ("s(age, knots=[50, 40])", "increase"),
        ("s(age) + s(age, knots=5)", "twice"),
        ("s(sex)", "three or more"),
        ("s(stage)", "must be numeric"),
        ("frailty(stage, dist='normal')", "lognormal"),
        ("frailty(stage, by=sex)", "constant within groups"),
        ("frailty(stage, slope=age, dist='gamma')", "lognormal"),
        ("frailty(stage, knots=3)", "needs a `kind`"),
        ("thicknes", "Did you mean 'thickness'"),
        ("log(sex)", r"'log\(sex\)'.*not finite.*rows 3, 7"),
        ("sex + I(1 - sex)", "combination of 'sex'"),
        ("I(0 * age + 1.1)", "constant"),
        ("I(9 ** 9 ** 9 * age)", "not finite"),
        ("offset(time)", "log scale"),
    ],
)
def test_errors_name_the_remedy(data, formula, message):
    with pytest.raises(hz.HazardzooError, match=message):
        melanoma_model(formula, data)


def test_one_stray_word_does_not_make_a_measurement_a_factor(data):
    data["age"] = data["age"].astype(str).mask(data.index == 17, "unknown")
    with pytest.raises(hz.DataError, match=r"'age' holds numbers as text.*'unknown' in row 17"):
        melanoma_model("age", data)


def test_dict_entries_add_up_and_keys_name_what_is_shared():
    spells = illness_death(np.random.default_rng(0))
    model = hz.multistate(
        spells,
        {
            "*": "z",
            "well -> dead,ill->dead": "baseline()",
            "ill -> dead": "baseline(kind='constant')",
            "well -> ill": "x",
        },
    )
    levels = [name for name in model.priors.index if not name.endswith(("trend", "sd"))]
    assert levels == [
        "*: z",
        "well -> dead, ill -> dead: baseline.level",
        "well -> ill: baseline.level",
        "well -> ill: x",
        "ill -> dead: baseline.level",
    ]
    fit = laplace(model)
    contrast = fit.hazard_contrast("ill -> dead", "well -> dead", [0.5, 3.0])
    np.testing.assert_allclose(
        contrast.isel(time=0), fit.idata["posterior"]["ill -> dead: baseline.level"], atol=1e-10
    )
    np.testing.assert_allclose(contrast.isel(time=0), contrast.isel(time=1), atol=1e-10)


def test_a_shared_baseline_is_not_disturbed_by_centring():
    """With one level for both transitions, x = 0 is where their hazards are equal."""
    spells = illness_death(np.random.default_rng(0))
    fit = laplace(hz.multistate(spells, {"* -> dead": "baseline()", "ill -> dead": "x"}))
    np.testing.assert_allclose(
        fit.hazard_contrast("ill -> dead", "well -> dead", 1, {"x": 0}), 0, atol=1e-10
    )


def test_a_level_too_many_is_removed():
    spells = illness_death(np.random.default_rng(0))
    own = "baseline(kind='constant')"
    model = hz.multistate(
        spells,
        {"* -> dead": "baseline()", "well -> dead": own, "ill -> dead": own},
        priors="flat_effects",
    )
    assert sum(name.endswith("level") for name in model.priors.index) == 3
    assert laplace(model).diagnostics().ok


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ({"well -> il": "x"}, "Did you mean 'ill'"),
        ({"dead -> *": "x"}, "matches no transition"),
        ({"well ->": "x"}, "Cannot read"),
        ({"* -> dead": "baseline()", "ill -> dead": "strata(x)"}, "entry that has the baseline"),
        ("s(time_in_state) + s(z, advances=1)", "one time scale"),
    ],
)
def test_bad_keys(formula, message):
    with pytest.raises(hz.FormulaError, match=message):
        hz.multistate(illness_death(np.random.default_rng(0), 50), formula)


def test_nested_groups_are_told_apart_by_their_parent():
    model = cgd_model("frailty(center/sex)")
    pairs = hz.datasets.cgd().groupby(["center", "sex"]).ngroups
    assert effects(model) == ["frailty(center).sd", "frailty(center:sex).sd"]
    assert len(model.coords["center:sex.group"]) == pairs
