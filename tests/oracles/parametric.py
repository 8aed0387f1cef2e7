"""Location-scale likelihoods from scipy's distributions, and limits by walking round their contours."""

import numpy as np
from scipy import optimize, stats

ERRORS = {"weibull": stats.gumbel_l, "lognormal": stats.norm, "loglogistic": stats.logistic}


def lifetime(distribution, mu, sigma):
    if distribution == "lognormal":
        return stats.lognorm(sigma, scale=np.exp(mu))
    return (stats.weibull_min if distribution == "weibull" else stats.fisk)(1 / sigma, scale=np.exp(mu))


def log_likelihood(distribution, mu, sigma, lower, upper, entry=0.0):
    """Sum over rows, which are the last axis."""
    law = ERRORS[distribution]
    with np.errstate(all="ignore"):
        low, high, start = ((np.log(t) - mu) / sigma for t in (lower, upper, entry))
        inside = law.logsf(low) + np.log(-np.expm1(law.logsf(high) - law.logsf(low)))
        terms = np.where(lower == upper, law.logpdf(low) - np.log(sigma * lower), inside) - law.logsf(start)
    return np.nan_to_num(terms.sum(axis=-1), nan=-np.inf, neginf=-np.inf)


def contour(distribution, mu, sigma, drop, angles, **rows):
    """Return (μ, σ) where the log-likelihood has fallen by `drop`, along rays in (μ/σ, log σ)."""
    centre = np.log(rows["lower"][rows["lower"] > 0]).mean()

    def point(radius):
        scale = sigma * np.exp(radius * np.sin(angles))
        return centre + scale * ((mu - centre) / sigma + radius * np.cos(angles)), scale

    level = log_likelihood(distribution, mu, sigma, **rows) - drop
    near, far = np.zeros(len(angles)), np.full(len(angles), 40.0)
    for _ in range(50):
        middle = (near + far) / 2
        inside = log_likelihood(distribution, *(a[:, None] for a in point(middle)), **rows) >= level
        near, far = np.where(inside, middle, near), np.where(inside, far, middle)
    return point(near)


def extremes(quantity, distribution, mu, sigma, drop, **rows):
    """Return the least and greatest of quantity(law) on the contour."""
    found = []
    for sign in (-1, 1):
        angles = np.linspace(0, 2 * np.pi, 200)
        for _ in range(4):
            with np.errstate(all="ignore"):
                values = sign * quantity(
                    lifetime(distribution, *contour(distribution, mu, sigma, drop, angles, **rows))
                )
            angles = angles[np.nanargmax(values)] + (angles[1] - angles[0]) * np.linspace(-1, 1, 41)
        found.append(sign * np.nanmax(values))
    return found


def maximum(function, start):
    for _ in range(3):
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                lambda p: -function(p), start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
            )
        start = found.x
    return -found.fun
