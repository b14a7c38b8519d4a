"""The studies whose figures stand in docs/volatility.md."""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

import hazardzoo as hz

SAMPLE = ("chain", "draw")
TRUTH = {"mean": 0.5, "ou1.sd": 0.25, "ou1.rate": -np.log(0.99)}
QUIET = {"random_seed": 1, "progressbar": False}


def accuracy(_arguments: argparse.Namespace) -> pd.DataFrame:
    """Mean squared errors for the Gamma(4, 8)-OU process, from the filter and by simulation."""
    rows, rate = {}, TRUTH["ou1.rate"]
    for count in (12, 48):
        within = 2 * 0.0625 * (np.expm1(-rate / count) + rate / count) / rate**2
        noise, errors = 2 * count * (within + (0.5 / count) ** 2), []
        for seed in tqdm(range(100)):
            days = hz.simulate_gamma_ou(50_000, returns_per_day=count, random_seed=seed).days
            realised, actual = days["realised_variance"], days["actual_variance"]
            found = hz.ops.kalman_smoother(
                realised, mean=0.5, rates=rate, variances=0.0625, noise=noise, integrated=True
            )
            estimates = (found.smoothed[0], found.predicted[0], realised)
            errors.append([np.mean((estimate - actual) ** 2) for estimate in estimates])
        rows[count, "filter"] = [found.smoothed[1, 5000], found.predicted[1, 5000], noise]
        rows[count, "simulation"] = np.mean(errors, axis=0)
        rows[count, "its standard error"] = stats.sem(errors)
    return pd.DataFrame(rows, index=["smoother", "predictor", "realised"]).T.round(5)


def intervals(_arguments: argparse.Namespace) -> pd.DataFrame:
    """How often the 95% confidence intervals hold a simulated day's actual variance."""
    rows = {}
    for count in (12, 48, 288):
        simulated = hz.simulate_gamma_ou(20_000, returns_per_day=count, random_seed=1)
        days = hz.realised_measures(simulated.log_prices, kind="log_prices")
        actual = simulated.days["actual_variance"]
        rows[count] = {
            "plain": actual.between(days["lower"], days["upper"]).mean(),
            "logs": np.log(actual).between(days["log_lower"], days["log_upper"]).mean(),
        }
    return pd.DataFrame(rows).T.round(3)


def sandwich(arguments: argparse.Namespace) -> pd.DataFrame:
    """How often the level model's 95% intervals hold the truth, in simulated series."""
    rows = []
    cases = itertools.product((TRUTH["ou1.rate"], 0.1), range(arguments.replications))
    for rate, seed in tqdm(list(cases)):
        days = hz.simulate_gamma_ou(2500, rates=rate, random_seed=seed).days
        truth = TRUTH | {"ou1.rate": rate}
        for adjusted in (False, True):
            model = hz.ou_volatility(
                days["realised_variance"],
                returns_per_day=48,
                components=1,
                scale="level",
                sandwich=adjusted,
            )
            table = hz.fit(
                model, chains=1, target_accept=0.9, draws=600, tune=200, **QUIET
            ).summary()
            held = {n: table.lower[n] < value < table.upper[n] for n, value in truth.items()}
            rows.append({"rate": round(rate, 3), "sandwich": adjusted} | held)
    return pd.DataFrame(rows).groupby(["rate", "sandwich"]).mean().round(3)


def correlogram(_arguments: argparse.Namespace) -> pd.DataFrame:
    """The level model's quasi-likelihood and its distance from the USD/CHF correlogram."""
    rows = {}
    for frequency, count in (("4h", 6), ("30min", 48)):
        days = hz.realised_measures(hz.datasets.usdchf(), frequency)
        for components in (1, 2, 3):
            model = hz.ou_volatility(
                days["realised_variance"],
                returns_per_day=days["n_returns"],
                components=components,
                scale="level",
            )
            fit = hz.fit(model, **QUIET)
            gap = fit.autocorrelation(50).mean(SAMPLE) - fit.correlogram(50)
            plain = hz.ou_volatility(
                days["realised_variance"],
                returns_per_day=days["n_returns"],
                components=components,
                scale="level",
                sandwich=False,
            )
            best = hz.fit(plain, "laplace", use_priors=False, **QUIET)
            rows[count, components] = {
                "maximum log likelihood": round(best.info["log_likelihood"], 1),
                "rms gap, lags 1 to 50": round(float(np.sqrt((gap**2).mean())), 3),
                "half-lives": fit.half_lives().median(SAMPLE).to_numpy().round(1),
                "converged": fit.diagnostics().ok,
            }
    return pd.DataFrame(rows).T


def qlike(realised: pd.Series, forecast: pd.Series) -> float:
    ratio = realised / forecast
    return float((ratio - np.log(ratio) - 1).mean())


