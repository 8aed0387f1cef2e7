"""The small-sample corrections of curves, quantiles and ROC points."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import elsurv
from tests.support import C95, CHI2, SMALL, E, T, limits_of, quiet


def test_with_pseudo_events_a_hazard_curves_jump_of_one_moves_with_the_others():
    found = elsurv.NelsonAalenELFitter().fit([1, 2, 3]).test(1.2, at=3).constrained["jump"].to_numpy()
    events, at_risk = np.array([1, 1, 1, 1 / 6]), np.array([3, 2, 1, 1])
    multiplier = optimize.brentq(lambda own: (events / (at_risk + own)).sum() - 1.2, 0, 9)
    assert_allclose(found, events / (at_risk + multiplier))


@quiet
def test_past_a_censored_end_the_upper_limit_is_that_at_the_end():
    found = elsurv.KaplanMeierELFitter().fit(T, E).survival_interval([16, 30])
    assert found["upper"].iloc[1] == pytest.approx(found["upper"].iloc[0]) and found["lower"].iloc[1] == 0


@quiet
@pytest.mark.seeds(20)
def test_a_quantiles_limits_from_bounds_on_the_statistic_are_those_that_its_test_accepts(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([8, 30, 150])
    time, died = rng.exponential(size=n).round(rng.choice([1, 6])) + 0.1, rng.random(n) < 0.85
    fitter = elsurv.QuantileELFitter(rng.choice([0.25, 0.5])).fit(time, died)
    lower, upper = limits_of(fitter)
    for t in np.unique(time[died]):
        assert (fitter.test(t).p_value >= 0.05) == (lower <= t <= upper)


@quiet
def test_a_small_sample_curve_with_no_survivors_holds_the_default_limit():
    for times, entry in (([1, 2, 3], None), ([1, 3, 3, 3] + [3] * 30, [0, 0, 0, 0] + [2] * 30), ([2] * 5, None)):
        default, small = (
            elsurv.KaplanMeierELFitter(calibration=calibration).fit(times, entry=entry).survival_interval(3)["upper"]
            for calibration in ("chi2", "small_sample")
        )
        assert 0 < default.item() <= small.item() < 1


@quiet
def test_a_small_sample_quantile_inverts_the_small_sample_curve():
    time, event = np.arange(1.0, 21), np.isin(np.arange(20), [0, 1, 2, 3, 4, 18])
    curve = elsurv.KaplanMeierELFitter(**SMALL).fit(time, event).confidence_interval_
    lower = curve.index[curve.iloc[:, 0] <= 0.5][0]
    assert elsurv.QuantileELFitter(**SMALL).fit(time, event).interval()["lower"].item() == lower
    assert not event[int(lower) - 1]  # The limit moves at a censoring.


@quiet
@pytest.mark.parametrize(
    ("kind", "settings", "n"),
    [
        (elsurv.TwoSampleQuantileELFitter, {"quantile": 0.1, "contrast": "ratio"}, 30),
        (elsurv.TwoSampleQuantileELFitter, {"quantile": 0.5}, 10),
    ],
)
def test_a_shared_threshold_adds_at_most_six_tenths_to_the_plain_root(kind, settings, n):
    rows = {"durations": np.r_[1 : n + 1, 101 : n + 101], "groups": np.repeat([0, 1], n)}
    plain, small = (kind(**settings, **own).fit(**rows) for own in (CHI2, SMALL))
    p = small.test().p_value
    assert p == pytest.approx(2 * stats.norm.sf(np.sqrt(plain.test().test_statistic) + 0.6)) and p > 1 / math.comb(
        2 * n, n
    )
    null = small.test().theta
    assert small.interval(alpha=0.99 * p)["lower"].item() <= null < small.interval(alpha=1.01 * p)["lower"].item()


@quiet
@pytest.mark.seeds(30)
def test_a_ratio_of_quantiles_agrees_with_the_difference_at_every_level(seed):
    rng = np.random.default_rng(seed)
    rows = {"durations": rng.exponential(np.repeat([1, 2.5], 12)), "groups": np.repeat([seed % 2, 1 - seed % 2], 12)}
    ratio, difference = (
        elsurv.TwoSampleQuantileELFitter(contrast=c, **SMALL).fit(**rows) for c in ("ratio", "difference")
    )
    p = difference.test().p_value
    assert ratio.test().p_value == pytest.approx(p)
    for alpha in (level for level in (0.5 * p, 0.99 * p, 1.01 * p, 2 * p) if level <= 0.5):
        _, lower, upper = ratio.interval(alpha=alpha).iloc[0]
        assert (lower <= 1 <= upper) == (alpha < p)
        for limit, outward in ((lower, 1 - 1e-6), (upper, 1 + 1e-6)):
            assert not 0 < limit < np.inf or ratio.test(limit * outward).p_value < alpha <= ratio.test(limit).p_value


def test_a_roc_point_has_the_same_cap():
    rows = {"durations": [*range(1, 31), *np.linspace(14.1, 14.9, 6), 0.5, 40], "groups": [0] * 30 + [1] * 8}
    plain, small = (
        elsurv.ROCELFitter(0.3, **own).fit(**rows).profile(np.linspace(0.01, 0.99, 50)) for own in (CHI2, SMALL)
    )
    assert (np.sqrt(small["statistic"]) - np.sqrt(plain["statistic"])).max() == pytest.approx(0.6)


def test_a_roc_point_shares_its_threshold_as_the_widths():
    first, second = 2.0 * np.arange(1, 21), 3.1 * np.arange(1, 21)
    cutoff, curve = (
        elsurv.QuantileELFitter(calibration="chi2").fit(first),
        elsurv.KaplanMeierELFitter(calibration="chi2").fit(second),
    )
    estimate, lower, upper = cutoff.interval().iloc[0]
    survival = curve.predict(estimate)
    widths = np.array([curve.predict(lower) - curve.predict(upper), 2 * np.sqrt(C95 * survival * (1 - survival) / 20)])
    cutoff_alpha, curve_alpha = stats.chi2.sf(C95 * widths**2 / (widths @ widths), 1)
    limits = curve.survival_interval(cutoff.interval(alpha=cutoff_alpha).iloc[0, 1:].to_numpy(), alpha=curve_alpha)
    found = elsurv.ROCELFitter(**SMALL).fit([*first, *second], groups=np.repeat([0, 1], 20))
    np.testing.assert_allclose(limits_of(found), [limits["lower"].iloc[1], limits["upper"].iloc[0]])
