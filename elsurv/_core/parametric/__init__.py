"""Likelihood-ratio limits in models log T = μ + σZ. See "Parametric models" in docs/methods.md."""
