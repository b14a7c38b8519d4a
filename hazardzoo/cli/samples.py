"""`hazardzoo init`: a spec and sample data for each family."""

import shlex
from argparse import Namespace
from importlib.resources import files

import numpy as np
import pandas as pd

import hazardzoo as hz
from hazardzoo.cli.parser import OK, tell
from hazardzoo.errors import HazardzooError
from hazardzoo.reporting.output import write_file


def _csv(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, float_format="%.8g", lineterminator="\n").encode()


def _shipped(name: str) -> bytes:
    return files("hazardzoo.datasets").joinpath(name).read_bytes()


def _counties() -> dict[str, bytes]:
    counties = hz.datasets.nc_sids()[0]
    deaths, births = counties["deaths74"], counties["births74"]
    counties["nonwhite_share"] = counties["nonwhite74"] / births
    counties["log_ratio"] = np.log((deaths + 0.5) / (births * deaths.sum() / births.sum()))
    counties["variance"] = 1 / (deaths + 0.5)
    return {"nc_sids.csv": _csv(counties), "nc_sids.geojson": _shipped("nc_sids.geojson")}


def _currents() -> pd.DataFrame:
    rates = {"C1 -> C2": 100, "C2 -> C1": 400, "C2 -> O": 1500, "O -> C2": 600}
    sweeps = hz.Scheme("C1 <-> C2 <-> O", ["O"]).simulate(
        rates, dt=1e-4, samples=5000, sweeps=2, levels=[0, -2], noise_sd=0.4, random_seed=1
    )
    currents = {f"sweep{i} (pA)": sweep.round(3) for i, sweep in enumerate(sweeps, 1)}
    return pd.DataFrame({"time (ms)": np.arange(5000) / 10, **currents})


def _data(family: str) -> dict[str, bytes]:
    match family:
        case "survival":
            return {"melanoma.csv": _csv(hz.datasets.melanoma().astype({"died": int}))}
        case "multistate":
            return {"simulated_sleep.csv": _csv(hz.datasets.simulate_sleep(30, random_seed=1))}
        case "discrete_duration":
            return {"veteran.csv": _shipped("veteran.csv")}
        case "disease_map" | "area_regression":
            return _counties()
        case "ion_channel":
            return {"simulated_patch.csv": _csv(_currents())}
    days = hz.realised_measures(hz.datasets.usdchf(), "30min", timezone="Europe/Zurich")
    kept = days[["realised_variance", "n_returns", "return"]]
    return {
        "usdchf.csv": _csv(kept.set_axis(days.index.strftime("%Y-%m-%d")).reset_index(names="date"))
    }


def _contents(family: str) -> dict[str, bytes]:
    """Return the files' contents by name, the spec last."""
    name = f"{family}.toml"
    return _data(family) | {name: files("hazardzoo.cli").joinpath("specs", name).read_bytes()}


def init(given: Namespace) -> int:
    contents = {given.folder / name: text for name, text in _contents(given.family).items()}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise HazardzooError(f"{path} exists, and is left as it is. Name another folder.")
    given.folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        write_file(path, content)
    tell(given, f"Wrote {', '.join(map(str, contents))}.")
    tell(given, f"Next: hazardzoo fit {shlex.quote(str(list(contents)[-1]))}")
    return OK
