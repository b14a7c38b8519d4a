"""Fit the Odense melanoma data by NUTS; print the results; write the plots and the fit."""

import argparse
from pathlib import Path

import hazardzoo as hz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/melanoma"))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()

    model = hz.survival(
        hz.datasets.melanoma(), "sex + ulcer + log(thickness)", time="time", event="died"
    )
    fit = hz.fit(model, method="nuts", random_seed=arguments.seed)
    print("\nDeath from melanoma, in 205 patients. Effects are log hazard ratios.\n")
    print(fit.summary().round(3).to_string(), fit.diagnostics(), sep="\n\n")

    arguments.output.mkdir(parents=True, exist_ok=True)
    fit.plot().savefig(arguments.output / "terms.png", dpi=150)
    fit.plot_cumulative_hazards().savefig(arguments.output / "cumulative_hazard.png", dpi=150)
    fit.save(arguments.output / "fit.nc")
    print(f"\nWrote terms.png, cumulative_hazard.png and fit.nc to {arguments.output}")


if __name__ == "__main__":
    main()
