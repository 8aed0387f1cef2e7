"""The best Wald forms, written out. Each returns the signed z of the estimate against the truth, or NaN."""

import numpy as np
from scipy import special


def table(rows, at=None, events=None):
    """Return the event times, or those given, with their event counts and risk sets."""
    durations = rows["durations"]
    failed = np.sort(durations[rows["events"] > 0 if events is None else events])
    times = np.unique(failed) if at is None else at
    entered = np.sort(rows["entry"]).searchsorted(times) if "entry" in rows else len(durations)
    return (
        times,
        failed.searchsorted(times, side="right") - failed.searchsorted(times),
        entered - np.sort(durations).searchsorted(times),
    )


def up_to(rows, horizon):
    times, d, at_risk = table(rows)
    return (column[times <= horizon + 1e-9] for column in (times, d, at_risk))


def arm(rows, group):
    return {key: values[rows["groups"] == group] for key, values in rows.items()}


def survival(rows, horizon):
    """Return the estimate and Greenwood's variance."""
    _, d, at_risk = up_to(rows, horizon)
    estimate = np.prod(1 - d / at_risk)
    return estimate, estimate**2 * np.sum(d / (at_risk * np.maximum(at_risk - d, 1)))


def cumulative_hazard(rows, horizon):
    _, d, at_risk = up_to(rows, horizon)
    return np.sum(d / at_risk), np.sum((1 - d / at_risk) * d / at_risk**2)


def restricted_mean(rows, horizon):
    times, d, at_risk = up_to(rows, horizon)
    areas = np.append(1, np.cumprod(1 - d / at_risk)) * np.diff(times, prepend=0, append=horizon)
    later = np.cumsum(areas[::-1])[::-1][1:]
    return areas.sum(), np.sum(later**2 * d / (at_risk * np.maximum(at_risk - d, 1)))


def incidence(rows, horizon):
    """Return the incidence of cause 1, and its delta-method variance."""
    times, d, at_risk = up_to(rows, horizon)
    own = table(rows, times, rows["events"] == 1)[1]
    before = np.append(1, np.cumprod(1 - d / at_risk))[:-1]
    curve = np.cumsum(before * own / at_risk)
    later = curve[-1:] - curve
    terms = (
        later**2 * d / (at_risk * np.maximum(at_risk - d, 1))
        + before * own * (before * (at_risk - own) / at_risk - 2 * later) / at_risk**2
    )
    return curve[-1:].sum(), terms.sum()


def plain(estimate, variance, truth):
    return (estimate - truth) / np.sqrt(variance)


def on_log(estimate, variance, truth):
    return np.log(estimate / truth) * estimate / np.sqrt(variance)


def on_log_log(estimate, variance, truth):
    return np.log(np.log(estimate) / np.log(truth)) * estimate * np.log(estimate) / np.sqrt(variance)


def welch(measure, rows, horizon, truth):
    """Compare two arms, with each variance inflated by n / (n − 1) and Satterthwaite's degrees of freedom."""
    sizes = np.bincount(rows["groups"])
    estimates, variances = np.array([measure(arm(rows, group), horizon) for group in (0, 1)]).T
    variances *= sizes / (sizes - 1)
    t = plain(estimates[1] - estimates[0], variances.sum(), truth)
    return special.ndtri(special.stdtr(variances.sum() ** 2 / np.sum(variances**2 / (sizes - 1)), t))


def from_chi2(statistic, degrees):
    return -special.ndtri(special.chdtrc(degrees, statistic) / 2)


def equal_means(measure, rows, horizon):
    estimates, variances = np.array([measure(arm(rows, group), horizon) for group in np.unique(rows["groups"])]).T
    return from_chi2(
        np.sum((estimates - np.average(estimates, weights=1 / (variances + 1e-300))) ** 2 / variances),
        len(estimates) - 1,
    )


def log_rank(rows, truth=0.0):
    """The classical test, for any number of groups and strata."""
    count = rows["groups"].max() + 1
    score, variance = np.zeros(count), np.zeros((count, count))
    for stratum in np.unique(rows.get("strata", 0)):
        own = {key: values[rows["strata"] == stratum] for key, values in rows.items()} if "strata" in rows else rows
        times = table(own)[0]
        d, at_risk = np.array([table(arm(own, group), times)[1:] for group in range(count)]).transpose(1, 0, 2)
        share, deaths, total = at_risk / at_risk.sum(axis=0), d.sum(axis=0), at_risk.sum(axis=0)
        weighted = share * deaths * (total - deaths) / np.maximum(total - 1, 1)
        score += (d - deaths * share).sum(axis=1)
        variance += np.diag(weighted.sum(axis=1)) - weighted @ share.T
    if count == 2:
        return plain(score[1], variance[1, 1], truth)
    return from_chi2(score @ np.linalg.pinv(variance, 1e-10) @ score, count - 1)


def delta_method(fitter, targets, truth):
    """Compare a parametric quantity on its working scale, with its variance from the information matrix."""
    maximum = fitter._model.contours.maximum
    value, slope, _ = targets.derivatives(maximum.phi[None])
    return plain(value[0], slope[0] @ np.linalg.pinv(maximum.information) @ slope[0], truth)
