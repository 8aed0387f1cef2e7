"""The exact calibration, against the χ² and beta tables and sums of the discrete laws."""

import numpy as np
import pytest
from scipy import stats

import elsurv
from elsurv import KaplanMeierELFitter, ParametricLRFitter
from elsurv.exceptions import UnsupportedError

BOUND = {"alpha": 0.1, "alternative": "greater"}
TIMES, FAILED = np.array([100, 400, 700, 1000, 1000.0]), [1, 1, 1, 0, 0]


@pytest.mark.parametrize(("stop", "degrees", "words"), [(1000, 8, "at a time"), (700, 6, "at a failure")])
@pytest.mark.parametrize("shape", [1, 2.5])
def test_poisson_bounds_for_a_test_stopped_at_a_time_or_a_failure(stop, degrees, words, shape):
    times, counts = np.minimum(TIMES, stop), np.array([1, 1, 1, 4, 5])
    fitter = ParametricLRFitter(shape=shape, calibration="exact").fit(times, FAILED, weights=counts)
    total = counts @ times**shape
    scale = (2 * total / np.array([6, stats.chi2.ppf(0.975, degrees), stats.chi2.ppf(0.025, 6)])) ** (1 / shape)
    np.testing.assert_allclose(fitter.scale_interval().iloc[0], scale)
    np.testing.assert_allclose(fitter.survival_interval([300, 500]), np.exp(-((np.c_[[300, 500]] / scale) ** shape)))
    np.testing.assert_allclose(fitter.hazard_interval(1).iloc[0], shape / scale[[0, 2, 1]] ** shape)
    assert f"test stopped: {words}" in fitter.to_html() and "calibration: exact" in fitter.to_html()
    for expected in (0.5, 2.9, 3.1, 9):
        longer, shorter = stats.poisson.cdf(degrees // 2 - 1, expected), stats.poisson.sf(2, expected)
        theta = {"scale": (total / expected) ** (1 / shape)}
        found = [fitter.test(theta, alternative=side).p_value for side in ("greater", "less", "two-sided")]
        assert found == pytest.approx([longer, shorter, min(2 * longer, 2 * shorter, 1)])
        hazard = fitter.test(shape * expected / total, quantity="hazard", at=1, alternative="less")
        assert hazard.p_value == pytest.approx(longer)
    assert fitter.test(-1, quantity="mean").p_value == 0


def test_the_standard_tables():
    exact = ParametricLRFitter("exponential", calibration="exact")
    assert exact.fit([999] + [1000] * 19, [1] + [0] * 19).mean_interval(**BOUND)["lower"].item() == pytest.approx(
        5141.5, abs=0.1
    )
    late = exact.fit([10, 20], [1, 0], entry=[4, 6]).mean_interval(**BOUND)
    assert late["lower"].item() == pytest.approx(40 / stats.chi2.ppf(0.9, 4))
    with pytest.warns(elsurv.exceptions.FewEventsWarning, match="no failures"):
        assert exact.fit([1000] * 22, [0] * 22).mean_interval(**BOUND)["lower"].item() == pytest.approx(
            22000 / np.log(10)
        )
    run = KaplanMeierELFitter(calibration="exact").fit([1000] * 22, [0] * 22)
    assert run.survival_interval(1000, **BOUND).iloc[0].tolist() == pytest.approx([1, 0.1 ** (1 / 22), 1])


def test_survival_has_scipys_binomial_interval_and_test():
    curve = KaplanMeierELFitter(calibration="exact", landmark=50).fit(
        [10, *TIMES], [0, *FAILED], weights=[3, 1, 2, 1, 4, 5]
    )
    for time, survived in ((60, 13), (400, 10), (1000, 9)):
        assert curve.survival_interval(time).iloc[0, 1:].tolist() == pytest.approx(
            stats.binomtest(survived, 13).proportion_ci()
        )
        for theta in (0.3, 0.75, 0.99):
            less, greater = (stats.binomtest(survived, 13, theta, side).pvalue for side in ("less", "greater"))
            found = [curve.test(theta, at=time, alternative=side).p_value for side in ("less", "greater", "two-sided")]
            assert found == pytest.approx([less, greater, min(2 * less, 2 * greater, 1)])
    assert curve.survival_interval(10).iloc[0].tolist() == [1, 1, 1] and curve.test(0.9, at=10).p_value == 0
    assert curve.test(1.2, at=400).p_value == curve.test(1, at=400).p_value == 0
    assert "Clopper and Pearson" in curve.to_html() and "median: not reached" in curve.to_html()
    gone = KaplanMeierELFitter(calibration="exact").fit([1, 2, 3])
    assert (
        gone.survival_interval(9).iloc[0].tolist() == pytest.approx([0, 0, 1 - 0.025 ** (1 / 3)])
        and gone.test(0, at=9).p_value == 1
    )


@pytest.mark.filterwarnings("ignore::elsurv.exceptions.WeightsWarning")
def test_elsewhere_it_is_refused():
    curve, law = KaplanMeierELFitter(calibration="exact"), ParametricLRFitter("exponential", calibration="exact")
    for call in [
        lambda: curve.fit(TIMES, [1, 0, 1, 0, 0]).survival_interval(401),
        lambda: curve.fit(TIMES, [1, 0, 1, 0, 0]).test(0.5, at=401),
        lambda: curve.fit(TIMES, FAILED).quantile_interval(0.2),
        lambda: curve.fit(TIMES, FAILED).confidence_band(),
        lambda: curve.fit(TIMES, FAILED, entry=TIMES / 2),
        lambda: curve.fit(TIMES, FAILED, robust=True),
        lambda: curve.fit(TIMES, FAILED, weights=TIMES / 300),
        lambda: curve.fit_left_censoring(TIMES, FAILED),
        lambda: curve.fit_interval_censoring(TIMES, TIMES + 1),
        lambda: law.fit(TIMES, FAILED, X=[0, 1, 0, 1, 0]),
        lambda: law.fit(TIMES, FAILED, weights=TIMES / 300),
        lambda: law.fit_interval_censoring(TIMES, TIMES + 1),
        lambda: law.fit(TIMES, FAILED).forecast(10),
        lambda: ParametricLRFitter(calibration="exact").fit(TIMES, FAILED),
        lambda: ParametricLRFitter("lognormal", shape=2, calibration="exact").fit(TIMES, FAILED),
        lambda: elsurv.NelsonAalenELFitter(calibration="exact"),
        lambda: elsurv.CoxPHELFitter(calibration="exact"),
    ]:
        with pytest.raises(UnsupportedError):
            call()
