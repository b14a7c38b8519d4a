"""Fit USD/CHF realised variance by NUTS; print the results; write the plots and the fit."""

import argparse
from pathlib import Path

import hazardzoo as hz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/ou_volatility"))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--frequency", default="30min")
    parser.add_argument("--components", type=int, default=2)
    parser.add_argument("--scale", choices=["log", "level"], default="log")
    arguments = parser.parse_args()

    days = hz.realised_measures(hz.datasets.usdchf(), arguments.frequency)
    model = hz.ou_volatility(
        days["realised_variance"] * 100**2,
        returns_per_day=days["n_returns"],
        components=arguments.components,
        scale=arguments.scale,
    )
    fit = hz.fit(model, method="nuts", random_seed=arguments.seed)
    print(f"\nUSD/CHF on {len(days):,} days. Variances are in squared percent, times in days.\n")
    print(fit.summary().round(3).to_string(), fit.diagnostics(), sep="\n\n")
    week = fit.forecast(5, quantity="realised", summary=0.9, random_seed=arguments.seed)
    print("\nRealised variance, with 90% intervals:", week.T.to_pandas().round(3), sep="\n")
    risk = fit.value_at_risk(random_seed=arguments.seed).item()
    print(f"\nThe next day's 99% value at risk is {risk:.2f}%.")

    arguments.output.mkdir(parents=True, exist_ok=True)
    fit.plot(days["return"] * 100).savefig(arguments.output / "checks.png", dpi=150)
    fit.plot_forecast().savefig(arguments.output / "forecast.png", dpi=150)
    fit.save(arguments.output / "fit.nc")
    print(f"\nWrote checks.png, forecast.png and fit.nc to {arguments.output}")


if __name__ == "__main__":
    main()
