"""The fitters: arguments in, labelled results out. Import them from `elsurv`."""
