"""`hz.disease_map` and `hz.area_regression`."""

from collections.abc import Hashable

import pandas as pd

from hazardzoo.additive.terms.latent import with_latent_columns
from hazardzoo.core.joint.building import built
from hazardzoo.core.specification import Specification
from hazardzoo.families.spatial.fit import AreaModel
from hazardzoo.families.spatial.structure import disease_structure, regression_structure
from hazardzoo.geo.graph import Graph
from hazardzoo.priors import PriorSpec


def disease_map(
    data: pd.DataFrame,
    formula: str = "1",
    *,
    observed: str,
    expected: str | None = None,
    population: str | None = None,
    graph: Graph | None = None,
    family: str = "poisson",
    preset: str | None = None,
    missing: str = "error",
    priors: PriorSpec = None,
    name: Hashable = None,
) -> AreaModel:
    """Build a model of counts by region, to smooth their standardised ratios.

    Parameters
    ----------
    data : DataFrame
        One row a region, or a region and period.
    formula : str
        The terms of the log ratio, such as ``"deprivation + car(county)"``.
    observed : str
        The column of counts. A missing one is predicted; ``"<5"`` or ``"1-9"`` is a range.
    expected, population : str
        One of them: the column of expected counts (see `expected_counts`), or of people at risk,
        in which case ratios are to the overall rate.
    graph : Graph, optional
        Needed by ``car``, maps and Moran's I.
    family : {"poisson", "binomial", "negative_binomial"}
    preset : {"palmgren_ripatti"}, optional
        Their model exactly: an unscaled intrinsic CAR, a Gamma(1, 1) prior on its precision, and
        a flat intercept.
    missing : {"error", "drop"}
        What to do about rows with missing covariates.
    priors : dict or str, optional
        As for `Model.with_priors`.
    name : str, optional
        Inside ``with pm.Model():``, makes this a part of that model. A value in `priors` may
        then be one of its variables or expressions, or another part.

    Returns
    -------
    AreaModel
        A `pymc.Model`.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> counties, graph = hz.datasets.nc_sids()
    >>> model = hz.disease_map(
    ...     counties, "car(fips)", observed="deaths74", population="births74", graph=graph
    ... )
    >>> model.priors.index.tolist()
    ['Intercept', 'car(fips).sd', 'car(fips).rho']
    """
    arguments = {"formula": formula, "observed": observed, "expected": expected}
    arguments |= {"population": population, "family": family, "preset": preset, "missing": missing}
    data = with_latent_columns(data, formula, name)
    structure = disease_structure(Specification.of("disease_map", arguments, data), graph)
    return built(AreaModel, structure, priors, name, disease_structure, preset)


def area_regression(
    data: pd.DataFrame,
    formula: str = "1",
    *,
    estimate: str,
    variance: str,
    graph: Graph | None = None,
    missing: str = "error",
    priors: PriorSpec = None,
    name: Hashable = None,
) -> AreaModel:
    """Build a model of areas' log risks that were estimated with known variances.

    This is the second stage of Burnett et al., after `area_risks`.

    Parameters
    ----------
    data : DataFrame
        One row an area.
    formula : str
        Such as ``"sulfate + surface(x, y) + frailty(area)"``.
    estimate, variance : str
        Column names.
    graph, missing, priors, name
        As for `disease_map`.

    Returns
    -------
    AreaModel
        A `pymc.Model`.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> areas = {"log_risk": [0.1, -0.2, 0.4], "variance": [0.01, 0.02, 0.01]}
    >>> model = hz.area_regression(areas, "frailty()", estimate="log_risk", variance="variance")
    >>> model.priors.index.tolist()
    ['Intercept', 'frailty(row).sd']
    """
    arguments = {"formula": formula, "estimate": estimate, "variance": variance, "missing": missing}
    data = with_latent_columns(data, formula, name)
    structure = regression_structure(Specification.of("area_regression", arguments, data), graph)
    return built(AreaModel, structure, priors, name, regression_structure)
