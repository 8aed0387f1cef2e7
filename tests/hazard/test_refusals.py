"""The horizons that the hazard fitters refuse."""

import numpy as np
import pytest

import elsurv
from elsurv import estimands as e
from elsurv.exceptions import NotEstimableError
from tests.support import ARMS, T, quiet

pytestmark = quiet


@pytest.mark.parametrize("late", [0, 1])
def test_each_group_is_held_to_the_horizon_of_its_own_estimand(late):
    times, events = np.where(late == ARMS, 10 * T, T), T < 12
    near, far = e.cumulative_hazard(12), e.cumulative_hazard(100)
    for other, reference in ((far, near), (near, far)):
        fitter = elsurv.TwoSampleHazardDiffELFitter(other, reference_estimand=reference)
        if (reference, other)[late] is far:
            assert np.isfinite(fitter.fit(times, events, groups=ARMS).estimate_)
        else:
            with pytest.raises(NotEstimableError, match=f"in group {1 - late}"):
                fitter.fit(times, events, groups=ARMS)


def test_the_reference_estimand_has_its_horizon_checked():
    fitter = elsurv.TwoSampleHazardDiffELFitter(e.cumulative_hazard(2), reference_estimand=e.cumulative_hazard(50))
    with pytest.raises(NotEstimableError, match="50"):
        fitter.fit(np.arange(1.0, 9), [1, 1, 1, 1, 1, 1, 0, 0], groups=ARMS)
