"""Breslow's partial likelihood and Harrell's concordance by plain loops, and Fine and Gray's rows written out."""

import numpy as np
import pandas as pd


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
