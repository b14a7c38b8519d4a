"""What a part shares, and the mistakes that are refused as it is built."""

import numpy as np
import preliz as pz
import pymc as pm
import pytest

import hazardzoo as hz
from hazardzoo.core.joint.model import JointModel
from tests.joint.models import LAYOUT, meta_analysis, trials

A, B = (rows for _, rows in trials(2, 60).groupby("trial"))


def part(name="a", formula="treat", data=A, **priors):
    return hz.survival(data, formula, **LAYOUT, name=name, priors=priors)


def test_without_a_name_a_model_stands_alone():
    with pm.Model() as outer:
        effect = pm.Normal("effect", 0, 0.3)
        with pytest.warns(hz.DataWarning, match="Pass `name` to share it"):
            alone = part(None, treat=effect)
        with pytest.raises(hz.PriorError, match="Pass `name`"):
            part(None, treat=2 * effect)
    assert list(outer.named_vars) == ["effect"]
    assert alone.priors.loc["treat", "prior"] == "Normal(mu=0, sigma=0.3)"


def test_a_shared_curve_is_the_same_curve_in_both_parts():
    with pm.Model() as joint:
        first = part("a", "s(age, knots=[40, 55, 70, 80]) + frailty(clinic)")
        part(
            "b",
            "s(age) + frailty(clinic)",
            B,
            **{"s(age)": first, "frailty(clinic)": np.arange(6.0)},
        )
    prior = joint.sample_prior(5, random_seed=1)
    np.testing.assert_allclose(*(prior.parts[n].effect("s(age)", [45, 60, 75]) for n in "ab"))
    assert "b::frailty(clinic).sd" not in joint.priors.index
    with pytest.raises(hz.HazardzooError, match="but not its sd"):
        prior.parts["b"].survival(1.0, {"age": [50]})
    pair = prior.parts["b"].hazard(1.0, {"age": [50, 50], "clinic": [1, 4]})
    np.testing.assert_allclose(np.log(pair).diff("subject"), 3)


def test_priors_list_what_can_be_swapped_and_a_copy_leaves_the_model_alone():
    joint = meta_analysis(trials(2, 60))
    assert joint.priors.index[:5].tolist() == ["mu", "tau", "z 0", "z 1", "0::baseline.level"]
    assert "0::treat" not in joint.priors.index
    other = joint.with_priors({"tau": pz.Gamma(2, 4), "*baseline.sd": 0.3}).with_priors(
        "flat_effects"
    )
    assert other.priors.loc[
        ["tau", "1::baseline.sd", "mu", "0::baseline.trend"], "prior"
    ].tolist() == ["Gamma(alpha=2, beta=4)", "fixed at 0.3", "Normal(mu=0, sigma=1)", "flat"]
    assert joint.priors["default"].all()
    with pytest.raises(hz.PriorError, match="strictly between 0 and inf"):
        joint.with_priors({"tau": pz.Normal(0, 1)})


def stranger():
    with pm.Model(model=None):
        return pm.Normal("other")


def in_order(labels):
    pm.modelcontext(None).add_coord("clinic", labels)
    return part(formula="frailty(clinic)", **{"frailty(clinic)": 2 * pm.Normal("u", dims="clinic")})


def added_to_a_part():
    with part():
        pm.Normal("lost")


def prepared(values):
    part(formula="latent(x)", **{"latent(x)": pm.Normal("b") * pm.Data("x", np.ones(60))})
    pm.set_data({"x": values})
    JointModel.of(pm.modelcontext(None)).target(False)


