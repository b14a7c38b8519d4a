"""Fit Biller's six models of the veterans' lung cancer trial, and set his estimates beside ours."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import hazardzoo as hz

WALK = "baseline(scaled=False)"
FORMULAS = {
    1: WALK,
    2: f"{WALK} + frailty()",
    3: f"{WALK} + group + frailty()",
    4: f"{WALK} + group + karnof1 + karnof2 + frailty()",
    5: f"{WALK} + tv(group, scaled=False) + frailty()",
    6: f"{WALK} + tv(group, scaled=False) + tv(karnof1, scaled=False)"
    " + tv(karnof2, scaled=False) + frailty()",
}
# The paper's variances: the diagonal of Q in the order of the terms, then H. It gives no Q for 3.
PUBLISHED = {
    1: [0.0263],
    2: [0.0017, 0.4268],
    3: [float("nan"), 0.4378],
    4: [0.0010, 0.2074],
    5: [0.0018, 0.0183, 0.3511],
    6: [0.0011, 0.0246, 0.0361, 0.1008, 0.0245],
}


def veterans() -> pd.DataFrame:
    data = hz.datasets.veteran()
    return data.assign(
        group=2 * data.trt - 3, karnof1=data.karno <= 30, karnof2=data.karno.between(31, 60)
    )


def model(number: int, priors: Any = None) -> Any:
    return hz.discrete_duration(
        veterans(), FORMULAS[number], time="time", event="status", width=30, priors=priors
    )


def variances(number: int, seed: int) -> pd.DataFrame:
    reml = hz.fit(model(number, "flat_effects"), "laplace", smoothing="reml", random_seed=seed)
    full = hz.fit(model(number), random_seed=seed, progressbar=False)
    modes, posterior = reml.summary().filter(like=".sd", axis=0), full.idata["posterior"]
    quantiles = [
        (posterior[name] ** 2).quantile([0.5, 0.025, 0.975]).to_numpy() for name in modes.index
    ]
    table = pd.DataFrame(
        quantiles, modes.index.str.removesuffix(".sd"), ["NUTS median", "2.5%", "97.5%"]
    )
    figures = full.diagnostics().figures
    table.insert(0, "REML", modes["mode"].to_numpy() ** 2)
    table.insert(0, "Biller", PUBLISHED[number])
    return table.assign(divergences=figures["divergences"], r_hat=figures["r_hat"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output/veteran"))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    # The frailty's weak identification is reported once, in the diagnostics below.
    warnings.simplefilter("ignore", hz.DataWarning)

    his = {"<effects>": "flat", "baseline.variance": 0.0010, "frailty(subject).variance": 0.2074}
    fit = hz.fit(model(4, his), "laplace", random_seed=arguments.seed)
    table = fit.summary().loc[["group", "karnof1", "karnof2"], ["mode", "sd"]]
    table = table.assign(Biller=[0.0499, 2.6956, 0.8034], Biller_se=[0.1174, 0.4146, 0.1779])
    print("Model 4, with his variances fixed", table.round(4), fit.diagnostics(), sep="\n\n")
    everything = pd.concat({number: variances(number, arguments.seed) for number in FORMULAS})
    print(
        "\nVariances of the steps (Q) and of the frailty (H)\n",
        everything.round(4).to_string(),
        sep="\n",
    )

    arguments.output.mkdir(parents=True, exist_ok=True)
    fit.plot().savefig(arguments.output / "terms.png", dpi=150)
    fit.plot_life_table().savefig(arguments.output / "life_table.png", dpi=150)
    fit.save(arguments.output / "fit.nc")
    print(f"\nWrote terms.png, life_table.png and fit.nc to {arguments.output}")


if __name__ == "__main__":
    main()
