"""`compare_groups` and its report, through the public members of the fitters. Import it from `elsurv`."""
