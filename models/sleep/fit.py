"""Fit Kneib & Hennerfeind's sleep model to simulated nights, or to your own hypnograms."""

import argparse
from pathlib import Path

import pandas as pd

import hazardzoo as hz

STAGES = {-1: None, 0: "awake", 1: "nrem", 2: "nrem", 3: "nrem", 4: "rem"}
KNOTS = "knots=40, spacing='even'"


def formula(cortisol: bool) -> dict[str, str]:
    terms = f"baseline({KNOTS}) + frailty()"
    between = f"{terms} + tv(cortisol, {KNOTS})" if cortisol else terms
    return {
        "awake -> *": terms,
        "awake -> rem": "baseline(kind='constant')",
        "* -> awake": terms,
        "nrem -> rem": between,
        "rem -> nrem": between,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--epochs",
        type=Path,
        help="a CSV of subject, epoch (30 s) and stage (0 wake, 1-3 N1-N3, 4 REM, -1 unscored)",
    )
    parser.add_argument("--stage", default="stage", help="the column of stages")
    parser.add_argument("--output", type=Path, default=Path("output/sleep"))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()

    if arguments.epochs is None:
        print("Fitting 70 simulated nights.")
        nights = hz.datasets.simulate_sleep(70, arguments.seed)
    else:
        epochs = pd.read_csv(arguments.epochs)
        nights = hz.spells_from_epochs(
            epochs,
            state=arguments.stage,
            id="subject",
            epoch="epoch",
            length=1 / 120,
            states=STAGES,
        )
    fit = hz.fit(hz.multistate(nights, formula("cortisol" in nights)), random_seed=arguments.seed)
    print(fit.summary().round(3).to_string(), fit.diagnostics(), sep="\n\n")

    arguments.output.mkdir(parents=True, exist_ok=True)
    fit.plot().savefig(arguments.output / "terms.png", dpi=150)
    fit.plot_residuals(step=1 / 120).savefig(arguments.output / "residuals.png", dpi=150)
    fit.save(arguments.output / "fit.nc")
    print(f"\nWrote terms.png, residuals.png and fit.nc to {arguments.output}")


if __name__ == "__main__":
    main()
