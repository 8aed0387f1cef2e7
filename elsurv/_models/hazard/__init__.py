"""Hazard integrals and rank tests."""
