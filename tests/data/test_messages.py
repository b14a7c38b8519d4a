"""What users of other packages write is taken, or refused with a pointer."""

import numpy as np
import pandas as pd
import pytest

import hazardzoo as hz
from studies.trust.histories import LAYOUT, cohort

DATA = cohort(np.random.default_rng(0), 200).assign(site=np.arange(200) % 4)
WIDE = pd.DataFrame(
    {"t1": [2, 9, 1, 3], "ill": [1, 0, 1, 1], "t2": [5, 9, 6, 8], "dead": [1, 0, 1, 0]}
)
EVENTS = {"ill": ("t1", "ill"), "dead": ("t2", "dead")}


@pytest.mark.parametrize(
    ("codes", "censored"), [([1, 2], 1), (["alive", "dead"], "alive"), ([1, 0], 1)]
)
def test_naming_the_censored_code_is_enough(codes, censored):
    recoded = DATA.assign(e=np.array(codes)[DATA.e])
    model = hz.survival(recoded, censored=censored, **LAYOUT)
    assert model.transitions.equals(hz.survival(DATA, **LAYOUT).transitions)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (DATA.e + 1, {}, r"1 is censored and 2 is the event, as R's Surv\(\).*censored=1"),
        (DATA.e * 2, {}, "name each kind of event with `causes`"),
        (DATA.site, {"censored": 1}, "has the codes '0', '2', '3'"),
    ],
)
def test_other_codes(events, options, message):
    with pytest.raises(hz.DataError, match=message):
        hz.survival(DATA.assign(e=events), **LAYOUT, **options)


@pytest.mark.parametrize(
    ("formula", "pointer"),
    [
        ("x + cluster(site)", r"frailty\(g\)"),
        ("as.factor(site)", r"C\(g\)"),
        ("factor(site)", r"C\(g\)"),
        ("pspline(z)", r"s\(x\)"),
        ("x + (1 | site)", r"as frailty\(g\)"),
        (".", "other columns"),
        ("~ . - site", "other columns"),
    ],
)
def test_other_packages_terms(formula, pointer):
    with pytest.raises(hz.FormulaError, match=pointer):
        hz.survival(DATA, formula, **LAYOUT)


@pytest.mark.parametrize(("level", "x"), [("a", 0), ("c", 1)])
def test_an_empty_cell_is_named_as_the_user_knows_it(level, x):
    with pytest.raises(hz.DataError, match=f"No row at risk has g = '{level}' and x = {x}.*'g:x'"):
        hz.survival(DATA[(DATA.g != level) | (DATA.x != x)], "g * x", **LAYOUT)


def test_groups_that_are_combinations():
    def sds(formula):
        return hz.survival(DATA, formula, **LAYOUT).priors.filter(like="frailty", axis=0).index

    assert sds("frailty(g:site)").tolist() == ["frailty(g:site).sd"]
    assert sds("frailty(x/g:site)").tolist() == ["frailty(x).sd", "frailty(x:g:site).sd"]
    model = hz.survival(DATA, "frailty(g : site, dist='gamma') + strata(g:x)", **LAYOUT)
    assert len(model.coords["g:site.group"]) == len(DATA.groupby(["g", "site"]))
    assert len(model.coords["baseline.copy"]) == 6


def test_a_wide_table_with_delayed_entry():
    wide = WIDE.assign(id=list("abcd"), since=[1, 4, 2, 3])
    spells = hz.spells_from_wide(wide, EVENTS, initial="well", entry="since")
    assert spells.astype(object).fillna("").to_numpy().tolist() == [
        ["a", 1, 2, "well", "ill", 0],
        ["a", 2, 5, "ill", "dead", 2],
        ["b", 4, 9, "well", "", 0],
        ["c", 2, 6, "ill", "dead", 1],
        ["d", 3, 8, "ill", "", 3],
    ]
    assert not hz.multistate(spells, clock="reset", entered="entered").notes
    from_zero = hz.spells_from_wide(WIDE.assign(since=0), EVENTS, initial="well", entry="since")
    assert from_zero.iloc[:, :5].equals(hz.spells_from_wide(WIDE, EVENTS, initial="well"))
    with pytest.raises(hz.DataError, match="'since' is after the end of follow-up in row 0"):
        hz.spells_from_wide(WIDE.assign(since=[6, 0, 0, 0]), EVENTS, initial="well", entry="since")
