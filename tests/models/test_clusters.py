"""Clusters, against R's robust variances, numerical differentiation and the t law."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

import elsurv
from elsurv.estimands import average_hazard, cumulative_hazard, gehan, logrank, restricted_mean, survival_at
from elsurv.exceptions import FewClustersWarning, NotEstimableError, UnsupportedError
from tests import properties
from tests.support import cluster_threshold, implied_error, numerical_influence, quiet, veteran_design, warned

VETERAN = veteran_design()
RNG = np.random.default_rng(3)
PAIR, ARM = np.arange(48) // 4, np.arange(48) % 2
ROWS = {
    "durations": RNG.exponential(size=48) ** 0.4 * np.exp(RNG.normal(size=12))[PAIR] * 0.7 * (1 + ARM),
    "events": RNG.random(48) < 0.85,
    "cluster": PAIR,
}
WEIGHTS = 0.5 + np.arange(48) % 5
TWO = {"groups": ARM}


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
@pytest.mark.parametrize("entry", [None, ROWS["durations"] * ARM / 3], ids=["from 0", "late"])
def test_a_clustered_incidence_curve_has_the_variance_of_the_clusters_influence(entry):
    rows = ROWS | {"events": ROWS["events"] * (1 + (np.arange(48) % 3 == 0)), "event_of_interest": 1, "entry": entry}
    curve = elsurv.AalenJohansenELFitter()
    influence = numerical_influence(lambda w: curve.fit(**rows, weights=w).predict([0.5, 2]).to_numpy(), WEIGHTS, PAIR)
    curve.fit(**rows, weights=WEIGHTS, timeline=[0.5, 2])
    np.testing.assert_allclose(curve.variance_, (influence**2).sum(axis=0), rtol=1e-6)
    assert curve.test(curve.summary.iloc[1, 1], at=2).test_statistic == pytest.approx(cluster_threshold(12, 11))


def test_the_classical_test_is_rs_robust_score_test():
    fitter = elsurv.KSampleELFitter().fit(
        VETERAN["time"], VETERAN["died"], groups=VETERAN["celltype"], cluster=VETERAN["site"]
    )
    result = fitter.classical_test()
    assert result.test_statistic == pytest.approx(16.79263251)
    assert result.p_value == pytest.approx(stats.f.sf(16.79263251 * 20 / (3 * 23), 3, 20))  # Hotelling's law, ν = 22.


@pytest.mark.parametrize(
    ("fitter", "more"),
    [
        (elsurv.CensoredMeanELFitter([restricted_mean(1), survival_at(0.5)]), {}),
        (elsurv.HazardIntegralELFitter(cumulative_hazard(1), likelihood="binomial"), {}),
        (
            elsurv.HazardIntegralELFitter(last_as_event=False, estimand=lambda t: t < 2),
            {"entry": ROWS["durations"] * ARM / 3},
        ),
        (elsurv.TwoSampleHazardDiffELFitter(cumulative_hazard(1)), TWO),
        (elsurv.TwoSampleMeanELFitter(restricted_mean(1)), TWO),
        (elsurv.TwoSampleMeanELFitter(restricted_mean(1), contrast="ratio"), TWO),
        (elsurv.TwoSampleMeanELFitter(average_hazard(1), contrast="ratio"), TWO),
    ],
)
def test_the_statistic_has_the_curvature_of_the_clusters_influence(fitter, more):
    def fitted(weights):
        return clone(fitter).set_params(calibration="chi2").fit(**ROWS, **more, weights=weights)

    error = np.linalg.norm(numerical_influence(lambda w: np.ravel(fitted(w).estimate_)[0], WEIGHTS, PAIR))
    fit = fitted(WEIGHTS)
    estimate, lower, upper = row = fit.interval().iloc[0]
    assert implied_error(lambda x: fit.test({row.name: x}).test_statistic, estimate, error) == pytest.approx(
        error, rel=1e-3
    )
    tests = [fit.test({row.name: limit}) for limit in (lower, upper)]
    assert [test.test_statistic for test in tests] == pytest.approx([cluster_threshold(12, 11)] * 2, rel=1e-5)
    assert [test.p_value for test in tests] == pytest.approx([0.05] * 2, rel=1e-5)


@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_a_joint_test_has_the_curvature_of_the_sandwich_and_hotellings_law(contrast):
    fitter = elsurv.TwoSampleMeanELFitter([restricted_mean(1), survival_at(0.5)], contrast=contrast, calibration="chi2")
    influence = numerical_influence(lambda w: fitter.fit(**ROWS, **TWO, weights=w).estimate_.to_numpy(), WEIGHTS, PAIR)
    fitter.fit(**ROWS, **TWO, weights=WEIGHTS)
    step = np.array([1e-3, -2e-3])
    found = np.mean([fitter.test(fitter.estimate_ + side * step).test_statistic for side in (-1, 1)])
    assert found == pytest.approx(step @ np.linalg.solve(influence.T @ influence, step), rel=2e-3)
    result = fitter.test()
    assert result.p_value == pytest.approx(stats.f.sf(result.test_statistic * 10 / (2 * 12), 2, 10))


@pytest.mark.parametrize(("cluster", "clusters", "degrees"), [(PAIR, 12, 11), (2 * PAIR + ARM, 24, 22)])
def test_groups_of_whole_clusters_each_use_up_one(cluster, clusters, degrees):
    rows = ROWS | {"cluster": cluster}
    fits = elsurv.TwoSampleHazardDiffELFitter().fit(**rows, **TWO), elsurv.CoxPHELFitter().fit(**rows, X=ARM)
    for result in (fit.test() for fit in fits):
        assert result.p_value == pytest.approx(
            2 * stats.t.sf(np.sqrt(result.test_statistic * degrees / clusters), degrees)
        )
        assert f"t on {degrees} degrees of freedom" in result.to_ascii()


@quiet
@pytest.mark.parametrize("calibration", ["chi2", "small_sample"])
@pytest.mark.parametrize("kind", [elsurv.TwoSampleQuantileELFitter, elsurv.ROCELFitter])
def test_quantile_contrasts_are_scaled_by_the_correlation_of_the_two_curves(kind, calibration):
    spanning, apart = (
        kind(calibration=calibration).fit(**ROWS | {"cluster": c}, **TWO) for c in (PAIR, 2 * PAIR + ARM)
    )
    medians = [elsurv.QuantileELFitter().fit(**properties.take(ROWS, arm == ARM)) for arm in (0, 1)]
    times = [medians[0].estimate_, medians[kind is not elsurv.ROCELFitter].estimate_]

    def curves(weights):
        rows = [properties.take(ROWS | {"weights": weights}, arm == ARM) for arm in (0, 1)]
        return np.array(
            [elsurv.KaplanMeierELFitter().fit(**own).predict(t) for own, t in zip(rows, times, strict=True)]
        )

    correlation = np.corrcoef(numerical_influence(curves, np.ones(48), PAIR).T)[0, 1]
    effect = apart.test().test_statistic / spanning.test().test_statistic
    assert correlation > 0.2 and 1 - correlation <= effect < 1  # It is 1 − 2ρ√(f₀f₁), and f₀f₁ is at most a quarter.
    if kind is not elsurv.ROCELFitter:
        widths = [np.ptp(median._model.limits_at([stats.chi2.isf(0.05, 1)], [0])) for median in medians]
        assert effect == pytest.approx(1 - 2 * correlation * np.prod(widths) / np.sum(np.square(widths)), rel=1e-5)


@quiet
@pytest.mark.parametrize("calibration", ["chi2", "small_sample"])
@pytest.mark.parametrize(
    "make", [elsurv.TwoSampleQuantileELFitter, lambda **own: elsurv.TwoSampleMeanELFitter(survival_at(1), **own)]
)
def test_a_ratio_of_1_is_a_difference_of_0_and_its_interval_says_so(make, calibration):
    ratio, difference = (
        make(contrast=name, calibration=calibration).fit(**ROWS, **TWO) for name in ("ratio", "difference")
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
        (elsurv.TwoSampleHazardDiffELFitter(gehan()), TWO),
        (elsurv.TwoSampleMeanELFitter(restricted_mean(0.5)), TWO | {"strata": PAIR % 2}),
    ],
)
def test_cutting_a_subjects_rows_changes_no_limit(fitter, more, calibration):
    fitter, rows = clone(fitter).set_params(calibration=calibration), ROWS | more | {"weights": WEIGHTS}
    pieces = properties.cut(np.random.default_rng(1), properties.cut(np.random.default_rng(0), rows))
    np.testing.assert_allclose(*(properties.table(fitter, own, [1e-4, 1]) for own in (pieces, rows)), rtol=1e-7)


@quiet
def test_with_no_events_each_cluster_counts_as_one_subject():
    curve = elsurv.KaplanMeierELFitter(calibration="chi2").fit(**ROWS)
    assert curve.survival_interval(1e-4)["lower"].item() == pytest.approx(np.exp(-cluster_threshold(12, 11) / 24))
    page = (
        elsurv.QuantileELFitter(calibration="chi2")
        .fit(**properties.cut(np.random.default_rng(0), ROWS | {"weights": WEIGHTS}))
        .to_html()
    )
    assert "rows in 12 clusters" in page and "sampling weights" in page and "effective" not in page


def test_few_clusters_bring_a_caution():
    assert warned(lambda: elsurv.QuantileELFitter().fit(**ROWS | {"cluster": np.arange(48) % 10})) == ""
    for fitter, more in ((elsurv.QuantileELFitter(), {}), (elsurv.CoxPHELFitter(), {"X": ARM})):
        with pytest.warns(FewClustersWarning, match="fewer than 10 clusters"):
            assert "fewer than 10 clusters" in fitter.fit(**ROWS | {"cluster": np.arange(48) % 9}, **more).to_html()


@quiet
@pytest.mark.parametrize(
    ("fitter", "more", "message"),
    [
        (elsurv.KaplanMeierELFitter(), {"cluster": 0 * ARM}, "only one cluster"),
        (elsurv.CoxPHELFitter(), {"cluster": 0 * ARM, "X": ARM}, "only one cluster"),
        (elsurv.KSampleELFitter(), TWO | {"cluster": ARM * (1 + PAIR)}, "only one cluster in group 0"),
        (elsurv.CoxPHELFitter(), {"cluster": ARM, "X": ARM}, "'x0' sets one cluster apart"),
        (elsurv.CoxPHELFitter(), {"cluster": ARM * (1 + PAIR), "X": np.c_[WEIGHTS, ARM]}, "'x1' sets one cluster"),
        (elsurv.CoxPHELFitter(), {"X": pd.Series(PAIR == 3, name="odd"), "strata": PAIR % 3}, "'odd' sets one"),
        (elsurv.KSampleELFitter(), {"groups": np.arange(48) % 4, "cluster": PAIR % 3}, "too few to test 3"),
        (elsurv.CensoredMeanELFitter(), {"values": WEIGHTS}, "not `values`"),
        (elsurv.CensoredMeanELFitter(calibration="bootstrap"), {}, "resamples subjects"),
        (elsurv.TwoSampleHazardDiffELFitter([logrank(), np.sqrt]), TWO, "rank weights alone"),
        (elsurv.TwoSampleMeanELFitter(), TWO | {"X": WEIGHTS}, "not with `robust`"),
    ],
)
def test_refusals(fitter, more, message):
    with pytest.raises((NotEstimableError, UnsupportedError), match=message):
        fitter.fit(**ROWS | more).test()


def test_clusters_may_be_the_strata():
    cox = elsurv.CoxPHELFitter().fit(**ROWS, X=ARM, strata=PAIR)
    influence = numerical_influence(
        lambda w: clone(cox).fit(**ROWS, X=ARM, strata=PAIR, weights=w).params_, np.ones(48), PAIR
    )
    assert cox.standard_errors_.item() == pytest.approx(np.linalg.norm(influence), rel=1e-5)
