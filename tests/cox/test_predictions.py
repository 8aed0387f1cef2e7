"""A Cox model's predictions, against R, lifelines and a general optimiser of the full likelihood."""

import lifelines
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from scipy import stats

import elsurv
from elsurv import CoxPHELFitter, ParametricLRFitter
from elsurv.exceptions import NotEstimableError, UnobservedTimeWarning, UnsupportedError
from tests.oracles import cox as oracle
from tests.support import (
    ARMS,
    C95,
    E,
    T,
    cluster_threshold,
    numerical_influence,
    peak_megabytes,
    quiet,
    shaded,
    veteran_design,
    warned,
)

VETERAN = veteran_design()
PATIENT = {"karno": 70, "trt": 1, "celltype": "large"}
RNG = np.random.default_rng(0)
X = RNG.normal(size=24)
TIME, EVENT = RNG.exponential(np.exp(-0.5 * X)), RNG.random(24) < 0.7


def veteran(formula="karno + trt", **options):
    return CoxPHELFitter("breslow").fit(VETERAN, "time", "died", formula=formula, **options)


def survival_at_1(deaths, survival):
    return survival[deaths <= 1][-1]


def mean_to_1(deaths, survival):
    return np.diff(np.minimum([0, *deaths, 1], 1)) @ np.append(1, survival)


@pytest.mark.parametrize(("method", "quantity"), [("survival", survival_at_1), ("restricted_mean", mean_to_1)])
def test_limits_are_where_the_full_likelihood_meets_the_threshold(method, quantity):
    interval = getattr(CoxPHELFitter(calibration="chi2").fit(TIME, EVENT, X=X), f"{method}_interval")
    found = [oracle.prediction_statistic(TIME, EVENT, X, 0.4, quantity, value) for value in interval(1, [0.4]).iloc[0]]
    np.testing.assert_allclose(found, [0, C95, C95], atol=1e-4)
    estimate, lower, upper = interval(1, [0.4], alpha=0.2).iloc[0]
    np.testing.assert_allclose(interval(1, [0.4], alpha=0.1, alternative="greater"), [[estimate, lower, 1]])
    np.testing.assert_allclose(interval(1, [0.4], alpha=0.1, alternative="less"), [[estimate, 0, upper]])


@pytest.mark.parametrize("method", ["survival_interval", "restricted_mean_interval"])
@pytest.mark.parametrize("cluster", [None, np.arange(24) % 12], ids=["rows", "clusters"])
def test_robust_limits_have_the_sandwich_width(method, cluster):
    def interval(weights, alpha=0.5):
        cox = CoxPHELFitter(calibration="chi2").fit(TIME, EVENT, X=X, weights=weights, robust=True, cluster=cluster)
        return getattr(cox, method)(1, [0.4], alpha=alpha, alternative="less").iloc[0]

    weights = 0.5 + np.arange(24) % 5
    error = np.linalg.norm(numerical_influence(lambda w: interval(w)["estimate"], weights, cluster))
    estimate, _, upper = interval(weights, 0.498)
    threshold = stats.chi2.isf(0.996, 1) if cluster is None else cluster_threshold(12, 11, 0.996)
    assert upper - estimate == pytest.approx(error * np.sqrt(threshold), rel=5e-3)


@quiet
def test_against_r_with_strata_and_entry():
    cox = veteran(strata="celltype", entry_col="start")
    survival = [0.7668637889, 0.4549323333, 0.1214240513]
    np.testing.assert_allclose(cox.predict_survival_function(PATIENT, [50, 150, 300])[0], survival)
    np.testing.assert_allclose(cox.survival_interval([300, 50, 150], PATIENT)["estimate"], np.roll(survival, 1))
    bound = cox.survival_interval([50, 150, 300], PATIENT, alpha=0.499, alternative="less")
    errors = (bound["upper"] - bound["estimate"]) / stats.norm.isf(0.499)
    np.testing.assert_allclose(errors, [0.09711598817, 0.1054467346, 0.06445463295], rtol=3e-3)
    assert cox.restricted_mean_interval(200, PATIENT)["estimate"].item() == pytest.approx(122.81669692)
    # R's start.time = 100 counts the death at 100.
    np.testing.assert_allclose(
        cox.predict_survival_function(PATIENT, [50.5, 200.5], [99.5])[0], [0.6763010854, 0.180508642]
    )
    assert [cox.predict_median(PATIENT), cox.predict_median(PATIENT, conditional_after=[99.5])] == [133, 177 - 99.5]


