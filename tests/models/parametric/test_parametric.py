"""The parametric fitter, against lifelines, closed forms and a walk round the likelihood's contour."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import ConvergenceError, StatisticalWarning

from elsurv import ParametricLRFitter
from elsurv._parametric.contour import Contours
from elsurv._parametric.newton import Newton
from elsurv._parametric.slices import Slices
from elsurv.datasets import load_channing, load_genfan, load_veteran
from tests.oracles import parametric as oracle
from tests.support import C95, quiet

DISTRIBUTIONS = list(oracle.ERRORS)
THEIRS = {"weibull": "Weibull", "lognormal": "LogNormal", "loglogistic": "LogLogistic", "exponential": "Exponential"}
FANS = load_genfan()


def every_quantity(fitter, times=(500, 5000, 20_000), X=None):
    tables = [getattr(fitter, f"{name}_interval")(times, X) for name in ("hazard", "survival", "cumulative_hazard")]
    return np.vstack([*tables, fitter.quantile_interval([0.01, 0.5], X), fitter.mean_interval(X)])


@pytest.mark.seeds(5)
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_few_failures_against_the_contour(seed, distribution):
    rng = np.random.default_rng(seed)
    lives, failures = np.sort(rng.weibull(rng.uniform(0.7, 3), rng.choice([6, 12, 40]))), rng.choice([1, 2, 3, 5])
    end = lives[failures - 1] * rng.uniform(1.3, 2)
    failed = np.arange(len(lives)) < failures
    durations = np.where(failed, lives, end)
    fitter = ParametricLRFitter(distribution, calibration="chi2").fit(durations, failed)
    rows = {"lower": durations, "upper": np.where(failed, durations, np.inf)}
    time, share = end * rng.choice([0.1, 0.7, 2]), rng.choice([0.01, 0.1, 0.5])
    for name, at, quantity in [
        ("hazard", time, lambda law: np.exp(law.logpdf(time) - law.logsf(time))),
        ("cumulative_hazard", time, lambda law: -law.logsf(time)),
        ("quantile", share, lambda law: law.ppf(share)),
    ]:
        limits = getattr(fitter, f"{name}_interval")(at).iloc[0, 1:]
        np.testing.assert_allclose(
            limits, oracle.extremes(quantity, distribution, *fitter.params_, C95 / 2, **rows), rtol=1e-6, atol=1e-15
        )
        for limit in limits[limits > 0]:
            assert fitter.test(limit, quantity=name, at=at).test_statistic == pytest.approx(C95, abs=1e-7)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_mean_life_and_inspections_against_the_contour(distribution):
    lower, upper = np.array([0, 1, 1, 2, 2, 2.5, 3, 3, 4, 4]), np.array([1, 2, 2, 3, 4, 2.5, 4, np.inf, np.inf, 6])
    fitter = ParametricLRFitter(distribution, calibration="chi2").fit_interval_censoring(lower, upper)
    assert fitter.log_likelihood_ == pytest.approx(oracle.log_likelihood(distribution, *fitter.params_, lower, upper))
    expected = oracle.extremes(lambda law: law.mean(), distribution, *fitter.params_, C95 / 2, lower=lower, upper=upper)
    np.testing.assert_allclose(fitter.mean_interval().iloc[0, 1:], expected, rtol=1e-6)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_a_landmark_conditions_the_data_and_the_quantities(distribution):
    durations = np.random.default_rng(0).weibull(3, 60)
    fitter = ParametricLRFitter(distribution, landmark=0.5, calibration="chi2").fit(durations)
    kept = durations[durations > 0.5]
    rows = {"lower": kept, "upper": kept, "entry": 0.5}
    for table, quantity in [
        (fitter.survival_interval(1), lambda law: law.sf(1) / law.sf(0.5)),
        (fitter.quantile_interval(0.3), lambda law: law.isf(0.7 * law.sf(0.5))),
    ]:
        np.testing.assert_allclose(
            table.iloc[0, 1:], oracle.extremes(quantity, distribution, *fitter.params_, C95 / 2, **rows), rtol=1e-6
        )
    law = oracle.lifetime(distribution, *fitter.params_)
    assert fitter.mean_interval().iloc[0, 0] == pytest.approx(law.expect(lb=0.5, conditional=True))


@pytest.mark.parametrize("distribution", THEIRS)
@pytest.mark.parametrize("censoring", ["right", "left", "interval", "entry"])
@pytest.mark.filterwarnings("ignore")
def test_from_lifelines_has_the_same_maximum(distribution, censoring):
    theirs, df = getattr(lifelines, f"{THEIRS[distribution]}Fitter")(alpha=0.1), load_veteran()
    with np.errstate():
        if censoring == "interval":
            start = df["time"] // 30 * 30
            theirs.fit_interval_censoring(start, (start + 30).where(df["died"] == 1, np.inf))
        elif censoring == "entry":
            theirs.fit(df["time"], df["died"], entry=df["time"] * (df["trt"] - 1) / 10, weights=df["trt"])
        else:
            getattr(theirs, f"fit_{censoring}_censoring")(df["time"], df["died"])
    ours = ParametricLRFitter.from_lifelines(theirs)
    assert (ours.alpha, ours.log_likelihood_, ours.AIC_) == pytest.approx(
        (0.1, theirs.log_likelihood_, theirs.AIC_), rel=1e-7
    )
    for name in ("hazard_at_times", "survival_function_at_times", "cumulative_hazard_at_times"):
        pd.testing.assert_series_equal(
            getattr(ours, name)([50.0, 300.0]),
            getattr(theirs, name)(np.array([50.0, 300.0])),
            rtol=1e-3,
            check_names=False,
        )


@pytest.mark.filterwarnings("ignore")
def test_a_formula_matches_lifelines_and_profiles_match_a_general_optimiser():
    df = load_veteran()
    fitter = ParametricLRFitter(calibration="chi2").fit(df, "time", "died", formula="karno + celltype")
    with np.errstate():
        theirs = lifelines.WeibullAFTFitter().fit(df, "time", "died", formula="karno + celltype")
    np.testing.assert_allclose(
        fitter.params_.drop("sigma"), theirs.params_["lambda_"][fitter.params_.index[:-1]], rtol=1e-3
    )
    assert fitter.log_likelihood_ == pytest.approx(theirs.log_likelihood_)
    row = {"karno": 60, "celltype": "large"}
    assert fitter.quantile_interval(0.5, row).iloc[0, 0] == pytest.approx(
        theirs.predict_median(pd.DataFrame([row])).iloc[0], rel=1e-3
    )

    small = ParametricLRFitter(calibration="chi2").fit(df["time"], df["died"], X=df[["karno"]])
    time, karno = df["time"].to_numpy(float), df["karno"].to_numpy()
    for slope in small.confidence_interval_.loc["karno"]:
        best = oracle.maximum(
            lambda p, slope=slope: oracle.log_likelihood(
                "weibull", p[0] + slope * karno, p[1], time, np.where(df["died"], time, np.inf)
            ),
            [2.5, 1],
        )
        assert 2 * (small.log_likelihood_ - best) == pytest.approx(C95, abs=1e-6)
        assert small.test({"karno": slope}).test_statistic == pytest.approx(C95, abs=1e-8)


@pytest.mark.parametrize("distribution", THEIRS)
def test_newton_and_the_bracketed_method_agree(distribution, monkeypatch):
    df = load_channing().query("exit > entry").iloc[::4]
    fitter = ParametricLRFitter(distribution, calibration="chi2").fit(
        df["exit"], df["died"], entry=df["entry"], X=df[["sex"]]
    )

    def results():
        row = {"sex": "Male"}
        return [
            *every_quantity(fitter, [1000], row).ravel(),
            fitter.test(0.01, quantity="hazard", at=1000, X=row).p_value,
        ]

    direct = results()
    stationary = Newton.solve

    def unsolved(self, targets, goal, on_level, start=None):
        return stationary(self, targets, goal, on_level, start)._replace(solved=np.zeros(len(goal), bool))

    monkeypatch.setattr(Newton, "solve", unsolved)
    np.testing.assert_allclose(results(), direct, rtol=1e-7)


def test_exponential_limits_solve_the_poisson_equation():
    failures, exposure = FANS["failed"].sum(), FANS["hours"].sum()
    table = (
        ParametricLRFitter("exponential", calibration="chi2")
        .fit(FANS["hours"], FANS["failed"])
        .hazard_interval([0, 100])
    )
    expected = table.iloc[:, 1:] * exposure
    np.testing.assert_allclose(2 * (expected - failures + failures * np.log(failures / expected)), C95, rtol=1e-8)


@pytest.mark.parametrize("distribution", THEIRS)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_time_unit_only_rescales(distribution, unit):
    times = np.array([500, 5000, 20_000])
    plain, scaled = (
        every_quantity(
            ParametricLRFitter(distribution, calibration="chi2").fit(FANS["hours"] * u, FANS["failed"]), times * u
        )
        for u in (1, unit)
    )
    np.testing.assert_allclose(scaled, plain * np.repeat([1 / unit, 1, 1, unit], 3)[:, None], rtol=1e-8)


@pytest.mark.parametrize("distribution", THEIRS)
def test_no_failures(distribution):
    with pytest.warns(StatisticalWarning, match="exact bound"):
        fitter = ParametricLRFitter(distribution).fit([1000] * 10, [0] * 10)
    np.testing.assert_allclose(fitter.survival_interval(1000), [[1, 0.025 ** (1 / 10), 1]], rtol=1e-7)
    assert fitter.mean_interval().iloc[0, [0, 2]].tolist() == [np.inf, np.inf]
    assert fitter.test(0.9, quantity="survival", at=1000).p_value == pytest.approx(2 * 0.9**10)
    if distribution != "exponential":
        assert fitter.confidence_interval_.loc["sigma"].tolist() == [0, np.inf]
        assert fitter.survival_interval(2000).iloc[0, 1] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_a_group_with_no_failures(distribution):
    time, group = np.array([3, 5, 8] + [10.0] * 7), np.repeat([0, 1], 5)
    with pytest.warns(StatisticalWarning, match="does not exist"):
        fitter = ParametricLRFitter(distribution, calibration="chi2").fit(
            time, time < 10, X=pd.Series(group, name="group")
        )
    estimate, lower, upper = fitter.interval().loc["group"]
    best = oracle.maximum(
        lambda p: oracle.log_likelihood(
            distribution, p[0] + lower * group, p[1], time, np.where(time < 10, time, np.inf)
        ),
        [2, 1],
    )
    assert (estimate, upper, 2 * (fitter.log_likelihood_ - best)) == pytest.approx((np.inf, np.inf, C95))
    alone = ParametricLRFitter(distribution, calibration="chi2").fit(time[:5], time[:5] < 10)
    np.testing.assert_allclose(fitter.interval().loc[["Intercept", "sigma"]], alone.interval(), rtol=1e-6)


@quiet
@pytest.mark.seeds(6)
@pytest.mark.parametrize("kind", ["inspected", "covariate", "entry"])
def test_awkward_samples_have_limits_that_their_tests_confirm(seed, kind):
    rng = np.random.default_rng(seed)
    fitter, n, X = ParametricLRFitter(list(THEIRS)[seed % 4]), rng.choice([6, 10, 25]), None
    lives, end = rng.weibull(1.5, n), rng.uniform(0.3, 1.2)
    lives[:2] = 0.1, 0.25
    if kind == "inspected":
        visit = rng.choice([0.3, 0.6, 1.2], n)
        fitter.fit_interval_censoring(np.where(lives < visit, 0, visit), np.where(lives < visit, visit, np.inf))
    elif kind == "entry":
        fitter.fit(lives.clip(max=end), lives < end, entry=lives.clip(max=end) * rng.random(n))
    else:
        X = [[rng.integers(2)]]
        fitter.fit(lives.clip(max=end), lives < end, X=np.arange(n) >= n // 2)
    for name, at in (("hazard", 0.45), ("survival", 0.45), ("quantile", 0.2)):
        estimate, lower, upper = getattr(fitter, f"{name}_interval")(at, X).iloc[0]
        assert lower < upper and (lower <= estimate <= upper or np.isnan(estimate))
        for limit in (lower, upper):
            at_a_visit = name == "quantile" and np.isclose(limit, [0.3, 0.6, 1.2], rtol=1e-4).any()  # It jumps there.
            if not at_a_visit and 1e-4 < limit < (1 - 1e-9 if name == "survival" else 1e4):
                assert fitter.test(limit, quantity=name, at=at, X=X).test_statistic == pytest.approx(C95, abs=1e-4)


def test_inspections_that_allow_a_flat_curve_have_open_limits():
    fitter = ParametricLRFitter().fit_interval_censoring(
        [0, 100, 0, 200], [100, np.inf, 200, np.inf], weights=[1, 9, 2, 8]
    )
    assert fitter.interval().loc["sigma", "upper"] == fitter.quantile_interval(0.5).iloc[0, 2] == np.inf
    assert fitter.hazard_interval(150).iloc[0, 1] == fitter.quantile_interval(0.01).iloc[0, 1] == 0


def test_the_loglogistic_mean_is_unbounded_once_sigma_can_reach_one():
    fitter = ParametricLRFitter("loglogistic").fit(FANS["hours"], FANS["failed"])
    assert fitter.interval().loc["sigma", "upper"] > 1
    assert fitter.mean_interval().iloc[0, 2] == np.inf


def test_one_side_and_several_rows():
    df = load_veteran()
    fitter = ParametricLRFitter().fit(df[["time", "died", "karno"]], "time", "died")
    table = fitter.survival_interval([0, 100], df[["karno"]].iloc[[3, 5]], alternative="greater")
    assert table.index.tolist() == [(3, 0), (3, 100), (5, 0), (5, 100)]
    assert table.loc[(3, 0)].tolist() == [1, 1, 1] and (table["upper"] == 1).all()
    row, bound = df.iloc[5], table.loc[(5, 100), "lower"]
    assert fitter.test(bound, quantity="survival", at=100, X=row, alternative="greater").p_value == pytest.approx(0.05)


def test_the_joint_region_and_plots(ax):
    fitter = ParametricLRFitter(calibration="chi2").fit(FANS["hours"], FANS["failed"])
    mu, sigma = fitter.confidence_region().to_numpy().T[..., None]
    hours = FANS["hours"].to_numpy(float)
    values = oracle.log_likelihood("weibull", mu, sigma, hours, np.where(FANS["failed"], hours, np.inf))
    np.testing.assert_allclose(fitter.log_likelihood_ - values, -np.log(0.05), rtol=1e-6)
    line = fitter.plot_hazard(ax).lines[0]
    np.testing.assert_allclose(line.get_ydata(), fitter.hazard_at_times(line.get_xdata()))
    assert fitter.plot_survival_function(ax, ci_show=False) is fitter.plot(ax, quantity="quantile", at=0.1) is ax


def test_refusals():
    fitter = ParametricLRFitter()
    with pytest.raises(ConvergenceError, match=r"without bound.*exponential"):
        fitter.fit([1, 2, 3], [0, 0, 1])
    with pytest.raises(ValueError, match="is 0 at row 0"):
        fitter.fit([0, 2, 3])
    with pytest.raises(ValueError, match="above `upper_bound` at row 1"):
        fitter.fit_interval_censoring([1, 5], [2, 3])
    with pytest.raises(ValueError, match="pass `X`"):
        fitter.fit([1, 2, 3, 5], X=[1, 0, 1, 0]).mean_interval()
    with pytest.raises(TypeError, match="WeibullFitter"):
        fitter.from_lifelines(lifelines.KaplanMeierFitter())


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize(
    ("distribution", "empty"), [("weibull", [0]), ("lognormal", [1]), ("loglogistic", [1, 3]), ("exponential", [1])]
)
def test_levels_with_no_failures_have_the_bracketed_methods_limits_without_its_scans(distribution, empty, monkeypatch):
    rng, level = np.random.default_rng(len(empty)), np.arange(24) % 4
    life = rng.weibull(2, 24) * np.exp(level / 3)
    rows = {"durations": life, "events": (rng.random(24) < 0.8) & ~np.isin(level, empty), "X": pd.Categorical(level)}
    X = {"x0": [0, 1, 2]}

    def results():
        fitter = ParametricLRFitter(distribution).fit(**rows)
        limits = (
            fitter.contrast_interval({"x0[T.1]": 1}),
            fitter.quantile_interval(0.1, X),
            fitter.survival_interval(1, X),
        )
        return np.append(np.vstack(limits), fitter.test({"x0[T.2]": 0.5}).test_statistic)

    with monkeypatch.context() as patch:
        patch.setattr(Slices, "span", lambda *_: pytest.fail("The scan ran."))
        fast = results()
    monkeypatch.setattr(Contours, "has_peak_in_tau", property(lambda _: False, lambda *_: None), raising=False)
    np.testing.assert_allclose(fast, results(), rtol=1e-6, atol=1e-8)
