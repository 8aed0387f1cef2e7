"""The censored regressions' frames, pages, warnings and constrained fits, and what leaves their results unchanged."""

import lifelines
import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv import BuckleyJamesELTest, CaseWeightedELTest, KaplanMeierELFitter, RankRegELTest
from elsurv.datasets import load_veteran
from elsurv.exceptions import FewEventsWarning, UnboundedWarning
from tests.aft.support import DEFAULTS, EVENT, HEARTS, OTHERS, X, Y, censored_responses, fitted
from tests.support import ARMS, E, T, quiet, warned


@pytest.mark.parametrize("fitter", DEFAULTS + OTHERS)
@pytest.mark.parametrize("tied", [False, True])
def test_order_units_and_counts_change_nothing(fitter, tied):
    y, event, X = censored_responses(3, 50, tied)
    counts = np.random.default_rng(0).integers(1, 3, 50)
    rows, units = np.random.default_rng(1).permutation(np.repeat(np.arange(50), counts)), np.array([1e-6, 365.25])
    plain, changed = fitted(fitter, y, event, X, weights=counts), fitted(fitter, y[rows], event[rows], X[rows] * units)
    scale = np.append(1, units)[-len(plain.params_) :, None]
    np.testing.assert_allclose(changed.interval() * scale, plain.interval(), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(changed.summary["p"], plain.summary["p"], rtol=1e-5)


def test_shifting_rounded_responses_keeps_their_ties():
    y, event, X = censored_responses(0, tied=True)
    statistics = [
        fitted(RankRegELTest(), y + shift, event, X).test([0.7, -0.3]).test_statistic for shift in (0, 0.1, 1 / 3, 1e3)
    ]
    assert statistics == pytest.approx([statistics[0]] * 4, rel=1e-10)


@pytest.mark.filterwarnings("ignore")
def test_frames_formulas_and_lifelines_columns():
    df = load_veteran()
    by_formula = BuckleyJamesELTest().fit(df, "time", "died", formula="karno + celltype")
    by_columns = BuckleyJamesELTest().fit(df["time"], df["died"], X=df[["karno", "celltype"]])
    pd.testing.assert_series_equal(by_formula.params_, by_columns.params_)
    expected = np.exp(by_formula.intercept_ + by_formula.params_[["karno", "celltype[T.large]"]] @ [60, 1])
    for fitter in (by_formula, by_columns):
        assert fitter.predict({"karno": 60, "celltype": "large"}).tolist() == pytest.approx([expected])
        with pytest.raises(ValueError, match="level"):
            fitter.predict({"karno": 60, "celltype": "huge"})
    with np.errstate():
        theirs = lifelines.WeibullAFTFitter().fit(HEARTS, "time", "event")
    ours = RankRegELTest().fit(HEARTS, duration_col="time", event_col="event")
    assert set(ours.summary) <= set(theirs.summary)
    assert list(ours.confidence_intervals_) == list(theirs.confidence_intervals_)


def test_a_full_test_needs_no_estimate_and_settings_are_those_at_fit():
    fitter = RankRegELTest().fit(HEARTS, "time", "event")
    assert fitter.test([0, 0]).p_value == fitter.test().p_value
    assert "_beta" not in vars(fitter._model)
    assert fitter.set_params(transform="log10").params_["age"] == pytest.approx(-0.0211119075 * np.log(10))


def test_the_constrained_fit_is_a_distribution_of_the_users_residuals():
    fitter = RankRegELTest().fit(np.exp(Y), EVENT, X=X)
    held = fitter.test([0.2, -0.1]).constrained
    residual = Y - X @ [0.2, -0.1]
    np.testing.assert_allclose(held["time"], np.sort(residual[EVENT | (residual == residual.max())]))
    assert fitter.test([np.inf, 0]).p_value == 0 and fitter.test([np.inf, 0]).constrained.empty
    residual = Y - X @ fitter.params_
    curve = KaplanMeierELFitter().fit(residual + 100, EVENT | (residual == residual.max())).estimate_
    assert fitter.intercept_ == pytest.approx(-curve.diff().fillna(0) @ curve.index - 100, abs=0.02)
    assert fitter.test(fitter.params_).test_statistic == 0


@quiet
def test_the_page_and_the_plot_name_the_model(ax):
    fitter = CaseWeightedELTest(transform="identity").fit(Y, X=X)
    page = fitter.to_markdown()
    assert "linear model for duration" in page and "least squares, Kaplan-Meier" in page and "time ratio only" in page
    assert "Combined test" not in page and fitter.test().degrees_of_freedom == 2
    np.testing.assert_allclose(fitter.plot(ax).lines[0].get_xdata(), fitter.params_[1:])
    np.testing.assert_allclose(
        fitter.summary["exp(coef) upper 95%"], np.exp(fitter.confidence_intervals_["95% upper-bound"])
    )
    page = RankRegELTest(calibration="small_sample").fit(np.exp(Y), EVENT, X=X[:, 0]).to_markdown()
    assert "log(duration)" in page and "the lesser of" in page and "time ratio only" not in page


def test_warnings():
    with pytest.warns(UnboundedWarning, match="Some limits are infinite"):
        table = RankRegELTest(calibration="small_sample").fit([1, 2, 3, 4], X=[1, 0, 1, 0]).interval()
    assert table.iloc[0, 1:].tolist() == [-np.inf, np.inf]
    time = np.arange(1.0, 31)
    assert warned(lambda: CaseWeightedELTest().fit(time, time != 5)) == ""
    with pytest.warns(FewEventsWarning, match="are the estimate itself"):
        CaseWeightedELTest(0.5).fit([1] * 3 + [2] * 40 + [3] * 3).interval()


@quiet
def test_tied_rows_of_a_regression_give_the_same_digits_in_any_order():
    rng = np.random.default_rng(0)
    times, events, X = rng.integers(1, 9, 40), rng.random(40) < 0.8, rng.normal(size=(40, 2))
    order = rng.permutation(40)
    first = elsurv.BuckleyJamesELTest().fit(times, events, X=X).params_
    assert elsurv.BuckleyJamesELTest().fit(times[order], events[order], X=X[order]).params_.equals(first)


@quiet
@pytest.mark.slow
def test_a_region_that_is_open_on_one_side_says_so():
    X = pd.DataFrame({"a": ARMS, "b": [0.3, 1, -1, 0.2, 2, 0, 1, -0.5]})
    fitter = elsurv.RankRegELTest(calibration="small_sample").fit(T, E, X=X)
    assert "limits are infinite" in warned(fitter.interval)
    assert "region is unbounded" in warned(fitter.confidence_region)
    assert not np.isfinite(fitter.confidence_region().to_numpy()).all()
