"""Simultaneous confidence bands: their critical values, limits and windows."""

import numpy as np
import pytest
from scipy import linalg, stats
from sklearn.base import clone

import elsurv
from elsurv import KaplanMeierELFitter
from elsurv._curves.band import _probability_below, critical_value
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


@pytest.mark.parametrize(("ratio", "alpha"), [(1.5, 0.05), (50, 0.2), (1e4, 0.05), (1e6, 0.002)])
def test_one_sided_critical_values_match_a_finite_difference_solution(ratio, alpha):
    z = critical_value(ratio, stats.norm.isf(alpha), is_one_sided=True)
    x, h = np.linspace(-6, z, 1002, retstep=True)
    x = x[1:-1]
    # The generator is tridiagonal, and is symmetric once it is scaled by the root of its stationary density.
    up, down = 1 / h**2 - x[:-1] / (2 * h), 1 / h**2 + x[1:] / (2 * h)
    rates, vectors = linalg.eigh_tridiagonal(np.full(len(x), -2 / h**2), np.sqrt(up * down))
    scale = np.append(1, np.cumprod(np.sqrt(up / down)))
    staying = (h * stats.norm.pdf(x) / scale) @ vectors @ (np.exp(rates * np.log(ratio) / 2) * (scale @ vectors))
    assert 1 - staying == pytest.approx(alpha, rel=2e-3)


def test_a_barrier_at_zero_has_the_arcsine_probability():
    """A stationary Ornstein–Uhlenbeck process stays below 0 for a time T with probability arcsin(exp(−T)) / π."""
    assert _probability_below(0.0, 1.0, 24) == pytest.approx(np.arcsin(np.exp(-1)) / np.pi, rel=1e-6)


@pytest.mark.parametrize(("fitter", "highest"), [(KaplanMeierELFitter, 1), (elsurv.NelsonAalenELFitter, np.inf)])
def test_a_one_sided_band_is_the_pointwise_bounds_at_its_critical_value(fitter, highest):
    df = load_pbc()
    curve = fitter().fit(df["time"], df["died"])
    below, above = (curve.confidence_band(365, 3000, alternative=side) for side in ("less", "greater"))
    z = below.attrs["critical_value"]
    at_twice_alpha, at_alpha = (curve.confidence_band(365, 3000, alpha=a).attrs["critical_value"] for a in (0.1, 0.05))
    assert at_twice_alpha < z == above.attrs["critical_value"] < at_alpha
    assert (below["lower"] == 0).all() and (above["upper"] == highest).all()
    for time in (365, 3000):
        assert curve.test(below.loc[time, "upper"], at=time).test_statistic == pytest.approx(z**2)
        assert curve.test(above.loc[time, "lower"], at=time).test_statistic == pytest.approx(z**2)
    at_one_time = curve.confidence_band(365, 365, alternative="less")
    assert at_one_time.attrs["critical_value"] == pytest.approx(stats.norm.isf(0.05))
    with pytest.raises(ValueError, match="`alternative` must be one of"):
        curve.confidence_band(alternative="both")
