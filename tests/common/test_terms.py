"""Tests of whole terms, and intervals for contrasts, in every fitter with covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import elsurv
from elsurv.exceptions import UnboundedWarning, UnsupportedError
from tests.support import quiet, veteran_design

FORMULA = "karno + celltype + trt"
LARGE, SMALL = "celltype[T.large]", "celltype[T.smallcell]"
DF = veteran_design().assign(old=lambda d: 1 * (d["age"] > 60), new=lambda d: d["trt"] - 1)


def fitted(fitter, formula=FORMULA, df=DF, **options):
    return fitter.fit(df, "time", "died", formula=formula, **options)


def test_cox_terms_and_contrast_against_r():
    """From coxph: drop1, and refits with an offset."""
    cox = fitted(elsurv.CoxPHELFitter(calibration="chi2"))
    tests = cox.term_tests()
    assert list(tests.index) == ["karno", "celltype", "trt"]
    assert_allclose(tests["test_statistic"], [35.2116461, 18.1023704, 1.69741765], rtol=1e-6)
    assert tests["degrees_of_freedom"].tolist() == [1, 3, 1]
    assert_allclose(tests["p"], stats.chi2.sf(tests["test_statistic"], [1, 3, 1]))
    contrast = cox.contrast_interval({LARGE: 1, SMALL: -1})
    assert_allclose(contrast.loc[f"{LARGE} - {SMALL}"], [-0.430354724, -0.956937648, 0.0775697902], rtol=1e-6)


@pytest.mark.parametrize("kind", [elsurv.CoxPHELFitter, elsurv.ParametricLRFitter])
def test_a_term_is_tested_by_leaving_it_out(kind):
    terms = ["celltype", "bs(karno, df=4)", "new", "new:old"]
    full = fitted(kind(calibration="chi2"), " + ".join(terms))
    tests = full.term_tests()
    assert tests["degrees_of_freedom"].to_dict() == dict(zip(terms, [3, 4, 1, 1], strict=True))
    for term in terms:
        without = fitted(kind(calibration="chi2"), " + ".join(other for other in terms if other != term))
        assert tests.loc[term, "test_statistic"] == pytest.approx(2 * (full.log_likelihood_ - without.log_likelihood_))
        assert full.test(term).p_value == full.test({term: 0}).p_value == tests.loc[term, "p"]


def test_columns_of_x_are_terms():
    cox = elsurv.CoxPHELFitter().fit(DF["time"], DF["died"], X=DF[["karno", "celltype", "trt"]])
    pd.testing.assert_frame_equal(cox.term_tests(), fitted(elsurv.CoxPHELFitter()).term_tests())
    each = dict.fromkeys([LARGE, SMALL, "celltype[T.squamous]"], -0.5)
    assert cox.test({"celltype": -0.5, "trt": 0}).test_statistic == cox.test(each | {"trt": 0}).test_statistic


def test_clusters_scale_a_term_and_give_it_the_f_law():
    cox = fitted(elsurv.CoxPHELFitter(), cluster_col="site")
    statistic, degrees, p = cox.term_tests().loc["celltype"]
    assert p == pytest.approx(stats.f.sf(statistic * 20 / (3 * 23), degrees, 20))


@quiet
def test_a_rank_regression_tests_a_term_as_its_coefficients():
    fitter = fitted(elsurv.RankRegELTest(), "karno + celltype")
    each = dict.fromkeys(fitter.params_.index[1:], 0)
    assert fitter.term_tests().loc["celltype", "p"] == pytest.approx(fitter.test(each).p_value)


@quiet
@pytest.mark.parametrize(
    ("fitter", "options", "precision"),
    [
        (elsurv.CoxPHELFitter(), {}, 1e-6),
        (elsurv.CoxPHELFitter(firth=True), {"weights_col": "n"}, 1e-5),
        (elsurv.CoxPHELFitter("breslow"), {"cluster_col": "site", "entry_col": "start", "strata": "celltype"}, 1e-6),
        (elsurv.ParametricLRFitter(), {"entry_col": "start"}, 1e-6),
        (elsurv.ParametricLRFitter("lognormal", calibration="small_sample"), {}, 1e-5),
        (elsurv.CaseWeightedELTest(), {}, 1e-5),
        (elsurv.BuckleyJamesELTest(), {}, 0.02),  # These limits are searched for on a stepped surface.
    ],
)
def test_a_contrast_is_the_coefficient_of_a_recoded_model(fitter, options, precision):
    """The effect of treatment among the old is its main effect once the young are the interaction."""
    recoded = fitted(fitter, "new * I(1 - old)", **options)
    expected = [recoded.interval(alpha=0.1, alternative=side).loc["new"] for side in ("two-sided", "less")]
    model = fitted(fitter, "new * old", **options)
    before = model.interval()
    for side, row in zip(("two-sided", "less"), expected, strict=True):
        found = model.contrast_interval({"new": 1, "new:old": 1}, alpha=0.1, alternative=side)
        assert_allclose(found.loc["new + new:old"], row, atol=precision)
    turned = model.contrast_interval(pd.Series({"new": -2, "new:old": -2}), alpha=0.1)
    assert_allclose(turned.loc["- 2 * new - 2 * new:old"], -2 * expected[0].to_numpy()[[0, 2, 1]], atol=2 * precision)
    pd.testing.assert_frame_equal(model.interval(alpha=0.05), before)


def test_a_contrast_with_the_intercept_is_a_log_scale():
    model = fitted(elsurv.ParametricLRFitter(), "karno")
    found = model.contrast_interval({"Intercept": 1, "karno": 70})
    assert_allclose(np.exp(found), model.scale_interval({"karno": 70}), rtol=1e-6)


def test_two_infinite_coefficients_can_have_a_finite_contrast():
    df = DF.assign(died=DF["died"] * (DF["celltype"] != "adeno"))
    with pytest.warns(UnboundedWarning):
        cox = fitted(elsurv.CoxPHELFitter(calibration="chi2"), "celltype", df)
    others = fitted(elsurv.CoxPHELFitter(calibration="chi2"), "celltype", df.query("celltype != 'adeno'"))
    assert_allclose(cox.contrast_interval({SMALL: 1, LARGE: -1}), others.interval().loc[[SMALL]], rtol=1e-5)
    with pytest.warns(UnboundedWarning, match="no finite estimate"):
        found = cox.contrast_interval({SMALL: 1})
    assert_allclose(found, cox.interval().loc[[SMALL]], rtol=1e-5)


def test_refusals():
    model = fitted(elsurv.ParametricLRFitter())
    for contrast, kind, words in [
        ([1, -1], TypeError, "dict of names"),
        ({"celltype": 1}, ValueError, "no component 'celltype'"),
        ({"karno": 0}, ValueError, "no multiplier but 0"),
        ({"karno": np.inf}, ValueError, "finite"),
        ({"sigma": 1}, UnsupportedError, "quantile_interval"),
    ]:
        with pytest.raises(kind, match=words):
            model.contrast_interval(contrast)
    with pytest.raises(ValueError, match="twice"):
        model.test({"celltype": 0, LARGE: 1})
    with pytest.raises(ValueError, match="no terms"):
        elsurv.ParametricLRFitter().fit(DF["time"], DF["died"]).term_tests()
