"""The restricted mean life, against scipy's quadrature and optimisers, and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

from elsurv import ParametricLRFitter
from elsurv._parametric.families import FAMILIES
from elsurv._parametric.quantities import TimeScale
from elsurv.exceptions import FewEventsWarning, NotEstimableError
from tests.oracles import parametric as oracle
from tests.parametric.support import DISTRIBUTIONS, FANS, THEIRS, fans
from tests.support import C95

LOG_SURVIVAL = {
    "weibull": lambda z: -np.exp(z),
    "lognormal": lambda z: special.log_ndtr(-z),
    "loglogistic": lambda z: special.log_expit(-z),
}


def restricted_mean(distribution, mu, sigma, tau, landmark):
    log_survival = LOG_SURVIVAL[distribution]
    at_landmark = log_survival((np.log(landmark) - mu) / sigma) if landmark else 0.0

    def integrand(log_time):
        return np.exp(log_time + log_survival((log_time - mu) / sigma) - at_landmark)

    return landmark + integrate.quad(integrand, np.log(landmark or 1e-9 * tau), np.log(tau), epsabs=1e-10)[0]


def profile_statistic(fitter, value, tau, landmark, **rows):
    """Return W by searching over sigma, with the intercept that gives the restricted mean this value."""
    distribution, (mu, sigma) = fitter.distribution, fitter.params_

    def loss(log_sigma):
        scale = np.exp(log_sigma)
        location = optimize.newton(lambda m: restricted_mean(distribution, m, scale, tau, landmark) - value, mu)
        return -oracle.log_likelihood(distribution, location, scale, entry=landmark, **rows)

    best = optimize.minimize_scalar(loss, bounds=np.log(sigma) + np.array([-0.5, 0.5]), options={"xatol": 1e-4})
    return 2 * (oracle.log_likelihood(distribution, mu, sigma, entry=landmark, **rows) + best.fun)


def p_value(fitter, value, tau, **options):
    return fitter.test(value, quantity="restricted_mean", at=tau, **options).p_value


@pytest.mark.seeds(2)
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_limits_against_a_brute_force_profile(seed, distribution):
    rng = np.random.default_rng(seed)
    lives, ends = rng.weibull(rng.uniform(1.5, 3), 40), rng.uniform(0.5, 3, 40)
    tau, landmark = rng.uniform(0.8, 2), 0.2 * (seed % 2)
    time, failed = np.minimum(lives, ends), lives < ends
    fitter = ParametricLRFitter(distribution, landmark=landmark or None, calibration="chi2").fit(time, failed)
    rows = {"lower": time[time > landmark], "upper": np.where(failed, time, np.inf)[time > landmark]}
    estimate, lower, upper = fitter.restricted_mean_interval(tau).iloc[0]
    assert estimate == pytest.approx(restricted_mean(distribution, *fitter.params_, tau, landmark), rel=1e-7)
    assert lower < estimate < upper
    for limit in lower, upper:
        assert profile_statistic(fitter, limit, tau, landmark, **rows) == pytest.approx(C95, abs=1e-5)


@pytest.mark.parametrize("sigma", [0.02, 1, 10])
def test_the_quadrature_holds_for_any_shape_and_horizon(sigma):
    log_tau = np.array([-3 * sigma, 0, sigma, 5, 40, 600])
    with np.errstate(all="ignore"):
        logits = TimeScale(FAMILIES["weibull"], 0.0, 1.0, -np.inf).logit_restricted_mean(0.0, 1 / sigma, log_tau)
        expected = special.gamma(1 + sigma) * special.gammainc(sigma, np.exp(log_tau / sigma))
    np.testing.assert_allclose(np.exp(log_tau) * special.expit(logits), expected, rtol=1e-8)


@pytest.mark.parametrize("distribution", THEIRS)
def test_the_corrected_interval_agrees_with_its_test(distribution):
    fitter = fans(distribution)
    _, *limits = fitter.restricted_mean_interval(8000).iloc[0]
    assert [p_value(fitter, limit, 8000) for limit in limits] == pytest.approx([0.05, 0.05], abs=1e-6)
    assert limits[0] != pytest.approx(fans(distribution, calibration="chi2").restricted_mean_interval(8000).iloc[0, 1])
    assert [p_value(fitter, impossible, 8000) for impossible in (-1, 0, 8001)] == [0, 0, 0]


@pytest.mark.parametrize("distribution", THEIRS)
@pytest.mark.parametrize("age", [None, 0.5])
def test_a_huge_horizon_gives_the_mean(distribution, age):
    fitter = ParametricLRFitter(distribution).fit(np.random.default_rng(0).weibull(3, 20))
    restricted = fitter.restricted_mean_interval(1e30, conditional_after=age)
    pd.testing.assert_frame_equal(restricted, fitter.mean_interval(conditional_after=age), rtol=1e-6)


def test_a_tiny_horizon_loses_the_integral_of_the_hazard():
    fitter = fans("exponential")
    lost = 0.01 - fitter.restricted_mean_interval(0.01).to_numpy()[:, [0, 2, 1]]
    np.testing.assert_allclose(lost, fitter.hazard_interval(1) * 0.01**2 / 2, rtol=1e-5)


def test_a_limit_that_rounds_to_the_horizon_is_accepted():
    fitter = fans("lognormal")
    estimate, lower, upper = fitter.restricted_mean_interval(0.01).iloc[0]
    assert lower < estimate <= upper == 0.01
    assert p_value(fitter, upper, 0.01) >= 0.05


def test_exact_limits_are_those_of_the_scale():
    fitter = fans(shape=2, calibration="exact")
    scale = fitter.scale_interval().to_numpy()
    table = fitter.restricted_mean_interval(8000)
    np.testing.assert_allclose(table, scale * np.sqrt(np.pi) / 2 * special.erf(8000 / scale), rtol=1e-9)
    assert p_value(fitter, table.iloc[0, 1], 8000) == pytest.approx(0.05)


def test_no_failures_leave_the_horizon_and_a_lower_bound():
    with pytest.warns(FewEventsWarning):
        fitter = ParametricLRFitter("exponential").fit([10] * 5, [0] * 5)
    rate = stats.expon.isf(0.025) / 50
    assert fitter.restricted_mean_interval(20).iloc[0].tolist() == pytest.approx([20, -np.expm1(-20 * rate) / rate, 20])


def test_an_age_is_the_origin_and_a_landmark_is_not():
    fitter = fans("exponential", landmark=1000)
    remaining = fitter.restricted_mean_interval(5000, conditional_after=3000)
    pd.testing.assert_frame_equal(fitter.restricted_mean_interval(6000), remaining + 1000, rtol=1e-7)
    assert fitter.restricted_mean_interval(6000, alternative="less").iloc[0, 1] == 1000
    assert fitter.restricted_mean_interval(6000, alternative="greater").iloc[0, 2] == 6000


def test_rows_of_covariates_are_labelled_as_for_the_mean():
    fitter = ParametricLRFitter().fit(FANS["hours"], FANS["failed"], X=pd.DataFrame({"x": np.arange(70) % 2}))
    table = fitter.restricted_mean_interval(8000, {"x": [0, 1]})
    pd.testing.assert_index_equal(table.index, fitter.mean_interval({"x": [0, 1]}).index)
    assert p_value(fitter, table.iloc[1, 1], 8000, X={"x": 1}) == pytest.approx(0.05, abs=1e-6)


def test_the_profile_and_its_plot(ax):
    fitter = fans("exponential", calibration="chi2")
    row = fitter.restricted_mean_interval(8000).iloc[0].to_numpy()
    profile = fitter.profile(row, quantity="restricted_mean", at=8000)
    np.testing.assert_allclose(profile["statistic"], [0, C95, C95], atol=1e-7)
    assert fitter.plot(ax, quantity="restricted_mean", at=8000).get_xlabel() == "restricted_mean(8000)"


@pytest.mark.parametrize(
    ("landmark", "tau", "error", "message"),
    [
        (1000, 1000, NotEstimableError, "ends before landmark=1000"),
        (1000, 500, NotEstimableError, "ends before landmark=1000"),
        (None, 0, ValueError, "`tau` must be positive"),
        (None, np.inf, ValueError, "`tau`"),
        (None, [1, 2], (TypeError, ValueError), "`tau`"),
    ],
)
def test_a_bad_horizon_is_refused(landmark, tau, error, message):
    with pytest.raises(error, match=message):
        fans(landmark=landmark).restricted_mean_interval(tau)
