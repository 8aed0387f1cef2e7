"""The protocol's choices in the report: its rows against R, hand sums and the fitters, and what is refused."""

from typing import get_args

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import elsurv
from elsurv import compare_groups
from elsurv.datasets import load_mgus2
from elsurv.estimands import fleming_harrington, logrank, restricted_mean
from elsurv.exceptions import DataWarning
from elsurv.trial._settings import Measure
from tests.support import C95, quiet, veteran_design
from tests.trial.support import NUMBERS, pick

DF = veteran_design().assign(old=lambda df: df["age"] > 60)
ROWS = {"durations": DF["time"], "events": DF["died"], "groups": DF["trt"]}
WITH_A_CAUSE = "incidence", "time_lost", "subdistribution_hazard_ratio"
EVERYTHING = {"measures": [name for name in get_args(Measure) if name not in WITH_A_CAUSE], "periods": [60], "tau": 150}


def veteran(df=DF, arms="trt", **options):
    return compare_groups(df, "time", "died", arms, **options)


def test_measures_are_picked_and_ordered_and_titled():
    measures = ["logrank", "events", "period_hazard_ratio", "quantile", "rate", "person_time", "survival", "logrank"]
    report = veteran(measures=measures, periods=[200, 52], tau=90, title="Table 3", time_unit="days")
    assert report.summary["measure"].unique().tolist() == ["subjects", "events", "logrank", *measures[2:-1]]
    table = report.to_frame()
    assert table.index.tolist() == [
        *["Subjects", "Events", "Censored", "Log-rank test, likelihood ratio"],
        *["Hazard ratio, 0 to 52 days", "Hazard ratio, 52 to 200 days", "Hazard ratio, after 200 days"],
        *["Time to 25% with the event (days)", "Time to 75% with the event (days)", "Event rate, per 1,000 days"],
        *["Person-time (days)", "Survival at 90 days"],
    ]
    assert table["trt 1"].iloc[[1, 2, -2]].tolist() == ["64 (92.8%)", "5 (7.2%)", "7945"]
    page = repr(report)
    assert page.startswith("Table 3\n") and "tau = 90 days" in page and "rate is in events per 1,000 days" in page
    assert "RMST is" not in page and "NE is" not in page and "tau =" not in repr(veteran(measures="median"))
    # R gives 24.5, the middle of a stretch at which the curve is 0.75 exactly.
    assert pick(report, "quantile", "arm")[["time", "estimate"]].values.tolist() == [
        [0.25, 27],
        [0.25, 24],
        [0.75, 162],
        [0.75, 140],
    ]
    fitter = elsurv.TwoSampleQuantileELFitter(0.75, contrast="ratio").fit(**ROWS)
    np.testing.assert_allclose(pick(report, "quantile", "ratio")[[*NUMBERS, "p"]].iloc[1], fitter.summary.iloc[0, :4])


def test_arguments_add_their_own_rows_to_the_default():
    added = set(veteran(quantiles=0.1, periods=90).summary["measure"]) - set(veteran().summary["measure"])
    assert added == {"quantile", "period_hazard_ratio"}


def test_cox_rows_against_r():
    rows = pick(veteran(periods=[52, 200], ties="breslow", strata_col="celltype"), "period_hazard_ratio", "ratio")
    assert rows["time"].tolist() == [0, 52, 200]
    np.testing.assert_allclose(np.log(rows["estimate"]), [0.44120633264, -0.00867197652, -0.49860692069], rtol=1e-6)
    report = veteran(
        DF.assign(same=1, twice=2 * DF["karno"]), covariates=["karno", "celltype", "same", "twice"], calibration="chi2"
    )
    adjusted = pick(report, "hazard_ratio", "adjusted ratio").iloc[0]
    assert [np.log(adjusted["estimate"]), stats.chi2.isf(adjusted["p"], 1)] == pytest.approx([0.2617440901, 1.69741765])
    cox = elsurv.CoxPHELFitter(calibration="chi2").fit(DF, "time", "died", formula="trt + karno + celltype")
    np.testing.assert_allclose(adjusted[NUMBERS].tolist(), np.exp(cox.interval().loc["trt"]))
    assert report.to_frame().loc["  adjusted"].iloc[-1].tolist() == ["", "", "", "1.30 (0.88, 1.93)", "0.193"]
    for options, p in (({"arms": "celltype"}, 0.03102012787), ({"strata_col": "celltype"}, 0.2043638737)):
        assert veteran(measures="proportional_hazards", **options).summary["p"].iloc[-1] == pytest.approx(p)


