"""What a type checker must see. An `ignore` marks an error that it must find."""

from typing import assert_type

import pandas as pd
import xarray as xr

import hazardzoo as hz


def event_history(data: pd.DataFrame) -> None:
    model = hz.survival(data, "x", time="time", event="died")
    fit = hz.fit(model, "laplace", draws=100)
    assert_type(fit, hz.EventHistoryFit)
    assert_type(hz.fit(hz.multistate(data)), hz.EventHistoryFit)
    assert_type(hz.fit(fit.model.with_priors({})), hz.EventHistoryFit)
    assert_type(hz.reweight(fit, {}), hz.EventHistoryFit)
    assert_type(model.sample_prior(), hz.EventHistoryFit)
    assert_type(fit.model.states, list[str])
    assert_type(fit.survival([1, 2], {"x": 1}, start_time="entry", summary=0.9), xr.DataArray)
    fit.survivl(1)  # type: ignore[attr-defined]
    fit.smr()  # type: ignore[attr-defined]
    fit.survival(1, start_tim=0)  # type: ignore[call-arg]
    fit.survival(1, draws="all")  # type: ignore[arg-type]
    fit.simulate(summary=True)  # type: ignore[call-arg]
    hz.fit(model, drawz=100)  # type: ignore[call-overload]
    hz.fit(model, "laplce")  # type: ignore[call-overload]
    fit.survival(1, frailty="margnal")  # type: ignore[arg-type]
    hz.compare([fit, fit], executor=2)
    hz.sensitivity(fit, chain=2)  # type: ignore[call-arg]


def other_families(data: pd.DataFrame, series: list[float], scheme: hz.Scheme) -> None:
    periods = hz.fit(hz.discrete_duration(data, time="time", event="died"))
    assert_type(periods, hz.DiscreteDurationFit)
    periods.survival(time_in_state=1)  # type: ignore[call-arg]
    areas = hz.fit(hz.disease_map(data, observed="cases", expected="expected"))
    assert_type(areas, hz.AreaFit)
    areas.smr(start_time=1)  # type: ignore[call-arg]
    assert_type(hz.fit(hz.ion_channel(series, scheme, dt=1e-4)), hz.ChannelFit)
    assert_type(hz.fit(hz.latent_volatility(series)), hz.LatentVolatilityFit)
    volatility = hz.fit(hz.ou_volatility(series, returns_per_day=48))
    assert_type(volatility, hz.VolatilityFit)
    volatility.forecast(5, drawz=10)  # type: ignore[call-arg]
