"""The censored regressions against least squares, normal theory and cases worked by hand."""

import numpy as np
import pytest

import elsurv
from elsurv import BuckleyJamesELTest, CaseWeightedELTest
from tests.aft.support import HEARTS, X, Y, censored_responses, fitted
from tests.support import C95, T, quiet


def test_many_rows_give_the_normal_theory_limits():
    y, _, X = censored_responses(0, 20_000, width=3)
    y = X @ [1, 0, -1] + np.random.default_rng(1).normal(size=len(y))
    table = fitted(BuckleyJamesELTest(), y, None, X).summary
    half = np.sqrt(C95 / len(y)) / X.std(axis=0)
    np.testing.assert_allclose((table["coef upper 95%"] - table["coef lower 95%"]) / 2, half, rtol=0.03)
    assert table["p"].iloc[0] == 0 < table["p"].iloc[1]


@pytest.mark.filterwarnings("ignore::elsurv.exceptions.WeightsWarning")
def test_constraints_that_contradict_each_other_are_impossible():
    # With every residual positive, ψ is constant, and no masses can make the intercept's equation hold.
    fitter = CaseWeightedELTest(0.5, calibration="chi2").fit(HEARTS, "time", "event")
    assert fitter.test([-50, 0, 0]).test_statistic == np.inf
    tiny = CaseWeightedELTest(0.5, calibration="chi2").fit(
        [2, 3, 5, 7, 8, 11, 13, 16], [1, 1, 0, 1, 1, 0, 1, 0], X=np.arange(8) % 2
    )
    np.testing.assert_allclose(tiny.confidence_interval_.loc["Intercept"], np.log([2, 13]), atol=1e-3)


@quiet
@pytest.mark.parametrize(
    ("transform", "inverse"), [("log", np.exp), ("log10", lambda y: 10**y), ("identity", np.positive)]
)
@pytest.mark.parametrize(
    "fitter",
    [
        BuckleyJamesELTest(),
        BuckleyJamesELTest("distribution"),
        CaseWeightedELTest(),
        CaseWeightedELTest(fit_intercept=False),
    ],
    ids=repr,
)
def test_with_no_censoring_predictions_are_least_squares(fitter, transform, inverse):
    columns = np.column_stack([np.full(30, 1.0 * fitter.fit_intercept), X])
    coefficients = np.linalg.lstsq(columns, Y, rcond=None)[0]
    fitter = type(fitter)(**fitter.get_params() | {"transform": transform}).fit(inverse(Y), X=X)
    assert fitter.intercept_ == pytest.approx(coefficients[0], abs=1e-7)
    np.testing.assert_allclose(fitter.predict(X[:3]), inverse(columns[:3] @ coefficients), rtol=1e-6)


@quiet
def test_buckley_james_through_the_origin_is_least_squares_with_no_censoring():
    x = np.arange(1.0, 9)
    fitter = elsurv.BuckleyJamesELTest("distribution", fit_intercept=False).fit(T, X=x)
    assert fitter.params_.item() == pytest.approx(np.log(T) @ x / (x @ x))
