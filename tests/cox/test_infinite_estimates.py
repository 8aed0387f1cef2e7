"""Cox likelihoods that are monotone or nearly level, with and without Firth's penalty."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from elsurv import CoxPHELFitter
from elsurv.exceptions import NotEstimableError, UnboundedWarning
from tests.cox.support import tied_frame_with_entry
from tests.oracles import cox as oracle
from tests.support import C95, quiet, veteran_design

VETERAN = veteran_design()


def test_a_level_with_no_events_has_one_limit_and_firth_gives_two():
    df = tied_frame_with_entry(0)[["time", "died", "b"]]
    df["died"] &= df["b"] == 0
    with pytest.warns(UnboundedWarning):
        estimate, lower, upper = CoxPHELFitter().fit(df, "time", "died").interval().loc["b"]
    assert estimate == lower == -np.inf < upper < 0
    assert np.isfinite(CoxPHELFitter(firth=True).fit(df, "time", "died").interval().loc["b"]).all()


@pytest.mark.parametrize("x", [[71, 2, 4, 3, 7, 1, 1, 1, 2], [1, 3, 3, 2, 2, 4, 5, 8, 54], [3, 1, 4, 1, 5, 9, 2, 6, 5]])
def test_firths_estimate_and_limits_are_those_of_a_grid_even_with_two_peaks(x):
    time, event, grid = np.arange(1, 10), np.ones(9, dtype=bool), np.linspace(-3, 1.5, 901)
    values = np.array([oracle.penalised(beta, time, event, x) for beta in grid])
    cox = CoxPHELFitter(firth=True).fit(time, event, X=x)
    accepted = grid[2 * (values.max() - values) <= C95]
    np.testing.assert_allclose(cox.interval(), [[grid[values.argmax()], accepted.min(), accepted.max()]], atol=0.005)
    assert cox.log_likelihood_ == pytest.approx(oracle.penalised(cox.params_.to_numpy(), time, event, x))


def test_a_firth_interval_follows_the_highest_branch_of_its_profile():
    time, event = [6, 2, 7, 5, 1, 3, 4], [0, 0, 1, 1, 0, 1, 1]
    X = np.transpose([[0, 1, 0, 0, 1, 1, 1], [1, 0, 1, 0, 0, 1, 1], [9.5, 3.1, 1.3, 3.3, 5, 0.7, 2]])
    cox = CoxPHELFitter(firth=True).fit(time, event, X=X)
    lower = cox.interval().iloc[1, 1]
    found = optimize.minimize(lambda b: -oracle.penalised([b[0], lower, b[1]], time, event, X), [3.9, -1.9])
    assert lower < -5.7 and 2 * (cox.log_likelihood_ + found.fun) == pytest.approx(C95, abs=1e-4)


@quiet
@pytest.mark.parametrize("seed", [221, 2006, 2441, 2895])
def test_searches_settle_where_strata_and_entry_leave_the_likelihood_few_digits(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(6, 25), rng.integers(1, 4)
    kinds = (lambda: [rng.integers(2, size=n), rng.lognormal(0, 1.3, n).round(1), rng.normal(size=n)] for _ in range(p))
    X = np.column_stack([kind()[rng.integers(3)] for kind in kinds])
    time, event = rng.exponential(np.exp(-0.7 * X @ rng.normal(size=p))), rng.random(n) < 0.75
    late = rng.random() < 0.4
    design = {"entry": time * rng.random(n) * (rng.random(n) < 0.5), "strata": rng.integers(2, size=n)} if late else {}
    cox = CoxPHELFitter().fit(time, event, X=X, **design)
    limits = cox.summary[["coef lower 95%", "coef upper 95%"]].stack()
    found = [cox.test({name: limit}).test_statistic for (name, _), limit in limits[np.isfinite(limits)].items()]
    assert found == pytest.approx([C95] * len(found), abs=1e-5) and len(limits) == 2 * p


@pytest.mark.parametrize(("time", "value"), [(0.5, 99_999_999), (0.5, -1e30), (50, 99_999_999), (50, 9999)])
def test_one_far_value_that_adds_nothing_to_the_likelihood_changes_nothing(time, value):
    df = VETERAN[["time", "died", "karno", "trt"]]
    far = pd.concat([df, pd.DataFrame([{"time": time, "died": 0, "karno": value, "trt": 1}])], ignore_index=True)
    plain, spoilt = (CoxPHELFitter().fit(rows, "time", "died") for rows in (df, far))
    np.testing.assert_allclose(spoilt.params_, plain.params_, rtol=1e-6)
    np.testing.assert_allclose(spoilt.interval().loc["trt"], plain.interval().loc["trt"], rtol=1e-6)
    np.testing.assert_allclose(
        spoilt.predict_survival_function(df[:3], [9, 90]), plain.predict_survival_function(df[:3], [9, 90]), atol=1e-7
    )
    np.testing.assert_allclose(spoilt.survival_interval(90, df[:1]), plain.survival_interval(90, df[:1]), atol=1e-6)
    assert spoilt.predict_median(df).equals(plain.predict_median(df))


def test_infinite_coefficients_are_tested_and_have_no_predictions():
    df = VETERAN.assign(died=VETERAN["died"] * (VETERAN["trt"] == 1))
    with pytest.warns(UnboundedWarning, match=r"monotone in 'trt':") as caught:
        cox = CoxPHELFitter().fit(df, "time", "died", formula="trt + age")
    assert "NaN" not in str(caught[0].message)
    assert np.isinf(cox.standard_errors_).tolist() == [True, False]
    assert [cox.test({"trt": value}).p_value for value in (-np.inf, np.inf)] == pytest.approx([1, 0], abs=1e-4)
    with pytest.raises(NotEstimableError, match=r"monotone in 'trt'.*coefficient is then infinite"):
        cox.predict_median(df)
    with pytest.raises(NotEstimableError, match="no robust variance"):
        cox.fit(df, "time", "died", formula="trt + age", robust=True)


@quiet
@pytest.mark.seeds(6)
def test_a_coefficient_of_0_beside_an_infinite_one_keeps_its_limits(seed):
    # `early` orders the times, so in the limit each time's 4 deaths are compared only with each other.
    rng = np.random.default_rng(seed)
    time, x = np.repeat([1, 2, 3], 4), rng.normal(size=12)
    order = rng.permutation(12)
    found = (
        CoxPHELFitter(calibration="chi2")
        .fit(time[order], X=pd.DataFrame({"x": x, "early": -time}).iloc[order])
        .interval()
    )
    expected = CoxPHELFitter(calibration="chi2").fit(time, X=x, strata=time).interval()
    np.testing.assert_allclose(found.loc["x"], expected.iloc[0], atol=1e-5)


def test_a_covariate_that_orders_tied_deaths_with_no_censoring_is_infinite():
    """The deaths' total of a centred covariate is then 0, which says nothing of the score's rounding."""
    rng = np.random.default_rng(295)
    time = rng.exponential(size=12).repeat(rng.integers(1, 5, 12))
    with pytest.warns(UnboundedWarning, match="monotone"):
        cox = CoxPHELFitter("breslow").fit(time, X=np.column_stack([time, np.sin(9 * time)]))
    estimate, lower, upper = cox.interval().loc["x0"]
    assert estimate == lower == -np.inf and cox.test({"x0": upper}).p_value == pytest.approx(0.05)
