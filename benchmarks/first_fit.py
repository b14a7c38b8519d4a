"""A whole first analysis: import, build, NUTS, a summary and one prediction.

It uses released calls alone, so that an earlier release can run it too.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

FAMILIES = ("survival", "discrete_duration", "disease_map", "ion_channel", "ou_volatility")


def analyse(family: str) -> None:
    import hazardzoo as hz  # The hand-written peer shares `report`, and must not pay for this.

    if family == "survival":
        formula = "sex + tv(ulcer) + s(thickness)"
        model = hz.survival(hz.datasets.melanoma(), formula, time="time", event="died")
    elif family == "discrete_duration":
        layout = {"time": "time", "event": "status", "width": 30}
        model = hz.discrete_duration(hz.datasets.veteran(), "trt + tv(karno)", **layout)
    elif family == "disease_map":
        counties, graph = hz.datasets.nc_sids()
        layout = {"observed": "deaths74", "population": "births74", "graph": graph}
        model = hz.disease_map(counties, "car(fips)", **layout)
    elif family == "ion_channel":
        scheme = hz.Scheme("C1 <-> C2 <-> O", open=["O"])
        rates = dict(zip(scheme.parameters, [100, 400, 1500, 600], strict=True))
        sweeps = scheme.simulate(rates, dt=1e-4, samples=10_000, random_seed=1)
        model = hz.ion_channel(sweeps, scheme, dt=1e-4)
    else:
        days = hz.realised_measures(hz.datasets.usdchf(), "30min")
        model = hz.ou_volatility(days["realised_variance"], returns_per_day=days["n_returns"])
    fit = hz.fit(model, random_seed=1, progressbar=False)
    fit.summary()
    method, *arguments = {
        "survival": ("survival", 1825),
        "discrete_duration": ("survival", 90),
        "disease_map": ("smr",),
        "ion_channel": ("idealise",),
        "ou_volatility": ("forecast", 5),
    }[family]
    getattr(fit, method)(*arguments)


def peak_of_this_process() -> int:
    # On Linux, getrusage would also count the process that started this one.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def report() -> None:
    """Print the time of day, and the peak memory."""
    print(time.time(), peak_of_this_process())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    analyse(sys.argv[1])
    report()
