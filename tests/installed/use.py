"""What a new user does, run by check.py in an environment that has hazardzoo and no extra."""

import sys
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import hazardzoo as hz


def models():
    """Yield each family's model, with a parameter and a range that its estimate must be in."""
    hz.datasets.melanoma().to_csv("melanoma.csv", sep=";", decimal=",", index=False)
    melanoma = hz.read_table("melanoma.csv")
    yield hz.survival(melanoma, "ulcer", time="time", event="died"), "ulcer", (1.0, 2.0)

    stays = hz.spells_from_wide(melanoma, {"dead": ("time", "died")}, initial="alive")
    yield hz.multistate(stays, "ulcer"), "ulcer", (1.0, 2.0)

    veteran = hz.datasets.veteran()
    monthly = hz.discrete_duration(veteran, "karno", time="time", event="status", width=30)
    yield monthly, "karno", (-0.06, -0.02)

    counties, graph = hz.datasets.nc_sids()
    counts = {"observed": "deaths74", "population": "births74"}
    yield hz.disease_map(counties, "car(fips)", graph=graph, **counts), "car(fips).sd", (0.2, 0.8)

    areas = {"x": [0, 1, 2, 3], "risk": [0, 0.5, 1, 1.5], "v": [0.01] * 4}
    yield hz.area_regression(areas, "x", estimate="risk", variance="v"), "x", (0.4, 0.6)

    scheme = hz.Scheme("C <-> O", ["O"])
    sweeps = scheme.simulate({"C -> O": 300, "O -> C": 600}, dt=1e-4, samples=10_000, random_seed=1)
    yield hz.ion_channel(sweeps, scheme, dt=1e-4), "C -> O", (200, 450)

    days = hz.realised_measures(hz.datasets.usdchf(), "4h", timezone="Europe/Zurich")[:200]
    yield hz.ou_volatility(days["realised_variance"], returns_per_day=6, components=1), None, None
    yield hz.latent_volatility(days["return"]), None, None


def check_extras_are_named():
    for name, reader, extra, module in (
        ("a.xlsx", hz.read_table, "files", "openpyxl"),
        ("a.dta", hz.read_table, "files", "pyreadstat"),
        ("a.abf", hz.read_sweeps, "abf", "pyabf"),
    ):
        assert find_spec(module) is None, f"{module} came with the plain install"
        Path(name).write_bytes(b"PK\x03\x04" if module == "openpyxl" else b"any")
        try:
            reader(name)
        except ImportError as error:
            assert f"hazardzoo[{extra}]" in str(error), error
        else:
            raise AssertionError(f"{name} was read with no extra")


def main():
    assert Path(hz.__file__).is_relative_to(sys.prefix), hz.__file__
    print(f"Python {sys.version.split()[0]}, pandas {pd.__version__}", flush=True)
    warnings.simplefilter("ignore", hz.DataWarning)
    check_extras_are_named()
    began = time.monotonic()
    for model, name, bounds in models():
        fit = hz.fit(model, "laplace", draws=200, random_seed=1, progressbar=False)
        means = fit.summary()["mean"]
        assert np.isfinite(means).all(), means
        assert name is None or bounds[0] < means[name] < bounds[1], means
        fit.save("fit.nc")
        pd.testing.assert_frame_equal(hz.load("fit.nc").summary(), fit.summary())
        print(f"  {model.specification.factory}: {time.monotonic() - began:.0f} s", flush=True)
        began = time.monotonic()


if __name__ == "__main__":
    main()
