"""Time that nobody observed is never taken as time without events."""

import numpy as np
import pytest
from sklearn.base import clone

import elsurv
from elsurv import estimands as e
from elsurv.estimands import cumulative_hazard, restricted_mean
from tests.support import quiet, warned


@pytest.mark.parametrize(
    "fitter",
    [
        elsurv.CensoredMeanELFitter(restricted_mean(9)),
        elsurv.HazardIntegralELFitter(cumulative_hazard(9)),
        elsurv.KaplanMeierELFitter(),
        elsurv.QuantileELFitter(0.9),
    ],
    ids=repr,
)
def test_an_early_event_among_very_few_names_a_landmark(fitter):
    def text(early):
        time = [1.5, 2.5, *[10] * (early - 2), *np.linspace(4, 10, 20)]
        return warned(lambda: fitter.fit(time, entry=[0] * early + [3] * 20))

    assert "at 1.5 falls among only 4 at risk" in text(4) and "pass landmark=2.5." in text(4)
    assert "at 2.5 falls among only 4" in text(5) and "falls among" not in text(6)


@pytest.mark.parametrize(
    "fitter",
    [elsurv.CensoredMeanELFitter(restricted_mean(10)), elsurv.HazardIntegralELFitter(cumulative_hazard(10))],
    ids=repr,
)
def test_a_first_entry_over_a_tenth_into_the_range_warns(fitter):
    def text(entry, **settings):
        return warned(lambda: clone(fitter).set_params(**settings).fit(np.linspace(3, 20, 60), entry=[entry] * 60))

    assert "Nobody is at risk from 0 to 1.1, and" in text(1.1) and text(0.9) == "" == text(1.8, landmark=1)
    assert "from 1 to 2, and" in text(2, landmark=1)


@quiet
def test_a_gap_that_an_estimand_partly_spans_warns():
    rows = {"durations": [1, 2, 3, 6, 7, 8], "events": [1, 1, 0, 1, 1, 0], "entry": [0, 0, 0, 5, 5, 5]}
    assert "from 3 to 5" in warned(lambda: elsurv.HazardIntegralELFitter(lambda t: t < 3.5).fit(**rows))
    assert "from 3 to 5" in warned(lambda: elsurv.CensoredMeanELFitter(e.restricted_mean(7)).fit(**rows))
    assert "from 3 to 5" not in warned(lambda: elsurv.CensoredMeanELFitter(e.restricted_mean(2.5)).fit(**rows))
    pair = {name: np.tile(column, 2) for name, column in rows.items()} | {"groups": [0] * 6 + [1] * 6}
    text = warned(
        lambda: elsurv.TwoSampleHazardDiffELFitter(np.ones_like, reference_estimand=lambda t: t < 2.5).fit(**pair)
    )
    assert "at risk in group 1 from 3" in text and "group 0" not in text
    assert warned(lambda: elsurv.TwoSampleHazardDiffELFitter().fit(**pair)) == ""