@pytest.mark.parametrize("strata", [None, "celltype"])
def test_with_no_ties_point_predictions_are_those_of_lifelines(strata):
    df = VETERAN[["time", "died", "karno", "trt", *[strata] * bool(strata)]]
    df = df.assign(time=df["time"] + np.arange(137) / 200)
    ours = CoxPHELFitter().fit(df, "time", "died", strata=strata)
    theirs = lifelines.CoxPHFitter().fit(df, "time", "died", strata=strata, fit_options={"precision": 1e-12})
    rows = df.iloc[::20]
    for name in ("log_partial_hazard", "partial_hazard", "median"):
        found, expected = (getattr(cox, f"predict_{name}")(rows) for cox in (ours, theirs))
        np.testing.assert_allclose(found, expected.loc[rows.index], rtol=1e-4)
    for name in ("survival_function", "cumulative_hazard"):
        found, expected = (getattr(cox, f"predict_{name}")(rows) for cox in (ours, theirs))
        np.testing.assert_allclose(found, expected[rows.index], rtol=1e-4, atol=1e-7)
    assert ours.predict_percentile(rows, 0.8).tolist() == theirs.predict_percentile(rows, 0.8)[rows.index].tolist()
    for name in ("baseline_hazard_", "baseline_cumulative_hazard_", "baseline_survival_"):
        found = getattr(ours, name)
        np.testing.assert_allclose(
            found, getattr(theirs, name)[found.columns] if strata else getattr(theirs, name), rtol=1e-4
        )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_with_ties_a_prediction_is_the_estimate_of_its_own_interval(ties):
    df = VETERAN.assign(time=100 + np.ceil(VETERAN["time"] / 90))
    cox = CoxPHELFitter(ties).fit(df, "time", "died", formula="karno")
    expected = cox.survival_interval([101, 103], PATIENT)["estimate"]
    np.testing.assert_allclose(cox.predict_survival_function(PATIENT, [101, 103])[0], expected)
    expected = cox.restricted_mean_interval(df["time"].max(), PATIENT)["estimate"].item()
    assert cox.predict_expectation(PATIENT).item() == pytest.approx(expected) and expected > 101


def test_efrons_baseline_by_hand():
    """The groups are alike, so β is 0. At time 1, two of six fail: 1/6 + 1/5. At time 2, two of four: 1/4 + 1/3."""
    cox = CoxPHELFitter().fit([1, 1, 2, 2, 3, 3], [1, 1, 1, 1, 0, 0], X=[0, 1] * 3)
    np.testing.assert_allclose(cox.baseline_hazard_.iloc[:, 0], [1 / 6 + 1 / 5, 1 / 4 + 1 / 3, 0], atol=1e-9)


def test_remaining_life_is_read_off_the_conditional_curve():
    cox = CoxPHELFitter().fit(VETERAN["time"] + 1000, VETERAN["died"], X=VETERAN[["karno"]], entry=[990] * 137)
    rows, start = pd.DataFrame({"karno": [30, 60, 90, 90]}), [1000.5, 1100, 1200, 1999]
    medians, areas = cox.predict_median(rows, start), cox.predict_expectation(rows, start)
    for i in range(3):
        times = np.append(0, cox.timeline[cox.timeline > start[i]] - start[i])
        curve = cox.predict_survival_function(rows[i : i + 1], times, start[i : i + 1])[i]
        assert medians[i] == curve.index[curve <= 0.5][0]
        area = np.diff(times) @ curve.iloc[:-1]
        assert areas[i] == pytest.approx(area)
    assert medians[3] == np.inf
    with pytest.raises(ValueError, match="one for each of the 4 rows"):
        cox.predict_median(rows, [1100])


def test_a_timeline_chooses_the_default_times():
    cox = veteran(timeline=[90, 30])
    pd.testing.assert_frame_equal(
        cox.predict_survival_function(PATIENT), veteran().predict_survival_function(PATIENT, [30, 90])
    )
    assert cox.predict_median(PATIENT) == veteran().predict_median(PATIENT)


