"""Two populations, failure modes and forecasts, against grids and general optimisers on scipy's own laws."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import elsurv
from elsurv import FailureModesLRFitter, ParametricLRFitter, TwoSampleParametricLRFitter
from elsurv._parametric import forecast, joint_search
from elsurv._parametric.joint import JointLikelihood
from elsurv._parametric.newton import LagrangeNewton
from elsurv.exceptions import NotConverged, NotEstimableError, UnsupportedError
from tests.parametric.support import FANS, FLUID, MODE, TIME, least, weibull_log_likelihood
from tests.support import C95, quiet, warned

LAWS = {
    "weibull": stats.weibull_min,
    "loglogistic": stats.fisk,
    "lognormal": lambda shape, scale: stats.lognorm(1 / shape, scale=scale),
}


def test_the_ratio_of_b_lives_and_the_test_of_one_shape():
    fitter = TwoSampleParametricLRFitter(quantile=0.2, calibration="chi2").fit(
        FLUID, "time", group_col="voltage", reference=38
    )
    first, second = (FLUID.loc[FLUID["voltage"] == own, "time"].to_numpy() for own in (38, 34))

    def statistic(ratio):
        def deviance(u):
            lives = u[0] + np.array([0, np.log(ratio)]) - np.log(-np.log(0.8)) / np.exp(u[1:])
            return -2 * sum(weibull_log_likelihood(*own, 1) for own in zip(lives, u[1:], (first, second), strict=True))

        return least(deviance, np.zeros(3)) + 2 * fitter.log_likelihood_

    assert list(map(statistic, fitter.interval().iloc[0])) == pytest.approx([0, C95, C95], abs=1e-6)
    assert fitter.test().test_statistic == pytest.approx(statistic(1), rel=1e-6) and fitter.test(0).p_value == 0
    common = ParametricLRFitter(calibration="chi2").fit(FLUID, "time", formula="C(voltage)")
    result = fitter.equal_shape_test(alternative="less")
    assert result.test_statistic == pytest.approx(2 * (fitter.log_likelihood_ - common.log_likelihood_))
    assert result.p_value == pytest.approx(stats.chi2.sf(result.test_statistic, 1) / 2)
    assert result.constrained.query("parameter == 'sigma'")["value"].tolist() == pytest.approx(
        [common.params_["sigma"]] * 2
    )
    assert list(fitter.fitters_) == [38, 34] and pytest.approx(8 - 2 * fitter.log_likelihood_) == fitter.AIC_
    assert (
        "shapes: 1.363 in group 38, 0.7708 in group 34" in fitter.to_html() and "assumes one shape" in common.to_html()
    )


@quiet
def test_exponential_populations_have_the_conditional_binomial_likelihood_even_with_no_failures():
    fitter = TwoSampleParametricLRFitter("exponential").fit([5, 7, 9, 20, 30], [1, 1, 0, 0, 0], groups=[0, 0, 0, 1, 1])
    estimate, lower, upper = fitter.interval().iloc[0]
    assert estimate == upper == np.inf and -4 * np.log(21 / (21 + 50 / lower)) == pytest.approx(C95, rel=1e-6)
    assert fitter.test().test_statistic == pytest.approx(-4 * np.log(21 / 71), rel=1e-6)
    with pytest.raises(UnsupportedError, match="shape of 1"):
        fitter.equal_shape_test()


def test_refusals_name_the_part():
    two, groups = TwoSampleParametricLRFitter(), [0, 0, 0, 1, 1]
    with pytest.raises(NotConverged, match=r"In group 1: .* grows without bound"):
        two.fit([5, 7, 9, 20, 30], [1, 1, 0, 0, 1], groups=groups)
    with pytest.warns(elsurv.exceptions.FewEventsWarning, match="In group 1: With no failures"):
        with pytest.raises(NotConverged):
            FailureModesLRFitter().fit([5, 7, 9], [1, 0, 2])
        TwoSampleParametricLRFitter("exponential").fit([5, 7, 9, 20, 30], [1, 1, 0, 0, 0], groups=groups)
    for call, message in [
        (lambda: two.fit([5, 7, 9, 20, 30], [1, 1, 0, 0, 0], groups=groups), "no failures in group 1"),
        (lambda: TwoSampleParametricLRFitter("exponential").fit([1] * 5, [0] * 5, groups=groups), "either group"),
        (lambda: two.fit([5, 7, 9, 0, 30], groups=groups), "is 0 at .*3"),
        (lambda: FailureModesLRFitter(calibration="small_sample"), "no validated small-sample"),
        (lambda: TwoSampleParametricLRFitter(quantile=10), "`quantile`"),
        (lambda: FailureModesLRFitter({1: "weibull"}).fit(TIME, MODE), "no entry for 2"),
        (lambda: FailureModesLRFitter({1: "gamma"}), "must be one of"),
        (lambda: FailureModesLRFitter(shape={1: -1}), "must be positive"),
        (lambda: FailureModesLRFitter(shape={0: 1}).fit(TIME, MODE), "one kind of event"),
        (lambda: FailureModesLRFitter().fit(TIME, 0 * MODE), "no failures of any mode"),
        (lambda: FailureModesLRFitter(landmark=5).fit(TIME, MODE).survival_interval(4), "from 5 on"),
        (lambda: FailureModesLRFitter().fit(TIME, MODE).test(1, at=3), "needs a `quantity`"),
        (lambda: FailureModesLRFitter().fit(TIME, MODE).test(1, quantity="mean", at=3), "takes no `at`"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(elsurv.exceptions.UnboundedWarning, match="For mode 1"):
        late = FailureModesLRFitter().fit([11, 12, 13, 30, 40, 50], [1, 2, 1, 2, 0, 0], entry=[10] * 6)
    with pytest.raises(NotEstimableError, match="in mode 1 do not bound"):
        late.survival_interval(20)


@pytest.mark.parametrize("landmark", [None, 100])
@pytest.mark.parametrize("laws", [("weibull", "weibull"), ("loglogistic", "lognormal")])
def test_a_systems_estimates_are_those_of_the_product_of_its_modes(laws, landmark):
    fitter = FailureModesLRFitter(dict(enumerate(laws, 1)), shape={1: 0.8}, landmark=landmark).fit(TIME, MODE)
    values = fitter.estimate_
    assert values.index.tolist() == ["1: scale", "2: scale", "2: shape"]
    first, second = LAWS[laws[0]](0.8, scale=values.iloc[0]), LAWS[laws[1]](values.iloc[2], scale=values.iloc[1])
    start = landmark or 0

    def survival(t):
        return first.sf(t) * second.sf(t) / (first.sf(start) * second.sf(start))

    table = fitter.survival_interval([300, start])
    assert table["estimate"].tolist() == pytest.approx([survival(300), 1]) and table.loc[start].tolist() == [1, 1, 1]
    assert survival(fitter.quantile_interval([1e-3, 0.99])["estimate"]) == pytest.approx([0.999, 0.01], rel=1e-9)
    assert fitter.mean_interval()["estimate"].item() == pytest.approx(
        start + integrate.quad(survival, start, np.inf)[0]
    )
    failed = fitter.cumulative_density_interval(300, alternative="less", alpha=0.025).iloc[0]
    assert failed.tolist() == pytest.approx([1 - survival(300), 0, 1 - table.loc[300, "lower"]])
    alone = ParametricLRFitter(laws[1], landmark=landmark).fit(TIME, MODE == 2)
    np.testing.assert_allclose(fitter.interval()[1:], pd.concat([alone.scale_interval(), alone.shape_interval()]))
    parts = fitter.modes_[1].test({"scale": 900}), alone.test({"shape": 3})
    joint = fitter.test({"1: scale": 900, "2: shape": 3})
    assert joint.p_value == pytest.approx(stats.chi2.sf(sum(part.test_statistic for part in parts), 2))
    assert (
        joint.constrained["value"][[0, 2]].tolist() == pytest.approx([900, 3])
        and fitter.test({"2: shape": -1}).p_value == 0
    )


def furthest_on_grids(time, mode, quantity, points=90):
    """Return the extremes of a quantity of two Weibull modes, over pairs of points on their contours that share c."""
    turns, shares = np.linspace(0, 2 * np.pi, points, endpoint=False), np.sin(np.linspace(0, np.pi / 2, 31)) ** 2
    rims = []
    for code, own_shares in ((1, shares), (2, 1 - shares)):
        failed = mode == code
        fit = ParametricLRFitter().fit(time, failed)
        latest = np.log(time.max())

        def parameters(length, fit=fit, latest=latest):
            """Go along rays in the log hazard at the last time, and the log shape."""
            log_shape = np.log(fit.rho_) + length * np.sin(turns)
            z = fit.rho_ * (latest - np.log(fit.lambda_)) + length * np.cos(turns)
            return latest - z / np.exp(log_shape), log_shape

        low, high = np.zeros((31, points)), np.full((31, points), 6.0)
        for _ in range(35):
            middle = (low + high) / 2
            drop = 2 * (fit.log_likelihood_ - weibull_log_likelihood(*parameters(middle), time, failed))
            low, high = np.where(drop < C95 * own_shares[:, None], (middle, high), (low, middle))
        rims.append(np.exp(parameters(low)))
    values = quantity(*rims[0][..., None], *rims[1][:, :, None])
    return values.min(), values.max()


def survival_at(t):
    return lambda scale, shape, other_scale, other_shape: np.exp(
        -((t / scale) ** shape) - (t / other_scale) ** other_shape
    )


@quiet
@pytest.mark.parametrize("t", [20, 300])
def test_a_systems_limits_are_the_furthest_on_a_grid(t):
    fitter = FailureModesLRFitter().fit(TIME, MODE)
    limits = fitter.survival_interval(t).iloc[0, 1:]
    assert limits.tolist() == pytest.approx(furthest_on_grids(TIME, MODE, survival_at(t)), abs=2e-4)
    for side, limit in limits.items():  # The B-life's limits invert those of survival.
        assert fitter.quantile_interval(1 - limit)[side].item() == pytest.approx(t, rel=1e-6)


@quiet
def test_a_rare_mode_that_is_negligible_at_the_estimate_can_set_the_limit():
    time = np.array([*np.linspace(30, 100, 30), 93, 100])
    mode = np.array([1, 0, 0] * 10 + [2, 0])
    fitter = FailureModesLRFitter().fit(time, mode)
    for t in (10, 105):
        lower = fitter.survival_interval(t)["lower"].item()
        assert -np.log(lower) == pytest.approx(-np.log(furthest_on_grids(time, mode, survival_at(t), 200)[0]), rel=5e-3)
        assert fitter.test(lower, quantity="survival", at=t).test_statistic == pytest.approx(C95, rel=1e-5)


@quiet
def test_a_limit_is_accepted_when_its_test_first_finds_another_modes_optimum():
    time = [101, 52, 86, 41, 45, 24, 49, 75, 36, 40, 27, 53, 95, 97]
    fitter = FailureModesLRFitter().fit(time, [0, 2, 0, 1, 0, 0, 0, 1, 0, 0, 1, 0, 0, 1])
    lower = fitter.survival_interval(5)["lower"].item()
    assert fitter.test(lower, quantity="survival", at=5).test_statistic == pytest.approx(C95, rel=1e-6)


def test_the_mean_of_exponential_modes_is_that_of_their_pooled_failures():
    pooled = ParametricLRFitter("exponential", calibration="chi2").fit(TIME, MODE > 0).mean_interval(alpha=0.01)
    np.testing.assert_allclose(
        FailureModesLRFitter("exponential", calibration="chi2").fit(TIME, MODE).mean_interval(alpha=0.01),
        pooled,
        rtol=1e-7,
    )
    heavy = FailureModesLRFitter("loglogistic", calibration="chi2").fit(TIME, MODE == 1)
    assert heavy.mean_interval().iloc[0].tolist()[::2] == [np.inf, np.inf]


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_whether_a_systems_mean_is_finite_does_not_depend_on_the_unit(unit):
    light, heavy = (FailureModesLRFitter("loglogistic", shape=b).fit(TIME * unit, MODE > 0) for b in (1.1, 0.999))
    expected = stats.fisk(1.1, scale=light.estimate_.item()).mean()
    assert light.mean_interval()["estimate"].item() == pytest.approx(expected, rel=1e-4, abs=0)
    assert heavy.mean_interval()["estimate"].item() == np.inf


def test_a_life_of_zero_is_rejected_in_any_unit():
    found = [
        FailureModesLRFitter().fit(TIME * unit, MODE).test(0, quantity="quantile", at=0.1).test_statistic
        for unit in (1, 1e-9)
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-4) and found[0] > C95


def test_newton_and_the_search_agree(monkeypatch):
    fitter = FailureModesLRFitter({1: "lognormal", 2: "weibull"}).fit(TIME, MODE)

    def results():
        limits = fitter.survival_interval(200), fitter.quantile_interval(0.3), fitter.mean_interval()
        return [*np.ravel(limits), fitter.test(250, quantity="mean").test_statistic]

    expected, solve = results(), LagrangeNewton.solve
    monkeypatch.setattr(LagrangeNewton, "solve", lambda *a: solve(*a)._replace(solved=np.zeros(len(a[2]), dtype=bool)))
    assert results() == pytest.approx(expected, rel=1e-6)


def test_a_mode_with_no_failures_has_its_exact_bound_and_widens_the_systems():
    time, mode = np.array([2, 3, 5, 8, 10, 10.0]), np.array([1, 1, 0, 0, 0, 0])
    known = FailureModesLRFitter("weibull", shape={1: 1, "new": 3})
    assert "For mode 'new': With no failures" in warned(lambda: known.fit(time, mode))
    assert known.interval().loc["new: scale", "lower"] == pytest.approx(((time**3).sum() / np.log(40)) ** (1 / 3))
    alone = ParametricLRFitter("exponential", calibration="chi2").fit(time, mode)

    def lowest(t, cost):
        """The unseen mode has W = 2 H cost, and the other its Poisson deviance."""

        def hazard(rate):
            return rate * t + (C95 - 4 * (np.log(2 / 38 / rate) - 1) - 76 * rate) / 2 / cost

        return np.exp(-max(hazard(rate) for rate in np.linspace(2 / 38, 0.3, 20_000) if hazard(rate) >= rate * t))

    assert known.survival_interval(12)["lower"].item() == pytest.approx(lowest(12, (time**3).sum() / 12**3), rel=1e-6)
    unknown = FailureModesLRFitter({1: "exponential", 2: "weibull"})
    warned(lambda: unknown.fit(time, mode))
    table = unknown.survival_interval([9, 10.5])
    cost = least(lambda u: ((time / 9) ** np.exp(u[0])).sum(), [0.0])
    assert table["lower"].tolist() == pytest.approx([lowest(9, cost), 0], rel=1e-4)
    np.testing.assert_allclose(table["upper"], alone.survival_interval([9, 10.5])["upper"])
    assert unknown.test(table.loc[9, "upper"], quantity="survival", at=9).p_value == pytest.approx(0.05)
    assert unknown.quantile_interval([1 - table.loc[9, "lower"], 0.99, 0.1])["lower"].tolist() == pytest.approx(
        [9, 10, 0], rel=1e-4
    )
    assert unknown.test(0, quantity="quantile", at=0.1).p_value > 0.05


def accepted_counts(time, failed, ages, counts, horizon, threshold=C95):
    """Return the least and greatest y with min W + D ≤ c, and how near the last of those are to it, from a grid."""
    fit = ParametricLRFitter().fit(time, failed)
    log_shape = np.log(fit.rho_) + np.linspace(-1, 1, 241)[:, None]
    log_scale = np.log(time.max()) - (
        fit.rho_ * np.log(time.max() / fit.lambda_) + np.linspace(-1.5, 1.5, 241)
    ) / np.exp(log_shape)
    w = 2 * (fit.log_likelihood_ - weibull_log_likelihood(log_scale, log_shape + 0 * log_scale, time, failed))
    scale, shape = (np.exp(own + 0 * w)[w < threshold, None] for own in (log_scale, log_shape))
    size = counts.sum()
    share = -np.expm1((ages / scale) ** shape - ((ages + horizon) / scale) ** shape) @ counts / size
    y = np.arange(size + 1)[:, None]
    total = w[w < threshold] + 2 * (stats.binom.logpmf(y, size, y / size) - stats.binom.logpmf(y, size, share))
    return np.flatnonzero(total.min(axis=1) <= threshold)[[0, -1]].tolist()


def test_a_forecast_has_the_counts_that_a_grid_accepts():
    time, failed = FANS["hours"].to_numpy(float), FANS["failed"].to_numpy()
    fitter = ParametricLRFitter().fit(time, failed)
    own = time[failed == 0], np.ones(58, dtype=int)
    table = fitter.forecast([50, 5000, 10**5])
    assert table[["lower", "upper"]].values.tolist() == [accepted_counts(time, failed, *own, h) for h in table.index]
    ages, counts = np.array([0.0, 2000, 30_000]), np.array([100, 60, 5])
    found = fitter.forecast(3000, ages=ages, weights=counts, alpha=0.1, alternative="less").iloc[0]
    law = stats.weibull_min(fitter.rho_, scale=fitter.lambda_)
    upper = accepted_counts(time, failed, ages, counts, 3000, stats.chi2.isf(0.2, 1))[1]
    assert found.tolist() == pytest.approx([counts @ (1 - law.sf(ages + 3000) / law.sf(ages)), 0, upper])
    assert fitter.forecast(3000, ages=[0], weights=40, alternative="greater")["upper"].item() == 40


def test_a_forecast_for_a_few_units_that_mostly_fail():
    time, failed = FANS["hours"].to_numpy(float), FANS["failed"].to_numpy()
    fleet = np.array([1000.0]), np.array([12])
    table = ParametricLRFitter().fit(time, failed).forecast([8000, 14_000, 20_000, 60_000], ages=1000, weights=12)
    assert table[["lower", "upper"]].values.tolist() == [accepted_counts(time, failed, *fleet, h) for h in table.index]


def test_a_large_fleet_is_merged_and_summed_in_blocks_to_the_same_result(monkeypatch):
    fitter = ParametricLRFitter("lognormal").fit(FANS["hours"], FANS["failed"])
    ages = np.append(0, np.random.default_rng(0).uniform(0, 9000, 2500))
    merged = fitter.forecast([500], ages=ages)
    with np.errstate(all="ignore"):
        assert (
            len(forecast.Fleet(fitter._model.time_scale, ages, np.ones((2501, 1)), np.ones(2501)).merged(1).ages) < 1500
        )
    monkeypatch.setattr(forecast, "_MANY_UNITS", np.inf)
    pd.testing.assert_frame_equal(fitter.forecast([500], ages=ages), merged, rtol=1e-9)


@quiet
def test_forecasts_with_covariates_inspections_and_no_failures():
    df = elsurv.datasets.load_imotor()
    fitter = ParametricLRFitter(calibration="chi2").fit(df, "time", "event", formula="arrhenius(temp)")
    running = df.query("event == 0")
    pd.testing.assert_frame_equal(fitter.forecast(500), fitter.forecast(500, ages=running["time"], X=running))
    share = fitter.cumulative_density_interval(5000, {"temp": 150}, conditional_after=4000).iloc[0]
    many = fitter.forecast(5000, ages=[4000], weights=[10**9], X={"temp": 150}).iloc[0]
    np.testing.assert_allclose(many / 1e9, share, rtol=1e-5)  # Among so many, chance adds nothing.
    inspected = ParametricLRFitter().fit_interval_censoring(
        [0, 100, 200, 400], [100, 200, 400, np.inf], weights=[2, 5, 11, 32]
    )
    pd.testing.assert_frame_equal(inspected.forecast(90), inspected.forecast(90, ages=[400], weights=[32]))
    # With none in a time T, y more in a time t have the chance (t / (T + t)) ** y.
    none = ParametricLRFitter("exponential").fit([1000] * 22, [0] * 22).forecast(0.05, ages=[0], weights=[10**6])
    assert none.iloc[0].tolist() == [0, 0, np.floor(np.log(0.025) / np.log(50 / 72))]

    plain = ParametricLRFitter(landmark=500).fit(FANS["hours"], FANS["failed"])
    for call, message in [
        (lambda: plain.forecast(0), "must be positive"),
        (lambda: plain.forecast(9, ages=[600, 100]), "ages from 500 on"),
        (lambda: plain.forecast(9, weights=[1]), "Give those too"),
        (lambda: plain.forecast(9, ages=[600], weights=[0.5]), "whole numbers"),
        (lambda: plain.forecast(9, ages=[600], weights=[1, 2]), "weights"),
        (lambda: plain.forecast(9, ages=[600], X={"temp": 1}), "no covariates"),
        (lambda: fitter.forecast(9, ages=[600]), "pass `X`"),
        (lambda: fitter.forecast(9, ages=[600], X={"temp": [1, 2]}), "X"),
        (lambda: ParametricLRFitter().fit([1, 2, 3]).forecast(9), "Every unit in the data has failed"),
        (lambda: ParametricLRFitter().fit(df, "time", "event", formula="C(temp)").forecast(9), "do not bound"),
        (
            lambda: ParametricLRFitter().fit(df.assign(event=0), "time", "event").forecast(9),
            "nothing of the covariates",
        ),
        (
            lambda: ParametricLRFitter(calibration="small_sample").fit(df["time"], df["event"]).forecast(9),
            "no small-sample",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_many_segments():
    df = pd.concat([FLUID.assign(lot=lot, time=FLUID["time"] * (1 + lot * (FLUID["voltage"] == 38))) for lot in (0, 1)])
    table = elsurv.fit_many(TwoSampleParametricLRFitter(), df, "time", by="lot", group_col="voltage")
    assert table["estimate"].tolist() == pytest.approx([0.29114657, 2 * 0.29114657], rel=1e-6)
    modes = pd.DataFrame(
        itertools.chain(*(zip(TIME * lot, MODE, [lot] * 40, strict=True) for lot in (1, 2))),
        columns=["t", "mode", "lot"],
    )
    table = elsurv.fit_many(FailureModesLRFitter(), modes, "t", "mode", by="lot")
    np.testing.assert_allclose(table["lower"][4:], FailureModesLRFitter().fit(2 * TIME, MODE).interval()["lower"])


def test_the_fits_of_the_modes_are_also_named_fitters():
    system = FailureModesLRFitter().fit(TIME, MODE)
    assert list(system.fitters_) == list(system.modes_) == [1, 2]
    assert all(system.fitters_[mode] is system.modes_[mode] for mode in (1, 2))
    system.fitters_.clear()
    assert len(system.fitters_) == 2
    assert not hasattr(FailureModesLRFitter(), "fitters_")


@quiet
@pytest.mark.parametrize("seed", [103, 110, 322, 787, *range(8)])
def test_a_system_of_one_mode_with_very_few_failures_has_the_limits_of_a_single_fit(seed):
    """In the first four samples, the quantile has two local maxima on the contour."""
    rng = np.random.default_rng(seed)
    n = rng.integers(6, 16)
    times, failed = rng.weibull(1.5, n), np.zeros(n, dtype=int)
    failed[rng.choice(n, rng.integers(1, 4), replace=False)] = 1
    settings = {"distribution": ["weibull", "lognormal", "loglogistic"][seed % 3], "calibration": "chi2"}
    alpha, proportion = rng.choice([0.05, 0.01, 0.1]), rng.choice([0.1, 0.3, 0.5])
    if failed[times.argmax()] and failed.sum() == 1:  # Then σ can go to 0, and there is no fit.
        failed[times.argmin()] = 1
    system, single = (
        kind(**settings).fit(times, failed).quantile_interval(proportion, alpha=alpha)
        for kind in (elsurv.FailureModesLRFitter, elsurv.ParametricLRFitter)
    )
    np.testing.assert_allclose(system, single, rtol=1e-4)


@pytest.mark.parametrize("failures", [2, 12])
def test_the_rival_starts_of_a_joint_search_lie_on_the_contour(failures):
    fitter = ParametricLRFitter().fit(np.arange(1.0, 16), np.arange(15) < failures)
    joint = JointLikelihood([fitter._model.contours])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(joint.statistics(joint._contour_points(0, 3.0)), 3.0, rtol=0.02)


def test_a_joint_search_reaches_the_limit_in_short_moves_alone(monkeypatch):
    def limits():
        return FailureModesLRFitter(calibration="chi2").fit(TIME, MODE).quantile_interval(0.1, alpha=1e-5)

    def failing_unless_short(objective, start, bounds, **options):
        if (bounds.ub - bounds.lb).max() < 1:
            return optimize.minimize(objective, start, bounds=bounds, **options)
        return optimize.OptimizeResult(x=start, fun=np.inf, success=False)

    expected, solve = limits(), LagrangeNewton.solve
    monkeypatch.setattr(LagrangeNewton, "solve", lambda *a: solve(*a)._replace(solved=np.zeros(len(a[2]), dtype=bool)))
    monkeypatch.setattr(joint_search, "minimize", failing_unless_short)
    np.testing.assert_allclose(limits(), expected, rtol=1e-4)
