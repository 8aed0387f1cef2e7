"""Profiles, confidence regions and their plots, which the fitters take from their base classes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elsurv
from elsurv import estimands as e
from elsurv.estimands import survival_at
from elsurv.exceptions import NotEstimableError
from tests.base.support import TWO_DIFFERENCES
from tests.support import C95, E, T, g_test, quiet, veteran_design

VETERAN = veteran_design()
COIN = [1] * 6 + [3] * 14  # Six of twenty fail by 2.


def test_a_profile_is_the_binomial_likelihood_ratio_on_a_grid_around_the_interval():
    fitter = elsurv.CensoredMeanELFitter(survival_at(2), calibration="chi2").fit(COIN)
    _, lower, upper = fitter.interval().iloc[0]
    for profile in (fitter.profile(), elsurv.KaplanMeierELFitter(calibration="chi2").fit(COIN).profile(at=2)):
        np.testing.assert_allclose(profile["statistic"], g_test(14, 20, profile["theta"]), atol=1e-7)
        np.testing.assert_allclose(profile["p"], stats.chi2.sf(profile["statistic"], 1))
        np.testing.assert_allclose(
            profile["theta"].iloc[[0, -1]], np.array([lower, upper]) + (upper - lower) * np.array([-0.25, 0.25])
        )
    assert fitter.profile([0.5, 2])["statistic"].tolist() == pytest.approx([g_test(14, 20, 0.5), np.inf])


@quiet
def test_a_default_profile_has_no_impossible_values_and_spans_open_or_lopsided_intervals(ax):
    fitter = elsurv.ParametricLRFitter().fit([200, 600, 900] + [1000] * 17, [1] * 3 + [0] * 17)
    assert fitter.profile(quantity="quantile", at=0.1)["theta"].min() > 0
    _, lower, upper = fitter.quantile_interval(0.01).iloc[0]
    x = fitter.plot(ax, quantity="quantile", at=0.01).lines[0].get_xdata()
    np.testing.assert_allclose(x[[0, -1]], np.array([lower, upper]) * (upper / lower) ** np.array([-0.2, 0.2]))
    assert ax.get_xscale() == "log"
    median = elsurv.QuantileELFitter().fit(T, E)
    assert median.interval().iloc[0].tolist() == [8, 3, np.inf]
    assert median.profile()["theta"].iloc[[0, -1]].tolist() == [3 - 0.25 * 5, 8 + 1.5 * 5]


def test_profiles_of_a_vector():
    names = TWO_DIFFERENCES.interval().index
    each = TWO_DIFFERENCES.profile()
    pd.testing.assert_frame_equal(
        each.loc[names[1]].reset_index(drop=True), TWO_DIFFERENCES.profile(component=names[1])
    )
    points = pd.DataFrame({names[1]: [0.0, 0.1], names[0]: [0.0, 5]})
    joint = TWO_DIFFERENCES.profile(points)
    assert joint["theta"].tolist() == [(0, 0), (5, 0.1)]
    assert joint["p"].tolist() == [TWO_DIFFERENCES.test().p_value, TWO_DIFFERENCES.test(points.iloc[1]).p_value]
    assert joint["p"].tolist() == pytest.approx(stats.chi2.sf(joint["statistic"], 2))
    with pytest.raises(ValueError, match="a row per point"):
        TWO_DIFFERENCES.profile([0, 1])
    with pytest.raises(ValueError, match="needs a single component"):
        TWO_DIFFERENCES.test(alternative="less")
    with pytest.raises(ValueError, match="is empty"):
        TWO_DIFFERENCES.test({})


def test_plots_draw_the_profile_the_intervals_and_the_region(ax):
    name, table = "survival_at(30)", TWO_DIFFERENCES.interval()
    curve, threshold, lower, upper = TWO_DIFFERENCES.plot(ax, component=name).lines
    np.testing.assert_allclose(curve.get_xydata(), TWO_DIFFERENCES.profile(component=name)[["theta", "statistic"]])
    assert [threshold.get_ydata()[0], lower.get_xdata()[0], upper.get_xdata()[0]] == pytest.approx(
        [C95, *table.loc[name][1:]]
    )
    assert curve.get_label() == "EL_estimate" and ax.get_xscale() == "linear"
    ax.clear()
    TWO_DIFFERENCES.plot(ax)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["estimate"])
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], table[["lower", "upper"]])
    ax.clear()
    boundary, centre = TWO_DIFFERENCES.plot_confidence_region(table.index[::-1], ax).lines
    np.testing.assert_allclose(boundary.get_xydata()[:-1], TWO_DIFFERENCES.confidence_region(table.index[::-1]))
    np.testing.assert_allclose(centre.get_xydata()[0], table["estimate"][::-1])
    assert TWO_DIFFERENCES.test(TWO_DIFFERENCES.confidence_region(alpha=0.2).iloc[7]).p_value == pytest.approx(0.2)
    for components in ([name], [name, name], name):
        with pytest.raises(ValueError, match="needs two components"):
            TWO_DIFFERENCES.confidence_region(components)


@quiet
def test_a_region_with_an_infinite_estimate_is_refused():
    df = VETERAN.assign(died=VETERAN["died"] * (VETERAN["trt"] == 1))
    with pytest.raises(NotEstimableError, match="no centre"):
        elsurv.CoxPHELFitter().fit(df, "time", "died", formula="trt + age").confidence_region()


@quiet
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_narrow_profile_has_a_linear_scale_in_any_unit(unit):
    ax = elsurv.CensoredMeanELFitter(e.restricted_mean(9 * unit)).fit(T * unit, E).plot()
    plt.close()
    assert ax.get_xscale() == "linear"
