"""Time that nobody observed is never taken as time without events."""

import numpy as np
import pytest

import elsurv
from elsurv.estimands import average_hazard, restricted_mean
from elsurv.exceptions import UnobservedTimeWarning
from tests.support import quiet

ENDS_CENSORED = [2, 4, 6, 10], [1, 1, 0, 0]


@quiet
def test_limits_are_open_past_a_censored_end():
    curve = elsurv.KaplanMeierELFitter().fit(*ENDS_CENSORED)
    inside, beyond = curve.survival_interval([10, 1000]).to_numpy()
    assert inside[1] > 0 == beyond[1] and beyond[2] == pytest.approx(inside[2])
    assert curve.test(0.001, at=1000).p_value == 1
    assert elsurv.NelsonAalenELFitter().fit(*ENDS_CENSORED).cumulative_hazard_interval(1000).iloc[0, 2] == np.inf


def test_a_stretch_with_nobody_at_risk_warns():
    with pytest.warns(UnobservedTimeWarning, match="landmark"):
        elsurv.CensoredMeanELFitter(restricted_mean(9)).fit([1, 2, 7, 10], [1, 0, 1, 0], entry=[0, 0, 5, 5])


@quiet
def test_the_average_hazard_counts_time_from_the_first_entry():
    fitter = elsurv.CensoredMeanELFitter(average_hazard(70)).fit([62, 65, 80, 90], entry=[60] * 4)
    assert fitter.estimate_ == pytest.approx(2 / (2 + 5 + 10 + 10))
