"""Censored linear regression, which with a logarithmic response is the accelerated failure time (AFT) model.

The model is y = x′β + error, where y is a transform of a right-censored duration, and the errors have no assumed
distribution. Each estimator (Buckley–James, rank or case-weighted) solves an estimating equation U(β) = 0. A value of β
is tested by the empirical likelihood-ratio statistic W = −2 log R for that equation, and the confidence interval for a
coefficient holds its values at which W, minimised over the other coefficients, is at most a threshold. For most of the
equations W is a step function of β, so the limits have to be searched for. See "Regression" in docs/methods.md.

The files, from the user's call inward, are:

- `fitters`: the three public classes.
- `rows`: reads the arguments of `fit` into distinct rows with standardised covariates.
- `model`: the fitted model, which puts an equation, an estimator and a calibration together.
- `estimators`: the point estimates.
- `profile`: profile limits and tests. It directs the next two files.
- `search`: the steps of the search over a step function.
- `least_squares`: Newton's method for case-weighted least squares, whose statistic is smooth.
- `covariance`: the sandwich covariance that scales the search, and the jackknife covariance.
- `equations`: the estimating equations and their statistics.
- `residuals`: the sorted residuals, with their risk sets and Kaplan–Meier curve.
"""
