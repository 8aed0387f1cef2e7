"""Seeded properties of the nonparametric fitters: units, scale and the order of the groups."""

import numpy as np
import pytest

import elsurv
from elsurv.estimands import average_hazard, cumulative_hazard, logrank, restricted_mean
from tests.support import fit_arguments, quiet

pytestmark = [quiet, pytest.mark.seeds(4)]


@pytest.mark.parametrize(
    ("make", "power"),
    [
        (lambda unit: elsurv.HazardIntegralELFitter(cumulative_hazard(8 * unit), landmark=unit), 0),
        (lambda unit: elsurv.TwoSampleHazardDiffELFitter(), 0),
        (lambda unit: elsurv.CensoredMeanELFitter(restricted_mean(8 * unit)), 1),
        (lambda unit: elsurv.TwoSampleMeanELFitter(average_hazard(8 * unit)), -1),
        (lambda unit: elsurv.QuantileELFitter(), 1),
        (lambda unit: elsurv.TwoSampleQuantileELFitter(), 1),
        (lambda unit: elsurv.ROCELFitter(), 0),
        (lambda unit: elsurv.KaplanMeierELFitter(), 0),
    ],
)
@pytest.mark.parametrize("unit", [1e-7, 1 / 365.25, 86400e3])
def test_time_unit(seed, make, power, unit):
    rows = fit_arguments(make(1), seed)
    scaled = {key: column * unit if key in ("durations", "entry") else column for key, column in rows.items()}
    expected = make(1).fit(**rows).interval() * unit**power
    np.testing.assert_allclose(make(unit).fit(**scaled).interval(), expected, rtol=1e-8, atol=1e-14 * unit**power)


@pytest.mark.parametrize(
    "kind",
    [
        elsurv.HazardIntegralELFitter,
        elsurv.TwoSampleHazardDiffELFitter,
        elsurv.CensoredMeanELFitter,
        elsurv.TwoSampleMeanELFitter,
    ],
)
def test_scale_of_g(seed, kind):
    rows, scale = fit_arguments(kind(), seed), np.array([1e-9, 1e9])

    def g(t):
        return np.column_stack([np.minimum(t, 9), t < 4])

    plain, scaled = kind(g).fit(**rows), kind(lambda t: g(t) * scale).fit(**rows)
    np.testing.assert_allclose(scaled.interval(), plain.interval() * scale[:, None], rtol=1e-8)
    theta = plain.interval()["upper"].to_numpy()
    assert scaled.test(theta * scale).test_statistic == pytest.approx(plain.test(theta).test_statistic, rel=1e-8)


@pytest.mark.parametrize(
    "fitter",
    [
        elsurv.TwoSampleHazardDiffELFitter(logrank(), likelihood="binomial"),
        elsurv.TwoSampleMeanELFitter(restricted_mean(8)),
        elsurv.TwoSampleMeanELFitter(average_hazard(8), contrast="ratio"),
        elsurv.TwoSampleQuantileELFitter(),
        elsurv.TwoSampleQuantileELFitter(contrast="ratio"),
    ],
)
def test_swapped_groups(seed, fitter):
    rows = fit_arguments(fitter, seed)
    table, p = fitter.fit(**rows).interval().to_numpy(), fitter.test().p_value
    swapped = fitter.fit(**rows, reference=1).interval().to_numpy()[:, [0, 2, 1]]
    np.testing.assert_allclose(
        1 / swapped if getattr(fitter, "contrast", "") == "ratio" else -swapped, table, rtol=1e-8
    )
    assert fitter.test().p_value == pytest.approx(p, rel=1e-8)
