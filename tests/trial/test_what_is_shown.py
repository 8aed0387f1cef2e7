"""A page or a figure says what its numbers are: adjusted or not, stratified or not, and from which origin."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import elsurv
from elsurv import compare_groups
from elsurv.estimands import restricted_mean, survival_at
from tests.support import quiet

pytestmark = quiet

DF = elsurv.datasets.load_veteran().assign(
    old=lambda df: 1 * (df["age"] > 62), w=lambda df: df["age"] / 50, prior=np.arange(137) % 3
)
COLUMNS = "time", "died", "trt"
NUMBERS = ["estimate", "lower", "upper"]


def report(**options):
    return compare_groups(
        DF, *COLUMNS, by="old", tau=90, measures=["rmst", "average_hazard", "hazard_ratio"], **options
    )


def texts(ax):
    return "\n".join(text.get_text() for text in ax.texts)


@pytest.mark.parametrize(
    ("options", "contrast", "kind", "words"),
    [
        ({"covariates": "karno"}, "ratio", "adjusted ratio", "adjusted for karno"),
        ({"covariates": "karno"}, "difference", "adjusted difference", "adjusted for karno"),
        ({"strata_col": "prior"}, "ratio", "ratio", "stratified by prior"),
        ({"strata_col": "prior"}, "difference", "stratified difference", "stratified by prior"),
        ({"weights_col": "w"}, "ratio", "ratio", "weighted by w"),
    ],
)
def test_subgroups_are_adjusted_as_the_report_is(options, contrast, kind, words):
    own = report(**options)
    measure = "hazard_ratio" if contrast == "ratio" else "rmst"
    expected = own.summary.query(f"measure == {measure!r} and kind == {kind!r}")["estimate"]
    ax = own.plot_forest(Figure().subplots(), contrast=contrast)
    assert_allclose(ax.lines[0].get_xdata()[2:], expected)
    assert f"Estimates are {words}." in texts(ax)
    table = own.subgroup_table(contrast=contrast)
    assert f"estimates = {words}\n" in str(table)
    assert_allclose(table.to_frame(decimals=3).iloc[2:, 2].str.split().str[0].astype(float), expected, atol=1e-3)


def test_a_measure_that_cannot_be_adjusted_says_so():
    options = {"covariates": "karno", "strata_col": "prior"}
    assert "estimates = unadjusted; unstratified\n" in str(report(**options).subgroup_table("average_hazard"))
    ax = compare_groups(DF, *COLUMNS, measures=["median", "hazard_ratio"], **options).plot_forest(Figure().subplots())
    assert "Median: unadjusted; unstratified.\nHazard ratio: adjusted for karno; stratified by prior." in texts(ax)
    assert "estimates =" not in str(report().subgroup_table())


@pytest.mark.parametrize("contrast", ["ratio", "difference"])
def test_the_interaction_is_that_of_the_adjusted_effects(contrast):
    parts = [rows for _, rows in DF.groupby("old")]
    if contrast == "ratio":
        fits = [elsurv.CoxPHELFitter().fit(rows, *COLUMNS[:2], formula="trt + karno") for rows in parts]
    else:
        options = {"group_col": "trt", "covariates": "karno"}
        fits = [elsurv.TwoSampleMeanELFitter(restricted_mean(90)).fit(rows, *COLUMNS[:2], **options) for rows in parts]
    tests = [lambda value, fit=fit: fit.test({"trt": value} if contrast == "ratio" else value) for fit in fits]
    ends = sorted(np.ravel(fit.estimate_)[0] for fit in fits)
    least = optimize.minimize_scalar(lambda v: sum(stats.chi2.isf(test(v).p_value, 1) for test in tests), bounds=ends)
    found = report(covariates="karno").interactions(contrast=contrast)["p"].item()
    assert found == pytest.approx(stats.chi2.sf(least.fun, 1), rel=1e-4)


def test_the_figures_hazard_ratio_is_the_adjusted_one():
    legend = report(covariates="karno").plot(Figure().subplots(), annotate=True).get_legend()
    ratio = elsurv.CoxPHELFitter().fit(DF, *COLUMNS[:2], formula="trt + karno").hazard_ratios_["trt"]
    assert legend.get_title().get_text() == "Hazard ratio (95% CI)\nadjusted for karno"
    assert legend.get_texts()[1].get_text().startswith(f"trt 2: {ratio:.2f} (")


LATER = DF[DF["time"] > 30]


@pytest.mark.parametrize("calibration", ["auto", "chi2"])
@pytest.mark.parametrize(
    "make",
    [
        lambda zero, **own: elsurv.TwoSampleMeanELFitter([restricted_mean(90 + zero), survival_at(60 + zero)], **own),
        lambda zero, **own: elsurv.TwoSampleMeanELFitter(**own),
        lambda zero, **own: elsurv.TwoSampleQuantileELFitter(**own),
    ],
)
def test_a_ratio_past_a_landmark_is_that_of_a_clock_that_starts_there(make, calibration):
    options = {"contrast": "ratio", "calibration": calibration}
    found = make(30, landmark=30, **options).fit(DF, *COLUMNS[:2], group_col="trt")
    expected = make(0, **options).fit(LATER["time"] - 30, LATER["died"], groups=LATER["trt"])
    assert_allclose(found.summary, expected.summary, rtol=1e-6)
    theta = np.full(len(found.summary), 0.7)
    assert found.test(theta).p_value == pytest.approx(expected.test(theta).p_value, rel=1e-6)
    assert found.to_markdown().count("counted from the landmark") == 1


def test_a_ratio_of_quantiles_past_a_landmark_can_be_zero():
    rows = {"durations": [11, 12, 13, 14, 11, 11.5, 12, 16], "groups": [0] * 4 + [1] * 4}
    options = {"quantile": 0.1, "contrast": "ratio", "calibration": "chi2"}
    found = elsurv.TwoSampleQuantileELFitter(landmark=10, **options).fit(**rows)
    expected = elsurv.TwoSampleQuantileELFitter(**options).fit(
        np.subtract(rows["durations"], 10), groups=rows["groups"]
    )
    assert_allclose(found.interval(), expected.interval())
    assert 0 < found.test(0).p_value == pytest.approx(expected.test(0).p_value)


def test_so_is_a_ratio_of_parametric_lives():
    """An exponential life has no memory, so the two fits are of one model."""
    found = elsurv.TwoSampleParametricLRFitter("exponential", landmark=30, calibration="chi2")
    expected = elsurv.TwoSampleParametricLRFitter("exponential", calibration="chi2")
    found.fit(DF, *COLUMNS[:2], group_col="trt")
    expected.fit(LATER["time"] - 30, LATER["died"], groups=LATER["trt"])
    assert_allclose(found.summary, expected.summary, rtol=1e-6)
    assert "counted from the landmark" in found.to_markdown()


def test_the_reports_times_count_from_the_landmark_and_say_so():
    options = {"measures": ["follow_up", "median", "quantile", "rmst", "survival"], "quantiles": 0.25}
    found = compare_groups(DF, *COLUMNS, landmark=30, tau=120, times=90, **options)
    expected = compare_groups(LATER.assign(time=LATER["time"] - 30), *COLUMNS, tau=90, times=60, **options)
    assert_allclose(found.summary[NUMBERS], expected.summary[NUMBERS], rtol=1e-6)
    assert found.to_frame().index.tolist()[3:] == [
        *["Median follow-up from 30", "Median from 30", "Time from 30 to 25% with the event"],
        *["RMST from 30 to 120", "Survival at 90"],
    ]
    assert "NR is not reached." in str(found)


def test_two_curves_have_one_test_of_equality():
    ratio, difference = (
        elsurv.TwoSampleSurvivalELFitter(contrast).fit(DF, *COLUMNS[:2], group_col="trt").test().p_value
        for contrast in ("ratio", "difference")
    )
    assert ratio == pytest.approx(difference)


@pytest.mark.parametrize("calibration", ["auto", "chi2"])
def test_an_arm_that_dies_out_before_others_enter_is_no_crash(calibration):
    df = pd.DataFrame({"t": [4.0, 1, 2, 2], "e": [0, 1, 1, 0], "arm": [1, 0, 0, 1], "start": [3.31, 0.8, 1.67, 1.84]})
    table = compare_groups(df, "t", "e", "arm", entry_col="start", times=[3], calibration=calibration).summary
    assert (table["estimate"].notna() | table["p"].notna() | (table["note"] != "")).all()


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ({"t": [2, 1, 2], "e": [0, 0, 1], "arm": [0, 1, 2], "start": [1, 0.46, 0]}, {"times": 2}),
        (
            {"t": [1, 3, 4, 1, 1, 3, 1, 5], "e": [0, 1, 1, 1, 1, 1, 0, 1], "arm": [0, 1] * 4}
            | {"start": [0, 0, 0, 0.95, 0.49, 0.15, 0.75, 4.44], "s": [1, 0, 1, 1, 0, 0, 0, 0]},
            {"strata_col": "s", "measures": "average_hazard"},
        ),
    ],
)
def test_nor_are_other_tiny_samples(rows, options):
    table = compare_groups(pd.DataFrame(rows), "t", "e", "arm", entry_col="start", **options).summary
    assert (table["estimate"].notna() | table["p"].notna() | (table["note"] != "")).all()