def test_several_rows_and_none():
    cox, rows = veteran(strata=["celltype"]), VETERAN.iloc[[0, 60]].set_axis(["a", "b"])
    table = cox.survival_interval([30, 90], rows)
    assert table.index.tolist() == [("a", 30), ("a", 90), ("b", 30), ("b", 90)]
    np.testing.assert_allclose(table.loc["b"], cox.survival_interval([30, 90], rows[1:]))
    assert cox.restricted_mean_interval(90, rows).index.tolist() == ["a", "b"]
    assert str(cox.restricted_mean_interval(90, rows.reset_index()).index[1]).endswith("celltype=large")
    assert cox.survival_interval([], rows).empty and cox.survival_interval(30, rows[:0]).empty
    two = CoxPHELFitter().fit(VETERAN, "time", "died", formula="karno", strata=["celltype", "trt"])
    joined = VETERAN["celltype"] + VETERAN["trt"].astype(str)
    one = CoxPHELFitter().fit(VETERAN["time"], VETERAN["died"], X=VETERAN["karno"], strata=joined.to_numpy())
    assert two.predict_median(PATIENT) == one.predict_median({"karno": 70, "stratum": "large1"})


def test_past_the_end_of_follow_up_the_lower_limit_is_0():
    cox = CoxPHELFitter().fit(VETERAN["time"].clip(upper=200), VETERAN["time"] < 200, X=VETERAN[["karno"]])
    with pytest.warns(UnobservedTimeWarning, match="ends at 200"):
        inside, past = cox.survival_interval([200, 300], PATIENT).to_numpy()
    assert inside[1] > 0 and past.tolist() == [inside[0], 0, inside[2]]
    with pytest.raises(NotEstimableError, match="largest valid horizon is 200"):
        cox.restricted_mean_interval(201, PATIENT)


def test_a_stretch_with_nobody_at_risk_warns():
    entry = np.repeat([0, 10], 12)
    cox = CoxPHELFitter().fit(TIME + entry, EVENT, X=X, entry=entry)
    with pytest.warns(UnobservedTimeWarning, match="Nobody is at risk"):
        cox.survival_interval(10.5, [0])


def test_refusals():
    cox = veteran(strata="celltype")
    with pytest.raises(NotEstimableError, match="first event in stratum 'large' is at 12"):
        cox.survival_interval([11, 90], PATIENT)
    assert len(cox.survival_interval(12, PATIENT)) == 1
    with pytest.raises(NotEstimableError, match="first event"):
        cox.restricted_mean_interval(12, PATIENT)
    with pytest.raises(ValueError, match="names the stratum 'other'"):
        cox.predict_median(PATIENT | {"celltype": "other"})
    with pytest.raises(NotEstimableError, match="no events in stratum 1"):
        CoxPHELFitter().fit(TIME, EVENT & (X < 1), X=X, strata=1 * (X >= 1)).survival_interval(1, [0, 1])
    with pytest.raises(UnsupportedError, match="Firth"):
        CoxPHELFitter(firth=True).fit(TIME, EVENT, X=X).survival_interval(1, [0])


@pytest.mark.parametrize("karno", [-21_900, -2000, -300, 400, 2000, 21_900])
def test_a_far_row_has_a_probability_and_limits_or_a_clear_error(karno):
    cox, row = veteran("karno"), {"karno": karno}
    start, later = cox.predict_survival_function(row, [0, 90])[0]
    assert start == 1 and later == pytest.approx(float(karno > 0), abs=1e-4)
    if abs(karno) > 10_000:
        with pytest.raises(NotEstimableError, match="`X` has a hazard"):
            cox.survival_interval(90, row)
    else:
        estimate, lower, upper = cox.survival_interval(90, row).iloc[0]
        assert 0 <= lower <= estimate <= upper <= 1


