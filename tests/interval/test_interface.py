"""`fit_interval_censoring` as its user meets it: the threshold and its guard, quantiles, frames, plots and refusals."""

import pickle

import lifelines
import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines.utils import CensoringType
from numpy.testing import assert_allclose
from scipy import stats

import elsurv
from elsurv import estimands as e
from elsurv._interval import curve as curves
from elsurv._interval import threshold
from elsurv.exceptions import (
    FewEventsWarning,
    NotEstimableError,
    UnboundedWarning,
    UnobservedTimeWarning,
    UnsupportedError,
)
from tests.calibration.visits import SCHEDULES, seen
from tests.oracles import interval as oracle
from tests.support import C95, g_test, quiet, shaded, veteran_design

INF = np.inf
STEPS = {"lower_bound": [0, 2, 6], "upper_bound": [2, 6, INF], "weights": [10, 20, 20]}
"""Survival is 0.8 at 2 and 0.4 at 6, is open before and between them, and has a binomial likelihood at each."""


def curve(*rows, **options):
    return elsurv.KaplanMeierELFitter().fit_interval_censoring(*rows, **options)


def visits(schedule, n=150, seed=0):
    return seen(np.random.default_rng(seed), n, SCHEDULES[schedule])


def support(fit):
    """Read the intervals that have mass off the curve."""
    ends = np.append(fit.timeline, INF)
    mass = -np.diff(np.append(fit.predict(fit.timeline), 0))
    right = ends[1:][mass > 0]
    is_exact = np.isin(right, fit.lower_bound[fit.event_observed == 1])
    return np.where(is_exact, right, ends[:-1][mass > 0] + 1e-9), right, mass[mass > 0]


def factor_of(fit, at=1.0):
    result = fit.test(0.3, at=at)
    return result.test_statistic / stats.chi2.isf(result.p_value, 1)


@pytest.mark.parametrize(
    ("schedule", "n"), [("Current status", 150), ("Trial", 150), ("Grid", 80), ("Two visits, half exact", 420)]
)
def test_the_threshold_is_the_rules(schedule, n):
    rows = visits(schedule, n)
    fit = curve(**rows)
    left, right, mass = support(fit)
    assert (len(mass) > 150) == (n > 400)
    diffuseness = oracle.diffuseness(*rows.values(), left, right, mass, is_tridiagonal=n > 400)
    assert factor_of(fit) == pytest.approx(1 - 0.41 * diffuseness, rel=1e-7)


@pytest.mark.parametrize(("schedule", "exact"), [("Narrow windows", 0), ("Trial", 0), ("Narrow windows", 0.5)])
def test_limits_at_unsafe_times_are_those_of_the_next_safe_one(schedule, exact):
    rows = seen(np.random.default_rng(0), 150, SCHEDULES[schedule]._replace(exact=exact))
    fit = curve(**rows)
    times, limits = fit.timeline, fit.confidence_interval_.to_numpy()
    is_guarded = factor_of(fit) < 1 - 0.41 * 0.1
    assert is_guarded == (not exact)
    for column, sign in ((0, 1), (1, -1)):
        unsafe = np.isin(times, oracle.unsafe(*rows.values(), len(support(fit)[2]), sign))
        assert unsafe.any()
        safe = np.flatnonzero(~unsafe | (not is_guarded))
        used = safe[safe.searchsorted(np.arange(len(times)), "left" if sign > 0 else "right") - (sign < 0)]
        assert_allclose(limits[:, column], limits[used, column])
        arm = fit._model.arm
        assert_allclose(arm.safe_times(times, sign < 0), times[used])
    for i in np.linspace(1, len(times) - 2, 7).astype(int):
        for limit in limits[i][(limits[i] > 0) & (limits[i] < 1)]:
            assert fit.test(limit, at=times[i]).p_value == pytest.approx(0.05, rel=1e-5)
    assert (np.diff(limits, axis=0) <= 1e-9).all()


