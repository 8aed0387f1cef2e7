"""The nonparametric likelihood of interval-censored data, and its maximum, which is Turnbull's (1976) estimate.

Each row of the data says only that an event fell in an interval (L, R], so its likelihood is the probability that the
distribution gives to that interval. Most of the candidate support points end up with no mass. The solver therefore
takes Newton's steps on a small working set of points, which it revises as it goes. The same solver finds the estimate
and the constrained maxima that confidence limits need. See "Interval censoring" in docs/methods.md.

- `likelihood`: the log-likelihood on a given set of support points, and its Hessian.
- `active_set`: the solver, which maximises the log-likelihood plus a multiple of a mean.
- `estimate`: Turnbull's estimate, and the support points that the constrained maxima need.
"""
