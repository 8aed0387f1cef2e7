"""Parametric pages and plots show what the data determine, and nothing that they do not."""

import lifelines
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import elsurv
from elsurv import ParametricLRFitter
from elsurv.exceptions import UnsupportedError
from tests.oracles import parametric as oracle
from tests.parametric.support import FANS, fans
from tests.support import quiet, shaded

OVEN = pd.DataFrame({"temp": [150] * 4 + [180] * 4, "volts": [200, 200, 300, 300] * 2})
OVEN["t"] = [2100, 3300, 1000, 1500, 420, 610, 190, 330]


def test_an_accelerated_tests_page_has_coefficients_where_ratios_say_nothing():
    def line(formula):
        fitter = ParametricLRFitter().fit(OVEN, "t", formula=f"{formula} + np.log(volts)")
        table = fitter.report().to_frame(decimals=2)
        assert table.index[-1].strip() == "np.log(volts), per unit"
        assert table.iloc[-2, 0] == "{:.2f} ({:.2f}, {:.2f})".format(*fitter.interval().iloc[1])
        return table.index[-2]

    assert "activation energy in eV" in line("arrhenius(temp)")
    assert "coefficient" in line("I(1 / (temp + 273.15))")


def test_a_summary_with_covariates_has_the_shape():
    fitter = ParametricLRFitter().fit(OVEN, "t", formula="temp")
    assert fitter.summary.index.tolist() == ["Intercept", "temp", "sigma", "shape"]
    assert_allclose(fitter.summary.loc["shape"], [*fitter.shape_interval().iloc[0], *fitter.summary.loc["sigma"][3:]])
    named = ParametricLRFitter().fit(OVEN.assign(shape=OVEN["temp"]), "t", formula="shape")
    assert named.summary.index.tolist() == ["Intercept", "shape", "sigma"]


def test_the_life_stress_plot_draws_the_conditions_of_use():
    fitter = ParametricLRFitter().fit(OVEN, "t", formula="arrhenius(temp) + np.log(volts)")

    def lives(use):
        ax = fitter.plot_life_stress(Figure().subplots(), stress="volts", use=use, quantiles=0.1, ci_show=False)
        return {line.get_label(): line.get_ydata()[0] for line in ax.lines if "B10" in line.get_label()}

    use = {"volts": 100, "temp": 85}
    assert lives(pd.Series(use))["temp=85, B10 life"] == pytest.approx(
        fitter.quantile_interval(0.1, use)["estimate"].item()
    )
    assert len(lives(use)) == 3 and len(lives(use | {"temp": 150})) == len(lives({"volts": 100})) == 2
    for wrong in ({"temp": 85}, use | {"humidity": 3}):
        with pytest.raises(ValueError, match="`use` must name 'volts' alone"):
            lives(wrong)


@quiet
@pytest.mark.parametrize("law", ["weibull", "lognormal"])
def test_one_inspection_determines_only_the_share_failed_by_then(law):
    fitter = ParametricLRFitter(law).fit_interval_censoring([0, 10], [10, np.inf], weights=[6, 14])
    assert_allclose(fitter.survival_interval([5, 10])["estimate"], [np.nan, 0.7])
    assert_allclose(fitter.quantile_interval([0.1, 0.3])["estimate"], [np.nan, 10], rtol=1e-5)
    assert fitter.summary["estimate"].isna().all()


@quiet
def test_a_unit_that_was_never_seen_does_not_hide_those_found_failed():
    """Two failures by time 10 have the likelihood (1 - exp(-10 / mean)) ** 2, whose supremum is 1."""
    fitter = ParametricLRFitter("exponential", calibration="chi2")
    upper = fitter.fit_interval_censoring([0, 0, 0], [10, 10, np.inf]).mean_interval()["upper"].item()
    assert_allclose(-4 * np.log(-np.expm1(-10 / upper)), 3.841459, rtol=1e-6)


@quiet
def test_inspections_that_all_failures_lie_between_determine_no_life():
    fitter = ParametricLRFitter().fit_interval_censoring([10, 10, 5], [20, 30, 20])
    estimate, lower, upper = fitter.quantile_interval(0.5).iloc[0]
    assert np.isnan(estimate) and lower < 10 and upper > 20
    assert fitter.survival_interval([4, 40])["estimate"].tolist() == [1, 0]


@pytest.mark.parametrize(
    "fit",
    [
        lambda: ParametricLRFitter().fit_interval_censoring([0, 1, 2, 3], [2, 3, 4, 9]),
        lambda: ParametricLRFitter().fit(OVEN, "t", formula="temp"),
    ],
)
def test_a_quantile_plot_is_refused_where_it_has_no_points(fit):
    with pytest.raises(UnsupportedError, match="plot_probability"):
        fit().qq_plot()


def test_a_curve_names_the_fitter_for_a_plot_that_it_lacks():
    with pytest.raises(NotImplementedError, match="Use KaplanMeierELFitter"):
        elsurv.NelsonAalenELFitter().fit(OVEN["t"]).plot_survival_function()


def test_the_joint_region_and_plots(ax):
    fitter = ParametricLRFitter(calibration="chi2").fit(FANS["hours"], FANS["failed"])
    mu, sigma = fitter.confidence_region().to_numpy().T[..., None]
    hours = FANS["hours"].to_numpy(float)
    values = oracle.log_likelihood("weibull", mu, sigma, hours, np.where(FANS["failed"], hours, np.inf))
    np.testing.assert_allclose(fitter.log_likelihood_ - values, -np.log(0.05), rtol=1e-6)
    line = fitter.plot_hazard(ax).lines[0]
    np.testing.assert_allclose(line.get_ydata(), fitter.hazard_at_times(line.get_xdata()))
    assert fitter.plot_survival_function(ax, ci_show=False) is fitter.plot(ax, quantity="quantile", at=0.1) is ax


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


@quiet
def test_probability_paper_spans_every_failure():
    ax = elsurv.ParametricLRFitter().fit([1, 2, 2.5, 3, 3, 3.5, 4, 4, 5, 5, 6, 200.0]).plot_probability()
    left, right = ax.lines[0].get_xdata().min(), max(np.max(line.get_xdata()) for line in ax.lines)
    plt.close()
    assert left <= 1 and right >= 200
