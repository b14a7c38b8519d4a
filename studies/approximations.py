"""ADVI and Laplace against a long NUTS run: ``python -m studies.approximations [MODEL ...]``."""

import sys
import time
import warnings
from typing import Any

import hazardzoo as hz
from studies.models import MODELS, print_table

METHODS: dict[str, dict[str, Any]] = {
    "nuts": {},
    "advi": {"method": "advi"},
    "fullrank_advi": {"method": "fullrank_advi"},
    "laplace": {"method": "laplace"},
    "laplace, integrated": {"method": "laplace", "integrate": True},
}


def timed(model: hz.Model, options: dict[str, Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    # A copy, which has not already found its mode.
    fit = hz.fit(model.with_priors({}), random_seed=1, progressbar=False, **options)
    return fit, time.perf_counter() - began


def rows_of(name: str) -> list[dict[str, Any]]:
    model = MODELS[name]()
    exact = hz.fit(
        model, draws=2500, target_accept=0.95, random_seed=0, progressbar=False
    ).summary()
    free = exact.index[exact.index.isin(model.priors.index) & (exact["sd"] > 0)]
    is_scale = free.str.contains(r"\.(?:sd|rho)$|_df$")
    # Laplace often errs most in these, which would hide how it does for the other effects.
    is_level = free.str.contains(r"(?:baseline.*\.level|Intercept)$")
    groups = {"Level": is_level, "Effect": ~is_level & ~is_scale, "Scale": is_scale}
    rows, seconds = [], {}
    for method, options in METHODS.items():
        if "integrate" in options and "integrate" not in model.laplace_options:
            continue
        if options.get("method") == "laplace":
            # The long run has compiled only what the other methods need.
            timed(model, options)
        fit, seconds[method] = timed(model, options)
        found, row = fit.summary(), {"Model": name, "Method": method}
        for label, chosen in groups.items():
            shift = ((found["mean"] - exact["mean"]) / exact["sd"])[free[chosen]]
            excess = (found["sd"] / exact["sd"] - 1)[free[chosen]]
            row[f"{label}: mean"] = f"{shift.abs().max():.2f}" if chosen.any() else ""
            row[f"{label}: sd"] = f"{excess[excess.abs().idxmax()]:+.0%}" if chosen.any() else ""
        row["Seconds"] = f"{seconds[method]:.1f}"
        row["Of NUTS's"] = f"{seconds[method] / seconds['nuts']:.2f}"
        rows.append(row | {"Warns": "no" if fit.diagnostics().ok else "yes"})
        print(*rows[-1].values(), file=sys.stderr)
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table([row for name in sys.argv[1:] or MODELS for row in rows_of(name)])
