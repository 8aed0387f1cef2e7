"""Slow, plain solvers that work from the rows by definition. They share no code with elsurv."""
