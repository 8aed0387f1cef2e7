"""Sampling weights and clusters across the families, against numerical differentiation and the t law."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

import elsurv
from elsurv.estimands import average_hazard, cumulative_hazard, gehan, logrank, restricted_mean, survival_at, time_lost
from elsurv.exceptions import FewClustersWarning, NotEstimableError, UnsupportedError
from tests import properties
from tests.support import (
    CLUSTER_ARM,
    CLUSTER_GROUPS,
    CLUSTER_ID,
    CLUSTER_ROWS,
    CLUSTER_WEIGHTS,
    cluster_threshold,
    implied_error,
    numerical_influence,
    quiet,
    warned,
)


def central_part(fitter):
    """Return the first component's estimate, and the function that gives its statistic."""
    if hasattr(fitter, "event_table") and not hasattr(fitter, "params_"):
        name = "incidence" if hasattr(fitter, "incidence_interval") else "survival"
        return getattr(fitter, f"{name}_interval")(1).iloc[0, 0], lambda value: fitter.test(value, at=1).test_statistic
    row = fitter.interval().iloc[0]
    return row["estimate"], lambda value: fitter.test({row.name: value}).test_statistic


GROUPS, CAUSES = {"groups": np.arange(60) % 2}, {"events": np.arange(60) % 3}


@pytest.mark.parametrize(
    ("fitter", "more"),
    [
        (elsurv.CensoredMeanELFitter([restricted_mean(1), survival_at(0.5)]), {}),
        (elsurv.HazardIntegralELFitter(cumulative_hazard(1), likelihood="binomial"), {}),
        (
            elsurv.HazardIntegralELFitter(last_as_event=False, estimand=lambda t: t < 2),
            {"entry": CLUSTER_ROWS["durations"] * CLUSTER_ARM / 3},
        ),
        (elsurv.TwoSampleHazardDiffELFitter(cumulative_hazard(1)), CLUSTER_GROUPS),
        (elsurv.TwoSampleMeanELFitter(restricted_mean(1)), CLUSTER_GROUPS),
        (elsurv.TwoSampleMeanELFitter(restricted_mean(1), contrast="ratio"), CLUSTER_GROUPS),
        (elsurv.TwoSampleMeanELFitter(average_hazard(1), contrast="ratio"), CLUSTER_GROUPS),
    ],
)
def test_the_statistic_has_the_curvature_of_the_clusters_influence(fitter, more):
    def fitted(weights):
        return clone(fitter).set_params(calibration="chi2").fit(**CLUSTER_ROWS, **more, weights=weights)

    error = np.linalg.norm(numerical_influence(lambda w: np.ravel(fitted(w).estimate_)[0], CLUSTER_WEIGHTS, CLUSTER_ID))
    fit = fitted(CLUSTER_WEIGHTS)
    estimate, lower, upper = row = fit.interval().iloc[0]
    assert implied_error(lambda x: fit.test({row.name: x}).test_statistic, estimate, error) == pytest.approx(
        error, rel=1e-3
    )
    tests = [fit.test({row.name: limit}) for limit in (lower, upper)]
    assert [test.test_statistic for test in tests] == pytest.approx([cluster_threshold(12, 11)] * 2, rel=1e-5)
    assert [test.p_value for test in tests] == pytest.approx([0.05] * 2, rel=1e-5)


@pytest.mark.parametrize(
    ("cluster", "clusters", "degrees"), [(CLUSTER_ID, 12, 11), (2 * CLUSTER_ID + CLUSTER_ARM, 24, 22)]
)
def test_groups_of_whole_clusters_each_use_up_one(cluster, clusters, degrees):
    rows = CLUSTER_ROWS | {"cluster": cluster}
    fits = (
        elsurv.TwoSampleHazardDiffELFitter().fit(**rows, **CLUSTER_GROUPS),
        elsurv.CoxPHELFitter().fit(**rows, X=CLUSTER_ARM),
    )
    for result in (fit.test() for fit in fits):
        assert result.p_value == pytest.approx(
            2 * stats.t.sf(np.sqrt(result.test_statistic * degrees / clusters), degrees)
        )
        assert f"t on {degrees} degrees of freedom" in result.to_ascii()