def har(series: pd.Series, horizon: int, in_logs: bool) -> pd.Series:
    """Forecast the mean of each day and the next ones, by least squares on the first half."""
    on_scale = np.log if in_logs else pd.Series
    past = [on_scale(series).rolling(days).mean().shift() for days in (1, 5, 22)]
    design = np.column_stack([np.ones(len(series)), *past])
    target = on_scale(series.rolling(horizon).mean().shift(1 - horizon)).to_numpy()
    training = slice(22, len(series) // 2 - horizon + 1)
    fitted = design @ np.linalg.lstsq(design[training], target[training])[0]
    if in_logs:
        fitted = np.exp(fitted + (target - fitted)[training].var() / 2)
    return pd.Series(fitted, series.index)


def real_series(folder: Path) -> dict[str, tuple[pd.Series, dict]]:
    """Each series, with the arguments that describe it."""
    swiss = hz.realised_measures(hz.datasets.usdchf(), "30min")
    found = {"USD/CHF": (swiss["realised_variance"], {"returns_per_day": 48})}
    if not folder.is_dir():
        print(f"There is no folder {folder}, so only the shipped series is used.")
        return found
    spx, spy, early = (
        pd.read_csv(folder / f"{name}_daily.csv", index_col="date", parse_dates=True)
        for name in ("spx_oxfordman", "spy_realized", "sp500_bpq")
    )
    return {
        "S&P 500 rv5": (spx["rv5"], {"returns_per_day": 78}),
        "S&P 500 rv10": (spx["rv10"], {"returns_per_day": 39}),
        "S&P 500, 1997-2013": (early["RV"], {"returns_per_day": 78}),
        "SPY RV5": (spy["RV5"], {"returns_per_day": 78}),
        "SPY RV5, quarticity": (
            spy["RV5"],
            {"returns_per_day": 78, "quarticity": spy["RQ5"] * 1e-8},
        ),
    } | found


def forecasts(arguments: argparse.Namespace) -> pd.DataFrame:
    """QLIKE and interval coverage on each series' second half, after fitting its first."""
    rows = {}
    for name, (series, measures) in tqdm(real_series(arguments.data).items()):
        half = len(series) // 2
        fit = hz.fit(hz.ou_volatility(series[:half], **measures), **QUIET)
        row = rows[name] = {"converged": fit.diagnostics().ok}
        ahead = [
            fit.one_step(series, ahead=k + 1, draws=200, **measures)
            .mean(SAMPLE)
            .to_series()
            .shift(-k)
            for k in range(22)
        ]
        for horizon in (1, 5, 22):
            realised = series.rolling(horizon).mean().shift(1 - horizon)[half:]
            row[f"OU {horizon}"] = qlike(realised, sum(ahead[:horizon]) / horizon)
            row[f"HAR {horizon}"] = qlike(realised, har(series, horizon, False))
            row[f"log-HAR {horizon}"] = qlike(realised, har(series, horizon, True))
            lower, upper = fit.one_step(
                series,
                quantity="realised",
                ahead=horizon,
                draws=1000,
                summary=0.9,
                **measures,
                **QUIET,
            ).to_numpy()[2:]
            row[f"90% held, day {horizon}"] = series.between(lower, upper)[half:].mean()
    return pd.DataFrame(rows).astype(float).round(3)


def risk(arguments: argparse.Namespace) -> pd.DataFrame:
    """How often S&P 500 losses in the second half exceed the one-day value at risk."""
    table = pd.read_csv(arguments.data / "spx_oxfordman_daily.csv", index_col="date")
    returns, half, rows = table["open_to_close"], len(table) // 2, {}
    models = {
        "ou_volatility": (hz.ou_volatility(table["rv5"][:half], returns_per_day=78), table["rv5"]),
        "latent_volatility": (hz.latent_volatility(returns[:half]), returns),
    }
    for name, (model, series) in models.items():
        fit = hz.fit(model, random_seed=1)
        print(fit.summary().round(4), fit.diagnostics(), sep="\n")
        for prob in (0.95, 0.99):
            limit = fit.one_step_value_at_risk(series, prob=prob, **QUIET).to_numpy()
            beyond = (-returns > limit)[half:]
            test = stats.binomtest(int(beyond.sum()), len(beyond), 1 - prob)
            rows[name, prob] = {"exceeded": beyond.mean(), "binomial p": test.pvalue}
    return pd.DataFrame(rows).T.round(4)


def convergence(_arguments: argparse.Namespace) -> pd.DataFrame:
    """Default fits of the USD/CHF series under five seeds."""
    rows = []
    for frequency, scale, seed in tqdm(
        list(itertools.product(("4h", "30min"), ("log", "level"), range(5)))
    ):
        days = hz.realised_measures(hz.datasets.usdchf(), frequency)
        model = hz.ou_volatility(
            days["realised_variance"], returns_per_day=days["n_returns"], scale=scale
        )
        fit = hz.fit(model, random_seed=seed, progressbar=False)
        rows.append(
            {
                "frequency": frequency,
                "scale": scale,
                "passed": fit.diagnostics().ok,
                "repeated": bool(fit.info["earlier_runs"]),
            }
        )
    return pd.DataFrame(rows).groupby(["frequency", "scale"]).sum()


STUDIES = {
    s.__name__: s
    for s in (accuracy, intervals, sandwich, correlogram, forecasts, risk, convergence)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--data", type=Path, default=Path("../shared/data/volatility"))
    parser.add_argument("--replications", type=int, default=100)
    arguments = parser.parse_args()
    if arguments.study == "risk" and not arguments.data.is_dir():
        parser.error(f"there is no folder {arguments.data}; give the S&P 500 data's with --data")
    if arguments.study == "sandwich":
        # Its single short chains often fall below the ESS that a reported fit should have.
        warnings.simplefilter("ignore", hz.ConvergenceWarning)
    study = STUDIES[arguments.study]
    print(study.__doc__, study(arguments).to_string(), sep="\n\n")


if __name__ == "__main__":
    main()
