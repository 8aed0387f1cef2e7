"""Printing, plots and the two-arm report. Import the public names from `elsurv`."""
