"""Quantiles and ROC points against brute force."""

import numpy as np
import pytest
from lifelines.exceptions import StatisticalWarning
from scipy import optimize, stats

import elsurv
from elsurv import KaplanMeierELFitter, QuantileELFitter, ROCELFitter, TwoSampleQuantileELFitter
from elsurv.datasets import load_channing
from tests.oracles.hazard import survival_statistic, table
from tests.support import C95, E, T, g_test, limits_of, quiet, two_groups, warned

pytestmark = quiet

MIDPOINTS = np.arange(0.5, 14)


def tied_samples(seed):
    """Draw two samples on the times 1 to 12, each ending in an event."""
    rng = np.random.default_rng(seed)
    samples = []
    for n in rng.integers(8, 30, 2):
        durations = rng.integers(1, 13, n).astype(float)
        samples.append({"durations": durations, "events": (rng.random(n) < 0.75) | (durations == durations.max())})
    return rng, samples


def pieces(rows, proportion):
    """List (start, stop, statistic) for each unit step, and for the estimate itself."""
    times, d, at_risk = table(**rows)
    estimate = times[np.cumprod(1 - d / at_risk) <= 1 - proportion + 1e-12][0]
    steps = [(t - 0.5, t + 0.5 if t < 13 else np.inf, survival_statistic(rows, t, 1 - proportion)) for t in MIDPOINTS]
    return [*steps, (estimate, estimate, 0.0)]


@pytest.mark.seeds(20)
@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_two_quantiles_against_every_pair_of_steps(seed, contrast):
    rng, samples = tied_samples(seed)
    proportion, combine = rng.choice([0.25, 0.5, 0.6]), np.subtract if contrast == "difference" else np.divide
    fitter = TwoSampleQuantileELFitter(proportion, contrast=contrast, calibration="chi2").fit(**two_groups(*samples))
    first, second = (pieces(rows, proportion) for rows in samples)
    with np.errstate(divide="ignore"):
        low, high, cost = np.array([(combine(c, b), combine(d, a), v + w) for a, b, v in first for c, d, w in second]).T
    assert limits_of(fitter).tolist() == [low[cost <= C95].min(), high[cost <= C95].max()]
    for theta in [-3.5, -1, 0, 0.25, 2, 6] if contrast == "difference" else [0.3, 0.5, 1, 1.1, 3]:
        assert fitter.test(theta).test_statistic == pytest.approx(
            cost[(low <= theta) & (theta <= high)].min(), abs=1e-8
        )


@pytest.mark.seeds(20)
def test_roc_against_every_cutoff(seed):
    rng, (first, second) = tied_samples(seed)
    rate = rng.choice([0.3, 0.5, 0.7])
    fitter = ROCELFitter(rate, calibration="chi2").fit(**two_groups(first, second))
    spent = [survival_statistic(first, cutoff, rate) for cutoff in MIDPOINTS]

    # The two steps beside the reference curve's jump past the rate proportion one statistic: 0 if ties can be split.
    times, d, at_risk = table(**first)
    jump = np.argmax(np.cumprod(1 - d / at_risk) <= rate + 1e-12)
    cutoff, is_event = times[jump], second["events"] & (second["durations"] == times[jump])
    beside = slice(int(cutoff) - 1, int(cutoff) + 1)
    at_jump = 0 if d[jump] > 1 or is_event.any() else min(*spent[beside], stats.chi2.median(1))
    spent[beside] = at_jump, at_jump
    times, d, at_risk = table(**second)
    lowest, highest = (np.prod((1 - d / at_risk)[used]) for used in (times <= cutoff, times < cutoff))

    def statistic(theta):
        if lowest <= theta <= highest:
            return 0 if theta == pytest.approx(lowest) else at_jump
        return min(
            own + survival_statistic(second, cutoff, theta) for own, cutoff in zip(spent, MIDPOINTS, strict=True)
        )

    for theta in (0.05, 0.3, 0.5, 0.8, 0.97):
        result = fitter.test(theta)
        assert result.test_statistic == pytest.approx(statistic(theta), abs=1e-8)
        if result.test_statistic > at_jump:
            jumps = result.constrained.query(f"time <= {result.cutoff} + 1e-6")
            assert (1 - jumps["jump"]).groupby(jumps["group"]).prod().tolist() == pytest.approx([rate, theta])
    grid = np.linspace(1e-4, 1 - 1e-4, 60)
    accepted = grid[[statistic(theta) <= C95 for theta in grid]]
    lower, upper = limits_of(fitter)
    assert lower <= accepted.min() and accepted.max() <= upper
    for limit in {lower, upper} - {0, 1}:
        assert statistic(limit) == pytest.approx(C95, abs=1e-7)


