"""The benchmark's rows for what the default calibration costs, beside calibration="chi2"."""

from functools import partial

import numpy as np

import elsurv
from elsurv import datasets
from elsurv.estimands import cumulative_hazard, restricted_mean
from tests.benchmarks.cases import ONE, TWO, exponential_rows, linear_model
from tests.benchmarks.harness import figure, in_turn, seconds
from tests.benchmarks.many import genes, segments

HAZARD = partial(elsurv.HazardIntegralELFitter, cumulative_hazard(1))
RMST = partial(elsurv.CensoredMeanELFitter, restricted_mean(1))
RMST_DIFFERENCE = partial(elsurv.TwoSampleMeanELFitter, restricted_mean(1))
LOG_RANK = elsurv.TwoSampleHazardDiffELFitter


def _ratio(make, use):
    """Time `use` of a fitter from `make` under each calibration, and return the ratio as text."""
    default, plain = in_turn(*(partial(seconds, lambda s=s: use(make(**s))) for s in ({}, {"calibration": "chi2"})))
    return figure(default / plain)


def _row(task, make, use):
    return task, _ratio(make, use)


def _summary(rows):
    return lambda fitter: fitter.fit(**rows).summary


def _limits(rows):
    return lambda fitter: fitter.fit(**rows).confidence_interval_


def _single_fits(n):
    one = exponential_rows(n)
    two, regression = one | {"groups": np.arange(n) % 2}, linear_model(n, 2)
    for name, make, rows in [
        ("Cumulative hazard", HAZARD, one),
        ("RMST", RMST, one),
        ("Median", elsurv.QuantileELFitter, one),
        ("Log-rank", LOG_RANK, two),
        ("RMST difference", RMST_DIFFERENCE, two),
        ("Median difference", elsurv.TwoSampleQuantileELFitter, two),
        ("Cox", elsurv.CoxPHELFitter, regression),
        ("Gehan", elsurv.RankRegELTest, regression),
        ("Buckley–James", elsurv.BuckleyJamesELTest, regression),
        ("Case-weighted", elsurv.CaseWeightedELTest, linear_model(n, 2, follow_up=3)),
        ("Weibull", elsurv.ParametricLRFitter, one),
        ("Two Weibull populations", elsurv.TwoSampleParametricLRFitter, two),
    ]:
        yield _row(name, make, _summary(rows))


def corrections():
    for (name, small), (_, large) in zip(_single_fits(100), _single_fits(10**5), strict=True):
        yield name, small, large


def _curves():
    causes, n = datasets.load_mgus2(), 10**5
    competing = {"durations": causes["time"], "events": causes["cause"], "event_of_interest": 1}
    weighted = exponential_rows(n) | {"weights": np.random.default_rng(1).uniform(0.5, 2, n)}
    for name, make, rows in [
        ("Survival curve, pbc", elsurv.KaplanMeierELFitter, ONE),
        ("Incidence curve, mgus2", elsurv.AalenJohansenELFitter, competing),
        ("Survival curve, n = 10⁵, sampling weights", elsurv.KaplanMeierELFitter, weighted),
        ("Survival curve, n = 10⁶", elsurv.KaplanMeierELFitter, exponential_rows(10**6)),
        ("Survival curve, n = 10⁶, delayed entry", elsurv.KaplanMeierELFitter, exponential_rows(10**6, entry=True)),
    ]:
        yield _row(name, make, _limits(rows))
    fans, times = datasets.load_genfan(), np.linspace(100, 11_500, 100)
    yield _row(
        "Weibull fit and 100-time hazard band, genfan",
        elsurv.ParametricLRFitter,
        lambda fitter: fitter.fit(fans["hours"], fans["failed"]).hazard_interval(times),
    )


def _bands():
    rows, times = exponential_rows(10**6), np.linspace(0.02, 2.3, 100)
    yield _row(
        "Weibull fit and 100-time hazard band, n = 10⁶",
        elsurv.ParametricLRFitter,
        lambda fitter: fitter.fit(**rows).hazard_interval(times),
    )
    yield _row(
        "Difference of curves, pbc: limits, band and test",
        elsurv.TwoSampleSurvivalELFitter,
        lambda fitter: (fitter.fit(**TWO).confidence_interval_, fitter.confidence_band(), fitter.test()),
    )


def _batches():
    df = segments(5000)
    for name, make, options in [
        ("hazard intervals", HAZARD, {}),
        ("medians", elsurv.QuantileELFitter, {}),
        ("log-rank tests", LOG_RANK, {"group_col": "arm"}),
        ("RMST differences", RMST_DIFFERENCE, {"group_col": "arm"}),
    ]:
        run = partial(elsurv.fit_many, df=df, duration_col="time", event_col="died", by="segment", **options)
        yield _row(f"`fit_many`, 5,000 {name} of 100 rows", make, run)
    outcome, features = genes(2000)
    yield _row(
        "`screen`, Cox, 2,000 columns of 500 rows",
        elsurv.CoxPHELFitter,
        lambda fitter: elsurv.screen(fitter, outcome["time"], outcome["died"], features),
    )
    sites = df[:20_000]
    yield _row(
        "Report with 200 subgroups of 100",
        partial(elsurv.compare_groups, sites, "time", "died", "arm", tau=1, by="segment"),
        lambda report: report.summary,
    )


def long_corrections():
    yield from _curves()
    yield from _bands()
    yield from _batches()


GROUPS = {"corrections": corrections, "long_corrections": long_corrections}
HEADERS = {"corrections": ("`summary` of", "100 rows", "10⁵ rows"), "long_corrections": ("Job", "Ratio")}
