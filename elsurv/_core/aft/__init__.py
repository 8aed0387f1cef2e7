"""Censored linear regression by estimating equations. See "Regression" in docs/methods.md."""
