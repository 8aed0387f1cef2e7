"""The progress bar: when it shows, where it does not, and that long jobs move it."""

import io
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv._curves import contrast, two_curves
from elsurv._errors import progress_between, progress_listener, report_progress
from elsurv.datasets import load_stanford2, load_veteran
from elsurv.reporting import _progress
from elsurv.reporting._progress import progress
from tests.support import quiet

VETERAN = load_veteran()
PLAN = elsurv.TrialPlan(12, hazard_ratio=0.6, accrual=18, follow_up=12)
LOGRANK = elsurv.TwoSampleHazardDiffELFitter()


class Terminal(io.StringIO):
    def isatty(self):
        return True


def written(monkeypatch, stream, patience, job):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "PATIENCE", patience)
    job()
    return stream.getvalue()


def test_a_bar_shows_only_in_a_long_run_on_a_terminal(monkeypatch):
    def job():
        return elsurv.TwoSampleSurvivalELFitter().fit(VETERAN, "time", "died", group_col="trt").confidence_band()

    threads = threading.active_count()
    assert "Band: 100%" in written(monkeypatch, Terminal(), 0, job)
    assert written(monkeypatch, Terminal(), np.inf, job) == written(monkeypatch, io.StringIO(), 0, job) == ""
    assert threading.active_count() == threads


def test_work_of_unknown_length_shows_a_count_of_steps(monkeypatch):
    def job():
        with (bar := progress("Fitting")):
            for _ in range(1200):
                report_progress()
            bar.bar.refresh()
            raise KeyboardInterrupt

    stream = Terminal()
    with pytest.raises(KeyboardInterrupt):
        written(monkeypatch, stream, 0, job)
    assert ", step 1,200" in stream.getvalue() and "%" not in stream.getvalue() and progress_listener.get() is None


def test_a_stage_scales_its_reports_and_an_inner_bar_passes_on_only_steps():
    reports = []
    token = progress_listener.set(reports.append)
    with progress_between(0.5, 0.7):
        report_progress(0.5)
        report_progress(0.25)  # A stage never goes back.
        with progress_between(0.5, 1):
            report_progress(0.5)
        with progress("Inner"):
            report_progress(0.1)
    progress_listener.reset(token)
    assert reports == pytest.approx([0.6, 0.6, 0.65, 0.7, None, 0.7])


def many_fits():
    df = pd.DataFrame({"time": np.random.default_rng(0).exponential(size=400), "site": np.arange(400) // 20})
    return elsurv.fit_many(elsurv.ParametricLRFitter(), df, "time", by="site")


@quiet
@pytest.mark.parametrize(
    "job",
    [
        lambda: PLAN.sample_size(LOGRANK, runs=3000),
        lambda: PLAN.power(LOGRANK, [100, 300], runs=2000),
        lambda: PLAN.plot_power([LOGRANK, elsurv.CoxPHELFitter()], 300, runs=1000),
        many_fits,
        lambda: elsurv.screen(elsurv.CoxPHELFitter(firth=True), VETERAN["time"], None, np.eye(137)[:, :12]),
        lambda: elsurv.RankRegELTest().fit(load_stanford2(), "time", "event", formula="age + t5").interval(),
        lambda: elsurv.CoxPHELFitter().fit(VETERAN, "time", "died", formula="karno").profile(np.arange(20) / 100),
    ],
)
def test_a_long_job_moves_the_bar_forward_in_short_steps(job, monkeypatch):
    shown, update = [0.0], progress._update

    def record(bar, proportion):
        update(bar, proportion)
        if bar.outer is None and proportion is not None:
            shown.append(proportion)

    monkeypatch.setattr(progress, "_update", record)
    job()
    assert np.diff(shown).min() > -1e-12 and np.diff(shown).max() <= 0.5 and len(set(shown)) > 10


def test_the_limits_of_two_curves_report_each_block_of_times(monkeypatch):
    reports = []
    monkeypatch.setattr(two_curves, "_BLOCK_TIMES", 10)
    monkeypatch.setattr(two_curves, "report_progress", reports.append)
    monkeypatch.setattr(contrast, "_MAX_TERMS_AS_MEANS", 0)
    assert len(elsurv.TwoSampleSurvivalELFitter().fit(VETERAN, "time", "died", group_col="trt").confidence_interval_)
    assert len(reports) > 5 and (np.diff([0, *reports]) > 0).all() and 0.9 < reports[-1] <= 1
