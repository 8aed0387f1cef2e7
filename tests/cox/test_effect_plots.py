"""The plots of standardised curves and of one covariate's effect, and the report's splines and forest plot."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import elsurv
from elsurv import CoxPHELFitter, FineGrayELFitter
from elsurv._cox.predictions import plotted_times
from elsurv._errors import progress_listener
from elsurv.datasets import load_veteran
from elsurv.estimands import incidence_at, survival_at
from elsurv.exceptions import NotEstimableError
from elsurv.reporting._progress import progress
from tests.cox.support import cohort
from tests.support import quiet, shaded

DF = cohort(0)
VETERAN = load_veteran()


def veteran(formula, **settings):
    return CoxPHELFitter(**settings).fit(VETERAN, "time", "died", formula=formula)


def texts(ax):
    return [text.get_text() for text in ax.texts]


@pytest.mark.parametrize(
    ("fitter", "cumulative", "ylabel"),
    [
        (CoxPHELFitter(), False, "survival"),
        (CoxPHELFitter(), True, "risk"),
        (CoxPHELFitter(cause=1), False, "cumulative incidence of cause 1"),
        (FineGrayELFitter(1), False, "cumulative incidence of cause 1"),
    ],
)
def test_standardised_curves_have_the_numbers_of_marginal(fitter, cumulative, ylabel, ax):
    df = cohort(0, causes=2 if fitter.cause else 1)
    fitter.fit(df, "time", "cause", formula="a + x", weights_col="sampling")
    fitter.plot_marginal(df, "a", [9, 5], ax=ax, cumulative=cumulative, color=["red", "green"])
    estimands = [survival_at(t) if ylabel == "survival" else incidence_at(t, fitter.cause) for t in (5, 9)]
    expected = np.array([fitter.marginal(estimand, df, "a").interval() for estimand in estimands])
    for level, line in enumerate(ax.lines):
        assert_allclose(
            line.get_xydata(), [[0, ylabel == "survival"], *zip([5, 9], expected[:, level, 0], strict=True)]
        )
        assert_allclose(shaded(ax, level), np.unique(expected[:, level, 1:]), atol=1e-8)
    assert [(line.get_label(), line.get_color()) for line in ax.lines] == [("a = 0", "red"), ("a = 1", "green")]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", f"standardised {ylabel}")
    assert ax.lines[0].get_drawstyle() == "default"


@quiet
def test_whole_curves_end_with_their_strata_and_have_numbers_at_risk(ax, monkeypatch):
    df = DF.assign(time=DF["time"] + 2 * DF["stratum"])
    cox = CoxPHELFitter(landmark=0.5).fit(df, "time", "cause", formula="x", strata=["a", "stratum"])
    reports = []
    monkeypatch.setattr(progress, "_update", lambda bar, proportion: proportion and reports.append(proportion))
    cox.plot_marginal(df, "a", ax=ax)
    assert len(reports) > 20 and (np.diff(reports) > 0).all() and reports[-1] == 1 and progress_listener.get() is None
    ends = df.groupby(["a", "stratum"])["time"].max().groupby("a").min()
    first_events = df[df["cause"] == 1].groupby(["a", "stratum"])["time"].min().groupby("a").max()
    for a, line in enumerate(ax.lines):
        times, values = line.get_xydata().T
        events = df.loc[(df["a"] == a) & (df["cause"] == 1) & (df["time"] <= ends[a]), "time"]
        assert times.tolist() == [0.5, *np.unique(events), ends[a]] and line.get_drawstyle() == "steps-post"
        assert_allclose(values, cox.predict_survival_function(df.assign(a=a), times).mean(axis=1))
        assert ax.collections[a].get_paths()[0].vertices[:, 0].min() == first_events[a] > times[1]
    ax.set_xticks([5, 10])
    ax.figure.canvas.draw()
    counts = [[str(((df["a"] == a) & (df["time"] >= t)).sum()) for t in (5, 10)] for a in (0, 1)]
    assert texts(ax) == ["At risk", "a = 0", *counts[0], "a = 1", *counts[1]] and ax.get_xlim()[0] == 0.5


def test_curves_over_given_rows_with_no_limits_or_table(ax):
    cox = CoxPHELFitter().fit(DF, "time", "cause", formula="a + x")
    cox.plot_marginal(DF, "a", ax=ax, reference=1, over={"x": 1}, ci_show=False, at_risk_counts=False)
    times, values = ax.lines[0].get_xydata().T
    assert_allclose(values, cox.predict_survival_function({"a": 1, "x": 1}, times)[0])
    assert not ax.collections and not ax.texts
    with pytest.raises(NotEstimableError, match="largest valid horizon"):
        cox.plot_marginal(DF, "a", [5, 1e3])
    with pytest.raises(ValueError, match="`times` is empty"):
        cox.plot_marginal(DF, "a", [])


def test_thinning_a_long_curve_keeps_its_sparse_late_steps():
    late = 10.0 + np.arange(20)
    shown = plotted_times(np.append(np.linspace(0, 1, 5000), late))
    assert 90 < len(shown) <= 150 and shown[0] == 0 and shown[-20:].tolist() == late.tolist()


def test_a_curved_effect_has_the_limits_of_each_contrast(ax):
    cox = veteran("karno + I(karno ** 2) + age")
    cox.plot_effect("karno", reference=50, ax=ax, color="red")
    values, ratios = ax.lines[0].get_xydata().T
    assert values.tolist() == np.linspace(30, 90, 25).tolist() and ratios[values == 50] == 1
    rows = [cox.contrast_interval({"karno": v - 50, "I(karno ** 2)": v**2 - 2500}) for v in values[values != 50]]
    expected = np.exp(pd.concat(rows))
    assert_allclose(ratios[values != 50], expected["estimate"], rtol=1e-7)
    assert_allclose(shaded(ax), np.unique(np.append(expected[["lower", "upper"]], 1).round(9)), rtol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("karno", "Hazard ratio against karno = 50 (95% CI)")
    assert ax.get_yscale() == "log" and not ax.get_title() and ax.lines[1].get_xydata().tolist() == [[50, 1]]


def test_a_spline_is_drawn_against_the_median(ax):
    cox = veteran("bs(age, df=4) + karno")
    values, ratios = cox.plot_effect("age", ax=ax, ci_show=False).lines[0].get_xydata().T
    assert not ax.collections and set(ax.lines[-1].get_xdata()) == set(VETERAN["age"])
    assert len(values) > 25  # The even grid has 25 points, and quantiles add more where the data are dense.
    hazards = cox.predict_partial_hazard(pd.DataFrame({"age": [VETERAN["age"].median(), *values], "karno": 60}))
    assert_allclose(ratios, hazards[1:] / hazards[0], rtol=1e-7)


def ends(fitter, column="x", **options):
    ax = fitter.plot_effect(column, ci_show=False, ax=Figure().subplots(), **options)
    return ax.lines[0].get_xdata()[[0, -1]].tolist(), ax.lines[1].get_xdata()[0]


def one_inspection(died):
    """Everybody leaves at one time, so under Breslow's method each expects the overall proportion of an event."""
    x = np.random.default_rng(0).permutation(len(died))
    return pd.DataFrame({"x": x, "time": 1.0, "died": np.array(died)[x], "two": 2, "block": x // 6, "mixed": x % 11})


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        # Each x from 0 to 79 expects 3/8 of an event, and those that are 0, 1 or 2 modulo 8 have one. From 0 to 24
        # there are 10 events and 9.4 expected, and from 0 to 25 there are 11 and 9.75. From 51 to 79 there are 9 and
        # 10.9, and from 50 there are 10 and 11.25.
        ({}, [25, 50]),
        ({"weights_col": "two"}, [10, 65]),
        ({"weights_col": "two", "robust": True}, [25, 50]),
        ({"cluster_col": "mixed"}, [25, 50]),
    ],
)
def test_a_curved_effect_stops_where_ten_events_are_beyond_it(options, expected):
    df = one_inspection(np.arange(80) % 8 < 3)
    fit = CoxPHELFitter("breslow").fit(df, "time", "died", formula="x + I(x ** 2)", **options)
    assert ends(fit) == (expected, 40)
    with pytest.raises(ValueError, match=f"from {expected[0]} to {expected[1]}"):
        fit.plot_effect("x", reference=expected[0] - 1)
    assert ends(CoxPHELFitter().fit(df, "time", "died", formula="I(x ** 2)", **options)) == ([0, 79], 40)


