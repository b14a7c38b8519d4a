"""Joint models, and a check of their density against PyMC's own graph."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode

import hazardzoo as hz
from hazardzoo.core.joint.model import JointModel

LAYOUT = {"time": "t", "event": "died"}


def trials(count, size=120, seed=0, spread=0.0):
    """Simulate trials whose log hazard ratios are about -0.5, each with its own baseline."""
    rng, trial = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    treat, age = np.tile([0, 1], count * size // 2), rng.uniform(40, 80, count * size)
    effects, levels = rng.normal(-0.5, spread, count), rng.normal(0, 0.4, count)
    waits = rng.exponential(np.exp(-levels[trial] - effects[trial] * treat - 0.02 * (age - 60)))
    columns = {"trial": trial, "treat": treat, "age": age, "clinic": rng.integers(6, size=len(age))}
    return pd.DataFrame(columns | {"t": np.minimum(waits, 2), "died": (waits < 2) * 1})


def shared_effect(data, formula="treat"):
    with pm.Model() as joint:
        effect = pm.Normal("effect", 0, 1)
        for trial, rows in data.groupby("trial"):
            hz.survival(rows, formula, **LAYOUT, name=trial, priors={"treat": effect})
    return joint


def meta_analysis(data, formula="treat", priors=None):
    with pm.Model() as joint:
        mu, tau = pm.Normal("mu"), pm.HalfNormal("tau", 0.5)
        for trial, rows in data.groupby("trial"):
            given = {"treat": mu + tau * pm.Normal(f"z {trial}")} | (priors or {})
            hz.survival(rows, formula, **LAYOUT, name=trial, priors=given)
    return joint


def assert_same_posterior_as_pymc(model):
    """The sampler's density is PyMC's times a Jacobian, which is found here by differences."""
    target, rng = JointModel.of(model).target(False), np.random.default_rng(0)
    size, step, found = len(target.centre), 1e-5, []
    transformed = []
    for variable in model.free_RVs:
        transform = model.rvs_to_transforms[variable]
        transformed.append(
            transform.forward(variable, *variable.owner.inputs) if transform else variable
        )
    inputs = {variable: variable.type() for variable in model.free_RVs}
    observed = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
    graphs = pytensor.graph.graph_replace(transformed, inputs | observed, strict=False)
    forward = pytensor.function(
        [*inputs.values()], graphs, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    terms = model.compile_fn(model.logp(sum=False), inputs=model.value_vars, mode=Mode("py", None))
    for position in target.centre + rng.normal(0, 0.4, (3, size)):
        positions = position + step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        draws = target.to_dataset(positions[None])
        arrays = [draws[variable.name].to_numpy()[0] for variable in model.free_RVs]
        values = [forward(*(array[i] for array in arrays)) for i in range(len(positions))]
        flat = np.array([np.concatenate([np.ravel(v) for v in value]) for value in values])
        jacobian = np.linalg.slogdet((flat[1 : size + 1] - flat[size + 1 :]) / (2 * step))[1]
        names = [model.rvs_to_values[variable].name for variable in model.free_RVs]
        ours, gradients = target.evaluate(positions)
        theirs = sum(map(np.sum, terms(dict(zip(names, values[0], strict=True)))))
        found.append(ours[0] - theirs - jacobian)
        slopes = (ours[1 : size + 1] - ours[size + 1 :]) / (2 * step)
        np.testing.assert_allclose(gradients[0], slopes, rtol=1e-3, atol=1e-3)
    assert np.ptp(found) < 1e-4
