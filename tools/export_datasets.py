"""Export the tables in hazardzoo/datasets from the R packages that they come from.

    apt-get install r-cran-kmsurv r-cran-mass r-cran-spdata r-cran-survival r-cran-timeseries
    python tools/export_datasets.py            # compares them with the shipped files
    python tools/export_datasets.py --write

It also needs geopandas, which the `dev` extra brings.
"""

import argparse
import json
import lzma
import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np

DATASETS = Path(__file__).parents[1] / "hazardzoo" / "datasets"
TABLES = {
    "melanoma.csv": "MASS::Melanoma",
    "cgd.csv": "survival::cgd",
    "veteran.csv": "survival::veteran",
    "pbcseq.csv": "survival::pbcseq",
    "bmt.csv": "{data(bmt, package = 'KMsurv'); bmt}",
    # Steps between times compress far better than the times do.
    "usdchf.csv.xz": "{x <- timeSeries::USDCHF; data.frame("
    "seconds_since_last = as.integer(diff(c(0, x@positions))), price = as.vector(x@.Data))}",
}
SIDS_COLUMNS = {
    "FIPSNO": "fips",
    "NAME": "name",
    "BIR74": "births74",
    "SID74": "deaths74",
    "NWBIR74": "nonwhite74",
    "BIR79": "births79",
    "SID79": "deaths79",
    "NWBIR79": "nonwhite79",
}


def run_r(code: str) -> bytes:
    return subprocess.run(["Rscript", "-e", code], check=True, stdout=subprocess.PIPE).stdout


def sids() -> bytes:
    """Give North Carolina's counties as GeoJSON, with coordinates rounded to about 10 metres."""
    path = run_r("cat(system.file('shapes/sids.shp', package = 'spData'))").decode()
    counties = geopandas.read_file(path).rename(columns=SIDS_COLUMNS)
    counties = counties.astype({name: int for name in SIDS_COLUMNS.values() if name != "name"})

    def rounded(points: tuple) -> list:
        ring = isinstance(points[0][0], float)
        return np.round(points, 4).tolist() if ring else list(map(rounded, points))

    features = [
        {
            "type": "Feature",
            "properties": {name: county["properties"][name] for name in SIDS_COLUMNS.values()},
            "geometry": {
                "type": county["geometry"]["type"],
                "coordinates": rounded(county["geometry"]["coordinates"]),
            },
        }
        for county in counties.iterfeatures()
    ]
    collection = {"type": "FeatureCollection", "features": features}
    return json.dumps(collection, separators=(",", ":")).encode() + b"\n"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--write", action="store_true", help="replace the files that differ")
    write = parser.parse_args().write
    exported = {
        name: run_r(f"write.csv({table}, row.names = FALSE, quote = FALSE)")
        for name, table in TABLES.items()
    }
    differing = 0
    for name, content in (exported | {"nc_sids.geojson": sids()}).items():
        path, packed = DATASETS / name, name.endswith(".xz")
        shipped = lzma.decompress(path.read_bytes()) if packed else path.read_bytes()
        print(f"{name}: {'as shipped' if content == shipped else 'differs'}")
        if content != shipped and write:
            path.write_bytes(lzma.compress(content) if packed else content)
        differing += content != shipped
    return int(differing > 0 and not write)


if __name__ == "__main__":
    sys.exit(main())
