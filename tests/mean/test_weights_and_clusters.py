"""Means with sampling weights and clusters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import elsurv
from elsurv.estimands import restricted_mean, survival_at
from tests.support import (
    C95,
    CLUSTER_GROUPS,
    CLUSTER_ID,
    CLUSTER_ROWS,
    CLUSTER_WEIGHTS,
    TEN,
    limits_of,
    numerical_influence,
    quiet,
    two_groups,
)


def test_fractional_weights_are_sampling_weights_and_whole_ones_are_counts():
    def limits(weights, **design):
        return limits_of(elsurv.CensoredMeanELFitter(restricted_mean(8)).fit(**TEN, weights=weights, **design))

    counts = np.array([1.0, 2, 3, 1, 2, 3, 1, 2, 3, 4])
    assert_allclose(limits(counts / 7), limits(counts, robust=True), rtol=1e-7)
    repeated = {name: column.repeat(counts.astype(int)) for name, column in TEN.items()}
    expected = limits_of(elsurv.CensoredMeanELFitter(restricted_mean(8)).fit(**repeated))
    assert_allclose([limits(counts), limits(counts * 0.1 * 10)], [expected] * 2, rtol=1e-9)


@pytest.mark.parametrize("sizes", [(12,), (12, 30), (70, 45), (70, 80)])
def test_few_effective_subjects_get_students_t(sizes):
    rng = np.random.default_rng(0)
    samples = [{"durations": rng.exponential(size=n), "weights": rng.uniform(0.7, 1.3, n)} for n in sizes]
    kish = np.array([rows["weights"].sum() ** 2 / (rows["weights"] ** 2).sum() for rows in samples])
    welch = (1 / kish).sum() ** 2 / (1 / kish**2 / (kish - 1)).sum()
    kind = elsurv.CensoredMeanELFitter if len(sizes) == 1 else elsurv.TwoSampleMeanELFitter
    fitter = kind(restricted_mean(1)).fit(**(samples[0] if len(sizes) == 1 else two_groups(*samples)))
    result = fitter.test(limits_of(fitter)[0])
    assert result.test_statistic == pytest.approx(stats.t.isf(0.025, welch) ** 2 if kish.min() < 50 else C95, rel=1e-6)
    assert result.p_value == pytest.approx(0.05, rel=1e-5)


@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_a_joint_test_has_the_curvature_of_the_sandwich_and_hotellings_law(contrast):
    fitter = elsurv.TwoSampleMeanELFitter([restricted_mean(1), survival_at(0.5)], contrast=contrast, calibration="chi2")
    influence = numerical_influence(
        lambda w: fitter.fit(**CLUSTER_ROWS, **CLUSTER_GROUPS, weights=w).estimate_.to_numpy(),
        CLUSTER_WEIGHTS,
        CLUSTER_ID,
    )
    fitter.fit(**CLUSTER_ROWS, **CLUSTER_GROUPS, weights=CLUSTER_WEIGHTS)
    step = np.array([1e-3, -2e-3])
    found = np.mean([fitter.test(fitter.estimate_ + side * step).test_statistic for side in (-1, 1)])
    assert found == pytest.approx(step @ np.linalg.solve(influence.T @ influence, step), rel=2e-3)
    result = fitter.test()
    assert result.p_value == pytest.approx(stats.f.sf(result.test_statistic * 10 / (2 * 12), 2, 10))


@quiet
def test_copies_of_a_subject_in_one_cluster_add_nothing():
    rng = np.random.default_rng(1)
    time, event = rng.exponential(size=50), rng.random(50) < 0.8
    found = [
        elsurv.CensoredMeanELFitter(restricted_mean(1)).fit(time[rows], event[rows], cluster=rows).interval()
        for rows in (np.arange(50), np.repeat(np.arange(50), 4))
    ]
    np.testing.assert_allclose(*found, rtol=1e-8)
