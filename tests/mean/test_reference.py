"""The mean fitters against R and cases worked by hand."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning
from scipy import optimize

import elsurv
from elsurv import CensoredMeanELFitter, TwoSampleMeanELFitter, UncensoredMeanELFitter
from elsurv import estimands as e
from elsurv.datasets import load_channing, load_pbc, load_veteran
from elsurv.estimands import average_hazard, restricted_mean, survival_at, time_lost
from tests.support import C95, E, T, g_test, limits_of, quiet, warned

RMST = 2 + 7 / 8 + 4 * 0.75 + 0.6 + 4 * 0.45


@pytest.mark.parametrize(
    ("estimand", "value"),
    [
        (restricted_mean(12), RMST),
        (time_lost(12), 12 - RMST),
        (survival_at(8), 0.45),
        (average_hazard(12), 0.55 / RMST),
    ],
)
def test_estimates_by_hand(estimand, value):
    assert CensoredMeanELFitter(estimand).fit(T, E).estimate_ == pytest.approx(value)


def test_five_year_risk_in_pbc_matches_kmc_and_km_ci():
    df = load_pbc()
    fitter = CensoredMeanELFitter(lambda t: t <= 1826.25).fit(df["time"], df["died"])
    np.testing.assert_allclose(limits_of(fitter), [0.252385, 0.344906], atol=5e-7)


@pytest.mark.parametrize(
    ("estimand", "rows", "limits"),
    [
        (survival_at(5), ([4, 5, 6, 7], [0, 0, 1, 1]), [np.exp(-C95 / 6), 1]),
        (restricted_mean(5), ([5] * 10, [0] * 10), [5 * np.exp(-C95 / 20), 5]),
        (survival_at(3), ([1, 2, 3], None), [0, 1 - np.exp(-C95 / 6)]),
    ],
)
def test_no_events_or_no_survivors(estimand, rows, limits):
    with pytest.warns(StatisticalWarning, match="no events, or no survivors"):
        np.testing.assert_allclose(
            limits_of(CensoredMeanELFitter(estimand, calibration="chi2").fit(*rows)), limits, rtol=1e-9
        )


@quiet
@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_one_in_twenty_against_none_is_the_g_test(contrast):
    fitter = TwoSampleMeanELFitter(survival_at(5), contrast=contrast, calibration="chi2")
    fitter.fit([1] + [5] * 39, [1] + [0] * 39, groups=[0] * 20 + [1] * 20)
    assert fitter.test().test_statistic == pytest.approx(g_test(1, 20, 1 / 40) + g_test(0, 20, 1 / 40))


@quiet
def test_a_ratio_is_unbounded_when_its_denominator_may_be_zero():
    rows = {
        "durations": [5] * 20 + [1] * 4 + [5] * 16,
        "events": [0] * 20 + [1] * 4 + [0] * 16,
        "groups": [0] * 20 + [1] * 20,
    }
    fitter = TwoSampleMeanELFitter(lambda t: t < 2, contrast="ratio", calibration="chi2").fit(**rows)
    with pytest.warns(StatisticalWarning, match="unbounded"):
        lower, upper = limits_of(fitter)
    profile = optimize.minimize_scalar(lambda p: g_test(0, 20, p) + g_test(4, 20, lower * p), bounds=(0, 1 / lower))
    assert (fitter.estimate_, upper, profile.fun) == pytest.approx((np.inf, np.inf, C95))
    signed = TwoSampleMeanELFitter(lambda t: t, contrast="ratio", calibration="chi2").fit(
        [-1, 2, -2, 3, 5, 6, 7], groups=[0] * 4 + [1] * 3
    )
    assert limits_of(signed).tolist() == [-np.inf, np.inf]


@quiet
def test_values_stand_in_for_an_estimand_with_ties_and_entry():
    df = load_channing().query("exit > entry and sex == 'Female'")
    rows = {"durations": df["exit"], "events": df["died"], "entry": df["entry"]}
    by_row = CensoredMeanELFitter(calibration="chi2").fit(**rows, values=np.sqrt(df["exit"]))
    np.testing.assert_allclose(
        by_row.interval(), CensoredMeanELFitter(np.sqrt, calibration="chi2").fit(**rows).interval(), rtol=1e-9
    )


def test_values_with_no_censoring_are_owens_mean_whatever_the_ties():
    df = load_veteran()
    censored = CensoredMeanELFitter(calibration="chi2").fit(df["trt"], values=df[["karno", "age"]])
    owen = UncensoredMeanELFitter(calibration="chi2").fit(df[["karno", "age"]])
    pd.testing.assert_frame_equal(censored.interval(), owen.interval(), rtol=1e-9)
    assert censored.test([60, 57]).test_statistic == pytest.approx(owen.test([60, 57]).test_statistic)
    assert censored.test([60, 200]).test_statistic == owen.test([60, 200]).test_statistic == np.inf


def test_owens_mean_of_two_values_is_the_binomial_test():
    fitter = UncensoredMeanELFitter(calibration="chi2").fit([0, 1], weights=[7, 3])
    assert [g_test(3, 10, limit) for limit in limits_of(fitter)] == pytest.approx([C95, C95], abs=1e-9)
    np.testing.assert_allclose(fitter.test(0.5).constrained["mass"], 0.5)
    assert [fitter.test(edge).test_statistic for edge in (0, 1, 1.1)] == [np.inf] * 3


@pytest.mark.parametrize("theta", [-1e300, 1e15, 1e300, 1.7e308])
def test_an_enormous_theta_is_impossible(theta):
    for estimand in (average_hazard(9), restricted_mean(9)):
        assert CensoredMeanELFitter(estimand).fit(T, E).test(theta).test_statistic == np.inf
        assert TwoSampleMeanELFitter(estimand).fit(T, E, groups=np.arange(8) % 2).test(theta).test_statistic == np.inf


@quiet
def test_a_theta_that_forces_an_events_mass_to_zero_is_impossible():
    g = np.array([-0.628, -0.415, 1, 0.3, 0])
    values = np.column_stack([np.append(5e-6, g), np.append(-5e-6, g)])
    assert (
        CensoredMeanELFitter().fit(np.arange(6), [1, 1, 1, 1, 0, 1], values=values).test([0, 0]).test_statistic
        == np.inf
    )


@quiet
def test_a_joint_test_with_a_ratio_of_zero_still_tests_the_other_components():
    # The other group has no events by 4, so a ratio of 0 costs nothing. What is left is 1 of 6 against 3 of 6.
    fitter = TwoSampleMeanELFitter([average_hazard(4), survival_at(7.5)], contrast="ratio")
    fitter.fit([1, 2, 3, 6, 7, 9, 5, 6, 7, 8, 9, 9], [1, 1, 1, 1, 1, 0, 1, 1, 1, 1, 0, 0], groups=[0] * 6 + [1] * 6)
    expected = optimize.minimize_scalar(lambda p: g_test(1, 6, p) + g_test(3, 6, p / 2), bounds=(0, 1)).fun
    assert fitter.test([0, 0.5]).test_statistic == pytest.approx(expected)
    assert fitter.test([-1, 0.5]).test_statistic == np.inf


@quiet
def test_tied_rows_with_their_own_values_each_keep_their_mass():
    time, event, weights = np.array([1.0, 1, 1, 2, 3, 3, 4]), [1, 1, 1, 0, 1, 1, 1], [1, 2, 3, 2, 1, 2, 1]
    values = np.array([5.0, 1, 3, 0, 2, 7, 4])
    tied, apart = (
        CensoredMeanELFitter().fit(t, event, weights=weights, values=values) for t in (time, time + np.arange(7) / 100)
    )
    assert tied.estimate_ == pytest.approx((5 + 2 + 9) / 12 + (2 + 14 + 4) / 8)
    np.testing.assert_allclose(tied.interval(), apart.interval())
    with pytest.raises(ValueError, match="is constant over the rows that carry mass"):
        CensoredMeanELFitter().fit(time, event, values=1.0 * np.array(event))
    with pytest.raises(ValueError, match="in place of an estimand"):
        CensoredMeanELFitter(np.sqrt).fit(time, values=values)
    assert "largest time is censored" in warned(lambda: CensoredMeanELFitter().fit(time, time < 4, values=values))
    assert CensoredMeanELFitter().fit(time, values=pd.DataFrame({"a": values, "b": time})).estimate_.index.tolist() == [
        "a",
        "b",
    ]


@quiet
def test_one_estimand_with_no_events_among_several_gets_its_unseen_event():
    table = (
        elsurv.CensoredMeanELFitter([e.survival_at(1), e.survival_at(4)], calibration="chi2")
        .fit(T, E)
        .interval()
        .to_numpy()
    )
    assert table[0] == pytest.approx([1, np.exp(-C95 / 16), 1])
    assert g_test(6, 8, table[1, 1:]) == pytest.approx([C95, C95])


@quiet
def test_events_tied_with_a_censored_end_are_not_among_those_left():
    fitter = elsurv.CensoredMeanELFitter([e.survival_at(1), e.survival_at(3)], calibration="chi2").fit(
        [1, 2, 3, 3, 3], [1, 1, 1, 0, 0]
    )
    expected = 2 * np.log(np.array([0.2, 0.4, 0.4]) / [0.1, 0.1, 0.8]) @ [1, 2, 2]
    assert fitter.test([0.9, 0.8]).test_statistic == pytest.approx(expected)
    corrected = elsurv.CensoredMeanELFitter(e.survival_at(3), calibration="small_sample")
    result = corrected.fit([1, 2, 3, 3, 3], [1, 1, 1, 0, 0]).test(0.8)
    assert result.test_statistic == pytest.approx(2 * np.log(np.array([19, 13]) / 32 / [0.2, 0.8]) @ [19, 13] / 6)


@quiet
@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_average_hazards_that_can_be_equal_only_on_the_boundary():
    # Both rates are 1/6 only if everybody dies at 6, and some died before.
    rows = {"durations": [4, 5, 6, 10, 11, 19], "weights": [5, 2, 10, 2, 6, 8], "groups": [0, 0, 0, 1, 1, 1]}
    assert (
        elsurv.TwoSampleMeanELFitter(elsurv.estimands.average_hazard(6), calibration="chi2").fit(**rows).test().p_value
        < 1e-50
    )
