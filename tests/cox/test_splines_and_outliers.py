"""Covariates whose values span many orders of magnitude: the columns of a spline basis, and real outliers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from elsurv import CoxPHELFitter, FineGrayELFitter, fit_many
from elsurv.datasets import load_pbc, load_rotterdam
from elsurv.exceptions import NotEstimableError, NotesWarning, UnboundedWarning

TRIAL = load_pbc().dropna()
SPLINES = "bs(bili, df=4) + bs(age, df=4)"
# From R survival 3.5-3.
COEFFICIENTS = [1.7498023, 6.5907519, 3.5621821, 5.0894626, 2.0948326, 1.7206832, 3.7310176, 2.1122508]
ERRORS = [0.92298408, 0.96337813, 1.4316886, 1.0434494, 2.1776653, 1.2471859, 1.9028655, 1.5935776]
ROBUST_ERRORS = [1.2715218, 1.0587993, 1.8723107, 1.1743937, 1.8946889, 1.0689699, 1.7823986, 1.4579587]


def draw(n, seed=0):
    """Draw a sample, sorted by time, in which the hazard rises with x and y. Its first row has an event."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"x": rng.normal(size=n), "y": rng.normal(size=n), "died": rng.random(n) < 0.7})
    df = df.assign(time=rng.exponential(np.exp(-df["x"] - 0.5 * df["y"]))).sort_values("time", ignore_index=True)
    return df.assign(died=df["died"] | (df.index == 0))


def cox(df, formula="x + y", **options):
    return CoxPHELFitter(calibration="chi2").fit(df, "time", "died", formula=formula, **options)


def with_truncated_powers(df):
    """Add the orthonormal columns a to d, which span the same functions of x as bs(x, df=4)."""
    u = (df["x"] - df["x"].median()) / df["x"].std()
    powers = np.column_stack([u, u**2, np.minimum(u, 0) ** 3, np.maximum(u, 0) ** 3])
    return df.join(pd.DataFrame(np.linalg.qr(powers - powers.mean(axis=0))[0], columns=list("abcd")))


@pytest.mark.parametrize(("robust", "errors"), [(False, ERRORS), (True, ROBUST_ERRORS)])
def test_splines_against_r(robust, errors):
    fit = cox(TRIAL, SPLINES, robust=robust)
    assert_allclose(fit.params_, COEFFICIENTS, rtol=1e-6)
    assert_allclose(fit.standard_errors_, errors, rtol=1e-6)


def test_fine_gray_and_fit_many_take_the_same_splines():
    fine_gray = FineGrayELFitter(1).fit(TRIAL, "time", "died", formula=SPLINES)  # With no other cause, this is Cox's.
    assert_allclose(fine_gray.standard_errors_, ROBUST_ERRORS, rtol=1e-6)
    table = fit_many(CoxPHELFitter(), TRIAL.assign(study=1), "time", "died", by="study", formula=SPLINES)
    assert_allclose(table["estimate"], COEFFICIENTS, rtol=1e-6)


@pytest.mark.parametrize("n", [100, 101, 1000, 10_000])
@pytest.mark.parametrize("skew", [0.01, 1, 2])
def test_a_spline_gives_the_fit_of_truncated_powers(n, skew):
    df = draw(n, seed=n).eval(f"x = exp({skew} * x)")
    df = with_truncated_powers(df)
    spline, plain = (cox(df, f"y + {terms}", robust=True) for terms in ("bs(x, df=4)", "a+b+c+d"))
    assert spline.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-7)
    assert_allclose(spline.interval().loc["y"], plain.interval().loc["y"], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("bs(nodes, df=5)", r"collinear.* knot on another or on the boundary\. Lower `df`"),  # R gives NA here.
        ("bs(-nodes, df=5)", r"is constant.* Lower `df`"),
        ("cr(nodes, df=4)", "Give the spline constraints='center'"),
        ("cr(grade, knots=[2.3, 2.6], constraints='center')", "Lower `df`"),
        ("poly(grade, 2)", "Lower the degree"),
        ("age + I(2 * age)", r"Remove it\."),
        ("age + I(0 * age)", "needs no column of ones"),
    ],
)
def test_a_redundant_column_of_a_basis_has_a_remedy_that_can_be_followed(formula, remedy):
    with pytest.raises(NotEstimableError, match=remedy):
        cox(load_rotterdam(), formula)


@pytest.mark.parametrize("n", [60, 10_000])
@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("n_outliers", [1, 12])
def test_censored_outliers_with_no_hazard_change_nothing(n, is_binary, n_outliers):
    df = draw(n)
    df["x"] = 1.0 * (df["x"] > 0) if is_binary else df["x"]
    outliers = df.tail(n_outliers).assign(x=-1e7, died=False)
    with_them, without = cox(pd.concat([df, outliers])), cox(df)
    assert_allclose(with_them.interval(), without.interval(), rtol=1e-5)
    assert_allclose(with_them.standard_errors_, without.standard_errors_, rtol=1e-5)
    with pytest.raises(NotEstimableError, match=r"'x' has the value -200000000, which is over 1e\+08 times"):
        cox(pd.concat([df, outliers.assign(x=-2e8)]))


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1e9, 1), (0, 1e-9), (0, 1e9)])
def test_the_limit_for_an_outlier_is_in_deviations_of_the_other_values(origin, unit):
    def with_outlier(distance):
        x = np.where(np.arange(60) == 30, distance, np.resize([0, 0, 0, -3, 3], 60))
        return draw(60).assign(x=origin + unit * x)

    cox(with_outlier(2.9e8))
    with pytest.raises(NotEstimableError, match="times as far out as is typical"):
        cox(with_outlier(3.1e8))


