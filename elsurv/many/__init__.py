"""Many fits in one call: an unfitted fitter in, and a tidy frame out."""
