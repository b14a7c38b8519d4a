"""Fit Burnett et al.'s model to a simulated cohort of their size, jointly and in two stages."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import hazardzoo as hz

LAYOUT = {"time": "years", "event": "died"}
# Seven years of adult mortality are nearly Gompertz, so each stratum needs few knots.
INDIVIDUAL = " + ".join(
    [*(f"risk{j}" for j in range(1, 21)), "strata(sex, age_group)", "baseline(knots=3)"]
)


def effect_and_variance(fit: hz.Fit) -> list[float]:
    table = fit.summary()
    return [
        *table.loc["sulfate", ["mean", "sd"]],
        *table.loc["frailty(area).sd", ["mean", "lower", "upper"]] ** 2,
    ]


def coverage(replications: int) -> pd.DataFrame:
    """Count how often 95% intervals hold the true effect, with and without the areas."""
    rows = []
    for seed in range(replications):
        cohort = hz.datasets.simulate_cohort(20_000, 40, 0, area_variance=0.05, random_seed=seed)
        for name, terms in {"areas ignored": "", "area frailties": " + frailty(area)"}.items():
            model = hz.survival(
                cohort, f"sulfate + age_group + sex + baseline(knots=3){terms}", **LAYOUT
            )
            row = (
                hz.fit(model, "laplace", random_seed=1, progressbar=False).summary().loc["sulfate"]
            )
            rows.append((name, row["mean"], row["sd"], row["lower"] < 0.0125 < row["upper"]))
    groups = pd.DataFrame(rows, columns=["model", "estimate", "sd", "covers"]).groupby("model")
    return groups.agg(
        true_spread=("estimate", "std"), claimed_sd=("sd", "mean"), coverage=("covers", "mean")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=509_292)
    parser.add_argument("--nuts", action="store_true", help="also sample the joint model (minutes)")
    parser.add_argument("--replications", type=int, default=100, help="for the coverage study")
    parser.add_argument("--output", type=Path, default=Path("output/cohort"))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()

    cohort = hz.datasets.simulate_cohort(arguments.subjects, random_seed=arguments.seed)
    model = hz.survival(cohort, f"{INDIVIDUAL} + sulfate + frailty(area)", **LAYOUT)
    joint = hz.fit(model, "laplace", random_seed=arguments.seed)
    risks = hz.area_risks(cohort, INDIVIDUAL, area="area", keep=["sulfate"], **LAYOUT)
    second = hz.area_regression(
        risks, "sulfate + frailty(area)", estimate="log_risk", variance="variance"
    )
    rows = {
        "truth": [0.0125, np.nan, 0.0027, np.nan, np.nan],
        "joint, Laplace": effect_and_variance(joint),
        "two stages": effect_and_variance(hz.fit(second, "laplace", random_seed=arguments.seed)),
    }
    if arguments.nuts:
        began = time.perf_counter()
        sampled = hz.fit(model, chains=2, tune=200, draws=1000, random_seed=arguments.seed)
        rows["joint, NUTS"] = effect_and_variance(sampled)
        print(f"NUTS took {time.perf_counter() - began:.0f} s.", sampled.diagnostics())
    print(pd.DataFrame(rows, ["effect", "sd", "area variance", "lower", "upper"]).T.round(4))
    print(joint.diagnostics())

    places = {"exposure": "sulfate", "area": "area", "x": "x", "y": "y"}
    print(hz.cohort_table(cohort, INDIVIDUAL, **places, per=4.2, **LAYOUT).round(4).to_string())
    if arguments.replications:
        print(coverage(arguments.replications).round(4))
    arguments.output.mkdir(parents=True, exist_ok=True)
    graph = hz.Graph.from_points(cohort.groupby("area")[["x", "y"]].first())
    joint.plot_correlogram(graph=graph).savefig(arguments.output / "correlogram.png", dpi=150)
    print(f"Wrote correlogram.png to {arguments.output}")


if __name__ == "__main__":
    main()
