"""The default's correction to the sandwich variance for subjects and clusters of high leverage."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from elsurv import CoxPHELFitter, FineGrayELFitter
from elsurv.estimands import survival_at
from tests.calibration.cox import spline_test
from tests.oracles.cox_loops import bartlett_factor, expanded, sandwich_variances

FORMULA = "a + x + I(x ** 2)"
NAME = "a larger sandwich variance for high leverage"


def draw(n=90, seed=1, cluster_size=3):
    """Draw untied times with two causes and a skewed x. Clusters share much of their x, and of their luck."""
    rng = np.random.default_rng(seed)
    site = np.arange(n) // cluster_size
    df = pd.DataFrame({"a": np.arange(n) % 2, "site": site, "id": np.arange(n), "start": 0.0, "stratum": 0, "w": 1})
    df["x"] = np.exp(0.7 * rng.normal(size=n)[site] + 0.2 * rng.normal(size=n))
    df["time"] = rng.exponential(np.exp(rng.normal(size=n)[site]))
    df["cause"] = rng.choice(3, n, p=[0.2, 0.6, 0.2])
    return df.assign(died=df["cause"] == 1, sampling=rng.lognormal(0, 0.5, n), count=rng.integers(1, 4, n))


def design(df):
    return np.column_stack([df["a"], df["x"], df["x"] ** 2])


def statistic_ratio(default, plain, theta):
    """Return the uncorrected statistic over the default's, apart from the default's shrinkage."""
    factor = default._model.shrinkage
    stretched = {name: factor * value for name, value in theta.items()}
    return plain.test(stretched).test_statistic / default.test(theta).test_statistic / factor**2


def assert_corrected_as(default, plain, bartlett, sandwich, corrected):
    assert_allclose(default.variance_matrix_, sandwich, rtol=1e-6)  # The standard errors stay those of R.
    ratios = corrected.diagonal() / sandwich.diagonal()
    assert ratios.max() > 1.02 and NAME in default.to_markdown() and NAME not in plain.to_markdown()
    assert_allclose([statistic_ratio(default, plain, {name: -1}) for name in default.params_.index], ratios, rtol=1e-6)
    beta = default.params_.to_numpy()[1:]
    wald = [beta @ np.linalg.solve(variance[1:, 1:], beta) for variance in (sandwich, corrected)]
    joint = wald[0] / wald[1] * max(bartlett / default._model.shrinkage**2, 1)
    assert statistic_ratio(default, plain, {"x": 0, "I(x ** 2)": 0}) == pytest.approx(joint, rel=1e-6)


@pytest.mark.parametrize("n", [90, 900])  # In the larger sample, a leverage of twice the mean is not yet high.
@pytest.mark.parametrize("weights", ["w", "sampling"])
@pytest.mark.parametrize("cluster", [None, "site", "id"])
def test_cox_against_a_loop(n, weights, cluster):
    df = draw(n).eval("start = time * (id % 3) / 4")
    options = {"weights_col": weights, "cluster_col": cluster, "entry_col": "start", "subject_col": "id"}
    default, plain = (
        CoxPHELFitter(calibration=name).fit(df, "time", "died", formula=FORMULA, robust=True, **options)
        for name in ("auto", "chi2")
    )
    beta, unit = plain.params_.to_numpy(), df[cluster or "id"]
    variances = sandwich_variances(df.assign(w=df[weights]), design(df), beta, unit, df[weights], bool(cluster))
    bartlett = bartlett_factor(df.assign(w=df[weights]), design(df), beta, [1, 2], df[weights])
    assert_corrected_as(default, plain, bartlett, *variances)


def test_fine_gray_against_a_loop():
    df = draw()
    default, plain = (
        FineGrayELFitter(1, calibration=name).fit(df, "time", "cause", formula=FORMULA) for name in ("auto", "chi2")
    )
    rows = expanded(df)
    fitted = rows, design(rows), plain.params_.to_numpy()
    assert_corrected_as(default, plain, bartlett_factor(*fitted, [1, 2]), *sandwich_variances(*fitted, rows["id"]))


def test_counts_are_that_many_subjects():
    df = draw(50)
    counted = FineGrayELFitter(1).fit(df, "time", "cause", formula=FORMULA, weights_col="count")
    repeated = FineGrayELFitter(1).fit(df.loc[df.index.repeat(df["count"])], "time", "cause", formula=FORMULA)
    assert NAME in counted.to_markdown()
    assert_allclose(counted.interval(), repeated.interval(), rtol=1e-6)


@pytest.mark.parametrize(("formula", "n", "cluster"), [("a + I(id % 5)", 6000, None), ("a", 90, "site")])
def test_nothing_is_added_in_a_large_sample_or_for_clusters_that_are_alike(formula, n, cluster):
    df = draw(n, cluster_size=6).eval("time = id % 7 + id / 1e4")
    default, plain = (
        CoxPHELFitter(calibration=name).fit(df, "time", "died", formula=formula, robust=True, cluster_col=cluster)
        for name in ("auto", "chi2")
    )
    assert NAME not in default.to_markdown()
    assert statistic_ratio(default, plain, {"a": 1}) == pytest.approx(1)


def test_a_contrast_has_the_limits_of_the_same_coefficient():
    df = draw()
    fit, shifted = (
        FineGrayELFitter(1).fit(df, "time", "cause", formula=formula)
        for formula in (FORMULA, "a + x + I((x - 3) ** 2)")
    )
    assert_allclose(fit.contrast_interval({"x": 1, "I(x ** 2)": 6}).iloc[0], shifted.interval().loc["x"], rtol=1e-6)


def test_a_standardised_difference_keeps_the_test_of_its_term():
    df = draw().eval("a = id % 15 == 0")
    fit = CoxPHELFitter().fit(df, "time", "died", formula="a + x", weights_col="sampling")
    assert NAME in fit.to_markdown()
    assert fit.marginal(survival_at(0.5), df, "a").test().p_value == pytest.approx(fit.test("a").p_value, rel=1e-5)


@pytest.mark.parametrize("calibration", ["auto", "chi2"])
def test_the_model_of_a_competing_cause_is_corrected_as_if_it_were_the_one_fitted(calibration):
    df = draw(200)
    fits = [
        CoxPHELFitter(cause=cause, calibration=calibration).fit(df, "time", "cause", formula="a + x", robust=True)
        for cause in (1, 2)
    ]
    (competing,) = fits[0]._model.fit_competing_causes()
    assert_allclose(competing.design_effect.ratio, fits[1]._model.design_effect.ratio, rtol=1e-6)
    assert bool(len(competing.added_influence)) == (calibration == "auto")


def test_quantile_limits_invert_the_corrected_limits_of_survival():
    df = draw()
    fit = CoxPHELFitter().fit(df, "time", "died", formula=FORMULA, weights_col="sampling")
    row, times = {"a": 0, "x": df["x"].max()}, np.sort(df.loc[df["died"], "time"])
    limits = fit.survival_interval(times, row)[["lower", "upper"]].to_numpy()
    for q in (0.1, 0.3, 0.5):
        expected = [np.append(times[column <= 1 - q], np.inf)[0] for column in limits.T]
        assert fit.quantile_interval(q, row)[["lower", "upper"]].to_numpy()[0].tolist() == expected


def test_a_spline_with_no_effect_is_seldom_significant():
    p = np.array([spline_test(np.random.default_rng(run), 200, "fine-gray", skew=1)[1:] for run in range(200)])
    default, uncorrected = (p < 0.05).mean(axis=0)
    assert default < 0.1 and uncorrected > 0.3
