"""Likelihood-ratio (empirical likelihood, Wilks) intervals and tests for censored data."""

from elsurv import datasets, estimands
from elsurv.fitters._hazard import HazardIntegralELFitter, TwoSampleHazardDiffELFitter

__version__ = "0.1.0"

__all__ = [
    "HazardIntegralELFitter",
    "TwoSampleHazardDiffELFitter",
    "datasets",
    "estimands",
]