@pytest.mark.parametrize("counts", [[1, 1, 12, 1, 0], [1, 1, 1, 1, 22]])
def test_the_guards_windows_hold_their_far_ends(counts, monkeypatch):
    """Four intervals have mass and the last bound is 8, so the widths are 4, 2 and 1, and reach other bounds."""
    monkeypatch.setattr(threshold, "_MIN_DIFFUSENESS_TO_GUARD", -1)
    lower, upper = np.repeat([[0.0, 1, 2, 4, 0], [1, 2, 4, 8, 8]], counts, axis=1)
    arm = curve(0.1 * 3 * lower, 0.3 * upper)._model.arm
    times = 0.3 * np.array([0, 1, 2, 4, 8])
    for sign in (1, -1):
        moved = ~np.isclose(arm.safe_times(times, sign < 0), times)
        assert (times[moved] / 0.3).round().tolist() == oracle.unsafe(lower, upper, 4, sign)


def test_two_arms_have_the_mean_threshold_and_each_its_own_guard():
    first, second = visits("Narrow windows"), visits("Current status")
    rows = {name: np.append(first[name], second[name]) for name in first} | {"groups": np.repeat([0, 1], 150)}
    result = elsurv.TwoSampleMeanELFitter(e.survival_at(0.99)).fit_interval_censoring(**rows).test(0.3)
    factors = [factor_of(curve(**arm_rows)) for arm_rows in (first, second)]
    assert result.p_value == pytest.approx(stats.chi2.sf(result.test_statistic / np.mean(factors), 1))

    held, statistics = result.constrained, []
    for group, arm_rows in enumerate((first, second)):
        fit = curve(**arm_rows)
        safe = fit._model.arm.safe_times(np.array([0.99]), group == 1).item()
        assert (safe > 0.99) == (group == 0)
        survival = held.loc[(held["group"] == group) & (held["time"] >= safe + 1e-9 * group), "mass"].sum()
        statistics.append((survival, fit.test(survival, at=0.99).test_statistic))
    assert np.diff(statistics, axis=0)[0, 0] == pytest.approx(0.3)
    assert np.sum(statistics, axis=0)[1] == pytest.approx(result.test_statistic)


@pytest.mark.parametrize("schedule", ["Narrow windows", "Two visits, half exact", "Grid"])
def test_a_quantiles_limits_invert_the_curves(schedule):
    fit = curve(**visits(schedule))
    times = fit.timeline
    after = fit.survival_interval(times[:-1] + 1e-7)
    for q in (0.1, 0.25, 0.5):
        expected = [times[np.argmax(after["lower"] <= 1 - q)], times[np.argmax(after["upper"] < 1 - q)]]
        assert fit.quantile_interval(q).iloc[0, 1:].tolist() == expected


def test_quantiles_by_hand():
    fitter = elsurv.QuantileELFitter().fit_interval_censoring(**STEPS)
    assert fitter.interval().iloc[0].tolist() == [4, 2, INF] and "from 2 to 6" in fitter.to_markdown()
    statistics = [fitter.test(theta).test_statistic for theta in (-1, 1, 2, 6, 7, INF)]
    assert_allclose(statistics, [INF, g_test(10, 50, 0.5), 0, 0, g_test(30, 50, 0.5), g_test(30, 50, 0.5)], atol=1e-7)
    assert fitter.test(1).constrained.to_numpy() == pytest.approx(np.array([[0, 0.5], [2, 0.25], [6, 0.25]]))
    assert fitter.test(-1).constrained.empty
    assert [curve(**STEPS).percentile(p) for p in (1, 0.8, 0.79, 0.4, 0.39)] == [0, 1, 4, 4, INF]

    estimate, lower, _ = fitter.fit_interval_censoring(**STEPS, within="uniform").interval().iloc[0]
    assert estimate == pytest.approx(5) and "spread evenly" in fitter.to_markdown()
    assert "is open" not in fitter.to_markdown()
    plain = oracle.Plain(**STEPS)
    assert oracle.statistic([plain], [plain.spread(e.survival_at(lower))], 0.5) == pytest.approx(C95, abs=1e-4)
    _, _, upper = fitter.set_params(quantile=0.3).fit_interval_censoring(**STEPS, within="uniform").interval().iloc[0]
    assert oracle.statistic([plain], [plain.spread(e.survival_at(upper))], 0.7) == pytest.approx(C95, abs=1e-4)
    with pytest.warns(UnboundedWarning, match="0.9 quantile is not reached"):
        fitter.set_params(quantile=0.9).fit_interval_censoring(**STEPS)
    assert fitter.interval().iloc[0].tolist() == [INF, 6, INF] and "not reached" in fitter.to_markdown()