@pytest.mark.parametrize("n", [60, 10_000])
def test_one_code_is_an_outlier_beside_one_row_of_a_rare_level(n):
    df = draw(n)
    with pytest.raises(NotEstimableError, match="code for missing"):
        cox(df.assign(x=1.0 * (df.index == 31) + 1e12 * (df.index == 32)))


def test_outliers_with_events_act_as_an_indicator_and_leave_the_other_errors_alone():
    df = draw(100)
    is_coded = df.index % 4 == 2
    coded = cox(df.assign(x=np.where(is_coded, 9e7, df.index % 2)), robust=True)
    indicator = cox(df.assign(x=is_coded), robust=True)
    assert_allclose(coded.standard_errors_ * [9e7, 1], indicator.standard_errors_, rtol=1e-5)
    assert_allclose(coded.interval().loc["y"], indicator.interval().loc["y"], rtol=1e-5)


def test_an_outlier_with_the_first_event_is_refused_once_it_costs_the_information_its_digits():
    df = draw(60)
    fit = cox(df.assign(x=df["x"].mask(df.index == 0, 1e6)))  # It has all the hazard, so its event says nothing.
    assert_allclose(fit.standard_errors_, cox(df[1:]).standard_errors_, rtol=1e-4)
    with pytest.raises(NotEstimableError, match=r"'x' has a value so far from the rest .* code for missing"):
        cox(df.assign(x=df["x"].mask(df.index == 0, 2e7)), "y + x")


def test_values_that_differ_only_by_rounding_do_not_make_outliers_of_the_rest():
    df = draw(60).assign(x=np.resize([0.3, 0.3, 0.1 + 0.2, 0.1 + 0.2, 1], 60))
    assert_allclose(cox(df).interval(), cox(df.round({"x": 1})).interval(), rtol=1e-9)


@pytest.mark.parametrize("n_coded", [45, 70])
@pytest.mark.parametrize("code", [99_999, 999_999, -9_999_999, 1e9, 1e18])
@pytest.mark.parametrize("is_exact", [True, False])
def test_a_common_code_is_refused_if_the_other_values_determine_the_fit(n_coded, code, is_exact):
    df = draw(100)
    is_coded = df.index >= 100 - n_coded
    codes = code * (1 if is_exact else 1 + df.index / 100)
    df = df.assign(x=np.where(is_coded, codes, 1.0 * (df["x"] > 0.5)), died=df["died"] & ~is_coded)
    df["x"] = np.where(is_coded | (code < 0), df["x"], 1 - df["x"])  # The effect gives the coded rows no hazard.
    with pytest.raises(NotEstimableError, match=r"'x' has the value .* between 0 and 1 that .* code for missing"):
        cox(df, "y + x")
    with pytest.raises(NotEstimableError, match="cannot tell them apart"):
        cox(df.assign(count=1000), weights_col="count")
    with pytest.warns(NotesWarning, match="2 have no result"):
        fit_many(CoxPHELFitter(), pd.concat([df.assign(k=0), df.assign(k=1)]), "time", "died", by="k", formula="x")


def test_a_common_code_whose_rows_have_events_acts_as_an_indicator():
    df = draw(100)
    is_coded = df.index % 3 > 0
    coded, indicator = cox(df.assign(x=np.where(is_coded, 1e9, df.index % 2))), cox(df.assign(x=is_coded))
    assert_allclose(coded.interval().mul([1e9, 1], axis=0), indicator.interval(), rtol=1e-6)


def test_two_close_values_in_the_tail_of_a_spline_are_not_taken_for_a_code():
    rng = np.random.default_rng([713, 94])
    x, luck, _ = np.exp(rng.normal(size=200)), rng.normal(size=200), rng.exponential(size=200)
    life, censoring = -stats.norm.logcdf(luck) * np.exp(0.3 * x), rng.uniform(0.2, 3, 200)
    df = pd.DataFrame({"x": x, "time": np.minimum(life, censoring), "died": life <= censoring})
    df = with_truncated_powers(df)
    spline, plain = (cox(df, terms) for terms in ("bs(x, df=4)", "a + b + c + d"))
    assert spline.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-7)


@pytest.mark.parametrize("values", [[0, 1e-17, 1], [3000.3, 3000.1 + 0.2, 3001], [0, 0.01, 1]])
def test_a_monotone_likelihood_is_not_taken_for_a_code(values):
    df = draw(60).assign(x=np.resize(values, 60))
    with pytest.warns(UnboundedWarning, match="monotone in 'x'"):
        cox(df.assign(died=df["died"] & (df.index % 3 < (1 if values[1] == 0.01 else 2))))
