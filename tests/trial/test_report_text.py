"""How the report writes its numbers, facts, notes and labels."""

import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv import compare_groups
from elsurv.reporting._numbers import time_text
from elsurv.trial._rows import ReportRow
from elsurv.trial._table import MeasureFormat, RowTitles, rate_unit
from tests.support import quiet

NAN = np.nan
TRIAL = pd.DataFrame(
    {"t": np.arange(1.0, 41), "e": np.arange(40) % 5 > 0, "g": ["a", "b"] * 20, "s": np.arange(40) // 20}
)
TRIAL.loc[[18, 19, 38, 39], "e"] = False
BY = compare_groups(TRIAL, "t", "e", "g", times=[10, 18], by="s", calibration="chi2")


def row(measure, kind, *numbers, time=10.0):
    return ReportRow(measure, time, kind, "b", *numbers, NAN)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([row("rmst", "arm", 123.456, 100.1, 150.9)], "123 (100, 151)"),
        ([row("rmst", "arm", 1.23456, 1.01, 1.59)], "1.23 (1.01, 1.59)"),
        ([row("rmst", "arm", 123.456, 123.321, 123.654)], "123.46 (123.32, 123.65)"),
        ([row("rmst", "arm", 10.0, 9.11, 11.0)], "10.0 (9.1, 11.0)"),
        ([row("rmst", "arm", 2.5, 1.5, 3.5), row("rmst", "ratio", 1000.5, 1, 2000)], "2.50 (1.50, 3.50)"),
        ([row("median", "arm", 7.0, 3.0, np.inf)], "7 (3, NR)"),
        ([row("median", "arm", 7.0, 3.25, 9.0)], "7.00 (3.25, 9.00)"),
        ([row("survival", "arm", 0.5, 0.25, 0.75)], "50.0% (25.0, 75.0)"),
        ([row("survival", "arm", 0.99951, 0.99902, 0.99983)], "99.951% (99.902, 99.983)"),
        ([row("rmst", "ratio", 1.0012, 1.0001, 1.0023)], "1.0012 (1.0001, 1.0023)"),
        ([row("hazard_ratio", "ratio", 0.0042, 0.0011, 0.5)], "0.004 (0.001, 0.500)"),
        ([row("hazard_ratio", "ratio", 0.0, 0.0, 0.5)], "0.00 (0.00, 0.50)"),
        ([row("median", "ratio", 0.9, 0.0, np.inf)], "0.90 (NE, NE)"),
        ([row("rmst", "difference", NAN, NAN, NAN)], "NE"),
        ([row("events", "arm", 3.25, NAN, NAN)], "3.2"),
    ],
)
def test_numbers_have_the_digits_that_their_size_and_width_call_for(rows, expected):
    assert MeasureFormat(rows, RowTitles(), None).text(rows[0]) == expected


def test_horizons_and_rates_are_written_in_round_units():
    assert list(map(time_text, [365.25, 1826.25, 1.23456789, 12345.6789])) == ["365.25", "1826.25", "1.235", "12346"]
    units = [
        rate_unit([row("average_hazard", "arm", rate, 0, 1), row("average_hazard", "ratio", 5, 0, 9)])
        for rate in (0.004, 0.5, 30, 0)
    ]
    assert units == [1000, 10, 1, 1]
    rate = [row("average_hazard", "arm", 3.0, 2.0, 4.0)]
    assert [MeasureFormat(rate, RowTitles(rate_per=unit), None).title for unit in (1, 10)] == [
        "Average hazard to 10",
        "Average hazard to 10, per 10",
    ]


def test_a_footnote_has_the_cause_without_the_remedy():
    df = TRIAL.assign(start=np.where(TRIAL["t"] > 4, 4.5, 0))
    page = repr(compare_groups(df, "t", "e", "g", entry_col="start"))
    assert "Everybody at risk in group 'a' has the event at 3," in page and "landmark=" not in page


def test_the_facts_and_the_legend_say_only_what_applies():
    page = repr(BY)
    assert "tau = the largest that every arm supports in each subgroup" in page and "reference group = a" in page
    assert not any(words in page for words in ("landmark =", "strata =", "design =", "covariates =", "cause ="))
    chosen = repr(compare_groups(TRIAL, "t", "e", "g", calibration="small_sample", alpha=0.1, robust=True))
    assert "intervals = 90%, likelihood ratio" in chosen and "Small-sample corrections were used" in chosen
    assert "design = robust, effective sample size 40" in chosen and "events per 100 units" in chosen


def test_the_summary_has_a_subgroup_column_and_names_each_rows_calibration():
    assert BY.summary.columns.tolist()[:3] == ["subgroup", "measure", "time"] and BY.tau.tolist() == [19, 39]
    table = compare_groups(TRIAL, "t", "e", "g", times=[18, 10, 18], covariates="s").summary
    assert table.columns[0] == "measure" and table.query("measure == 'survival'")["time"].unique().tolist() == [10, 18]
    calibrations = table.groupby(["measure", "kind"])["calibration"].first()
    assert calibrations["logrank_classical", "test"] == calibrations["survival", "adjusted difference"] == "chi2"
    assert calibrations["survival", "ratio"] == calibrations["combined", "test"] == "small_sample"
    assert calibrations["events", "arm"] == "" and table.query("kind == 'test'")["group"].tolist() == ["b"] * 3