def test_open_means_by_hand():
    fitter = elsurv.CensoredMeanELFitter(e.restricted_mean(6)).fit_interval_censoring(**STEPS)
    page = fitter.to_markdown()
    assert fitter.estimate_ == pytest.approx(4.2) and "from 3.2 to 5.2" in page and "nothing is assumed" in page
    assert (
        "50 subjects, 30 events" in page
        and "Few events" not in page
        and "chi-squared, with no small-sample correction\n" in page
    )
    lost = elsurv.CensoredMeanELFitter([e.time_lost(6)]).fit_interval_censoring(**STEPS)
    assert_allclose(6 - lost.interval().iloc[:, [0, 2, 1]], fitter.interval())
    assert lost.estimate_.index.tolist() == ["time_lost(6)"]
    assert (
        "Few events (10)" in fitter.set_params(estimand=e.survival_at(2)).fit_interval_censoring(**STEPS).to_markdown()
    )

    two = {"lower_bound": [0, 2, 6] * 2, "upper_bound": [2, 6, INF] * 2, "weights": [10, 20, 20, 25, 0, 25]}
    for contrast, estimate, words in (
        ("difference", 3.5 - 4.2, "-2.2 to 0.8"),
        ("ratio", 3.5 / 4.2, "0.576923 to 1.25"),
    ):
        fitter = elsurv.TwoSampleMeanELFitter(e.restricted_mean(6), contrast=contrast)
        fitter.fit_interval_censoring(**two, groups=list("bbbaaa"), reference="b")
        assert fitter.estimate_ == pytest.approx(estimate) and words in fitter.to_markdown()
        assert fitter.summary["p"].item() == 1 and fitter.test(-7).constrained.empty


@quiet
def test_a_denominator_that_can_be_zero():
    rows = {"lower_bound": [0, 3, 0, 1, 3], "upper_bound": [3, INF, 1, 3, INF], "groups": [0, 0, 1, 1, 1]}
    rows["weights"] = [5, 15, 12, 3, 5]
    fitter = elsurv.TwoSampleMeanELFitter(e.time_lost(1), contrast="ratio").fit_interval_censoring(**rows)
    with pytest.warns(UnboundedWarning, match="covers 0"):
        assert fitter.interval().iloc[0].tolist() == pytest.approx([0.3 / 0.125, 0, INF])
    assert [fitter.test(theta).p_value for theta in (-1, 0, 1e9, INF)] == [0, 1, 1, 1]
    fitter.set_params(estimand=e.time_lost(2)).fit_interval_censoring(**rows)
    lower = fitter.interval()["lower"].item()
    assert fitter.test(lower).p_value == pytest.approx(0.05) and fitter.test(0).p_value == 0
    assert fitter.fit_interval_censoring(**rows, reference=1).interval().iloc[0, 1:].tolist() == pytest.approx(
        [0, 1 / lower]
    )
    assert fitter.test(INF).p_value == 0
    with pytest.raises(NotEstimableError, match="0 / 0"):
        fitter.fit_interval_censoring([2, 4, 3], [3, INF, 5], groups=[0, 0, 1])
    with pytest.warns(FewEventsWarning, match="in group 1 is that of no events"):
        fitter.fit_interval_censoring([1, 4, 3], [3, INF, 5], groups=[0, 0, 1])


def test_the_curve_drops_into_a_lifelines_script():
    rows = visits("Grid", 60)
    theirs = lifelines.KaplanMeierFitter().fit_interval_censoring(
        rows["lower_bound"] + 1e-9, rows["upper_bound"], tol=1e-9
    )
    ours = curve(*rows.values(), rows["lower_bound"] == rows["upper_bound"], tol=1e-9, show_progress=False)
    assert list(ours.survival_function_) == list(theirs.survival_function_) == list(ours.cumulative_density_)
    assert_allclose(
        ours.predict(ours.timeline[1:]), theirs.survival_function_.loc[ours.timeline[1:]].min(axis=1), atol=2e-3
    )
    assert CensoringType.is_interval_censoring(ours) and not ours.event_observed.any()
    assert_allclose([ours.lower_bound, ours.upper_bound], list(rows.values()))


