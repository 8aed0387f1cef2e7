"""Likelihoods in the jumps of a hazard, which one multiplier tilts. See "Hazard integrals" in docs/methods.md."""
