"""Survival curves, and what is read off them, with likelihood-ratio limits.

A curve is estimated by its hazard: at an event time with d events among R at risk, the cumulative hazard jumps by
h = d / R. To test a value θ of the curve at a time t, the likelihood is maximised over the jumps subject to the curve
passing through θ at t. The likelihood-ratio statistic W is twice the resulting fall in the log-likelihood, and the
confidence interval holds every θ whose W is at most a threshold (Thomas and Grunkemeier 1975). A simultaneous band uses
a larger threshold, and a quantile's interval inverts the same tests along the time axis. See "Whole curves" and
"Quantiles and ROC points" in docs/methods.md.

The Kaplan–Meier and Nelson–Aalen curves, from the public classes down to the arithmetic:

- `fitters`: `KaplanMeierELFitter` and `NelsonAalenELFitter`.
- `survival`: one sample's curve, under right or left censoring, or with exact binomial limits.
- `restricted_mean`: hands a curve's rows to the model of their restricted mean.
- `band`: the critical value of a simultaneous band.
- `cell_curves`: the curves of several groups or data sets on the time axis, with the rules for the ends of follow-up.
- `cumulative`: limits and tests of a cumulative hazard after any number of jumps, with the small-sample correction.
- `prefix_tables`: chooses a solver for each of the resulting optimisation problems.
- `prefixes`: solves all the problems of one long curve together, by power series.

Quantiles and ROC points:

- `quantile_fitters`: `QuantileELFitter`, `TwoSampleQuantileELFitter` and `ROCELFitter`.
- `quantile_model`: their models, with the warnings and refusals.
- `quantile_search`: the tests and limits of a quantile, and of the difference or ratio of two.
- `roc`: the test and limits of a point on the ROC curve.
- `quantile_calibration`: the small-sample correction and the design effect of the two-sample tests.

Other curves, each with a file for its model and one for its public class:

- `contrast` and `contrast_fitter`: the difference or ratio of two survival curves, and the maximal test.
  `two_curves` finds their limits and statistics at all times from those of each curve.
- `incidence` and `incidence_fitter`: the Aalen–Johansen cumulative incidence of one cause among several.
- `recurrent` and `recurrent_fitter`: the mean cumulative function of recurrent events.
"""
