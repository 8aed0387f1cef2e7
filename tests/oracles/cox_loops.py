"""Breslow's partial likelihood and Harrell's concordance by plain loops, and Fine and Gray's rows written out."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


def expanded(df, cause=1):
    """Give a subject with a competing event a further row for each later event time, weighted by G(t−) / G(s−).

    `df` has `time`, `cause`, `stratum` and `w`. The rows returned have `start`, `died` and the subject's `id` too.
    """
    parts = []
    for _, rows in df.assign(id=np.arange(len(df)), start=0.0, died=df["cause"] == cause).groupby("stratum"):
        time, kind, w = (rows[name].to_numpy() for name in ("time", "cause", "w"))
        lost = {c: w[(time == c) & (kind == 0)].sum() for c in np.unique(time[kind == 0])}
        kept = {c: w[time > c].sum() / (w[time > c].sum() + count) for c, count in lost.items()}
        uncensored = {t: np.prod([share for c, share in kept.items() if c < t]) for t in np.unique(time)}
        parts.append(rows)
        for t in np.unique(time[kind == cause]):
            earlier = rows[(time < t) & (kind != 0) & (kind != cause)]
            weight = earlier["w"] * uncensored[t] / earlier["time"].map(uncensored)
            parts += [earlier.assign(start=t * (1 - 1e-7), time=t, w=weight)] if len(earlier) else []
    return pd.concat(parts, ignore_index=True)


def concordance(start, time, died, weight, stratum, risk):
    right = every = 0.0
    for i in np.flatnonzero(died):
        outlives = (start < time[i]) & ((time > time[i]) | ((time == time[i]) & ~died)) & (stratum == stratum[i])
        right += weight[i] * weight[outlives] @ ((1 + np.sign(risk[i] - risk[outlives])) / 2)
        every += weight[i] * weight[outlives].sum()
    return right / every


def slope_statistic(start, time, died, weight, x, beta, g, cluster):
    """Return the robust score statistic for a slope g(t) in every coefficient."""
    size = x.shape[1]
    information, residuals = np.zeros((2 * size, 2 * size)), np.zeros((len(x), 2 * size))
    for i in np.flatnonzero(died):
        z = np.hstack([x, x * g(time[i])])
        share = weight * np.exp(x @ beta) * ((start < time[i]) & (time[i] <= time))
        share /= share.sum()
        centred = z - share @ z
        information += weight[i] * centred.T @ (share[:, None] * centred)
        residuals -= weight[i] * share[:, None] * centred
        residuals[i] += weight[i] * centred[i]
    efficient = residuals[:, size:] - residuals[:, :size] @ np.linalg.solve(*np.split(information[:size], 2, axis=1))
    sums = efficient if cluster is None else pd.DataFrame(efficient).groupby(cluster).sum().to_numpy()
    spread = sums if cluster is None else sums - sums.mean(axis=0)
    return sums.sum(axis=0) @ np.linalg.solve(spread.T @ spread, sums.sum(axis=0))


def bartlett_factor(df, x, beta, which, sampling=1.0):
    """Return the factor for events of high leverage that docs/methods.md describes, for untied times.

    The arguments are those of `sandwich_variances`. An event's leverage on the coefficients `which` is its leverage in
    the whole model, less that in the model without them.
    """
    start, time, died, w = (df[name].to_numpy() for name in ("start", "time", "died", "w"))
    information, residuals = 0, []
    for i in np.flatnonzero(died):
        share = w * np.exp(x @ beta) * ((start < time[i]) & (time[i] <= time))
        centred = x - share @ x / share.sum()
        information += w[i] * (share * centred.T) @ centred / share.sum()
        residuals.append(centred[i])
    others, excess = np.delete(np.arange(x.shape[1]), which), 0
    for i, r in zip(np.flatnonzero(died), residuals, strict=True):
        leverage = r @ np.linalg.solve(information, r)
        leverage -= r[others] @ np.linalg.solve(information[np.ix_(others, others)], r[others])
        own = np.broadcast_to(sampling, len(w))[i]
        excess += w[i] / own * max(min(own * leverage, 1) - 0.1, 0)
    return 1 + excess / (2 * len(which))


def root_shifts(df, x, j, shrinkage=1.0, design_effect=1.0):
    """Return the shifts of docs/methods.md below and above coefficient j, for untied times and a general optimiser."""
    start, time, died, w = (df[name].to_numpy() for name in ("start", "time", "died", "w"))
    at_risk = (start < time[died, None]) & (time[died, None] <= time)
    others, root = np.arange(x.shape[1]) != j, stats.norm.isf(0.025)

    def derivatives(beta):
        log_risk = np.where(at_risk, np.log(w) + x @ beta, -np.inf)  # This has a row for each event.
        share = special.softmax(log_risk, axis=1)
        mean = share @ x
        centred = x - mean[:, None]
        value = w[died] @ (x[died] @ beta - special.logsumexp(log_risk, axis=1))
        information = np.einsum("ei,eia,eib->ab", w[died, None] * share, centred, centred)
        return value, w[died] @ (x[died] - mean), information

    def maximise(beta, is_free):
        def at(free):
            return np.where(is_free, np.eye(len(beta))[:, is_free] @ free, beta)

        found = optimize.minimize(
            lambda free: -derivatives(at(free))[0],
            beta[is_free],
            jac=lambda free: -derivatives(at(free))[1][is_free],
            hess=lambda free: derivatives(at(free))[2][is_free][:, is_free],
            method="trust-exact",
            options={"gtol": 1e-9},
        )
        return at(found.x), -found.fun, derivatives(at(found.x))[2]

    beta, maximum, information = maximise(np.zeros(x.shape[1]), np.ones(x.shape[1], dtype=bool))
    covariances = np.linalg.inv(information)[j]
    error = np.sqrt(design_effect * covariances[j])
    move = covariances / covariances[j] * error
    weight = np.clip(np.ptp(x[at_risk.any(axis=0)] @ move) - 2, 0, 1)
    shifts = []
    for side in (-1, 1):

        def constrained(wald, side=side):
            return maximise(np.where(others, beta, beta + side * wald * error), others)

        wald = optimize.brentq(lambda t: 2 * (maximum - constrained(t)[1]) / design_effect - root**2, 1e-6, 100)
        determinants = [np.linalg.det(matrix[others][:, others]) for matrix in (information, constrained(wald)[2])]
        modified = root + np.log(wald * np.sqrt(determinants[0] / determinants[1]) / root) / root
        shift = root - modified - max(-side * (shrinkage - 1) * beta[j] / error, 0)
        shifts.append(weight * np.interp(shift, [0.05, 0.1, 1], [0, 0.1, 1]))
    return np.array(shifts)


def sandwich_variances(df, x, beta, unit, sampling=1.0, has_frailty=False):
    """Return the sandwich variance, and the same with the correction for leverage that docs/methods.md describes.

    `df` has `start`, `time`, `died` and a weight `w`, of which the factor `sampling` is a sampling weight.
    """
    start, time, died, w = (df[name].to_numpy() for name in ("start", "time", "died", "w"))
    n, p = x.shape
    events, centred_sum, information, scores = np.zeros(n), np.zeros((n, p)), np.zeros((n, p, p)), np.zeros((n, p))
    for i in np.flatnonzero(died):
        share = w * np.exp(x @ beta) * ((start < time[i]) & (time[i] <= time))
        share /= share.sum()
        centred = x - share @ x
        events += w[i] * share
        centred_sum += w[i] * share[:, None] * centred
        information += w[i] * np.einsum("i,ij,ik->ijk", share, centred, centred)
        scores[i] += w[i] * centred[i]
    units = [np.asarray(unit) == label for label in np.unique(np.asarray(unit)[events > 0])]
    inverse, sampling = np.linalg.inv(information.sum(axis=0)), np.broadcast_to(sampling, n)
    excess = sum((w * died - events)[rows].sum() ** 2 for rows in units) - sampling @ events
    frailty = max(excess, 0) / sum(events[rows].sum() ** 2 for rows in units) if has_frailty else 0

    observed, left_out = np.zeros((p, p)), np.zeros((p, p))
    for rows in units:
        residual, b = (scores - centred_sum)[rows].sum(axis=0), centred_sum[rows].sum(axis=0)
        expected = np.tensordot(sampling[rows], information[rows], 1) + frailty * np.outer(b, b)
        leverage = np.trace(inverse @ information[rows].sum(axis=0))
        observed += np.outer(residual, residual)
        share = np.clip((leverage - max(2 * p / len(units), 0.01)) / 0.05, 0, 1)
        left_out += share * (expected - np.outer(residual, residual))
    root = np.linalg.cholesky(inverse)
    values, axes = np.linalg.eigh(root.T @ left_out @ root)
    sandwich = inverse @ observed @ inverse
    return sandwich, sandwich + root @ axes @ np.diag(np.maximum(values, 0)) @ axes.T @ root.T
