"""The cause-specific and Fine–Gray models, against R and against rows written out in full."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import elsurv
from elsurv import CoxPHELFitter, FineGrayELFitter
from elsurv.datasets import load_mgus2
from elsurv.exceptions import CompetingRisksWarning, NotEstimableError, UnsupportedError
from tests.cox.support import competing_risks_frame, fine_gray, written_out
from tests.support import C95, peak_megabytes, quiet, shaded

MGUS = load_mgus2()
ROWS = {"duration_col": "time", "event_col": "cause", "formula": "age + male"}
MAN = {"age": 70, "male": 1}


def test_a_cause_censors_the_others():
    words = MGUS.assign(cause=MGUS["cause"].map({0: "censored", 1: "progression", 2: "death"}))
    named = CoxPHELFitter(cause="progression", firth=True).fit(words, **ROWS)
    recoded = CoxPHELFitter(firth=True).fit(MGUS.assign(cause=MGUS["cause"] == 1), **ROWS)
    pd.testing.assert_frame_equal(named.summary, recoded.summary)
    assert "log cause-specific hazard ratios" in named.to_markdown()
    assert "progression, beside 860 competing events" in named.to_markdown()


@pytest.mark.parametrize(
    "predict",
    [
        lambda cox: cox.survival_interval(120, MAN),
        lambda cox: cox.restricted_mean_interval(120, MAN),
        lambda cox: cox.baseline_survival_,
        lambda cox: cox.predict_survival_function(MAN),
        lambda cox: cox.predict_percentile(MAN, 0.9),
        lambda cox: cox.predict_expectation(MAN),
        lambda cox: cox.plot_survival_function(MAN, ci_show=False).lines[-1].get_ydata(),
    ],
)
def test_cause_specific_survival_warns_that_it_is_no_risk(predict):
    with pytest.warns(CompetingRisksWarning, match="overstates the risk of cause 1"):
        found = predict(CoxPHELFitter(cause=1).fit(MGUS, **ROWS))
    assert_allclose(found, predict(CoxPHELFitter(cause=1).fit(MGUS.assign(cause=MGUS["cause"] % 2), **ROWS)))


def test_fine_gray_against_r():
    """From survival's finegray and coxph, with a cluster for each subject."""
    fitter = FineGrayELFitter(1).fit(MGUS, **ROWS)
    assert_allclose(fitter.params_, [-0.01730170508, -0.25975679140], rtol=1e-6)
    assert_allclose(fitter.standard_errors_, [0.005702931635, 0.185634694771], rtol=1e-6)
    assert_allclose(
        fitter.predict_cumulative_incidence(MAN, [120, 240])[0], [0.055471957566, 0.087057025222], rtol=1e-6
    )
    by_sex = FineGrayELFitter(2, strata="male").fit(MGUS, "time", "cause", formula="age")
    assert_allclose([by_sex.params_["age"], by_sex.standard_errors_["age"]], [0.05867511953, 0.003685890525], rtol=1e-6)
    assert "log subdistribution hazard ratios" in fitter.to_markdown()
    assert fitter.plot().get_xlabel() == "subdistribution hazard ratio"


@pytest.mark.seeds(3)
def test_clusters_and_sampling_weights_against_rows_written_out(seed):
    df = competing_risks_frame(seed).assign(w=lambda d: d["w"] + 0.5)
    ours, theirs = fine_gray(df, "breslow", weights_col="w", cluster_col="site"), written_out(df, "site")
    pd.testing.assert_frame_equal(ours.summary, theirs.summary, rtol=1e-6)
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_)
    row = {"a": 1, "b": 0, "stratum": 1}
    assert_allclose(ours.incidence_interval(5, row), 1 - theirs.survival_interval(5, row).iloc[:, [0, 2, 1]], rtol=1e-6)


