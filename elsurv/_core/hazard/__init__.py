"""Empirical likelihood in the jumps of a cumulative hazard (Pan and Zhou 2002).

The parameter is a hazard integral: a weighted sum of the jumps, such as a cumulative hazard or a log-rank contrast.
Under a constraint on it, the maximum of the likelihood has a closed form in the Lagrange multiplier λ. The observed
jumps d / R are "tilted" to d / (R − λg), so only λ has to be found. See "Hazard integrals" in docs/methods.md.

- `tilt` defines the notation and the formulas, and solves for a scalar parameter in many problems at once. Read it
  first.
- `scalar` is a faster shortcut for one problem with a scalar parameter.
- `joint` tests a vector of parameters.
- `integral` has `HazardIntegrals`, which the models use, and which chooses among those three solvers.
- `owen` is Owen's empirical likelihood for an uncensored mean, which is a special case of `joint`.
"""