def test_a_number_a_row_needs_linear_memory_and_a_vast_baseline_is_refused():
    rng = np.random.default_rng(0)
    time, x = rng.exponential(size=4000), rng.normal(size=4000)
    cox = CoxPHELFitter().fit(time, X=x)
    assert peak_megabytes(lambda: (cox.predict_median(x), cox.predict_expectation(x[:2000]))) < 15
    pairs = CoxPHELFitter().fit(time, X=x, strata=np.arange(4000) // 2)
    with pytest.raises(UnsupportedError, match="the limit is 5,000,000"):
        _ = pairs.baseline_survival_


def test_many_strata_with_few_times_have_a_baseline():
    # In two pairs of every three the row with x = 1 dies first, so the hazard ratio is 2. At the mean x of 1/2, the
    # baseline jumps by √2 / (1 + 2) at the first death of every pair.
    x = np.tile([1, 0, 1, 0, 0, 1], 100)
    pairs = CoxPHELFitter().fit([1, 2] * 300, [1, 0] * 300, X=x, strata=np.arange(600) // 2)
    np.testing.assert_allclose(pairs.baseline_cumulative_hazard_.to_numpy(), np.full((2, 300), np.sqrt(2) / 3))


def test_a_row_of_overwhelming_risk_dies_at_the_next_event_time():
    cox = CoxPHELFitter().fit(VETERAN["time"], VETERAN["died"], X=VETERAN[["karno"]])
    next_death = VETERAN.query("died and time > 100")["time"].min()
    assert cox.predict_median({"karno": -2000}, conditional_after=[100]) == next_death - 100


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_vast_counts_give_wald_limits(ties):
    def distances(count):
        cox = CoxPHELFitter(ties).fit(TIME, EVENT, X=X, weights=np.full(24, count))
        tables = cox.interval(), cox.survival_interval(1, [0]), cox.restricted_mean_interval(1, [0])
        return np.sqrt(count) * np.array([table.to_numpy()[0, 1:] - table.to_numpy()[0, 0] for table in tables])

    np.testing.assert_allclose(distances(1e10), distances(1e6), rtol=2e-3)


def test_plots_draw_the_predictions(ax):
    cox = CoxPHELFitter(landmark=0.01).fit(TIME, EVENT, X=X)
    times = np.append(np.sort(TIME[EVENT & (TIME > 0.01)]), TIME.max())
    table = cox.survival_interval(times, [0.4])
    cox.plot_survival_function([0.4], ax, label="one")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.01, 1], *zip(times, table["estimate"], strict=True)])
    np.testing.assert_allclose(shaded(ax), np.unique(table[["lower", "upper"]].round(9)))
    cox.plot_survival_function([0, 1], ax, ci_show=False, label="two")
    np.testing.assert_allclose(ax.lines[2].get_ydata()[1:], cox.predict_survival_function([1], times)[0])
    assert [line.get_label() for line in ax.lines] == ["one", "two: x0=0", "two: x0=1"] and len(ax.collections) == 1


def test_partial_effects_hold_the_other_covariates_at_typical_values(ax):
    cox = veteran("karno + age + celltype", strata="trt")
    cox.plot_partial_effects_on_outcome("karno", [30, 90], ax=ax, cmap="coolwarm")
    *curves, first_baseline, _ = ax.lines
    row = {"karno": 90, "age": VETERAN["age"].median(), "celltype": "smallcell", "trt": 2}
    np.testing.assert_allclose(curves[3].get_ydata(), cox.predict_survival_function(row, curves[3].get_xdata())[0])
    np.testing.assert_allclose(first_baseline.get_ydata(), cox.baseline_survival_[1])
    np.testing.assert_allclose([line.get_color() for line in curves], colormaps["coolwarm"](np.linspace(0, 1, 4)))
    assert ax.get_legend().get_texts()[-1].get_text() == "baseline survival" and not ax.collections
    with pytest.raises(ValueError, match="no component 'weight'"):
        cox.plot_partial_effects_on_outcome("weight", [1])
    with pytest.raises(ValueError, match="Only y="):
        cox.plot_partial_effects_on_outcome("karno", [1], y="hazard")


