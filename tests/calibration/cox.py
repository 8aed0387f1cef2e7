"""Simulate the Cox model's limits and checks, and Fine–Gray's: python -m tests.calibration.cox [TABLE ...]

A trial returns what each method makes of the truth. A sample that is refused is left out.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import elsurv
from tests.calibration.tables import acceptance, write

Z = stats.norm.isf(0.025)
CLUSTER = 10
LEVEL = 0.6
"""The chance of the Fine–Gray cause at covariates of 0."""
SPLINE = "bs(x, df=4)"


def cox_rows(rng, n, beta, stop, share=None, grid=None, strata=None):
    """Covariates are normal, but the first is an indicator if it has a `share`. Follow-up is uniform up to `stop`."""
    X = rng.normal(size=(n, len(beta)))
    if share:
        X[:, 0] = np.arange(n) < share * n
    rows = {"X": X} | ({"strata": rng.integers(strata, size=n)} if strata else {})
    life = rng.exponential(np.exp(-X @ beta)) * 1.5 ** (rows.get("strata", 1) % 3 - 1.0)
    censoring = rng.uniform(0, stop, n)
    time = np.minimum(life, censoring)
    return rows | {"durations": np.ceil(time / grid) if grid else time, "events": life <= censoring}


def side(limits, truth):
    """Return −1 if the truth is below the limits, 1 if it is above, and otherwise 0."""
    return int(truth > limits[1]) - int(truth < limits[0])


def sides(make, rows, truth):
    """Return the side for the first coefficient's default, Wald and χ² limits."""
    default, plain = (make(calibration=name).fit(**rows) for name in ("auto", "chi2"))
    estimate, error = plain.params_.iloc[0], plain.standard_errors_.iloc[0]
    first, last = (fitter._model.limits(0.05, [0])[0] for fitter in (default, plain))
    return [side(limits, truth) for limits in (first, [estimate - Z * error, estimate + Z * error], last)]


def coefficient(rng, beta, ties="efron", bootstrap=False, **design):
    rows = cox_rows(rng, beta=np.array(beta), **design)
    if bootstrap:
        model = elsurv.CoxPHELFitter(ties, calibration="bootstrap").fit(**rows)._model
        return rows["events"].sum(), side(model.limits(0.05, [0])[0], beta[0])
    return rows["events"].sum(), *sides(partial(elsurv.CoxPHELFitter, ties), rows, beta[0])


def contrast(rng, beta, **design):
    rows, multipliers = cox_rows(rng, beta=np.array(beta), **design), {"x0": 1, "x1": 1}
    default, plain = (elsurv.CoxPHELFitter(calibration=name).fit(**rows) for name in ("auto", "chi2"))
    estimate, error = plain.params_.iloc[:2].sum(), np.sqrt(plain.variance_matrix_.to_numpy()[:2, :2].sum())
    first, last = (fitter.contrast_interval(multipliers).to_numpy()[0, 1:] for fitter in (default, plain))
    wald = estimate - Z * error, estimate + Z * error
    return rows["events"].sum(), *(side(own, beta[0] + beta[1]) for own in (first, wald, last))