def test_entry_is_refused_in_lifelines_position_too():
    before_entry = [STEPS["lower_bound"], STEPS["upper_bound"], None, None, None, None, None]
    with pytest.raises(UnsupportedError, match="no validated form with `entry`"):
        elsurv.KaplanMeierELFitter().fit_interval_censoring(*before_entry, [0, 0, 1])
    fit = elsurv.KaplanMeierELFitter().fit_interval_censoring(*before_entry, None, STEPS["weights"])
    assert_allclose(fit.survival_function_.loc[2], 0.8)


@quiet
def test_the_curves_frames_by_hand():
    fit = curve(**STEPS, timeline=[-1, 1, 2, 4, 6, 9], label="a", alpha=0.1, ci_labels=["from", "to"])
    assert fit.survival_function_.to_dict("list") == {
        "a_upper": pytest.approx([1, 1, 0.8, 0.8, 0.4, 0.4]),
        "a_lower": pytest.approx([1, 0.8, 0.8, 0.4, 0.4, 0]),
    }
    assert_allclose(fit.cumulative_density_, 1 - fit.survival_function_)
    assert_allclose(fit.estimate_, [1, 0.9, 0.8, 0.6, 0.4, 0.4])
    with pytest.warns(UnobservedTimeWarning, match="ends at 6"):
        low, high = fit.confidence_interval_["from"], fit.confidence_interval_["to"]
    assert [low[-1], high[-1], high[1], low[9]] == [1, 1, 1, 0] and [low[1], high[4], low[4]] == [
        low[2],
        high[2],
        low[6],
    ]
    statistics = [g_test(failed, 50, 1 - side[t]) for failed, t in ((10, 2), (30, 6)) for side in (low, high)]
    assert_allclose(statistics, stats.chi2.isf(0.1, 1))
    assert_allclose(fit.survival_interval(2, alpha=0.05, alternative="greater"), [[0.8, low[2], 1]])
    assert fit.survival_interval(0, alpha=0.05)["lower"].item() == pytest.approx(np.exp(-C95 / 100))
    assert fit.median_survival_time_ == 4 and fit.profile(at=4)["statistic"].min() == 0
    assert pickle.loads(pickle.dumps(fit)).test(0.5, at=2).test_statistic == pytest.approx(g_test(10, 50, 0.5))
    assert "nothing is assumed" in fit.to_markdown() and "4 (90% interval: 2 to not reached)" in fit.to_markdown()
    assert elsurv.KaplanMeierELFitter(label="own").fit_interval_censoring(**STEPS).label == "own"


def test_very_many_limits_are_stepped_outward(monkeypatch):
    rows = visits("Two visits")
    exact = curve(**rows).confidence_interval_.to_numpy()
    monkeypatch.setattr(curves, "_MAX_EXACT_CUTS", 50)
    monkeypatch.setattr(curves, "_N_THINNED_CUTS", 12)
    fit = curve(**rows)
    outward = (fit.confidence_interval_.to_numpy() - exact) * [-1, 1]
    assert outward.min() > -1e-8 and outward.max() > 0.01 and (fit.confidence_interval_.nunique() <= 12).all()
    assert (np.abs(outward) < 1e-8).sum(axis=0).min() >= 12
    assert_allclose(fit.survival_interval(fit.timeline[::9]).iloc[:, 1:], exact[::9], atol=1e-8)