@quiet
@pytest.mark.parametrize("calibration", ["chi2", "small_sample"])
@pytest.mark.parametrize(
    "make", [elsurv.TwoSampleQuantileELFitter, lambda **own: elsurv.TwoSampleMeanELFitter(survival_at(1), **own)]
)
def test_a_ratio_of_1_is_a_difference_of_0_and_its_interval_says_so(make, calibration):
    ratio, difference = (
        make(contrast=name, calibration=calibration).fit(**CLUSTER_ROWS, **CLUSTER_GROUPS)
        for name in ("ratio", "difference")
    )
    p = difference.test().p_value
    assert ratio.test().p_value == pytest.approx(p) and p < 0.4
    assert ratio.interval(alpha=0.999 * p)["lower"].item() <= 1 < ratio.interval(alpha=1.001 * p)["lower"].item()


@quiet
@pytest.mark.parametrize("calibration", ["chi2", "small_sample"])
@pytest.mark.parametrize(
    ("fitter", "more"),
    [
        (elsurv.KaplanMeierELFitter(), {}),
        (elsurv.AalenJohansenELFitter(), {"event_of_interest": 1}),
        (elsurv.CensoredMeanELFitter(restricted_mean(1e-4)), {}),
        (elsurv.TwoSampleHazardDiffELFitter(gehan()), CLUSTER_GROUPS),
        (elsurv.TwoSampleMeanELFitter(restricted_mean(0.5)), CLUSTER_GROUPS | {"strata": CLUSTER_ID % 2}),
    ],
)
def test_cutting_a_subjects_rows_changes_no_limit(fitter, more, calibration):
    fitter, rows = clone(fitter).set_params(calibration=calibration), CLUSTER_ROWS | more | {"weights": CLUSTER_WEIGHTS}
    pieces = properties.cut(np.random.default_rng(1), properties.cut(np.random.default_rng(0), rows))
    np.testing.assert_allclose(*(properties.table(fitter, own, [1e-4, 1]) for own in (pieces, rows)), rtol=1e-7)


def test_few_clusters_bring_a_caution():
    assert warned(lambda: elsurv.QuantileELFitter().fit(**CLUSTER_ROWS | {"cluster": np.arange(48) % 10})) == ""
    for fitter, more in ((elsurv.QuantileELFitter(), {}), (elsurv.CoxPHELFitter(), {"X": CLUSTER_ARM})):
        with pytest.warns(FewClustersWarning, match="fewer than 10 clusters"):
            assert (
                "fewer than 10 clusters"
                in fitter.fit(**CLUSTER_ROWS | {"cluster": np.arange(48) % 9}, **more).to_html()
            )


@quiet
@pytest.mark.parametrize(
    ("fitter", "more", "message"),
    [
        (elsurv.KaplanMeierELFitter(), {"cluster": 0 * CLUSTER_ARM}, "only one cluster"),
        (elsurv.CoxPHELFitter(), {"cluster": 0 * CLUSTER_ARM, "X": CLUSTER_ARM}, "only one cluster"),
        (
            elsurv.KSampleELFitter(),
            CLUSTER_GROUPS | {"cluster": CLUSTER_ARM * (1 + CLUSTER_ID)},
            "only one cluster in group 0",
        ),
        (elsurv.CoxPHELFitter(), {"cluster": CLUSTER_ARM, "X": CLUSTER_ARM}, "'x0' sets one cluster apart"),
        (
            elsurv.CoxPHELFitter(),
            {"cluster": CLUSTER_ARM * (1 + CLUSTER_ID), "X": np.c_[CLUSTER_WEIGHTS, CLUSTER_ARM]},
            "'x1' sets one cluster",
        ),
        (
            elsurv.CoxPHELFitter(),
            {"X": pd.Series(CLUSTER_ID == 3, name="odd"), "strata": CLUSTER_ID % 3},
            "'odd' sets one",
        ),
        (elsurv.KSampleELFitter(), {"groups": np.arange(48) % 4, "cluster": CLUSTER_ID % 3}, "too few to test 3"),
        (elsurv.CensoredMeanELFitter(), {"values": CLUSTER_WEIGHTS}, "not `values`"),
        (elsurv.CensoredMeanELFitter(calibration="bootstrap"), {}, "resamples subjects"),
        (elsurv.TwoSampleHazardDiffELFitter([logrank(), np.sqrt]), CLUSTER_GROUPS, "rank weights alone"),
        (elsurv.TwoSampleMeanELFitter(), CLUSTER_GROUPS | {"X": CLUSTER_WEIGHTS}, "not with `robust`"),
    ],
)
def test_refusals(fitter, more, message):
    with pytest.raises((NotEstimableError, UnsupportedError), match=message):
        fitter.fit(**CLUSTER_ROWS | more).test()