@quiet
def test_the_uncorrected_rank_tests_of_two_arms_are_the_papers():
    table = compare_groups(TRIAL, "t", "e", "g", calibration="chi2", landmark=2).summary
    expected = (
        elsurv.TwoSampleHazardDiffELFitter(landmark=2, calibration="chi2")
        .fit(TRIAL["t"], TRIAL["e"], groups=TRIAL["g"])
        .test()
        .p_value
    )
    assert table.query("measure == 'logrank'")["p"].item() == pytest.approx(expected)


def test_a_forest_plot_names_each_time_and_each_subgroups_own_horizon(ax):
    def labels(**options):
        ax.clear()
        return [label.get_text().strip() for label in BY.plot_forest(ax, **options).get_yticklabels()]

    assert labels(contrast="difference") == ["Overall", "s", "0 (to 19)", "1"] and "NE" in [
        text.get_text() for text in ax.texts
    ]
    assert [label.get_weight() for label in ax.get_yticklabels()] == ["bold", "bold", "normal", "normal"]
    assert (
        labels(measure="survival")[::4] == ["Overall, Survival at 10‡", "Overall, Survival at 18"]
        and ax.get_xlabel() == "b / a"
    )
    rows = BY.summary.query("measure == 'survival' and kind == 'ratio'").sort_values("time", kind="stable")
    np.testing.assert_allclose(np.array(ax.lines[0].get_xdata())[[2, 3, 6, 7]], rows["estimate"])
    assert ax.lines[1].get_xdata()[0] == 1 and labels(measure="median")[2] == "0" and ax.get_xlabel() == "Median\nb / a"


def test_a_forest_plot_of_three_arms_counts_each_pair(ax):
    df = TRIAL.assign(g=np.resize(list("abcc"), 40), s=np.arange(40) // 4 % 2)
    compare_groups(df, "t", "e", "g", tau=20, by="s", calibration="chi2").plot_forest(ax, measure="hazard_ratio")
    assert [text.get_text() for text in ax.texts][9:18] == [
        "arm\nevents/subjects",
        "8/10",
        "",
        "4/5",
        "4/5",
        "12/20",
        "",
        "6/10",
        "6/10",
    ]
    assert [label.get_text() for label in ax.get_yticklabels()][::4] == ["Overall, b", "Overall, c"]


def test_the_figure_starts_at_the_first_entry_or_the_landmark(ax):
    late = TRIAL.assign(start=0.5)
    assert compare_groups(late, "t", "e", "g", entry_col="start").plot(ax).get_xlim()[0] == 0.5
    ax.clear()
    compare_groups(late, "t", "e", "g", entry_col="start", landmark=4).plot(ax, color=["red", "blue"])
    assert ax.get_xlim()[0] == 4 and [line.get_color() for line in ax.lines] == ["red", "blue"]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()) == ("t", "Survival", (0, 1.02))
    assert [(text.get_text(), text.get_color()) for text in ax.texts if text.xy[0] == 0][1:] == [
        ("a", "red"),
        ("b", "blue"),
    ]


def test_an_arm_that_a_subgroup_lacks_has_nobody_at_risk_and_no_curve(ax):
    report = compare_groups(
        TRIAL.assign(s=TRIAL["g"] == "a", w=0.5), "t", "e", "g", by="s", weights_col="w", robust=True
    )
    assert (
        report.at_risk_table([0], subgroup=True)[0].tolist() == [20, 0]
        and len(report.plot(ax, subgroup=True).lines) == 1
    )
    assert "There are no subjects in group 'b'." in report.summary["note"].tolist()


def test_medians_of_several_arms_say_when_they_cannot_be_compared():
    df = TRIAL.assign(g=np.arange(40) % 3, c=np.arange(40) // 3)

    def note(df, **options):
        return (
            compare_groups(df, "t", "e", "g", tau=5, **options)
            .summary.query("measure == 'median' and kind == 'test'")["note"]
            .item()
        )

    assert "when there are clusters" in note(df, cluster_col="c") and "No arm's median" in note(
        df.assign(e=df["t"] < 4)
    )


@pytest.mark.parametrize(("subgroups", "shown"), [(20, 20), (21, 3)])
def test_a_notebook_shows_only_the_first_of_many_subgroups(subgroups, shown):
    df = pd.DataFrame(
        {"t": np.arange(840) % 37 + 1, "e": 1, "arm": np.arange(840) // 420, "site": np.arange(840) % subgroups}
    )
    report = compare_groups(df, "t", "e", "arm", by="site")
    for preview in (report._repr_html_(), repr(report)):
        assert preview.count("site = ") == shown
        assert ("first 3 of 21 subgroups" in preview) == (shown < subgroups)
    assert report.to_html().count("site = ") == str(report).count("site = ") == subgroups
