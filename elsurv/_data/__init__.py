"""Validation, risk tables and design matrices: the only place that reads user input."""
