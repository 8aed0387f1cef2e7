"""The benchmark's rows for many fits in one call. Each job runs from the user's frame, in a process of its own."""

import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import lifelines
import numpy as np
import pandas as pd

import elsurv
from elsurv.estimands import cumulative_hazard, restricted_mean, survival_at
from tests.benchmarks.harness import Other, figure, measured, memory, r_seconds, seconds, yardstick

ROOT = Path(__file__).parents[2]
PROBLEMS, ROWS = 5000, 100
GENES, PATIENTS = 20_000, 500
LOOPED = 100
"""A peer's loop is timed on this many problems, and scaled up."""


def segments(count):
    """Draw distinct exponential times, 30% censored, in two arms."""
    rng, row = np.random.default_rng(0), np.arange(count * ROWS)
    columns = {"time": rng.exponential(size=len(row)), "died": (rng.random(len(row)) < 0.7) * 1}
    return pd.DataFrame(columns | {"arm": row % 2, "segment": row // ROWS})


def genes(count):
    return segments(PATIENTS // ROWS), pd.DataFrame(np.random.default_rng(1).normal(size=(PATIENTS, count)))


def _fit_many(fitter, count=PROBLEMS, **options):
    return partial(elsurv.fit_many, fitter, segments(count), "time", "died", by="segment", **options)


def _screen(fitter, count=GENES):
    df, features = genes(count)
    return partial(elsurv.screen, fitter, df["time"], df["died"], features)


def _loop(fit):
    df = segments(LOOPED)
    return lambda: [fit(rows) for _, rows in df.groupby("segment")]


def _lifelines_logrank(rows):
    a, b = rows[rows["arm"] == 0], rows[rows["arm"] == 1]
    return lifelines.statistics.logrank_test(a["time"], b["time"], a["died"], b["died"]).p_value


def _lifelines_cox():
    df, features = genes(LOOPED)
    outcome = df[["time", "died"]]
    return lambda: [
        lifelines.CoxPHFitter().fit(outcome.assign(x=x), "time", "died").summary for _, x in features.items()
    ]


JOBS = {
    "hazards": lambda: _fit_many(elsurv.HazardIntegralELFitter(cumulative_hazard(1))),
    "more hazards": lambda: _fit_many(elsurv.HazardIntegralELFitter(cumulative_hazard(1)), 10 * PROBLEMS),
    "log-rank": lambda: _fit_many(elsurv.TwoSampleHazardDiffELFitter(), group_col="arm"),
    "rmst": lambda: _fit_many(elsurv.TwoSampleMeanELFitter(restricted_mean(1)), group_col="arm"),
    "survival": lambda: _fit_many(elsurv.CensoredMeanELFitter(survival_at(1))),
    "medians": lambda: _fit_many(elsurv.QuantileELFitter()),
    "cox": lambda: _screen(elsurv.CoxPHELFitter()),
    "less cox": lambda: _screen(elsurv.CoxPHELFitter(), GENES // 10),
    "split": lambda: _screen(elsurv.TwoSampleHazardDiffELFitter()),
    "log-rank loop": lambda: _loop(_lifelines_logrank),
    "cox loop": _lifelines_cox,
}


LONG_JOBS = {
    "`fit_many`, 2,000 Weibull fits of 100 rows": lambda: _fit_many(elsurv.ParametricLRFitter(), 2000),
    "`power`, log-rank, 10,000 subjects": lambda: partial(
        elsurv.TrialPlan(12, hazard_ratio=0.95, accrual=18, follow_up=12).power,
        elsurv.TwoSampleHazardDiffELFitter(),
        10_000,
    ),
}


def _in_new_process(function, job):
    """Call one of this file's functions on a job in a new process, and return the numbers that it prints."""
    code = f"from tests.benchmarks.many import {function.__name__} as function; function({job!r})"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, cwd=ROOT)
    return [float(number) for number in done.stdout.split()]


def first_call(job):
    warnings.simplefilter("ignore")
    print(seconds(JOBS[job](), budget=1e-9))


def with_workers(job):
    """Print the time by the clock with one worker, with two that must be started, and with those two again."""
    warnings.simplefilter("ignore")
    run = LONG_JOBS[job]()
    for n_jobs in (1, 2, 2):
        print(seconds(partial(run, n_jobs=n_jobs), budget=1e-9, clock=time.perf_counter))


def fresh(job, scale=1):
    return scale * _in_new_process(first_call, job)[0]


def _emplik():
    setup = "g <- function(t) as.numeric(t <= 1); parts <- split(d, d$segment)"
    call = "for (p in parts) findUL(step = 0.1, fun = emplikH1P, MLE = 0, x = p$time, d = p$died, fung = g)"
    return r_seconds("emplik", segments(LOOPED), setup, call) * PROBLEMS / LOOPED


def _coxph_fit():
    df, features = genes(10 * LOOPED)
    setup = "y <- Surv(d$time, d$died); x <- as.matrix(d[-(1:2)]); control <- coxph.control()"
    call = (
        "for (j in 1:ncol(x)) coxph.fit(x[, j, drop = FALSE], y, NULL, NULL, NULL, control, NULL, 'efron', NULL, FALSE)"
    )
    return r_seconds("survival", df[["time", "died"]].join(features), setup, call) * GENES / features.shape[1]


def many():
    def row(task, job, *others, remark=None):
        return measured(task, partial(fresh, job), *others, remark=remark)

    by_segment = "`fit_many`, 5,000 {} of 100 rows".format
    yield (hazards := row(by_segment("hazard intervals"), "hazards", Other("a loop of emplik", _emplik, is_peer=True)))
    like_hazards = yardstick("5,000 hazard intervals", hazards)
    yield row("`fit_many`, 50,000 hazard intervals", "more hazards", like_hazards)
    yield row(by_segment("survival probabilities"), "survival", like_hazards)
    yield row(by_segment("medians"), "medians", like_hazards)
    yield row(by_segment("RMST differences"), "rmst", like_hazards)
    lifelines_loop = Other("a loop of lifelines", partial(fresh, "log-rank loop", PROBLEMS / LOOPED), is_peer=True)
    yield row(by_segment("log-rank tests"), "log-rank", lifelines_loop)
    cox = row(
        "`screen`, Cox, 20,000 columns of 500 rows",
        "cox",
        Other("lifelines' Wald fits", partial(fresh, "cox loop", GENES / LOOPED), is_peer=True),
        Other("R's `coxph.fit`, with no limits", _coxph_fit, is_peer=True),
        Other("2,000 columns", partial(fresh, "less cox"), is_peer=False),
        remark=memory(JOBS["cox"]()),
    )
    yield cox
    yield row("`screen`, log-rank, the same columns", "split", yardstick("Cox", cox))


def workers():
    for job in LONG_JOBS:
        one, starting, started = np.median([_in_new_process(with_workers, job) for _ in range(3)], axis=0)
        yield job, f"{figure(one)} s", *(f"{figure(one / two)} times faster" for two in (starting, started))


GROUPS = {"many": many, "workers": workers}
HEADERS = {"workers": ("Job", "One worker", "Two, first call", "Two, later calls")}
