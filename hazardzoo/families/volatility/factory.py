"""`hz.ou_volatility` and `hz.latent_volatility`."""

from collections.abc import Hashable

from hazardzoo.core.joint.building import built
from hazardzoo.core.specification import Specification
from hazardzoo.errors import HazardzooError, require_choice, require_count
from hazardzoo.families.volatility.data import daily, variances
from hazardzoo.families.volatility.data.daily import SeriesLike
from hazardzoo.families.volatility.fit import LatentVolatilityModel, VolatilityModel
from hazardzoo.families.volatility.structure import LatentStructure, VolatilityStructure
from hazardzoo.limits import VOLATILITY_COMPONENTS
from hazardzoo.priors.table import PriorSpec


def ou_volatility(
    realised_variance: SeriesLike,
    *,
    returns_per_day: SeriesLike,
    components: int = 2,
    scale: str = "log",
    quarticity: SeriesLike | None = None,
    sandwich: bool | None = None,
    nonpositive: str = "error",
    priors: PriorSpec = None,
    name: Hashable = None,
) -> VolatilityModel:
    """Model daily realised variance as actual variance, a sum of OU processes, plus error.

    Parameters
    ----------
    realised_variance : Series or vector
        One value for each trading day, in any unit. NaN marks a missing day. Dated rows are
        sorted; undated ones must be oldest first.
    returns_per_day : number, Series or vector
        M, the number of intraday returns behind each value.
    components : int
        The number of OU processes, ordered from the slowest.
    scale : {"log", "level"}
        Whether they add up to the log of variance, or, as in Barndorff-Nielsen & Shephard, to
        spot variance itself.
    quarticity : Series or vector, optional
        M/3 times the sum of the returns' fourth powers, which sets each day's noise on the log
        scale.
    sandwich : bool, optional
        Whether to widen the Gaussian likelihood to match its sandwich covariance. By default the
        level scale is widened and the log scale is not.
    nonpositive : {"error", "missing"}
        What to do with a realised variance that is zero or negative.
    priors : dict, optional
        As for `Model.with_priors`. The names are ``mean``, ``ou1.rate`` (per day), ``ou2.gap``
        (its rate is ``1 + gap`` times the one before), ``ou1.sd``, ``ou2.sd`` and so on, and on
        the log scale ``noise.sd``.
    name : str, optional
        Inside ``with pm.Model():``, makes this a part of that model. A value in `priors` may
        then be one of its variables or expressions, or another part.

    Returns
    -------
    VolatilityModel

    Examples
    --------
    >>> import hazardzoo as hz
    >>> days = hz.realised_measures(hz.datasets.usdchf(), "30min")
    >>> model = hz.ou_volatility(days["realised_variance"], returns_per_day=days["n_returns"])
    >>> list(model.priors.index)
    ['mean', 'ou1.rate', 'ou2.gap', 'ou1.sd', 'ou2.sd', 'noise.sd']
    """
    require_choice("scale", scale, ["log", "level"])
    require_choice("nonpositive", nonpositive, ["error", "missing"])
    require_choice("sandwich", sandwich, [None, True, False])
    require_count("components", components, 1, VOLATILITY_COMPONENTS)
    if quarticity is not None and scale == "level":
        raise HazardzooError(
            "`quarticity` needs scale='log'; the level model's noise comes from M."
        )
    widened = scale == "level" if sandwich is None else bool(sandwich)
    arguments = {"components": int(components), "scale": scale, "sandwich": widened}
    arguments["nonpositive"] = nonpositive
    table = variances.realised_table(realised_variance, returns_per_day, quarticity)
    structure = VolatilityStructure(Specification.of("ou_volatility", arguments, table))
    return built(VolatilityModel, structure, priors, name, VolatilityStructure)


def latent_volatility(
    returns: SeriesLike,
    *,
    drift: bool = True,
    risk_premium: bool = True,
    leverage: bool = True,
    dist: str = "t",
    priors: PriorSpec = None,
    name: Hashable = None,
) -> LatentVolatilityModel:
    """Model daily returns whose log variance is an unseen OU process.

    A return is ``drift + risk_premium * variance + sqrt(variance) * z``, where z has unit
    variance. The variances are summed out, so a fit has at most seven parameters.

    Parameters
    ----------
    returns : Series or vector
        One log return for each trading day, in any unit. NaN marks a missing day. Dated rows are
        sorted; undated ones must be oldest first.
    drift, risk_premium, leverage : bool
        False fixes that parameter at 0. Leverage is the correlation between a day's shock to
        returns and the step to the next day's log variance.
    dist : {"t", "normal"}
        The distribution of z.
    priors : dict, optional
        As for `Model.with_priors`. The names are ``drift``, ``risk_premium``, ``mean`` (of log
        variance), ``ou1.rate``, ``ou1.sd``, ``leverage`` and ``excess_df`` (degrees of freedom
        above 2).
    name : str, optional
        Inside ``with pm.Model():``, makes this a part of that model. A value in `priors` may
        then be one of its variables or expressions, or another part.

    Returns
    -------
    LatentVolatilityModel

    Examples
    --------
    >>> import hazardzoo as hz
    >>> returns = hz.realised_measures(hz.datasets.usdchf())["return"]
    >>> hz.latent_volatility(returns, risk_premium=False).priors.loc["risk_premium", "prior"]
    'fixed at 0'
    """
    require_choice("dist", dist, ["t", "normal"])
    switches = {"drift": drift, "risk_premium": risk_premium, "leverage": leverage}
    for option, switch in switches.items():
        require_choice(option, switch, [True, False])
    arguments = {name: bool(switch) for name, switch in switches.items()} | {"dist": dist}
    table = daily.as_series(returns, "returns").to_frame("returns")
    structure = LatentStructure(Specification.of("latent_volatility", arguments, table))
    return built(LatentVolatilityModel, structure, priors, name, LatentStructure)
