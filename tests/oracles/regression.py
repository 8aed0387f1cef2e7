"""The regression statistics and estimators, with loops and pairs. Residuals are tied by rounding them."""

import numpy as np
from scipy import optimize


def owen(scores):
    def cost(lam):
        tilt, floor = 1 + scores @ lam, 1 / len(scores)
        low = np.minimum(tilt, floor) / floor  # Owen's quadratic extension of the logarithm.
        safe = np.maximum(tilt, floor)
        return -(np.log(safe) - 1.5 + 2 * low - low**2 / 2).sum(), -scores.T @ ((2 - low) / safe)

    scores = scores / np.abs(scores).max(axis=0)
    return -2 * optimize.minimize(cost, np.zeros(scores.shape[1]), jac=True, options={"gtol": 1e-9}).fun


def kaplan_meier(e, event):
    """Return each row's mass, with the censorings at the maximum counted as events."""
    event, mass = event | (e == e.max()), np.zeros(len(e))
    for value in np.unique(e[event]):
        mass[event & (e == value)] = (1 - mass.sum()) / (e >= value).sum()
    return mass


def event_scores(y, event, X, beta, weight):
    e = (y - X @ beta).round(10)
    mass, scores = kaplan_meier(e, event), []
    for i in np.flatnonzero(event):
        later = e > e[i]
        if weight == "least squares":
            phi = e[i] - np.average(e[later], weights=mass[later]) if later.any() else 0
        else:
            phi = (e >= e[i]).sum() if weight == "gehan" else 1
        scores.append(phi * (X[i] - X[e >= e[i]].mean(axis=0)))
    return np.array(scores)


def gehan_loss(y, event, X, beta):
    e = y - X @ beta
    return np.maximum(e - e[event, None], 0).sum()


def gehan(y, event, X):
    """Minimise the loss as a linear program over all pairs, through its dual."""
    gaps, rows = (y - y[event, None]).ravel(), (X - X[event, None]).reshape(-1, X.shape[1])
    return -optimize.linprog(-gaps, A_eq=rows.T, b_eq=np.zeros(X.shape[1]), bounds=(0, 1)).eqlin.marginals


def buckley_james_step(y, event, X, beta):
    e = (y - X @ beta).round(10)
    mass = kaplan_meier(e, event)
    raised = [0 if mass[i] else np.average(e[e > e[i]], weights=mass[e > e[i]]) - e[i] for i in range(len(y))]
    return np.linalg.lstsq(X, y + raised, rcond=None)[0]