def test_a_large_uncensored_sample_gives_the_binomial_test_at_every_distance():
    n = 20_000
    fitter = QuantileELFitter(0.3, calibration="chi2").fit(np.arange(1, n + 1))
    for below in (1, 500, 5900, 6100, 15_000, n - 1):
        assert fitter.test(below + 0.5).test_statistic == pytest.approx(g_test(below, n, 0.3), rel=1e-9)
    # Shifting by 3,000 ranks is best shared between the samples, in the way that a search over all splits finds.
    shifted = TwoSampleQuantileELFitter(0.3, calibration="chi2").fit(
        np.tile(np.arange(1, n + 1), 2), groups=np.repeat([0, 1], n)
    )
    below = np.arange(1, 10_000)
    best = min((g_test(below, n, 0.3) + g_test(below + shift, n, 0.3)).min() for shift in (3000, 3001))
    assert shifted.test(3000.5).test_statistic == pytest.approx(best, rel=1e-9)


def test_both_limits_are_included():
    fitter = QuantileELFitter().fit(np.arange(1.0, 41))
    lower, upper = limits_of(fitter)
    inside, outside = ([fitter.test(t).test_statistic for t in (lower - gap, upper + gap)] for gap in (0, 1e-6))
    assert max(inside) < C95 < min(outside)


def test_the_estimate_tolerates_rounding_and_negative_values():
    assert QuantileELFitter(0.3).fit(np.arange(1, 11)).estimate_ == 3
    assert QuantileELFitter().fit([-3, -1]).interval().iloc[0].tolist() == [-3, -np.inf, np.inf]
    assert QuantileELFitter(landmark=7).fit(T, E).estimate_ == 13


def test_not_reached(capsys):
    with pytest.warns(StatisticalWarning, match="not reached"):
        fitter = QuantileELFitter().fit([3, 4, 6, 9, 9, 9], [1, 1, 0, 0, 0, 0])
    assert fitter.interval().iloc[0].tolist() == [np.inf, 3, np.inf]
    fitter.print_summary()
    assert "not reached" in capsys.readouterr().out
    with pytest.raises(ValueError, match="not reached in either group"):
        TwoSampleQuantileELFitter(0.99).fit([1, 2, 3, 1, 2, 3], [1, 0, 0, 1, 0, 0], groups=[0, 0, 0, 1, 1, 1])


def test_the_first_entrant_does_not_drag_the_lower_limit_to_the_origin():
    df = load_channing().query("exit > entry and sex == 'Female'")
    rows = {"durations": df["exit"], "events": df["died"], "entry": df["entry"]}
    curve = KaplanMeierELFitter().fit(**rows).survival_interval(np.unique(df["exit"][df["died"] == 1]))
    assert limits_of(QuantileELFitter().fit(**rows)).tolist() == [
        (curve[end] <= 0.5).idxmax() for end in ("lower", "upper")
    ]


def test_roc_with_a_rate_that_ties_skip():
    with pytest.warns(StatisticalWarning, match="(?i)tie"):
        fitter = ROCELFitter(0.5).fit([1, 2, 3] * 2, groups=[0, 0, 0, 1, 1, 1], weights=[10, 80, 10, 10, 50, 40])
    limits = limits_of(fitter)
    expected = [
        optimize.brentq(lambda p, k=k: g_test(k, 100, p) - C95, *ends)
        for k, ends in ((40, (0.01, 0.4)), (90, (0.9, 0.999)))
    ]
    np.testing.assert_allclose(limits, expected)


@quiet
@pytest.mark.parametrize("calibration", ["chi2", "small_sample"])
def test_constrained_jumps_put_each_curve_at_the_hypothesis(calibration):
    first, second = 2.0 * np.arange(1, 16), 3.1 * np.arange(1, 16)
    rows = {"durations": [*first, *second], "groups": np.repeat(["a", "b"], 15)}

    def curves(result):
        return [(1 - part.set_index("time")["jump"]).cumprod() for _, part in result.constrained.groupby("group")]

    held = QuantileELFitter(calibration=calibration).fit(first).test(9).constrained
    assert (1 - held.query("time < 9")["jump"]).prod() == pytest.approx(0.5)
    result = ROCELFitter(0.4, calibration=calibration).fit(**rows).test(0.3)
    assert [curve[: result.cutoff + 1e-6].iloc[-1] for curve in curves(result)] == pytest.approx([0.4, 0.3])
    contrast = TwoSampleQuantileELFitter(calibration=calibration).fit(**rows)
    one, two = (curve.index[np.isclose(curve, 0.5)][0] for curve in curves(contrast.test(-10.5)))
    assert abs(two - one + 10.5) < 3.1
    assert QuantileELFitter().fit(first).test(-1).constrained.empty
    np.testing.assert_allclose(curves(contrast.test(contrast.estimate_))[0], 1 - np.arange(1, 16) / 15, atol=1e-12)


