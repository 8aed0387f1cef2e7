"""Counts, messages and conventions that no larger test would notice, each on the smallest data that shows it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import optimize

import elsurv
from elsurv import estimands as e
from elsurv.exceptions import FewEventsWarning, NotEstimableError, UnboundedWarning, UnobservedTimeWarning
from tests.oracles import hazard as oracle
from tests.support import C95, E, T, limits_of, quiet, veteran_design, warned

SMALL = {"calibration": "small_sample"}
ARMS = np.arange(8) % 2
pytestmark = quiet


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({}, "data: 8 subjects, 5 events"),
        ({"weights": [2] * 8}, "data: 16 subjects, 10 events"),
        ({"weights": [0.3] * 8, "robust": False}, "data: 2.4 subjects, 1.5 events"),
        ({"entry": [0] * 8}, "data: 8 rows, 5 events"),
        (
            {"weights": [2] * 8, "robust": True},
            "equal weights, 8 rows\n- data: 8 subjects, 5 events, effective sample size 8.0",
        ),
        (
            {"weights": [1, 3] * 4, "robust": True},
            "sampling weights, 8 rows\n- data: 8 subjects, 5 events, effective sample size 6.4",
        ),
    ],
)
def test_a_page_counts_the_data(design, words):
    assert words in elsurv.QuantileELFitter(**SMALL).fit(T, E, **design).to_markdown()


def test_a_page_counts_each_group_with_the_reference_last():
    page = (
        elsurv.TwoSampleHazardDiffELFitter(np.sqrt, reference_estimand=e.cumulative_hazard(9), **SMALL)
        .fit(T, E, groups=ARMS, weights=[1, 2] * 4, strata=[0] * 8)
        .to_markdown()
    )
    assert "group 1: 8 subjects, 4 events\n- group 0: 4 subjects, 3 events\n- strata: 1, summed over" in page
    assert "in the reference group: cumulative hazard up to 9" in page and "with a small-sample correction" in page


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_a_general_g_is_padded_where_it_is_largest_and_least_for_its_risk_set(likelihood):
    def g(t):
        return np.select([t <= 3, t <= 8, t <= 13], [3.0, 2.0, -1.0], 0.0)

    _, d, at_risk = oracle.table(T, E)
    binomial = likelihood == "binomial"
    rows = np.append(d, [1 / 6] * 2), np.append(at_risk, [4, 2]) + binomial / 3, np.append(g(T[E == 1]), [2, -1])
    for limit in limits_of(elsurv.HazardIntegralELFitter(g, likelihood=likelihood, **SMALL).fit(T, E)):
        assert oracle.statistic(*rows, limit, binomial) == pytest.approx(C95, abs=1e-5)


def test_a_small_sample_quantile_inverts_the_small_sample_curve():
    time, event = np.arange(1.0, 21), np.isin(np.arange(20), [0, 1, 2, 3, 4, 18])
    curve = elsurv.KaplanMeierELFitter(**SMALL).fit(time, event).confidence_interval_
    lower = curve.index[curve.iloc[:, 0] <= 0.5][0]
    assert elsurv.QuantileELFitter(**SMALL).fit(time, event).interval()["lower"].item() == lower
    assert not event[int(lower) - 1]  # The limit moves at a censoring.


def test_a_restricted_mean_is_padded_at_the_landmark_or_the_first_entry():
    small = elsurv.CensoredMeanELFitter(e.restricted_mean(10), landmark=1, **SMALL).fit(T, E)
    padded = elsurv.CensoredMeanELFitter(e.restricted_mean(10), calibration="chi2").fit(
        [1, *T, 20], [1, *E, 1], weights=[1 / 6, *[1] * 8, 1 / 6], robust=False
    )
    np.testing.assert_allclose(limits_of(small), limits_of(padded), rtol=1e-7)
    late = elsurv.CensoredMeanELFitter(e.restricted_mean(10), **SMALL).fit(T, E, entry=[1] * 8)
    np.testing.assert_allclose(limits_of(late), limits_of(padded), rtol=1e-7)


def test_a_gap_that_an_estimand_partly_spans_warns():
    rows = {"durations": [1, 2, 3, 6, 7, 8], "events": [1, 1, 0, 1, 1, 0], "entry": [0, 0, 0, 5, 5, 5]}
    assert "from 3 to 5" in warned(lambda: elsurv.HazardIntegralELFitter(lambda t: t < 3.5).fit(**rows))
    assert "from 3 to 5" in warned(lambda: elsurv.CensoredMeanELFitter(e.restricted_mean(7)).fit(**rows))
    assert "from 3 to 5" not in warned(lambda: elsurv.CensoredMeanELFitter(e.restricted_mean(2.5)).fit(**rows))
    pair = {name: np.tile(column, 2) for name, column in rows.items()} | {"groups": [0] * 6 + [1] * 6}
    text = warned(
        lambda: elsurv.TwoSampleHazardDiffELFitter(np.ones_like, reference_estimand=lambda t: t < 2.5).fit(**pair)
    )
    assert "at risk in group 1 from 3" in text and "group 0" not in text
    assert warned(lambda: elsurv.TwoSampleHazardDiffELFitter().fit(**pair)) == ""


def test_a_mean_is_restricted_if_any_of_its_columns_changes_beyond_a_censored_end():
    def restricted(g):
        return [name.endswith("up to 16") for name in elsurv.CensoredMeanELFitter(g).fit(T, E).interval().index]

    assert restricted(lambda t: np.minimum(t, 17)) == [True] and restricted(lambda t: np.minimum(t, 16)) == [False]
    assert restricted(lambda t: np.column_stack([t > 5, 1.0 * (t > 2) + (t > 100)])) == [True, True]
    assert restricted([e.restricted_mean(9), np.sqrt]) == [False, True]
    assert restricted([e.restricted_mean(9), lambda t: t > 5]) == [False, False]


def test_a_horizon_is_checked_in_every_group_and_stratum():
    rows = {
        "durations": [1, 4, 2, 9, 1, 6, 3, 8],
        "events": [1, 1, 1, 0, 1, 0, 1, 0],
        "groups": [0, 0, 1, 1] * 2,
        "strata": list("aaaabbbb"),
    }
    for kind, estimand in [
        (elsurv.TwoSampleHazardDiffELFitter, e.cumulative_hazard),
        (elsurv.TwoSampleMeanELFitter, e.restricted_mean),
    ]:
        with pytest.raises(
            NotEstimableError, match=r"in group 0 of stratum 'b'.*horizon is 6\. Choose that, merge strata"
        ):
            kind(estimand(7)).fit(**rows)
        assert np.isfinite(kind(estimand(6)).fit(**rows).estimate_)
    own = elsurv.TwoSampleHazardDiffELFitter(e.cumulative_hazard(8), reference_estimand=e.cumulative_hazard(5))
    assert own.fit(**rows).estimate_ == pytest.approx(1 / 2 + 1 / 2 - (1 / 2 + 1) - 1 / 2)
    with pytest.raises(NotEstimableError, match="in group 0"):
        own.set_params(estimand=e.cumulative_hazard(5), reference_estimand=e.cumulative_hazard(8)).fit(**rows)
    with pytest.raises(NotEstimableError, match="ends before landmark"):
        elsurv.HazardIntegralELFitter(e.cumulative_hazard(3), landmark=4).fit(T, E)


@pytest.mark.parametrize(
    ("fitter", "rows", "kind", "message"),
    [
        (elsurv.CensoredMeanELFitter([np.sqrt] * 201), {}, ValueError, "201 estimands"),
        (
            elsurv.CensoredMeanELFitter(lambda t: np.ones((len(t), 201))),
            {},
            ValueError,
            "201 components in the estimand",
        ),
        (elsurv.CensoredMeanELFitter([lambda t: np.ones((len(t), 101))] * 2), {}, ValueError, "202 components"),
        (elsurv.HazardIntegralELFitter([lambda t: np.ones((len(t), 101))] * 2), {}, ValueError, "202 components"),
        (elsurv.CensoredMeanELFitter(), {"values": np.ones((8, 201))}, ValueError, "201 columns in `values`"),
        (elsurv.CensoredMeanELFitter(), {"values": [[1] * 201] * 8}, ValueError, "201 columns in `values`"),
        (
            elsurv.KSampleELFitter(),
            {"durations": np.arange(201), "events": None, "groups": np.arange(201)},
            ValueError,
            "201 groups",
        ),
        (
            elsurv.KSampleELFitter(),
            {"groups": [0] * 8},
            ValueError,
            "at least two groups, but holds 1: 0. Check the column",
        ),
        (elsurv.ROCELFitter(), {"groups": ARMS, "weights": ARMS}, ValueError, "once rows with no weight"),
        (elsurv.ROCELFitter(), {"groups": np.arange(8) % 3}, ValueError, "holds 3: 0, 1, 2. Select the rows"),
        (elsurv.ROCELFitter(), {"groups": [(1,), {}] * 4}, (TypeError, ValueError), "groups"),
        (elsurv.CensoredMeanELFitter(e.restricted_mean), {}, TypeError, "must be called"),
        (elsurv.CensoredMeanELFitter(lambda t: ["a"] * len(t)), {}, TypeError, "must return a number"),
        (
            elsurv.HazardIntegralELFitter(lambda t: t > 99),
            {},
            NotEstimableError,
            "theta is 0 wherever subjects are at risk",
        ),
        (
            elsurv.HazardIntegralELFitter([np.sqrt, lambda t: 2 * np.sqrt(t)]),
            {},
            NotEstimableError,
            "'theta_1' is redundant",
        ),
        (
            elsurv.TwoSampleHazardDiffELFitter([np.sqrt] * 2, reference_estimand=np.sqrt),
            {"groups": ARMS},
            ValueError,
            "has 1 component",
        ),
        (
            elsurv.TwoSampleHazardDiffELFitter(np.ones_like, likelihood="binomial"),
            {"groups": ARMS, "durations": 1 + ARMS, "events": None},
            NotEstimableError,
            "∞ − ∞",
        ),
        (
            elsurv.QuantileELFitter(),
            {"events": 3 * E},
            ValueError,
            "holds 3 at rows 0, 1, 3, 4, 6. Compare with the code",
        ),
        (elsurv.QuantileELFitter(), {"events": E * (1 + ARMS)}, ValueError, "For competing risks"),
        (elsurv.QuantileELFitter(), {"events": list("abcabcab")}, TypeError, "For competing risks"),
        (elsurv.QuantileELFitter(), {"events": list("abababab")}, TypeError, "Compare with the code"),
        (elsurv.QuantileELFitter(), {"entry": T}, ValueError, "nobody is ever at risk"),
        (
            elsurv.QuantileELFitter(),
            {"entry": [np.nan] * 8},
            ValueError,
            r"rows 0, 1, 2, 3, 4, \.\.\. \(8 in all\)\. For a subject who",
        ),
        (
            elsurv.QuantileELFitter(),
            {"durations": np.zeros(8, dtype=[("e", bool), ("t", float)])},
            TypeError,
            r"durations\['t'\]",
        ),
        (elsurv.QuantileELFitter(), {"durations": [[1], [1, 2]]}, ValueError, "rows of different lengths"),
        (elsurv.QuantileELFitter(), {"durations": np.ma.masked_greater(T, 15)}, ValueError, "missing at row 7"),
        (elsurv.QuantileELFitter(), {"robust": "yes"}, TypeError, "True or False"),
    ],
)
def test_refusals(fitter, rows, kind, message):
    with pytest.raises(kind, match=message):
        fitter.fit(**{"durations": T, "events": E} | rows)


def test_covariates_and_strata_in_any_container():
    df = pd.DataFrame({"t": T, "e": E, "x": [1.0, 0, 2, 1, 0, 3, 0, 1], "s": [0, 0, 0, 1, 1, 1, 0, 1], "u": ARMS * 0})
    expected = elsurv.CoxPHELFitter().fit(df, "t", "e", formula="x", strata="s").params_
    for frame in (df.to_records(index=False), pl.from_pandas(df), pa.table(df)):
        assert elsurv.CoxPHELFitter().fit(frame, "t", "e", formula="x", strata=["s", "u"]).params_.equals(expected)
    two = np.column_stack([df["s"], df["u"]])
    assert elsurv.CoxPHELFitter().fit(T, E, X=df["x"], strata=two).params_.equals(expected)
    assert elsurv.CoxPHELFitter().fit(T, E, X=pd.Categorical(list("ab") * 4)).params_.index.tolist() == ["x0[T.b]"]
    crossed = elsurv.TwoSampleHazardDiffELFitter().fit(T, E, groups=ARMS, strata=df[["s"]].assign(v=list("aaaabbbb")))
    assert set(crossed.test().constrained["stratum"]) == {(0, "a"), (1, "a"), (0, "b"), (1, "b")}


def test_groups_keep_the_order_of_their_container():
    labels = ["z", "a"] * 4
    ordered = (
        pl.Series(labels, dtype=pl.Enum(["z", "a"])),
        pa.array(labels).dictionary_encode(),
        pd.Categorical(labels, ["z", "a"]),
    )
    arrow = pd.Series(ordered[1], dtype=pd.ArrowDtype(ordered[1].type))
    for groups, reference in [
        *((own, "z") for own in (*ordered, arrow, pd.DataFrame({"g": ordered[2]}))),
        (pl.Series(labels, dtype=pl.Categorical), "a"),
    ]:
        assert (
            f"reference group: {reference}"
            in elsurv.TwoSampleQuantileELFitter(**SMALL).fit(T, groups=groups).to_markdown()
        )


def test_float32_times_tie_with_the_decimals_that_they_stand_for():
    curve = elsurv.KaplanMeierELFitter().fit(np.float32([0.1, 0.7, 123456.7, 1 / 3]))
    assert curve.timeline.tolist() == [0, 0.1, float(np.float32(1 / 3)), 0.7, 123456.7]


def test_a_multiplier_gives_its_own_theta_and_back():
    for design in ({}, {"weights": 1 + ARMS, "robust": True, "entry": T / 4}):
        fitter = elsurv.TwoSampleHazardDiffELFitter().fit(T, E, groups=ARMS, **design)
        tilted = fitter.tilt(0.3)
        tested = fitter.test(tilted.theta)
        assert [tested.lam, tested.test_statistic] == pytest.approx([0.3, tilted.test_statistic])
    with pytest.raises(ValueError, match="has 2 value"):
        fitter.tilt([1, 2])


def test_the_last_time_as_an_event_is_that_row_recoded():
    design = {"groups": ARMS, "weights": [1, 2, 3, 1, 2, 3, 1, 2], "robust": True}
    ruled = elsurv.TwoSampleHazardDiffELFitter(last_as_event=True).fit(T, [1, 1, 0, 1, 1, 0, 0, 0], **design)
    recoded = elsurv.TwoSampleHazardDiffELFitter().fit(T, [1, 1, 0, 1, 1, 0, 1, 1], **design)
    np.testing.assert_allclose(ruled.interval(), recoded.interval())


def test_warnings_name_the_group_with_no_events_or_no_survivors():
    for fitter in (
        elsurv.TwoSampleHazardDiffELFitter(e.cumulative_hazard(9), calibration="chi2"),
        elsurv.TwoSampleMeanELFitter(e.survival_at(9), calibration="chi2"),
    ):
        with pytest.warns(FewEventsWarning, match="in group 1") as caught:
            fitter.fit(T, E * (ARMS == 0), groups=ARMS)
        assert len(caught) == 1
    with pytest.warns(FewEventsWarning, match="no survivors in group 1"):
        elsurv.TwoSampleHazardDiffELFitter(np.ones_like, calibration="chi2").fit(
            [1, 2, 3, 3], [1, 0, 1, 1], groups=[0, 0, 1, 1]
        )
    late = {
        "durations": [1, 4, 5, 2, 3],
        "events": [1, 1, 0, 1, 0],
        "entry": [0, 2, 2, 0, 0],
        "groups": [1, 1, 1, 0, 0],
    }
    for fitter in (
        elsurv.TwoSampleHazardDiffELFitter(np.ones_like, calibration="chi2"),
        elsurv.TwoSampleQuantileELFitter(calibration="chi2"),
    ):
        with pytest.warns(UnobservedTimeWarning, match="Everybody at risk in group 1 has the event at 1,"):
            fitter.fit(**late)


def test_an_unseen_event_is_put_where_it_is_cheapest():
    # With none by 10, an event among the last two at 4 loses more time for its cost than one among all eight at 0.
    fitter = elsurv.CensoredMeanELFitter(e.time_lost(10), calibration="chi2").fit([4] * 6 + [11] * 2, [0] * 8)
    assert limits_of(fitter)[1] == pytest.approx(6 * (1 - np.exp(-C95 / 4)))
    hazard = elsurv.HazardIntegralELFitter(lambda t: np.maximum(10 - t, 0), landmark=1, calibration="chi2")
    assert limits_of(hazard.fit([4] * 6 + [11] * 2, [0] * 8))[1] == pytest.approx(6 * C95 / 4)
    assert limits_of(hazard.fit([9] * 6 + [11] * 2, [0] * 8))[1] == pytest.approx(9 * C95 / 16)
    assert limits_of(hazard.fit([11] * 8, [0] * 8, entry=[2] + [5] * 7))[1] == pytest.approx(8 * C95 / 2)


def test_a_parametric_group_with_no_failures_warns_and_a_stopped_test_has_its_own_root():
    with pytest.warns(UnboundedWarning, match="does not exist"):
        elsurv.ParametricLRFitter().fit(T, E * ARMS, X=ARMS)

    def bound(last, **more):
        fitter = elsurv.ParametricLRFitter(**SMALL).fit([2, 3, 5, 8, 9, last, last], [1] * 5 + [0] * 2, **more)
        return fitter.interval().loc["sigma", "upper"]

    assert bound(9, entry=[0] * 7) == pytest.approx(bound(9))
    assert (
        bound(9.0001) == pytest.approx(bound(9, entry=[0] * 6 + [1e-6]), rel=1e-3) != pytest.approx(bound(9), rel=1e-2)
    )


def test_owens_mean_drops_rows_of_no_weight_and_labels_its_masses():
    values = pd.Series([0.0, 1, 1, 5], index=list("abcd"))
    fitter = elsurv.UncensoredMeanELFitter(calibration="chi2").fit(values, weights=[1, 1, 2, 0])
    assert fitter.test(0.5).constrained.to_numpy().tolist() == [
        ["a", pytest.approx(1 / 2)],
        ["b", pytest.approx(1 / 6)],
        ["c", pytest.approx(1 / 3)],
    ]
    assert (
        fitter.test(np.inf).constrained.empty
        and "4 subjects" in fitter.to_html()
        and isinstance(fitter.estimate_, float)
    )
    lower = optimize.brentq(lambda p: 2 * (3 * np.log(0.75 / p) + np.log(0.25 / (1 - p))) - C95, 0.01, 0.75)
    assert limits_of(fitter)[0] == pytest.approx(lower)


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


def test_rank_contrasts_that_differ_by_a_constant_are_one_contrast():
    contrasts = {"trend": {0: 0, 1: 1, 2: 2}, "shifted": {0: 1, 1: 2, 2: 3}}
    with pytest.raises(ValueError, match="'shifted' is redundant"):
        elsurv.KSampleELFitter(contrasts=contrasts).fit(np.arange(1, 31), groups=np.arange(30) % 3)


def test_one_time_past_the_end_of_a_curve_is_enough_for_a_warning():
    rows = np.arange(1, 41), np.arange(40) < 39
    survival, incidence = elsurv.KaplanMeierELFitter().fit(*rows), elsurv.AalenJohansenELFitter().fit(*rows, 1)
    for interval in (survival.survival_interval, incidence.incidence_interval):
        assert "ends at 40" in warned(lambda interval=interval: interval([20, 41]))


def test_the_landmark_after_a_thin_start_is_where_half_of_a_small_sample_are_at_risk():
    # The events at 1, 3 and 5 fall among 2, 3 and 6, and 9 are at risk by 7.
    entry = [0, 0, 2, 2, 4, 4, 4, 4, 6, 6, 6, 6]
    durations = [1, 3, 5, 7, 8, 9, 10, 11, 12, 13, 14, 15]
    assert "pass landmark=3." in warned(lambda: elsurv.NelsonAalenELFitter().fit(durations, entry=entry))


def test_a_robust_joint_test_of_cox_coefficients_does_not_depend_on_their_units():
    df = veteran_design()

    def statistic(unit):
        cox = elsurv.CoxPHELFitter().fit(df["time"], df["died"], X=df[["karno", "age"]] * [1, unit], cluster=df["site"])
        return cox.test([-0.02, 0.01 / unit]).test_statistic

    assert statistic(1000) == pytest.approx(statistic(1), rel=1e-7)
