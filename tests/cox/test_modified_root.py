"""The default's modified signed root, for one coefficient or contrast of a fit that extrapolates to some subjects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from elsurv import CoxPHELFitter, FineGrayELFitter, fit_many, screen
from elsurv._cox import modified_root
from elsurv.estimands import incidence_at, restricted_mean, survival_at
from tests.oracles.cox_loops import root_shifts
from tests.support import quiet

NAMES = ["a", "x", "x2", "x3"]
FORMULA = " + ".join(NAMES)
NAME = "the modified signed root"
Z = stats.norm.isf(0.025)


def draw(n=120, seed=3):
    """Draw untied times. The hazard falls with a skewed x, so its largest values are far from every event."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"a": np.arange(n) % 2, "x": rng.lognormal(size=n), "start": 0.0, "w": 1})
    life, censoring = rng.exponential(np.exp(0.4 * df["x"])), rng.uniform(0.2, 3, n)
    df = df.assign(time=np.minimum(life, censoring), died=life <= censoring, count=rng.integers(1, 3, n))
    return df.assign(x2=df["x"] ** 2 / 10, x3=df["x"] ** 3 / 100)


def fits(df, formula=FORMULA, **options):
    fitters = (CoxPHELFitter("breslow", calibration=name) for name in ("auto", "chi2"))
    return [fitter.fit(df, "time", "died", formula=formula, **options) for fitter in fitters]


@np.errstate(all="ignore")
def shifts_of(fit):
    return np.array([[fit._model.root_shift(j, side) for side in (-1, 1)] for j in range(len(fit.params_))])


@pytest.mark.parametrize(("full", "made"), [(-0.3, 0), (0.04, 0), (0.08, 0.06), (0.3, 0.3), (1.4, 1)])
def test_a_shift_by_hand(full, made):
    # The other coefficient's information is 4 times as large at the limit, so q = t / 2 and r − r* = log(2r / t) / r.
    wald = 2 * Z * np.exp(-Z * full)
    information = np.array([[[9.0, 1], [1, 2]], [[7, 3], [3, 8]]])[:, None]
    shift = modified_root.root_shift(np.array([0]), np.ones(1), np.array([1 + wald]), *information, np.ones(1))
    assert shift == pytest.approx(made)
    assert modified_root.shifted_threshold(9.0, made) == pytest.approx((3 + made) ** 2)


@pytest.mark.parametrize("seed", [0, 4, 6])
def test_a_fit_that_barely_extrapolates_takes_part_of_its_shifts(seed):
    df = draw(60, seed)
    default, plain = fits(df, "x + x2")
    shrinkage = default._model.shrinkage
    expected = np.array([root_shifts(df, df[["x", "x2"]].to_numpy(), j, shrinkage) for j in range(2)])
    assert_allclose(shifts_of(default), expected, atol=1e-4)
    assert expected[1, 1] > 0.01 and NAME in default.to_markdown()
    upper = default.interval().loc["x2", "upper"]
    plain_root = np.sqrt(plain.test({"x2": upper * shrinkage}).test_statistic)
    assert plain_root / shrinkage - expected[1, 1] == pytest.approx(Z, abs=1e-4)
    assert default.test({"x2": upper}).p_value == pytest.approx(0.05, abs=1e-6)
    twice = pd.concat([df.assign(study=0), df.assign(study=1)])
    table = fit_many(CoxPHELFitter(), twice, "time", "died", by="study", formula="x + x2")
    assert_allclose(table["upper"][:2], default.interval()["upper"], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 8, 12])
@pytest.mark.parametrize("weights", ["w", "count"])
def test_tests_and_limits_against_a_general_optimiser(weights, seed):
    df = draw(seed=seed).eval(f"w = {weights}").eval("start = time * a / 3")
    default, plain = fits(df, weights_col="w", entry_col="start")
    shrinkage, largest = default._model.shrinkage, 0
    for j, name in enumerate(NAMES):
        shifts = root_shifts(df, df[NAMES].to_numpy(), j, shrinkage)
        for shift, limit in zip(shifts, default.confidence_intervals_.loc[name], strict=True):
            plain_root = np.sqrt(plain.test({name: limit * shrinkage}).test_statistic)
            assert plain_root / shrinkage - shift == pytest.approx(Z, abs=1e-4)
            assert default.test({name: limit}).p_value == pytest.approx(0.05, abs=1e-6)
        largest = max(largest, *shifts)
    assert largest > 0.2
    assert_allclose(default.params_, plain.params_)
    assert NAME in default.to_markdown() and NAME not in plain.to_markdown()


def test_a_robust_fit_finds_its_shifts_at_its_own_limits():
    df = draw()
    default = fits(df, robust=True)[0]
    model = default._model
    expected = [
        root_shifts(df, df[NAMES].to_numpy(), j, model.shrinkage, model.design_effect.ratio[0, j]) for j in range(4)
    ]
    assert np.max(expected) > 0.2
    assert_allclose(shifts_of(default), expected, atol=1e-4)


