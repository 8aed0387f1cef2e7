"""Simulate interval censoring: python -m tests.calibration.visits [TABLE ...]

Lives are Weibull, with shape 1.5 and median 1. A schedule gives each subject's visits, with NaN for one not made.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, stats

import elsurv
from elsurv.estimands import restricted_mean, survival_at
from tests.calibration.tables import acceptance, write

LIFE = stats.weibull_min(1.5, scale=np.log(2) ** (-1 / 1.5))


class Schedule(NamedTuple):
    visits: Any
    exact: float = 0.0
    """The share of the subjects who are watched throughout, up to 2."""


def at_random(count):
    return lambda rng, n: rng.uniform(0, 2, (n, count))


def planned(every, jitter, jittered=1.0):
    """A tenth of the visits are missed, and a fifth of the subjects drop out."""

    def visits(rng, n):
        shape = n, round(2 / every)
        times = every * np.arange(1, shape[1] + 1) + rng.uniform(-jitter, jitter, shape) * (
            rng.random(shape) < jittered
        )
        return np.where((rng.random(shape) < 0.1) | (times > rng.uniform(0, 10, (n, 1))), np.nan, times)

    return visits


SCHEDULES = {
    "Current status": Schedule(at_random(1)),
    "Two visits": Schedule(at_random(2)),
    "Trial": Schedule(planned(0.25, 0.05)),
    "Sparse trial": Schedule(planned(0.5, 0.05)),
    "Narrow windows": Schedule(planned(0.5, 0.01)),
    "Grid": Schedule(planned(0.25, 0)),
    "Half on a grid": Schedule(planned(0.25, 0.1, 0.5)),
    "Current status, a tenth exact": Schedule(at_random(1), 0.1),
    "Two visits, half exact": Schedule(at_random(2), 0.5),
}


def seen(rng, n, schedule):
    life, visits = LIFE.isf(rng.random(n)), schedule.visits(rng, n)
    lower = np.where(visits < life[:, None], visits, 0).max(axis=1)
    upper = np.where(visits >= life[:, None], visits, np.inf).min(axis=1)
    is_watched = rng.random(n) < schedule.exact
    lower = np.where(is_watched, np.minimum(life, 2), lower)
    upper = np.where(is_watched, np.where(life < 2, life, np.inf), upper)
    return {"lower_bound": lower, "upper_bound": upper}


TAU = 1.5
RMST = integrate.quad(LIFE.sf, 0, TAU)[0]


def events(rows):
    return np.isfinite(rows["upper_bound"]).sum()


def survival(rows, times):
    curve = elsurv.KaplanMeierELFitter().fit_interval_censoring(**rows)
    return [curve.test(LIFE.sf(t), at=t).p_value for t in times]


def one_arm(rng, schedule, n):
    rows = seen(rng, n, SCHEDULES[schedule])
    fitters = (elsurv.QuantileELFitter(), 1), (elsurv.CensoredMeanELFitter(restricted_mean(TAU)), RMST)
    others = [
        fitter.fit_interval_censoring(**rows, within=within).test(truth).p_value
        for fitter, truth in fitters
        for within in ("anywhere", "uniform")
    ]
    return events(rows), *survival(rows, [0.5, 1, 1.5]), *others


def edges(rng, schedule, n, jitter):
    rows = seen(rng, n, SCHEDULES[schedule])
    return events(rows), *survival(rows, [1 - jitter, 1, 1 + jitter, 1.125])


def two_arms(rng, schedules, sizes):
    arms = [seen(rng, n, SCHEDULES[schedule]) for schedule, n in zip(schedules, sizes, strict=True)]
    rows = {name: np.concatenate([arm[name] for arm in arms]) for name in arms[0]} | {
        "groups": np.repeat([0, 1], sizes)
    }
    means = [
        elsurv.TwoSampleMeanELFitter(estimand).fit_interval_censoring(**rows, within=within).test().p_value
        for estimand, within in (
            (survival_at(1), "anywhere"),
            (restricted_mean(TAU), "anywhere"),
            (restricted_mean(TAU), "uniform"),
        )
    ]
    ranks = elsurv.KSampleELFitter().fit_interval_censoring(**rows)
    has_event = np.isfinite(rows["upper_bound"])
    right_end = np.where(has_event, rows["upper_bound"], rows["lower_bound"])
    imputed = elsurv.KSampleELFitter().fit(right_end, has_event, groups=rows["groups"]).classical_test()
    return events(rows), *means, ranks.test().p_value, ranks.classical_test().p_value, imputed.p_value


RUNS = 1000
ONE_ARM = {
    f"{schedule}, {n}": (partial(one_arm, schedule=schedule, n=n), RUNS)
    for schedule in SCHEDULES
    if schedule not in ("Sparse trial", "Narrow windows")
    for n in (30, 150, 1000)
}
EDGES = {
    f"{schedule}, {n}": (partial(edges, schedule=schedule, n=n, jitter=jitter), RUNS)
    for schedule, jitter in (("Narrow windows", 0.01), ("Trial", 0.05))
    for n in (30, 150, 1000)
}
TWO_ARMS = {
    f"{first} {sizes[0]}, {second.lower()} {sizes[1]}": (
        partial(two_arms, schedules=(first, second), sizes=sizes),
        RUNS,
    )
    for first, second, sizes in (
        ("Current status", "Current status", (30, 30)),
        ("Current status", "Current status", (200, 200)),
        ("Trial", "Trial", (15, 15)),
        ("Trial", "Trial", (200, 200)),
        ("Grid", "Grid", (100, 100)),
        ("Trial", "Sparse trial", (500, 500)),
        ("Trial", "Current status", (40, 160)),
    )
}
TABLES = {
    "visits": (["S(0.5)", "S(1)", "S(1.5)", "Median", "Uniform", "RMST", "Uniform"], ONE_ARM, acceptance),
    "visits_edges": (["Window opens", "Centre", "Window closes", "Between"], EDGES, acceptance),
    "visits_arms": (["S(1)", "RMST", "Uniform", "Log-rank", "Classical", "Right end imputed"], TWO_ARMS, acceptance),
}

if __name__ == "__main__":
    write(TABLES)
