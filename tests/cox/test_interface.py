"""The Cox model's summary, page and forest plot, and rows that are split in time."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from elsurv import CoxPHELFitter
from tests.cox.support import tied_frame_with_entry
from tests.support import veteran_design

VETERAN = veteran_design()


@pytest.mark.seeds(3)
def test_splitting_rows_in_time_changes_nothing(seed):
    df = tied_frame_with_entry(seed)
    middle = (df["entry"] + df["time"]) / 2
    split = pd.concat([df.assign(time=middle, died=False), df.assign(entry=middle)], ignore_index=True)
    whole, pieces = (CoxPHELFitter().fit(rows, "time", "died", entry_col="entry").summary for rows in (df, split))
    pd.testing.assert_frame_equal(whole, pieces, rtol=1e-7)


def test_the_summary_has_lifelines_columns_with_profile_values():
    cox = CoxPHELFitter(alpha=0.1).fit(VETERAN, "time", "died", formula="karno")
    row, statistic = cox.summary.loc["karno"], cox.test().test_statistic
    estimate, lower, upper = cox.interval().loc["karno"]
    p = stats.chi2.sf(statistic, 1)
    expected = {"coef": estimate, "exp(coef)": np.exp(estimate), "se(coef)": cox.standard_errors_.item()}
    expected |= {"coef lower 90%": lower, "coef upper 90%": upper}
    expected |= {"exp(coef) lower 90%": np.exp(lower), "exp(coef) upper 90%": np.exp(upper)}
    expected |= {"cmp to": 0, "z": -np.sqrt(statistic), "p": p, "-log2(p)": -np.log2(p)}
    assert row.index.tolist() == list(expected) and row.tolist() == pytest.approx(list(expected.values()))
    assert "cmp to" not in cox.to_frame() and "partial, Efron's ties" in cox.to_markdown()
    held = cox.test(-0.02).constrained
    assert held.to_numpy().tolist() == [["karno", pytest.approx(-0.02)]]


@pytest.mark.parametrize(
    ("settings", "options", "present", "absent"),
    [
        ({}, {}, "137 subjects, 128 events", "shrunk"),
        ({}, {"entry_col": "start"}, "137 rows, 128 events", "subjects"),
        ({}, {"cluster_col": "site"}, "137 rows in 23 clusters", "subjects"),
        ({"strata": "celltype"}, {}, "strata: 4", "landmark"),
        (
            {"landmark": 200},
            {},
            "limits shrunk by: a factor of 1.024",  # 1 + 1 / √(23 × 22) − 1/50
            "strata",
        ),
        ({"landmark": 200}, {"robust": True}, "shrinkage towards no effect", "Few events"),
        ({"landmark": 200, "firth": True}, {}, "Firth's penalty", "shrunk"),
    ],
)
def test_the_page_describes_the_data(settings, options, present, absent):
    page = CoxPHELFitter(**settings).fit(VETERAN, "time", "died", formula="karno", **options).to_markdown()
    assert present in page and absent not in page


def test_the_forest_plot_draws_the_interval(ax):
    cox = CoxPHELFitter().fit(VETERAN, "time", "died", formula="karno + trt + age")
    table = cox.interval()
    cox.plot(ax, ecolor="black")
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.exp(table["estimate"]))
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], np.exp(table[["lower", "upper"]]))
    assert ax.get_xscale() == "log" and "{:.2f} ({:.2f}, {:.2f})".format(*np.exp(table.loc["trt"])) in [
        text.get_text() for text in ax.texts
    ]
    ax.figure.clear()
    drawn = cox.plot(["age", "trt"], hazard_ratios=False)
    np.testing.assert_allclose(drawn.lines[0].get_xdata(), table.loc[["age", "trt"], "estimate"])
    assert drawn.get_xscale() == "linear" and drawn.get_xlabel() == "log hazard ratio"
    ax.figure.clear()
    assert cox.plot(component="trt").get_xlabel() == "trt"
    with pytest.raises(TypeError, match="twice"):
        cox.plot(["age"], columns=["trt"])