def test_a_large_sampling_weight_does_not_lengthen_the_curve():
    df = one_inspection(np.arange(80) % 2 == 0).eval("w = 1 + 4 * (x < 20)")
    fit = CoxPHELFitter("breslow").fit(df, "time", "died", formula="x + I(x ** 2)", weights_col="w", robust=True)
    assert ends(fit)[0] == [19, 60]  # Twenty subjects have ten events, and expect ten.


def test_a_curved_effect_needs_five_clusters_beyond_it():
    df = one_inspection(np.arange(80) % 8 < 7)
    assert ends(CoxPHELFitter("breslow").fit(df, "time", "died", formula="x + I(x ** 2)"))[0] == [11, 68]
    clustered = CoxPHELFitter("breslow").fit(df, "time", "died", formula="x + I(x ** 2)", cluster_col="block")
    assert ends(clustered)[0] == [24, 59]


def test_the_reference_moves_to_the_curve_and_dropped_rows_do_not_count():
    df = one_inspection((np.arange(100) >= 77) | (np.arange(100) == 0) | (np.arange(100) == 40))
    # Each expects 1/4 of an event. From 0 to 71 there are 2 and 18, and from 84 to 99 there are 16 and 4.
    early = pd.concat([df.head(5).assign(time=0.1, x=100), df])
    fit = CoxPHELFitter("breslow", landmark=0.5).fit(early, "time", "died", formula="x + I(x ** 2)")
    assert ends(fit) == ([71, 84], 71)


