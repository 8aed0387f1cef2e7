"""Nonparametric inference for interval-censored data, in which an event is known only to lie between two bounds.

A row says that its w subjects had the event in (L, R]. For a distribution with masses p, the log-likelihood is
ℓ = Σ w log P, where P is the total mass in the row's interval. Its maximum is Turnbull's (1976) estimate, which
`_core.turnbull` computes. Survival at a time and the restricted mean are both linear in the masses, θ = Σ g p for some
function g of time. So they are tested by maximising ℓ subject to a value of θ, which gives the likelihood-ratio
statistic W = −2 log R. The maximum need not be unique, since mass can move between neighbouring bounds without changing
any P. An estimate therefore has an *open range* of values that fit equally well, on which W is 0. The estimate that is
reported is the middle of that range. See "Interval censoring" in docs/methods.md.

There are no fitters here. The `fit_interval_censoring` methods of the other families use these files:

- `reading`: checks their arguments.
- `arm`: one group's estimate, and the function g of each estimand.
- `upper_limit`: the constrained maximisation behind every limit and test of a θ.
- `threshold`: the critical value for survival at a time, which is not always that of χ².
- `mean`: survival at a time, the restricted mean and time lost, in one group or as a contrast of two.
- `quantile`: a quantile of one group.
- `curve`: the whole survival curve, with pointwise limits.
- `logrank`: the log-rank test of several groups.
"""
