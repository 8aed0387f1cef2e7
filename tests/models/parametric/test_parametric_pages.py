"""Parametric pages and plots show what the data determine, and nothing that they do not."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import elsurv
from elsurv import ParametricLRFitter
from elsurv.exceptions import UnsupportedError
from tests.support import quiet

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
