"""Tests and contrasts of several groups, against R, a general optimiser and calculations by hand."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import elsurv
from elsurv import estimands as e
from elsurv._hazard import scores as rank_scores
from elsurv.estimands import cumulative_hazard, fleming_harrington, logrank, restricted_mean, survival_at
from elsurv.exceptions import DataWarning, FewEventsWarning
from tests.oracles.distribution import least_drop
from tests.support import (
    ARMS,
    C95,
    CHI2,
    SMALL,
    peak_megabytes,
    quiet,
    stacked_samples,
    times_and_causes,
    veteran_design,
    warned,
)

VETERAN = veteran_design()
CELLS = {"durations": VETERAN["time"], "events": VETERAN["died"], "groups": VETERAN["celltype"]}
OBSERVED_MINUS_EXPECTED = np.array([26, 26, 45, 31]) - [15.69376461, 34.54947839, 30.10207933, 47.65467767]  # survdiff.
TREND = {"trend": {"adeno": -3, "large": -1, "smallcell": 1, "squamous": 3}}


def test_the_classical_test_is_rs_robust_score_test():
    fitter = elsurv.KSampleELFitter().fit(
        VETERAN["time"], VETERAN["died"], groups=VETERAN["celltype"], cluster=VETERAN["site"]
    )
    result = fitter.classical_test()
    assert result.test_statistic == pytest.approx(16.79263251)
    assert result.p_value == pytest.approx(stats.f.sf(16.79263251 * 20 / (3 * 23), 3, 20))  # Hotelling's law, ν = 22.


def test_rank_scores_and_classical_tests_are_rs():
    fitter = elsurv.KSampleELFitter().fit(**CELLS)
    np.testing.assert_allclose(fitter.estimate_, OBSERVED_MINUS_EXPECTED[1:])
    result = fitter.classical_test()
    assert [result.test_statistic, result.p_value] == pytest.approx([25.40370035, stats.chi2.sf(25.40370035, 3)])
    peto = elsurv.KSampleELFitter(fleming_harrington(1, 0)).fit(**CELLS, strata=VETERAN["trt"])
    assert peto.classical_test().test_statistic == pytest.approx(18.9051285)
    trend = elsurv.KSampleELFitter(contrasts=TREND).fit(**CELLS, reference="large")
    assert trend.estimate_.to_dict() == pytest.approx({"trend": OBSERVED_MINUS_EXPECTED @ [-3, -1, 1, 3]})
    shifted = elsurv.KSampleELFitter(contrasts={"trend": {"large": 2, "smallcell": 4, "squamous": 6}}).fit(**CELLS)
    pd.testing.assert_frame_equal(shifted.summary, trend.summary)


@quiet
def test_a_contrast_of_means_against_the_optimiser():
    arms = [times_and_causes(10 * arm, 10) for arm in range(3)]
    rows, group = stacked_samples(arms)
    fitter = elsurv.KSampleELFitter(
        restricted_mean(6), contrasts={"bend": {0: 1, 1: -2, 2: 1}}, calibration="chi2"
    ).fit(**rows, groups=group)
    payoffs = [np.minimum(time, 6)[cause > 0] for time, cause in arms]

    def statistic(theta):
        return least_drop(
            arms, lambda masses: np.dot([p @ g for p, g in zip(masses, payoffs, strict=True)], [1, -2, 1]) - theta
        )

    assert list(map(statistic, fitter.interval().iloc[0])) == pytest.approx([0, C95, C95], abs=1e-5)
    assert fitter.test().test_statistic == pytest.approx(statistic(0), abs=1e-5)


def test_a_contrast_of_hazards_and_a_list_are_named_and_ordered():
    fitter = elsurv.KSampleELFitter(
        [cumulative_hazard(50), cumulative_hazard(100)], contrasts={"a": {"large": 1, "adeno": -1}}
    )
    pair = VETERAN[VETERAN["celltype"].isin(["adeno", "large"])]
    two = elsurv.TwoSampleHazardDiffELFitter(fitter.estimand).fit(pair["time"], pair["died"], groups=pair["celltype"])
    table = fitter.fit(**CELLS).interval()
    assert table.index.tolist() == ["a: cumulative_hazard(50)", "a: cumulative_hazard(100)"]
    np.testing.assert_allclose(table, two.interval())


def test_coefficients_that_do_not_sum_to_0_have_no_default_test():
    with pytest.warns(DataWarning, match="do not sum to 0"):
        fitter = elsurv.KSampleELFitter(restricted_mean(200), contrasts={"first": {1: 1}}).fit(
            **CELLS | {"groups": VETERAN["trt"]}
        )
    assert fitter.estimate_.item() == pytest.approx(99.62300153) and "p" not in fitter.summary  # R's survfit.
    with pytest.raises(TypeError, match="needs `theta`"):
        fitter.test()


def test_a_group_with_no_events_is_padded_in_a_rank_test():
    rows = CELLS | {"events": VETERAN["died"] * (VETERAN["celltype"] != "large"), "durations": np.arange(137) * 7 % 137}
    with pytest.warns(FewEventsWarning, match="no events in group 'large'"):
        default = elsurv.KSampleELFitter(calibration="chi2").fit(**rows)
    small = elsurv.KSampleELFitter(calibration="small_sample").fit(**rows)
    assert default.test().test_statistic == pytest.approx(small.test().test_statistic)


def test_groups_that_are_never_at_risk_together_have_a_p_value_of_1():
    fitter = elsurv.KSampleELFitter(calibration="small_sample")
    assert "its p-value is 1" in warned(lambda: fitter.fit([1, 2, 5, 6], entry=[0, 0, 3, 3], groups=[0, 0, 1, 1]))
    assert fitter.summary.iloc[0, :4].tolist() == [0, -np.inf, np.inf, 1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"contrasts": [1, -1]}, "must be {name: {group: coefficient}}"),
        ({"contrasts": {}}, "must be {name"),
        ({"contrasts": {"a": 1}}, "must be {name"),
        ({"contrasts": {"a": {"huge": 1}}}, "names 'huge', which is not a group"),
        ({"contrasts": {"a": dict.fromkeys(TREND["trend"], 1)}}, "compares nothing"),
        ({"contrasts": {"a": {"large": 0}}, "estimand": survival_at(50)}, "compares nothing"),
        ({"contrasts": TREND | {"again": TREND["trend"]}}, "'again' is redundant"),
        ({"contrasts": TREND | {"again": TREND["trend"]}, "estimand": survival_at(50)}, "'again' is redundant"),
        ({"estimand": [logrank(), fleming_harrington(0, 0)]}, "is redundant"),
        ({"estimand": [logrank(), survival_at(50)]}, "all rank weights, all hazards or all means"),
        ({"estimand": survival_at(50)}, "classical test is for rank weights"),
        ({"estimand": cumulative_hazard(50)}, "classical test is for rank weights"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        elsurv.KSampleELFitter(**settings).fit(**CELLS).classical_test()


@quiet
def test_several_samples_take_causes():
    causes = [1, 2, 1, 1, 2, 1, 0, 0]
    fitter = elsurv.KSampleELFitter(e.incidence_at(6.5, 1)).fit(np.arange(1.0, 9), causes, groups=ARMS)
    assert fitter.summary["estimate"].item() == pytest.approx(2 / 4 - 2 / 4)
    fitter = elsurv.KSampleELFitter(e.incidence_at(4.5, 2)).fit(np.arange(1.0, 9), causes, groups=ARMS)
    assert fitter.summary["estimate"].item() == pytest.approx(1 / 4)


@quiet
def test_times_with_one_group_at_risk_add_nothing_to_a_small_sample_rank_test():
    times, groups = np.array([1, 2, 3, 4, 5, 6, 7, 8, 9.0]), [0, 1, 2, 0, 1, 2, 2, 2, 2]
    fitter = elsurv.KSampleELFitter(calibration="small_sample")
    failed, censored = (fitter.fit(times, times < end, groups=groups).test().p_value for end in (9, 6))
    assert failed == pytest.approx(censored)


@quiet
def test_rank_contrasts_that_differ_by_a_constant_are_one_contrast():
    contrasts = {"trend": {0: 0, 1: 1, 2: 2}, "shifted": {0: 1, 1: 2, 2: 3}}
    with pytest.raises(ValueError, match="'shifted' is redundant"):
        elsurv.KSampleELFitter(contrasts=contrasts).fit(np.arange(1, 31), groups=np.arange(30) % 3)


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
    augmented = counts + scores.shape[1] / 3 * expected / expected.sum()
    dual = optimize.minimize(
        lambda lam: -2 * augmented[augmented > 0] @ np.log(np.maximum(1 + scores[augmented > 0] @ lam, 1e-300)),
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
    monkeypatch.setattr(rank_scores, "_MOST_NUMBERS_UNMERGED", 10**9)
    assert peak() > 10 * peak(**CHI2)
    assert found[0] == pytest.approx(found[2], rel=1e-4)


@quiet
@pytest.mark.seeds(3)
def test_three_arms(seed):
    arms = [times_and_causes(seed + 10 * arm, 12) for arm in range(3)]
    payoffs = [np.minimum(time, 6)[cause > 0] for time, cause in arms]
    time, cause = map(np.concatenate, zip(*arms, strict=True))
    fitter = elsurv.KSampleELFitter(restricted_mean(6), calibration="chi2").fit(
        time, cause > 0, groups=np.repeat([0, 1, 2], 12)
    )
    expected = least_drop(arms, lambda masses: np.diff([p @ g for p, g in zip(masses, payoffs, strict=True)]))
    assert fitter.test().test_statistic == pytest.approx(expected, abs=1e-5)
    classical = (
        elsurv.KSampleELFitter(calibration="chi2")
        .fit(time, cause > 0, groups=np.repeat([0, 1, 2], 12))
        .classical_test()
    )
    theirs = lifelines.statistics.multivariate_logrank_test(time, np.repeat([0, 1, 2], 12), cause > 0)
    assert classical.test_statistic == pytest.approx(theirs.test_statistic)
