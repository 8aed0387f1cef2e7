"""The small-sample calibration across the families: when the default takes it, and its worked values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

import elsurv
from elsurv._base.base_fitter import BaseFitter
from elsurv._inference.calibration import Calibration
from elsurv.estimands import cumulative_hazard, logrank, restricted_mean, survival_at
from elsurv.exceptions import NotEstimableError, UnsupportedError
from tests.support import (
    CHI2,
    EIGHT,
    FITTERS,
    SIX,
    SMALL,
    TEN,
    first_component,
    fit_arguments,
    limits_of,
    quiet,
    stopped_sample,
    two_groups,
)


class Lenient(Calibration):
    """A stand-in whose 95% interval is the usual 80% one."""

    def threshold(self, alpha, which=(0,), resample=None):
        return super().threshold(4 * alpha, which)

    def p_value(self, statistic, which=(0,), resample=None):
        return stats.chi2.sf(statistic, len(which)) / 4


ROUTES = {
    "mean": lambda rows, **own: elsurv.CensoredMeanELFitter(survival_at(1), **own).fit(**rows).interval(),
    "restricted mean": lambda rows, **own: (
        elsurv.CensoredMeanELFitter(restricted_mean(1), **own).fit(**rows).interval()
    ),
    "hazard": lambda rows, **own: elsurv.HazardIntegralELFitter(cumulative_hazard(1), **own).fit(**rows).interval(),
    "curve": lambda rows, **own: elsurv.KaplanMeierELFitter(**own).fit(**rows).survival_interval(1),
}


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


@pytest.mark.parametrize("blank", FITTERS, ids=lambda fitter: type(fitter).__name__)
def test_a_stand_in_calibration_moves_every_fitter(blank, monkeypatch):
    blank = clone(blank).set_params(**CHI2)
    expected, usual_test = first_component(clone(blank).fit(**fit_arguments(blank)), alpha=0.2)
    usual = usual_test(expected["lower"]).p_value
    monkeypatch.setattr(BaseFitter, "_calibration", lambda self: Lenient())
    found, test = first_component(clone(blank).fit(**fit_arguments(blank)))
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


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("failed", "size", "is_corrected"),
    [(40, 80, False), (39, 79, True), (25, 125, False), (24, 125, True), (181, 200, True), (19, 10_000, True)],
)
def test_with_no_censoring_the_rule_is_a_binomial_variance_of_twenty(route, failed, size, is_corrected):
    assert (failed * (size - failed) / size < 20) == is_corrected
    default, plain, small = (ROUTES[route](stopped_sample(failed, size), **own) for own in ({}, CHI2, SMALL))
    assert not np.allclose(plain, small, rtol=1e-6)
    assert_allclose(default, small if is_corrected else plain, rtol=1e-9)


@pytest.mark.parametrize("route", ROUTES)
def test_many_early_events_do_not_make_up_for_a_small_risk_set_later(route):
    rows = stopped_sample(300, 1000)
    rows["durations"][300:990] = 0.5
    assert_allclose(ROUTES[route](rows), ROUTES[route](rows, **SMALL), rtol=1e-9)


@pytest.mark.parametrize(("failed", "size"), [(40, 80), (39, 79), (3, 200)])
def test_a_proportion_has_one_interval_as_a_mean_of_uncensored_rows_and_as_survival(failed, size):
    rows = stopped_sample(failed, size)
    found = elsurv.UncensoredMeanELFitter().fit(1.0 * ~rows["events"])
    assert_allclose(found.interval(), ROUTES["mean"](rows), rtol=1e-7)
    assert found.test(limits_of(found)[0]).p_value == pytest.approx(0.05, rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "estimand"),
    [(elsurv.CensoredMeanELFitter, survival_at), (elsurv.HazardIntegralELFitter, cumulative_hazard)],
)
def test_in_a_list_only_the_estimands_with_few_events_are_corrected(kind, estimand):
    rows = stopped_sample(100, 200)
    together = kind([estimand(0.15), estimand(1)]).fit(**rows)
    alone = [kind(estimand(t), **own).fit(**rows).interval() for t, own in ((0.15, SMALL), (1, CHI2))]
    assert_allclose(together.interval(), pd.concat(alone), rtol=1e-7)
    for name, limit in together.interval()["upper"].items():
        assert together.test({name: limit}).p_value == pytest.approx(0.05, rel=1e-5)


@quiet
@pytest.mark.parametrize("route", ROUTES)
def test_a_risk_set_that_thins_out_and_refills_brings_the_correction(route):
    """Of 200, 195 are censored at 0.3, and 200 more enter at 0.4. So m is about 5 times a half."""
    early, late = np.r_[np.linspace(0.05, 0.25, 20), np.full(175, 0.3), np.full(5, 2.0)], np.linspace(0.5, 1.5, 200)
    rows = {"durations": np.r_[early, late], "events": np.r_[early < 0.3, late < 1], "entry": np.repeat([0, 0.4], 200)}
    default, small, plain = (ROUTES[route](rows, **own) for own in ({}, SMALL, CHI2))
    assert default.equals(small) and not default.equals(plain)


@quiet
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
def test_with_no_events_or_no_survivors_the_limit_is_clopper_and_pearsons(alpha):
    bound = stats.binomtest(22, 22).proportion_ci(1 - alpha).low
    for route in ("mean", "curve"):
        assert_allclose(ROUTES[route](stopped_sample(0, 22), alpha=alpha).iloc[0], [1, bound, 1])
        assert_allclose(ROUTES[route](stopped_sample(22, 22), alpha=alpha).iloc[0], [0, 0, 1 - bound], atol=1e-9)
    fitter = elsurv.CensoredMeanELFitter(survival_at(1)).fit(**stopped_sample(0, 22))
    assert fitter.test(bound).p_value == pytest.approx(alpha)
    assert "the exact limit for no events" in fitter.to_markdown()


def test_a_page_names_its_correction_or_says_that_it_has_none():
    def page(fitter, rows):
        return " ".join(fitter.fit(**rows).to_markdown().split())

    mean = elsurv.CensoredMeanELFitter(restricted_mean(1))
    assert "small-sample correction: fractional pseudo-events" in page(mean, stopped_sample(5, 20))
    assert "with no small-sample correction" in page(mean, stopped_sample(50, 100))
    assert "correction" not in page(mean.set_params(**CHI2), stopped_sample(5, 20))
    with_covariate = TEN | {"X": np.array([3.0, 1, 4, 1, 5, 9, 2, 6, 5, 3])}
    for fitter, words in [
        (elsurv.CoxPHELFitter(), "shrinkage towards no effect"),
        (elsurv.ParametricLRFitter(), "the modified signed root"),
        (elsurv.RankRegELTest(), "the lesser of the likelihood ratio and the score statistic"),
    ]:
        assert words in page(fitter, with_covariate)
        assert words in fitter.report().to_markdown()


@quiet
@pytest.mark.parametrize(
    "design", [{}, {"weights": np.arange(1, 9) / 3, "robust": True}, {"cluster": np.arange(8) % 6}]
)
def test_one_quantity_has_one_interval_from_every_fitter(design):
    rows = EIGHT | design
    curve, hazard_curve = (
        kind(**SMALL).fit(**rows) for kind in (elsurv.KaplanMeierELFitter, elsurv.NelsonAalenELFitter)
    )
    times = [1.5, 3, 10]
    means = elsurv.CensoredMeanELFitter([survival_at(t) for t in times[2:]], **SMALL).fit(**rows).interval()
    np.testing.assert_allclose(curve.survival_interval(times).iloc[2:], means, rtol=1e-6)
    for time, survival, hazard in zip(
        times,
        curve.survival_interval(times).to_numpy(),
        hazard_curve.cumulative_hazard_interval(times).to_numpy(),
        strict=True,
    ):
        binomial, poisson = (
            elsurv.HazardIntegralELFitter(cumulative_hazard(time), likelihood=name, **SMALL)
            .fit(**rows)
            .interval()
            .iloc[0]
            for name in ("binomial", "poisson")
        )
        incidence = elsurv.AalenJohansenELFitter(**SMALL).fit(**rows, event_of_interest=1).incidence_interval(time)
        np.testing.assert_allclose([np.exp(-binomial), 1 - incidence.iloc[0]], [survival[[0, 2, 1]]] * 2, rtol=1e-6)
        np.testing.assert_allclose(poisson, hazard, rtol=1e-6)


@pytest.mark.parametrize(
    ("fitter", "rows", "message"),
    [
        (
            elsurv.TwoSampleHazardDiffELFitter([logrank(), np.sqrt], **SMALL),
            two_groups(SIX, EIGHT),
            "rank weights alone",
        ),
        (elsurv.TwoSampleMeanELFitter(**SMALL), two_groups(SIX, EIGHT) | {"X": np.arange(14)}, "its own correction"),
        (elsurv.BuckleyJamesELTest("martingale", **SMALL), EIGHT | {"X": np.arange(8) % 3}, "slopes alone"),
        (elsurv.ParametricLRFitter(**SMALL), SIX, "a failure for each of the 2"),
        (elsurv.CensoredMeanELFitter([np.ones_like, np.sqrt], **SMALL), EIGHT, "nothing to estimate"),
    ],
)
def test_refusals(fitter, rows, message):
    with pytest.raises((UnsupportedError, NotEstimableError), match=message):
        fitter.fit(**rows).test([2, 1])
