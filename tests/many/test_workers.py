"""Workers change no result, and their notes, errors and interrupts reach the user."""

import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv import _parallel
from elsurv._errors import warn
from elsurv.estimands import restricted_mean, survival_at
from elsurv.exceptions import DataWarning, NotEstimableError, NotesWarning, UnsupportedError
from elsurv.many import _fits, _screen
from elsurv.trial._planning import power
from tests.support import quiet, warned

RNG = np.random.default_rng(0)
DF = pd.DataFrame(
    {
        "time": RNG.exponential(size=600),
        "died": RNG.random(600) < 0.7,
        "arm": RNG.choice(["a", "b", "c"], 600, p=[0.45, 0.45, 0.1]),
        "site": RNG.integers(30, size=600),
        "w": RNG.uniform(0.5, 2, 600),
    }
)
GENES = pd.DataFrame(RNG.normal(size=(60, 12))).assign(flat=1.0, word=["x", "X "] * 30).mask(np.eye(60, 14) > 0)
PLAN = elsurv.TrialPlan(12, hazard_ratio=0.5, accrual=18, follow_up=6)
LOGRANK = elsurv.TwoSampleHazardDiffELFitter()
LIST = [restricted_mean(0.5), survival_at(2)]


def by_site(fitter, n_jobs, **options):
    return elsurv.fit_many(fitter, DF, "time", "died", by="site", n_jobs=n_jobs, **options)


def plotted(n_jobs):
    ax = PLAN.plot_power(LOGRANK, [40, 80], runs=60, n_jobs=n_jobs)
    return pd.DataFrame(ax.containers[-1].lines[0].get_xydata())


JOBS = {
    "batches, and groups that are absent": lambda n: by_site(elsurv.KSampleELFitter(LIST), n, group_col="arm"),
    "single fits": lambda n: by_site(elsurv.KSampleELFitter(LIST), n, group_col="arm", weights_col="w"),
    "a fitted lambda": lambda n: by_site(elsurv.CensoredMeanELFitter(lambda t: t > 0.5).fit(DF["time"]), n),
    "a Cox screen": lambda n: elsurv.screen(elsurv.CoxPHELFitter(), DF["time"][:60], None, GENES, n_jobs=n),
    "a slow screen": lambda n: elsurv.screen(elsurv.CoxPHELFitter(firth=True), DF["time"][:60], None, GENES, n_jobs=n),
    "power": lambda n: PLAN.power(elsurv.TwoSampleMeanELFitter(restricted_mean(18)), [30, 60], runs=100, n_jobs=n),
    "bootstrap power": lambda n: PLAN.power(type(LOGRANK)(calibration="bootstrap"), 40, runs=30, n_jobs=n),
    "sample size": lambda n: PLAN.sample_size(LOGRANK, 0.8, runs=100, n_jobs=n),
    "paragraph": lambda n: pd.DataFrame([PLAN.describe(LOGRANK, 60, runs=100, n_jobs=n)]),
    "plot": plotted,
}


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    for module in (_fits, _screen, power):
        monkeypatch.setattr(module, "BATCH_ROWS", 200)


def result_and_warnings(job, n_jobs):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = JOBS[job](n_jobs)
    assert {warning.filename for warning in caught} <= {__file__}
    return result, [(warning.category, str(warning.message)) for warning in caught]


def check_workers(job, **backend):
    expected, expected_warnings = result_and_warnings(job, None)
    with joblib.parallel_config(**backend):
        found, found_warnings = result_and_warnings(job, 2)
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert found_warnings == expected_warnings


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize("job", JOBS)
def test_two_workers_give_the_results_and_warnings_of_one(job, backend):
    check_workers(job, backend=backend)


@pytest.mark.slow
def test_a_dask_cluster_does_too():
    from dask.distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        for job in JOBS:
            check_workers(job, backend="dask")
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@quiet
@pytest.mark.parametrize("job", JOBS)
def test_every_job_goes_to_the_workers(job, monkeypatch):
    threads, run_one = set(), _parallel._run_one
    monkeypatch.setattr(_parallel, "_run_one", lambda *task: threads.add(threading.current_thread()) or run_one(*task))
    JOBS[job](None)
    assert threads == {threading.current_thread()}
    with joblib.parallel_config(backend="threading"):
        JOBS[job](2)
    assert len(threads) > 1


@quiet
def test_a_null_value_may_name_a_group_that_the_first_segment_lacks():
    df = DF[(DF["site"] < 3) & ((DF["site"] > 0) | (DF["arm"] != "c"))]
    fitter, rows = elsurv.KSampleELFitter([restricted_mean(0.2), restricted_mean(0.25)]), {"weights_col": "w"}
    theta = {"c: restricted_mean(0.25)": 0.01}
    table = elsurv.fit_many(fitter, df, "time", "died", by="site", group_col="arm", theta=theta, **rows)
    expected = fitter.fit(df[df["site"] == 2], "time", "died", group_col="arm", **rows).test(theta).p_value
    assert table.set_index(["site", "term"]).loc[(2, *theta), "p"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="b: typo"):
        elsurv.fit_many(fitter, df, "time", "died", by="site", group_col="arm", theta={"b: typo": 0}, **rows)


def test_a_workers_warning_is_issued_here():
    tasks = [(DataWarning, f"Task {i}.", "Check it.") for i in range(3)]
    assert warned(lambda: list(_parallel.run_tasks(warn, tasks, 3, 2))).count("Check it.") == 3
    with pytest.warns(NotesWarning, match="Of 14 features, 1 have no result.*differ only in case"):
        JOBS["a Cox screen"](2)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_or_an_interrupt_in_a_worker_is_raised_here(error):
    def estimand(t):
        raise error("from g")

    with pytest.raises(error, match="from g"):
        by_site(elsurv.CensoredMeanELFitter(estimand), 2)


def test_a_workers_refusal_keeps_its_class_cause_and_remedy():
    with pytest.raises(UnsupportedError, match="one result a feature") as caught:
        elsurv.screen(elsurv.TwoSampleMeanELFitter(LIST), DF["time"][:60], None, GENES, n_jobs=2)
    assert caught.value.remedy == "Screen each."
    pilot = elsurv.KaplanMeierELFitter().fit(np.arange(1, 41).clip(max=20), np.arange(1, 41) < 20)
    plan = elsurv.TrialPlan(pilot, hazard_ratio=1, accrual=1, events=32)
    assert plan.power(LOGRANK, 100, runs=8)["events"].item() == 32  # So it is a later trial that outlasts the pilot.
    with pytest.raises(NotEstimableError, match="observed only to 20"):
        plan.power(LOGRANK, 100, runs=5000, n_jobs=2)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True])
@pytest.mark.parametrize("job", ["single fits", "a Cox screen", "power", "sample size"])
def test_a_bad_number_of_workers(job, n_jobs):
    with pytest.raises((TypeError, ValueError), match="`n_jobs` must be"):
        JOBS[job](n_jobs)
