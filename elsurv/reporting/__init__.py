"""Printing, plots, test results and progress. Import the public names from `elsurv`."""
