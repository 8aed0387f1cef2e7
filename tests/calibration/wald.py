"""The intervals that a lifelines user would have, written out so that millions of them are affordable."""

import numpy as np

Z = 1.959963984540054


def table(durations, events, entry, at=None):
    times = np.unique(durations[events]) if at is None else at
    at_risk = np.sort(entry).searchsorted(times) - np.sort(durations).searchsorted(times)
    failed = np.sort(durations[events])
    return times, failed.searchsorted(times, side="right") - failed.searchsorted(times), at_risk


def survival(rows):
    """Return the event times, and the curve with its exponential Greenwood limits before and at each."""
    times, d, at_risk = table(**rows)
    curve = np.cumprod(1 - d / at_risk)
    spread = np.exp(Z * np.sqrt(np.cumsum(d / (at_risk * (at_risk - d)))) / -np.log(curve))
    limits = np.nan_to_num(np.column_stack([curve**spread, curve ** (1 / spread)])) * (curve > 0)[:, None]
    return times, np.vstack([[1, 1], limits])


def cumulative_hazard(rows):
    times, d, at_risk = table(**rows)
    curve = np.cumsum(d / at_risk)
    spread = np.exp(Z * np.sqrt(np.cumsum((1 - d / at_risk) * d / at_risk**2)) / curve)
    return times, np.vstack([[0, 0], np.column_stack([curve / spread, curve * spread])])


def at(curve, times):
    return curve[1][curve[0].searchsorted(times + 1e-9)]


def quantile(rows, share):
    times, limits = survival(rows)
    return [times[reached].min(initial=np.inf) for reached in (limits[1:] <= 1 - share).T]


def restricted_mean(rows, tau):
    """Return the estimate and its variance."""
    times, d, at_risk = (column[table(**rows)[0] <= tau] for column in table(**rows))
    areas = np.append(1, np.cumprod(1 - d / at_risk)) * np.diff(times, prepend=0, append=tau)
    later = np.cumsum(areas[::-1])[::-1][1:]
    return areas.sum(), np.sum(later**2 * d / (at_risk * np.maximum(at_risk - d, 1)))


def around(estimate, variance):
    return estimate + Z * np.sqrt(variance) * np.array([-1, 1])


def delta_method(fitter, targets):
    """Return a parametric quantity, on its working scale, and its variance from the information matrix."""
    contours = fitter._model.contours
    value, slope, _ = targets.derivatives(contours.phi[None])
    return value[0], slope[0] @ np.linalg.pinv(contours.information) @ slope[0]
