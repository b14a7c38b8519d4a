"""A model put together from the public terms and ops is the factory's model."""

import numpy as np
import pymc as pm
import pytest

import hazardzoo as hz
from tests.helpers import melanoma_model

FAST = {"mode": "FAST_COMPILE"}
DATA = hz.datasets.melanoma().sample(frac=1, random_state=0)


def test_terms_and_op_give_the_factorys_density():
    formula = "strata(sex) + tv(ulcer, knots=3) + age + s(age, knots=3) + offset(log(thickness))"
    with pm.Model() as own:
        terms = hz.add_terms(DATA, formula, time="time", event="died")
        grid = {"cuts": terms.cuts, "weights": terms.weights}
        spells = hz.ops.piecewise_exponential(
            terms.predictor, terms.curves, stop=DATA["time"], event=DATA["died"], **grid
        )
        pm.Potential("spells", spells)
    factory, rng = melanoma_model(formula, DATA), np.random.default_rng(0)
    point = {v.name: rng.normal(0, 0.3, v.type.shape) for v in factory.value_vars}
    assert terms.priors.equals(factory.priors)
    assert own.compile_logp(**FAST)(point) == pytest.approx(factory.compile_logp(**FAST)(point))


def test_the_predictor_is_the_sum_of_its_terms_in_the_rows_order():
    with pm.Model():
        hz.add_terms(DATA, "sex + s(age)", name="other")
        terms = hz.add_terms(DATA, "sex + s(age)", name="own", priors={"sex": 2})
        pm.Deterministic("predictor", terms.predictor)
        idata = pm.sample_prior_predictive(3, random_seed=1, compile_kwargs=FAST)
    draws, sex = idata["prior"], DATA["sex"].to_numpy()
    expected = draws["own::Intercept"].to_numpy()[..., None] + 2 * (sex - sex.mean())
    expected = expected + terms.effect(idata, "s(age)", DATA["age"]).to_numpy()
    np.testing.assert_allclose(draws["predictor"], expected)
    assert [axis.get_title() for axis in terms.plot(idata).axes] == ["s(age)", "linear effects"]


def test_mistakes():
    with pytest.raises(hz.HazardzooError, match="inside a `with pm.Model"):
        hz.add_terms(DATA, "sex")
    with pm.Model():
        hz.add_terms(DATA, "s(age)")
        for formula, options, message in [
            ("sex", {}, "Give each call a `name`"),
            ("s(age, knots=3)", {"name": "b"}, "other knots or groups"),
            ("tv(sex)", {"name": "b"}, "needs a time scale"),
            ("sex", {"time": "time"}, "both `time` and `event`"),
            ("s(age, advances=1)", {"time": "time", "event": "died"}, "one time scale"),
        ]:
            with pytest.raises(hz.HazardzooError, match=message):
                hz.add_terms(DATA, formula, **options)
