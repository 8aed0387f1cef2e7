"""The report's subgroup table and its figures, and the table of numbers at risk under any curve."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection

import elsurv
from elsurv import compare_groups
from tests.support import ARMS, E, T, quiet, shaded
from tests.trial.support import NUMBERS, VETERAN, pick

REPORT = compare_groups(VETERAN, "time", "died", "trt", tau=90, time_unit="days")
BY = compare_groups(
    VETERAN.query("karno in (20, 60, 85)"), "time", "died", "trt", tau=30, by=["karno"], time_unit="days"
)


def counts_under(ax):
    ax.figure.canvas.draw()
    return [(text.xy[0], text.get_text()) for text in ax.texts if text.get_ha() == "center"]


def test_a_subgroup_table():
    page = BY.subgroup_table("hazard_ratio")
    table, ratio = page.to_frame(), pick(BY, "hazard_ratio", "ratio")[NUMBERS].to_numpy()
    assert table.columns.tolist() == [
        "trt 1, events/subjects",
        "trt 2, events/subjects",
        "Hazard ratio (95% CI)",
        "Interaction p",
    ]
    assert table.index.tolist() == ["Overall", "karno", "  20", "  60", "  85"]
    assert table.iloc[:, 0].tolist() == ["17/18", "", "3/3", "14/15", "0/0"] and table.iloc[3, 1] == "12/12"
    assert table.iloc[2:, 2].tolist() == [
        "{:.2f} ({:.2f}, {:.2f})‡".format(*ratio[0]),
        "{:.2f} ({:.2f}, {:.2f})".format(*ratio[1]),
        "NE [1]",
    ]
    assert table.iloc[:, 3].tolist() == ["", f"{BY.interactions('hazard_ratio')['p'].item():.3f}", "", "", ""]
    text = repr(pickle.loads(pickle.dumps(page)))
    assert text.startswith("Hazard ratio by subgroup: trt 2 against trt 1\n") and "tau" not in text
    assert "\n‡ An arm has under 5 events.\n[1] There are no subjects in group 1." in text
    rates = repr(BY.subgroup_table("average_hazard", "difference"))
    assert rates.startswith("Average hazard to 30 days, per 100 days by subgroup") and "Difference (95% CI)" in rates
    titled = compare_groups(VETERAN, "time", "died", "trt", by="celltype", title="Table 4", measures="rmst")
    assert repr(titled.subgroup_table()).startswith("Table 4\n") and "effect = RMST to 999 by" in repr(
        titled.subgroup_table()
    )
    assert titled.subgroup_table().to_frame().loc["celltype", "Interaction p"] == "NE [1]"
    with pytest.raises(ValueError, match="no subgroups"):
        REPORT.subgroup_table("rmst")
    with pytest.raises(ValueError, match="No row of this report has a ratio"):
        compare_groups(VETERAN, "time", "died", "trt", measures="logrank").plot_forest()


def test_a_forest_plot_weighs_flags_and_says_which_side_favours_whom(ax):
    BY.plot_forest(ax, measure="hazard_ratio")
    (markers,) = (own for own in ax.collections if isinstance(own, PathCollection))
    np.testing.assert_allclose(markers.get_sizes()[[0, 2, 3]] / markers.get_sizes()[0], np.array([34, 7, 26]) / 34)
    assert [tuple(face) == (1, 1, 1, 1) for face in markers.get_facecolors()[[2, 3]]] == [True, False]
    assert [label.get_text().strip() for label in ax.get_yticklabels()][2:] == ["20‡", "60", "85"]
    assert ax.get_xlim()[0] > pick(BY, "hazard_ratio", "ratio")["lower"].iloc[0] and ax.lines[-2].get_marker() == "<"

    def sides(**options):
        ax.clear()
        texts = BY.plot_forest(ax, **options).texts
        return [(own.get_ha(), own.get_text(), own.xy[0]) for own in texts if {"←", "→"} & set(own.get_text())]

    assert "‡ An arm has under 5 events." in [text.get_text() for text in ax.texts]
    assert sides(measure="hazard_ratio") == [("right", "← Favours trt 2", 1), ("left", "Favours trt 1\u00a0→", 1)]
    assert sides(measure="rmst", contrast="difference")[0] == ("right", "← Favours trt 1", 0)
    assert sides(favours=["$1", "b"])[0][1] == r"← \$1" and sides(favours=()) == []
    assert not any("Favours" in text.get_text() for text in REPORT.plot_forest(pyplot.subplots()[1]).texts)
    with pytest.raises(ValueError, match="two texts"):
        BY.plot_forest(favours="ab")


@pytest.mark.parametrize(
    ("limits", "inches", "ticks"),
    [
        ((0.88, 1.13), 6, [0.9, 0.95, 1, 1.05, 1.1]),
        ((0.4, 2.5), 6, [0.5, 0.7, 1, 1.5, 2]),
        ((0.09, 11), 3, [0.1, 0.2, 0.5, 1, 2, 5, 10]),
        ((0.009, 110), 2.2, [0.01, 0.1, 1, 10, 100]),
        ((1e-7, 1e7), 4.2, [1e-6, 1e-3, 1, 1e3, 1e6]),
    ],
)
def test_a_ratio_axis_has_round_ticks_that_have_room(limits, inches, ticks):
    ax = pyplot.figure(figsize=(inches, 3)).add_axes((0, 0, 1, 1))
    elsurv.reporting._plots.ratio_scale(ax)
    ax.set_xlim(limits)
    np.testing.assert_allclose(ax.get_xticks(), ticks)


def test_the_numbers_at_risk_follow_later_ticks_and_limits(ax):
    REPORT.plot(ax, event_counts=True).set_xticks([0, 100, 300])
    arms = [arm for _, arm in VETERAN.groupby("trt")]
    expected = [
        (t, f"{(arm['time'] >= t).sum()} ({arm['died'][arm['time'] <= t].sum()})")
        for arm in arms
        for t in (0, 100, 300)
    ]
    assert counts_under(ax) == expected and ax.texts[0].get_text() == "At risk (events)"
    ax.set_xlim(50, 200)
    assert counts_under(ax) == expected[1::3] and ax.get_xlabel() == "Time (days)"
    ax.set_xticks([])
    assert counts_under(ax) == []


@pytest.mark.parametrize("layout", [None, "tight", "constrained"])
def test_the_table_stays_in_the_place_that_its_axes_were_given(layout):
    figure, (above, below) = pyplot.subplots(2, figsize=(5, 8), layout=layout)
    REPORT.plot(above, event_counts=True).set_xticks(range(0, 901, 150))
    figure.canvas.draw()
    place = above.get_position(original=True).transformed(figure.transFigure)
    boxes = [text.get_window_extent() for text in above.texts]
    assert all(place.x0 - 1 <= box.x0 and place.y0 - 1 <= box.y0 for box in boxes)
    assert max(box.y1 for box in boxes) < above.xaxis.label.get_window_extent().y0 and place.y0 > below.bbox.y1
    assert not any(box.count_overlaps(boxes) > 1 for box in boxes)
    above.clear()
    figure.canvas.draw()
    assert above.get_position().bounds == pytest.approx(above.get_position(original=True).bounds)


def test_a_curves_own_table_counts_its_events_and_outlasts_a_refit(ax):
    curve = elsurv.AalenJohansenELFitter().fit([1, 2, 3, 4], [1, 2, 1, 0], 1, weights=[1, 2, 3, 4])
    curve.plot(ax, event_counts=True)
    curve.plot(ax, event_counts=True, all_causes=True)
    curve.fit([1, 2], [1, 1], 1)
    ax.set_xticks([2, 3.5])
    assert counts_under(ax) == [(2, "9 (1)"), (3.5, "4 (4)"), (2, "9 (3)"), (3.5, "4 (6)")]


def test_one_minus_survival_fills_its_axis(ax):
    REPORT.plot(ax, cumulative=True, xlim=(0, 10))
    x, y = ax.lines[0].get_data()
    assert y[x <= 10][-1] == pytest.approx((VETERAN.query("trt == 1")["time"] <= 10).mean())
    early = compare_groups(VETERAN, "time", "died", "trt", times=[10], measures="survival")
    top = 1 - pick(early, "survival", "arm")["lower"].min()
    assert ax.get_ylim() == pytest.approx((0, 1.05 * top)) and np.isclose(np.r_[shaded(ax), shaded(ax, 1)], top).any()
    assert ax.get_ylabel() == "Cumulative incidence"
    assert REPORT.plot(pyplot.subplots()[1], cumulative=True, ylim=(0, 0.5)).get_ylim() == (0, 0.5)


def test_the_legend_can_give_the_hazard_ratio(ax):
    def legend(report, **options):
        ax.clear()
        found = report.plot(ax, annotate=True, **options).get_legend()
        return [text.get_text() for text in (found.get_title(), *found.get_texts())]

    assert legend(REPORT) == ["Hazard ratio (95% CI)", "trt 1: reference", "trt 2: 1.02 (0.71, 1.45), p = 0.922"]
    assert legend(BY, subgroup=60)[2].startswith("trt 2: 1.30 (0.56, 2.92)") and legend(BY, subgroup=85)[1:] == [
        "trt 2: NE"
    ]
    df = elsurv.datasets.load_mgus2().replace({"male": {0: "Women of any age", 1: "Men of any age"}})
    causes = compare_groups(df, "time", "cause", "male", cause=1, alternative="greater")
    fitter = elsurv.FineGrayELFitter(1).fit(df, "time", "cause", formula="male", censoring_group_col="male")
    bound = np.exp(fitter.interval(alternative="greater")["lower"].item())
    assert legend(causes)[::2] == [
        "Subdistribution hazard ratio (95% CI)",
        f"Women of any age:\n1.22 (≥ {bound:.2f}), one-sided p = 0.137",
    ]
    with pytest.raises(ValueError, match="has none"):
        legend(compare_groups(VETERAN, "time", "died", "trt", measures="median"))
    with pytest.raises(ValueError, match="at_risk_counts=True"):
        REPORT.plot(at_risk_counts=False, event_counts=True)


def test_crowded_counts_shrink_just_enough_and_a_plot_keeps_some_of_its_place():
    ax = pyplot.subplots(figsize=(5, 1.6), layout="none")[1]
    REPORT.plot(ax, xlim=(0, 1000)).set_xticks([0, 500, 1000])
    counts_under(ax)
    assert ax.texts[2].get_fontsize() == 10
    ax.set_xticks(np.arange(0, 1001, 50))
    counts_under(ax)
    first, second = (text.get_window_extent() for text in ax.texts[2:4])
    assert 0.2 * first.width < second.x0 - first.x1 < 0.5 * first.width and ax.texts[2].get_fontsize() < 10
    assert ax.get_position().height == pytest.approx(0.4 * ax.get_position(original=True).height)


def test_fractional_counts_at_risk_and_markers_of_a_given_size(ax):
    report = compare_groups(
        VETERAN.assign(w=0.5), "time", "died", "trt", weights_col="w", robust=False, measures="median"
    )
    assert report.at_risk_table([0])[0].tolist() == [34.5, 34]
    BY.plot_forest(ax, ms=7)
    assert ax.lines[0].get_markersize() == 7 and not any(isinstance(own, PathCollection) for own in ax.collections)
    assert ax.get_ylim() == pytest.approx((4.6, -0.6))


@quiet
@pytest.mark.parametrize(("contrast", "scale"), [("ratio", "log"), ("difference", "linear")])
def test_a_forest_of_ratios_has_a_log_scale(contrast, scale):
    report = elsurv.compare_groups(pd.DataFrame({"t": T, "d": E, "arm": ARMS}), "t", "d", "arm")
    ax = report.plot_forest(contrast=contrast)
    plt.close()
    assert ax.get_xscale() == scale
