"""Wide, mstate and epoch layouts, against published counts and round trips."""

import numpy as np
import pandas as pd
import pytest

import hazardzoo as hz
from tests.helpers import illness_death, quietly, real_table

EVENTS = {"ill": ("t_ill", "ill"), "dead": ("t_dead", "dead")}
LAYOUT = ["id", "start", "stop", "from", "to"]


def assert_same_spells(found, expected):
    def tidy(table):
        return (
            table[LAYOUT]
            .astype({"from": object, "to": object})
            .fillna({"to": ""})
            .reset_index(drop=True)
        )

    pd.testing.assert_frame_equal(tidy(found), tidy(expected), check_dtype=False)


def test_wide_round_trip():
    spells = illness_death(np.random.default_rng(0))
    first, last = (
        spells.groupby("id").head(1).set_index("id"),
        spells.groupby("id").tail(1).set_index("id"),
    )
    wide = pd.DataFrame(
        {
            "t_ill": first.stop,
            "ill": first.to == "ill",
            "t_dead": last.stop,
            "dead": last.to == "dead",
            "x": first.x,
        }
    )
    found = hz.spells_from_wide(wide, EVENTS, initial="well")
    assert_same_spells(found, spells)
    assert found.x.tolist() == spells.x.tolist()


def test_wide_reports_events_that_cannot_be_placed():
    wide = pd.DataFrame({"t_ill": [7, np.nan], "ill": [1, 0], "t_dead": [5, 4], "dead": [1, 0]})
    with pytest.warns(hz.DataWarning, match="1 recorded 'ill'.*row 0"):
        assert hz.spells_from_wide(wide, EVENTS, initial="well").stop.tolist() == [5, 4]
    with pytest.raises(hz.DataError, match="'t_ill' is missing where 'ill' is 1, in row 1"):
        hz.spells_from_wide(wide.assign(ill=1), EVENTS, initial="well")
    with pytest.raises(hz.DataError, match="one row a subject"):
        hz.spells_from_wide(wide.assign(who=1), EVENTS, initial="well", id="who")


def test_ebmt3_counts_are_the_tables_own():
    wide = real_table("hazards/ebmt3.csv")
    spells = hz.spells_from_wide(
        wide, {"pr": ("prtime", "prstat"), "rfs": ("rfstime", "rfsstat")}, initial="tx", id="id"
    )
    expected = [
        wide.prstat.sum(),
        (wide.rfsstat * (1 - wide.prstat)).sum(),
        (wide.rfsstat * wide.prstat).sum(),
    ]
    assert hz.multistate(spells).transitions["events"].tolist() == expected


def test_ebmt4_with_its_twelve_transitions():
    wide = real_table("hazards/ebmt4.csv")
    events = {name: (name, f"{name}.s") for name in ("rec", "ae", "recae", "rel", "srv")}
    onward = {"tx": ["rec", "ae"], "rec": ["recae"], "ae": ["recae"], "recae": []}
    transitions = [f"{a} -> {b}" for a, targets in onward.items() for b in [*targets, "rel", "srv"]]
    spells = quietly(
        hz.spells_from_wide, wide, events, initial="tx", id="id", transitions=transitions
    )
    entered = spells["to"].value_counts()
    assert len(quietly(hz.multistate, spells).transitions) == 12
    assert entered["rel"] == wide["rel.s"].sum()
    assert entered["srv"] == (wide["srv.s"] * (1 - wide["rel.s"])).sum()
    assert entered["rec"] + entered["ae"] == (wide["rec.s"] | wide["ae.s"]).sum()
    assert entered["recae"] == wide["recae.s"].sum()


def test_mstate_round_trip():
    spells = illness_death(np.random.default_rng(0))
    codes = {"well": 1, "ill": 2, "dead": 3}
    rows = [
        (
            row.id,
            codes[row[4]],
            codes[to],
            codes[row[4]] + codes[to],
            row.start,
            row.stop,
            int(row.to == to),
            row.x,
            row.x * (to == "ill"),
        )
        for row in spells.itertuples()
        for to in (["ill", "dead"] if row[4] == "well" else ["dead"])
    ]
    long = pd.DataFrame(
        rows, columns=["id", "from", "to", "trans", "Tstart", "Tstop", "status", "x", "x.1"]
    )
    with pytest.warns(hz.DataWarning, match="Left out 'x.1'"):
        found = hz.spells_from_mstate(long, states=list(codes))
    assert_same_spells(found, spells)
    with pytest.raises(hz.DataError, match="more than once"):
        hz.spells_from_mstate(long.assign(status=1))


@pytest.mark.parametrize("seed", range(5))
def test_epochs_keep_every_scored_epoch_and_adjacent_change(seed):
    rng = np.random.default_rng(seed)
    epochs = pd.DataFrame(
        {
            "who": np.repeat(["a", "b"], 100),
            "n": np.tile(np.arange(100), 2),
            "stage": rng.choice([-1, 0, 1, 2], 200),
            "dose": rng.integers(2, size=200),
        }
    )
    epochs = epochs.sample(frac=0.9, random_state=seed)
    names = {-1: None, 0: "awake", 1: "asleep", 2: "asleep"}
    spells = hz.spells_from_epochs(
        epochs, state="stage", id="who", epoch="n", length=0.5, states=names, covariates=["dose"]
    )
    scored = {(r.who, r.n): (names[r.stage], r.dose) for r in epochs.itertuples() if r.stage >= 0}
    covered = {
        (r.id, n): (r[4], r.dose)
        for r in spells.itertuples()
        for n in range(int(2 * r.start), int(2 * r.stop))
    }
    changes = {
        (who, n + 1)
        for (who, n), (state, _) in scored.items()
        if scored.get((who, n + 1), [state])[0] != state
    }
    assert covered == scored
    assert {(r.id, 2 * r.stop) for r in spells.dropna().itertuples()} == changes


def test_bad_epochs():
    epochs = pd.DataFrame({"who": 1, "n": [0, 1, 1], "stage": [0, 1, 9]})
    with pytest.raises(hz.DataError, match="repeats within a subject in rows 1, 2"):
        hz.spells_from_epochs(epochs, state="stage", id="who", epoch="n")
    with pytest.raises(hz.DataError, match=r"unknown codes \('9'\) in row 2"):
        hz.spells_from_epochs(epochs, state="stage", id="who", states={0: "a", 1: "b"})
