"""Independent calculations: dense covariances from the paper's formulas, and statsmodels."""

from decimal import Decimal, localcontext

import numpy as np
import xarray as xr
from scipy import linalg, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel


def twice_integrated(rate, time):
    """The paper's r**(t), in enough digits to survive its cancellation."""
    x = Decimal(float(rate)) * Decimal(time)
    return ((-x).exp() - 1 + x) / Decimal(float(rate)) ** 2


def signal_covariance(n, rates, variances, integrated):
    """Equations (3) to (5), or the plain OU covariance."""
    column = np.zeros(n)
    for rate, variance in zip(rates, variances, strict=True):
        if not integrated:
            column += variance * np.exp(-rate * np.arange(n))
            continue
        with localcontext(prec=80):
            r = [twice_integrated(rate, abs(s)) for s in range(-1, n + 1)]
            column += variance * np.array([float(r[s + 2] - 2 * r[s + 1] + r[s]) for s in range(n)])
    return linalg.toeplitz(column)


def error_variance(count, mean, rates, variances):
    """Equation (14)."""
    with localcontext(prec=80):
        within = sum(
            2 * v * float(twice_integrated(rate, 1 / count))
            for rate, v in zip(rates, variances, strict=True)
        )
    return 2 * count * (within + (mean / count) ** 2)


def dense_density(series, mean, signal, noise):
    seen = ~np.isnan(series)
    covariance = (signal + np.eye(len(series)) * noise)[np.ix_(seen, seen)]
    root = np.linalg.cholesky(covariance)
    errors = linalg.solve_triangular(root, (series - mean)[seen], lower=True)
    return stats.norm.logpdf(errors) - np.log(root.diagonal())


def dense_conditional(series, mean, signal, noise, given):
    """The signal's mean and covariance given the days selected."""
    given = given & ~np.isnan(series)
    covariance = (signal + np.eye(len(series)) * noise)[np.ix_(given, given)]
    weights = np.linalg.solve(covariance, signal[given]).T
    return weights @ (series - mean)[given], signal - weights @ signal[given]


class SumOfAutoregressions(MLEModel):
    """Parameters: the mean, the noise variance, the rates and the variances."""

    def __init__(self, series, size):
        super().__init__(series, k_states=size, initialization="stationary")
        self["design"], self["selection"] = np.ones((1, size)), np.eye(size)

    def update(self, params, **options):
        params = super().update(params, **options)
        rates, variances = params[2:].reshape(2, -1)
        self["obs_intercept", 0, 0], self["obs_cov", 0, 0] = params[:2]
        self["transition"] = np.diag(np.exp(-rates))
        self["state_cov"] = np.diag(variances * (1 - np.exp(-2 * rates)))


def fit_at(model, values, copies=1):
    """Wrap one vector of values as a fit, so that predictions can be tested with no sampling."""
    draws = model.to_dataset(np.tile(np.asarray(values, dtype=float), (1, copies, 1)))
    return model.as_fit(xr.DataTree.from_dict({"posterior": draws}))
