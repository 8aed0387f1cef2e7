"""The hazard fitters against a general optimiser."""

import numpy as np
import pytest
from scipy import optimize

from elsurv import HazardIntegralELFitter, TwoSampleHazardDiffELFitter
from elsurv._data.sample import read_sample
from elsurv._data.tables import count
from elsurv._hazard.risk_sets import PooledEventTimes
from tests.hazard.support import LIKELIHOODS
from tests.oracles import hazard as oracle
from tests.support import C95, awkward_rows, limits_of, quiet, two_groups


@quiet
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.seeds(25)
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("width", [1, 2])
def test_against_a_general_optimiser(seed, likelihood, width):
    rng, binomial = np.random.default_rng(seed), likelihood == "binomial"

    def g(t):
        return np.column_stack([np.cos(t) + 0.5, np.sqrt(t)])[:, :width]

    while True:
        samples = [awkward_rows(rng) for _ in range(1 + seed % 2)]
        tables = [oracle.table(**rows) for rows in samples]
        if all((d < at_risk).sum() >= width for _, d, at_risk in tables):
            break
    if seed % 2:
        fitter = TwoSampleHazardDiffELFitter(g, likelihood=likelihood, calibration="chi2").fit(**two_groups(*samples))
    else:
        fitter = HazardIntegralELFitter(g, likelihood=likelihood, calibration="chi2").fit(**samples[0])
    d, at_risk = (np.concatenate([own[i] for own in tables]) for i in (1, 2))
    weight = np.vstack([sign * g(own[0]) for sign, own in zip([-1, 1][-len(tables) :], tables, strict=True)])
    free = d < at_risk
    offset = 0 if binomial else weight[~free].sum(axis=0)
    d, at_risk, weight = d[free], at_risk[free], weight[free]

    x = -np.log1p(-d / at_risk) if binomial else d / at_risk
    np.testing.assert_allclose(fitter.estimate_, x @ weight + offset)
    theta = (x * np.exp(rng.normal(size=len(x)))).clip(max=5) @ weight
    expected = oracle.statistic(d, at_risk, weight, theta, binomial)
    assert fitter.test(theta + offset).test_statistic == pytest.approx(expected, rel=1e-6, abs=1e-7)
    for limit in limits_of(fitter):
        found = oracle.statistic(d, at_risk, weight[:, :1], limit - np.ravel(offset)[0], binomial)
        assert found == pytest.approx(C95, rel=1e-6)


@quiet
@pytest.mark.seeds(25)
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_vector_is_impossible_exactly_outside_the_cone(seed, likelihood):
    rng = np.random.default_rng(seed)
    durations, g = np.arange(1.0, 7), rng.normal(size=(7, 3)) + 0.5
    fitter = HazardIntegralELFitter(lambda t: g[np.asarray(t, int)], likelihood=likelihood, calibration="chi2")
    fitter.fit(durations, durations < 6)
    for theta in rng.normal(size=(8, 3)) * 10.0 ** rng.integers(-2, 3, (8, 1)):
        inside = optimize.nnls(g[1:6].T, theta)[1] < 1e-10
        assert np.isfinite(fitter.test(theta).test_statistic) == inside
    assert fitter.test([0, 0, 0]).test_statistic > 0


@pytest.mark.seeds(20)
def test_the_pooled_risk_sets_by_a_plain_count(seed):
    """Some groups are missing from some strata, and tied times differ by rounding."""
    rng = np.random.default_rng(seed)
    rows = awkward_rows(rng, sizes=(6, 40))
    whole, n = rows["durations"], len(rows["durations"])
    rows["durations"] = whole * (1 + 1e-15 * rng.integers(-2, 3, n))
    group, stratum = np.arange(n) % 3, np.unique(rng.integers(4, size=n), return_inverse=True)[1]
    pooled = PooledEventTimes(count(read_sample(**rows, groups=group, strata=stratum)))
    times = sorted({*zip(stratum[rows["events"]], whole[rows["events"]], strict=True)})
    assert list(zip(pooled.stratum, pooled.time.round(), strict=True)) == times
    for i, (s, t) in enumerate(times):
        weights = rows.get("weights", 1.0) * (stratum == s) * (rows.get("entry", -1) < t) * (whole >= t)
        assert pooled.at_risk[:, i].tolist() == np.bincount(group, weights).tolist()
        assert pooled.events[:, i].tolist() == np.bincount(group, weights * (whole == t) * rows["events"]).tolist()