def competing_rows(rng, n, stop, grid=None, strata=None, cluster=None):
    """Fine and Gray's design, with the coefficients (0.5, −0.5). Clusters share the first covariate and much luck."""
    X = np.column_stack([np.arange(n) // (cluster or 1) % 2, rng.normal(size=n)])
    luck = rng.normal(size=n)
    if cluster:
        luck = (luck + rng.normal(size=n // cluster).repeat(cluster)) / np.sqrt(2)
    baseline = 1 - stats.norm.cdf(luck) ** np.exp(-X @ [0.5, -0.5])
    is_own = baseline < LEVEL
    life = np.where(is_own, -np.log1p(-baseline * is_own / LEVEL), rng.exponential(np.exp(-X[:, 0] / 2)))
    rows = {"X": X} | ({"strata": rng.integers(strata, size=n)} if strata else {})
    rows |= {"cluster": np.arange(n) // cluster} if cluster else {}
    censoring = rng.uniform(0, stop, n) * 1.5 ** (rows.get("strata", 1) % 3 - 1.0)
    time = np.minimum(life, censoring)
    return rows | {"durations": np.ceil(time / grid) if grid else time, "events": (life <= censoring) * (2 - is_own)}


def fine_gray(rng, **design):
    rows = competing_rows(rng, **design)
    return (rows["events"] == 1).sum(), *sides(partial(elsurv.FineGrayELFitter, 1), rows, 0.5)


def incidence(rng, **design):
    rows = competing_rows(rng, **design)
    truth = 1 - (1 + LEVEL * np.expm1(-1)) ** np.exp(0.5)
    fitters = (elsurv.FineGrayELFitter(1, calibration=name).fit(**rows) for name in ("auto", "chi2"))
    default, plain = (side(fitter.incidence_interval(1, [1, 0]).to_numpy()[0, 1:], truth) for fitter in fitters)
    return (rows["events"] == 1).sum(), default, np.nan, plain


def slopes(fitter, rows):
    p = fitter.fit(**rows).proportional_hazards_test()["p"]
    return (rows["events"] == 1).sum(), p.iloc[0], p["global"]


def proportional(rng, beta, entry=False, weights=False, **design):
    rows = cox_rows(rng, beta=np.array(beta), **design)
    if weights:
        rows |= {"weights": rng.lognormal(0, 0.5, design["n"]), "robust": True}
    if entry:
        start = rng.uniform(0, 0.5, design["n"]) * rng.integers(2, size=design["n"])
        rows = {name: column[start < rows["durations"]] for name, column in (rows | {"entry": start}).items()}
    return slopes(elsurv.CoxPHELFitter(), rows)


def proportional_incidence(rng, **design):
    return slopes(elsurv.FineGrayELFitter(1), competing_rows(rng, **design))


def proportional_in_clusters(rng, n, stop):
    X = np.column_stack([np.arange(n) // CLUSTER % 2, rng.normal(size=n)])
    luck = rng.exponential(size=n) + rng.exponential(size=n // CLUSTER).repeat(CLUSTER)
    survival = stats.gamma.sf(luck, 2)  # Uniform for each subject, and alike within a cluster.
    life, censoring = -np.log(survival) * np.exp(-X @ [0.5, -0.5]), rng.uniform(0, stop, n)
    rows = {"durations": np.minimum(life, censoring), "events": life <= censoring}
    return slopes(elsurv.CoxPHELFitter(), rows | {"X": X, "cluster": np.arange(n) // CLUSTER})


def term(rng, beta, size, **design):
    """The last `size` coefficients are 0, and are tested together."""
    rows = cox_rows(rng, beta=np.array(beta), **design)
    null = {f"x{j}": 0 for j in range(len(beta) - size, len(beta))}
    fitters = (elsurv.CoxPHELFitter(calibration=name).fit(**rows) for name in ("auto", "chi2"))
    return rows["events"].sum(), *(fitter.test(null).p_value for fitter in fitters)


def skewed_fits(rng, n, design, skew, formula, slope=0.0):
    """Return the events, and the default and χ² fits. The log hazard ratio is `slope` times x, which is lognormal with
    a σ of `skew`, or else normal. Clusters share much luck, and in the design "between" they share x too.
    """
    cluster, z, luck = np.arange(n) // CLUSTER, rng.normal(size=n), rng.normal(size=n)
    if design in ("between", "within"):
        luck = (luck + rng.normal(size=n)[cluster]) / np.sqrt(2)
    z = z[cluster] if design == "between" else z
    df = pd.DataFrame({"x": np.exp(skew * z) if skew else z, "cluster": cluster, "w": rng.lognormal(0, 0.5, n)})
    level = LEVEL if design == "fine-gray" else 1.0
    baseline = 1 - stats.norm.cdf(luck) ** np.exp(-slope * df["x"].to_numpy())
    is_own = baseline <= level
    life = np.where(is_own, -np.log1p(-baseline * is_own / level), rng.exponential(size=n))
    censoring = rng.uniform(0.2, 3, n)
    df = df.assign(time=np.minimum(life, censoring), event=(life <= censoring) * (2 - is_own))
    make = partial(elsurv.FineGrayELFitter, 1) if design == "fine-gray" else elsurv.CoxPHELFitter
    columns = {"weights_col": "w"} if design == "weights" else {}
    columns |= {"cluster_col": "cluster"} if design in ("between", "within") else {}
    fits = (make(calibration=name).fit(df, "time", "event", formula=formula, **columns) for name in ("auto", "chi2"))
    return (df["event"] == 1).sum(), *fits


def spline_test(rng, n, design, skew, formula=SPLINE):
    events, *fits = skewed_fits(rng, n, design, skew, formula)
    return events, *(fit.test().p_value for fit in fits)


def spline_slopes(rng, n, design, skew):
    events, *fits = skewed_fits(rng, n, design, skew, SPLINE)
    return events, *(fit.proportional_hazards_test()["p"].iloc[0] for fit in fits)


def rare_levels(rng, n, size, is_of_slopes=False):
    """A factor with no effect has one common level, and four of `size` subjects each."""
    rows = cox_rows(rng, n, np.array([0.5]), stop=3)
    rows["X"] = pd.DataFrame({"site": np.minimum(np.arange(n) // size, 4).astype(str), "x": rows["X"][:, 0]})
    fits = (elsurv.CoxPHELFitter(calibration=name).fit(**rows) for name in ("auto", "chi2"))
    tables = (fit.proportional_hazards_test() if is_of_slopes else fit.term_tests() for fit in fits)
    return rows["events"].sum(), *(table.loc["site", "p"] for table in tables)


def skewed_effect(rng, n, design, skew, formula, slope=0.3, beyond=None):
    """The effect is a log hazard ratio against the median. It is at the upper end of the curve that `plot_effect`
    draws, or else at the value that has some subjects `beyond` it.
    """
    events, default, plain = skewed_fits(rng, n, design, skew, formula, slope)
    observed = plain._model.design.observed["x"]
    end = plain._model.effect_ranges.get("x", observed)[-1] if beyond is None else observed[-1 - beyond]
    x = np.array([np.median(observed), end])
    low, high = plain._model.design.rows(plain._model.design.table({"x": x}))
    multipliers = pd.Series(high - low, plain.params_.index)
    estimate, error = multipliers @ plain.params_, np.sqrt(multipliers @ plain.variance_matrix_ @ multipliers)
    first, last = (fit.contrast_interval(multipliers).to_numpy()[0, 1:] for fit in (default, plain))
    wald = estimate - Z * error, estimate + Z * error
    return events, *(side(own, slope * (x[1] - x[0])) for own in (first, wald, last))


TEN, FIVE = [1, -0.5, 0.5] + [0] * 7, [1, -0.5, 0.5, 0, 0]
LIMITS = {
    "Cox, 80 rows, 10 covariates": (partial(coefficient, beta=TEN, n=80, stop=1.2), 1500),
    "Cox, 40 rows, 5 covariates": (partial(coefficient, beta=FIVE, n=40, stop=40), 2000),
    "The same, of an indicator with no effect": (
        partial(coefficient, beta=[0, *FIVE[:4]], n=40, stop=40, share=0.5),
        2000,
    ),
    "Cox, 80 rows, 3 covariates, a rare indicator": (
        partial(coefficient, beta=[0.7, 0.5, 0], n=80, stop=0.3, share=0.2),
        2000,
    ),
    "Cox, 60 rows, 5 covariates, Efron's ties": (partial(coefficient, beta=FIVE, n=60, stop=1.5, grid=0.1), 2000),
    "The same, Breslow's ties": (partial(coefficient, beta=FIVE, n=60, stop=1.5, grid=0.1, ties="breslow"), 1000),
    "Cox, 60 rows, 5 covariates, 6 strata": (partial(coefficient, beta=FIVE, n=60, stop=2, strata=6), 2000),
    "Cox, 50 rows, 5 covariates, a contrast": (partial(contrast, beta=[0.7, 0.7, 0.5, 0, 0], n=50, stop=2), 2000),
    "Fine–Gray, 60 rows": (partial(fine_gray, n=60, stop=2), 4000),
    "Fine–Gray, 200 rows": (partial(fine_gray, n=200, stop=2), 4000),
    "Fine–Gray, 200 rows, ties, 3 strata": (partial(fine_gray, n=200, stop=2, grid=0.1, strata=3), 4000),
    "Fine–Gray, 20 clusters of 10": (partial(fine_gray, n=200, stop=2, cluster=CLUSTER), 4000),
    "Fine–Gray incidence, 200 rows": (partial(incidence, n=200, stop=2), 2000),
}
BOOTSTRAP = {
    name: (partial(trial, bootstrap=True), runs) for name, (trial, runs) in LIMITS.items() if trial.func is coefficient
}
SLOPES = {
    "60 rows, 2 covariates": partial(proportional, beta=[0.5, -0.5], n=60, stop=1.5, share=0.5),
    "40 rows, 5 covariates": partial(proportional, beta=FIVE, n=40, stop=40),
    "80 rows, 10 covariates": partial(proportional, beta=TEN, n=80, stop=1.2),
    "200 rows, 5 covariates": partial(proportional, beta=FIVE, n=200, stop=3),
    "The same, ties and 6 strata": partial(proportional, beta=FIVE, n=200, stop=3, grid=0.1, strata=6),
    "The same, late entry": partial(proportional, beta=FIVE, n=200, stop=3, entry=True),
    "The same, sampling weights": partial(proportional, beta=FIVE, n=200, stop=3, weights=True),
    "12 clusters of 10": partial(proportional_in_clusters, n=120, stop=3),
    "40 clusters of 10": partial(proportional_in_clusters, n=400, stop=3),
    "Fine–Gray, 60 rows": partial(proportional_incidence, n=60, stop=2),
    "Fine–Gray, 200 rows": partial(proportional_incidence, n=200, stop=2),
}
TERMS = {
    "80 rows, 3 of 10 coefficients": partial(term, beta=TEN, size=3, n=80, stop=1.2),
    "40 rows, all of 5": partial(term, beta=[0] * 5, size=5, n=40, stop=1.5),
    "60 rows, 2 of 5, ties and 6 strata": partial(term, beta=FIVE, size=2, n=60, stop=2, grid=0.1, strata=6),
    "300 rows, a factor with four levels of 3 subjects": partial(rare_levels, n=300, size=3),
    "The same, of 8 subjects": partial(rare_levels, n=300, size=8),
}
SKEWED = {
    "Cox, 200 rows": {"n": 200, "design": "plain"},
    "Cox, 2,000 rows": {"n": 2000, "design": "plain"},
    "Fine–Gray, 80 rows": {"n": 80, "design": "fine-gray"},
    "Fine–Gray, 300 rows": {"n": 300, "design": "fine-gray"},
    "Fine–Gray, 2,000 rows": {"n": 2000, "design": "fine-gray"},
    "Sampling weights, 300 rows": {"n": 300, "design": "weights"},
    "40 clusters of 10, x varies within them": {"n": 400, "design": "within"},
    "40 clusters of 10, each with one x": {"n": 400, "design": "between"},
}
SPLINES = {
    f"{name}, {shape}": (partial(spline_test, skew=skew, **design), 2000)
    for name, design in SKEWED.items()
    for shape, skew in (("normal", 0), ("lognormal", 1))
}
SPLINES |= {
    f"Cox, 200 rows, {shape}, a natural spline": (
        partial(spline_test, n=200, design="plain", skew=skew, formula="cr(x, df=4, constraints='center')"),
        2000,
    )
    for shape, skew in (("normal", 0), ("lognormal", 1))
}
EFFECTS = {
    f"{name}, {shape}": (partial(skewed_effect, skew=1, formula=formula, **design), 2000)
    for name, design in SKEWED.items()
    for shape, formula in (("linear", "x"), ("spline", SPLINE))
}
EFFECTS |= {
    f"{name}, a spline of a falling effect": (
        partial(skewed_effect, skew=1, formula=SPLINE, slope=-0.3, **SKEWED[name]),
        2000,
    )
    for name in ("Cox, 200 rows", "Fine–Gray, 80 rows", "Fine–Gray, 300 rows")
}
EFFECTS |= {
    f"{name}, a spline of a {shape} effect, with {beyond} subjects beyond": (
        partial(skewed_effect, skew=1, formula=SPLINE, slope=slope, beyond=beyond, **SKEWED[name]),
        2000,
    )
    for name in ("Cox, 200 rows", "Fine–Gray, 300 rows")
    for shape, slope, beyond in (("falling", -0.3, 5), ("falling", -0.3, 2), ("rising", 0.3, 2))
}
UNEVEN_SLOPES = {
    f"{name}, {shape}": partial(spline_slopes, skew=skew, **SKEWED[name])
    for name in ("Cox, 200 rows", "Cox, 2,000 rows", "Fine–Gray, 300 rows")
    for shape, skew in (("normal", 0), ("lognormal", 1))
}
UNEVEN_SLOPES |= {
    f"Cox, 300 rows, four levels of {size} subjects": partial(rare_levels, n=300, size=size, is_of_slopes=True)
    for size in (3, 8)
}


def coverage(sides):
    covered, below, above = (100 * (sides == own).mean() for own in (0, -1, 1))
    return "" if sides.isna().all() else f"{covered:.1f} ({below:.1f}, {above:.1f})"


TABLES = {
    "cox_limits": (["Default", "Wald", '`"chi2"`'], LIMITS, coverage),
    "cox_bootstrap": (['`"bootstrap"`'], BOOTSTRAP, coverage),
    "cox_terms": (["Default", '`"chi2"`'], {name: (trial, 2000) for name, trial in TERMS.items()}, acceptance),
    "cox_splines": (["Default", '`"chi2"`'], SPLINES, acceptance),
    "cox_skewed": (["Default", "Wald", '`"chi2"`'], EFFECTS, coverage),
    "cox_spline_slopes": (
        ["Default", '`"chi2"`'],
        {name: (trial, 2000) for name, trial in UNEVEN_SLOPES.items()},
        acceptance,
    ),
    "cox_slopes": (["First term", "Global"], {name: (trial, 4000) for name, trial in SLOPES.items()}, acceptance),
}

if __name__ == "__main__":
    write(TABLES)
