"""Constants that the tests of the hazard fitters share."""

LIKELIHOODS = ["poisson", "binomial"]
