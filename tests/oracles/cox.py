"""The Cox model's likelihoods from their definitions, with a loop over the deaths."""

import numpy as np
from scipy import optimize, special


def penalised(beta, time, event, X):
    """Return Firth's penalised partial likelihood, for untied times."""
    time, X = np.asarray(time), np.reshape(X, (len(time), -1))
    predictor, value, information = X @ np.atleast_1d(beta), 0.0, 0.0
    for i in np.flatnonzero(event):
        at_risk = time >= time[i]
        share = special.softmax(predictor[at_risk])
        centred = X[at_risk] - share @ X[at_risk]
        value += predictor[i] - special.logsumexp(predictor[at_risk])
        information = information + centred.T @ (share[:, None] * centred)
    return value + np.linalg.slogdet(information)[1] / 2


def prediction_statistic(time, event, x, row, quantity, theta):
    """Return W for quantity(event times, survival after each) = θ, at one covariate's value `row`, for untied times."""
    deaths = np.sort(time[event])
    at_risk = time >= deaths[:, None]

    def cost(point):
        beta, log_jumps = point[0], point[1:]
        expected = np.exp(log_jumps) @ at_risk @ np.exp(beta * (x - row))
        return -2 * (beta * (x - row)[event].sum() + log_jumps.sum() - expected)

    def gap(point):
        return quantity(deaths, np.exp(-np.cumsum(np.exp(point[1:])))) - theta

    options = {"method": "SLSQP", "options": {"ftol": 1e-13, "maxiter": 500}}
    free = optimize.minimize(cost, np.append(0, -np.log(at_risk.sum(axis=1))), **options)
    held = optimize.minimize(cost, free.x, constraints={"type": "eq", "fun": gap}, **options)
    assert abs(gap(held.x)) < 1e-9
    return held.fun - free.fun
