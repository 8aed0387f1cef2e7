"""Simulate the limits of standardised estimates: python -m tests.calibration.marginal [TABLE ...]

Exposure is likelier at high x, and x raises the hazard, so the crude effect is confounded. Hazards are constant in
time, and the horizon is 1. The Wald limits have the same sandwich variance, which allows for the random covariates.
They are on the log-log scale for a risk, the log scale for a ratio, and the plain scale for a difference.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import elsurv
from elsurv.estimands import incidence_at, restricted_mean, time_lost
from tests.calibration.cox import LEVEL, competing_rows, coverage
from tests.calibration.tables import acceptance, write

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
POPULATION = pd.DataFrame({"x": np.tile(NODES, 2), "z": np.repeat([0, 1], 40)})
POPULATION_WEIGHTS = np.tile(NODE_WEIGHTS, 2)
"""A quadrature for the covariates: x is standard normal, and z is 0 or 1 with equal chances."""


def hazards(df, rate, interaction=0.0, competing=0.0, effect=-0.5):
    """Return each row's hazard of the cause of interest, and of the other."""
    log_ratio = (effect + interaction * df["x"]) * df["a"] + 0.7 * df["x"] + 0.4 * df["z"]
    return rate * np.exp(log_ratio), competing * np.exp(0.3 * df["a"] + 0.3 * df["x"])


