"""Whole curves."""
