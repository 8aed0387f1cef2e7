"""Empirical likelihood for integrals of the hazard, ∫ g(t) dΛ(t), which include the weighted log-rank tests.

The cumulative hazard Λ is taken to jump only at the observed event times, and the likelihood is a function of those
jumps. When the integral is held at a value θ, the best jump at a time with d events among R at risk is d / (R − λg),
where λ is a Lagrange multiplier (Pan and Zhou 2002). Statistics and limits are found by solving for λ, which is done in
`_core.hazard`. This folder prepares the table of (d, R, g) for that solver. See "Hazard integrals" in docs/methods.md.

- `fitters`: the two public classes. Start here.
- `model`: `HazardSpec` says what to estimate, and `HazardBatch` fits it to one data set or to many.
- `rows`: builds the table of (d, R, g), either from each group's integrals or from the scores of a rank test.
- `integrands`: evaluates the functions g.
- `few_events`: adds rows for unseen events and pseudo-events, which small samples need.
- `scores` and `risk_sets`: the scores of a rank test, and the pooled risk sets that they come from.
- `classical_test`: the usual score test, such as the Mantel–Haenszel log-rank test, for comparison.
"""
