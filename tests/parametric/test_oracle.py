"""The parametric fitter against general optimisers and a walk round the likelihood's contour."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elsurv
from elsurv import ParametricLRFitter
from elsurv._parametric.newton import LagrangeNewton
from elsurv.datasets import load_channing, load_veteran
from tests.oracles import parametric as oracle
from tests.parametric.support import DISTRIBUTIONS, THEIRS, every_quantity
from tests.support import C95, CHI2, quiet


@pytest.mark.seeds(5)
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_few_failures_against_the_contour(seed, distribution):
    rng = np.random.default_rng(seed)
    lives, failures = np.sort(rng.weibull(rng.uniform(0.7, 3), rng.choice([6, 12, 40]))), rng.choice([1, 2, 3, 5])
    end = lives[failures - 1] * rng.uniform(1.3, 2)
    failed = np.arange(len(lives)) < failures
    durations = np.where(failed, lives, end)
    fitter = ParametricLRFitter(distribution, calibration="chi2").fit(durations, failed)
    rows = {"lower": durations, "upper": np.where(failed, durations, np.inf)}
    time, share = end * rng.choice([0.1, 0.7, 2]), rng.choice([0.01, 0.1, 0.5])
    for name, at, quantity in [
        ("hazard", time, lambda law: np.exp(law.logpdf(time) - law.logsf(time))),
        ("cumulative_hazard", time, lambda law: -law.logsf(time)),
        ("quantile", share, lambda law: law.ppf(share)),
    ]:
        limits = getattr(fitter, f"{name}_interval")(at).iloc[0, 1:]
        np.testing.assert_allclose(
            limits, oracle.extremes(quantity, distribution, *fitter.params_, C95 / 2, **rows), rtol=1e-6, atol=1e-15
        )
        for limit in limits[limits > 0]:
            assert fitter.test(limit, quantity=name, at=at).test_statistic == pytest.approx(C95, abs=1e-7)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_mean_life_and_inspections_against_the_contour(distribution):
    lower, upper = np.array([0, 1, 1, 2, 2, 2.5, 3, 3, 4, 4]), np.array([1, 2, 2, 3, 4, 2.5, 4, np.inf, np.inf, 6])
    fitter = ParametricLRFitter(distribution, calibration="chi2").fit_interval_censoring(lower, upper)
    assert fitter.log_likelihood_ == pytest.approx(oracle.log_likelihood(distribution, *fitter.params_, lower, upper))
    expected = oracle.extremes(lambda law: law.mean(), distribution, *fitter.params_, C95 / 2, lower=lower, upper=upper)
    np.testing.assert_allclose(fitter.mean_interval().iloc[0, 1:], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_a_formula_matches_lifelines_and_profiles_match_a_general_optimiser():
    df = load_veteran()
    fitter = ParametricLRFitter(calibration="chi2").fit(df, "time", "died", formula="karno + celltype")
    with np.errstate():
        theirs = lifelines.WeibullAFTFitter().fit(df, "time", "died", formula="karno + celltype")
    np.testing.assert_allclose(
        fitter.params_.drop("sigma"), theirs.params_["lambda_"][fitter.params_.index[:-1]], rtol=1e-3
    )
    assert fitter.log_likelihood_ == pytest.approx(theirs.log_likelihood_)
    row = {"karno": 60, "celltype": "large"}
    assert fitter.quantile_interval(0.5, row).iloc[0, 0] == pytest.approx(
        theirs.predict_median(pd.DataFrame([row])).iloc[0], rel=1e-3
    )

    small = ParametricLRFitter(calibration="chi2").fit(df["time"], df["died"], X=df[["karno"]])
    time, karno = df["time"].to_numpy(float), df["karno"].to_numpy()
    for slope in small.confidence_interval_.loc["karno"]:
        best = oracle.maximum(
            lambda p, slope=slope: oracle.log_likelihood(
                "weibull", p[0] + slope * karno, p[1], time, np.where(df["died"], time, np.inf)
            ),
            [2.5, 1],
        )
        assert 2 * (small.log_likelihood_ - best) == pytest.approx(C95, abs=1e-6)
        assert small.test({"karno": slope}).test_statistic == pytest.approx(C95, abs=1e-8)


@pytest.mark.parametrize("distribution", THEIRS)
def test_newton_and_the_bracketed_method_agree(distribution, monkeypatch):
    df = load_channing().query("exit > entry").iloc[::4]
    fitter = ParametricLRFitter(distribution, calibration="chi2").fit(
        df["exit"], df["died"], entry=df["entry"], X=df[["sex"]]
    )

    def results():
        row = {"sex": "Male"}
        return [
            *every_quantity(fitter, [1000], row).ravel(),
            fitter.test(0.01, quantity="hazard", at=1000, X=row).p_value,
        ]

    direct = results()
    stationary = LagrangeNewton.solve

    def unsolved(self, targets, goal, on_level, start=None):
        return stationary(self, targets, goal, on_level, start)._replace(solved=np.zeros(len(goal), bool))

    monkeypatch.setattr(LagrangeNewton, "solve", unsolved)
    np.testing.assert_allclose(results(), direct, rtol=1e-7)


@quiet
@pytest.mark.seeds(6)
@pytest.mark.parametrize("kind", ["inspected", "covariate", "entry"])
def test_awkward_samples_have_limits_that_their_tests_confirm(seed, kind):
    rng = np.random.default_rng(seed)
    fitter, n, X = ParametricLRFitter(list(THEIRS)[seed % 4]), rng.choice([6, 10, 25]), None
    lives, end = rng.weibull(1.5, n), rng.uniform(0.3, 1.2)
    lives[:2] = 0.1, 0.25
    if kind == "inspected":
        visit = rng.choice([0.3, 0.6, 1.2], n)
        fitter.fit_interval_censoring(np.where(lives < visit, 0, visit), np.where(lives < visit, visit, np.inf))
    elif kind == "entry":
        fitter.fit(lives.clip(max=end), lives < end, entry=lives.clip(max=end) * rng.random(n))
    else:
        X = [[rng.integers(2)]]
        fitter.fit(lives.clip(max=end), lives < end, X=np.arange(n) >= n // 2)
    for name, at in (("hazard", 0.45), ("survival", 0.45), ("quantile", 0.2)):
        estimate, lower, upper = getattr(fitter, f"{name}_interval")(at, X).iloc[0]
        assert lower < upper and (lower <= estimate <= upper or np.isnan(estimate))
        for limit in (lower, upper):
            at_a_visit = name == "quantile" and np.isclose(limit, [0.3, 0.6, 1.2], rtol=1e-4).any()  # It jumps there.
            if not at_a_visit and 1e-4 < limit < (1 - 1e-9 if name == "survival" else 1e4):
                assert fitter.test(limit, quantity=name, at=at, X=X).test_statistic == pytest.approx(C95, abs=1e-4)


def test_past_a_landmark_a_limit_is_found_on_the_far_side_of_a_bent_region():
    time = np.array([1.0, 2, 4, 3, 1, 2, 1, 2, 1, 3, 1, 1, 1, 1])
    died = np.isin(np.arange(14), [1, 9, 11])
    sigma = np.geomspace(0.1, 30, 4000)[:, None]

    def profile(mu):
        life = stats.lognorm(sigma, scale=np.exp(mu))
        return (np.where(died, life.logpdf(time), life.logsf(time)) - life.logsf(0.5)).sum(axis=1).max()

    fitter = elsurv.ParametricLRFitter("lognormal", landmark=0.5, **CHI2).fit(time, died)
    estimate, lower, _ = fitter.interval().loc["Intercept"]
    assert lower < -1 and 2 * (profile(estimate) - profile(lower)) == pytest.approx(C95, abs=1e-4)
    expected = 2 * (profile(estimate) - profile(0.7))
    assert fitter.test({"Intercept": 0.7}).test_statistic == pytest.approx(expected, abs=1e-4)
    median = np.exp(0.7)
    assert fitter.test(median, quantity="scale").test_statistic == pytest.approx(expected, abs=1e-4)
