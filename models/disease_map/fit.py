"""Map sudden infant deaths in North Carolina, under the default prior and Palmgren & Ripatti's."""

import argparse
from pathlib import Path

import hazardzoo as hz


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/nc_sids"))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()

    counties, graph = hz.datasets.nc_sids()
    layout = {"observed": "deaths74", "population": "births74", "graph": graph}
    fit, theirs = (
        hz.fit(
            hz.disease_map(counties, "car(fips)", preset=preset, **layout),
            random_seed=arguments.seed,
        )
        for preset in (None, "palmgren_ripatti")
    )
    print(fit.summary().round(3), fit.diagnostics(), sep="\n\n")
    table = fit.smr_table().assign(name=counties["name"].to_numpy())
    table["Palmgren & Ripatti"] = theirs.smr_table()["mean"]
    print("\nThe highest ratios", table.nlargest(8, "mean").round(2).to_string(), sep="\n")

    arguments.output.mkdir(parents=True, exist_ok=True)
    fit.plot_maps().savefig(arguments.output / "maps.png", dpi=150)
    table.to_csv(arguments.output / "ratios.csv", index_label="fips")
    fit.save(arguments.output / "fit.nc")
    print(f"\nWrote maps.png, ratios.csv and fit.nc to {arguments.output}")


if __name__ == "__main__":
    main()
