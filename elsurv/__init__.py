"""Likelihood-ratio (empirical likelihood, Wilks) intervals and tests for censored data."""

from elsurv import datasets, estimands
from elsurv._data.aggregate import aggregate
from elsurv.fitters._curves import KaplanMeierELFitter, NelsonAalenELFitter
from elsurv.fitters._hazard import HazardIntegralELFitter, TwoSampleHazardDiffELFitter
from elsurv.fitters._mean import CensoredMeanELFitter, TwoSampleMeanELFitter
from elsurv.fitters._parametric import ParametricLRFitter
from elsurv.fitters._quantile import QuantileELFitter, ROCELFitter, TwoSampleQuantileELFitter
from elsurv.fitters._regression import BuckleyJamesELTest, CaseWeightedELTest, RankRegELTest
from elsurv.fitters._uncensored import UncensoredMeanELFitter
from elsurv.fitters._wilks import wilks_interval
from elsurv.reporting._compare import compare_groups

__version__ = "0.1.0"

__all__ = [
    "BuckleyJamesELTest",
    "CaseWeightedELTest",
    "CensoredMeanELFitter",
    "HazardIntegralELFitter",
    "KaplanMeierELFitter",
    "NelsonAalenELFitter",
    "ParametricLRFitter",
    "QuantileELFitter",
    "ROCELFitter",
    "RankRegELTest",
    "TwoSampleHazardDiffELFitter",
    "TwoSampleMeanELFitter",
    "TwoSampleQuantileELFitter",
    "UncensoredMeanELFitter",
    "aggregate",
    "compare_groups",
    "datasets",
    "estimands",
    "wilks_interval",
]
