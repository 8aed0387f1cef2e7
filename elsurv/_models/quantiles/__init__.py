"""Quantiles and ROC points."""
