"""What is compiled, when, and what the user is told of it."""

import json
import subprocess
import sys

import cloudpickle
import numpy as np
import pytensor.tensor as pt
import pytest
from numba.core.runtime import _nrt_python, rtsys

from hazardzoo.adapters import side_by_side
from hazardzoo.adapters.kernels import Kernel
from hazardzoo.adapters.linking import link
from hazardzoo.engines.target import LogDensity
from hazardzoo.ops.kernel import INDEX, REAL, REALS, TotalOp, helper, kernel
from hazardzoo.ops.programs import as_program
from hazardzoo.progress import announcing
from tests.test_caches import PACKAGE, python


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    """Keep these tests' kernels out of the checkout, so that each is new."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


@helper
def square(x):
    return x * x


@kernel(REALS, INDEX, returns=REAL)
def rare(x, at):
    if x[at] > 100:
        raise ValueError("too large")
    return 2 * square(x[at])


@kernel(REALS, REALS, REALS)
def parabola(x, _weights, centre):
    value, gradient = np.zeros(1), np.empty(x.size)
    for i in range(x.size):
        value[0] -= rare(x, i) if x[i] > 10 else square(x[i] - centre[i])
        gradient[i] = -4 * x[i] if x[i] > 10 else 2 * (centre[i] - x[i])
    return value, gradient


class Parabola(TotalOp):
    kernel = parabola


@pytest.fixture(scope="module")
def density():
    x, centres = pt.dvector(), [pt.dvector(), pt.dvector()]
    graph = Parabola().total(x, centres[0]) + Parabola().total(x, centres[1])
    return link(as_program(x, graph, centres)), [np.zeros(2), np.ones(2)]


def test_a_branch_is_compiled_when_reached_and_an_interrupt_there_is_not_lost(density, monkeypatch):
    evaluate = LogDensity(*density).evaluate
    values, gradients = evaluate(np.array([[1.0, 3.0], [np.nan, 0]]))
    assert values.tolist() == [-14, -np.inf]
    assert gradients[0].tolist() == [-2, -10]
    assert rare.needs_compiling

    def interrupted(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Kernel, "prepare", interrupted)
        for call in (
            lambda: evaluate(np.array([[11.0, 0]])),
            lambda: parabola(np.array([11.0]), np.empty(0), np.zeros(1)),
        ):
            with pytest.raises(KeyboardInterrupt):
                call()
    assert evaluate(np.array([[11.0, 0], [101, 0]]))[0].tolist() == [-485, -np.inf]
    with pytest.raises(ValueError, match="too large"):
        parabola(np.array([101.0]), np.empty(0), np.zeros(1))


def test_a_linked_function_frees_what_its_kernels_make(density):
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats()
        LogDensity(*density).evaluate(np.array([[1.0, 2.0], [np.inf * 0, 0]]))
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert after.alloc - before.alloc == after.free - before.free > 0


@pytest.mark.parametrize(
    "graph",
    [
        lambda x, c: 2 * Parabola().total(x, c),
        lambda x, c: Parabola().total(x, c) + x[0],
        lambda x, c: Parabola().total(2 * x, c),
        lambda x, c: Parabola().total(x, c + 1),
        lambda x, c: Parabola()(x, np.empty(0), c)[0].sum(),
        lambda x, c: Parabola()(x, np.empty(0), c)[1][0],
        lambda x, c: pt.add(*[Parabola().total(x, c)] * 2),
    ],
)
def test_any_other_graph_is_left_to_pytensor(graph):
    x, centre = pt.dvector(), pt.dvector()
    assert as_program(x, graph(x, centre), [centre]) is None


def test_a_kernel_can_be_sent_with_those_that_it_calls():
    sent = cloudpickle.loads(cloudpickle.dumps(parabola))
    assert sent(np.array([11.0, 1.0]), np.empty(0), np.zeros(2))[0] == -243


def test_compiling_is_announced_and_loading_is_not(capsys):
    def fresh():
        @kernel(REAL)
        def halve(x):
            return x / 2

        return halve

    for is_announced in (True, False):
        with announcing(True):
            assert fresh()(3.0) == 1.5
        assert ("Compiling halve" in capsys.readouterr().err) == is_announced


def test_kernels_are_compiled_here_if_no_other_process_can(monkeypatch):
    def adding(amount):
        return kernel(REAL)(lambda x: x + amount)

    def broken():
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        return subprocess.Popen([sys.executable, "-S", "-c", "print(flush=True); input()"], **pipes)

    monkeypatch.setattr(side_by_side, "_start", broken)
    monkeypatch.setattr(side_by_side, "_can_be_named", lambda _: True)
    kernels = [adding(amount) for amount in range(4)]
    side_by_side.compile_together(kernels)
    assert not any(one.needs_compiling for one in kernels)
    assert [one(1.0) for one in kernels] == [1, 2, 3, 4]


BUILD = """
import json, warnings
from numba.core import event
import hazardzoo as hz, numpy as np
from studies.models import MODELS, infant_deaths, veterans
warnings.simplefilter("ignore")
trace = np.arange(4000) // 50 % 2 + np.random.default_rng(0).normal(0, 0.2, 4000)
# Simulating a channel does need kernels.
channel = lambda: hz.ion_channel(trace, hz.Scheme("B <-> C <-> O", ["O"]), dt=1e-4)
with event.install_recorder("numba:compile") as compiled:
    for build in (MODELS | {"channel": channel}).values():
        build()
    veterans("cloglog"), infant_deaths(family="binomial")
    hz.ou_volatility(np.exp(trace[:500]), returns_per_day=48, scale="level")
print(json.dumps([e.data["dispatcher"].py_func.__name__ for _, e in compiled.buffer]))
"""


def test_building_a_model_compiles_nothing(tmp_path):
    caches = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    assert json.loads(python(BUILD, PACKAGE.parent, **caches).stdout) == []
