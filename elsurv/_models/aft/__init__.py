"""Regression of log time."""
