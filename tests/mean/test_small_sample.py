"""The small-sample correction of means, against data that are given pseudo-events by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import elsurv
from elsurv import estimands as e
from elsurv.estimands import average_hazard, incidence_at, restricted_mean, survival_at
from tests.support import C95, CHI2, EIGHT, SIX, SMALL, TEN, E, T, limits_of, quiet, stopped_sample, two_groups


@quiet
def test_it_is_the_plain_interval_of_data_with_pseudo_events_added_by_hand():
    small = elsurv.CensoredMeanELFitter(restricted_mean(10), **SMALL).fit(**EIGHT)
    by_hand = elsurv.CensoredMeanELFitter(restricted_mean(10), **CHI2).fit(
        [0, *EIGHT["durations"], 20], [1, *EIGHT["events"], 1], weights=[1 / 6, *[1] * 8, 1 / 6], robust=False
    )
    np.testing.assert_allclose(limits_of(small), limits_of(by_hand), rtol=1e-8)
    assert small.estimate_ == pytest.approx(50 / 7)


def test_a_page_names_the_exact_limit_if_any_estimand_has_it():
    fitter = elsurv.CensoredMeanELFitter([survival_at(0.5), survival_at(5)]).fit(**TEN)
    assert "the exact limit" in fitter.to_markdown()
    assert "the exact limit" not in fitter.set_params(estimand=survival_at(5)).fit(**TEN).to_markdown()


def test_one_small_group_brings_the_correction_to_both():
    for second, settings in ((stopped_sample(45, 100), CHI2), (stopped_sample(10, 100), SMALL)):
        rows = two_groups(stopped_sample(50, 100), second)
        default, expected = (
            elsurv.TwoSampleMeanELFitter(restricted_mean(1), **kind).fit(**rows) for kind in ({}, settings)
        )
        assert_allclose(default.summary, expected.summary, rtol=1e-9)


def test_after_heavy_censoring_the_pseudo_event_falls_among_the_few_who_remain():
    """An event at 0 would take 1 / 40 of an area under 10. One just after 2 takes 1 / 5 of an area of about 6."""
    durations, events = [1.0] + [2.0] * 34 + [5.0, 8, 12, 12, 12], [1] + [0] * 34 + [1, 1, 0, 0, 0]
    found = elsurv.CensoredMeanELFitter(restricted_mean(10)).fit(durations, events)
    by_hand = elsurv.CensoredMeanELFitter(restricted_mean(10), **CHI2).fit(
        [*durations, 2 + 1e-8, 20], [*events, 1, 0], weights=[1] * 40 + [1 / 6] * 2, robust=False
    )
    assert_allclose(limits_of(found), limits_of(by_hand), rtol=1e-7)


@pytest.mark.seeds(12)
def test_an_average_hazards_pseudo_event_goes_where_its_gain_over_the_risk_set_is_greatest(seed):
    """An event at t gains S(τ) + θ A(t), where A is the area under the curve from t to τ."""
    rng = np.random.default_rng(seed)
    life, censoring = rng.exponential(0.6, 25), rng.exponential(rng.choice([1, 5, 50]), 25)
    time, died = np.append(np.minimum(life, censoring), 3), np.append(life < censoring, False)
    found = elsurv.CensoredMeanELFitter(average_hazard(1)).fit(time, died)
    exits = np.append(0, np.sort(time[time < 1]))
    at_risk = 26 - np.arange(len(exits))
    survival = np.cumprod(np.append(1, 1 - np.isin(exits[1:], time[died]) / at_risk[:-1]))
    area = np.cumsum((survival * np.diff(exits, append=1))[::-1])[::-1]
    best = exits[np.argmax((survival[-1] + found.estimate_ * area) / at_risk)]
    by_hand = elsurv.CensoredMeanELFitter(average_hazard(1), **CHI2).fit(
        [*time, best + 1e-9, 2], [*died, 1, 0], weights=[1] * 26 + [1 / 6] * 2, robust=False
    )
    assert_allclose(limits_of(found), limits_of(by_hand), rtol=1e-6)


@quiet
def test_an_average_hazard_with_no_events_is_at_least_as_wide_as_the_exact_poisson_limit():
    """Fifteen leave at 2 and five stay to 10, so the exposure is 80."""
    fitter = elsurv.CensoredMeanELFitter(average_hazard(10)).fit(np.repeat([2.0, 11], [15, 5]), np.zeros(20))
    assert limits_of(fitter)[1] >= -np.log(0.025) / 80


@quiet
def test_a_null_within_rounding_of_a_small_sample_estimate_is_the_estimate():
    fitter = elsurv.CensoredMeanELFitter(e.restricted_mean(9), calibration="small_sample").fit(T, E)
    for side in (-np.inf, np.inf):
        assert fitter.test(np.nextafter(fitter.estimate_, side)).test_statistic == pytest.approx(0, abs=1e-12)


@quiet
@pytest.mark.parametrize("estimand", [e.restricted_mean, e.survival_at])
def test_each_of_several_horizons_gets_the_pseudo_events_that_it_gets_alone(estimand):
    def table(wanted):
        return elsurv.CensoredMeanELFitter(wanted, calibration="small_sample").fit(T, E).interval().to_numpy()

    horizons = [1.5, 4, 12] if estimand is e.survival_at else [4, 12]
    assert table(list(map(estimand, horizons))) == pytest.approx(np.vstack([table(estimand(t)) for t in horizons]))


@quiet
def test_a_joint_null_beside_the_stretch_to_the_corrected_estimate_is_not_accepted_outright():
    fitter = elsurv.CensoredMeanELFitter([e.survival_at(4), e.survival_at(12)], calibration="small_sample").fit(T, E)
    assert fitter.test(fitter.estimate_).test_statistic == pytest.approx(0, abs=1e-12)
    assert fitter.test(fitter.estimate_ - [0, -0.25]).test_statistic > 1
    assert fitter.test(fitter.estimate_ - [0.3, 0]).test_statistic > 1


@quiet
def test_a_restricted_mean_gets_its_pseudo_event_at_the_landmark_or_the_first_entry():
    small = elsurv.CensoredMeanELFitter(e.restricted_mean(10), landmark=1, **SMALL).fit(T, E)
    by_hand = elsurv.CensoredMeanELFitter(e.restricted_mean(10), calibration="chi2").fit(
        [1, *T, 20], [1, *E, 1], weights=[1 / 6, *[1] * 8, 1 / 6], robust=False
    )
    np.testing.assert_allclose(limits_of(small), limits_of(by_hand), rtol=1e-7)
    late = elsurv.CensoredMeanELFitter(e.restricted_mean(10), **SMALL).fit(T, E, entry=[1] * 8)
    np.testing.assert_allclose(limits_of(late), limits_of(by_hand), rtol=1e-7)


@quiet
def test_a_list_of_means_has_each_ones_own_interval():
    estimands = [restricted_mean(10), survival_at(5)]
    together = elsurv.TwoSampleMeanELFitter(estimands, **SMALL).fit(**two_groups(SIX, EIGHT))
    alone = [elsurv.TwoSampleMeanELFitter(one, **SMALL).fit(**two_groups(SIX, EIGHT)).summary for one in estimands]
    np.testing.assert_allclose(together.summary, np.vstack(alone), rtol=1e-6)
    assert together.test(together.estimate_).test_statistic == 0
    corrected = together._model.batch.corrected_estimate[0]
    between, beyond = (
        together.test(together.estimate_ + fraction * (corrected - together.estimate_)) for fraction in (0.4, -0.4)
    )
    assert between.test_statistic == 0 < beyond.test_statistic


@quiet
def test_pseudo_events_by_hand_with_causes_strata_and_values():
    time, cause = np.append(EIGHT["durations"], 13), np.array([0, 1, 2, 1, 2, 0, 0, 1, 0])
    small = elsurv.CensoredMeanELFitter(incidence_at(10, 1), **SMALL).fit(time, cause)
    by_hand = elsurv.CensoredMeanELFitter(incidence_at(10, 1), calibration="chi2").fit(
        [*time, 10, 20], [*cause, 1, 0], weights=[1] * 9 + [1 / 6] * 2, robust=False
    )
    np.testing.assert_allclose(limits_of(small), limits_of(by_hand), rtol=1e-7)
    values = np.array([3.0, 1, 4, 1.5, 5, 9, 2, 6])
    small = elsurv.CensoredMeanELFitter(**SMALL).fit(EIGHT["durations"], values=values)
    by_hand = elsurv.UncensoredMeanELFitter(calibration="chi2").fit(values, weights=1 + np.isin(values, [1, 9]) / 6)
    np.testing.assert_allclose(limits_of(small), limits_of(by_hand), rtol=1e-7)
    rows = two_groups(SIX | {"events": np.array([1, 0, 0, 1, 0, 0])}, EIGHT)
    twice = {name: np.tile(column, 2) for name, column in rows.items()}
    plain, stratified = (
        elsurv.TwoSampleMeanELFitter(restricted_mean(10), **SMALL).fit(**twice, **design)
        for design in ({}, {"strata": np.repeat([0, 1], 14)})
    )
    # The four cells leave 28 − 4 degrees of freedom, and the two groups 28 − 2.
    alpha = stats.chi2.sf(C95 * 26 / 24, 1)
    np.testing.assert_allclose(limits_of(stratified), plain.interval(alpha=alpha).iloc[0, 1:], rtol=1e-7)


@quiet
def test_a_ratio_of_chances_has_no_negative_limit():
    ratio = elsurv.TwoSampleMeanELFitter(survival_at(2), contrast="ratio", calibration="small_sample")
    ratio.fit([1, 1, 1, 2, 2, 3, 5], [0, 0, 0, 1, 0, 0, 0], groups=[0, 1, 1, 1, 0, 0, 0])
    assert 0 <= limits_of(ratio)[0] < 1e-9
