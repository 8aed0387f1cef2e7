"""Standardised limits and tests in tiny samples, whose likelihood has several peaks under a hypothesis."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from elsurv import CoxPHELFitter
from elsurv._cox import full_profile
from elsurv._cox.full_profile import FullProfile
from elsurv._errors import numerical
from elsurv.estimands import incidence_at, survival_at, time_lost
from elsurv.exceptions import NotEstimableError
from tests.cox.support import cohort
from tests.oracles import cox as oracle
from tests.support import C95, CHI2, quiet

pytestmark = quiet

THREE_EVENTS = pd.DataFrame(
    {
        "a": [2, 0, 1, 1, 1, 1, 0, 2, 1, 1, 2, 0],
        "x": [1.06, -0.18, -0.04, 0.32, 0.21, 0.15, 0.09, -0.16, -0.33, -0.39, 0.12, -0.69],
        "time": [0.001, 0.38, 0.004, 0.22, 0.05, 0.12, 0.07, 0.036, 0.58, 0.2, 0.044, 1.89],
        "cause": [2, 2, 1, 2, 2, 2, 0, 2, 2, 2, 1, 1],
    }
)
ONE_HEAVY_WEIGHT = pd.DataFrame(
    {
        "a": [0, 1, 2, 2, 2, 0, 1, 1, 1, 0, 0, 2, 1, 2, 0, 1, 2, 1, 0, 0],
        "x": np.array([99, 162, -111, -69, 62, 2, -122, 8, -27, -101, -19, 59, -19, -12, 195, 13, -127, -17, -85, 6]),
        "time": [1, 1, 1, 6, 1, 3, 19, 1, 2, 6, 7, 1, 2, 1, 1, 1, 4, 4, 59, 3],
        "cause": [2, 3, 3, 3, 2, 1, 2, 3, 3, 3, 3, 1, 1, 0, 1, 3, 0, 3, 0, 1],
        "w": np.array([1213, 44, 95, 127, 79, 141, 42, 38, 203, 126, 46, 175, 87, 114, 77, 121, 75, 56, 64, 115]) / 100,
    }
)
ROWS_THAT_DIFFER = pd.DataFrame(
    {
        "a": [0, 1, 1, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 1, 1, 1],
        "x": np.array(
            [177, -27, -113, -162, -232, 30, -210, -64, 51, -47, 172, -59, 137, -28, 40, 36, -4, -23, -83, -59]
        )
        / 100,
        "time": np.array(
            [
                18,
                179,
                10075,
                78247,
                105763,
                1210,
                95514,
                3761,
                415,
                212,
                38,
                1534,
                16,
                1235,
                51,
                185,
                392,
                2103,
                5745,
                1485,
            ]
        )
        / 1000,
        "cause": [1, 0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1],
    }
)
AS_STRATA = {"formula": "x", "strata": "a", "weights_col": "w"}


@pytest.fixture
def never_refused(monkeypatch):
    """Let the search answer in samples that it would refuse, which are those whose peaks are furthest apart."""
    monkeypatch.setattr(full_profile, "_MAX_SEARCHED_ERROR", np.inf)


def standardised_risk(df, cause=None):
    """Return the risks at 8.5 in the model that `oracle.standardised_statistic` fits."""
    cox = CoxPHELFitter(ties="breslow", cause=cause, **CHI2).fit(df, "time", "cause", formula="a * x")
    return cox.marginal(incidence_at(8.5, cause), df, "a")


def furthest_from_random_starts(profile, target, side, threshold):
    """Maximise a target among the parameters whose W is at most the threshold, with a general optimiser."""
    likelihood, rng = profile.likelihood, np.random.default_rng(0)

    def at(z):
        return likelihood.at(likelihood.maximum.parameters + z * profile._errors)

    def cost(z):
        (value,), (gradient,) = profile._evaluate(at(z), [target])
        return -side * value, -side * gradient * profile._errors

    within = {
        "type": "ineq",
        "fun": lambda z: threshold - at(z).statistic,
        "jac": lambda z: 2 * at(z).score * profile._errors,
    }
    size = len(profile._errors)
    options = {"jac": True, "constraints": within, "bounds": [(-20, 20)] * size, "options": {"ftol": 1e-10}}
    mostly_in_beta = np.where(np.arange(size) < likelihood.n_coefficients, 2.0, 0.3)
    starts = [*rng.normal(scale=0.7, size=(10, size)), *rng.normal(scale=mostly_in_beta, size=(10, size))]
    found = [optimize.minimize(cost, start, **options) for start in starts]
    return -side * min(each.fun for each in found if at(each.x).statistic < threshold + 1e-6)


@pytest.mark.parametrize(
    ("df", "options", "estimand", "component", "side"),
    [
        (THREE_EVENTS, {"formula": "a + x"}, time_lost(0.55, 1), 3, -1),
        (ONE_HEAVY_WEIGHT, AS_STRATA, incidence_at(3, 1), 0, -1),
        (ONE_HEAVY_WEIGHT, AS_STRATA, incidence_at(3, 1), 4, 1),
    ],
    ids=["three events", "a level", "a difference whose test also finds a lower peak first"],
)
@pytest.mark.usefixtures("never_refused")
@numerical
def test_a_limit_is_the_furthest_and_has_its_test(df, options, estimand, component, side, monkeypatch):
    model = CoxPHELFitter(cause=1).fit(df, "time", "cause", **options).marginal(estimand, df, "a")._model
    profile, target, threshold = model.profile, model._target(component), C95 * model.cox.shrinkage**2
    expected = furthest_from_random_starts(profile, target, side, threshold)
    from_the_maximum = profile._newton_limit(profile.likelihood.maximum, target, side, threshold, rescale=False)
    assert side * (expected - from_the_maximum.value) > 0.1

    statistic, parameters = profile.constrain([target], np.array([expected]), rescale=False)
    assert statistic == pytest.approx(threshold, rel=1e-4)
    assert profile._evaluate(profile.likelihood.at(parameters), [target])[0] == pytest.approx(expected, rel=1e-6)
    monkeypatch.setattr(FullProfile, "_rounds_of_multipliers", None)  # The other starts need no help.
    monkeypatch.setattr(FullProfile, "_bracketed_limit", None)
    assert profile.limit(target, side, threshold, rescale=False) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("seed", "causes", "name", "side", "on_the_lower_peak"),
    [
        (36, 1, "difference", "upper", -0.1926),
        (144, 1, "difference", "lower", -0.3781),
        (13, 2, "a = 0", "lower", 0.0166),
    ],
)
@pytest.mark.usefixtures("never_refused")
def test_of_several_peaks_in_a_tiny_sample_the_highest_gives_the_limit(seed, causes, name, side, on_the_lower_peak):
    df = cohort(seed, n=8 + 4 * causes, causes=causes).assign(stratum=0, entry=0, w=1)
    result = standardised_risk(df, cause=1 if causes > 1 else None)
    limit = result.interval().loc[name, side]
    quantity = (lambda first, second: second - first) if name == "difference" else (lambda first, second: first)
    assert oracle.standardised_statistic(df, 8.5, False, quantity, limit, n_restarts=12) == pytest.approx(C95, abs=1e-4)
    assert result.test({name: limit}).p_value == pytest.approx(0.05, rel=1e-4)
    assert result.test({name: on_the_lower_peak}).p_value > 0.052


@pytest.mark.parametrize(("seed", "side", "on_the_lower_peak"), [(36, 1, -0.1926), (144, -1, -0.3781)])
@pytest.mark.usefixtures("never_refused")
@numerical
def test_the_furthest_limit_of_the_starts_needs_no_bracketing(seed, side, on_the_lower_peak, monkeypatch):
    df = cohort(seed, n=12)
    model = standardised_risk(df)._model
    monkeypatch.setattr(FullProfile, "_bracketed_limit", None)
    limit = model.profile.limit(model._target(2), side, C95)
    assert side * (limit - on_the_lower_peak) > 1e-3
    assert model.statistic(np.array([limit]), [2]) == pytest.approx(C95, rel=1e-4)


@numerical
def test_a_quick_solution_is_not_trusted_if_a_rows_hazard_ratio_is_poorly_known():
    df = ROWS_THAT_DIFFER
    model = (
        CoxPHELFitter()
        .fit(df, "time", "cause", formula="a * x")
        .marginal(survival_at(0.32), df, "a", over=df[:3])
        ._model
    )
    profile, target, threshold = model.profile, model._target(1), C95 * model.cox.shrinkage**2
    expected = furthest_from_random_starts(profile, target, -1, threshold)
    from_the_maximum = profile._newton_limit(profile.likelihood.maximum, target, -1, threshold, rescale=False)
    assert from_the_maximum.n_steps <= 7 and from_the_maximum.value > expected + 0.1
    assert profile.limit(target, -1, threshold) == pytest.approx(expected, rel=1e-4)


def test_several_peaks_are_refused_if_a_rows_hazard_ratio_is_all_but_unknown():
    df = cohort(36, n=12)
    result = standardised_risk(df)
    for call in (result.interval, lambda: result.test({"difference": -0.1926})):
        with pytest.raises(NotEstimableError, match=r"no clear maximum.*standard error of 4.06. Use fewer terms"):
            call()
    # Near the estimate every start leads to the same peak.
    for name, estimate in result.estimate_.items():
        assert result.test({name: estimate}).p_value > 0.999
    near = result.interval(alpha=0.5).loc["difference", "upper"]
    plain = df.assign(stratum=0, entry=0, w=1)
    statistic = oracle.standardised_statistic(plain, 8.5, False, lambda first, second: second - first, near)
    assert statistic == pytest.approx(stats.chi2.isf(0.5, 1), abs=1e-4)


@pytest.mark.parametrize(("seed", "threshold"), [(36, 1.0), (51, C95)])
def test_such_a_sample_has_its_limits_if_the_starts_agree(seed, threshold):
    df = cohort(seed, n=12)
    limits = standardised_risk(df).interval(alpha=stats.chi2.sf(threshold, 1))
    plain = df.assign(stratum=0, entry=0, w=1)
    for limit in limits.loc["difference", ["lower", "upper"]]:
        statistic = oracle.standardised_statistic(plain, 8.5, False, lambda first, second: second - first, limit)
        assert statistic == pytest.approx(threshold, abs=1e-4)


@numerical
def test_the_starts_must_agree_in_their_distance_from_the_estimate(monkeypatch):
    df = cohort(36, n=12)
    model = standardised_risk(df)._model

    def two_limits(profile, point, target, *_):
        distance = 0.01 if point is profile.likelihood.maximum else 0.0101
        return full_profile._LimitSolution(profile.estimate(target) + distance, n_steps=1)

    monkeypatch.setattr(FullProfile, "_newton_limit", two_limits)
    monkeypatch.setattr(FullProfile, "constrain", None)
    with pytest.raises(NotEstimableError, match="no clear maximum"):
        model.profile.limit(model._target(2), 1, C95)


def test_such_a_sample_is_also_refused_if_no_start_converges(monkeypatch):
    result = (
        CoxPHELFitter(cause=1)
        .fit(THREE_EVENTS, "time", "cause", formula="a + x")
        .marginal(time_lost(0.55, 1), THREE_EVENTS, "a")
    )
    monkeypatch.setattr(FullProfile, "_newton_limit", lambda *_: None)
    monkeypatch.setattr(FullProfile, "constrain", None)  # The refusal comes before any search by tests.
    with pytest.raises(NotEstimableError, match="no clear maximum"):
        result.interval(alpha=0.5)


@numerical
def test_a_contrast_is_trusted_only_if_both_its_levels_are():
    df = cohort(0)
    cox = CoxPHELFitter(**CHI2).fit(df, "time", "cause", formula="x + a:w")
    # At a = 0 these rows are alike. At a = 1 their log hazard ratios are 1.5 standard errors from their mean.
    over = pd.DataFrame({"x": 0, "w": np.array([-1.5, 1.5]) / cox.standard_errors_["a:w"]})
    model = cox.marginal(survival_at(8), df, "a", over=over)._model
    assert [model.profile._is_trusted(1, [model._target(j)]) for j in range(3)] == [True, False, False]


def test_the_largest_error_of_a_log_hazard_ratio():
    df = cohort(0)
    cox = CoxPHELFitter(**CHI2).fit(df, "time", "cause", formula="a + x")
    survival = cox.marginal(survival_at(8), df, "a", over=pd.DataFrame({"x": [0, 1, 5]}))._model.profile.survival
    assert survival.largest_predictor_error(0) == pytest.approx(3 * cox.standard_errors_["x"])