@pytest.mark.parametrize("density", [False, True])
def test_the_plot_shades_where_the_curve_is_open(density, ax):
    fit = curve(**STEPS)
    assert (fit.plot_cumulative_density if density else fit.plot)(ax=ax, color="red") is ax

    def turned(values):
        return np.sort(1 - np.array(values) if density else values)

    (line,) = ax.lines
    assert_allclose(line.get_xdata(), [0, 0, 2, 2, 6], atol=1e-8)
    assert_allclose(np.sort(line.get_ydata()), turned([1, 0.9, 0.8, 0.6, 0.4]))
    assert_allclose(shaded(ax), turned(np.unique(fit.survival_interval([0, 1, 2, 6]).iloc[:, 1:])))
    assert_allclose(shaded(ax, 1), turned([0.4, 0.8, 1]))
    assert line.get_label() == "NPMLE_estimate" and ax.collections[1].get_facecolor()[0, :3].tolist() == [1, 0, 0]


def test_the_plots_options(ax):
    fit = curve(**STEPS)
    fit.plot(ax=ax, ci_show=False, loc=slice(0, 2))
    assert (
        len(ax.collections) == 1 and not fit._model._limit_cache and ax.collections[0].get_datalim(ax.transData).x1 == 2
    )
    for option in ("at_risk_counts", "show_censors", "band"):
        with pytest.raises((NotImplementedError, UnsupportedError), match=r"no exit times|band has no"):
            fit.plot(ax=ax, **{option: True})
    assert len(ax.lines) == 1


@pytest.mark.parametrize(
    "fitter",
    [
        elsurv.KaplanMeierELFitter(),
        elsurv.QuantileELFitter(),
        elsurv.CensoredMeanELFitter(e.restricted_mean(200)),
        elsurv.TwoSampleMeanELFitter(e.survival_at(90), contrast="ratio"),
        elsurv.KSampleELFitter(),
    ],
    ids=repr,
)
class TestEveryFitter:
    df = veteran_design().assign(
        exact=lambda df: np.where(df["died"], df["time"], INF),
        last=lambda df: (df["time"] - 1) // 30 * 30,
        next=lambda df: np.where(df["died"], df["last"] + 30, INF),
    )

    def groups(self, fitter, by_name=False):
        is_grouped = isinstance(fitter, elsurv.TwoSampleMeanELFitter | elsurv.KSampleELFitter)
        return {} if not is_grouped else {"group_col": "trt"} if by_name else {"groups": self.df["trt"]}

    def test_right_censored_rows_give_what_fit_does(self, fitter):
        df, groups = self.df, self.groups(fitter)
        expected = fitter.fit(df["time"], df["died"], weights=df["n"], **groups).summary
        assert fitter.fit_interval_censoring(df["time"], df["exact"], weights=df["n"], **groups).summary.equals(
            expected
        )

    def test_a_frame_and_names(self, fitter):
        df = self.df
        expected = fitter.fit_interval_censoring(df["last"], df["next"], weights=df["n"], **self.groups(fitter)).summary
        frame = pl.from_pandas(df[["last", "next", "n", "trt"]])
        fitter.fit_interval_censoring(frame, "last", "next", weights_col="n", label="mine", **self.groups(fitter, True))
        assert fitter.summary.equals(expected) and "mine" in fitter.to_markdown()

    def test_refusals_leave_the_last_fit(self, fitter):
        df, groups = (
            self.df.set_index(self.df.index + 100),
            {key: column.to_numpy() for key, column in self.groups(fitter).items()},
        )
        lower, upper = df["last"], df["next"]
        before = fitter.fit_interval_censoring(lower, upper, **groups).summary
        dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(lower, "D")
        for rows, options, words in [
            ((lower, upper), {"entry": 0 * lower}, "no validated form with `entry`"),
            ((lower, upper), {"robust": True}, "no validated form with `robust`"),
            ((lower, upper), {"weights": df["n"] + 0.5}, "no validated form with sampling weights"),
            ((lower, upper), {"cluster": df["site"]}, "no validated form with `entry` or `cluster`"),
            (
                (lower, upper.mask(df.index == 103, 1)),
                {},
                "above `upper_bound` at row 103. The lower bound is the last",
            ),
            ((lower, upper.mask(df.index == 104)), {}, "`upper_bound` is missing at row 104.*use inf"),
            ((lower, dates), {}, "`upper_bound` holds dates.*at rows 100, 101.*Timedelta.*use inf"),
            ((lower - 1, upper), {}, "`lower_bound` is negative"),
        ]:
            with pytest.raises((TypeError, ValueError), match=words):
                fitter.fit_interval_censoring(*rows, **options, **groups)
        for name, value in (("landmark", 5), ("calibration", "small_sample")):
            with pytest.raises(UnsupportedError, match=name):
                type(fitter)(**fitter.get_params() | {name: value}).fit_interval_censoring(lower, upper, **groups)
        assert fitter.summary.equals(before)


