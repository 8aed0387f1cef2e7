"""Empirical likelihood for means, ∫ g(t) dF(t), which include the restricted mean survival time.

The distribution F is taken to have mass only at the observed event times, which are its *support points*, and the
likelihood of the censored data is a function of those masses. Its maximum is the Kaplan–Meier estimate. The statistic
W = −2 log R compares that maximum with the greatest likelihood at which the mean is held at a value θ (Owen 2001,
chapter 6). The constrained maximum has no closed form, and is found by Newton's method in `_core.distribution`. This
folder prepares the support points, with their counts and values of g, for that solver. See "Means" in docs/methods.md.

- `fitters`: the public classes for one censored sample and for two. Start here.
- `model`: `MeanSpec` says what to estimate, and `MeanBatch` fits it to one data set or to many.
- `support`: builds the support points from the tables of events and risk sets.
- `estimand_values`: evaluates the functions g.
- `restriction`: decides where a mean that has no horizon must stop.
- `few_events`: adds support points for unseen events and pseudo-events, which small samples need.
- `horizons`: fits one estimand at many horizons, for the curves that are made of means.

Three files have likelihoods of their own:

- `adjusted`: a contrast of two randomised groups, adjusted for covariates.
- `double_censoring`: a mean of data that are left-censored too.
- `uncensored`: Owen's mean of uncensored rows, with its public class.
"""
