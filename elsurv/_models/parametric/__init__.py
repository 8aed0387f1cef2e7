"""Parametric lifetimes."""