@quiet
def test_periods_with_entry_a_landmark_and_firths_penalty():
    options = {"entry_col": "start", "weights_col": "n"}
    report = veteran(periods=[100, 2000], landmark=10, firth=True, **options)
    rows = pick(report, "period_hazard_ratio", "ratio")
    first = DF.query("start < 100").assign(died=DF["died"] * (DF["time"] <= 100), time=DF["time"].clip(upper=100))
    for row, df, landmark in ((0, first, 10), (1, DF, 100)):
        cox = elsurv.CoxPHELFitter(firth=True, landmark=landmark).fit(df, "time", "died", formula="trt", **options)
        np.testing.assert_allclose(rows[NUMBERS].iloc[row], np.exp(cox.interval().iloc[0]), rtol=1e-6)
    assert rows["time"].tolist() == [10, 100, 2000] and "no subjects" in rows["note"].iloc[2]
    assert "Cox's model, Efron's ties, Firth's penalty\n" in repr(report)


def test_a_cause_adds_fine_and_grays_ratio():
    """The values are from cmprsk's crr, with cengroup=male, once the ties are broken."""
    df, row = load_mgus2(), np.arange(1, 1385)
    df["untied"] = df["time"] + row % 997 / 1000 + row / 1e7
    report = compare_groups(df, "untied", "cause", "male", cause=1, covariates="age", tau=200)
    rows = report.summary.query("measure == 'subdistribution_hazard_ratio'")
    np.testing.assert_allclose(np.log(rows["estimate"]), [-0.20260016266, -0.234944165036], rtol=1e-6)
    fitter = elsurv.FineGrayELFitter(1).fit(df, "untied", "cause", formula="male", censoring_group_col="male")
    np.testing.assert_allclose(rows[NUMBERS].iloc[0], np.exp(fitter.interval().iloc[0]))
    assert "each of the censoring groups" in fitter.to_markdown() and "censoring groups" in str(fitter.report())
    assert "by Fine and Gray's, with each arm's own censoring\n" in repr(report)
    report = compare_groups(df, "time", "cause", "male", cause=1, measures="follow_up")
    assert pick(report, "follow_up", "arm")["estimate"].tolist() == [185, 184]  # R
    assert report.to_frame().loc["Censored", "male 0"] == "202 (32.0%)"
    late = {"df": df.assign(start=0), "duration_col": "time", "event_col": "cause", "group_col": "male", "cause": 1}
    assert "Subdistribution" not in repr(compare_groups(**late, entry_col="start"))
    asked = compare_groups(**late, entry_col="start", measures=["subdistribution_hazard_ratio"])
    assert "no validated form with entry" in asked.summary["note"].iloc[-1]
    late["duration_col"] = "untied"
    both = compare_groups(**late, firth=True, measures=["hazard_ratio", "subdistribution_hazard_ratio"], ties="breslow")
    assert both.summary["estimate"].iloc[-1] == rows["estimate"].iloc[0] and "unpenalised" in repr(both)


