"""The data and settings that the parametric fitter refuses."""

import lifelines
import numpy as np
import pytest
from lifelines.exceptions import ConvergenceError

import elsurv
from elsurv import ParametricLRFitter
from tests.support import quiet


def test_refusals():
    fitter = ParametricLRFitter()
    with pytest.raises(ConvergenceError, match=r"without bound.*exponential"):
        fitter.fit([1, 2, 3], [0, 0, 1])
    with pytest.raises(ValueError, match="is 0 at row 0"):
        fitter.fit([0, 2, 3])
    with pytest.raises(ValueError, match="above `upper_bound` at row 1"):
        fitter.fit_interval_censoring([1, 5], [2, 3])
    with pytest.raises(ValueError, match="pass `X`"):
        fitter.fit([1, 2, 3, 5], X=[1, 0, 1, 0]).mean_interval()
    with pytest.raises(TypeError, match="WeibullFitter"):
        fitter.from_lifelines(lifelines.KaplanMeierFitter())


@quiet
def test_an_interval_names_its_own_arguments():
    with pytest.raises(ValueError, match="lower_bound"):
        elsurv.ParametricLRFitter().fit_interval_censoring([1, np.inf, 3], [2, np.inf, 4])
