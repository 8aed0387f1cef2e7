"""Means of left-censored and doubly censored data."""

import numpy as np
import pytest

from elsurv import CensoredMeanELFitter
from elsurv.estimands import survival_at, time_lost
from elsurv.exceptions import UnsupportedError
from tests.support import C95, E, T, limits_of, quiet, warned


@quiet
def test_left_censoring_mirrors_right_censoring():
    left, right = (
        CensoredMeanELFitter(calibration="chi2").fit_left_censoring(20 - T, E),
        CensoredMeanELFitter(calibration="chi2").fit(T, E),
    )
    np.testing.assert_allclose(limits_of(left), 20 - limits_of(right)[::-1], rtol=1e-9)


@quiet
def test_double_censoring_puts_mass_between_a_right_and_a_left_censoring():
    # The likelihood p₁ p₄ (p₃ + p₄)³ (p₁ + p₃)³ is largest at p₁ = p₄ = 1/4.
    fitter = CensoredMeanELFitter().fit_double_censoring([1, 2, 3, 4], [1, 0, 0, 1], [0, 0, 1, 0], weights=[1, 3, 3, 1])
    assert fitter.estimate_ == pytest.approx(1 / 4 + 3 / 2 + 4 / 4)
    with pytest.raises(ValueError, match="both set at row 0"):
        fitter.fit_double_censoring([1, 2], [1, 0], [1, 0])


def test_double_censoring_warns_if_any_estimand_depends_on_where_loose_mass_is():
    def text(*horizons):
        fitter = CensoredMeanELFitter([survival_at(t) for t in horizons])
        return warned(
            lambda: fitter.fit_double_censoring([1, 2, 2, 5, 5, 6, 7], [1, 0, 0, 0, 0, 1, 1], [0, 0, 0, 1, 1, 0, 0])
        )

    assert "mass between 2 and 5" in text(3, 6.5) and text(1.5, 6.5) == ""
    assert "smallest time is censored" in warned(
        lambda: CensoredMeanELFitter().fit_left_censoring([1, 2, 3], [0, 1, 1])
    )


@quiet
def test_with_no_events_in_range_double_censoring_counts_those_who_could_not_have_had_one():
    fitter = CensoredMeanELFitter(survival_at(1)).fit_double_censoring(
        [2, 3, 4, 5, 6], [1, 1, 0, 1, 0], [0, 0, 1, 0, 0]
    )
    _, lower, upper = fitter.interval().iloc[0]

    def best(early):  # The masses are by 1, at 2 and 3 equally, and at 5 and 6 equally.
        fraction = np.linspace(1e-6, 1 - 1e-6, 200_001)
        middle, late = (1 - early) * fraction, (1 - early) * (1 - fraction)
        return (2 * np.log(middle) + np.log(early + middle) + 2 * np.log(late)).max()

    assert upper == 1 and 2 * (best(0) - best(1 - lower)) == pytest.approx(C95, abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "left", "message"),
    [
        ({"landmark": 1}, [1, 0, 0], "cannot be used with left censoring"),
        ({"calibration": "small_sample"}, [1, 0, 0], "are for right censoring"),
        ({"estimand": time_lost(2, 1)}, [1, 0, 0], "Competing risks need right-censored"),
        ({}, [1, 1, 0], "both set at row 1\\."),
        ({}, None, "call `fit`"),
    ],
)
def test_double_censoring_refusals(settings, left, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CensoredMeanELFitter(**settings).fit_double_censoring([1, 2, 3], [0, 1, 1], left)


@pytest.mark.parametrize("events", [[1, 0, 1, 1], [1, 1, 1, 1]])
def test_fractional_weights_are_refused_whether_or_not_any_row_is_left_censored(events):
    with pytest.raises(UnsupportedError, match="can take only counts"):
        CensoredMeanELFitter().fit_left_censoring([1, 2, 3, 4], events, weights=[1.5, 2, 1, 1])