@pytest.mark.seeds(3)
def test_subjects_are_the_sandwichs_units(seed):
    df = competing_risks_frame(seed).assign(w=1.0)
    ours, theirs = fine_gray(df, "breslow"), written_out(df, "id")
    assert_allclose(ours.variance_matrix_, theirs.variance_matrix_, rtol=1e-7)
    for limit in ours.interval().loc["a", "lower":]:
        assert theirs.test({"a": limit}).test_statistic == pytest.approx(C95, rel=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_counts_are_repeated_rows(ties):
    df = competing_risks_frame(4)
    counted, repeated = fine_gray(df, ties, weights_col="w"), fine_gray(df.loc[df.index.repeat(df["w"])], ties)
    pd.testing.assert_frame_equal(counted.summary, repeated.summary, rtol=1e-7)
    row = {"a": 1, "b": 0, "stratum": 1}
    assert_allclose(counted.incidence_interval(5, row), repeated.incidence_interval(5, row), rtol=1e-7)


def test_with_no_effect_the_hazard_is_that_of_aalen_and_johansen():
    twice = pd.concat([MGUS.assign(x=0), MGUS.assign(x=1)])
    jumps = FineGrayELFitter(1, ties="breslow").fit(twice, "time", "cause", formula="x").baseline_hazard_.iloc[:, 0]
    curve = elsurv.AalenJohansenELFitter().fit(MGUS["time"], MGUS["cause"], event_of_interest=1)
    assert 1 - (1 - jumps.loc[:240]).prod() == pytest.approx(curve.incidence_interval(240)["estimate"].item())


def test_with_no_competing_events_it_is_a_robust_cox_model_and_a_landmark_selects_rows():
    df = MGUS.assign(cause=MGUS["cause"] > 0)
    assert_allclose(FineGrayELFitter(1).fit(df, **ROWS).summary, CoxPHELFitter().fit(df, **ROWS, robust=True).summary)
    later = FineGrayELFitter(1, landmark=60).fit(MGUS, **ROWS)
    assert_allclose(later.summary, FineGrayELFitter(1).fit(MGUS.query("time > 60"), **ROWS).summary)


def test_hazards_that_differ_vastly_are_summed_without_loss():
    df = competing_risks_frame(1).assign(w=1.0)
    ours, theirs = (fit.test([25, 0]).test_statistic for fit in (fine_gray(df, "breslow"), written_out(df, "id")))
    assert ours == pytest.approx(theirs, rel=1e-8)


def test_incidence_bounds_and_the_plot():
    fitter = FineGrayELFitter(1, ties="breslow").fit(MGUS, **ROWS)
    estimate, lower, upper = fitter.incidence_interval(120, MAN, alpha=0.1).iloc[0]
    assert estimate == pytest.approx(fitter.predict_cumulative_incidence(MAN, 120).iloc[0, 0])
    assert_allclose(fitter.incidence_interval(120, MAN, alternative="less").iloc[0], [estimate, 0, upper])
    assert_allclose(fitter.incidence_interval(120, MAN, alternative="greater").iloc[0], [estimate, lower, 1])
    ax = fitter.plot_cumulative_incidence(MAN, color="red")
    times, heights = ax.lines[0].get_data()
    assert_allclose(heights, fitter.predict_cumulative_incidence(MAN, times)[0], atol=1e-12)
    assert shaded(ax).max() == pytest.approx(fitter.incidence_interval(times[-1], MAN)["upper"].item())
    assert ax.get_ylabel() == "cumulative incidence of cause 1" and ax.lines[0].get_color() == "red"


@quiet
@pytest.mark.parametrize("kind", [CoxPHELFitter, FineGrayELFitter])
def test_many_fits_and_screens(kind):
    df = MGUS.assign(part=np.where(MGUS["cause"].eq(2) & (MGUS.index < 30), 2, MGUS.index % 2))
    found = elsurv.fit_many(kind(cause=1), df, **ROWS, by="part")
    alone = kind(cause=1).fit(df.query("part == 1"), **ROWS)
    assert_allclose(found.query("part == 1")[["estimate", "lower", "upper"]], alone.interval(), rtol=1e-6)
    assert found.query("part == 2")["estimate"].isna().all() and found["events"].sum() == 2 * 115
    screened = elsurv.screen(kind(cause=1), MGUS["time"], MGUS["cause"], MGUS[["age"]], X=MGUS[["male"]])
    assert_allclose(screened.loc["age", :"upper"].astype(float), kind(cause=1).fit(MGUS, **ROWS).interval().loc["age"])


def test_no_row_is_repeated():
    rng = np.random.default_rng(0)
    rows = {"durations": rng.random(20_000), "events": rng.integers(3, size=20_000), "X": rng.normal(size=20_000)}
    assert peak_megabytes(lambda: FineGrayELFitter(1).fit(**rows).summary) < 12


def test_refusals():
    with pytest.raises(UnsupportedError, match="entry times"):
        FineGrayELFitter(1).fit(MGUS.assign(start=0), **ROWS, entry_col="start")
    with pytest.raises(ValueError, match="`calibration` must be one of"):
        FineGrayELFitter(1, calibration="bootstrap")
    with pytest.raises(ValueError, match="`ties` must be one of"):
        FineGrayELFitter(1, ties="exact")
    with pytest.raises(ValueError, match="cause= in FineGrayELFitter or CoxPHELFitter"):
        CoxPHELFitter().fit(MGUS, **ROWS)
    with pytest.raises(NotEstimableError, match="no robust variance"):
        FineGrayELFitter(1).fit(MGUS.assign(male=MGUS["cause"] == 2), **ROWS)
    with pytest.raises(AttributeError, match="predict_cumulative_incidence"):
        FineGrayELFitter(1).predict_median(MAN)
    for kind in (CoxPHELFitter, FineGrayELFitter):
        with pytest.raises(NotEstimableError, match=r"cause=3 appears nowhere.*\[?1, 2"):
            kind(cause=3).fit(MGUS, **ROWS)
        for cause in (0, "censored", [1], np.nan):
            with pytest.raises(ValueError, match="one kind of event"):
                kind(cause=cause)
