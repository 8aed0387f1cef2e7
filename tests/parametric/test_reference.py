"""The parametric fitter against R, lifelines and closed forms."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elsurv
from elsurv import ParametricLRFitter
from elsurv.datasets import load_veteran
from elsurv.exceptions import UnsupportedError
from tests.parametric.support import FANS, THEIRS, fans
from tests.support import C95, E, T, quiet

VETERAN = load_veteran()
SURVREG = {  # R survival 3.5-3 on genfan: the intercept, sigma and the log-likelihood.
    "weibull": (10.17720426, 0.9447814454, -135.1527199),
    "lognormal": (10.14323909, 1.679592614, -134.5496482),
    "loglogistic": (9.9601579, 0.8803405471, -135.0083734),
    "exponential": (10.26476854, 1, -135.1772225),
}


@pytest.mark.parametrize("distribution", THEIRS)
@pytest.mark.parametrize("censoring", ["right", "left", "interval", "entry"])
@pytest.mark.filterwarnings("ignore")
def test_from_lifelines_has_the_same_maximum(distribution, censoring):
    theirs, df = getattr(lifelines, f"{THEIRS[distribution]}Fitter")(alpha=0.1), load_veteran()
    with np.errstate():
        if censoring == "interval":
            start = df["time"] // 30 * 30
            theirs.fit_interval_censoring(start, (start + 30).where(df["died"] == 1, np.inf))
        elif censoring == "entry":
            theirs.fit(df["time"], df["died"], entry=df["time"] * (df["trt"] - 1) / 10, weights=df["trt"])
        else:
            getattr(theirs, f"fit_{censoring}_censoring")(df["time"], df["died"])
    ours = ParametricLRFitter.from_lifelines(theirs)
    assert (ours.alpha, ours.log_likelihood_, ours.AIC_) == pytest.approx(
        (0.1, theirs.log_likelihood_, theirs.AIC_), rel=1e-7
    )
    for name in ("hazard_at_times", "survival_function_at_times", "cumulative_hazard_at_times"):
        pd.testing.assert_series_equal(
            getattr(ours, name)([50.0, 300.0]),
            getattr(theirs, name)(np.array([50.0, 300.0])),
            rtol=1e-3,
            check_names=False,
        )


def test_exponential_limits_solve_the_poisson_equation():
    failures, exposure = FANS["failed"].sum(), FANS["hours"].sum()
    table = (
        ParametricLRFitter("exponential", calibration="chi2")
        .fit(FANS["hours"], FANS["failed"])
        .hazard_interval([0, 100])
    )
    expected = table.iloc[:, 1:] * exposure
    np.testing.assert_allclose(2 * (expected - failures + failures * np.log(failures / expected)), C95, rtol=1e-8)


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
def test_a_parametric_curve_mixes_time_zero_with_later_times():
    fitter = elsurv.ParametricLRFitter("exponential", calibration="chi2").fit(T, E)
    rate = np.sum(E) / np.sum(T)
    survival = fitter.survival_interval([0, 2]).to_numpy()
    assert survival[0].tolist() == [1, 1, 1] and survival[1, 0] == pytest.approx(np.exp(-2 * rate))
    ratios = -np.log(survival[1, 1:]) / 2 / rate
    assert 2 * np.sum(E) * (ratios - 1 - np.log(ratios)) == pytest.approx([C95, C95])
