"""Limits and warnings for a sample or a group with no events or no survivors."""

import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv import estimands as e
from elsurv.estimands import average_hazard, cumulative_hazard, restricted_mean, survival_at
from elsurv.exceptions import FewEventsWarning, UnobservedTimeWarning
from tests import properties
from tests.support import ARMS, C95, CHI2, EIGHT, SIX, SMALL, E, T, limits_of, quiet, two_groups

NO_EVENTS = {"durations": np.repeat([2.0, 11], [15, 5]), "events": np.zeros(20, dtype=int)}
LATE = {"durations": np.full(20, 11.0), "events": np.zeros(20, dtype=int), "entry": np.repeat([0.0, 8], [2, 18])}


@quiet
def test_warnings_name_the_group_with_no_events_or_no_survivors():
    for fitter in (
        elsurv.TwoSampleHazardDiffELFitter(e.cumulative_hazard(9), calibration="chi2"),
        elsurv.TwoSampleMeanELFitter(e.survival_at(9), calibration="chi2"),
    ):
        with pytest.warns(FewEventsWarning, match="in group 1") as caught:
            fitter.fit(T, E * (ARMS == 0), groups=ARMS)
        assert len(caught) == 1
    with pytest.warns(FewEventsWarning, match="no survivors in group 1"):
        elsurv.TwoSampleHazardDiffELFitter(np.ones_like, calibration="chi2").fit(
            [1, 2, 3, 3], [1, 0, 1, 1], groups=[0, 0, 1, 1]
        )
    late = {
        "durations": [1, 4, 5, 2, 3],
        "events": [1, 1, 0, 1, 0],
        "entry": [0, 2, 2, 0, 0],
        "groups": [1, 1, 1, 0, 0],
    }
    for fitter in (
        elsurv.TwoSampleHazardDiffELFitter(np.ones_like, calibration="chi2"),
        elsurv.TwoSampleQuantileELFitter(calibration="chi2"),
    ):
        with pytest.warns(UnobservedTimeWarning, match="Everybody at risk in group 1 has the event at 1,"):
            fitter.fit(**late)


@quiet
def test_an_unseen_event_is_put_where_it_is_cheapest():
    # With none by 10, an event among the last two at 4 loses more time for its cost than one among all eight at 0.
    fitter = elsurv.CensoredMeanELFitter(e.time_lost(10), calibration="chi2").fit([4] * 6 + [11] * 2, [0] * 8)
    assert limits_of(fitter)[1] == pytest.approx(6 * (1 - np.exp(-C95 / 4)))
    hazard = elsurv.HazardIntegralELFitter(lambda t: np.maximum(10 - t, 0), landmark=1, calibration="chi2")
    assert limits_of(hazard.fit([4] * 6 + [11] * 2, [0] * 8))[1] == pytest.approx(6 * C95 / 4)
    assert limits_of(hazard.fit([9] * 6 + [11] * 2, [0] * 8))[1] == pytest.approx(9 * C95 / 16)
    assert limits_of(hazard.fit([11] * 8, [0] * 8, entry=[2] + [5] * 7))[1] == pytest.approx(8 * C95 / 2)


@quiet
@pytest.mark.parametrize(
    ("fitter", "rows"),
    [
        (elsurv.CensoredMeanELFitter(average_hazard(10)), NO_EVENTS),
        (elsurv.CensoredMeanELFitter(restricted_mean(10)), NO_EVENTS),
        (elsurv.CensoredMeanELFitter(survival_at(10)), LATE),
        (elsurv.HazardIntegralELFitter(cumulative_hazard(10)), LATE),
        (elsurv.KaplanMeierELFitter(), LATE),
        (elsurv.NelsonAalenELFitter(), LATE),
        (elsurv.AalenJohansenELFitter(), LATE | {"event_of_interest": 1}),
    ],
)
def test_with_no_events_it_is_no_shorter_than_the_chi2_interval(fitter, rows):
    default = properties.table(type(fitter)(**fitter.get_params() | CHI2), rows, 10)
    small = type(fitter)(**fitter.get_params() | SMALL)
    estimate, *limits = properties.table(small, rows, 10).iloc[0]
    if rows is LATE:
        np.testing.assert_allclose([estimate, *limits], default.iloc[0], atol=1e-9)
    else:  # A pseudo-event among the five who stay goes further still.
        assert limits[0] <= default["lower"].item() and default["upper"].item() <= limits[1]
    at = {"at": 10} if hasattr(small.fit(**rows), "timeline") else {}
    result = small.test(max(limits, key=lambda limit: abs(limit - estimate)), **at)
    assert result.p_value == pytest.approx(0.05, rel=1e-5) and len(result.constrained)


@quiet
@pytest.mark.parametrize("kind", [elsurv.TwoSampleQuantileELFitter, elsurv.ROCELFitter])
def test_so_does_a_contrast_of_quantiles(kind):
    rows = two_groups({"durations": np.linspace(0.5, 9, 20), "events": np.ones(20, dtype=int)}, NO_EVENTS)
    default, small = (kind(0.5, **own).fit(**rows) for own in (CHI2, SMALL))
    pd.testing.assert_frame_equal(small.summary, default.summary)


@quiet
def test_only_the_components_of_a_group_with_no_events_are_widened():
    rows = two_groups(EIGHT, SIX)
    rows = {name: np.append(column, (NO_EVENTS | {"groups": [2] * 20})[name]) for name, column in rows.items()}
    default, small = (
        elsurv.KSampleELFitter(restricted_mean(10), **own).fit(**rows).interval() for own in (CHI2, SMALL)
    )
    assert small.loc[2, "lower"] <= default.loc[2, "lower"] and small.loc[2, "upper"] > default.loc[2, "upper"]
    pair = elsurv.TwoSampleMeanELFitter(restricted_mean(10), **SMALL).fit(**two_groups(EIGHT, SIX))
    np.testing.assert_allclose(small.loc[1], pair.interval().iloc[0])
