"""A curve's limits against the fitter of one time and the binomial likelihood."""

import numpy as np
import pytest

from elsurv import HazardIntegralELFitter, KaplanMeierELFitter, NelsonAalenELFitter, QuantileELFitter
from elsurv.estimands import cumulative_hazard
from tests.support import C95, awkward_rows, dies_out_early, g_test, limits_of, quiet


def check_against_scalar(rows, times):
    survival, hazard = KaplanMeierELFitter().fit(**rows), NelsonAalenELFitter().fit(**rows)
    for time in times:
        scalar = HazardIntegralELFitter(cumulative_hazard(time))
        for table in hazard.confidence_interval_.asof(time), hazard.cumulative_hazard_interval(time).iloc[0, 1:]:
            np.testing.assert_allclose(table, limits_of(scalar.fit(**rows)), rtol=1e-9)
        if survival.predict(time) > 0:
            expected = np.exp(-limits_of(scalar.set_params(likelihood="binomial").fit(**rows))[::-1])
            np.testing.assert_allclose(survival.confidence_interval_.asof(time), expected, rtol=1e-9)
            assert survival.test(expected[0], at=time).test_statistic == pytest.approx(C95, rel=1e-6)


@quiet
@pytest.mark.seeds(30)
def test_small_curves_match_the_scalar_fitter(seed):
    rows = awkward_rows(np.random.default_rng(seed))
    check_against_scalar(rows, np.unique(rows["durations"]))


@quiet
@pytest.mark.parametrize(
    ("kind", "n"),
    [
        *((kind, 4000) for kind in ("plain", "entry", "queue", "ties", "heavy", "light")),
        ("plain", 10**6),
        ("entry", 10**6),
        ("heavy", 10**5),
        ("ties", 10**6),
    ],
)
@pytest.mark.slow
def test_large_curves_match_the_scalar_fitter(kind, n):
    rng = np.random.default_rng(1)
    rows = {"durations": rng.exponential(size=n), "events": rng.random(n) < 0.8}
    if kind in ("entry", "queue"):
        rows["entry"] = rng.uniform(0, 1 if kind == "entry" else n / 40, n)
        rows["durations"] += rows["entry"]
    if kind == "ties":
        rows["durations"] = np.ceil(rows["durations"] * 300)
    if kind in ("heavy", "light"):
        rows["weights"] = np.ceil(10 ** rng.uniform(0, 7, n)) if kind == "heavy" else rng.uniform(0.01, 0.3, n)
    times = np.unique(rows["durations"][rows["events"]])
    ranks = np.geomspace(1, len(times) / 2, 4 if n > 10**5 else 12).astype(int)
    check_against_scalar(rows, times[np.r_[ranks - 1, -ranks]])


def test_uncensored_limits_are_binomial_at_every_time():
    n = 3000
    limits = KaplanMeierELFitter(calibration="chi2").fit(np.arange(1, n + 1)).confidence_interval_.to_numpy()
    alive = np.arange(n, -1, -1)
    np.testing.assert_allclose(g_test(alive[:-1], n, limits[:-1, 0]), C95, atol=1e-8)
    np.testing.assert_allclose(g_test(alive[1:], n, limits[1:, 1]), C95, atol=1e-8)
    assert (limits[0, 1], limits[-1, 0]) == (1, 0)


@quiet
@pytest.mark.seeds(20)
def test_quantile_limits_invert_the_curve(seed):
    rng = np.random.default_rng(seed)
    while dies_out_early(rows := awkward_rows(rng, entry=False)):
        pass
    curve = KaplanMeierELFitter().fit(**rows)
    times = np.append(0, np.unique(rows["durations"]))
    table = curve.survival_interval(times + 1e-6)
    for share in (0.1, 0.5, 0.8):
        expected = [times[reached].min(initial=np.inf) for reached in (table.to_numpy() <= 1 - share + 1e-12).T]
        assert curve.quantile_interval(share).iloc[0].tolist() == expected
        assert QuantileELFitter(share).fit(**rows).interval().iloc[0].tolist() == expected
