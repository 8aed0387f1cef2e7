"""A fitter's members, arguments and types offer only what it can do."""

import inspect
import pydoc
from typing import get_args

import pandas as pd
import pytest
from sklearn.base import clone

import elsurv
from elsurv.exceptions import UnsupportedError
from tests.support import FITTERS, REGRESSIONS, E, T, fit_arguments, quiet

pytestmark = quiet

ONE_OF_EACH = list({type(fitter): fitter for fitter in FITTERS}.values())
each_fitter = pytest.mark.parametrize("blank", ONE_OF_EACH, ids=lambda fitter: type(fitter).__name__)
ONLY_FOR_SOME_FITS = {"lower_bound", "upper_bound", "log_likelihood_", "median_survival_time_"}
ONLY_FOR_SOME_FITS |= {"lambda_", "mu_", "sigma_", "alpha_", "beta_"}


@each_fitter
def test_every_listed_member_exists(blank):
    fitter = clone(blank).fit(**fit_arguments(blank))
    listed = [name for name in dir(type(fitter)) if not name.startswith("_")]
    assert set(listed) <= set(dir(fitter)) and "fit" in listed
    assert {name for name in listed if not hasattr(fitter, name)} <= ONLY_FOR_SOME_FITS


@pytest.mark.parametrize(
    ("kind", "name", "remedy"),
    [
        (elsurv.KaplanMeierELFitter, "hazard_at_times", "NelsonAalenELFitter"),
        (elsurv.NelsonAalenELFitter, "median_survival_time_", "KaplanMeierELFitter"),
        (elsurv.NelsonAalenELFitter, "hazard_at_times", "smoothed_hazard_"),
        (elsurv.AalenJohansenELFitter, "survival_function_at_times", "cumulative_density_at_times"),
        (elsurv.CoxPHELFitter, "fit_interval_censoring", "ParametricLRFitter"),
        (elsurv.QuantileELFitter, "confidence_region", "one number"),
        (elsurv.TwoSampleParametricLRFitter, "plot_confidence_region", "one number"),
    ],
)
def test_a_member_that_cannot_work_is_not_listed_and_says_what_to_use(kind, name, remedy):
    assert name not in dir(kind) and name not in dir(kind())
    assert f" {name}(self" not in pydoc.render_doc(kind, renderer=pydoc.plaintext)
    with pytest.raises(NotImplementedError, match=remedy):
        getattr(kind(), name)


@each_fitter
def test_each_calibration_in_the_type_is_accepted(blank):
    offered = get_args(inspect.signature(type(blank)).parameters["calibration"].annotation)
    for name in ("auto", "chi2", "small_sample", "bootstrap", "exact"):
        if name in offered:
            assert clone(blank).set_params(calibration=name).calibration == name
        else:
            with pytest.raises(ValueError):
                clone(blank).set_params(calibration=name)


@pytest.mark.parametrize(
    ("fitter", "name", "column_name"),
    [
        *((kind(), "entry", "entry_col") for kind in REGRESSIONS),
        (elsurv.RankRegELTest(), "subjects", "subject_col"),
        (elsurv.FineGrayELFitter(1), "entry", "entry_col"),
        (elsurv.CoxPHELFitter(), "censoring_groups", "censoring_group_col"),
    ],
)
def test_a_refused_column_is_not_in_the_signature_and_is_refused_alike_in_both_forms(fitter, name, column_name):
    df = pd.DataFrame({"t": T, "e": E, "x": [0, 1, 1, 0, 1, 0, 0, 1], "other": 0.0})
    assert not {name, column_name} & set(inspect.signature(fitter.fit).parameters)
    with pytest.raises(UnsupportedError):
        fitter.fit(T, E, X=df["x"], **{name: df["other"]})
    with pytest.raises(UnsupportedError):
        fitter.fit(df, "t", "e", formula="x", **{column_name: "other"})
    fitter.set_params(calibration="chi2")
    assert fitter.fit(T, E, X=df["x"], **{name: None}).params_.equals(fitter.fit(T, E, X=df["x"]).params_)


def test_a_regression_is_not_told_to_fit_a_list_of_estimands():
    with pytest.raises(ValueError, match=r"\. Choose two names with `components=`"):
        elsurv.CoxPHELFitter().fit(T, E, X=[0, 1, 1, 0, 1, 0, 0, 1]).confidence_region()
    with pytest.raises(ValueError, match="Fit a list of two estimands"):
        elsurv.HazardIntegralELFitter().fit(T, E).confidence_region()


@pytest.mark.parametrize("kind", [elsurv.CoxPHELFitter, elsurv.ParametricLRFitter, elsurv.RankRegELTest])
def test_every_regression_labels_its_coefficients_alike(kind):
    fitter = kind().fit(T, E, X=[0, 1, 1, 0, 1, 0, 0, 1])
    assert (fitter.params_.name, fitter.params_.index.name) == ("coef", "covariate")
    assert fitter.params_.to_dict() == fitter.estimate_.to_dict()


def test_results_have_the_public_classes():
    report = elsurv.compare_groups(elsurv.datasets.load_veteran(), "time", "died", "trt", measures=["logrank"])
    assert isinstance(report, elsurv.GroupComparison)
    assert isinstance(elsurv.QuantileELFitter().fit(T, E).test(7), elsurv.LikelihoodRatioResult)