def cohort(rng, n, entry=False, weights=False, cluster=None, **model):
    df = pd.DataFrame({"x": rng.normal(size=n), "z": rng.integers(2, size=n)})
    df["a"] = 1 * (rng.random(n) < special.expit(0.8 * df["x"]))
    luck = rng.normal(size=n)
    if cluster:  # Clusters share the exposure and much luck.
        df["cluster"] = np.arange(n) // cluster
        df["a"] = df["cluster"] % 2
        luck = (luck + rng.normal(size=n // cluster).repeat(cluster)) / np.sqrt(2)
    own, other = hazards(df, **model)
    df["entry"] = rng.uniform(0, 0.5, n) * rng.integers(2, size=n) * entry
    life, censoring = df["entry"] - stats.norm.logcdf(luck) / (own + other), rng.uniform(0.6, 2, n)
    df["time"], df["event"] = (
        np.minimum(life, censoring),
        (life <= censoring) * (1 + (rng.random(n) > own / (own + other))),
    )
    if weights:
        df["weights"] = rng.lognormal(0, 0.6, n)
    is_used = {"entry": entry, "weights": weights, "cluster": cluster}
    return df, {f"{name}_col": name for name, used in is_used.items() if used}


def true_values(estimand, rows, weights=None, entry=False, cluster=None, **model):
    """Return the estimand's mean over some rows, with the exposure set to 0 and to 1."""
    values = []
    for level in (0, 1):
        own, other = hazards(rows.assign(a=level), **model)
        risk = -np.expm1(-own - other)
        lost = 1 - risk / (own + other)
        by_kind = {incidence_at: risk * own / (own + other), time_lost: lost * own / (own + other)}
        values.append(np.average(by_kind.get(type(estimand), 1 - lost), weights=weights))
    return values


def sides(marginal, quantity, truths):
    """Return where the truth lies beside the default, Wald and χ² intervals: −1 below, 1 above, or 0 inside.

    `marginal` returns the result under a calibration. Only a robust fit has to be repeated for χ².
    """
    result = marginal("auto")
    model = result._model
    j = 1 if quantity == "level" else 2
    truth = {"level": truths[1], "difference": truths[1] - truths[0], "ratio": truths[1] / truths[0]}[quantity]
    statistic, threshold = result.test({model.names[j]: truth}).test_statistic, model.threshold(0.05, [j])
    target, value = model._hypothesis(j, truth)
    wald = (model.profile.estimate(target) - value) ** 2 / (model.profile.influence([target]) ** 2).sum()
    plain = statistic * model.cox.shrinkage**2
    if model.cox.is_robust:
        plain = marginal("chi2").test({model.names[j]: truth}).test_statistic
    side = int(np.sign(truth - model.estimate[j]))
    return [side * bool(own > threshold) for own in (statistic, wald, plain)]


def standardised(rng, n, estimand, quantity, formula="a + x + z", strata=None, row=None, **design):
    df, columns = cohort(rng, n, **design)

    def marginal(calibration):
        fitter = elsurv.CoxPHELFitter(cause=getattr(estimand, "cause", None), strata=strata, calibration=calibration)
        fitter.fit(df, "time", "event", formula=formula, **columns)
        return fitter.marginal(estimand, df, "a", contrast="ratio" if quantity == "ratio" else "difference", over=row)

    design.pop("weights", None)
    rows, weights = (POPULATION, POPULATION_WEIGHTS) if row is None else (pd.DataFrame([row]), None)
    return (df["event"] == 1).sum(), *sides(marginal, quantity, true_values(estimand, rows, weights, **design))


def fine_gray(rng, quantity, **design):
    rows = competing_rows(rng, **design)
    df = pd.DataFrame(rows["X"], columns=["a", "x"])

    def marginal(calibration):
        fitter = elsurv.FineGrayELFitter(1, calibration=calibration).fit(rows["durations"], rows["events"], X=df)
        return fitter.marginal(incidence_at(1, 1), df, "a")

    risks = [1 - (1 + LEVEL * np.expm1(-1)) ** np.exp(0.5 * level - 0.5 * NODES) for level in (0, 1)]
    truths = [np.average(risk, weights=NODE_WEIGHTS) for risk in risks]
    return (rows["events"] == 1).sum(), *sides(marginal, quantity, truths)


def no_effect(rng, n, formula, strata=None, **design):
    """Test three levels that have no effect."""
    df, columns = cohort(rng, n, effect=0.0, **design)
    df["a"] += rng.random(n) < 0.5
    fitter = elsurv.CoxPHELFitter(strata=strata).fit(df, "time", "event", formula=formula, **columns)
    return df["event"].sum(), fitter.marginal(restricted_mean(1), df, "a").test().p_value


RISK, RMST, INCIDENCE = incidence_at(1), restricted_mean(1), incidence_at(1, 1)
QUANTITIES = {
    "risk": {"estimand": RISK, "quantity": "level"},
    "risk difference": {"estimand": RISK, "quantity": "difference"},
    "risk ratio": {"estimand": RISK, "quantity": "ratio"},
    "RMST difference": {"estimand": RMST, "quantity": "difference"},
}
DIFFERENCE = partial(standardised, **QUANTITIES["risk difference"], rate=0.5)
COMPETING = partial(standardised, n=100, rate=0.25, competing=0.4)
CELLS = {
    **{f"50 rows, {name}": partial(standardised, n=50, rate=0.42, **own) for name, own in QUANTITIES.items()},
    **{f"250 rows, {name}": partial(standardised, n=250, rate=0.065, **own) for name, own in QUANTITIES.items()},
    "200 rows, risk difference": partial(DIFFERENCE, n=200),
    "The same, with a strong interaction": partial(DIFFERENCE, n=200, interaction=-1.0, formula="a * x + z"),
    "The same, exposure as strata, late entry": partial(DIFFERENCE, n=200, formula="x + z", strata="a", entry=True),
    "The same, sampling weights": partial(DIFFERENCE, n=200, weights=True),
    "The same, 20 clusters of 10": partial(DIFFERENCE, n=200, cluster=10),
    "Fine–Gray, 60 rows, incidence": partial(fine_gray, quantity="level", n=60, stop=2),
    "Fine–Gray, 60 rows, difference": partial(fine_gray, quantity="difference", n=60, stop=2),
    "Cause-specific, 100 rows, incidence": partial(COMPETING, estimand=INCIDENCE, quantity="level"),
    "The same, difference": partial(COMPETING, estimand=INCIDENCE, quantity="difference"),
    "The same, difference in time lost": partial(COMPETING, estimand=time_lost(1, 1), quantity="difference"),
    "The same, one subject's incidence, late entry": partial(
        COMPETING, estimand=INCIDENCE, quantity="level", row={"x": 1, "z": 0}, entry=True
    ),
}
AS_STRATA = {
    f"{n} rows, exposure as strata, {name}": partial(standardised, n=n, rate=rate, formula="x + z", strata="a", **own)
    for n, rate in ((50, 0.42), (250, 0.065))
    for name, own in QUANTITIES.items()
}
NULLS = {
    "80 rows, a factor in an interaction": partial(no_effect, n=80, rate=0.4, formula="C(a) * x + z"),
    "80 rows, the levels as strata": partial(no_effect, n=80, rate=0.4, formula="x + z", strata="a"),
    "80 rows, a dose in an interaction": partial(no_effect, n=80, rate=0.4, formula="a * x + z"),
    "200 rows, a factor, sampling weights": partial(no_effect, n=200, rate=0.4, formula="C(a) * x + z", weights=True),
}
LIMITS = {name: (trial, 3000) for name, trial in CELLS.items()}
LIMITS |= {name: (trial, 2000) for name, trial in AS_STRATA.items()}
TABLES = {
    "marginal": (["Default", "Wald", '`"chi2"`'], LIMITS, coverage),
    "marginal_tests": (["Default"], {name: (trial, 2000) for name, trial in NULLS.items()}, acceptance),
}

if __name__ == "__main__":
    write(TABLES)
