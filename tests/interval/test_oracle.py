"""The interval-censored likelihood, against a general optimiser, closed forms and the right-censored solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.isotonic import IsotonicRegression

import elsurv
from elsurv import estimands as e
from elsurv._core.turnbull import active_set, likelihood
from elsurv._data import bounds
from elsurv._interval import threshold, upper_limit
from elsurv.exceptions import NotConverged, NotEstimableError
from tests import agreement, properties
from tests.agreement import pick
from tests.calibration.visits import SCHEDULES, seen
from tests.oracles import interval as oracle
from tests.support import C95, g_test, veteran_design

pytestmark = pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")


def curve(*rows, **options):
    return elsurv.KaplanMeierELFitter(calibration="chi2").fit_interval_censoring(*rows, **options)


@pytest.mark.seeds(40)
def test_a_general_optimiser_agrees_on_small_problems(seed, monkeypatch):
    monkeypatch.setattr(threshold, "_MIN_DIFFUSENESS_TO_GUARD", 1)
    rng = np.random.default_rng(seed)
    arms = [agreement.draw_bounds(rng, most=7) for _ in range(1 + seed % 2)]
    for rows in arms:  # Each has an inexact row, and is followed past the horizon.
        rows["lower_bound"][:2], rows["upper_bound"][:2] = [1, 6], [4, pick(rng, 8, np.inf)]
        rows["weights"] = np.append([1, 1], rows.get("weights", np.ones(properties.size(rows)))[2:])
    estimand = pick(rng, e.restricted_mean, e.survival_at, e.time_lost)(pick(rng, 2, 4, 5.3))
    within, contrast = pick(rng, "anywhere", "uniform"), pick(rng, "difference", "ratio")
    rows = {name: np.concatenate([arm[name] for arm in arms]) for name in arms[0]} | {"within": within}
    if len(arms) == 1:
        fitter = elsurv.CensoredMeanELFitter(estimand).fit_interval_censoring(**rows)
    else:
        groups = np.repeat([0, 1], list(map(properties.size, arms)))
        fitter = elsurv.TwoSampleMeanELFitter(estimand, contrast=contrast).fit_interval_censoring(**rows, groups=groups)

    plain = [oracle.Plain(**arm, marks=[estimand.horizon] * (within == "anywhere")) for arm in arms]
    assert curve(**arms[0]).log_likelihood_ == pytest.approx(oracle.maximum(plain[:1]), abs=1e-6)
    g = [arm.spread(estimand) if within == "uniform" else estimand(arm.points) for arm in plain]

    def statistic(theta):
        if len(arms) == 1:
            return oracle.statistic(plain, g, theta)
        return oracle.statistic(plain, *(([-theta * g[0], g[1]], 0) if contrast == "ratio" else ([-g[0], g[1]], theta)))

    estimate, *limits = fitter.interval().iloc[0]
    inner = [limit for limit in limits if np.isfinite(limit) and fitter.test(limit).test_statistic > 0]
    assert (inner or limits == [0, np.inf]) and statistic(estimate) < 1e-4
    for limit in inner:
        assert fitter.test(limit).p_value == pytest.approx(0.05, rel=1e-6)
        for theta in (limit, (limit + estimate) / 2):
            assert fitter.test(theta).test_statistic == pytest.approx(statistic(theta), abs=2e-3)


def test_current_status_data_have_the_isotonic_estimate_and_its_two_sided_form():
    """Banerjee and Wellner: fit each side of t alone, and cut it off at the tested value."""
    rng = np.random.default_rng(0)
    visit = np.sort(rng.uniform(0, 2, 400))
    failed = rng.exponential(size=400) < visit
    fit = curve(np.where(failed, 0, visit), np.where(failed, visit, np.inf))

    def pooled(rows):
        return IsotonicRegression().fit_transform(visit[rows], failed[rows])

    def log_likelihood(probability):
        return stats.bernoulli.logpmf(failed, probability).sum()

    best = pooled(visit > 0)
    assert_allclose(1 - fit.predict(visit), best, atol=1e-9)
    for theta in (1e-9, 0.2, 0.5, 1 - 1e-9):
        held = np.append(np.minimum(pooled(visit < 1), 1 - theta), np.maximum(pooled(visit > 1), 1 - theta))
        expected = 2 * (log_likelihood(best) - log_likelihood(held))
        assert fit.test(theta, at=1).test_statistic == pytest.approx(expected, rel=1e-6)
    assert [fit.test(theta, at=1).p_value for theta in (-1, 0, 1, 2)] == [0] * 4


@pytest.mark.parametrize("scale", [1, 10**9])
def test_one_visit_for_all_is_a_binomial(scale):
    fit = curve([0, 5], [5, np.inf], weights=[3 * scale, 7 * scale])
    estimate, *limits = fit.survival_interval(5).iloc[0]
    assert estimate == pytest.approx(0.7) and fit.log_likelihood_ == pytest.approx(scale * np.log(0.3**3 * 0.7**7))
    assert_allclose([g_test(3 * scale, 10 * scale, 1 - limit) for limit in limits], C95, rtol=1e-6 + 1e-12 * scale)
    assert_allclose(fit.survival_interval([2, 6]), [[0.85, limits[0], 1], [0.7, 0, limits[1]]], rtol=1e-7)


def test_the_solver_has_the_right_censored_solvers_results(monkeypatch):
    df = veteran_design()
    rows = df["time"], np.where(df["died"], df["time"], np.inf)
    monkeypatch.setattr(bounds, "is_right_censored", lambda sample: False)
    times = [0.5, 1, 30, 100.5, 999]
    expected = elsurv.KaplanMeierELFitter(calibration="chi2").fit(df["time"], df["died"])
    assert_allclose(curve(*rows).survival_interval(times), expected.survival_interval(times), atol=1e-7)
    assert_allclose(curve(*rows).quantile_interval([0.2, 0.5]), expected.quantile_interval([0.2, 0.5]))
    for estimand in (e.restricted_mean(200), e.time_lost(60), e.survival_at(90)):
        fitter = elsurv.TwoSampleMeanELFitter(estimand, contrast="ratio", calibration="chi2")
        summary = fitter.fit_interval_censoring(*rows, groups=df["trt"], weights=df["n"]).summary
        assert_allclose(
            summary, fitter.fit(df["time"], df["died"], groups=df["trt"], weights=df["n"]).summary, rtol=1e-6
        )


def results(rows):
    fitter = elsurv.TwoSampleMeanELFitter(e.restricted_mean(1.2)).fit_interval_censoring(
        **rows, groups=np.arange(properties.size(rows)) % 2
    )
    return np.append(fitter.summary, curve(**rows).survival_interval([0.5, 0.51, 1]))


@pytest.mark.parametrize("schedule", ["Two visits, half exact", "Trial"])
@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(likelihood, "_MAX_DENSE_NODES", 0), (upper_limit, "_MAX_JOINT_STEPS", 0), (active_set, "_LINE_SEARCH_CHANGE", 0)],
)
def test_conjugate_gradients_and_the_bracket_agree_with_the_usual_path(schedule, module, name, value, monkeypatch):
    rows = seen(np.random.default_rng(1), 120, SCHEDULES[schedule])
    expected = results(rows)
    monkeypatch.setattr(module, name, value)
    assert_allclose(results(rows), expected, rtol=1e-6)


def test_the_usual_path_needs_no_bracket_and_the_careful_one_agrees(monkeypatch):
    rows = seen(np.random.default_rng(2), 150, SCHEDULES["Two visits"])
    monkeypatch.setattr(upper_limit, "find_crossing", None)
    expected = results(rows)
    target = active_set.ActiveSetSolver._feasible_maximum
    monkeypatch.setattr(
        active_set.ActiveSetSolver, "_feasible_maximum", lambda self, steer, _: target(self, steer, True)
    )
    assert_allclose(results(rows), expected, rtol=1e-6)
    monkeypatch.setattr(active_set, "_MAX_STEPS", 1)
    with pytest.raises(NotConverged, match="not reached"):
        curve(**rows)


def test_a_large_estimate_is_self_consistent():
    """One more EM step, written out on the distinct rows, leaves it where it is."""
    rows = seen(np.random.default_rng(3), 4000, SCHEDULES["Two visits, half exact"])
    fit = curve(**rows)
    lower, upper = rows.values()
    points = np.append(fit.timeline, np.inf)
    mass = -np.diff(np.concatenate([[1], fit.predict(fit.timeline), [0]]))
    holds = (points <= upper[:, None]) & ((points > lower[:, None]) | (points == upper[:, None]))
    slope = (1 / (holds @ mass)) @ holds / len(lower)
    assert (mass > 0).sum() > 1000 and slope.max() < 1 + 1e-8
    assert_allclose(slope[mass > 0], 1, rtol=1e-8)


def test_the_log_rank_test_by_hand():
    """Visits at 1 and 2 make a table of three outcomes, so the scores and Owen's test have short forms."""
    table = np.array([[6, 3, 11], [10, 5, 4], [2, 6, 9]])
    rows = {"lower_bound": [0, 1, 2] * 3, "upper_bound": [1, 2, np.inf] * 3, "groups": np.repeat(list("abc"), 3)}
    fitter = elsurv.KSampleELFitter(calibration="chi2").fit_interval_censoring(**rows, weights=table.ravel())
    survival = np.array([56, 38, 24]) / 56
    scores = -np.diff(np.append(survival * np.log(survival), 0)) / (table.sum(axis=0) / 56)
    size, totals = table.sum(axis=1), table @ scores
    assert fitter.estimate_.to_dict() == pytest.approx({"b": totals[1], "c": totals[2]})

    def owen(means, groups=(0, 1, 2)):
        fits = (elsurv.UncensoredMeanELFitter(calibration="chi2").fit(scores, weights=table[i]) for i in groups)
        return sum(fit.test(mean).test_statistic for fit, mean in zip(fits, means, strict=True))

    least = optimize.minimize_scalar(lambda mean: owen([mean] * 3), bounds=(-0.5, 0.5)).fun
    result = fitter.test()
    assert (result.test_statistic, result.p_value) == pytest.approx((least, stats.chi2.sf(least, 2)), rel=1e-6)
    held = result.constrained
    assert np.ptp((held["score"] * held["mass"]).groupby(held["group"]).sum()) < 1e-7
    classical = (totals**2 / size).sum() / (table.sum(axis=0) @ scores**2 / 55)
    permutation = fitter.classical_test()
    assert (permutation.test_statistic, permutation.p_value) == pytest.approx((classical, stats.chi2.sf(classical, 2)))
    for limit in fitter.interval().loc["b"].iloc[1:]:
        assert fitter.test({"b": limit}).test_statistic == pytest.approx(C95, rel=1e-6)

    trend = elsurv.KSampleELFitter(contrasts={"trend": {"b": 1, "c": 2}}, calibration="chi2")
    trend.fit_interval_censoring(**rows, weights=table.ravel())
    dose = np.arange(3) - size @ np.arange(3) / 56
    assert trend.estimate_["trend"] == pytest.approx(totals @ dose)
    expected = (totals @ dose) ** 2 / (size @ dose**2) / (table.sum(axis=0) @ scores**2 / 55)
    assert trend.classical_test().test_statistic == pytest.approx(expected)
    with pytest.raises(NotEstimableError, match="collinear"):
        trend.set_params(contrasts={"x": {"b": 1}, "y": {"a": 1, "c": 1}}).fit_interval_censoring(**rows)


@pytest.mark.parametrize(
    "make_fitter", [elsurv.KSampleELFitter, lambda: elsurv.TwoSampleMeanELFitter(e.survival_at(1))]
)
def test_a_group_with_no_events_gives_the_g_test(make_fitter):
    with pytest.warns(elsurv.exceptions.FewEventsWarning, match="no events.*unseen"):
        fitter = make_fitter().fit_interval_censoring(
            [0, 1, 1], [1, np.inf, np.inf], groups=[0, 0, 1], weights=[3, 17, 20]
        )
    assert fitter.test().test_statistic == pytest.approx(g_test(3, 20, 3 / 40) + g_test(0, 20, 3 / 40), rel=1e-6)
    assert "Few events (0 in one group)" in fitter.to_markdown()


def test_a_singular_hessian_is_an_error_and_not_a_step():
    # The only row contains both points, so the likelihood says nothing of how the mass is split between them.
    rows = likelihood.IntervalRows(
        first=np.array([0]), stop=np.array([2]), weight=np.ones(1), starts=np.array([0]), arm=np.zeros(2, int)
    )
    with pytest.raises(np.linalg.LinAlgError, match="curvature"):
        likelihood.Laplacian(rows, np.ones(1)).solve(np.ones((1, 3)))
