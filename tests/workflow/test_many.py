"""Many fits: on any executor, through crashes and interruptions."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import loky
import numpy as np
import pytest
import threadpoolctl

import hazardzoo as hz
from hazardzoo.jobs import executors
from hazardzoo.jobs.study import Job, Study
from hazardzoo.workflow import recipes
from tests.helpers import laplace, melanoma_model, quietly
from tests.workflow.models import TWO_STATES, sweeps

QUICK = {"random_seed": 7, "progressbar": False, "chains": 2, "tune": 100, "draws": 100}


@pytest.fixture(scope="module")
def models():
    return {f"{k} & {f}": melanoma_model(f) for k in range(2) for f in ("sex", "ulcer", "tv(sex)")}


@pytest.fixture(scope="module")
def here(models):
    return quietly(hz.fit_many, models, executor=1, **QUICK)


@pytest.fixture(scope="module")
def workers(models, here):
    """Workers all load the same kernels from disk, whereas this process may have built its own."""
    with loky.ProcessPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, silence_logs=50, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same(fits, expected):
    assert list(fits) == list(expected)
    for name, fit in fits.items():
        np.testing.assert_array_equal(fit.points, expected[name].points)
        assert "observed_data" in fit.idata


def test_seeds_give_the_same_draws_on_processes_and_threads(models, here):
    apart, together = (
        hz.fit_many(models, "laplace", executor=e, random_seed=7, progressbar=False)
        for e in (None, 1)
    )
    for name in models:
        np.testing.assert_allclose(apart[name].points, together[name].points, rtol=1e-5, atol=1e-5)
    with ThreadPoolExecutor(2) as threads:
        assert_same(quietly(hz.fit_many, models, executor=threads, **QUICK), here)
    assert not np.array_equal(here["0 & sex"].points, here["1 & sex"].points)
    alone = quietly(hz.fit_many, {"1 & sex": models["1 & sex"]}, **QUICK)
    assert_same(alone, {"1 & sex": here["1 & sex"]})


def test_a_dask_worker_killed_midway_loses_nothing(models, workers, client, monkeypatch):
    expected = quietly(hz.fit_many, models, executor=workers, **QUICK)
    receive, killed = recipes.FitJob.receive, []
    pids = client.run(os.getpid)

    def kill_a_busy_worker(job, result):
        if not killed:
            busy = next(address for address, tasks in client.processing().items() if tasks)
            killed.append(pids[busy])
            os.kill(killed[0], signal.SIGKILL)
        return receive(job, result)

    monkeypatch.setattr(recipes.FitJob, "receive", kill_a_busy_worker)
    assert_same(quietly(hz.fit_many, models, executor=client, **QUICK), expected)
    assert killed[0] not in client.run(os.getpid).values()


def test_every_study_gives_the_same_answer_on_dask(client, workers):
    fit = laplace(melanoma_model("ulcer"))
    channel = laplace(hz.ion_channel(sweeps(1), TWO_STATES, dt=1e-4))
    tied = hz.Scheme("C <-> O", "O", tied={"C -> O": "O -> C"})
    studies = [
        lambda **where: hz.sensitivity(fit, **where).table["shift"],
        lambda **where: hz.compare([fit], folds=2, **where)["elpd"],
        lambda **where: hz.calibrate(fit.model, 10, method="laplace", **where).ranks,
        lambda **where: channel.likelihood_ratio_test(tied, bootstrap=3, **where).attrs[
            "bootstrap_statistics"
        ],
    ]
    for study in studies:
        there, local = (
            study(executor=e, random_seed=3, progressbar=False) for e in (client, workers)
        )
        np.testing.assert_array_equal(there, local)


def test_failures_keep_the_other_fits():
    data = hz.datasets.melanoma()
    groups = {
        "all": data,
        "no column": data.drop(columns="sex"),
        "no events": data.assign(died=data["died"] * data["sex"]),
    }
    with pytest.warns(hz.FailedFitWarning, match="2 of 3 fits failed"):
        fits = hz.fit_many(
            groups,
            "laplace",
            build=lambda rows: melanoma_model("sex", rows, priors="flat_effects"),
            progressbar=False,
        )
    assert list(fits) == ["all"]
    assert "flat prior" in fits.failures["no events"]
    with pytest.raises(KeyError, match="failed: .*sex"):
        fits["no column"]
    assert fits.summary().loc[("all", "sex"), "ok"]


def test_fits_that_did_not_converge_are_named(models):
    with pytest.warns(hz.ConvergenceWarning, match="1 of 1 fits failed their checks: 'short'"):
        hz.fit_many({"short": models["0 & sex"]}, **QUICK)


@pytest.mark.parametrize("seed", [7, None])
def test_an_interrupted_study_resumes(models, here, tmp_path, monkeypatch, seed):
    fit, calls = recipes._fit, []

    def interrupted_once(*arguments):
        calls.append(arguments)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return fit(*arguments)

    monkeypatch.setattr(recipes, "_fit", interrupted_once)
    run = partial(
        quietly, hz.fit_many, executor=1, directory=tmp_path, **QUICK | {"random_seed": seed}
    )
    with pytest.raises(KeyboardInterrupt):
        run(models)
    kept = sorted(tmp_path.glob("*.nc"))
    assert len(kept) == 3
    assert hz.load(kept[0]).method == "nuts"
    kept[0].write_bytes(kept[0].read_bytes()[:500])
    resumed = run(models)
    assert len(calls) == 4 + 4
    if seed is not None:
        assert_same(resumed, here)
        run(models | {"0 & sex": melanoma_model("sex", hz.datasets.melanoma()[1:])})
        assert len(calls) == 9


def _die_unless_marked(marker, _cores):
    if not os.path.exists(marker):
        if os.path.isdir(os.path.dirname(marker)):
            open(marker, "w").close()
        os.kill(os.getpid(), signal.SIGKILL)
    return {"done": 1}


def _threads(cores):
    return {"threads": cores * max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())}


def test_local_crashes_are_retried_once_and_cores_are_shared(tmp_path, monkeypatch):
    monkeypatch.setattr(executors.loky, "cpu_count", lambda: 2)
    jobs = {
        "once": Job(partial(_die_unless_marked, str(tmp_path / "marker")), ""),
        "always": Job(partial(_die_unless_marked, str(tmp_path / "absent" / "marker")), ""),
        "healthy": Job(_threads, ""),
    }
    results, failures = Study(8, None, 1, False).run("", jobs)
    assert results == {"once": {"done": 1}, "healthy": {"threads": 1}}
    assert "died twice" in failures["always"]
