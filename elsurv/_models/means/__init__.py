"""Means of censored data."""
