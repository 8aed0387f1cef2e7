"""The small-sample calibration against worked values, and the one place where a calibration is applied."""

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import elsurv
from elsurv._base.base_fitter import BaseFitter
from elsurv._inference.calibration import Calibration
from elsurv.estimands import cumulative_hazard, restricted_mean, survival_at
from elsurv.exceptions import UnsupportedError
from tests.fitters.test_common import FITTERS, draw, first_component
from tests.support import CHI2, limits_of, quiet, two_groups

SMALL = {"calibration": "small_sample"}
EIGHT = {"durations": np.array([1.0, 2, 3, 4, 6, 7, 11, 12]), "events": np.array([0, 1, 0, 1, 1, 0, 0, 1])}
SIX = {"durations": np.array([5.0, 8, 11, 12, 13, 14]), "events": np.array([0, 0, 0, 1, 0, 0])}


@pytest.mark.parametrize(
    ("fitter", "limits"),
    [
        (elsurv.CensoredMeanELFitter(restricted_mean(10), **SMALL), [4.540009, 9.083750]),
        (elsurv.CensoredMeanELFitter(survival_at(10), **SMALL), [0.140887, 0.840768]),
        (elsurv.HazardIntegralELFitter(cumulative_hazard(10), **SMALL), [0.168852, 2.022666]),
    ],
)
def test_one_sample(fitter, limits):
    np.testing.assert_allclose(limits_of(fitter.fit(**EIGHT)), limits, atol=1e-6)


@quiet
def test_it_is_the_plain_interval_of_data_padded_by_hand():
    small = elsurv.CensoredMeanELFitter(restricted_mean(10), **SMALL).fit(**EIGHT)
    padded = elsurv.CensoredMeanELFitter(restricted_mean(10), **CHI2).fit(
        [0, *EIGHT["durations"], 20], [1, *EIGHT["events"], 1], weights=[1 / 6, *[1] * 8, 1 / 6], robust=False
    )
    np.testing.assert_allclose(limits_of(small), limits_of(padded), rtol=1e-8)
    assert small.estimate_ == pytest.approx(50 / 7)


@quiet
def test_two_samples():
    gap = elsurv.TwoSampleMeanELFitter(restricted_mean(10), **SMALL).fit(**two_groups(SIX, EIGHT))
    np.testing.assert_allclose([*limits_of(gap), gap.test().p_value], [-5.331890, 0.782374, 0.102931], atol=1e-6)
    rank = elsurv.TwoSampleHazardDiffELFitter(**SMALL)
    rank.fit([1, 2, 4, 3, 5, 6, 7], [1, 1, 1, 1, 1, 0, 0], groups=[1, 1, 1, 0, 0, 0, 0])
    found = [*limits_of(rank), rank.test().test_statistic]
    np.testing.assert_allclose(found, [-0.108528, 5.104223, 3.411582], atol=1e-6)
    steps = np.arange(1, 16)
    medians = elsurv.TwoSampleQuantileELFitter(**SMALL).fit([*2 * steps, *3 * steps], groups=np.repeat([0, 1], 15))
    assert list(limits_of(medians)) == [-5, 21]


def test_weibull_quantile():
    fitter = elsurv.ParametricLRFitter(**SMALL).fit([2, 3, 5, 8, 9] + [10] * 5, [1] * 5 + [0] * 5)
    np.testing.assert_allclose(fitter.quantile_interval(0.1).iloc[0], [2.9059, 0.2807, 5.7714], atol=1e-4)


def test_a_method_that_was_never_validated_is_refused():
    with pytest.raises(UnsupportedError, match="poisson"):
        elsurv.TwoSampleHazardDiffELFitter(likelihood="binomial", **SMALL).fit(**two_groups(SIX, EIGHT))


class Lenient(Calibration):
    """A stand-in whose 95% interval is the usual 80% one."""

    def threshold(self, alpha, which=(0,), resample=None):
        return super().threshold(4 * alpha, which)

    def p_value(self, statistic, which=(0,), resample=None):
        return stats.chi2.sf(statistic, len(which)) / 4


@pytest.mark.parametrize("blank", FITTERS, ids=lambda fitter: type(fitter).__name__)
def test_a_stand_in_calibration_moves_every_fitter(blank, monkeypatch):
    blank = clone(blank).set_params(**CHI2)
    expected, usual_test = first_component(clone(blank).fit(**draw(blank)), alpha=0.2)
    usual = usual_test(expected["lower"]).p_value
    monkeypatch.setattr(BaseFitter, "_calibration", lambda self: Lenient())
    found, test = first_component(clone(blank).fit(**draw(blank)))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert test(expected["lower"]).p_value == pytest.approx(usual / 4)


@pytest.mark.parametrize(
    "interval",
    [
        lambda *rows: elsurv.CensoredMeanELFitter(survival_at(10), **SMALL).fit(*rows).interval(),
        lambda *rows: elsurv.KaplanMeierELFitter(**SMALL).fit(*rows).survival_interval(10),
        lambda *rows: elsurv.NelsonAalenELFitter(**SMALL).fit(*rows).cumulative_hazard_interval(10),
        lambda *rows: elsurv.HazardIntegralELFitter(cumulative_hazard(10), **SMALL).fit(*rows).interval(),
        lambda *rows: elsurv.AalenJohansenELFitter(**SMALL).fit(*rows, 1).incidence_interval(10),
    ],
)
def test_follow_up_that_stops_at_the_horizon_is_as_good_as_longer_follow_up(interval):
    stopped, longer = (interval([2, 3, 5, 8] + [end] * 26, [1] * 4 + [0] * 26) for end in (10, 11))
    np.testing.assert_allclose(stopped, longer, rtol=1e-8)
