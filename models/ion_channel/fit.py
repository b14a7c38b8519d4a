"""Fit a gating scheme to a patch-clamp record; print the results; write the plots and the fit."""

import argparse
from pathlib import Path

import hazardzoo as hz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", nargs="?", help="ABF, text or NumPy; by default, simulated data")
    parser.add_argument("--scheme", default="C <-> O")
    parser.add_argument("--open", nargs="+", default=["O"], help="the conducting states")
    parser.add_argument("--dt", type=float, help="seconds between samples, if the file lacks them")
    parser.add_argument("--start", default="equilibrium", help="or 'free', or a state")
    parser.add_argument("--openings", choices=["up", "down"])
    parser.add_argument("--noise", choices=["white", "ar", "filtered"])
    parser.add_argument("--bessel", type=float, help="the filter's cut-off, in hertz")
    parser.add_argument("--method", default="nuts")
    parser.add_argument("--output", type=Path, default=Path("output/ion_channel"))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()

    options = {name: getattr(arguments, name) for name in ("start", "openings", "noise", "bessel")}
    try:
        if arguments.record:
            sweeps, dt = hz.read_sweeps(arguments.record, dt=arguments.dt), None
        else:
            print("Simulated data: a channel that opens at 180/s and shuts at 130/s.")
            dt = arguments.dt or 1e-4
            sweeps = hz.Scheme("C <-> O", open=["O"]).simulate(
                {"C -> O": 180, "O -> C": 130},
                dt=dt,
                samples=20_000,
                bessel=arguments.bessel,
                random_seed=arguments.seed,
            )
        model = hz.ion_channel(
            sweeps, hz.Scheme(arguments.scheme, arguments.open), dt=dt, **options
        )
        fit = hz.fit(model, method=arguments.method, random_seed=arguments.seed)
    except (hz.HazardzooError, FileNotFoundError) as error:
        parser.exit(1, f"{error}\n")
    print("\nRates are per second; levels and sds are in the unit of the record.\n")
    print(fit.summary().to_string(float_format="{:.4g}".format), fit.diagnostics(), sep="\n\n")

    arguments.output.mkdir(parents=True, exist_ok=True)
    fit.plot().savefig(arguments.output / "scheme.png", dpi=150)
    for name in ("trace", "dwell_times", "residuals"):
        getattr(fit, f"plot_{name}")().savefig(arguments.output / f"{name}.png", dpi=150)
    fit.save(arguments.output / "fit.nc")
    print(f"\nWrote four plots and fit.nc to {arguments.output}")


if __name__ == "__main__":
    main()
