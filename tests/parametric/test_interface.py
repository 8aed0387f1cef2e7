"""The parametric fitter's landmarks, units, one-sided limits and profiles, and the calls that it refuses."""

import lifelines
import numpy as np
import pandas as pd
import pytest

from elsurv import ParametricLRFitter, fit_many
from elsurv.datasets import load_veteran
from elsurv.exceptions import NotEstimableError, UnsupportedError
from tests.oracles import parametric as oracle
from tests.parametric.support import DISTRIBUTIONS, FANS, THEIRS, every_quantity, fans
from tests.support import C95, quiet


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_a_landmark_conditions_the_data_and_the_quantities(distribution):
    durations = np.random.default_rng(0).weibull(3, 60)
    fitter = ParametricLRFitter(distribution, landmark=0.5, calibration="chi2").fit(durations)
    kept = durations[durations > 0.5]
    rows = {"lower": kept, "upper": kept, "entry": 0.5}
    for table, quantity in [
        (fitter.survival_interval(1), lambda law: law.sf(1) / law.sf(0.5)),
        (fitter.quantile_interval(0.3), lambda law: law.isf(0.7 * law.sf(0.5))),
    ]:
        np.testing.assert_allclose(
            table.iloc[0, 1:], oracle.extremes(quantity, distribution, *fitter.params_, C95 / 2, **rows), rtol=1e-6
        )
    law = oracle.lifetime(distribution, *fitter.params_)
    assert fitter.mean_interval().iloc[0, 0] == pytest.approx(law.expect(lb=0.5, conditional=True))


@pytest.mark.parametrize("distribution", THEIRS)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_time_unit_only_rescales(distribution, unit):
    times = np.array([500, 5000, 20_000])
    plain, scaled = (
        every_quantity(
            ParametricLRFitter(distribution, calibration="chi2").fit(FANS["hours"] * u, FANS["failed"]), times * u
        )
        for u in (1, unit)
    )
    np.testing.assert_allclose(scaled, plain * np.repeat([1 / unit, 1, 1, unit], 3)[:, None], rtol=1e-8)


def test_one_side_and_several_rows():
    df = load_veteran()
    fitter = ParametricLRFitter().fit(df[["time", "died", "karno"]], "time", "died")
    table = fitter.survival_interval([0, 100], df[["karno"]].iloc[[3, 5]], alternative="greater")
    assert table.index.tolist() == [(3, 0), (3, 100), (5, 0), (5, 100)]
    assert table.loc[(3, 0)].tolist() == [1, 1, 1] and (table["upper"] == 1).all()
    row, bound = df.iloc[5], table.loc[(5, 100), "lower"]
    assert fitter.test(bound, quantity="survival", at=100, X=row, alternative="greater").p_value == pytest.approx(0.05)


@quiet
@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: fans().test(1, quantity="mean", at=3), ValueError, "takes no `at`"),
        (lambda: fans().test(1, quantity="hazard"), ValueError, "needs `at`"),
        (lambda: fans().test(1, at=3), ValueError, "need a `quantity`"),
        (lambda: fans().test(1, X=[3]), ValueError, "need a `quantity`"),
        (lambda: fans().test(1, quantity="hazard", at=[1, 2]), ValueError, "of one number"),
        (lambda: fans(landmark=100).survival_interval(50), ValueError, "Use times from 100 on"),
        (lambda: fans(landmark=100).fit_left_censoring([200, 300]), UnsupportedError, "cannot be used with left"),
        (lambda: fans().fit_interval_censoring([1, 3], [2, 2]), ValueError, "above `upper_bound` at row 1"),
        (lambda: fans().fit([0, 1, 2]), ValueError, "is 0 at row 0"),
        (lambda: fans().fit([0, 0], [0, 0]), NotEstimableError, "censored at time 0"),
        (lambda: fans().fit([1, 2, 3], X=pd.Series([1, 0, 1], name="sigma")), ValueError, "named 'sigma'"),
        (lambda: ParametricLRFitter.from_lifelines(lifelines.KaplanMeierFitter()), TypeError, "takes a WeibullFitter"),
        (lambda: ParametricLRFitter.from_lifelines(lifelines.WeibullFitter()), ValueError, "no data yet"),
    ],
)
def test_refusals(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


@quiet
def test_a_narrow_positive_interval_has_an_even_grid():
    fitter = ParametricLRFitter("exponential").fit(np.full(30, 0.001))
    _, lower, upper = fitter.mean_interval().iloc[0]
    assert fitter.profile(quantity="mean")["theta"].iloc[0] == pytest.approx(lower - (upper - lower) / 4)
    assert fitter.survival_interval(0).iloc[0].tolist() == [1, 1, 1]
    assert [fitter.test(value, quantity="survival", at=0).p_value for value in (1, 0.9)] == [1, 0]
    assert fitter.shape_interval(alternative="greater").iloc[0].tolist() == [1, 1, np.inf]


def test_a_predicted_percentile_is_a_float_for_one_row_and_a_series_for_several():
    plain = fans()
    assert type(plain.predict_median()) is type(plain.percentile(0.3)) is float
    assert plain.predict_median() == plain.median_survival_time_
    assert plain.predict_percentile(None, 0.3) == plain.percentile(0.3)

    fitter = ParametricLRFitter().fit(load_veteran(), "time", "died", formula="karno")
    rows = pd.DataFrame({"karno": [70, 30]}, index=["fit", "frail"])
    expected = pd.Series(fitter.quantile_interval(0.7, rows)["estimate"].to_numpy(), rows.index, name=0.3)
    pd.testing.assert_series_equal(fitter.predict_percentile(rows, 0.3), expected)
    pd.testing.assert_series_equal(fitter.predict_median(rows), fitter.predict_percentile(rows, p=0.5))
    for row in rows.iloc[:1], {"karno": 70}:
        assert type(fitter.predict_percentile(row, 0.3)) is type(fitter.predict_median(row)) is float
        assert fitter.predict_percentile(row, 0.3) == pytest.approx(expected["fit"])


def test_the_timeline_spans_the_data():
    timeline = ParametricLRFitter().fit([3, 5, 8, 13], [1, 0, 1, 0]).timeline
    np.testing.assert_allclose(timeline, np.linspace(3, 13, len(timeline)))


def test_one_time_before_the_landmark_among_later_ones_is_refused():
    fitter = ParametricLRFitter(landmark=4).fit([3, 5, 8, 13, 21, 34])
    with pytest.raises(ValueError, match=r"holds 2\.0\. Use times from 4 on"):
        fitter.survival_interval([10, 2])


def test_a_covariate_called_scale_is_tested_as_a_coefficient_in_fit_many():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"time": rng.weibull(2, 40), "scale": rng.normal(size=40), "lot": 1})
    table = fit_many(ParametricLRFitter(), df, "time", by="lot", formula="scale", theta={"scale": 0.2})
    alone = ParametricLRFitter().fit(df["time"], X=df[["scale"]].set_axis(["x"], axis=1))
    assert table.set_index("term").loc["scale", "p"] == pytest.approx(alone.test({"x": 0.2}).p_value)
