"""The data and calls that the Cox model refuses."""

import numpy as np
import pytest

from elsurv import CoxPHELFitter
from tests.support import veteran_design

VETERAN = veteran_design()


@pytest.mark.parametrize(
    ("settings", "change", "options", "message"),
    [
        ({}, {"died": 0}, {}, "no events"),
        ({}, {}, {"formula": "1"}, "no covariates"),
        ({}, {"karno": 5}, {}, "'karno' is constant among"),
        ({}, {"karno": np.where(np.arange(137) == 7, 1e12, VETERAN["karno"])}, {}, "has the value 1e\\+12"),
        ({}, {}, {"formula": "trt", "strata": "trt"}, "'trt' is constant among those at risk at each event"),
        ({}, {}, {"formula": "age + I(age + trt)", "strata": "trt"}, "or collinear with those before it"),
        ({}, {}, {"formula": "age + I(2 * age)"}, "collinear on these data"),
        ({"firth": True}, {}, {"robust": True}, "Firth's penalty has no validated form"),
        ({}, {"n": 1e12}, {"weights_col": "n"}, "the limit for an interval is 1e\\+13"),
        ({"penalizer": 0.1}, {}, {}, "penalizer"),
        ({"baseline_estimation_method": "spline"}, {}, {}, "no splines"),
        ({"n_baseline_knots": 3}, {}, {}, "no splines"),
        ({"ties": "spline"}, {}, {}, "no splines"),
        ({"ties": "exact"}, {}, {}, "`ties` must be one of"),
        ({"firth": "yes"}, {}, {}, "True or False"),
    ],
)
def test_refusals(settings, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CoxPHELFitter(**settings).fit(
            VETERAN.assign(**change), "time", "died", **{"formula": "karno"} | options
        ).interval()