@quiet
@pytest.mark.parametrize(
    ("fitter", "more"),
    [
        (elsurv.CensoredMeanELFitter(restricted_mean(1)), {}),
        (elsurv.CensoredMeanELFitter(survival_at(1)), {"entry": 0.009 * (np.arange(60) % 2)}),
        (elsurv.CensoredMeanELFitter(time_lost(1, 2)), CAUSES),
        (elsurv.HazardIntegralELFitter(cumulative_hazard(1)), {}),
        (elsurv.TwoSampleMeanELFitter(restricted_mean(1), contrast="ratio"), GROUPS),
        (elsurv.KSampleELFitter(restricted_mean(1)), {"groups": np.arange(60) % 3}),
        (elsurv.KaplanMeierELFitter(), {}),
        (elsurv.AalenJohansenELFitter(), CAUSES | {"event_of_interest": 1}),
        (elsurv.CoxPHELFitter(), {"X": np.sin(np.arange(60))}),
    ],
)
def test_the_robust_statistic_has_the_curvature_of_the_sandwich_variance(fitter, more):
    """The variance is the sum of squared derivatives of the estimate in each row's log weight."""
    fitter.set_params(calibration="chi2")
    n, rng, step = 60, np.random.default_rng(0), 1e-5
    rows = {"durations": 0.01 + rng.exponential(size=n), "events": rng.random(n) < 0.8, "robust": True} | more
    weights = rng.uniform(0.3, 3, n)
    moved = [central_part(fitter.fit(**rows, weights=weights * np.exp(step * own)))[0] for own in np.eye(n)]
    estimate, statistic = central_part(fitter.fit(**rows, weights=7 * weights))
    variance = np.sum(((np.array(moved) - estimate) / step) ** 2)
    near = [statistic(estimate + side * 0.01 * np.sqrt(variance)) for side in (-1, 1)]
    assert np.mean(near) == pytest.approx(1e-4, rel=1e-3)


@quiet
def test_the_robust_log_rank_statistic_has_the_curvature_of_the_sandwich_variance():
    n, rng, step = 60, np.random.default_rng(0), 1e-5
    rows = {"durations": 0.01 + rng.exponential(size=n), "events": rng.random(n) < 0.8, "robust": True} | GROUPS
    weights, fitter = rng.uniform(0.3, 3, n), elsurv.TwoSampleHazardDiffELFitter(calibration="chi2")

    def score(own):
        """Return observed minus expected in the units of these weights, which the fitter rescales."""
        return fitter.fit(**rows, weights=own).estimate_ * (own**2).sum() / own.sum()

    moved = np.array([score(weights * np.exp(step * own)) for own in np.eye(n)])
    centre = score(weights)
    error = np.linalg.norm((moved - centre) / step) * abs(fitter.estimate_ / centre)
    near = [fitter.test(fitter.estimate_ + side * 0.01 * error).test_statistic for side in (-1, 1)]
    assert np.mean(near) == pytest.approx(1e-4, rel=1e-3)
