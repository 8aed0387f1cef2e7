"""Profile-likelihood intervals and tests for Weibull, lognormal, log-logistic and exponential lifetimes.

The model is the accelerated failure time model log T = Intercept + Xβ + σZ, where Z has a known distribution. With y
for standardised log time, and x for the standardised covariates after a leading 1, we write z = τy − x·b and work in
the parameters φ = (b, τ). So τ is proportional to 1/σ, and the log-likelihood ℓ is concave in φ unless entry is
delayed. The likelihood-ratio statistic is W = 2(ℓ̂ − ℓ), where ℓ̂ is the maximum. The confidence limits of a quantity
g(φ), such as a quantile, are its least and greatest values over the region in which W is at most a threshold c.
Newton's method finds them, and a slower search takes over where it fails. By default the signed root r = ±√W is
replaced by the modified signed root r*, which is closer to normal when there are few failures.

What the user calls:

- `fitter`: `ParametricLRFitter`. Its page is built in `report`, and its figures in `plots` and `probability_paper`.
- `composite_fitters`: the fitters of competing failure modes and of two populations.
- `compare`: `compare_distributions`, which ranks several distributions by AIC.

The models, which translate between the user's scales and φ:

- `lifetimes`: reads, standardises and fits the data. `histories` links the rows of one subject.
- `model`: one fit and its coefficients. `shape_scale` gives those their other names, such as shape and scale.
- `quantity_model`: the survival, hazard, quantiles and means of one fit.
- `independent_fits`, `failure_modes`: quantities that depend on several fits.
- `forecast`: prediction limits for the number of future failures.

The mathematics:

- `families`: the distributions of Z.
- `likelihood`, `maximum`: ℓ with its derivatives, and its supremum.
- `quantities`: each quantity g as a function of φ.
- `contour`: limits and tests for one fit, by `newton` or, where that fails, by `slices`.
- `modified_root`: limits and tests from r*.
- `joint`: limits and tests for several independent fits, by `newton` or, where that fails, by `joint_search`.
"""