MISTAKES = {
    "already has a part 'a'": lambda: (part(), part()),
    "cannot be blank": lambda: part(""),
    "Index it": lambda: part(treat=pm.Normal("effects", shape=2)),
    "not a variable of the enclosing": lambda: part(treat=stranger()),
    "uses a distribution": lambda: part(treat=2 * pm.Normal.dist()),
    "matches no parameter": lambda: part(treet=pm.Normal("effect")),
    "needs its tensor": lambda: part(formula="latent(risk)"),
    "the data have a column 'age'": lambda: part(formula="latent(age)"),
    r"shape \(60,\), not \(59,\)": lambda: part(
        formula="latent(x)", **{"latent(x)": pm.Normal("x", shape=59)}
    ),
    "several parameters": lambda: part(baseline=pm.Normal("curve", shape=5)),
    "list knots that span both": lambda: part(
        "b", "s(age)", **{"s(age)": part("a", "s(age)", A[A["age"] < 70])}
    ),
    "Index the tensor": lambda: in_order([5, 4, 3, 2, 1, 0]),
    "reference level of 'C.clinic.' is '1' here": lambda: part(
        "b", "treat * C(clinic)", B[B["clinic"] > 0], treat=part("a", "treat * C(clinic)")
    ),
    "each part works out scale": lambda: part(
        "b", "scale(age)", B, **{"scale(age)": part("a", "scale(age)")}
    ),
    "lacks '0'": lambda: part(
        "b",
        "frailty(clinic)",
        **{"frailty(clinic)": part("a", "frailty(clinic)", B[B["clinic"] > 0])},
    ),
    "the same `dist`": lambda: part(
        "b", "frailty(clinic)", **{"frailty(clinic)": part("a", "frailty(clinic, dist='gamma')")}
    ),
    "has missing values": lambda: prepared(np.full(60, np.nan)),
    r"now has shape \(1,\)": lambda: prepared(np.ones(1)),
    "no start with a finite density": lambda: (
        pm.Normal("y", pm.Normal("b") * np.array([1, np.nan]), observed=[1.0, 2]),
        hz.fit(pm.modelcontext(None)),
    ),
    "not to one of its parts": added_to_a_part,
    "one part of a joint model": lambda: hz.fit(part()),
    "must lie between 0 and inf": lambda: (
        part(**{"baseline.sd": pm.Normal("sd", 1)}),
        JointModel.of(pm.modelcontext(None)).target(False),
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pm.Model(), pytest.raises(hz.HazardzooError, match=message):
        MISTAKES[message]()


def test_a_name_needs_an_enclosing_model():
    with pytest.raises(hz.HazardzooError, match="inside `with pm.Model"):
        part()


def test_models_display_as_tables_with_text_escaped():
    with pm.Model() as joint:
        own = part("<script>", treat=pm.Normal("<b>"))
    for model in (joint, own, hz.survival(A.rename(columns={"age": "<b>"}), "`<b>`", **LAYOUT)):
        page = model._repr_html_()
        assert "<table" in page and "<script>" not in page and "<b><" not in page
        assert "0x" not in repr(model)


def test_what_is_shared_means_the_same_in_each_part():
    younger, shared = B[(B["age"] < 60) & (B["clinic"] > 1)], ("s(age).trend", "frailty(clinic)")
    known = B["age"].sample(frac=1, random_state=0) / 100
    with pm.Model() as joint:
        pm.Normal("priors")
        fixed = {
            "baseline.sd": 1e-9,
            "s(age).sd": 1e-9,
            "baseline.trend": 0,
            "treat": 1,
            "dose": 0.01,
        }
        formula = "treat + s(age, knots=[40, 60, 80]) + frailty(clinic, slope=dose)"
        first = part("a", formula, A.assign(dose=A["age"] ** 0.5), **fixed)
        part(
            "b",
            formula,
            younger.assign(dose=younger["age"] ** 0.5),
            **fixed,
            **dict.fromkeys((*shared, "baseline.level"), first),
        )
        part("c", "latent(x)", B, **{"latent(x)": known})
    prior, subject = (
        joint.sample_prior(5, random_seed=1),
        {"treat": [1], "age": [50], "clinic": [3], "dose": [7]},
    )
    np.testing.assert_allclose(*(prior.parts[n].hazard(1.0, subject) for n in "ab"), rtol=1e-6)
    np.testing.assert_allclose(prior.parts["c"].effect("latent(x)")[0, 0], B["age"] / 100)
    assert list(JointModel.of(joint.copy()).parts) == ["a", "b", "c"]


def test_sorted_rows_are_no_concern_of_a_latent_term():
    with pm.Model():
        assert not part(
            "a", "latent(x)", A.sort_values("t"), **{"latent(x)": np.zeros(60)}
        ).concerns


def test_an_arm_with_no_events_is_no_concern_where_its_effect_is_pooled():
    spared = A.assign(died=A["died"] * (1 - A["treat"]))
    with pm.Model():
        assert "no events" in part("alone", data=spared).concerns[0]
        assert not part("pooled", data=spared, treat=pm.Normal("effect")).concerns
