"""Data, fits and plain likelihoods that the tests of the parametric fitters share."""

import numpy as np
from scipy import optimize

import elsurv
from elsurv import ParametricLRFitter
from tests.oracles import parametric as oracle

FANS, FLUID = elsurv.datasets.load_genfan(), elsurv.datasets.load_ifluid().query("voltage >= 34")
LIVES = np.c_[3000, 400, np.inf] * np.random.default_rng(1).weibull([0.7, 4, 1], (40, 3))
TIME, MODE = np.minimum(LIVES.min(axis=1), 400), np.where(LIVES.min(axis=1) < 400, 1 + LIVES.argmin(axis=1), 0)


def weibull_log_likelihood(log_scale, log_shape, time, failed):
    """The parameters may be arrays."""
    z = np.exp(log_shape)[..., None] * (np.log(time) - np.asarray(log_scale)[..., None])
    return ((z + np.asarray(log_shape)[..., None] - np.log(time)) * failed - np.exp(z)).sum(axis=-1)


def least(function, start):
    return optimize.minimize(
        function, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-11, "maxfev": 5000}
    ).fun


DISTRIBUTIONS = list(oracle.ERRORS)
THEIRS = {"weibull": "Weibull", "lognormal": "LogNormal", "loglogistic": "LogLogistic", "exponential": "Exponential"}


def every_quantity(fitter, times=(500, 5000, 20_000), X=None):
    tables = [getattr(fitter, f"{name}_interval")(times, X) for name in ("hazard", "survival", "cumulative_hazard")]
    return np.vstack([*tables, fitter.quantile_interval([0.01, 0.5], X), fitter.mean_interval(X)])


def fans(distribution="weibull", **settings):
    return ParametricLRFitter(distribution, **settings).fit_right_censoring(FANS["hours"], FANS["failed"])
