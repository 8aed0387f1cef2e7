"""Curves and quantiles with sampling weights and clusters, against R and numerical differentiation."""

import numpy as np
import pytest
from scipy import stats

import elsurv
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
    veteran_design,
)

VETERAN = veteran_design()


@quiet
def test_a_curve_has_rs_robust_error():
    design = {"entry": VETERAN["start"], "weights": VETERAN["w"], "cluster": VETERAN["site"]}
    curve = elsurv.KaplanMeierELFitter().fit(VETERAN["time"], VETERAN["died"], **design)
    for time, survival, error in [(30, 0.49014406569, 0.05576790946), (100, 0.24554130009, 0.03716167697)]:
        assert curve.predict(time) == pytest.approx(survival)
        found = implied_error(lambda value, time=time: curve.test(value, at=time).test_statistic, survival, error)
        assert found == pytest.approx(error, rel=1e-3)
        assert survival * np.sqrt(curve._cumulative_sq_[time]) == pytest.approx(error)
        limit = curve.survival_interval(time)["lower"].item()
        assert curve.test(limit, at=time).test_statistic == pytest.approx(cluster_threshold(23, 22))


@pytest.mark.parametrize(
    ("design", "estimates", "errors"),
    [
        ({}, [0.03410371297, 0.09981371594], [0.004889257908, 0.009784846793]),
        (
            {"weights": 1 + np.arange(1384) % 5 / 2, "robust": True},
            [0.0312181757, 0.09646800006],
            [0.004733976985, 0.009703900779],
        ),
    ],
)
def test_an_incidence_curve_has_rs_error(design, estimates, errors):
    df = elsurv.datasets.load_mgus2()
    curve = elsurv.AalenJohansenELFitter(calibration="chi2").fit(
        df["time"], df["cause"], 1, timeline=[60, 240], **design
    )
    np.testing.assert_allclose([curve.estimate_, np.sqrt(curve.variance_)], [estimates, errors], rtol=1e-7)
    bound = curve.incidence_interval([60, 240], alpha=0.499, alternative="less")
    threshold = stats.chi2.isf(0.998, 1)
    np.testing.assert_allclose((bound["upper"] - bound["estimate"]) / np.sqrt(threshold), errors, rtol=1e-3)


@quiet
@pytest.mark.parametrize("entry", [None, CLUSTER_ROWS["durations"] * CLUSTER_ARM / 3], ids=["from 0", "late"])
def test_a_clustered_incidence_curve_has_the_variance_of_the_clusters_influence(entry):
    rows = CLUSTER_ROWS | {
        "events": CLUSTER_ROWS["events"] * (1 + (np.arange(48) % 3 == 0)),
        "event_of_interest": 1,
        "entry": entry,
    }
    curve = elsurv.AalenJohansenELFitter()
    influence = numerical_influence(
        lambda w: curve.fit(**rows, weights=w).predict([0.5, 2]).to_numpy(), CLUSTER_WEIGHTS, CLUSTER_ID
    )
    curve.fit(**rows, weights=CLUSTER_WEIGHTS, timeline=[0.5, 2])
    np.testing.assert_allclose(curve.variance_, (influence**2).sum(axis=0), rtol=1e-6)
    assert curve.test(curve.summary.iloc[1, 1], at=2).test_statistic == pytest.approx(cluster_threshold(12, 11))


@quiet
@pytest.mark.parametrize("calibration", ["chi2", "small_sample"])
@pytest.mark.parametrize("kind", [elsurv.TwoSampleQuantileELFitter, elsurv.ROCELFitter])
def test_quantile_contrasts_are_scaled_by_the_correlation_of_the_two_curves(kind, calibration):
    spanning, apart = (
        kind(calibration=calibration).fit(**CLUSTER_ROWS | {"cluster": c}, **CLUSTER_GROUPS)
        for c in (CLUSTER_ID, 2 * CLUSTER_ID + CLUSTER_ARM)
    )
    medians = [elsurv.QuantileELFitter().fit(**properties.take(CLUSTER_ROWS, arm == CLUSTER_ARM)) for arm in (0, 1)]
    times = [medians[0].estimate_, medians[kind is not elsurv.ROCELFitter].estimate_]

    def curves(weights):
        rows = [properties.take(CLUSTER_ROWS | {"weights": weights}, arm == CLUSTER_ARM) for arm in (0, 1)]
        return np.array(
            [elsurv.KaplanMeierELFitter().fit(**own).predict(t) for own, t in zip(rows, times, strict=True)]
        )

    correlation = np.corrcoef(numerical_influence(curves, np.ones(48), CLUSTER_ID).T)[0, 1]
    effect = apart.test().test_statistic / spanning.test().test_statistic
    assert correlation > 0.2 and 1 - correlation <= effect < 1  # It is 1 − 2ρ√(f₀f₁), and f₀f₁ is at most a quarter.
    if kind is not elsurv.ROCELFitter:
        widths = [np.ptp(median._model.limits_at([stats.chi2.isf(0.05, 1)], [0])) for median in medians]
        assert effect == pytest.approx(1 - 2 * correlation * np.prod(widths) / np.sum(np.square(widths)), rel=1e-5)


@quiet
def test_with_no_events_each_cluster_counts_as_one_subject():
    curve = elsurv.KaplanMeierELFitter(calibration="chi2").fit(**CLUSTER_ROWS)
    assert curve.survival_interval(1e-4)["lower"].item() == pytest.approx(np.exp(-cluster_threshold(12, 11) / 24))
    page = (
        elsurv.QuantileELFitter(calibration="chi2")
        .fit(**properties.cut(np.random.default_rng(0), CLUSTER_ROWS | {"weights": CLUSTER_WEIGHTS}))
        .to_html()
    )
    assert "rows in 12 clusters" in page and "sampling weights" in page and "effective" not in page


@quiet
def test_a_robust_quantile_has_the_influence_of_its_curve():
    rng = np.random.default_rng(0)
    rows = {"durations": rng.exponential(size=60), "weights": rng.uniform(0.3, 3, 60), "robust": True}
    expected = elsurv.KaplanMeierELFitter().fit(**rows).test(0.5, at=0.3).test_statistic
    assert elsurv.QuantileELFitter().fit(**rows).test(0.3).test_statistic == pytest.approx(expected)
