"""Build a model and take its first draws; print the time of day, and the peak memory."""

import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import hazardzoo as hz

FAMILIES = ("survival", "discrete_duration", "disease_map", "ion_channel", "ou_volatility")


def build(family: str, variant: int) -> Any:
    """The two variants differ in their data, and in any formula."""
    if family in ("survival", "discrete_duration"):
        data = (hz.datasets.melanoma, hz.datasets.veteran)[variant]()
        formula, event = (("sex + s(thickness)", "died"), ("trt + tv(karno)", "status"))[variant]
        width = {"width": (365, 30)[variant]} if family == "discrete_duration" else {}
        return getattr(hz, family)(data, formula, time="time", event=event, **width)
    if family == "disease_map":
        (counties, graph), year = hz.datasets.nc_sids(), (74, 79)[variant]
        layout = {"observed": f"deaths{year}", "population": f"births{year}", "graph": graph}
        return hz.disease_map(
            counties, ("car(fips)", "car(fips, kind='leroux')")[variant], **layout
        )
    if family == "ion_channel":
        scheme = hz.Scheme("C1 <-> C2 <-> O", open=["O"])
        rates = dict(zip(scheme.parameters, [100, 400, 1500, 600], strict=True))
        sweeps = scheme.simulate(rates, dt=1e-4, samples=10_000 << variant, random_seed=variant)
        return hz.ion_channel(sweeps, scheme, dt=1e-4)
    days = hz.realised_measures(hz.datasets.usdchf(), ("30min", "1h")[variant])[100 * variant :]
    return hz.ou_volatility(days["realised_variance"], returns_per_day=days["n_returns"])


def peak_of_this_process() -> int:
    # On Linux, getrusage would also count the process that started this one.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    model = build(sys.argv[1], int(sys.argv[2]))
    hz.fit(model, tune=1, draws=2, chains=1, target_accept=0.9, random_seed=1, progressbar=False)
    print(time.time(), peak_of_this_process())
