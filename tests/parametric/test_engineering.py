"""Remaining life, acceleration, the usual names, the comparison of laws, and the engineer's plots."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import elsurv
from elsurv import ParametricLRFitter, compare_distributions
from elsurv.exceptions import NotesWarning, WeightsWarning
from tests.parametric.support import FANS, FLUID, MODE, TIME, least, weibull_log_likelihood
from tests.support import C95, quiet

pytestmark = quiet
HOURS, FAILED = FANS["hours"].to_numpy(float), FANS["failed"].to_numpy()
FIT = ParametricLRFitter(calibration="chi2").fit(HOURS, FAILED)
MOTORS = elsurv.datasets.load_imotor()
ARRHENIUS = ParametricLRFitter("lognormal").fit(MOTORS, "time", "event", formula="arrhenius(temp)")


def test_remaining_life():
    estimate, lower, upper = FIT.survival_interval(5000, conditional_after=3000).iloc[0]

    def statistic(survival):
        def deviance(u):
            shape = np.exp(u[0])
            return -2 * weibull_log_likelihood(
                np.log((8000**shape - 3000**shape) / -np.log(survival)) / shape, u[0], HOURS, FAILED
            )

        return least(deviance, [0.0]) + 2 * FIT.log_likelihood_

    assert list(map(statistic, (estimate, lower, upper))) == pytest.approx([0, C95, C95], abs=1e-6)
    assert FIT.quantile_interval(1 - lower, conditional_after=3000)["lower"].item() == pytest.approx(5000)
    law = stats.weibull_min(FIT.rho_, scale=FIT.lambda_)
    assert FIT.mean_interval(conditional_after=3000)["estimate"].item() == pytest.approx(
        law.expect(lb=3000, conditional=True) - 3000
    )
    assert FIT.cumulative_density_interval([0, 5000], conditional_after=3000).values.ravel() == pytest.approx(
        [0, 0, 0, 1 - estimate, 1 - upper, 1 - lower]
    )
    pd.testing.assert_frame_equal(FIT.survival_interval(5000, conditional_after=0), FIT.survival_interval(5000))
    late = ParametricLRFitter(landmark=1000, calibration="chi2").fit(HOURS, FAILED)
    np.testing.assert_allclose(late.survival_interval(500, conditional_after=1000), late.survival_interval(1500))
    with pytest.raises(ValueError, match="ages from 1000 on"):
        late.survival_interval(500, conditional_after=999)


def test_arrhenius_and_the_acceleration_factor():
    inverse = 11604.518 / (MOTORS["temp"] + 273.15)
    by_hand = ParametricLRFitter("lognormal").fit(
        MOTORS.assign(arrhenius=inverse), "time", "event", formula="arrhenius"
    )
    beside = ParametricLRFitter("lognormal").fit(MOTORS.assign(arrhenius=0), "time", "event", formula="arrhenius(temp)")
    for fitter in (pickle.loads(pickle.dumps(ARRHENIUS)), beside):
        np.testing.assert_allclose(fitter.interval(), by_hand.interval())
        np.testing.assert_allclose(
            fitter.mean_interval({"temp": 150}), by_hand.mean_interval({"arrhenius": inverse[0]})
        )
    assert ARRHENIUS.params_["arrhenius(temp)"] == pytest.approx(0.855258147)  # R's survreg
    gaps = 11604.518 * (1 / 443.15 - 1 / np.array([493.15, 443.15, 423.15]))
    expected = np.exp(np.outer(gaps, by_hand.interval().loc["arrhenius"]))
    expected[2] = expected[2, [0, 2, 1]]
    np.testing.assert_allclose(ARRHENIUS.acceleration_interval({"temp": [220, 170, 150]}, use={"temp": 170}), expected)
    bound = ARRHENIUS.acceleration_interval({"temp": 220}, use={"temp": 170}, alpha=0.025, alternative="less")
    np.testing.assert_allclose(bound.iloc[0], [expected[0, 0], 0, expected[0, 2]])
    for call, message in [
        (lambda: ARRHENIUS.mean_interval({"temp": -300}), "degrees Celsius"),
        (lambda: ARRHENIUS.acceleration_interval({"temp": 1}, use={"temp": [1, 2]}), "one row"),
        (lambda: FIT.acceleration_interval(None, use=None), "no stresses"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_shape_and_scale_are_components(ax):
    shape, scale = FIT.shape_interval().iloc[0], FIT.scale_interval().iloc[0]
    assert FIT.test({"shape": shape["lower"]}, alternative="greater").p_value == pytest.approx(0.025)
    assert FIT.test("shape").p_value == FIT.test({"sigma": 1}).p_value and FIT.test({"shape": 2}).theta["shape"] == 2
    both = FIT.test(pd.Series({"shape": 2, "scale": 2e4})).test_statistic
    assert both == pytest.approx(
        2 * (FIT.log_likelihood_ - weibull_log_likelihood(np.log(2e4), np.log(2), HOURS, FAILED))
    )
    assert FIT.profile(scale[1:], component="scale")["p"].tolist() == pytest.approx([0.05] * 2)
    assert FIT.test({"scale": -1}).p_value == FIT.test({"shape": 0}).p_value == 0
    region = FIT.confidence_region(["shape", "scale"])
    values = weibull_log_likelihood(
        np.log(region["scale"].to_numpy()), np.log(region["shape"].to_numpy()), HOURS, FAILED
    )
    np.testing.assert_allclose(2 * (FIT.log_likelihood_ - values), stats.chi2.isf(0.05, 2), rtol=1e-6)
    assert FIT.plot_confidence_region(["shape", "scale"], ax).lines[1].get_xydata()[0] == pytest.approx(
        [FIT.rho_, FIT.lambda_]
    )
    ax.clear()
    assert FIT.plot(ax, component="shape").get_xlabel() == "shape" and ax.texts[0].get_text() == "0.606"
    many = elsurv.fit_many(
        ParametricLRFitter(calibration="chi2"),
        FANS.assign(lot=0),
        "hours",
        "failed",
        by="lot",
        theta={"shape": 2, "scale": 2e4},
    )
    assert many["p"].tolist() == pytest.approx([FIT.test({"scale": 2e4}).p_value, FIT.test({"shape": 2}).p_value])
    named = ParametricLRFitter(calibration="chi2").fit(HOURS, FAILED, X=pd.DataFrame({"shape": np.arange(70) % 2}))
    assert named.test({"shape": 0}).p_value == named.summary.loc["shape", "p"]
    assert (
        ARRHENIUS.test({"shape": 2, "arrhenius(temp)": 1}).p_value
        == ARRHENIUS.test({"sigma": 0.5, "arrhenius(temp)": 1}).p_value
    )
    for call, message in [
        (lambda: ARRHENIUS.test({"scale": 1}), "quantity='scale'"),
        (lambda: FIT.test({"shape": 1, "sigma": 1}), "two names"),
        (
            lambda: ParametricLRFitter(shape=2, calibration="chi2").fit(HOURS, FAILED).test({"shape": 1}),
            "shape is fixed",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_printed_summary_does_not_test_the_intercept():
    table = ParametricLRFitter().fit(MOTORS, "time", "event", formula="temp").to_frame()
    assert table.loc["Intercept", "p"] == "" and table.loc["shape", "p"] == table.loc["sigma", "p"] != ""


def test_laws_are_compared():
    page = compare_distributions(HOURS, FAILED, quantile=0.05, alpha=0.1, landmark=100, weights=np.full(70, 2))
    table = page.summary
    for law, row in table.iterrows():
        own = ParametricLRFitter(law, alpha=0.1, landmark=100).fit(HOURS, FAILED, weights=np.full(70, 2))
        expected = [own.AIC_, own.AIC_ - table["AIC"].min(), own.log_likelihood_, *own.quantile_interval(0.05).iloc[0]]
        assert row[:-1].tolist() == pytest.approx(expected)
    assert table["AIC"].is_monotonic_increasing and list(page.fitters_) == table.index.tolist() and len(table) == 4
    assert "140 units, 24 failures" in repr(page) and "B5 life (90% CI)" in repr(page) and "past 100" in repr(page)
    assert compare_distributions(HOURS, FAILED, calibration="chi2").to_frame().loc["weibull"].tolist() == [
        "274.3",
        "2.0",
        "3137 (1420, 5662)",
    ]
    panels = pickle.loads(pickle.dumps(page)).plot()
    assert [panel.get_legend().get_texts()[0].get_text() for panel in panels] == [
        f"{law}, AIC {aic:.1f}" for law, aic in table["AIC"].items()
    ]
    with pytest.warns(NotesWarning, match="no fit"):
        one = compare_distributions([1, 2, 3], [0, 0, 1], distributions=["weibull", "exponential"])
    assert one.to_frame().loc["weibull"].tolist() == ["NE", "NE", "NE [1]"] and len(one.plot(pyplot.subplots()[1])) == 1
    with pytest.warns(WeightsWarning) as caught:
        compare_distributions(HOURS, FAILED, weights=np.full(70, 1.5), calibration="chi2")
    assert len(caught) == 1
    for call, message in [
        (lambda: compare_distributions(HOURS, 0 * FAILED), "no failures"),
        (lambda: compare_distributions(HOURS, FAILED, weights=np.full(70, 1.5)), "not whole numbers"),
        (lambda: compare_distributions(FANS, "hours"), "takes columns"),
        (lambda: compare_distributions(HOURS, distributions=[]), "is empty"),
        (lambda: page.plot(panels[:2]), "must hold 4 axes"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_each_laws_panel_is_large_enough_to_read():
    panels = compare_distributions(HOURS, FAILED).plot()
    panels[0].figure.canvas.draw()
    assert min(min(panel.bbox.size) / panel.figure.dpi for panel in panels) > 2  # Inches.


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def is_clear(ax):
    """Say whether every point is on the sheet, and none is under the legend."""
    ax.figure.canvas.draw()
    points = ax.transData.transform(np.vstack([line.get_xydata() for line in ax.lines if line.get_marker() == "o"]))
    return ax.bbox.count_contains(points) == len(points) and not ax.get_legend().get_window_extent().count_contains(
        points
    )


def test_probability_plots_overlay(ax):
    FIT.plot_probability(ax, label="fans")
    ParametricLRFitter("lognormal").fit([1, 2, 3, 5], label="fuses").plot_probability(ax)
    assert legend(ax) == ["fans", "fuses"] and is_clear(ax) and ax.get_title() == "Weibull probability paper"
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "10", "100", "1000", "10,000"]
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) > 8 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    crowded = ARRHENIUS.plot_probability(pyplot.subplots(figsize=(5, 3))[1], X={"temp": 130}, label="motors")
    assert legend(crowded)[-1] == "motors: temp=130" and is_clear(crowded)
    assert crowded.get_legend().get_window_extent().x0 > crowded.bbox.x1


def test_the_plots_of_two_populations_and_of_modes(ax):
    two = elsurv.TwoSampleParametricLRFitter().fit(FLUID, "time", group_col="voltage")
    x, y = two.plot_probability(ax, color=["red", "blue"], label="kV").lines[2].get_data()
    np.testing.assert_allclose(y, 1 - two.fitters_[38].survival_function_at_times(x))
    assert legend(ax) == ["kV: 34", "kV: 38"] and is_clear(ax) and ax.lines[3].get_color() == "blue"
    modes = elsurv.FailureModesLRFitter().fit(TIME, MODE)
    ax = modes.plot_probability(pyplot.subplots()[1])
    x, y = ax.lines[0].get_data()
    failed = modes.cumulative_density_interval(x)
    np.testing.assert_allclose(y, failed["estimate"])
    assert (
        np.isclose(ax.collections[0].get_paths()[0].vertices[:, 1], failed["upper"].iloc[9]).any()
        and len(ax.collections) == 1
    )
    assert legend(ax) == ["system", "mode 1", "mode 2"] and is_clear(ax)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), (np.arange((MODE > 0).sum()) + 0.5) / 40)


def test_a_life_stress_plot(ax):
    b10, b50, failed, running, use = ARRHENIUS.plot_life_stress(ax, use={"temp": 130}).lines
    ends = ARRHENIUS.quantile_interval([0.1, 0.5], {"temp": [130, 220]})
    np.testing.assert_allclose(np.ravel([b10.get_ydata()[[0, -1]], b50.get_ydata()[[0, -1]]], "F"), ends["estimate"])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(ends["upper"].iloc[0])
    for line, rows in ((failed, "event == 1"), (running, "event == 0")):
        np.testing.assert_array_equal(line.get_xydata(), MOTORS.query(rows)[["temp", "time"]])
    assert use.get_xdata()[0] == 130 and (ax.get_xlabel(), ax.get_yscale(), len(ax.collections)) == ("temp", "log", 1)
    two = ParametricLRFitter().fit(
        MOTORS.assign(make=np.resize(["a", "b"], 40)), "time", "event", formula="temp + make"
    )
    ax = two.plot_life_stress(pyplot.subplots()[1], stress="temp", quantiles=0.2, ci_show=False)
    assert legend(ax)[::3] == ["make=a, B20 life", "make=b, B20 life"] and not ax.collections
    assert ax.lines[3].get_ydata()[0] == pytest.approx(
        two.quantile_interval(0.2, {"temp": 150, "make": "b"})["estimate"].item()
    )
    many = ParametricLRFitter().fit(HOURS, FAILED, X=np.arange(70) % 13)
    for call, message in [
        (two.plot_life_stress, "must name one"),
        (FIT.plot_life_stress, "must name one"),
        (lambda: two.plot_life_stress(stress="make"), "column of numbers"),
        (many.plot_life_stress, "over 12 values"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
