"""Simulation-based calibration of every family: ``python -m studies.calibration [MODEL ...]``.

It resumes from output/calibration, where it also writes the rank plots.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import preliz as pz

import hazardzoo as hz
from studies import models

OUTPUT, REPLICATIONS = Path("output/calibration"), 200


def channel() -> hz.Model:
    """Its default priors let the two levels coincide or cross, and then no state can be told."""
    return models.channel(1000).with_priors(
        {
            name: pz.Normal(entry.prior.parameters["mu"], 0.1)
            if name.endswith(".level")
            else pz.LogNormal(entry.prior.parameters["mu"], 0.3 if name.endswith(".sd") else 1)
            for name, entry in models.channel(1000).prior_table.items()
        }
    )


CASES: dict[str, Callable[[], dict[str, Any]]] = {
    **{name: lambda build=build: {"model": build()} for name, build in models.MODELS.items()},
    "channel": lambda: {"model": channel()},
    "francs": lambda: {"model": models.francs(500)},
    "returns": lambda: {"model": models.returns(100)},
    "pooled": lambda: {"model": models.pooled(models.trials(4, 100), "treat")},
    "wrong_link": lambda: {"model": models.veterans(), "simulate_from": models.veterans("probit")},
    "wrong_counts": lambda: {
        "model": models.infant_deaths("1"),
        "simulate_from": models.infant_deaths("1", "negative_binomial"),
    },
}


def row_of(name: str) -> dict[str, Any]:
    result = hz.calibrate(
        **CASES[name](), replications=REPLICATIONS, directory=OUTPUT / name, random_seed=1
    )
    result.plot().savefig(OUTPUT / f"{name}.png")
    print(name, result, sep="\n", file=sys.stderr)
    table = result.table
    return {
        "Model": name,
        "Quantities": len(table),
        "90% coverage": f"{table['coverage_90'].min():.2f} to {table['coverage_90'].max():.2f}",
        "Least p, times quantities": f"{min(1, table['p_value'].min() * len(table)):.2g}",
        "Not converged": len(result.suspect),
        "No fit": len(result.failures),
        "Verdict": "passes" if result.ok else "fails",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", hz.DataWarning)
    models.print_table([row_of(name) for name in sys.argv[1:] or CASES])