@quiet
def test_a_curved_effect_of_too_few_events_is_refused():
    df = pd.DataFrame({"x": np.random.default_rng(0).permutation(60), "time": np.arange(60) + 1.0})
    df = df.eval("died = x % 3 == 0 & x > 0").eval("site = x // 10")  # There are 19 events, and six sites.
    with pytest.raises(NotEstimableError, match=r"10 events on each side.* single coefficient"):
        CoxPHELFitter().fit(df, "time", "died", formula="x + I(x ** 2)").plot_effect("x")
    with pytest.raises(NotEstimableError, match="10 events and 5 clusters on each side"):
        CoxPHELFitter().fit(df, "time", formula="x + I(x ** 2)", cluster_col="site").plot_effect("x")


@pytest.mark.parametrize(("at", "trt"), [(None, 1), ({"trt": 2}, 2)])
def test_an_interaction_is_drawn_at_stated_values(at, trt, ax):
    cox = veteran("np.log(karno) * trt + age")
    values, ratios = cox.plot_effect("karno", reference=60, at=at, ax=ax).lines[0].get_xydata().T
    slope = cox.contrast_interval({"np.log(karno)": 1, "np.log(karno):trt": trt}).to_numpy()[0]
    assert_allclose(ratios, (values / 60) ** slope[0], rtol=1e-7)
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 10, 1]), np.sort((10 / 60) ** slope[1:]), rtol=1e-6)
    assert ax.get_title() == f"At trt = {trt}"