def test_a_right_censored_curve_keeps_the_interval_forms_frames(ax):
    fit = curve([1, 2, 3, 4], [1, INF, 3, INF], timeline=[1, 3, 5])
    assert_allclose(fit.survival_function_, [[0.75, 0.75], [0.375, 0.375], [0.375, 0]])
    assert fit.log_likelihood_ == pytest.approx(np.log(0.25 * 0.75 * 0.375**2)) and fit.event_observed.tolist() == [
        1,
        0,
        1,
        0,
    ]
    assert len(curve([1, 2, 3, 4], [1, INF, 3, INF]).plot(ax=ax, show_censors=True).lines) == 2
    assert not hasattr(fit.fit([1, 2]), "log_likelihood_") and fit.survival_function_.shape[1] == 1


GROUPS = {"groups": [0, 1, 1]}
REFUSED = {
    "one estimand at a time": (elsurv.CensoredMeanELFitter([e.survival_at(1), e.survival_at(2)]), {}),
    "must be restricted_mean": (elsurv.CensoredMeanELFitter(), {}),
    "must be restricted_mean.tau.": (elsurv.CensoredMeanELFitter(e.time_lost(2, cause=1)), {}),
    "or survival_at": (elsurv.TwoSampleMeanELFitter(e.average_hazard(2)), GROUPS),
    "in group 1, .* valid horizon is 6": (elsurv.TwoSampleMeanELFitter(e.restricted_mean(7)), GROUPS),
    "0 whatever the data": (elsurv.CensoredMeanELFitter(e.time_lost(0)), {}),
    "exactly two": (elsurv.TwoSampleMeanELFitter(e.restricted_mean(2)), {"groups": [0, 1, 2]}),
    "only the log-rank": (elsurv.KSampleELFitter(e.gehan()), GROUPS),
    "assumes nothing": (elsurv.KSampleELFitter(), GROUPS | {"within": "uniform"}),
    "All the intervals overlap": (elsurv.KSampleELFitter(), GROUPS | {"upper_bound": [7, 8, INF]}),
    "`within` must": (elsurv.QuantileELFitter(), {"within": "middle"}),
    "just where the two bounds are equal.*rows 0, 1": (elsurv.KaplanMeierELFitter(), {"event_observed": [1, 1, 0]}),
    "`event_observed` has 2 rows": (elsurv.KaplanMeierELFitter(), {"event_observed": [0, 0]}),
    "`tol` must": (elsurv.KaplanMeierELFitter(), {"tol": "small"}),
}


@quiet
@pytest.mark.parametrize("words", REFUSED)
def test_what_is_refused(words):
    fitter, options = REFUSED[words]
    with pytest.raises((TypeError, ValueError), match=words):
        fitter.fit_interval_censoring(**STEPS | options)


def test_what_an_interval_censored_curve_lacks():
    fit = curve(**STEPS)
    for name in ("conditional_time_to_event_", "_cumulative_sq_"):
        with pytest.raises(UnsupportedError, match=r"(?i)interval.censor"):
            getattr(fit, name)
    assert not hasattr(fit, "event_table") and not hasattr(fit, "durations")
    assert "from 0.4 to 0.8, between 2 and 6" in fit.to_markdown()
    assert "median is open: from 2 to 6" in fit.to_markdown()
    assert "most open" not in curve([1, 0, 2], [1, 2, INF]).to_markdown()
    with pytest.raises(ValueError, match="lifetimes start at 0"):
        fit.test(1, at=-1)
    for other in (elsurv.CoxPHELFitter(), elsurv.NelsonAalenELFitter(), elsurv.TwoSampleQuantileELFitter()):
        with pytest.raises(NotImplementedError, match="ParametricLRFitter"):
            other.fit_interval_censoring([0], [1])
