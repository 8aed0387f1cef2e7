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


def standardised_statistic(df, horizon, is_mean, quantity, theta, over=None, n_restarts=0):
    """Return W for quantity(risk at a = 0, risk at a = 1) = θ, under Breslow's ties and the formula "a * x".

    `df` has `time`, `cause`, `entry`, `stratum`, a count `w`, `a` and `x`. The risk is the incidence of cause 1 at the
    horizon, or with `is_mean` the area under it. It is averaged over the rows of `over`, or else over those of `df`
    with Owen's likelihood for their probabilities. Each cause has three coefficients, and a free jump at each event.
    The constrained search starts from the maximum, and from `n_restarts` random values of the coefficients.
    """
    time, cause, entry, stratum, w = (df[name].to_numpy() for name in ("time", "cause", "entry", "stratum", "w"))
    events = df[cause > 0].groupby(["cause", "stratum", "time"])["w"].sum().reset_index()
    jump_cause, jump_stratum, jump_time, n_events = events.to_numpy().T
    jump_cause, n_causes = jump_cause.astype(int) - 1, cause.max()
    at_risk = (entry < jump_time[:, None]) & (jump_time[:, None] <= time) & (stratum == jump_stratum[:, None])
    rows = df if over is None else over
    times = np.unique(jump_time[jump_time <= horizon])
    is_own_jump = rows["stratum"].to_numpy()[:, None] == jump_stratum
    at_time = jump_time[:, None] == times

    def design(a, x):
        return np.column_stack([a + 0 * x, x, a * x])

    fitted, under_level = design(df["a"], df["x"]), [design(level, rows["x"].to_numpy()) for level in (0, 1)]

    def parts(point):
        beta, log_jumps, log_masses = np.split(point, [3 * n_causes, 3 * n_causes + len(events)])
        masses = np.full(len(rows), 1 / len(rows)) if over is not None else special.softmax(log_masses)
        return beta.reshape(n_causes, 3), log_jumps, masses

    def cost(point):
        beta, log_jumps, masses = parts(point)
        predictor = fitted @ beta.T
        observed = (w * predictor[np.arange(len(df)), cause - 1])[cause > 0].sum() + n_events @ log_jumps
        expected = np.exp(log_jumps) @ (at_risk * w * np.exp(predictor.T[jump_cause])).sum(axis=1)
        return -2 * (observed - expected + (w @ np.log(masses) if over is None else 0))

    def risk(point, level):
        beta, log_jumps, masses = parts(point)
        hazard = is_own_jump * np.exp(log_jumps + (under_level[level] @ beta.T)[:, jump_cause])
        total, own = hazard @ at_time, (hazard * (jump_cause == 0)) @ at_time
        added = np.exp(total - total.cumsum(axis=1)) * own * special.exprel(-total)
        return masses @ added @ (horizon - times if is_mean else np.ones(len(times)))

    def gap(point):
        return quantity(risk(point, 0), risk(point, 1)) - theta

    start = np.concatenate(
        [np.zeros(3 * n_causes), np.log(n_events / (at_risk @ w)), np.log(w) if over is None else []]
    )
    options = {"method": "SLSQP", "options": {"ftol": 1e-12, "maxiter": 1000}}
    free = optimize.minimize(cost, start, **options)

    def constrained(point):
        for _ in range(2):  # SLSQP can stop short, and then goes on once it has forgotten its approximate Hessian.
            point = optimize.minimize(cost, point, constraints={"type": "eq", "fun": gap}, **options).x
        return point

    is_coefficient = np.arange(len(start)) < 3 * n_causes
    shifts = [0, *np.random.default_rng(0).normal(scale=3, size=(n_restarts, len(start))) * is_coefficient]
    with np.errstate(all="ignore"):
        points = [constrained(free.x + shift) for shift in shifts]
        return min(cost(point) for point in points if abs(gap(point)) < 1e-8) - free.fun