@pytest.mark.parametrize(
    ("column", "formula", "reference", "levels"),
    [
        ("celltype", "celltype", "large", ["adeno", "large", "smallcell", "squamous"]),
        ("trt", "C(trt)", None, [1, 2]),
        ("trt", "trt", 2, [1, 2]),
        ("older", "older", None, [False, True]),
    ],
)
def test_a_categorical_covariate_gets_a_point_for_each_level(column, formula, reference, levels, ax):
    df = VETERAN.assign(older=VETERAN["age"] > 60)
    cox = CoxPHELFitter().fit(df, "time", "died", formula=formula)
    cox.plot_effect(column, reference=reference, ax=ax)
    hazards = cox.predict_partial_hazard({column: levels})
    assert_allclose(ax.lines[0].get_xdata(), hazards / hazards[levels.index(reference) if reference else 0])
    assert [label.get_text() for label in ax.get_yticklabels()] == [f"{column} = {level}" for level in levels]


@quiet
def test_bad_arguments_of_plot_effect():
    cox = veteran("karno + celltype")
    for column, options, words in [
        ("age", {}, "must name a covariate"),
        ("karno", {"reference": 5}, "from 10 to 99"),
        ("karno", {"reference": 100}, "from 10 to 99"),
        ("celltype", {"reference": "other"}, "not a level of 'celltype'"),
        ("karno", {"at": {"celltype": "large"}}, "interacts with no other covariate"),
    ]:
        with pytest.raises(ValueError, match=words):
            cox.plot_effect(column, **options)
    for at in (5, {"celltype": ["large", "adeno"]}):
        with pytest.raises(TypeError, match="`at` must be a dict with one value"):
            cox.plot_effect("karno", at=at)
    with pytest.raises(ValueError, match=r"at\['celltype'\]` is missing or has a new level at row 0\. "):
        veteran("karno * celltype").plot_effect("karno", at={"celltype": "other"})
    with pytest.raises(NotEstimableError, match="constraints='center'"):
        veteran("cr(age, df=3)")
    with pytest.raises(NotEstimableError, match="monotone"):
        CoxPHELFitter().fit([1, 2, 3, 4], X=[4, 3, 2, 1]).plot_effect("x0")


def test_the_report_gives_a_spline_one_p_and_no_coefficients():
    cox = veteran("bs(age, df=4) + poly(karno, 2) * trt")
    p = cox.term_tests()["p"]
    for labels in ({"age": "Age"}, {"bs(age, df=4)": "Age"}):
        table = cox.report(labels=labels).to_frame()
        assert table.index.tolist() == ["Age", "karno", "trt", "karno × trt"]
        assert table.loc["trt"].tolist() == ["Depends on karno", ""]
        assert table.iloc[[0, 1, 3], 0].tolist() == ["Spline, 4 df", "Polynomial, 2 df", "Polynomial, 2 df"]
        assert table.loc["Age", "p"] == f"{p['bs(age, df=4)']:.3f}"


def test_the_reports_forest_plot_has_its_labels_and_reference_levels(ax):
    cox = veteran("celltype + bs(age, df=3) + karno")
    page = cox.report(labels={"celltype": "Cell type"})
    table = page.to_frame()
    page.plot(ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == table.index.tolist()
    assert_allclose(ax.lines[0].get_xdata(), [np.nan, 1, *cox.hazard_ratios_[:3], np.nan, cox.hazard_ratios_["karno"]])
    assert_allclose(ax.collections[0].get_segments()[-1][:, 0], np.exp(cox.confidence_intervals_.loc["karno"]))
    assert texts(ax) == [text for column in table for text in [column, *table[column]]]
    assert ax.get_xscale() == "log" and ax.get_xlabel() == "Hazard ratio"


@quiet
def test_a_parametric_reports_forest_plot_has_only_the_effects(ax):
    motors = elsurv.datasets.load_imotor().assign(batch=np.arange(40) % 2)
    weibull = elsurv.ParametricLRFitter().fit(motors, "time", "event", formula="arrhenius(temp) + batch")
    drawn = weibull.report().plot(ax).lines[0].get_xdata()
    assert_allclose(drawn, [np.nan, np.nan, 1, np.exp(weibull.params_["batch"])])
    with pytest.raises(ValueError, match="no covariates"):
        weibull.fit(motors["time"], motors["event"]).report().plot()
