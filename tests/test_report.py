"""The two-arm report."""

import pickle

import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv import compare_groups
from elsurv.datasets import load_channing, load_veteran
from elsurv.estimands import fleming_harrington, logrank, survival_at

VETERAN = load_veteran()
NUMBERS = ["estimate", "lower", "upper"]


def pick(report, measure, kind):
    return report.summary.query(f"measure == {measure!r} and kind == {kind!r}")


def test_the_veteran_trial():
    report = compare_groups(VETERAN, "time", "died", "trt", tau=365)
    np.testing.assert_allclose(pick(report, "rmst", "difference")[NUMBERS], [[-6.567, -44.918, 33.113]], atol=5e-4)
    np.testing.assert_allclose(pick(report, "average_hazard", "ratio")[NUMBERS], [[1.014, 0.661, 1.551]], atol=5e-4)
    assert pick(report, "subjects", "arm")["estimate"].tolist() == [69, 68]
    assert pick(report, "median", "arm")["estimate"].tolist() == [103, 52]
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
    report = compare_groups(VETERAN, "time", "died", "trt", tau=200, by="karno")
    table = report.summary
    failed = table[table[["estimate", "p"]].isna().all(axis=1)]
    assert failed["note"].str.len().min() > 0
    assert failed["note"].str.contains("no subjects").any() and failed["note"].str.contains("largest valid").any()
    alone = compare_groups(VETERAN.query("karno == 60"), "time", "died", "trt", tau=200).summary
    pd.testing.assert_frame_equal(table.query("subgroup == 60").iloc[:, 1:].reset_index(drop=True), alone)
    overall, _heading, *subgroups = report.plot_forest(ax).lines[0].get_xdata()
    np.testing.assert_allclose(subgroups, pick(report, "average_hazard", "ratio")["estimate"])
    everyone = compare_groups(VETERAN, "time", "died", "trt", tau=200)
    assert overall == pick(everyone, "average_hazard", "ratio")["estimate"].item()


def test_printing_and_plotting(capsys, ax):
    df = load_channing().query("exit > entry").replace({"Male": "<men> & co_"})
    report = compare_groups(df, "exit", "died", "sex", entry_col="entry")
    for style, text in (("ascii", "<men> & co_"), ("html", "&lt;men&gt; &amp; co_"), ("latex", r"\& co\_")):
        report.print_summary(style=style)
        printed = capsys.readouterr().out
        assert text in printed and "landmark=781" in printed
    shown = [text.get_text() for text in report.plot(ax).texts if text.xy[0] == 900]
    assert shown == [str(len(rows.query("entry < 900 <= exit"))) for _, rows in df.groupby("sex")]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_forest_plot_fits_a_constrained_layout(ax):
    ax.figure.set_layout_engine("constrained")
    compare_groups(VETERAN, "time", "died", "trt", tau=365).plot_forest(ax).figure.canvas.draw()
    assert 0.3 < ax.get_position().width < 0.7
