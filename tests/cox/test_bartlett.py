"""The default's Bartlett factor, in joint tests and tests of proportional hazards that rest on single events."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from elsurv import CoxPHELFitter, FineGrayELFitter, compare_groups
from elsurv.estimands import incidence_at, survival_at
from elsurv.exceptions import NotEstimableError
from tests.calibration.cox import rare_levels
from tests.oracles.cox_loops import bartlett_factor
from tests.support import quiet

FORMULA = "a + x + I(x ** 2)"
CURVE = {"x": 0, "I(x ** 2)": 0}
NAME = "a Bartlett-type factor in joint tests"


def draw(n=200, seed=2):
    """Draw untied times, with a skewed x and two rare sites."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"a": np.arange(n) % 2, "x": rng.lognormal(size=n), "start": 0.0, "w": 1})
    df["site"] = np.array(["b", "c", "a"])[np.minimum(np.arange(n) // 5, 2)]
    return df.assign(time=rng.exponential(size=n), died=rng.random(n) < 0.8, count=rng.integers(1, 3, n))


def fits(df, formula=FORMULA, ties="efron", **options):
    fitters = (CoxPHELFitter(ties, calibration=name) for name in ("auto", "chi2"))
    return [fitter.fit(df, "time", "died", formula=formula, **options) for fitter in fitters]


def by_loop(df, fit, which):
    return bartlett_factor(df, np.column_stack([df["a"], df["x"], df["x"] ** 2]), fit.params_.to_numpy(), which)


def test_a_hand_calculation():
    # Two of 2,000 subjects have a level each. A level with one event has an information of about 1, and that event
    # has a Schoenfeld residual of about 1. So each has a leverage of about 1, and the factor is 1 + 2 × 0.9 / 4.
    df = pd.DataFrame({"time": np.arange(2000) + 1.0, "died": True, "site": "a"})
    df.loc[[500, 1500], "site"] = ["b", "c"]
    default, plain = fits(df, "site")
    assert plain.test().test_statistic / default.test().test_statistic == pytest.approx(1.45, abs=0.005)


@pytest.mark.parametrize("n", [200, 3000])
@pytest.mark.parametrize("weights", ["w", "count"])
def test_joint_tests_and_tests_of_slopes_against_a_loop(n, weights):
    df = draw(n).eval(f"w = {weights}").eval("start = time * a / 3")
    default, plain = fits(df, ties="breslow", weights_col="w", entry_col="start")
    for theta, which in ((CURVE, [1, 2]), (None, [0, 1, 2])):
        factor = by_loop(df, plain, which)
        assert factor > 1.02 * default._model.shrinkage**2
        assert default.test(theta).test_statistic == pytest.approx(plain.test(theta).test_statistic / factor)
    factors = [by_loop(df, plain, which) for which in ([0], [1], [2], [0, 1, 2])]
    corrected, uncorrected = (fit.proportional_hazards_test()["test_statistic"] for fit in (default, plain))
    assert_allclose(corrected, uncorrected / factors)
    assert NAME in default.to_markdown() and NAME not in plain.to_markdown()


def test_one_large_sampling_weight_has_high_leverage_in_a_large_sample():
    df = draw(4000).eval("b = index // 2 % 2").eval("w = 1 + 1499 * (time == time.min())").assign(died=True)
    default, plain = fits(df, "a + b", weights_col="w", robust=True)
    factor = bartlett_factor(df, df[["a", "b"]].to_numpy(), plain.params_.to_numpy(), [0, 1], df["w"])
    assert factor > 1.01 and default._model.high_leverage_events.factor([0, 1]) == pytest.approx(factor)


@quiet
@pytest.mark.parametrize("count", [1, 10**6])
def test_a_slope_that_cannot_be_tested_is_left_out_however_it_is_coded(count):
    df = pd.DataFrame({"time": [1, 1, 1, 2, 3, 4, 5], "died": [1, 1, 0, 1, 1, 1, 0], "x": [1, 3, 2, 5, 2, 4, 3]})
    df = df.assign(first=[1, 0, 1, 0, 0, 0, 0], w=count)  # This level is at risk at only one time.
    apart, mixed = (
        fits(df, formula, weights_col="w")[0].proportional_hazards_test()
        for formula in ("x + first", "x + I(x + 3 * first)")
    )
    assert_allclose(mixed.loc["global"], apart.loc["x"], rtol=1e-6)


def test_one_coefficient_takes_no_factor():
    default, plain = fits(draw(3000))
    assert_allclose(default.summary, plain.summary)
    assert NAME not in fits(draw(), "I(x ** 2)")[0].to_markdown()


def test_shrinkage_stands_where_it_is_the_larger():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.integers(2, size=(40, 8)), columns=list("abcdefgh"))
    default, plain = fits(df.assign(time=rng.exponential(size=40), died=True), "a+b+c+d+e+f+g+h")
    assert default.test().test_statistic == pytest.approx(plain.test().test_statistic / (1 + 8 / 39 - 0.02) ** 2)


@pytest.mark.parametrize("n", [400, 20_000])
def test_a_regular_sample_takes_no_factor(n):
    default, plain = fits(draw(n).eval("x = a + sin(x * 100)"), "a + x")
    assert default.test().test_statistic == plain.test().test_statistic and NAME not in default.to_markdown()
    assert default.proportional_hazards_test().equals(plain.proportional_hazards_test())


def test_firths_penalty_and_a_robust_test_of_slopes_take_no_factor():
    df = draw(3000)
    firth = [CoxPHELFitter(firth=True, calibration=name) for name in ("auto", "chi2")]
    assert len({fitter.fit(df, "time", "died", formula=FORMULA).test().test_statistic for fitter in firth}) == 1
    default, plain = fits(df, robust=True)
    assert default.proportional_hazards_test().equals(plain.proportional_hazards_test())


def test_the_bootstrap_takes_the_factor_only_in_the_test_of_slopes():
    df = draw()
    bootstrap = CoxPHELFitter(calibration="bootstrap").fit(df, "time", "died", formula=FORMULA)
    plain = fits(df)[1]
    factors = [by_loop(df, plain, which) for which in ([0], [1], [2], [0, 1, 2])]
    corrected, uncorrected = (fit.proportional_hazards_test()["test_statistic"] for fit in (bootstrap, plain))
    assert max(factors) > 1.1
    assert_allclose(corrected, uncorrected / factors)
    statistic = bootstrap.test(CURVE).test_statistic
    assert statistic == pytest.approx(plain.test(CURVE).test_statistic / bootstrap._model._bartlett_factors[1, 2])
    assert NAME not in bootstrap._model.calibration.description


def test_cut_rows_and_counts_change_nothing():
    df = draw().round({"time": 1}).eval("time = time + 0.1")
    repeated = df.loc[df.index.repeat(df["count"])]
    cut = pd.concat([repeated.eval("time = time / 2").assign(died=False), repeated.eval("start = time / 2")])
    counted, in_pieces = fits(df, weights_col="count")[0], fits(cut, entry_col="start")[0]
    assert NAME in counted.to_markdown()
    assert in_pieces.test(CURVE).test_statistic == pytest.approx(counted.test(CURVE).test_statistic)
    slopes = [fit.proportional_hazards_test("identity") for fit in (counted, in_pieces)]
    assert_allclose(*slopes)


@pytest.mark.parametrize("fitter", [CoxPHELFitter(), FineGrayELFitter(1)])
def test_standardised_estimates_keep_the_test_of_their_term(fitter):
    df = draw().astype({"died": int})
    fit = fitter.fit(df, "time", "died", formula="site + a")
    assert fit._model.high_leverage_events.factor([0, 1]) > 1.1
    estimand = survival_at(0.5) if isinstance(fit, CoxPHELFitter) else incidence_at(0.5, 1)
    assert fit.marginal(estimand, df, "site").test().p_value == pytest.approx(fit.test("site").p_value, rel=1e-5)


@pytest.mark.parametrize("calibration", ["auto", "chi2"])
def test_the_report_has_the_fitters_tests_in_each_subgroup(calibration):
    df = pd.concat([draw(seed=seed).assign(centre=seed) for seed in range(3)]).round({"time": 2})
    options = {"measures": ["hazard_ratio", "proportional_hazards"], "by": "centre", "calibration": calibration}
    report = compare_groups(df, "time", "died", "site", **options)
    for centre, rows in report.summary.query("kind == 'test'").groupby("subgroup"):
        fit = CoxPHELFitter(calibration=calibration).fit(df[df["centre"] == centre], "time", "died", formula="site")
        assert_allclose(rows["p"], [fit.test().p_value, fit.proportional_hazards_test().loc["global", "p"]], rtol=1e-6)
        assert set(rows["calibration"]) == {"small_sample" if calibration == "auto" else "chi2"}
    named = f"{NAME} (hazard ratio); a Bartlett-type factor (test of proportional hazards)"
    assert (named in report.to_markdown()) == (calibration == "auto")


def test_a_report_names_the_factor_only_if_it_has_a_small_arm():
    assert NAME in compare_groups(draw(), "time", "died", "site", measures="hazard_ratio").to_markdown()
    df = draw(600).eval("arm = index % 3")
    report = compare_groups(df, "time", "died", "arm", measures=["hazard_ratio", "proportional_hazards"])
    assert "Bartlett" not in report.to_markdown()


@quiet
def test_rare_levels_seldom_seem_to_break_proportional_hazards():
    p = []
    for run in range(300):
        with contextlib.suppress(NotEstimableError):  # A level may have no events.
            p.append(rare_levels(np.random.default_rng(run), 100, 3, is_of_slopes=True)[1:])
    default, uncorrected = (np.array(p) < 0.05).mean(axis=0)
    assert default < 0.07 and uncorrected > 0.12
