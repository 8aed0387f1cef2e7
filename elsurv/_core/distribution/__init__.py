"""Likelihoods in the masses of a distribution. See "Means" in docs/methods.md."""