def test_the_root_is_shifted_by_as_much_at_every_level_and_stops_at_zero():
    default, plain = fits(draw(2000).query("x < 3 or x > 9").eval("died = died and x < 10"))
    (j, column), shift = np.unravel_index(shifts_of(default).argmax(), (4, 2)), shifts_of(default).max()
    assert shift > 0.7 and default._model.shrinkage == 1
    for root in (0.7, 1.5, 4):
        limit = plain.interval(alpha=2 * stats.norm.sf(root)).iloc[j, 1 + column]
        statistic = default.test({NAMES[j]: limit}).test_statistic
        assert statistic == pytest.approx(max(root - shift, 0) ** 2, abs=1e-5)


def test_a_contrast_has_the_limits_of_a_recoded_coefficient():
    df = draw()
    contrast = fits(df)[0].contrast_interval({"x": 1, "x2": 0.8, "x3": 0.5})
    recoded = fits(df.eval("x2 = x2 - 0.8 * x").eval("x3 = x3 - 0.5 * x"))[0]
    assert shifts_of(recoded)[1].max() > 0.1
    assert_allclose(contrast.iloc[0], recoded.interval().loc["x"], rtol=1e-5)


@quiet
def test_batches_agree_with_single_fits():
    parts = [draw(seed=seed).assign(study=seed) for seed in range(12)]
    table = fit_many(CoxPHELFitter(), pd.concat(parts), "time", "died", by="study", formula=FORMULA)
    alone = [CoxPHELFitter().fit(part, "time", "died", formula=FORMULA) for part in parts]
    assert sum(shifts_of(fit).any() for fit in alone) > 6
    assert_allclose(table[["estimate", "lower", "upper"]], pd.concat(fit.interval() for fit in alone), rtol=1e-4)
    assert_allclose(table["p"], pd.concat(fit.summary["p"] for fit in alone), rtol=1e-4)


@quiet
def test_a_screen_agrees_with_single_fits():
    df = draw()
    features = pd.DataFrame({power: df["x"] ** power for power in (0.5, 2.5, 3, 3.5)}).rename(columns=str)
    table = screen(CoxPHELFitter(), df["time"], df["died"], features, X=df[["x", "x2"]]).loc[features.columns]
    alone = [CoxPHELFitter().fit(df["time"], df["died"], X=features[[name]].join(df[["x", "x2"]])) for name in features]
    assert sum(shifts_of(fit)[0].any() for fit in alone) > 1
    assert_allclose(table["p"], [fit.summary["p"].iloc[0] for fit in alone], rtol=1e-4)


@pytest.mark.parametrize("estimand", [survival_at(1), incidence_at(1), restricted_mean(1)])
@pytest.mark.parametrize("contrast", ["difference", "ratio"])
@pytest.mark.parametrize("reference", [0, 1])
def test_a_standardised_contrast_keeps_the_test_of_its_coefficient(estimand, contrast, reference):
    df = draw(seed=0).eval("high = 1 * (x > 2)")
    fit = CoxPHELFitter().fit(df, "time", "died", formula=f"high + {FORMULA}")
    assert fit.params_["high"] < 0 and shifts_of(fit)[0, 1] > 0.2
    result = fit.marginal(estimand, df, "high", contrast=contrast, reference=reference)
    assert result.test().p_value == pytest.approx(fit.test("high").p_value, rel=1e-5)
    for limit in result.interval().iloc[-1, 1:]:
        assert result.test(limit).p_value == pytest.approx(0.05, abs=1e-4)


def test_a_standardised_contrast_takes_the_shifts_of_its_mean_log_hazard_ratio():
    df = draw(seed=5).eval("high = 1 * (x > 2)")
    fit = CoxPHELFitter().fit(df, "time", "died", formula=f"high + high:a + {FORMULA}")
    centred = CoxPHELFitter().fit(df, "time", "died", formula=f"high + I(high * (a - 0.5)) + {FORMULA}")
    expected = shifts_of(centred)[0]
    assert centred.params_.index[0] == "high" and expected.max() > 0.2
    model = fit.marginal(incidence_at(1), df, "high")._model
    assert_allclose([model._root_shift(2, side) for side in (-1, 1)], expected, atol=1e-5)


def test_a_fit_that_does_not_extrapolate_is_left_alone():
    default, plain = fits(draw(3000), "a + x")
    assert default.summary.equals(plain.summary) and NAME not in default.to_markdown()


@quiet
def test_firths_penalty_the_bootstrap_and_an_infinite_estimate_take_no_shift():
    df = draw()
    for fitter in (CoxPHELFitter(firth=True), CoxPHELFitter(calibration="bootstrap")):
        assert not shifts_of(fitter.fit(df, "time", "died", formula=FORMULA)).any()
    monotone = fits(df.eval("died = died and a == 0"))[0]
    assert not shifts_of(monotone).any() and NAME not in monotone.to_markdown()
    assert shifts_of(FineGrayELFitter(1).fit(df.astype({"died": int}), "time", "died", formula=FORMULA)).any()
