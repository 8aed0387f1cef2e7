"""The small-sample calibration where it meets no events, several groups and quantiles."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import elsurv
from elsurv._hazard import scores as rank_scores
from elsurv.estimands import (
    average_hazard,
    cumulative_hazard,
    fleming_harrington,
    incidence_at,
    logrank,
    restricted_mean,
    survival_at,
)
from elsurv.exceptions import NotEstimableError, UnsupportedError
from tests import properties
from tests.models.test_small_sample import EIGHT, SIX, SMALL
from tests.support import C95, CHI2, limits_of, peak_megabytes, quiet, two_groups

NO_EVENTS = {"durations": np.repeat([2.0, 11], [15, 5]), "events": np.zeros(20, dtype=int)}
LATE = {"durations": np.full(20, 11.0), "events": np.zeros(20, dtype=int), "entry": np.repeat([0.0, 8], [2, 18])}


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


@quiet
def test_a_list_of_means_has_each_ones_own_interval():
    estimands = [restricted_mean(10), survival_at(5)]
    together = elsurv.TwoSampleMeanELFitter(estimands, **SMALL).fit(**two_groups(SIX, EIGHT))
    alone = [elsurv.TwoSampleMeanELFitter(one, **SMALL).fit(**two_groups(SIX, EIGHT)).summary for one in estimands]
    np.testing.assert_allclose(together.summary, np.vstack(alone), rtol=1e-6)
    assert together.test(together.estimate_).test_statistic == 0
    padded = together._model.batch.corrected_estimate[0]
    between, beyond = (
        together.test(together.estimate_ + share * (padded - together.estimate_)) for share in (0.4, -0.4)
    )
    assert between.test_statistic == 0 < beyond.test_statistic


@quiet
def test_padding_by_hand_with_causes_strata_and_values():
    time, cause = np.append(EIGHT["durations"], 13), np.array([0, 1, 2, 1, 2, 0, 0, 1, 0])
    small = elsurv.CensoredMeanELFitter(incidence_at(10, 1), **SMALL).fit(time, cause)
    padded = elsurv.CensoredMeanELFitter(incidence_at(10, 1), calibration="chi2").fit(
        [*time, 10, 20], [*cause, 1, 0], weights=[1] * 9 + [1 / 6] * 2, robust=False
    )
    np.testing.assert_allclose(limits_of(small), limits_of(padded), rtol=1e-7)
    values = np.array([3.0, 1, 4, 1.5, 5, 9, 2, 6])
    small = elsurv.CensoredMeanELFitter(**SMALL).fit(EIGHT["durations"], values=values)
    padded = elsurv.UncensoredMeanELFitter(calibration="chi2").fit(values, weights=1 + np.isin(values, [1, 9]) / 6)
    np.testing.assert_allclose(limits_of(small), limits_of(padded), rtol=1e-7)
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
@pytest.mark.parametrize("estimand", [survival_at(1.5), cumulative_hazard(1.5), logrank()])
def test_the_test_of_equality_does_not_depend_on_the_reference(estimand):
    fitter = elsurv.KSampleELFitter(estimand, **SMALL)
    rows = {"groups": list("AABBCC"), "weights": [0, 4, 0, 30, 3, 7]}
    p = [fitter.fit([1, 2] * 3, [1, 0] * 3, reference=name, **rows).test().p_value for name in "ABC"]
    assert p == pytest.approx([p[0]] * 3, rel=1e-6) and p[0] < 0.05
    assert fitter.test(fitter.estimate_).test_statistic == pytest.approx(0, abs=1e-12)


@quiet
def test_nor_when_the_reference_is_never_at_risk_with_the_others():
    rows = {"durations": [1, 2, 3, 4, 5, 6, 0.5], "events": [1] * 6 + [0], "groups": list("aabbabc")}
    p = [elsurv.KSampleELFitter(**SMALL).fit(**rows, reference=name).test().p_value for name in "abc"]
    assert p == pytest.approx([p[0]] * 3)


@pytest.mark.parametrize("weights", [[logrank()], [logrank(), fleming_harrington(0, 1)]])
def test_a_joint_rank_test_is_owens_test_of_scores_padded_by_hand(weights):
    time, group = np.array([1, 2, 2, 3, 4, 4, 5, 6, 7, 8, 9, 9]), np.array([0, 0, 1, 0, 2, 1, 0, 1, 2, 2, 1, 2])
    scores, counts, expected, ties, survival = [], [], [], [], 1.0
    for t in np.unique(time):
        at_risk, deaths = (np.bincount(group[rows], minlength=3) for rows in (time >= t, time == t))
        share = at_risk / at_risk.sum()
        scores += [np.kron((np.eye(3)[g] - share)[1:], [1, 1 - survival][: len(weights)]) for g in range(3)]
        counts += list(deaths)
        expected += list(share * deaths.sum())
        ties += [(at_risk.sum() - deaths.sum()) / (at_risk.sum() - 1)] * 3
        survival *= 1 - deaths.sum() / at_risk.sum()
    scores, counts, expected = np.array(scores), np.array(counts), np.array(expected)
    padded = counts + scores.shape[1] / 3 * expected / expected.sum()
    dual = optimize.minimize(
        lambda lam: -2 * padded[padded > 0] @ np.log(np.maximum(1 + scores[padded > 0] @ lam, 1e-300)),
        np.zeros(scores.shape[1]),
        method="Nelder-Mead",
        options={"fatol": 1e-12, "xatol": 1e-9, "maxiter": 5000},
    )
    total = counts @ scores
    plain, corrected = (total @ np.linalg.solve(scores.T * (expected * factor) @ scores, total) for factor in (1, ties))
    fitter = elsurv.KSampleELFitter(weights, **SMALL).fit(time, groups=group)
    assert fitter.test().test_statistic == pytest.approx(-dual.fun * corrected / plain, rel=1e-6)
    assert fitter.classical_test().test_statistic == pytest.approx(corrected)


def test_many_groups_share_padded_rows_with_little_change(monkeypatch):
    rng = np.random.default_rng(0)
    rows = {"durations": rng.exponential(size=1200), "groups": np.arange(1200) % 40, "strata": np.arange(1200) // 600}
    found = []

    def peak(**options):
        return peak_megabytes(lambda: found.append(elsurv.KSampleELFitter(**options).fit(**rows).test().test_statistic))

    assert peak() < 5 * peak(**CHI2)
    monkeypatch.setattr(rank_scores, "_SMALL_TABLE", 10**9)
    assert peak() > 10 * peak(**CHI2)
    assert found[0] == pytest.approx(found[2], rel=1e-4)


@quiet
@pytest.mark.parametrize(
    ("kind", "settings", "n"),
    [
        (elsurv.TwoSampleQuantileELFitter, {"quantile": 0.1, "contrast": "ratio"}, 30),
        (elsurv.TwoSampleQuantileELFitter, {"quantile": 0.5}, 10),
    ],
)
def test_a_shared_threshold_adds_at_most_six_tenths_to_the_plain_root(kind, settings, n):
    rows = {"durations": np.r_[1 : n + 1, 101 : n + 101], "groups": np.repeat([0, 1], n)}
    plain, small = (kind(**settings, **own).fit(**rows) for own in (CHI2, SMALL))
    p = small.test().p_value
    assert p == pytest.approx(2 * stats.norm.sf(np.sqrt(plain.test().test_statistic) + 0.6)) and p > 1 / math.comb(
        2 * n, n
    )
    null = small.test().theta
    assert small.interval(alpha=0.99 * p)["lower"].item() <= null < small.interval(alpha=1.01 * p)["lower"].item()


@quiet
@pytest.mark.seeds(30)
def test_a_ratio_of_quantiles_agrees_with_the_difference_at_every_level(seed):
    rng = np.random.default_rng(seed)
    rows = {"durations": rng.exponential(np.repeat([1, 2.5], 12)), "groups": np.repeat([seed % 2, 1 - seed % 2], 12)}
    ratio, difference = (
        elsurv.TwoSampleQuantileELFitter(contrast=c, **SMALL).fit(**rows) for c in ("ratio", "difference")
    )
    p = difference.test().p_value
    assert ratio.test().p_value == pytest.approx(p)
    for alpha in (level for level in (0.5 * p, 0.99 * p, 1.01 * p, 2 * p) if level <= 0.5):
        _, lower, upper = ratio.interval(alpha=alpha).iloc[0]
        assert (lower <= 1 <= upper) == (alpha < p)
        for limit, outward in ((lower, 1 - 1e-6), (upper, 1 + 1e-6)):
            assert not 0 < limit < np.inf or ratio.test(limit * outward).p_value < alpha <= ratio.test(limit).p_value


def test_a_roc_point_has_the_same_cap():
    rows = {"durations": [*range(1, 31), *np.linspace(14.1, 14.9, 6), 0.5, 40], "groups": [0] * 30 + [1] * 8}
    plain, small = (
        elsurv.ROCELFitter(0.3, **own).fit(**rows).profile(np.linspace(0.01, 0.99, 50)) for own in (CHI2, SMALL)
    )
    assert (np.sqrt(small["statistic"]) - np.sqrt(plain["statistic"])).max() == pytest.approx(0.6)


def test_a_roc_point_shares_its_threshold_as_the_widths():
    first, second = 2.0 * np.arange(1, 21), 3.1 * np.arange(1, 21)
    cutoff, curve = (
        elsurv.QuantileELFitter(calibration="chi2").fit(first),
        elsurv.KaplanMeierELFitter(calibration="chi2").fit(second),
    )
    estimate, lower, upper = cutoff.interval().iloc[0]
    survival = curve.predict(estimate)
    widths = np.array([curve.predict(lower) - curve.predict(upper), 2 * np.sqrt(C95 * survival * (1 - survival) / 20)])
    cutoff_alpha, curve_alpha = stats.chi2.sf(C95 * widths**2 / (widths @ widths), 1)
    limits = curve.survival_interval(cutoff.interval(alpha=cutoff_alpha).iloc[0, 1:].to_numpy(), alpha=curve_alpha)
    found = elsurv.ROCELFitter(**SMALL).fit([*first, *second], groups=np.repeat([0, 1], 20))
    np.testing.assert_allclose(limits_of(found), [limits["lower"].iloc[1], limits["upper"].iloc[0]])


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


@quiet
def test_a_corrected_limit_on_a_likelihood_that_levels_off_agrees_with_its_test():
    _, fitter, rows = properties.problem("parametric", 829)
    lower = fitter.set_params(calibration="auto").fit(**rows).shape_interval()["lower"].item()
    assert fitter.test({"shape": lower}).p_value == pytest.approx(0.05, rel=1e-4)
    assert fitter.test({"shape": lower / 2}).p_value < 0.05
