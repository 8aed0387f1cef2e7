"""A curve's limits and warnings where nobody, or very few, are at risk."""

import numpy as np
import pytest

import elsurv
from tests.support import quiet, warned

ENDS_CENSORED = [2, 4, 6, 10], [1, 1, 0, 0]


@quiet
def test_several_gaps_are_counted_and_the_last_is_the_landmark():
    words = warned(lambda: elsurv.KaplanMeierELFitter().fit([1, 4, 8, 9], [0, 0, 1, 0], entry=[0, 3, 6, 6]))
    assert "from 1 to 3, and in 1 later stretch" in words and "landmark=6" in words


@quiet
def test_the_thin_start_names_the_last_event_before_half_have_entered():
    times, entry = np.array([1, 2, 3, 4.5, *range(6, 18)]), np.array([0, 0, 0, 0, *[4] * 12])
    assert "landmark=3." in warned(lambda: elsurv.KaplanMeierELFitter().fit(times, entry=entry))


@quiet
def test_one_time_past_the_end_of_a_curve_is_enough_for_a_warning():
    rows = np.arange(1, 41), np.arange(40) < 39
    survival, incidence = elsurv.KaplanMeierELFitter().fit(*rows), elsurv.AalenJohansenELFitter().fit(*rows, 1)
    for interval in (survival.survival_interval, incidence.incidence_interval):
        assert "ends at 40" in warned(lambda interval=interval: interval([20, 41]))


@quiet
def test_the_landmark_after_a_thin_start_is_where_half_of_a_small_sample_are_at_risk():
    # The events at 1, 3 and 5 fall among 2, 3 and 6, and 9 are at risk by 7.
    entry = [0, 0, 2, 2, 4, 4, 4, 4, 6, 6, 6, 6]
    durations = [1, 3, 5, 7, 8, 9, 10, 11, 12, 13, 14, 15]
    assert "pass landmark=3." in warned(lambda: elsurv.NelsonAalenELFitter().fit(durations, entry=entry))


@quiet
def test_limits_are_open_past_a_censored_end():
    curve = elsurv.KaplanMeierELFitter().fit(*ENDS_CENSORED)
    inside, beyond = curve.survival_interval([10, 1000]).to_numpy()
    assert inside[1] > 0 == beyond[1] and beyond[2] == pytest.approx(inside[2])
    assert curve.test(0.001, at=1000).p_value == 1
    assert elsurv.NelsonAalenELFitter().fit(*ENDS_CENSORED).cumulative_hazard_interval(1000).iloc[0, 2] == np.inf
