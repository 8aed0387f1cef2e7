"""The likelihoods: arrays in, arrays out, on numpy and scipy only. Sources are listed in docs/bibliography.md.

Throughout, W is the statistic, −2 log of the likelihood ratio, and c the threshold that it is compared with.
Callers run this package under ``np.errstate(all="ignore")``: infinities mark poles and are tested for, never trapped.
"""
