"""The attributes, pages and plots of the Kaplan–Meier and Nelson–Aalen curves, and their fit with lifelines."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines.plotting import add_at_risk_counts, rmst_plot
from lifelines.utils import median_survival_times, restricted_mean_survival_time

import elsurv
from elsurv import KaplanMeierELFitter, NelsonAalenELFitter
from elsurv.datasets import load_channing
from tests.support import E, T, quiet, shaded, veteran_design

PAIRS = [
    (KaplanMeierELFitter, lifelines.KaplanMeierFitter, {}),
    (NelsonAalenELFitter, lifelines.NelsonAalenFitter, {"nelson_aalen_smoothing": False}),
]


def lifelines_script(fitter, ax):
    df = load_channing().query("exit > entry and sex == 'Female'")
    fitter.fit(df["exit"], df["died"], None, df["entry"], "women", 0.1)
    # Plots are not compared, and lifelines 0.30.0 cannot draw its own at-risk table on recent numpy.
    ours = isinstance(fitter, (KaplanMeierELFitter, NelsonAalenELFitter))
    fitter.plot(ax=ax, show_censors=True, ci_show=True, at_risk_counts=ours)
    results = [fitter.event_table, fitter.timeline, fitter.predict(900), fitter.predict([900, 1000]), fitter.label]
    results += [list(fitter.confidence_interval_), fitter.durations, fitter.subtract(fitter)]
    if isinstance(fitter, lifelines.NelsonAalenFitter):
        fitter.plot_cumulative_hazard(ax=ax, loc=slice(800, 1000))
        fitter.plot_hazard(bandwidth=50, ax=ax)
        return [
            *results,
            fitter.cumulative_hazard_,
            fitter.cumulative_hazard_at_times([950]),
            fitter.smoothed_hazard_(50),
        ]
    for plot in fitter.plot_survival_function, fitter.plot_cumulative_density, fitter.plot_loglogs:
        plot(ax=ax)
    rmst_plot(fitter, t=1000, ax=ax)
    results += [
        fitter.survival_function_,
        fitter.cumulative_density_,
        fitter.median_survival_time_,
        fitter.percentile(0.7),
    ]
    results += [median_survival_times(fitter), restricted_mean_survival_time(fitter, t=1000)]
    results += [fitter.survival_function_at_times([900, 950]), fitter.cumulative_density_at_times(900)]
    results += [list(fitter.confidence_interval_cumulative_density_), fitter.conditional_time_to_event_]
    fitter.fit(T, E, timeline=np.arange(20), ci_labels=["a", "b"], label="again", weights=np.arange(1, 9))
    return [*results, fitter.survival_function_, list(fitter.confidence_interval_), fitter.event_table]


VETERAN = veteran_design()
VETERAN_ROWS = VETERAN["time"], VETERAN["died"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("ours", "theirs", "options"), PAIRS)
def test_a_lifelines_script_runs_unchanged(ours, theirs, options, ax):
    with np.errstate():
        pairs = zip(lifelines_script(ours(**options), ax), lifelines_script(theirs(**options), ax), strict=True)
    for found, expected in pairs:
        if isinstance(expected, pd.DataFrame):
            pd.testing.assert_frame_equal(found, expected, check_index_type=False)
        elif isinstance(expected, pd.Series):
            pd.testing.assert_series_equal(found, expected)
        else:
            assert found == pytest.approx(expected)


@pytest.mark.parametrize("kind", [KaplanMeierELFitter, NelsonAalenELFitter])
def test_lifelines_own_at_risk_counts_accept_a_curve(kind, ax):
    fitter = kind().fit(T, E)
    add_at_risk_counts(fitter, ax=fitter.plot(ax), xticks=[4, 12], rows_to_show=["At risk"])
    assert [label.get_text().split()[-1] for label in ax.figure.axes[1].get_xticklabels()] == ["6", "2"]


def test_a_timeline_changes_no_estimate():
    full, coarse = KaplanMeierELFitter().fit(T, E), KaplanMeierELFitter().fit(T, E, timeline=[0, 10])
    assert (coarse.median_survival_time_, coarse.predict(7)) == (8, full.predict(7))
    np.testing.assert_allclose(coarse.interval(), full.survival_interval([0, 10]))


def test_a_landmark_restarts_the_curve():
    curve = KaplanMeierELFitter(landmark=7).fit(T, E)
    assert curve.survival_function_.iloc[:, 0].to_dict() == {7: 1, 8: 0.75, 11: 0.75, 13: 0.375, 16: 0.375}


def test_one_sided_limits_and_the_cumulative_density():
    curve = KaplanMeierELFitter().fit(T, E)
    assert curve.survival_interval(7, alternative="greater").iloc[0, 1:].tolist() == [
        curve.survival_interval(7, alpha=0.1).iloc[0, 1],
        1,
    ]
    np.testing.assert_allclose(
        curve.confidence_interval_cumulative_density_, 1 - curve.confidence_interval_.iloc[:, ::-1]
    )


@pytest.mark.filterwarnings("ignore:Approximating using")
def test_a_curves_attributes_are_lifelines_own():
    options = {"entry": VETERAN["start"] - 0.5 * (VETERAN["start"] > 0), "weights": VETERAN["n"], "label": "mine"}
    ours, theirs = (
        kind().fit(*VETERAN_ROWS, **options) for kind in (elsurv.KaplanMeierELFitter, lifelines.KaplanMeierFitter)
    )
    for name in ("durations", "event_observed", "entry", "weights", "timeline", "median_survival_time_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name))
    for name in ("survival_function_", "cumulative_density_", "event_table", "conditional_time_to_event_"):
        pd.testing.assert_frame_equal(
            getattr(ours, name).iloc[:140], getattr(theirs, name).iloc[:140], check_dtype=False, check_names=False
        )
    for name in ("survival_function_at_times", "cumulative_density_at_times", "predict"):
        np.testing.assert_allclose(getattr(ours, name)([5, 95.7]), getattr(theirs, name)([5, 95.7]))
    np.testing.assert_allclose(ours.predict([5, 95.7], interpolate=True), theirs.predict([5, 95.7], interpolate=True))
    assert ours.percentile(0.8) == theirs.percentile(0.8) and ours.survival_function_at_times(5, "a").name == "a"
    assert ours.at_risk_at_times([-1, 100]).tolist() == [0, VETERAN.query("start - 0.5 < 100 <= time")["n"].sum()]
    np.testing.assert_allclose(ours._cumulative_sq_[:-1], theirs._cumulative_sq_[:-1])
    ours, theirs = (
        kind(nelson_aalen_smoothing=False).fit(*VETERAN_ROWS)
        for kind in (elsurv.NelsonAalenELFitter, lifelines.NelsonAalenFitter)
    )
    np.testing.assert_allclose(ours._cumulative_sq, theirs._cumulative_sq)
    assert ours.cumulative_hazard_at_times([30, 100]).tolist() == pytest.approx([0.35265836798, 0.86331612241])  # R.


def test_a_curves_labels_level_and_page():
    curve = elsurv.KaplanMeierELFitter().fit_right_censoring(*VETERAN_ROWS, alpha=0.2, ci_labels=["low", "high"])
    assert curve.confidence_interval_.columns.tolist() == ["low", "high"] and "lower 80%" in curve.summary
    np.testing.assert_allclose(curve.summary, elsurv.KaplanMeierELFitter().fit(*VETERAN_ROWS).interval(alpha=0.2))
    assert (
        "median: 80 (80% interval: {:g} to {:g})".format(*curve.quantile_interval().iloc[0, 1:]) in curve.to_markdown()
    )
    assert "20 of 102 times are shown" in curve.to_markdown() and curve.to_frame().index[[0, -1]].tolist() == [
        "0",
        "999",
    ]
    for labels in ("ab", ["a"]):
        with pytest.raises(ValueError, match="two names"):
            curve.fit(*VETERAN_ROWS, ci_labels=labels)
    with pytest.raises(ValueError, match="between 0 and 1"):
        curve.percentile(50)
    with pytest.raises(ValueError, match="must be False"):
        elsurv.NelsonAalenELFitter(nelson_aalen_smoothing=True)


@pytest.mark.parametrize("method", ["plot_survival_function", "plot_cumulative_density"])
def test_a_curves_plot_draws_its_limits_its_band_and_those_at_risk(method, ax):
    curve = elsurv.KaplanMeierELFitter().fit(T, E)
    shown = (lambda values: 1 - values) if "density" in method else np.asarray
    getattr(curve, method)(ax, band=(3, 8), at_risk_counts=True)
    line, *band = ax.lines
    np.testing.assert_allclose(line.get_ydata(), shown(curve.estimate_))
    np.testing.assert_allclose(shaded(ax), np.unique(shown(curve.confidence_interval_).round(9)))
    np.testing.assert_allclose(
        np.transpose([own.get_ydata() for own in band]), shown(curve.confidence_band(3, 8).iloc[:, 1:])
    )
    assert ax.get_legend().get_texts()[1].get_text() == "95% simultaneous band"
    assert [text.get_text() for text in ax.texts if text.xy[0] == 10] == ["3"]
    curve.plot_loglogs(ax=ax.figure.add_subplot())


@quiet
def test_a_curve_is_interpolated_only_on_request():
    fitter = elsurv.KaplanMeierELFitter().fit(T, E)
    assert fitter.predict(2.5) == pytest.approx(7 / 8)
    assert fitter.predict(2.5, interpolate=True) == pytest.approx(13 / 16)


@quiet
@pytest.mark.parametrize(
    ("method", "columns"),
    [("fit", (T, E)), ("fit_left_censoring", (T, E)), ("fit_interval_censoring", (T, np.where(E, T + 2, np.inf)))],
)
def test_the_interval_of_one_minus_survival(method, columns):
    curve = getattr(KaplanMeierELFitter(alpha=0.1), method)(*columns, timeline=[4, 9])
    table = curve.cumulative_density_interval([4, 9])
    assert list(table) == ["estimate", "lower", "upper"] and table.index.tolist() == [4, 9]
    np.testing.assert_allclose(table["estimate"], curve.cumulative_density_at_times([4, 9]))
    np.testing.assert_allclose(table[["lower", "upper"]], curve.confidence_interval_cumulative_density_)
    below, above = (curve.cumulative_density_interval(9, alpha=0.05, alternative=side) for side in ("less", "greater"))
    assert below.iloc[0, 1:].tolist() == pytest.approx([0, table.loc[9, "upper"]])
    assert above.iloc[0, 1:].tolist() == pytest.approx([table.loc[9, "lower"], 1])
    with pytest.raises(ValueError, match="`alternative` must be one of"):
        curve.cumulative_density_interval(9, alternative="both")
