"""The Kaplan–Meier curve of left-censored data."""

import lifelines
import numpy as np
import pytest

import elsurv
from elsurv.exceptions import UnsupportedError
from tests.support import E, T, quiet, warned


@quiet
def test_a_left_censored_median_is_the_first_time_at_a_half():
    assert elsurv.KaplanMeierELFitter().fit_left_censoring([1, 2, 3, 4]).quantile_interval()["estimate"].item() == 2


@quiet
def test_a_left_censored_curve_mirrors_a_right_censored_one():
    left = elsurv.KaplanMeierELFitter().fit_left_censoring(20 - T, E)
    right, times = elsurv.KaplanMeierELFitter().fit(T, E), np.array([1, 4.5, 12.5, 14, 19])
    np.testing.assert_allclose(
        left.survival_interval(times), 1 - right.survival_interval(20 - times).iloc[:, [0, 2, 1]], atol=1e-12
    )
    np.testing.assert_allclose(
        left.survival_function_, lifelines.KaplanMeierFitter().fit_left_censoring(20 - T, E).survival_function_
    )
    np.testing.assert_allclose(left.confidence_interval_, left.survival_interval(left.timeline).iloc[:, 1:])
    ours, theirs = left.test(0.2, at=12.5), right.test(0.8, at=7.5)
    assert (
        ours.test_statistic == pytest.approx(theirs.test_statistic)
        and left.test(left.predict(12.5), at=12.5).p_value == 1
    )
    np.testing.assert_allclose(
        ours.constrained[::-1], np.column_stack([20 - theirs.constrained["time"], theirs.constrained["jump"]])
    )
    assert left.test(2, at=12.5).constrained.empty
    assert (
        left.quantile_interval(0.55).iloc[0].tolist()
        == (20 - right.quantile_interval(0.45).iloc[0, [0, 2, 1]]).clip(lower=0).tolist()
    )
    survival = right.predict(7.5)
    assert left._model.wald_variance(np.array([12.5])) * (1 - survival) ** 2 == pytest.approx(
        right._cumulative_sq_[7] * survival**2
    )
    assert (
        "smallest time, 4, is left-censored" in warned(lambda: left.survival_interval(3))
        and "censoring: left" in left.to_markdown()
    )
    assert "left-censored" not in warned(lambda: left.survival_interval(5))
    with pytest.raises(UnsupportedError, match="for right-censored data"):
        left.confidence_band()
    for settings, more in [({"landmark": 1}, {}), ({}, {"entry": T / 2})]:
        with pytest.raises(UnsupportedError, match="cannot have `entry` or a `landmark`"):
            elsurv.KaplanMeierELFitter(**settings).fit_left_censoring(T, E, **more)


@quiet
def test_one_time_before_a_left_censored_start_is_enough_for_the_warning():
    fitter = elsurv.KaplanMeierELFitter().fit_left_censoring([2, 3, 5, 7], [0, 1, 1, 1])
    assert "left-censored" in warned(lambda: fitter.survival_interval([1, 4]))
    assert "left-censored" not in warned(lambda: fitter.survival_interval([3, 4]))
