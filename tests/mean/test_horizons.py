"""The range of time that a mean covers: its origin, its horizon and any gap between them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import elsurv
from elsurv import CensoredMeanELFitter
from elsurv import estimands as e
from elsurv.datasets import load_channing
from elsurv.estimands import average_hazard, restricted_mean, survival_at
from elsurv.exceptions import UnobservedTimeWarning
from tests.support import CHI2, TEN, E, T, g_test, quiet, two_groups


def test_a_landmark_keeps_the_origin_but_not_the_time_lived_before_it():
    assert CensoredMeanELFitter(restricted_mean(12), landmark=7).fit(T, E).estimate_ == pytest.approx(11)
    assert CensoredMeanELFitter(average_hazard(12), landmark=7).fit(T, E).estimate_ == pytest.approx(0.25 / 4)


def test_a_censored_end():
    rows = [1, 2, 3] + [5] * 7, [1] * 3 + [0] * 7
    fitter = CensoredMeanELFitter(survival_at(5), calibration="chi2").fit(*rows)
    assert fitter.test(0.5).test_statistic == pytest.approx(g_test(7, 10, 0.5))
    assert CensoredMeanELFitter().fit(*rows).interval().loc["restricted_mean(5)", "estimate"] == pytest.approx(4.1)
    assert CensoredMeanELFitter(lambda t: min(t, 4)).fit(*rows).estimate_ == pytest.approx(3.4)
    with pytest.raises(ValueError, match="largest valid horizon is 5"):
        CensoredMeanELFitter(restricted_mean(6)).fit(*rows)


def test_a_curve_that_dies_out_before_others_enter_needs_a_landmark():
    men = load_channing().query("exit > entry and sex == 'Male'")
    with pytest.raises(ValueError, match="landmark=781"):
        CensoredMeanELFitter(restricted_mean(1000)).fit(men["exit"], men["died"], entry=men["entry"])


@quiet
def test_a_segment_with_censoring_is_restricted_beside_one_with_none():
    df = pd.DataFrame({"t": np.tile([1.0, 2, 4, 3, 6, 9], 2), "arm": np.tile([0, 0, 0, 1, 1, 1], 2)})
    df = df.assign(site=np.repeat(["a", "b"], 6), e=np.arange(12) != 2)
    table = elsurv.fit_many(elsurv.TwoSampleMeanELFitter(np.square), df, "t", "e", by="site", group_col="arm")
    assert_allclose(table["estimate"], [(9 + 16 + 16 - 1 - 4 - 16) / 3, (9 + 36 + 81 - 1 - 4 - 16) / 3])


@pytest.mark.parametrize("last_is_event", [0, 1])
def test_a_censored_mean_is_named_as_the_restricted_mean_that_it_is(last_is_event):
    events = np.append(E[:-1], last_is_event)
    found, expected = (elsurv.CensoredMeanELFitter(g).fit(T, events) for g in (None, restricted_mean(16)))
    pd.testing.assert_frame_equal(found.interval(), expected.interval(), rtol=1e-6)
    assert list(elsurv.CensoredMeanELFitter(np.sqrt).fit(T, events).interval().index) == ["theta up to 16"]
    assert list(elsurv.CensoredMeanELFitter().fit(T).interval().index) == ["theta"]


def test_two_censored_means_are_compared_over_one_range():
    rows = two_groups({"durations": T, "events": E}, TEN)
    found, expected = (elsurv.TwoSampleMeanELFitter(g).fit(**rows) for g in (None, restricted_mean(10)))
    pd.testing.assert_frame_equal(found.summary, expected.summary, rtol=1e-6)
    with pytest.warns(UnobservedTimeWarning, match="largest time"):
        published = elsurv.TwoSampleMeanELFitter(**CHI2).fit(**rows)
    alone = [elsurv.CensoredMeanELFitter().fit(*sample).estimate_ for sample in ((T, E), TEN.values())]
    assert published.estimate_ == pytest.approx(alone[1] - alone[0])


def test_each_segment_names_its_own_horizon():
    df = pd.DataFrame(two_groups({"durations": T, "events": E}, TEN))
    table = elsurv.fit_many(elsurv.CensoredMeanELFitter(), df, "durations", "events", by="groups")
    assert list(table["term"]) == ["restricted_mean(16)", "restricted_mean(10)"]


@quiet
def test_each_groups_average_hazard_counts_time_from_its_own_first_entry():
    rows = {"durations": [2, 4, 6, 12] * 2, "events": [1, 1, 1, 0] * 2, "entry": [0] * 4 + [0.5] * 4}
    fitter = elsurv.TwoSampleMeanELFitter(average_hazard(10)).fit(**rows, groups=np.repeat([0, 1], 4))
    assert fitter.estimate_ == pytest.approx(0.75 / 5 - 0.75 / 5.5)


@quiet
def test_a_mean_is_restricted_if_any_of_its_columns_changes_beyond_a_censored_end():
    def restricted(g):
        return [name.endswith("up to 16") for name in elsurv.CensoredMeanELFitter(g).fit(T, E).interval().index]

    assert restricted(lambda t: np.minimum(t, 17)) == [True] and restricted(lambda t: np.minimum(t, 16)) == [False]
    assert restricted(lambda t: np.column_stack([t > 5, 1.0 * (t > 2) + (t > 100)])) == [True, True]
    assert restricted([e.restricted_mean(9), np.sqrt]) == [False, True]
    assert restricted([e.restricted_mean(9), lambda t: t > 5]) == [False, False]


def test_a_stretch_with_nobody_at_risk_warns():
    with pytest.warns(UnobservedTimeWarning, match="landmark"):
        elsurv.CensoredMeanELFitter(restricted_mean(9)).fit([1, 2, 7, 10], [1, 0, 1, 0], entry=[0, 0, 5, 5])


@quiet
def test_the_average_hazard_counts_time_from_the_first_entry():
    fitter = elsurv.CensoredMeanELFitter(average_hazard(70)).fit([62, 65, 80, 90], entry=[60] * 4)
    assert fitter.estimate_ == pytest.approx(2 / (2 + 5 + 10 + 10))
