"""Likelihood-ratio (empirical likelihood, Wilks) intervals and tests for censored data."""

from elsurv import datasets, estimands, exceptions
from elsurv._aft.fitters import BuckleyJamesELTest, CaseWeightedELTest, RankRegELTest
from elsurv._cox.cox_fitter import CoxPHELFitter
from elsurv._cox.fine_gray_fitter import FineGrayELFitter
from elsurv._cox.marginal_result import MarginalResult
from elsurv._curves.contrast_fitter import TwoSampleSurvivalELFitter
from elsurv._curves.fitters import KaplanMeierELFitter, NelsonAalenELFitter
from elsurv._curves.incidence_fitter import AalenJohansenELFitter
from elsurv._curves.quantile_fitters import QuantileELFitter, ROCELFitter, TwoSampleQuantileELFitter
from elsurv._curves.recurrent_fitter import MeanCumulativeELFitter
from elsurv._data.aggregate import aggregate
from elsurv._hazard.fitters import HazardIntegralELFitter, TwoSampleHazardDiffELFitter
from elsurv._k_sample import KSampleELFitter
from elsurv._mean.fitters import CensoredMeanELFitter, TwoSampleMeanELFitter
from elsurv._mean.uncensored import UncensoredMeanELFitter
from elsurv._parametric.compare import compare_distributions
from elsurv._parametric.composite_fitters import FailureModesLRFitter, TwoSampleParametricLRFitter
from elsurv._parametric.fitter import ParametricLRFitter
from elsurv._wilks import wilks_interval
from elsurv.many._fit_many import fit_many
from elsurv.many._screen import screen
from elsurv.reporting._page import Page
from elsurv.reporting._result import LikelihoodRatioResult
from elsurv.trial._compare import compare_groups
from elsurv.trial._planning.demonstration import demonstration_plan
from elsurv.trial._planning.plan import TrialPlan
from elsurv.trial._report import GroupComparison

__version__ = "0.4.0"

__all__ = [
    "AalenJohansenELFitter",
    "BuckleyJamesELTest",
    "CaseWeightedELTest",
    "CensoredMeanELFitter",
    "CoxPHELFitter",
    "FailureModesLRFitter",
    "FineGrayELFitter",
    "GroupComparison",
    "HazardIntegralELFitter",
    "KSampleELFitter",
    "KaplanMeierELFitter",
    "LikelihoodRatioResult",
    "MarginalResult",
    "MeanCumulativeELFitter",
    "NelsonAalenELFitter",
    "Page",
    "ParametricLRFitter",
    "QuantileELFitter",
    "ROCELFitter",
    "RankRegELTest",
    "TrialPlan",
    "TwoSampleHazardDiffELFitter",
    "TwoSampleMeanELFitter",
    "TwoSampleParametricLRFitter",
    "TwoSampleQuantileELFitter",
    "TwoSampleSurvivalELFitter",
    "UncensoredMeanELFitter",
    "aggregate",
    "compare_distributions",
    "compare_groups",
    "datasets",
    "demonstration_plan",
    "estimands",
    "exceptions",
    "fit_many",
    "screen",
    "wilks_interval",
]
