"""`wilks_interval`, which inverts a statistic that the user supplies."""

import numpy as np
import pytest

from elsurv import wilks_interval
from tests.support import C95


@pytest.mark.parametrize("centre", [0, 1, -1e9])
@pytest.mark.parametrize("scale", [1e-30, 1e-4, 1, 1e40])
def test_wilks_interval_at_any_scale(centre, scale):
    limits = wilks_interval(lambda x: ((x - centre) / scale) ** 2, centre)
    assert limits == pytest.approx((centre - scale * C95**0.5, centre + scale * C95**0.5), rel=1e-12, abs=0)


def test_wilks_interval_with_steps_infinity_and_an_open_side():
    assert wilks_interval(lambda x: abs(np.floor(x)), 0.5) == pytest.approx((-3, 4))
    assert wilks_interval(lambda x: np.inf if x < -2 else 1 - np.exp(-abs(x)), 0) == pytest.approx((-2, np.inf))
    with pytest.raises(ValueError, match="NaN"):
        wilks_interval(lambda x: np.nan if x < 0 else 0, 1)
    with pytest.raises(ValueError, match="minimises"):
        wilks_interval(lambda x: x**2, 5)
