"""The parametric fitter's names, pages and plots, against R, lifelines and scipy's laws."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from elsurv import ParametricLRFitter
from elsurv.datasets import load_genfan, load_veteran
from elsurv.exceptions import FewEventsWarning, NotEstimableError, UnsupportedError
from tests.support import quiet, shaded

FANS, VETERAN = load_genfan(), load_veteran()
SURVREG = {  # R survival 3.5-3 on genfan: the intercept, sigma and the log-likelihood.
    "weibull": (10.17720426, 0.9447814454, -135.1527199),
    "lognormal": (10.14323909, 1.679592614, -134.5496482),
    "loglogistic": (9.9601579, 0.8803405471, -135.0083734),
    "exponential": (10.26476854, 1, -135.1772225),
}


def fans(distribution="weibull", **settings):
    return ParametricLRFitter(distribution, **settings).fit_right_censoring(FANS["hours"], FANS["failed"])


@quiet
@pytest.mark.parametrize("distribution", SURVREG)
def test_every_name_has_rs_value(distribution):
    fitter, (mu, sigma, best) = fans(distribution), SURVREG[distribution]
    scale, shape, size = np.exp(mu), 1 / sigma, 1 + (distribution != "exponential")
    law, names = {
        "weibull": (stats.weibull_min(shape, 0, scale), {"lambda_": scale, "rho_": shape}),
        "lognormal": (stats.lognorm(sigma, 0, scale), {"mu_": mu, "sigma_": sigma}),
        "loglogistic": (stats.fisk(shape, 0, scale), {"alpha_": scale, "beta_": shape}),
        "exponential": (stats.expon(0, scale), {"lambda_": scale}),
    }[distribution]
    every = ["lambda_", "rho_", "mu_", "sigma_", "alpha_", "beta_"]
    assert {name: getattr(fitter, name) for name in every if hasattr(fitter, name)} == pytest.approx(names)
    found = [fitter.log_likelihood_, fitter.AIC_, fitter.BIC_, fitter.median_survival_time_, fitter.percentile(0.9)]
    assert found == pytest.approx([best, 2 * size - 2 * best, size * np.log(70) - 2 * best, law.median(), law.ppf(0.1)])
    times = np.array([500.0, 9000])
    np.testing.assert_allclose(fitter.survival_function_at_times(times), law.sf(times), rtol=1e-6)
    np.testing.assert_allclose(fitter.hazard_at_times(times), law.pdf(times) / law.sf(times), rtol=1e-6)
    np.testing.assert_allclose(fitter.cumulative_hazard_at_times(times, "a"), -law.logsf(times), rtol=1e-6)
    table = fitter.interval()
    np.testing.assert_allclose(fitter.scale_interval().iloc[0], np.exp(table.loc["Intercept"]))
    shapes = 1 / table.loc["sigma"].to_numpy()[[0, 2, 1]] if size == 2 else np.ones(3)
    np.testing.assert_allclose(fitter.shape_interval().iloc[0], shapes)
    page = fitter.to_frame().astype(float)
    leading = ["shape", "scale", "B10 life"][2 - size :]
    assert page.index.tolist()[: len(leading) + 1] == [*leading, "Intercept"]
    expected = [shapes, np.exp(table.loc["Intercept"]), fitter.quantile_interval(0.1).iloc[0]][-len(leading) :]
    np.testing.assert_allclose(page.loc[leading], expected, rtol=1e-4)
    np.testing.assert_allclose(fitter.summary.loc[leading], expected)


@quiet
def test_a_known_shape_is_an_exponential_fit_to_a_power_of_time():
    fitter = fans(shape=2)
    mean = ParametricLRFitter("exponential").fit(FANS["hours"] ** 2, FANS["failed"]).mean_interval()
    np.testing.assert_allclose(fitter.scale_interval(), np.sqrt(mean))
    assert fitter.shape_interval().iloc[0].tolist() == [2, 2, 2] and "known shape: 2" in fitter.to_markdown()
    assert "known shape" not in fans("exponential").to_markdown()
    for settings, message in [
        ({"shape": 0}, "must be positive"),
        ({"distribution": "exponential", "shape": 2}, "a shape of 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            ParametricLRFitter(**settings)


def test_with_no_failures_the_test_is_the_chance_of_seeing_none():
    with pytest.warns(FewEventsWarning, match="exact bound"):
        fitter = ParametricLRFitter("exponential").fit([100] * 8, [0] * 8)
    assert fitter.test(300, quantity="mean", alternative="greater").p_value == pytest.approx(np.exp(-800 / 300))
    assert fitter.test(1e5, quantity="mean").p_value == 1 and "exact, for no failures" in fitter.to_html()


def test_covariates_against_r(ax):
    fitter = ParametricLRFitter(calibration="chi2").fit(VETERAN, "time", "died", formula="karno + trt")
    np.testing.assert_allclose(fitter.params_, [2.81474551, 0.03531501891, -0.1268096497, 1.020630319], rtol=1e-6)
    assert fitter.test().test_statistic == pytest.approx(2 * (748.091214 - 725.7921292))
    assert (
        fitter.summary.loc["sigma", "p"] == fitter.test({"sigma": 1}).p_value
        and "sigma's and the shape's test 1" in fitter.to_markdown()
    )
    np.testing.assert_allclose(fitter.test(fitter.params_).constrained["value"], fitter.params_)
    assert fitter.test({"sigma": -1}).constrained.empty and fitter.test({"trt": np.inf}).p_value == 0
    rows = pd.DataFrame({"karno": [70, 30], "trt": 1})
    assert [fitter.predict_percentile(rows, p=0.75)[0], fitter.predict_median(rows)[0]] == pytest.approx(
        [48.83193774, 119.8106986]
    )
    np.testing.assert_allclose(fitter.predict_survival_function(rows, [48.83193774, 119.8106986])[0], [0.75, 0.5])
    assert fitter.predict_survival_function(rows).shape == (VETERAN["time"].nunique(), 2)
    assert not hasattr(fitter, "lambda_") and not hasattr(fitter, "median_survival_time_") and hasattr(fitter, "rho_")
    np.testing.assert_allclose(fitter.plot(ax).lines[0].get_xdata(), fitter.params_[["karno", "trt"]])
    ax.clear()
    fitter.plot_survival_function(ax, X=rows, times=[30, 90], label="fit")
    assert [line.get_label() for line in ax.lines] == ["fit: karno=70", "fit: karno=30"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), fitter.survival_function_at_times([30, 90], X=rows[1:]))
    with pytest.raises(UnsupportedError, match="over 12 values"):
        fitter.plot_probability()
    assert len(fitter.plot_probability(ax.figure.add_subplot(), X=rows).lines) == 2


@quiet
@pytest.mark.parametrize("quantity", ["hazard", "survival", "cumulative_hazard"])
def test_curves_draw_their_intervals(quantity, ax):
    fitter = fans(landmark=100)
    times, estimate = (
        getattr(fitter, f"plot_{quantity.replace('survival', 'survival_function')}")(ax).lines[0].get_data()
    )
    table = getattr(fitter, f"{quantity}_interval")(times)
    np.testing.assert_allclose(estimate, table["estimate"])
    np.testing.assert_allclose(shaded(ax), np.unique(table[["lower", "upper"]].round(9)), atol=2e-9)
    assert [times[0], times[-1]] == pytest.approx([100 + 114 * (quantity == "hazard"), 11_500])


@quiet
def test_probability_paper_has_midpoints_of_the_jumps_and_a_straight_fitted_line(ax):
    fitter = ParametricLRFitter().fit([1, 2, 3, 4, 5, 10, 30], [1, 1, 0, 1, 1, 1, 1], X=[0, 0, 0, 0, 0, 1, 1])
    fitter.plot_probability(ax, X=[2])
    line, points, _, later_points, use_level = ax.lines
    np.testing.assert_allclose(points.get_xydata(), [[1, 0.1], [2, 0.3], [4, 0.55], [5, 0.85]])
    np.testing.assert_allclose(later_points.get_xydata(), [[10, 0.25], [30, 0.75]])
    table = 1 - fitter.survival_interval(line.get_xdata(), [0])
    np.testing.assert_allclose(line.get_ydata(), table["estimate"])
    np.testing.assert_allclose(shaded(ax), np.unique(table[["lower", "upper"]].round(9)), atol=2e-9)
    low, high = np.log(-np.log1p(-np.array(ax.get_ylim())))
    assert [low, high] == pytest.approx(np.log(-np.log([0.95, 0.15])) + np.array([-0.6, 0.4]))
    first, last = fitter.quantile_interval([0.03, 0.9], [0, 2])["estimate"].iloc[[0, -1]]
    assert ax.get_xlim() == pytest.approx((first / 1.3, last * 1.3)) and use_level.get_label() == "x0=2"
    assert ax.get_title() == "Weibull probability paper" and ax.get_yscale() == "function" and ax.get_legend()


@quiet
def test_inspections_are_plotted_at_turnbulls_estimate(ax):
    # Current status: 1 of 4 had failed at 1, 3 of 4 at 2 and 2 of 4 at 3. The last two are pooled, to 5 of 8.
    lower, upper, counts = [0, 1, 0, 2, 0, 3], [1, np.inf, 2, np.inf, 3, np.inf], [1, 3, 3, 1, 2, 2]
    fitter = ParametricLRFitter("lognormal").fit_interval_censoring(lower, upper, weights=counts)
    np.testing.assert_allclose(fitter.plot_probability(ax).lines[1].get_xydata(), [[1, 1 / 4], [2, 5 / 8]], atol=1e-4)
    assert fitter.upper_bound.tolist() == upper and "12 subjects, 6 events" in fitter.to_html()


@quiet
def test_lifelines_plots_accept_a_fit(ax):
    fitter = fans()
    with np.errstate():
        times, drawn = lifelines.plotting.cdf_plot(fitter, ax=ax).lines[-1].get_data()
    np.testing.assert_allclose(drawn, 1 - fitter.survival_function_at_times(times))
    ax.clear()
    theoretical, empirical = fitter.qq_plot(ax).collections[0].get_offsets()[0]
    assert [theoretical, empirical] == pytest.approx([fitter.percentile(69 / 70), 450])
    assert fitter.entry is None and fans(landmark=100).entry.tolist() == [100] * 70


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


@quiet
def test_legends_of_curves_and_of_probability_paper(ax):
    def labels(draw, **options):
        ax.clear()
        return [line.get_label() for line in draw(ax, **options).lines if not line.get_label().startswith("_")]

    plain, stressed = fans(label="fans"), ParametricLRFitter().fit([1, 2, 4, 9, 12], X=[1, 1, 0, 0, 0])
    assert labels(plain.plot_hazard, times=[1, 2], ci_show=False) == ["fans"] and not ax.collections
    assert labels(stressed.plot_hazard, X=[0, 1], times=[1]) == ["x0=0", "x0=1"]
    assert labels(stressed.plot_hazard, X=[1], times=[1], label="a") == ["a"]
    assert labels(plain.plot_probability) == ["fans"] and labels(fans().plot_probability) == ["fit, with 95% limits"]
    assert labels(fans().plot_probability, ci_show=False) == ["fit"]
    assert labels(stressed.plot_probability, label="a") == ["a: x0=0", "a: x0=1"] and labels(
        plain.plot_probability, label="a"
    ) == ["a"]
    none = ParametricLRFitter(shape=2).fit([100] * 5, [0] * 5)
    assert labels(none.plot_probability) and ax.get_xlim() == pytest.approx((10 / 1.3, 300 * 1.3))


@quiet
def test_the_page_and_the_data_of_each_kind_of_censoring():
    left = ParametricLRFitter().fit_left_censoring([1, 2, 4, 8], [0, 1, 1, 1], weights=[1, 2, 1, 1])
    same = ParametricLRFitter().fit_interval_censoring([0, 2, 4, 8], [1, 2, 4, 8], weights=[1, 2, 1, 1])
    pd.testing.assert_series_equal(left.params_, same.params_)
    assert "weibull, left-censored" in left.to_html() and "Intercept + sigma Z" in left.to_html()
    assert [left.event_observed.tolist(), left.weights.tolist(), same.lower_bound.tolist()] == [
        [0, 1, 1, 1],
        [1, 2, 1, 1],
        [0, 2, 4, 8],
    ]
    assert "Each p-value" not in left.to_html() and "p" not in left.summary
