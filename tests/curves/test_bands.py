"""Simultaneous confidence bands: their critical values, limits and windows."""

import numpy as np
import pytest
from scipy import linalg, stats
from sklearn.base import clone

import elsurv
from elsurv import KaplanMeierELFitter
from elsurv._curves.band import critical_value
from elsurv.datasets import load_pbc
from elsurv.exceptions import NotEstimableError, UnsupportedError
from tests.support import E, T, quiet


@pytest.mark.parametrize(
    ("low", "high", "published"),
    [(0.02, 0.98, 3.2428), (0.10, 0.98, 3.1622), (0.02, 0.68, 3.0726), (0.10, 0.88, 3.0384), (0.20, 0.88, 2.9674)],
)
def test_critical_values_match_nairs_table(low, high, published):
    assert critical_value(high / (1 - high) * (1 - low) / low, stats.norm.isf(0.025)) == pytest.approx(
        published, rel=0.01
    )


@pytest.mark.parametrize(("ratio", "alpha"), [(1.5, 0.05), (50, 0.2), (1e6, 0.001)])
def test_critical_values_match_a_finite_difference_solution(ratio, alpha):
    z = critical_value(ratio, stats.norm.isf(alpha / 2))
    x, h = np.linspace(-z, z, 802, retstep=True)
    x = x[1:-1]
    generator = (
        np.diag(1 / h**2 - x[:-1] / (2 * h), 1) + np.diag(1 / h**2 + x[1:] / (2 * h), -1) - 2 * np.eye(800) / h**2
    )
    staying = h * stats.norm.pdf(x) @ linalg.expm(generator * np.log(ratio) / 2).sum(axis=1)
    assert 1 - staying == pytest.approx(alpha, rel=2e-3)


def test_a_band_is_the_pointwise_limits_at_its_critical_value(ax):
    df = load_pbc()
    curve = KaplanMeierELFitter().fit(df["time"], df["died"])
    band = curve.confidence_band(365, 3000)
    assert (band.index[0], band.index[-1]) == (365, 3000)
    z = band.attrs["critical_value"]
    assert 1.96 < z < curve.confidence_band().attrs["critical_value"]
    np.testing.assert_allclose(band, curve.survival_interval(band.index, alpha=2 * stats.norm.sf(z)))
    np.testing.assert_allclose(curve.plot(ax, band=(365, 3000)).lines[-1].get_ydata(), band["upper"])
    with pytest.raises(ValueError, match="overlaps 41 to 4191"):
        curve.confidence_band(1, 20)


@quiet
def test_a_bands_window():
    curve = elsurv.KaplanMeierELFitter(calibration="chi2").fit(T, E)
    assert curve.confidence_band().index.tolist() == [2, 3, 7, 8, 13]
    assert curve.confidence_band(0, 20).index.tolist() == [2, 3, 7, 8, 13, 16]
    assert curve.confidence_band(2.5, 7.5).index.tolist() == [2.5, 3, 7, 7.5]
    assert clone(curve).set_params(calibration="small_sample").fit(T, E).confidence_band(2, 7).index.tolist() == [
        2,
        3,
        5,
        7,
    ]
    extinct = elsurv.KaplanMeierELFitter(calibration="chi2").fit([1, 2, 3, 4])
    assert extinct.confidence_band(1, 9).index.tolist() == [1, 2, 3]
    for fitter, window in [(curve, (9, 8)), (curve, (17, 20)), (extinct, (4, 5))]:
        with pytest.raises(NotEstimableError, match="holds none of the curve"):
            fitter.confidence_band(*window)
    with pytest.raises(NotEstimableError, match="leaves survivors"):
        elsurv.KaplanMeierELFitter().fit([1, 1]).confidence_band()
    with pytest.raises(UnsupportedError, match="no validated form"):
        elsurv.KaplanMeierELFitter().fit(T, E, robust=True).confidence_band()
