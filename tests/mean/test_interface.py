"""The mean fitters' constrained distributions and warnings."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import elsurv
from elsurv import estimands as e
from tests.support import ARMS, C95, E, T, limits_of, quiet, warned

pytestmark = quiet


def test_a_missing_cause_lists_those_that_there_are():
    def fit(events):
        return lambda: elsurv.CensoredMeanELFitter(e.incidence_at(5, 3)).fit(T, events)

    assert "The causes there are 1, 2" in warned(fit(E * (1 + ARMS)))
    assert "no events at all" in warned(fit(0 * E))


def test_an_impossible_mean_has_no_distribution():
    result = elsurv.TwoSampleMeanELFitter(e.restricted_mean(9)).fit(T, E, groups=ARMS).test(50)
    assert result.constrained.columns.tolist() == ["time", "mass", "group"] and result.constrained.empty


def test_owens_mean_drops_rows_of_no_weight_and_labels_its_masses():
    values = pd.Series([0.0, 1, 1, 5], index=list("abcd"))
    fitter = elsurv.UncensoredMeanELFitter(calibration="chi2").fit(values, weights=[1, 1, 2, 0])
    assert fitter.test(0.5).constrained.to_numpy().tolist() == [
        ["a", pytest.approx(1 / 2)],
        ["b", pytest.approx(1 / 6)],
        ["c", pytest.approx(1 / 3)],
    ]
    assert (
        fitter.test(np.inf).constrained.empty
        and "4 subjects" in fitter.to_html()
        and isinstance(fitter.estimate_, float)
    )
    lower = optimize.brentq(lambda p: 2 * (3 * np.log(0.75 / p) + np.log(0.25 / (1 - p))) - C95, 0.01, 0.75)
    assert limits_of(fitter)[0] == pytest.approx(lower)
