"""Curves, quantiles, means and the log-rank test of interval-censored rows."""