@quiet
def test_pages_warnings_and_refusals_of_two_curves():
    rows = {"durations": np.arange(1.0, 9), "groups": [0, 1] * 4}
    page = TwoSampleQuantileELFitter(0.25, contrast="ratio", calibration="chi2").fit(**rows).to_markdown()
    assert "ratio of the time by which 25% have had the event" in page and "group 1 divided by group 0" in page
    assert "estimand: median" in QuantileELFitter(calibration="chi2").fit(rows["durations"]).to_markdown()
    assert "quantile covers 0" in warned(
        TwoSampleQuantileELFitter(0.25, contrast="ratio", calibration="chi2").fit(**rows).interval
    )
    assert "covers 0" not in warned(TwoSampleQuantileELFitter(0.25, calibration="chi2").fit(**rows).interval)
    assert "no events in group 1" in warned(
        lambda: TwoSampleQuantileELFitter(calibration="chi2").fit(**rows, events=[1, 0] * 4)
    )
    for fitter, change, message in [
        (TwoSampleQuantileELFitter(calibration="chi2"), {"events": [0] * 8}, "is not reached in either group.*smaller"),
        (
            TwoSampleQuantileELFitter(contrast="ratio", calibration="chi2"),
            {"durations": [0] * 6 + [1, 1]},
            "is 0 in either group.*larger",
        ),
        (
            TwoSampleQuantileELFitter(contrast="ratio", calibration="chi2"),
            {"durations": np.arange(8) - 1},
            "not negative",
        ),
        (ROCELFitter(calibration="chi2"), {"events": [0, 1] * 4}, "past the end of follow-up in group 0"),
        (
            ROCELFitter(calibration="chi2"),
            {"durations": [5, 1] * 4, "events": [1, 0] * 4},
            "past the end of follow-up in group 1",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            fitter.fit(**rows | change)


@pytest.mark.parametrize(("copies", "is_far"), [(1, False), (30, True)])
def test_an_roc_point_warns_only_of_ties_that_jump_far_past_its_rate(copies, is_far):
    reference = np.concatenate([np.arange(1.0, 41), np.full(2 * copies, 20.5), [0.5]])
    times, groups = np.append(reference, np.arange(5.0, 45)), np.repeat([0, 1], [len(reference), 40])
    assert ("Ties make" in warned(lambda: elsurv.ROCELFitter(0.5).fit(times, groups=groups))) == is_far


def test_a_quantile_contrast_moves_each_curve_to_a_half_at_the_times_that_it_names():
    times = np.concatenate([np.arange(1.0, 22), np.arange(1.5, 22)])
    result = elsurv.TwoSampleQuantileELFitter().fit(times, groups=np.repeat([0, 1], 21)).test(8)
    statistic = 0
    for _, rows in result.constrained.groupby("group"):
        at_half = np.isclose(np.cumprod(1 - rows["jump"]), 0.5)
        statistic += g_test(np.flatnonzero(at_half).item() + 1, 21, 0.5)
    assert result.test_statistic == pytest.approx(statistic) and statistic > 1


def test_a_curve_of_signed_values_allows_events_before_the_least():
    fitter = elsurv.QuantileELFitter(0.05, calibration="chi2").fit([-3, -1, 2, 4, 5])
    assert fitter.interval().to_numpy()[0, :2].tolist() == [-3, -np.inf]
    assert fitter.test(-50).test_statistic == pytest.approx(g_test(0, 5, 0.05))


@pytest.mark.parametrize("proportion", [0, 1, 50])
@pytest.mark.parametrize("kind", [elsurv.QuantileELFitter, elsurv.TwoSampleQuantileELFitter, elsurv.ROCELFitter])
def test_a_proportion_must_lie_between_0_and_1(kind, proportion):
    with pytest.raises(ValueError, match="between 0 and 1"):
        kind(proportion)
