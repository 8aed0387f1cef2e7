"""The small-sample corrections of the censored regressions, against calculations by hand."""

import numpy as np
import pytest
from scipy import stats

import elsurv
from elsurv import RankRegELTest
from tests.aft.support import EVENT, X, Y
from tests.support import CHI2, E, T, quiet, warned


def score_statistic(beta, weight):
    """Return U′V⁻¹U, with the variance from the risk sets, by a loop over the events."""
    residual, score, variance = Y - X @ beta, 0, 0
    for i in np.flatnonzero(EVENT):
        at_risk = X[residual >= residual[i]]
        size = len(at_risk) if weight == "gehan" else 1
        centred = at_risk - at_risk.mean(axis=0)
        score = score + size * (X[i] - at_risk.mean(axis=0))
        variance = variance + size**2 * centred.T @ centred / len(at_risk)
    return score @ np.linalg.solve(variance, score)


def linear_rows(n, follow_up):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 1))
    y, limit = X[:, 0] + rng.normal(size=n), rng.normal(follow_up, 1.5, n)
    return {"durations": np.exp(np.minimum(y, limit)), "events": y <= limit, "X": X}


def kaplan_meier_masses(y, died):
    """The largest value counts as an event."""
    order = np.argsort(y)
    hazard = np.append(died[order][:-1], 1) / np.arange(len(y), 0, -1)
    return (hazard * np.append(1, np.cumprod(1 - hazard)[:-1]))[order.argsort()]


@pytest.mark.parametrize("weight", ["gehan", "logrank"])
def test_the_small_sample_form_is_the_lesser_of_the_ratio_and_the_score_statistic(weight):
    small, plain = (
        RankRegELTest(weight, calibration=name).fit(np.exp(Y), EVENT, X=X) for name in ("small_sample", "chi2")
    )
    betas = np.array([[0.1, 0], [0.9, 0.3], [-0.5, -0.5]])
    both = np.array([[plain.test(beta).test_statistic, score_statistic(beta, weight)] for beta in betas])
    assert [small.test(beta).test_statistic for beta in betas] == pytest.approx(both.min(axis=1))
    assert both.argmin(axis=1).any()


@pytest.mark.parametrize("slope", [0.2, 0.6, 1.3, 1.8])
def test_a_rank_regression_takes_the_lesser_of_the_ratio_and_the_score_statistic(slope):
    rows = linear_rows(30, 1)
    x = rows["X"][:, 0]
    residual = np.log(rows["durations"]) - slope * x
    risk_sets = [(x[i], x[residual >= residual[i]]) for i in np.flatnonzero(rows["events"])]
    score = sum(len(others) * (x_event - others.mean()) for x_event, others in risk_sets)
    variance = sum(len(others) ** 2 * others.var() for _, others in risk_sets)
    default, plain = (
        elsurv.RankRegELTest(**settings).fit(**rows).test([slope]).test_statistic for settings in ({}, CHI2)
    )
    assert default == pytest.approx(min(plain, score**2 / variance))


@pytest.mark.parametrize(("each", "is_corrected"), [(199, True), (201, False)])
def test_the_score_statistic_is_dropped_once_each_level_has_two_hundred_events(each, is_corrected):
    time = np.random.default_rng(0).exponential(size=2 * each)
    page = str(elsurv.RankRegELTest().fit(time, X=np.arange(2 * each) % 2).report())
    assert ("the score statistic" in page) == is_corrected


def test_case_weighting_has_the_variance_of_a_jackknife_that_refits_the_curve():
    rows = linear_rows(40, 2.5)
    rows["events"][rows["durations"].argmin()] = False
    y, died, x = np.log(rows["durations"]), rows["events"], np.column_stack([np.ones(40), rows["X"]])
    default, plain = (elsurv.CaseWeightedELTest(**settings).fit(**rows) for settings in ({}, CHI2))
    mass = kaplan_meier_masses(y, died)
    inverse = np.linalg.inv(x.T * mass @ x)
    terms = (y - x @ default.params_.to_numpy())[:, None] * x
    leverage = mass * (x @ inverse * x).sum(axis=1)
    left_out = [np.delete(np.arange(40), i) for i in range(40)]
    sums = np.array([kaplan_meier_masses(y[kept], died[kept]) @ terms[kept] for kept in left_out])
    variance = (39 * inverse @ np.cov(sums.T / (1 - leverage), ddof=0) @ inverse)[1, 1]
    assert default._model._design_effect.actual[0, 1, 1] == pytest.approx(variance, rel=1e-9)

    estimate, step = default.params_.iloc[1], 1e-3
    nearby = [{default.params_.index[1]: estimate + side * step} for side in (-1, 1)]
    assert np.mean([default.test(at).test_statistic for at in nearby]) == pytest.approx(step**2 / variance, rel=2e-3)
    limit = {default.params_.index[1]: default.interval()["upper"].iloc[1]}
    assert default.test(limit).test_statistic == pytest.approx(stats.t.isf(0.025, 1 / (mass @ mass) - 2) ** 2, rel=1e-5)
    assert default.params_.equals(plain.params_)


@quiet
def test_a_warning_names_the_small_sample_form_only_where_there_is_one():
    fitter = elsurv.BuckleyJamesELTest("distribution").fit(T, E, X=np.array([0.3, 1, -1, 0.2, 2, 0, 1, -0.5]))
    assert "holds its level" not in warned(fitter.interval)
