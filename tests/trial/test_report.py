"""The report: its rows against R and the fitters, its page, its plots and its interaction tests."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.base import clone

import elsurv
from elsurv import compare_groups
from elsurv import estimands as e
from elsurv.datasets import load_channing, load_mgus2
from elsurv.estimands import fleming_harrington, incidence_at, logrank, restricted_mean, survival_at, time_lost
from elsurv.exceptions import UnboundedWarning
from tests.support import ARMS, SMALL, E, T, quiet, shaded, veteran_design, warned
from tests.trial.support import NUMBERS, VETERAN, pick


def test_the_veteran_trial():
    report = compare_groups(VETERAN, "time", "died", "trt", tau=365, calibration="chi2")
    np.testing.assert_allclose(pick(report, "rmst", "difference")[NUMBERS], [[-6.567, -44.918, 33.113]], atol=5e-4)
    np.testing.assert_allclose(pick(report, "average_hazard", "ratio")[NUMBERS], [[1.014, 0.661, 1.551]], atol=5e-4)
    assert pick(report, "subjects", "arm")["estimate"].tolist() == [69, 68]
    assert pick(report, "median", "arm")["estimate"].tolist() == [103, 52]
    assert set(report.summary["kind"]) == {"arm", "difference", "ratio", "test"}
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(report)).summary, report.summary)


def test_rows_are_those_of_the_fitters():
    df = VETERAN.assign(entry=VETERAN["time"] // 20, count=1 + VETERAN["age"] % 3)
    report = compare_groups(
        df,
        "time",
        "died",
        "trt",
        reference=2,
        times=90,
        entry_col="entry",
        weights_col="count",
        strata_col="celltype",
        alpha=0.1,
    )
    rows = {
        "durations": df["time"],
        "events": df["died"],
        "entry": df["entry"],
        "weights": df["count"],
        "groups": df["trt"],
        "reference": 2,
    }
    ratio = elsurv.TwoSampleMeanELFitter(survival_at(90), contrast="ratio", alpha=0.1).fit(**rows)
    np.testing.assert_allclose(pick(report, "survival", "ratio")[[*NUMBERS, "p"]], ratio.summary.iloc[:, :4])
    combined = elsurv.TwoSampleHazardDiffELFitter(
        [logrank(), fleming_harrington(0, 1)], calibration="small_sample"
    ).fit(**rows, strata=df["celltype"])
    assert pick(report, "combined", "test")["p"].item() == pytest.approx(combined.test().p_value)
    assert "celltype, in the stratified rows, the hazard ratio and the rank tests" in repr(report)


def test_tau_defaults_to_what_both_arms_support():
    df = pd.DataFrame({"t": [1, 2, 5, 1, 3, 9], "e": [1, 1, 0, 1, 1, 0], "g": list("aaabbb")})
    assert "tau = 5" in repr(compare_groups(df, "t", "e", "g"))
    assert compare_groups(df.assign(e=[1, 1, 1, 1, 1, 0]), "t", "e", "g").tau == 9
    with pytest.raises(ValueError, match="largest valid horizon is 5"):
        compare_groups(df, "t", "e", "g", tau=6)
    with pytest.raises(ValueError, match=r"`group_col` must name a column.*'arm'"):
        compare_groups(df, "t", "e", "arm")


def test_a_subgroup_that_cannot_support_a_row_says_why_and_the_rest_go_on(ax):
    report = compare_groups(VETERAN.query("karno != 75"), "time", "died", "trt", tau=200, by="karno")
    table = report.summary
    failed = table[table[["estimate", "p"]].isna().all(axis=1)]
    assert failed["note"].str.len().min() > 0
    assert failed["note"].str.contains("no subjects").any() and failed["note"].str.contains("largest valid").any()
    alone = compare_groups(VETERAN.query("karno == 60"), "time", "died", "trt", tau=200).summary
    pd.testing.assert_frame_equal(table.query("subgroup == 60").iloc[:, 1:].reset_index(drop=True), alone)
    overall, _heading, *subgroups = report.plot_forest(ax).lines[0].get_xdata()
    np.testing.assert_allclose(
        subgroups, pick(report, "hazard_ratio", "ratio")["estimate"].replace([0, np.inf], np.nan)
    )
    everyone = compare_groups(VETERAN.query("karno != 75"), "time", "died", "trt", tau=200)
    assert overall == pick(everyone, "hazard_ratio", "ratio")["estimate"].item()


def test_printing_and_plotting(capsys, ax):
    df = load_channing().query("exit > entry").replace({"Male": "<men> & co_"})
    report = compare_groups(df, "exit", "died", "sex", entry_col="entry")
    for style, text in (("ascii", "<men> & co_"), ("html", "&lt;men&gt; &amp; co_"), ("latex", r"\& co\_")):
        report.print_summary(style=style)
        printed = capsys.readouterr().out
        assert text in printed and "has the event at 781" in printed
    shown = [text.get_text() for text in report.plot(ax).texts if text.xy[0] == 900]
    assert shown == [str(len(rows.query("entry < 900 <= exit"))) for _, rows in df.groupby("sex")]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_forest_plot_fits_a_constrained_layout(ax):
    ax.figure.set_layout_engine("constrained")
    compare_groups(VETERAN, "time", "died", "trt", tau=365).plot_forest(ax).figure.canvas.draw()
    assert 0.3 < ax.get_position().width < 0.7


DESIGN = veteran_design()
FOUR = compare_groups(VETERAN, "time", "died", "celltype", tau=90, times=[30])
SUBGROUPS = DESIGN.assign(old=DESIGN["age"] > 60, fit=np.where(DESIGN["karno"] > 50, "yes", "no"))
BY_TWO = compare_groups(SUBGROUPS, "time", "died", "trt", tau=90, by=["old", "celltype"], calibration="chi2")


def test_the_hazard_ratio_and_the_classical_test_are_rs():
    for strata, coefficient, null, best in [
        (None, 0.01774256952, -505.4490549, -505.4442332),
        ("celltype", 0.1690639091, -338.7362072, -338.3726241),
    ]:
        report = compare_groups(VETERAN, "time", "died", "trt", strata_col=strata, calibration="chi2")
        row = pick(report, "hazard_ratio", "ratio").iloc[0]
        assert [row["estimate"], row["p"]] == pytest.approx(
            [np.exp(coefficient), stats.chi2.sf(2 * (best - null), 1)], rel=1e-5
        )
    assert pick(report, "logrank_classical", "test")["p"].item() == pytest.approx(stats.chi2.sf(0.7017433468, 1))
    four = compare_groups(VETERAN, "time", "died", "celltype", calibration="chi2")
    np.testing.assert_allclose(
        np.log(pick(four, "hazard_ratio", "ratio")["estimate"]), [-0.9175675199, -0.1464598538, -1.147713037], rtol=1e-6
    )
    p = [pick(four, measure, "test")["p"].item() for measure in ("hazard_ratio", "logrank_classical")]
    assert p == pytest.approx(stats.chi2.sf([2 * (505.4490549 - 493.0247322), 25.40370035], 3), rel=1e-5)


@quiet
def test_several_arms_have_a_test_of_equality_for_each_measure():
    rows = {"durations": VETERAN["time"], "events": VETERAN["died"], "groups": VETERAN["celltype"]}
    for measure, estimand in [("rmst", restricted_mean(90)), ("survival", survival_at(30)), ("logrank", logrank())]:
        expected = elsurv.KSampleELFitter(estimand, calibration="small_sample").fit(**rows).test().p_value
        assert pick(FOUR, measure, "test")["p"].item() == pytest.approx(expected)
    arms = [elsurv.QuantileELFitter().fit(arm["time"], arm["died"]) for _, arm in VETERAN.groupby("celltype")]
    least = sum(arm.profile(np.arange(40, 200, 0.5))["statistic"] for arm in arms).min()
    assert pick(FOUR, "median", "test")["p"].item() == pytest.approx(stats.chi2.sf(least, 3))
    assert pick(FOUR, "median", "test")["group"].isna().all()
    table, ratio = FOUR.to_frame(), pick(FOUR, "hazard_ratio", "ratio").iloc[0]
    assert table.columns.tolist() == ["adeno", "large", "smallcell", "squamous", "p"]
    assert table.loc["Hazard ratio"].tolist()[:2] == ["", "{:.2f} ({:.2f}, {:.2f})".format(*ratio[NUMBERS])]
    assert table.loc["  p against the reference", "large"].iloc[4] == f"{ratio['p']:.4f}"
    assert (
        table.loc["  difference", "large"].iloc[0].startswith("105 (") and table.loc["Hazard ratio", "p"] == "<0.0001"
    )


@quiet
def test_stratified_and_adjusted_rows_are_those_of_the_fitter():
    options = {"strata_col": "celltype", "covariates": ["karno", "age"], "landmark": 5}
    report = compare_groups(VETERAN, "time", "died", "trt", tau=90, **options)
    rows = {"durations": VETERAN["time"], "events": VETERAN["died"], "groups": VETERAN["trt"]}
    for kind, design in [
        ("stratified", {"strata": VETERAN["celltype"]}),
        ("adjusted", {"X": VETERAN[["karno", "age"]]}),
    ]:
        expected = (
            elsurv.TwoSampleMeanELFitter(restricted_mean(90), landmark=5).fit(**rows, **design).summary.iloc[0, :4]
        )
        np.testing.assert_allclose(pick(report, "rmst", f"{kind} difference")[[*NUMBERS, "p"]].iloc[0], expected)
        line = report.to_frame().loc[f"  {kind}"].iloc[0]
        assert line.tolist() == ["", "", "{:.1f} ({:.1f}, {:.1f})".format(*expected), "", f"{expected['p']:.3f}"]
    assert set(report.summary.query("measure == 'median'")["kind"]) == {"arm", "difference", "ratio"}
    assert all(words in repr(report) for words in ("survivors past 5", "karno, age, in the adjusted rows"))
    with pytest.raises(ValueError, match=r"covariates\['age'\]` is missing"):
        compare_groups(VETERAN.assign(age=np.nan), "time", "died", "trt", covariates="age")


@quiet
def test_a_cause_has_incidence_time_lost_and_a_cause_specific_hazard(ax):
    df = load_mgus2()[:400].replace({"cause": {0: "censored", 1: "progression", 2: "death"}})
    report = compare_groups(df, "time", "cause", "male", cause="progression", tau=200)
    for measure, estimand in [
        ("incidence", incidence_at(200, "progression")),
        ("time_lost", time_lost(200, "progression")),
    ]:
        expected = elsurv.TwoSampleMeanELFitter(estimand).fit(df["time"], df["cause"], groups=df["male"]).interval()
        np.testing.assert_allclose(pick(report, measure, "difference")[NUMBERS], expected)
    cox = elsurv.CoxPHELFitter().fit(df["time"], df["cause"] == "progression", X=df["male"])
    np.testing.assert_allclose(pick(report, "hazard_ratio", "ratio")[NUMBERS], np.exp(cox.interval()))
    counts = pd.crosstab(df["cause"], df["male"])
    assert pick(report, "events", "arm")["estimate"].tolist() == counts.loc["progression"].tolist()
    assert pick(report, "competing_events", "arm")["estimate"].tolist() == counts.loc["death"].tolist()
    x, y = report.plot(ax).lines[1].get_data()
    assert y[x <= 200][-1] == pytest.approx(pick(report, "incidence", "arm")["estimate"].iloc[1])
    assert "cause-specific hazard" in repr(report) and "progression" in ax.get_ylabel()
    assert "cause='other' appears nowhere" in warned(
        lambda: compare_groups(df[:60], "time", "cause", "male", cause="other")
    )


def test_the_printed_table():
    report = compare_groups(VETERAN, "time", "died", "trt", tau=365, times=[10], calibration="chi2")
    table = report.to_frame()
    assert table.columns.tolist() == ["trt 1", "trt 2", "Difference", "Ratio", "p"]
    assert table.loc["Subjects"].tolist() == ["69", "68", "", "", ""]
    assert table.loc["Median"].tolist() == [
        "103 (56, 126)",
        "52 (43, 90)",
        "-51 (-75, 25)",
        "0.50 (0.38, 1.43)",
        "0.260",
    ]
    assert table.loc["RMST to 365", "Difference"] == "-7 (-45, 33)"
    assert report.to_frame(2).loc["RMST to 365", ["Difference", "Ratio"]].tolist() == [
        "-6.57 (-44.92, 33.11)",
        "0.94 (0.67, 1.32)",
    ]
    rate = 1000 * pick(report, "average_hazard", "arm")[NUMBERS].iloc[0]
    assert table.loc["Average hazard to 365, per 1,000", "trt 1"] == "{:.2f} ({:.2f}, {:.2f})".format(*rate)
    share = 100 * pick(report, "survival", "arm")[NUMBERS].iloc[0]
    assert table.loc["Survival at 10", "trt 1"] == "{:.1f}% ({:.1f}, {:.1f})".format(*share)
    assert table.index.tolist()[-4:] == [
        "Hazard ratio",
        "Log-rank test, likelihood ratio",
        "Combined test",
        "Log-rank test, standard",
    ]
    page = repr(report)
    assert page.startswith("trt 2 against trt 1") and "No small-sample correction was used." in page


def test_rows_that_may_not_be_subjects_are_called_rows():
    late = compare_groups(DESIGN, "time", "died", "trt", tau=90, entry_col="start", landmark=30).to_frame()
    assert late.index[0] == "Rows"
    weighted = compare_groups(DESIGN, "time", "died", "trt", tau=90, weights_col="w", cluster_col="site")
    assert (
        "Subjects"
        in compare_groups(DESIGN, "time", "died", "trt", tau=90, weights_col="w", robust=True).to_frame().index
    )
    assert weighted.to_frame().loc["Rows"].tolist()[:2] == ["69", "68"]
    assert "137 rows in 23 clusters\n" in repr(weighted) and "weights = w, as sampling weights" in repr(weighted)
    counted = compare_groups(DESIGN, "time", "died", "trt", tau=90, weights_col="n")
    assert "weights = n, as the number of subjects in each row" in repr(counted)
    assert pick(counted, "subjects", "arm")["estimate"].tolist() == DESIGN.groupby("trt")["n"].sum().tolist()


def test_an_unreached_median_shows_no_number_that_the_data_lack():
    df = pd.DataFrame({"g": list("a" * 20 + "b" * 20), "t": ([1] + [2.6] * 19) * 2, "e": ([1] + [0] * 19) * 2})
    report = compare_groups(df, "t", "e", "g")
    assert report.to_frame().loc["Median"].iloc[0].startswith("NR (2.60, NR) [1]")
    assert "[1] The 0.5 quantile is not reached" in repr(report)
    df.loc[20:, "e"] = 1
    assert compare_groups(df, "t", "e", "g").to_frame().loc["Median", "Ratio"].startswith("NE (NE, 1.00)")


def test_the_default_tau_suits_every_stratum_that_has_both_arms():
    df = pd.DataFrame(
        {
            "g": list("aaaabbbb") * 2,
            "s": list("x" * 8 + "y" * 8),
            "t": [1, 2, 3, 6] * 2 + [2, 4, 5, 10] * 2,
            "e": [1, 1, 1, 0] * 4,
        }
    )
    report = compare_groups(df, "t", "e", "g", strata_col="s")
    assert report.tau == 6 and pick(report, "rmst", "stratified difference")["estimate"].item() == 0
    assert compare_groups(df[4:], "t", "e", "g", strata_col="s").tau == 10
    assert compare_groups(df, "t", "e", "g", by="s").tau.to_dict() == {"x": 6, "y": 10}
    note = pick(compare_groups(df, "t", "e", "g", strata_col="s", tau=8), "rmst", "stratified difference")[
        "note"
    ].item()
    assert "of stratum 'x'" in note and note.endswith("The largest valid horizon is 6.")


@pytest.mark.parametrize("cause", [None, 1])
def test_the_figure_has_the_tables_limits_with_and_without_a_correction(cause, ax):
    report = compare_groups(VETERAN.assign(n=2), "time", "died", "trt", weights_col="n", times=[11, 100], cause=cause)
    rows = pick(report, "incidence" if cause else "survival", "arm").query("group == 1")
    assert rows["calibration"].tolist() == ["small_sample", "chi2"]
    heights = shaded(report.plot(ax, ylim=(0.7, 1), xlabel="days"))
    assert np.abs(heights - rows[["lower", "upper"]].to_numpy()[..., None]).min(axis=2).max() < 1e-7
    assert ax.get_ylim() == (0.7, 1) and ax.get_xlabel() == "days" and ax.get_xlim()[0] == 0


def test_the_figure_and_the_numbers_at_risk_of_a_subgroup(ax):
    BY_TWO.plot(ax, subgroup="large", at_risk_counts=False)
    large = VETERAN.query("celltype == 'large' and trt == 2")
    x, y = ax.lines[1].get_data()
    np.testing.assert_allclose(y, elsurv.KaplanMeierELFitter().fit(large["time"], large["died"]).predict(x))
    assert ax.get_title() == "celltype = large" and not ax.texts
    table = BY_TWO.at_risk_table([0, 100], subgroup=("celltype", "large"))
    assert table.loc[2].tolist() == [len(large), (large["time"] >= 100).sum()] and table.dtypes.eq("int64").all()
    late = compare_groups(DESIGN, "time", "died", "trt", tau=90, entry_col="start", landmark=30)
    assert late.at_risk_table([10, 30]).sum().tolist() == [0, len(DESIGN.query("start <= 30 < time"))]
    twice = compare_groups(SUBGROUPS.assign(again=SUBGROUPS["old"]), "time", "died", "trt", tau=90, by=["old", "again"])
    with pytest.raises(ValueError, match="Several columns"):
        twice.at_risk_table([0], subgroup=True)


def test_one_cluster_an_arm_has_no_limits_anywhere(ax):
    report = compare_groups(VETERAN.assign(site=VETERAN["trt"]), "time", "died", "trt", cluster_col="site")
    results = report.summary.query("measure not in ('subjects', 'events')")
    assert results[["lower", "p"]].isna().all(axis=None) and results["note"].str.contains("cluster").all()
    assert not report.plot(ax).collections and len(ax.lines) == 2


@quiet
@pytest.mark.parametrize(
    ("measure", "contrast"), [("hazard_ratio", "ratio"), ("rmst", "difference"), ("rmst", "ratio")]
)
def test_an_interaction_is_the_likelihood_ratio_test_of_a_common_value(measure, contrast):
    report = compare_groups(SUBGROUPS, "time", "died", "trt", tau=90, by=["old", "celltype"], calibration="chi2")
    found = report.interactions(measure, contrast).set_index("variable")
    for variable, degrees in [("old", 1), ("celltype", 3)]:
        if measure == "hazard_ratio":
            fits = [
                elsurv.CoxPHELFitter(calibration="chi2").fit(
                    SUBGROUPS, "time", "died", formula=formula, strata=variable
                )
                for formula in (f"trt:C({variable})", "trt")
            ]
            least = 2 * (fits[0].log_likelihood_ - fits[1].log_likelihood_)
        else:
            fitter = elsurv.TwoSampleMeanELFitter(restricted_mean(90), contrast=contrast, calibration="chi2")
            fits = [
                clone(fitter).fit(df["time"], df["died"], groups=df["trt"]) for _, df in SUBGROUPS.groupby(variable)
            ]
            bounds = np.quantile([fit.estimate_ for fit in fits], [0, 1])
            least = optimize.minimize_scalar(
                lambda x, fits=fits: sum(fit.test(x).test_statistic for fit in fits), bounds=bounds
            ).fun
        assert found.loc[variable, "p"] == pytest.approx(stats.chi2.sf(least, degrees), rel=1e-5)


def test_an_interaction_with_an_infinite_estimate_looks_beyond_the_finite_ones():
    df = SUBGROUPS.assign(died=SUBGROUPS["died"] * ~(SUBGROUPS["old"] & (SUBGROUPS["trt"] == 2)))
    with pytest.warns(UnboundedWarning):
        fits = [
            elsurv.CoxPHELFitter().fit(df, "time", "died", formula=formula, strata="old")
            for formula in ("trt:C(old)", "trt")
        ]
    found = compare_groups(df, "time", "died", "trt", tau=90, by="old").interactions("hazard_ratio")
    assert found["p"].item() == pytest.approx(
        stats.chi2.sf(2 * (fits[0].log_likelihood_ - fits[1].log_likelihood_), 1), rel=1e-4
    )


@quiet
def test_an_interaction_of_few_clusters_adds_the_subgroups_own_normal_scores():
    df = SUBGROUPS.assign(site=np.arange(137) % 3 + 3 * SUBGROUPS["trt"] + 10 * SUBGROUPS["old"])
    found = compare_groups(
        df, "time", "died", "trt", tau=90, by="old", cluster_col="site", calibration="chi2"
    ).interactions("rmst", "difference")
    fitter = elsurv.TwoSampleMeanELFitter(restricted_mean(90), calibration="chi2")
    fits = [
        clone(fitter).fit(rows["time"], rows["died"], groups=rows["trt"], cluster=rows["site"])
        for _, rows in df.groupby("old")
    ]
    bounds = sorted(fit.estimate_ for fit in fits)
    least = optimize.minimize_scalar(
        lambda x: sum(stats.chi2.isf(fit.test(x).p_value, 1) for fit in fits), bounds=bounds
    ).fun
    assert (
        found["p"].item() == pytest.approx(stats.chi2.sf(least, 1), rel=1e-5)
        and "fewer than 10 clusters" in found["note"].item()
    )


@pytest.mark.parametrize(
    ("measure", "contrast"), [("hazard_ratio", "ratio"), ("rmst", "difference"), ("median", "difference")]
)
@pytest.mark.parametrize("crossed", [0, 1])
def test_an_interaction_allows_for_clusters_that_span_subgroups(measure, contrast, crossed):
    rng = np.random.default_rng(0)
    patient, side = np.repeat(np.arange(200), 2), np.tile([0, 1], 200)
    arm = (patient % 2) ^ (side * crossed)
    time = np.exp(rng.normal(size=200)[patient] + rng.normal(0, 0.5, 400) + 0.25 * arm * side)
    df = pd.DataFrame({"t": time, "e": 1, "arm": arm, "side": side, "patient": patient, "row": np.arange(400)})
    spanning, apart = (
        compare_groups(df, "t", "e", "arm", tau=2, by="side", cluster_col=cluster)
        .interactions(measure, contrast)["p"]
        .item()
        for cluster in ("patient", "row")
    )
    gain = stats.chi2.isf(spanning, 1) / stats.chi2.isf(apart, 1)
    influence = np.zeros((200, 2))
    for (own_side, own_arm), rows in df.groupby(["side", "arm"]):
        if measure == "median":  # An indicator, scaled to the width of the median's interval.
            estimate, lower, upper = elsurv.QuantileELFitter().fit(rows["t"]).interval().iloc[0]
            outcome = (rows["t"] > estimate) * (upper - lower)
        else:
            outcome = rows["t"].clip(upper=2)
        influence[rows["patient"], own_side] = (outcome - outcome.mean()) * (2 * own_arm - 1)
    variance = influence.T @ influence
    if measure == "hazard_ratio":
        cox = elsurv.CoxPHELFitter().fit(df, "t", "e", formula="arm:C(side)", strata="side", cluster_col="patient")
        variance = cox.variance_matrix_.to_numpy()
    # The sides are alike within a patient. That sharpens the comparison, unless they are in opposite arms.
    assert gain == pytest.approx(
        variance.trace() / (variance.trace() - 2 * variance[0, 1]), rel=0.1 if measure == "median" else 0.05
    )
    assert abs(np.log(gain)) > 0.3 and (gain < 1) == crossed


def test_an_interaction_that_cannot_be_tested_says_why():
    def note(df, **options):
        found = compare_groups(df, "time", "died", "trt", by="fit", **options).interactions("rmst", "difference")
        assert found["p"].isna().all()
        return found["note"].item()

    assert "different horizons" in note(SUBGROUPS)
    assert "Fewer than two" in note(SUBGROUPS.assign(fit="all"), tau=90)
    assert "2 clusters are too few" in note(SUBGROUPS.assign(site=np.arange(137) % 2), tau=90, cluster_col="site")


def test_missing_values_are_a_subgroup_of_their_own_which_the_interaction_leaves_out():
    df = SUBGROUPS.assign(fit=SUBGROUPS["fit"].replace("no", "missing").mask(np.arange(137) % 5 == 0))
    report = compare_groups(df, "time", "died", "trt", tau=90, by="fit")
    assert report.summary["subgroup"].unique().tolist() == ["missing", "yes", "(missing)"]
    known = compare_groups(df.dropna().replace("missing", "no"), "time", "died", "trt", tau=90, by="fit")
    assert report.interactions("hazard_ratio")["p"].item() == pytest.approx(
        known.interactions("hazard_ratio")["p"].item()
    )


def test_a_forest_plot_of_subgroups_draws_and_writes_the_rows(ax):
    BY_TWO.plot_forest(ax, measure="average_hazard", contrast="difference")
    rows = pick(BY_TWO, "average_hazard", "difference")
    drawn = np.array(ax.lines[0].get_xdata(), dtype=float)
    np.testing.assert_allclose(drawn[[2, 3, 5, 6, 7, 8]], 100 * rows["estimate"])
    assert [label.get_text().strip() for label in ax.get_yticklabels()][:5] == [
        "Overall",
        "old",
        "False",
        "True",
        "celltype",
    ]
    texts = [text.get_text() for text in ax.texts]
    assert texts[:3] == ["trt 1\nevents/subjects", "64/69", ""] and texts[10:12] == ["trt 2\nevents/subjects", "64/68"]
    assert f"{BY_TWO.interactions('average_hazard', 'difference')['p'].iloc[1]:.3f}" in texts
    assert ax.get_xlabel() == "Average hazard to 90, per 100\ntrt 2 − trt 1" and ax.get_xscale() == "linear"
    assert BY_TWO.summary.columns[:2].tolist() == ["variable", "subgroup"] and BY_TWO.tau["old", True] == 90
    assert BY_TWO.to_frame().index[[0, 1, 12]].tolist() == ["All subjects", "  Subjects", "old = False"]


def test_a_forest_plot_of_several_arms_names_each(ax):
    FOUR.plot_forest(ax)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), FOUR.summary.query("kind == 'ratio'")["estimate"])
    assert ax.get_yticklabels()[0].get_text() == "Median: large" and ax.get_xlabel() == "arm / adeno"
    assert ax.get_xscale() == "log"
    with pytest.raises(ValueError, match="`measure` must be one of"):
        FOUR.plot_forest(measure="logrank")


def test_a_row_with_too_many_components_does_not_end_the_report(monkeypatch):
    monkeypatch.setattr(elsurv._data.settings, "MAX_COMPONENTS", 5)
    report = compare_groups(VETERAN, "time", "died", "celltype", tau=90)
    assert "the limit is 5" in pick(report, "combined", "test")["note"].item()
    assert pick(report, "logrank", "test")["p"].item() == pick(FOUR, "logrank", "test")["p"].item()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0}, "`tau` must be positive"),
        ({"times": [5, -1]}, "must not be negative"),
        ({"calibration": "bootstrap"}, "`calibration` must be one of"),
        ({"cause": 0}, "one kind of event"),
        ({"by": "weight"}, "`by` must name a column"),
        ({"df": [1, 2]}, "must be a pandas, Polars or Arrow frame"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare_groups(**{"df": VETERAN, "duration_col": "time", "event_col": "died", "group_col": "trt"} | options)


def test_fractional_weights_are_sampling_weights_unless_they_are_declared_counts():
    default, robust, counted = (
        compare_groups(DESIGN, "time", "died", "trt", tau=90, weights_col="w", robust=own)
        for own in (None, True, False)
    )
    assert repr(default) == repr(robust) and "sampling weights" in repr(default)
    assert counted.to_frame().loc["Subjects", "trt 1"] == f"{DESIGN.query('trt == 1')['w'].sum():g}"


def test_stratified_and_competing_risks_rows_have_the_published_methods_values():
    report = compare_groups(VETERAN, "time", "died", "trt", tau=90, strata_col="celltype", calibration="chi2")
    found = pick(report, "rmst", "stratified difference")[NUMBERS]
    np.testing.assert_allclose(found, [[-7.60403672, -18.393429, 3.56169226]], rtol=1e-6)
    report = compare_groups(load_mgus2(), "time", "cause", "male", cause=1, tau=240, calibration="chi2")
    found = pick(report, "incidence", "difference")[NUMBERS]
    np.testing.assert_allclose(found, [[-0.00928991916, -0.0484784316, 0.0300366318]], rtol=1e-6)


@quiet
def test_a_test_of_several_arms_has_no_estimate():
    df = pd.DataFrame({"t": np.arange(1.0, 13), "d": 1, "arm": np.arange(12) % 3})
    tests = elsurv.compare_groups(df, "t", "d", "arm", tau=9).summary.query("kind == 'test'")
    assert tests[["estimate", "lower", "upper"]].isna().all(axis=None) and tests["p"].notna().all()


@quiet
def test_a_report_counts_rows_under_sampling_weights_and_subjects_under_counts():
    df = pd.DataFrame({"t": T, "d": E, "arm": ARMS, "w": 3})
    for robust, expected in ((True, 4), (False, 12)):
        summary = elsurv.compare_groups(df, "t", "d", "arm", weights_col="w", robust=robust).summary
        assert summary.loc[summary["measure"] == "subjects", "estimate"].tolist() == [expected] * 2


@quiet
def test_the_default_horizon_is_the_last_time_when_every_curve_reaches_zero():
    assert elsurv.compare_groups(pd.DataFrame({"t": T, "d": 1, "arm": ARMS}), "t", "d", "arm").tau == max(T)


@quiet
def test_the_report_adjusts_only_its_adjusted_rows():
    df = elsurv.datasets.load_veteran()
    summary = elsurv.compare_groups(df, "time", "died", "trt", tau=200, covariates="karno").summary
    rows = summary[summary["measure"] == "rmst"].set_index("kind")[["estimate", "lower", "upper"]]
    fitter = elsurv.TwoSampleMeanELFitter(e.restricted_mean(200))
    for kind, X in (("difference", None), ("adjusted difference", df[["karno"]])):
        expected = fitter.fit(df["time"], df["died"], groups=df["trt"], X=X).interval().to_numpy()[0]
        assert rows.loc[kind].to_numpy() == pytest.approx(expected)
    assert "adjusted difference" not in summary.loc[summary["measure"] == "median", "kind"].tolist()


@quiet
def test_a_report_with_clusters_or_a_chosen_calibration_has_the_fitters_rows():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"t": 1 + rng.exponential(size=80), "e": 1, "g": np.arange(80) % 2, "c": np.arange(80) // 2})
    for options, settings, design in [({"cluster_col": "c"}, {}, {"cluster": df["c"]}), (SMALL, SMALL, {})]:
        table = elsurv.compare_groups(df, "t", "e", "g", tau=3, **options).summary
        found = table.query("measure == 'rmst' and kind == 'arm'")[["estimate", "lower", "upper"]].iloc[0]
        own = {name: column[::2] for name, column in design.items()}
        np.testing.assert_allclose(
            found,
            elsurv.CensoredMeanELFitter(e.restricted_mean(3), **settings).fit(df["t"][::2], **own).interval().iloc[0],
        )


@quiet
@pytest.mark.parametrize("measure", ["hazard_ratio", "subdistribution_hazard_ratio"])
def test_each_subgroups_hazard_ratio_says_whether_it_was_shrunk(measure):
    """By κ = 1 / √(N d) − 1/50, hundreds of events need no shrinkage, and those of 31 patients do."""
    df = load_mgus2().assign(size=lambda df: np.where(df.index % 45 == 0, "small", "large"))
    report = compare_groups(df, "time", "cause", "male", cause=2, by="size", measures=[measure])
    ratios = report.summary.query("measure == @measure").set_index("subgroup")["calibration"]
    assert ratios[["large", "small"]].tolist() == ["chi2", "small_sample"]


def test_an_empty_list_of_quantiles_is_refused():
    with pytest.raises(ValueError, match="`quantiles` is empty"):
        compare_groups(VETERAN, "time", "died", "trt", quantiles=[])
