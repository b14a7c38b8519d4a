"""A few small public tables, credited in README.md beside them, and simulated data."""

import json
from importlib.resources import files

import pandas as pd

from hazardzoo.datasets.cohort import simulate_cohort
from hazardzoo.datasets.exchange import usdchf
from hazardzoo.datasets.sleep import simulate_sleep, sleep_log_hazards
from hazardzoo.geo.graph import Graph

__all__ = [
    "bmt",
    "cgd",
    "melanoma",
    "nc_sids",
    "pbcseq",
    "simulate_cohort",
    "simulate_sleep",
    "sleep_log_hazards",
    "usdchf",
    "veteran",
]


def _read(name: str) -> pd.DataFrame:
    with (files(__name__) / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def melanoma() -> pd.DataFrame:
    """Load the survival of 205 patients after surgery for malignant melanoma in Odense.

    Collected by K. T. Drzewiecki; published by Andersen, Borgan, Gill & Keiding (1993).

    Returns
    -------
    DataFrame
        ``time`` in days; ``status`` (1 died of melanoma, 2 alive, 3 died otherwise); ``died``
        (status is 1); ``sex`` (1 male); ``age``; ``year``; ``thickness`` in mm; ``ulcer``.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> int(hz.datasets.melanoma()["died"].sum())
    57
    """
    table = _read("melanoma")
    return table.assign(died=table["status"] == 1)


def cgd() -> pd.DataFrame:
    """Load recurrent infections of 128 patients with chronic granulomatous disease.

    Published by Fleming & Harrington (1991).

    Returns
    -------
    DataFrame
        One row for each interval (``tstart``, ``tstop``] in days, with ``status`` 1 if it ended
        in an infection; ``id``, ``center``, ``treat``, ``enum`` (the row's number for its
        patient) and baseline covariates.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> hz.datasets.cgd()["id"].nunique()
    128
    """
    return _read("cgd")


def bmt() -> pd.DataFrame:
    """Load 137 bone marrow transplants for leukaemia.

    From Copelan et al. (1991); published by Klein & Moeschberger (1997).

    Returns
    -------
    DataFrame
        Days and indicators: ``t2`` with ``d2`` (relapse) and ``d3`` (relapse or death);
        ``t1, d1`` death; ``ta, da`` acute and ``tc, dc`` chronic graft-versus-host disease;
        ``tp, dp`` platelet recovery. Covariates are ``group`` and ``z1`` to ``z10``.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> len(hz.datasets.bmt())
    137
    """
    return _read("bmt")


def veteran() -> pd.DataFrame:
    """Load the Veterans' Administration lung cancer trial of 137 patients.

    Published by Kalbfleisch & Prentice (1980).

    Returns
    -------
    DataFrame
        ``time`` in days; ``status`` (1 died); ``trt`` (1 standard, 2 test); ``karno``, the
        Karnofsky score; ``celltype``, ``diagtime``, ``age`` and ``prior``.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> int(hz.datasets.veteran()["status"].sum())
    128
    """
    return _read("veteran")


def pbcseq() -> pd.DataFrame:
    """Load 1,945 visits of 312 patients in the Mayo Clinic's trial in primary biliary cirrhosis.

    Analysed by Murtaugh et al. (1994); published by Therneau & Grambsch (2000). Tests are more
    often missing at the last visit before death or a transplant, so not at random.

    Returns
    -------
    DataFrame
        One row a visit. Of the patient: ``id``; ``futime``, the days of follow-up; ``status`` at
        its end (0 censored, 1 transplant, 2 died); ``trt`` (1 D-penicillamine, 0 placebo); ``age``
        and ``sex``. Of the visit: its ``day``; ``bili``, serum bilirubin in mg/dl; ``albumin``,
        ``alk.phos``, ``ascites``, ``ast``, ``chol``, ``edema``, ``hepato``, ``platelet``,
        ``protime``, ``spiders`` and ``stage``.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> visits = hz.datasets.pbcseq()
    >>> len(visits), visits.groupby("id")["status"].first().value_counts().to_dict()
    (1945, {0: 143, 2: 140, 1: 29})
    """
    return _read("pbcseq")


def nc_sids() -> tuple[pd.DataFrame, Graph]:
    """Load sudden infant deaths in North Carolina's 100 counties, and the counties' outlines.

    Published by Cressie & Read (1985) and Cressie (1991).

    Returns
    -------
    DataFrame
        ``fips``, ``name``, and ``births``, ``deaths`` and ``nonwhite`` births, each ending in
        ``74`` for 1974-78 and ``79`` for 1979-84.
    Graph
        Counties that touch, labelled by ``fips``, in longitude and latitude.

    Examples
    --------
    >>> import hazardzoo as hz
    >>> counties, graph = hz.datasets.nc_sids()
    >>> len(graph), int(counties["deaths74"].sum())
    (100, 667)
    """
    collection = json.loads((files(__name__) / "nc_sids.geojson").read_text(encoding="utf-8"))
    counties = pd.DataFrame([feature["properties"] for feature in collection["features"]])
    return counties, Graph.from_polygons(collection, "fips")