def test_follow_up_counts_from_entry_and_runs_through_a_subjects_rows():
    df = pd.DataFrame({"start": [1, 2, 3, 4] * 2, "time": [3, 6, 9, 12, 5, 7, 9, 20], "died": [0, 1, 0, 0] + [0] * 4})
    df = df.assign(trt=np.arange(8) // 4, id=[0, 1, 2, 3, 4, 5, 6, 7])
    report = veteran(df, entry_col="start", subject_col="id", measures=["follow_up", "person_time"], landmark=2)
    assert report.summary["estimate"].tolist()[4:] == [6, 5, 1 + 4 + 6 + 8, 3 + 5 + 6 + 16]
    pieces = pd.concat([df, df[:1].assign(start=3, time=10)])
    for named in ({"cluster_col": "id"}, {"subject_col": "id"}):
        table = veteran(pieces, entry_col="start", **named).to_frame()
        assert table.loc[["Subjects", "Censored"], "trt 0"].tolist() == ["4", "3 (75.0%)"]
        assert table.loc["Median follow-up", "trt 0"].startswith("8 ")  # Of 9, 6, 8 and one event.
    assert "Too few subjects are censored" in pick(veteran(), "follow_up", "arm")["note"].iloc[0]


def test_rates_have_poissons_likelihood():
    report = veteran(measures="rate")
    events, exposure = np.array([64, 64]), np.array([7945, 8718])

    def statistic(*rates):
        return 2 * (stats.poisson.logpmf(events, events) - stats.poisson.logpmf(events, exposure * rates)).sum()

    def profile(other):
        return optimize.minimize_scalar(
            lambda x: statistic(x, other(x)), bounds=(0.004, 0.02), options={"xatol": 1e-12}
        ).fun

    first, _, difference, ratio = report.summary.iloc[4:].itertuples()
    assert [first.estimate, ratio.estimate] == pytest.approx([64 / 7945, 0.9113328745])  # R's Poisson regression
    assert difference.p == ratio.p == pytest.approx(stats.chi2.sf(0.2757593841, 1))
    found = [
        statistic(first.lower, 64 / 8718),
        profile(lambda x: x + difference.upper),
        profile(lambda x: x * ratio.lower),
    ]
    assert found == pytest.approx([C95] * 3, rel=1e-6)
    several = veteran(arms="celltype", measures="rate")
    assert pick(several, "rate", "test")["p"].item() == pytest.approx(stats.chi2.sf(33.93434563, 3))
    none = pick(veteran(DF.assign(died=DF["died"] * (DF["trt"] == 1)), measures="rate"), "rate", "arm")
    assert none[NUMBERS].iloc[1].tolist() == pytest.approx([0, 0, C95 / 2 / 8718])
    assert ["so few events" in note for note in none["note"]] == [False, True]
    assert "do not hold with sampling weights" in veteran(measures="rate", robust=True).summary["note"].iloc[-1]
    at_once = veteran(DF.assign(time=DF["time"] * (DF["trt"] == 1)), measures="rate").summary
    assert at_once["estimate"].iloc[4] == pytest.approx(64 / 7945) and "no time at risk" in at_once["note"].iloc[5]


@quiet
def test_each_arm_has_its_own_tests_against_the_reference():
    report = veteran(arms="celltype", measures=["logrank", "logrank_classical", "maximal", "rmst"])
    classical = pick(report, "logrank_classical", "pairwise test")
    assert classical["group"].tolist() == ["large", "smallcell", "squamous"]
    np.testing.assert_allclose(classical["p"], stats.chi2.sf([17.66932153, 0.09684319197, 12.04548364], 1), rtol=1e-6)
    pair = DF.query("celltype in ('adeno', 'squamous')")
    for measure, fitter in [
        ("logrank", elsurv.TwoSampleHazardDiffELFitter(calibration="small_sample")),
        ("maximal", elsurv.TwoSampleSurvivalELFitter()),
    ]:
        p = fitter.fit(pair, "time", "died", group_col="celltype").test().p_value
        assert pick(report, measure, "pairwise test")["p"].iloc[2] == pytest.approx(p)
    table = report.to_frame()
    assert (
        table.iloc[6].tolist() == ["", "<0.0001", "0.756", "0.0005", ""] and table.index[5] == "Log-rank test, standard"
    )
    arms = pick(report, "rmst", "arm")[NUMBERS].to_numpy()
    assert table.loc["RMST to 999"].tolist()[:4] == ["{:.0f} ({:.0f}, {:.0f})".format(*arm) for arm in arms]
    assert "The last column tests all the arms at once" in repr(report)
    refined = veteran(arms="celltype", measures="rmst", strata_col="old", tau=90)
    p = pick(refined, "rmst", "stratified difference")["p"].iloc[1]
    assert refined.to_frame().index[-3:].tolist() == [
        "  p against the reference",
        "  stratified difference",
        "  stratified p",
    ]
    assert refined.to_frame().loc["  stratified p", "smallcell"] == f"{p:.3f}"


@quiet
@pytest.mark.parametrize(
    ("alternative", "of_survival", "of_hazard"),
    [("benefit", "greater", "less"), ("harm", "less", "greater"), ("less", "less", "less")],
)
def test_one_sided_rows_are_the_fitters(alternative, of_survival, of_hazard):
    report = veteran(alternative=alternative, alpha=0.025, covariates="karno", **EVERYTHING)
    for kind, options, design in [
        ("difference", {}, {}),
        ("ratio", {"contrast": "ratio"}, {}),
        ("adjusted difference", {}, {"X": DF["karno"]}),
    ]:
        mean = elsurv.TwoSampleMeanELFitter(restricted_mean(150), alpha=0.025, **options).fit(**ROWS, **design)
        expected = [*mean.interval(alternative=of_survival).iloc[0], mean.test(alternative=of_survival).p_value]
        np.testing.assert_allclose(pick(report, "rmst", kind)[[*NUMBERS, "p"]].iloc[0], expected)
    for kind, formula in (("ratio", "trt"), ("adjusted ratio", "trt + karno")):
        cox = elsurv.CoxPHELFitter(alpha=0.025).fit(DF, "time", "died", formula=formula)
        expected = [
            *np.exp(cox.interval(alternative=of_hazard).iloc[0]),
            cox.test("trt", alternative=of_hazard).p_value,
        ]
        np.testing.assert_allclose(pick(report, "hazard_ratio", kind)[[*NUMBERS, "p"]].iloc[0], expected)
    ranks = elsurv.TwoSampleHazardDiffELFitter(calibration="small_sample").fit(**ROWS)
    two_sided = veteran(alpha=0.025, **EVERYTHING)
    for measure, p in [
        ("logrank", ranks.test(alternative=of_hazard).p_value),
        ("logrank_classical", ranks.classical_test(alternative=of_hazard).p_value),
        ("maximal", elsurv.TwoSampleSurvivalELFitter().fit(**ROWS).test(alternative=of_survival).p_value),
        *((name, pick(two_sided, name, "test")["p"].item()) for name in ("combined", "proportional_hazards")),
    ]:
        assert pick(report, measure, "test")["p"].item() == pytest.approx(p)
    arms = [own.summary.query("kind == 'arm'")[NUMBERS].to_numpy() for own in (report, two_sided)]
    np.testing.assert_array_equal(*arms)
    assert (
        report.to_frame().loc["Hazard ratio", "Ratio"]
        == {"less": "1.02 (≤ 1.45)", "greater": "1.02 (≥ 0.71)"}[of_hazard]
    )
    assert "contrasts = one-sided" in repr(report) and "one-sided" not in repr(two_sided)


@pytest.mark.parametrize("options", [{}, {"calibration": "small_sample"}, {"likelihood": "binomial"}])
def test_the_classical_test_of_two_arms_is_survdiffs(options):
    fitter = elsurv.TwoSampleHazardDiffELFitter(fleming_harrington(1, 0), **options).fit(**ROWS)
    assert fitter.classical_test().test_statistic == pytest.approx(0.8712094929)
    greater, less = (fitter.classical_test(alternative=side).p_value for side in ("greater", "less"))
    assert [greater, less] == pytest.approx(stats.norm.sf([0.8712094929**0.5, -(0.8712094929**0.5)]))


def test_the_classical_test_with_a_design_and_its_refusals():
    design = {"strata": DF["celltype"], "entry": DF["start"], "weights": DF["w"], "cluster": DF["site"]}
    two, several = (
        kind().fit(**ROWS, **design) for kind in (elsurv.TwoSampleHazardDiffELFitter, elsurv.KSampleELFitter)
    )
    assert two.classical_test(alternative="less").p_value == pytest.approx(
        several.classical_test(alternative="less").p_value
    )
    with pytest.raises(ValueError, match="single component"):
        elsurv.TwoSampleHazardDiffELFitter([logrank(), fleming_harrington(0, 1)]).fit(**ROWS).classical_test(
            alternative="less"
        )
    with pytest.raises(ValueError, match="for rank weights"):
        elsurv.TwoSampleHazardDiffELFitter(np.sqrt).fit(**ROWS).classical_test()


@quiet
@pytest.mark.parametrize(
    "options", [{"covariates": "karno", "alternative": "harm"}, {"firth": True, "strata_col": "old"}]
)
def test_every_row_of_a_subgroup_is_that_of_its_own_report(options):
    alone = veteran(DF.query("celltype == 'smallcell'"), **EVERYTHING | {"tau": 100}, **options).summary
    together = veteran(by="celltype", **EVERYTHING | {"tau": 100}, **options).summary
    own = together.query("subgroup == 'smallcell'").iloc[:, 1:].reset_index(drop=True)
    pd.testing.assert_frame_equal(own, alone, rtol=1e-6)


def test_interactions_of_rates_and_periods():
    report = veteran(by="old", measures=["rate", "period_hazard_ratio"], periods=60)
    totals = DF.groupby(["old", "trt"])[["died", "time"]].sum().to_numpy().T.reshape(2, 2, 2)

    def deviance(ratio):
        share = ratio * totals[1, :, 1] / (totals[1, :, 0] + ratio * totals[1, :, 1])
        events, size = totals[0, :, 1], totals[0].sum(axis=1)
        return 2 * (stats.binom.logpmf(events, size, events / size) - stats.binom.logpmf(events, size, share)).sum()

    least = optimize.minimize_scalar(deviance, bounds=(0.3, 3)).fun
    assert report.interactions("rate")["p"].item() == pytest.approx(stats.chi2.sf(least, 1), rel=1e-4)
    late = veteran(by="old", landmark=60, measures="hazard_ratio")
    assert report.interactions("period_hazard_ratio")["p"].iloc[1] == pytest.approx(late.interactions()["p"].item())


def test_the_page_names_the_measures_that_have_each_correction():
    def sentence(df=DF, **options):
        page = repr(veteran(df, tau=90, measures=["rmst", "hazard_ratio", "logrank"], **options))
        return next(line for line in page.splitlines() if "mall-sample correction" in line)

    used = "Small-sample corrections were used where needed: {}.".format
    assert sentence(DF.assign(n=50), weights_col="n") == used(
        "fractional pseudo-events (likelihood-ratio log-rank test)"
    )
    assert sentence(DF[::8]) == used(
        "fractional pseudo-events (RMST, likelihood-ratio log-rank test); shrinkage towards no effect (hazard ratio)"
    )
    assert sentence(calibration="chi2") == "No small-sample correction was used."


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": ["hazard"]}, "`measures` must be one of"),
        ({"measures": ["incidence"]}, "need a `cause`"),
        ({"measures": ["rmst"], "cause": 1}, "competing events as censored"),
        ({"measures": ["period_hazard_ratio"]}, "needs `periods`"),
        ({"measures": "median", "periods": 9}, "`periods` is for"),
        ({"measures": "median", "quantiles": 0.2}, "`quantiles` is for"),
        ({"quantiles": 0.2, "cause": 1}, "`quantiles` is for"),
        ({"measures": "median", "ties": "breslow"}, "`ties` is for"),
        ({"measures": "median", "firth": True}, "`firth` is for"),
        ({"measures": "median", "covariates": "age"}, "`covariates` is for"),
        ({"measures": "median", "strata_col": "old"}, "`strata_col` is for"),
        ({"measures": "follow_up", "alternative": "less"}, "`alternative` is for"),
        ({"quantiles": [25]}, "`quantiles`"),
        ({"periods": [0, 5]}, "starts at 0"),
        ({"periods": [5], "landmark": 5}, "starts at 5"),
        ({"ties": "exact"}, "`ties` must be one of"),
        ({"firth": True, "robust": True}, "Firth's penalty has no"),
        ({"alternative": "better"}, "`alternative` must be one of"),
        ({"time_unit": 365}, "`time_unit` must be text"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        veteran(**options)


@pytest.mark.parametrize("name", ["tau", "times"])
def test_a_time_that_no_row_has_is_a_warning(name):
    with pytest.warns(DataWarning, match=f"`{name}` is not used"):
        veteran(measures="median", **{name: 90})