@pytest.mark.filterwarnings("ignore")
def test_the_manuals_list_of_where_lifelines_differs():
    def both(df, **options):
        return [
            kind().fit(df, "time", "died", formula="karno", **options)
            for kind in (CoxPHELFitter, lifelines.CoxPHFitter)
        ]

    untied = VETERAN.assign(time=VETERAN["time"] + np.arange(137) / 1000)
    ours, theirs = both(untied, entry_col="start")
    risk = ours.predict_partial_hazard(untied)
    first = [fit.baseline_cumulative_hazard_.iloc[0, 0] for fit in (ours, theirs)]
    assert first == pytest.approx([1 / risk[untied["start"] < untied["time"].min()].sum(), 1 / risk.sum()], rel=1e-3)
    ours, theirs = both(VETERAN)
    steps, lines = (fit.predict_cumulative_hazard(VETERAN[:1], [4, 5.5, 7])[0] for fit in (ours, theirs))
    assert [steps[5.5], lines[5.5]] == pytest.approx([steps[4], (lines[4] + lines[7]) / 2], rel=1e-4)
    assert steps[7] > 1.001 * lines[7]  # Efron's baseline is above Breslow's.
    ours, theirs = both(untied.assign(time=untied["time"] + 1000))
    assert ours.predict_expectation(untied[:1]).item() > 1000 > theirs.predict_expectation(untied[:1]).item()
    ours, theirs = both(untied, weights_col="w", robust=True)
    means = pd.DataFrame({"karno": [np.average(VETERAN["karno"], weights=VETERAN["w"]), VETERAN["karno"].mean()]})
    assert [ours.predict_partial_hazard(means)[0], theirs.predict_partial_hazard(means)[1]] == pytest.approx([1, 1])
    np.testing.assert_allclose(*(fit.predict_survival_function(means) for fit in (ours, theirs)), atol=1e-5)
    assert ours.variance_matrix_.iloc[0, 0] == pytest.approx(theirs.standard_errors_.item() ** 2, rel=1e-3)
    assert theirs.variance_matrix_.iloc[0, 0] < 0.6 * ours.variance_matrix_.iloc[0, 0]
    counted, repeated = both(VETERAN, weights_col="n"), both(VETERAN.loc[VETERAN.index.repeat(VETERAN["n"])])
    assert counted[0].params_.item() == pytest.approx(repeated[1].params_.item(), rel=1e-4) != counted[1].params_.item()
    ours, theirs = (
        kind().fit(VETERAN["time"], VETERAN["died"], weights=VETERAN["n"])
        for kind in (ParametricLRFitter, lifelines.WeibullFitter)
    )
    assert pytest.approx(2 * np.log(VETERAN["n"].sum() / 137), abs=1e-4) == ours.BIC_ - theirs.BIC_


def test_plots_of_several_strata_columns_and_of_long_curves(ax):
    cox = veteran("karno", strata=["trt", "celltype"])
    cox.plot_partial_effects_on_outcome(["karno"], [[50]], plot_baseline=False, ax=ax)
    assert len(ax.lines) == 8 and ax.lines[0].get_label() == "trt=1, celltype=adeno"
    ax.clear()
    long = CoxPHELFitter().fit(np.arange(1, 161), X=np.arange(160) % 7)
    assert len(long.plot_survival_function(pd.DataFrame({"x0": [1]}, index=["me"]), ax).lines[0].get_xdata()) == 152
    assert ax.lines[0].get_label() == "me" and ax.lines[0].get_drawstyle() == "steps-post"


@quiet
def test_a_cox_stratum_with_no_events_is_drawn_at_one():
    df = pd.DataFrame({"t": [*T, 4, 5], "d": [*E, 0, 0], "x": np.arange(10) % 2, "site": [0] * 8 + [1] * 2})
    fitter = elsurv.CoxPHELFitter().fit(df, "t", "d", strata="site")
    ax = fitter.plot_survival_function(df.tail(1))
    drawn = ax.lines[0].get_ydata()
    plt.close()
    assert set(drawn) == {1}


@quiet
def test_a_partial_hazard_is_against_the_mean_of_all_rows_even_those_never_at_risk():
    x = np.append(ARMS, 7.0)
    cox = elsurv.CoxPHELFitter().fit(np.append(T, 1), np.append(E, 0), X=x)
    assert cox.predict_partial_hazard([x.mean()]).item() == pytest.approx(1)


@quiet
def test_a_cox_restricted_mean_warns_of_the_time_before_anybody_entered():
    cox = elsurv.CoxPHELFitter().fit(T + 10, E, X=ARMS, entry=np.full(8, 10))
    assert "from 0 to 10" in warned(lambda: cox.restricted_mean_interval(20, [1]))
    assert "from 0 to 10" not in warned(lambda: cox.survival_interval(20, [1]))
