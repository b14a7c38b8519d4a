"""What a report says of a formula's terms."""

from functools import partial

import numpy as np
import pandas as pd

from hazardzoo.additive.fit import AdditiveFit
from hazardzoo.core.report_parts import Plot, Table

_MOST_TERMS = 48


def term_parts(fit: AdditiveFit, prob: float, ratio: str | None) -> list[Table | Plot]:
    """Tabulate the linear effects as ratios, and plot each term alone, so that plots can wrap."""
    predictor, parts = fit.model.structure.predictor, list[Table | Plot]()
    linear = [n for n in predictor.linear_effects(fit.model.prior_table) if n != "Intercept"]
    if linear and ratio:
        posterior = fit.posterior
        draws = np.array([fit.model.prior_table[name].read(posterior).ravel() for name in linear])
        with np.errstate(over="ignore"):
            ratios = np.exp(np.quantile(draws, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=1))
        table = pd.DataFrame(ratios.T, pd.Index(linear, name="effect"), [ratio, "lower", "upper"])
        caption = (
            "Posterior medians, for one more unit of a number, or for a level against the "
            "reference. Where tv() or s(by=) lets an effect vary, this is its average."
        )
        table["probability above 1"] = (draws > 0).mean(axis=1)
        parts.append(Table(f"{ratio.capitalize()}s", table, caption, "ratios.csv"))
    if "edf" in fit.info:
        degrees = fit.edf.rename_axis("term").to_frame()
        parts.append(Table("Effective degrees of freedom", degrees, f"AIC is {fit.aic:,.1f}."))
    names = [*predictor.effects(), *(["linear effects"] if linear else [])]
    parts += [Plot(name, "", partial(fit.plot, name, prob)) for name in names[:_MOST_TERMS]]
    if rest := names[_MOST_TERMS:]:
        others = pd.DataFrame(index=pd.Index(rest, name="term"))
        parts.append(Table("Terms not plotted", others, "fit.plot(name) draws any of them."))
    return parts
