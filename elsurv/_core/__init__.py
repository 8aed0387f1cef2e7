"""The likelihoods that the families of methods share, and the solvers that maximise them under constraints.

Every interval and test in the package rests on the likelihood-ratio statistic W = −2 log R(θ): twice the drop in the
log-likelihood ℓ when the parameter is held at θ. A test computes W at one θ. A confidence limit is a θ at which W
equals a threshold c, such as a χ² quantile. The functions here take arrays and return arrays, and use only numpy and
scipy. Their sources are listed in docs/bibliography.md.

There is a folder for each form of the likelihood:

- `hazard`: the likelihood in the jumps of a cumulative hazard, for parameters that are sums over those jumps.
- `distribution`: the likelihood in the probability masses of a distribution, for means and their contrasts.
- `turnbull`: the likelihood of interval-censored data.

The other files hold tools that any likelihood may use:

- `solvers`: root finders, a line search, the step towards a confidence limit, and shared tolerances.
- `survival`: the Kaplan–Meier product, and running sums.
- `influence`: influence functions and robust variances.
- `no_events`: the exact test for a sample with no events.
- `region`: the boundary of a joint confidence region.

Callers run this package under ``np.errstate(all="ignore")``. Infinities and NaNs arise on purpose, for example at the
edge of the parameter space, and the code tests for them instead of trapping them.
"""
