"""The gallery's joint model of a marker and survival finds a known association."""

import json
from pathlib import Path

import numpy as np

from tests.helpers import laplace, nuts, quietly

NOTEBOOK = Path(__file__).parents[2] / "gallery" / "marker_and_survival.ipynb"


def definitions():
    """Run the notebook's cells that load its data and define its functions."""
    names = {}
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        code = "".join(cell["source"])
        if cell["cell_type"] == "code" and code.startswith(("import ", "def ")):
            exec(code, names)
    return names


def test_the_association_is_recovered_where_carrying_forward_is_attenuated():
    notebook, truth = definitions(), 1.35
    # The marker is three times as noisy as the real one, so that one trial tells the two apart.
    trial = notebook["simulate"](notebook["patients"], truth, 1.0, np.random.default_rng(0))
    fit = quietly(nuts, notebook["joint_model"](*trial), chains=1, tune=200, draws=300)
    joint = fit.summary().loc["association"]
    naive = quietly(laplace, notebook["carried_forward"](*trial)).summary().loc["marker"]
    assert joint["ess_bulk"] > 30
    assert abs(joint["mean"] - truth) < 3 * joint["sd"]
    assert naive["mean"] + 3 * naive["sd"] < truth
    assert naive["upper"] < joint["lower"]
