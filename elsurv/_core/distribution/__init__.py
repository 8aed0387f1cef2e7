"""Empirical likelihood in the probability masses of a distribution, for means and contrasts of means.

A censored sample's distribution has masses p on ordered support points, and its parameter is a mean θ = Σ g p
(Owen 2001, chapter 6). Unlike a hazard integral, a mean has no closed form for its constrained maximum. But as a
function of the survival probabilities between the points, the log-likelihood has a tridiagonal Hessian, so Newton's
method takes time in proportion to the number of points. See "Means" in docs/methods.md.

There are two solvers. The batched one is fast and is tried first, but may give up. The safeguarded one takes one
problem at a time, and handles every case. The files are best read in this order:

- `likelihood`: one sample's log-likelihood, its derivatives, and the notation that the other files use.
- `newton`: Newton's method on several samples, towards a confidence limit or a constrained maximum.
- `constrained`: the maximum under linear constraints, including values of θ at or beyond the edge of its range.
- `safeguarded`: the safeguarded solver, for the limits and tests of one contrast of means or of ratios of means.
- `means`: the estimates and variances of contrasts of means, in many data sets at once.
- `batch_newton`: the steps of `newton`, taken in many problems at once.
- `batch_solver`: the batched solver, which prepares the problems of `means` for `batch_newton`.
- `closed_form`: a series that gives the limits of very large samples with no iteration.
- `one_step`: a mean whose g has one step, such as a survival probability, as a hazard integral.
- `resample`: the bootstrap.
"""
