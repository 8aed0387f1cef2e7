"""Calibration by resampling."""

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import elsurv
from elsurv.estimands import average_hazard, cumulative_hazard, gehan, logrank, restricted_mean, survival_at
from tests.support import C95, E, T, fit_arguments, g_test, limits_of, quiet

FITTERS = [
    elsurv.HazardIntegralELFitter(cumulative_hazard(8)),
    elsurv.TwoSampleHazardDiffELFitter([logrank(), gehan()], likelihood="binomial"),
    elsurv.CensoredMeanELFitter([restricted_mean(8), survival_at(4)]),
    elsurv.TwoSampleMeanELFitter(average_hazard(8), contrast="ratio"),
]


def resampled(fitter, **options):
    return clone(fitter).set_params(**{"calibration": "bootstrap", "random_state": 0} | options)


@pytest.mark.seeds(2)
@pytest.mark.parametrize("fitter", FITTERS)
def test_with_many_events_the_statistics_are_chi_squared(fitter, seed):
    model = resampled(fitter).fit(**fit_arguments(fitter, seed, 600))._model
    for which in {(0,), tuple(range(len(model.names)))}:
        with np.errstate(all="ignore"):
            assert (
                stats.kstest(model.calibration.draws(which, model.resample), stats.chi2(len(which)).cdf).statistic
                < 0.05
            )


@quiet
@pytest.mark.parametrize("fitter", FITTERS)
def test_tests_and_intervals_agree_and_are_repeatable(fitter):
    rows = fit_arguments(fitter, 2, 24)
    first = resampled(fitter).fit(**rows)
    name, (lower, upper), plain = (
        first.interval().index[0],
        limits_of(first),
        limits_of(clone(fitter).set_params(calibration="chi2").fit(**rows)),
    )
    assert lower <= plain[0] and plain[1] <= upper
    nudge = 1e-5 * (upper - lower)
    assert first.test({name: upper + nudge}).p_value < 0.05 <= first.test({name: upper - nudge}).p_value
    backwards = resampled(fitter).fit(**{key: column[::-1] for key, column in rows.items()})
    assert backwards.interval().equals(first.interval())
    assert "bootstrap" in first._repr_html_() and "bootstrap" in repr(first.test(first.estimate_))


def test_uncensored_survival_resamples_are_binomial():
    fitter = elsurv.CensoredMeanELFitter(survival_at(6), calibration="chi2").fit(np.arange(1, 21))
    with np.errstate(all="ignore"):
        found = np.concatenate(list(fitter._model.resample([0], np.random.default_rng(0), 20_000)))
    failed = np.arange(1, 14)
    shares = np.isclose(found[:, None], g_test(failed, 20, 0.3), atol=1e-8).mean(axis=0)
    np.testing.assert_allclose(shares, stats.binom.pmf(failed, 20, 0.3), atol=0.01)


def test_resampled_hazard_counts_are_binomial():
    fitter = elsurv.HazardIntegralELFitter(calibration="chi2").fit([1, 2], [1, 0], weights=[6, 14])
    with np.errstate(all="ignore"):
        found = np.concatenate(list(fitter._model.resample([0], np.random.default_rng(0), 20_000)))
    failed = np.arange(1, 14)
    shares = np.isclose(found[:, None], 2 * (failed * np.log(failed / 6) + 6 - failed), atol=1e-8).mean(axis=0)
    np.testing.assert_allclose(shares, stats.binom.pmf(failed, 20, 0.3), atol=0.01)


@quiet
@pytest.mark.parametrize("fitter", [FITTERS[0], elsurv.CensoredMeanELFitter(restricted_mean(8))])
@pytest.mark.parametrize(("events", "multiple"), [(0, 1), (1, 3)])
def test_the_threshold_is_held_between_its_bounds(fitter, events, multiple):
    fitter = resampled(fitter).fit([4] + [9] * 19, np.arange(20) < events)
    assert max(fitter.test(limit).test_statistic for limit in limits_of(fitter)) == pytest.approx(multiple * C95)


def test_random_state():
    found = [
        resampled(FITTERS[0], random_state=state).fit(T, E)._model.calibration.seed
        for state in (1, 1, np.random.default_rng(5))
    ]
    assert found[0] == found[1] != found[2]


@quiet
def test_refusals():
    with pytest.raises(ValueError, match="whole numbers"):
        resampled(FITTERS[0]).fit(T, E, weights=T / 3)
    with pytest.raises(ValueError, match="right censoring"):
        resampled(elsurv.CensoredMeanELFitter()).fit_left_censoring(T, E)
    with pytest.raises(ValueError, match="random_state"):
        resampled(FITTERS[0], random_state="seed")
