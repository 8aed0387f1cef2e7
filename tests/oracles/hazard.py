"""Hazard likelihoods from their definitions."""

import numpy as np
from scipy import optimize, special


def table(durations, events, entry=None, weights=None):
    """Return the event times, event counts and risk sets, by counting rows."""
    events = np.asarray(events, bool)
    entry = np.full(len(events), -np.inf) if entry is None else entry
    weights = np.ones(len(events)) if weights is None else weights
    times = np.unique(durations[events])
    d = np.array([weights[events & (durations == t)].sum() for t in times])
    at_risk = np.array([weights[(entry < t) & (t <= durations)].sum() for t in times])
    return times, d, at_risk


def log_likelihood(jumps, d, at_risk, binomial):
    rest = special.xlog1py(at_risk - d, -jumps) if binomial else -at_risk * jumps
    return np.sum(special.xlogy(d, jumps) + rest)


def statistic(d, at_risk, g, theta, binomial):
    """Maximise over the jumps themselves, subject to Σ g x = θ. No multiplier is used."""

    def jumps(y):
        return -np.expm1(-np.exp(y)) if binomial else np.exp(y)

    hazard = d / at_risk
    top = log_likelihood(hazard, d, at_risk, binomial)
    start = np.log(-np.log1p(-np.minimum(hazard, 0.9)) if binomial else hazard)
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda y: top - log_likelihood(jumps(y), d, at_risk, binomial),
            start,
            method="SLSQP",
            bounds=[(-30, 3.4)] * len(d),
            constraints={"type": "eq", "fun": lambda y: np.exp(y) @ g - theta},
            options={"ftol": 1e-13, "maxiter": 500},
        )
    assert np.abs(np.exp(found.x) @ g - theta).max() < 1e-8
    return 2 * found.fun


def survival_statistic(rows, time, survival):
    """Test S(time) = survival in data with no delayed entry, by bisection on the multiplier."""
    times, d, at_risk = table(**rows)
    d, at_risk = d[times <= time], at_risk[times <= time]
    if not len(d):
        weights = rows.get("weights", np.ones(len(rows["durations"])))
        return -2 * np.log(survival) * weights[rows["durations"] >= min(time, rows["durations"].max())].sum()
    floor = (d - at_risk).max()
    shift = optimize.brentq(lambda w: np.prod(1 - d / (at_risk + w)) - survival, floor, 1e12, xtol=1e-14, maxiter=500)
    return 2 * (log_likelihood(d / at_risk, d, at_risk, True) - log_likelihood(d / (at_risk + shift), d, at_risk, True))
