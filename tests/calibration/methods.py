"""One run of each family. It returns the events in range, and for each setting the signed z of its test of the truth.

An interval holds the truth exactly when that test accepts it, so a test serves for both, and shows the tails.
"""

from functools import partial

import numpy as np
from scipy import special

import elsurv
from elsurv import estimands as e
from elsurv._parametric.quantity_model import QuantityModel
from elsurv.exceptions import NotEstimableError
from tests.calibration import wald
from tests.calibration.scenarios import GRID, HORIZON, SHARE_OF_CAUSE

DEFAULT, CHI2, WALD = "default", "chi2", "Wald"
BOOTSTRAP, FIRTH, IGNORED = "bootstrap", "firth", "design ignored"
CALIBRATIONS = {DEFAULT: "auto", CHI2: "chi2"}


def z_of(model, truth, which=None):
    """Test the truth in a fitted model, without the checks and labels that a user's call adds."""
    which = list(range(len(model.names))) if which is None else which
    truth = np.zeros(len(which)) + truth
    z = -special.ndtri(model.p_value(model.statistic(truth, which), which) / 2)
    return z if len(which) > 1 else np.copysign(z, model.estimate[which[0]] - truth[0])


def both(make, rows, truth):
    return {name: z_of(make(calibration=own).fit(**rows)._model, truth) for name, own in CALIBRATIONS.items()}


def seen(rows, until=HORIZON):
    return np.sum((rows["events"] == 1) & (rows["durations"] <= until + 1e-9))


def discounted(t):
    return np.exp(-2 * t) * (t < HORIZON - 1e-9)  # It is 0 where follow-up stops, so its mean can be estimated.


def one_sample(make, truth, comparator=None):
    def run(scenario, rng, sizes):
        rows, value = scenario.sample(rng, sizes), truth(scenario.other)
        if rows["durations"].max() < HORIZON and not rows["events"][rows["durations"].argmax()]:
            raise NotEstimableError("Follow-up ends before the horizon.")
        return seen(rows), both(make, rows, value) | (
            {} if comparator is None else {WALD: comparator[0](*comparator[1](rows, HORIZON), value)}
        )

    return run


def two_samples(estimand, truth, measure):
    def run(scenario, rng, sizes):
        rows, value = scenario.sample(rng, sizes), truth(scenario.other) - truth(scenario.reference)
        return seen(rows), both(partial(elsurv.TwoSampleMeanELFitter, estimand), rows, value) | {
            WALD: wald.welch(measure, rows, HORIZON, value)
        }

    return run


def uncensored_mean(scenario, rng, sizes):
    values, law = scenario.other.draw(rng, sizes[0]), scenario.other
    truth = np.exp(0.5 / law.shape**2) / law.rate if law.family == "lognormal" else 1 / law.rate
    found = {
        name: z_of(elsurv.UncensoredMeanELFitter(calibration=own).fit(values)._model, truth)
        for name, own in CALIBRATIONS.items()
    }
    t = wald.plain(values.mean(), values.var(ddof=1) / len(values), truth)
    return len(values), found | {WALD: special.ndtri(special.stdtr(len(values) - 1, t))}


def bootstrap_rmst(scenario, rng, sizes):
    rows = scenario.sample(rng, sizes)
    fitter = elsurv.CensoredMeanELFitter(e.restricted_mean(HORIZON), calibration=BOOTSTRAP, random_state=rng).fit(
        **rows
    )
    return seen(rows), {BOOTSTRAP: z_of(fitter._model, scenario.other.restricted_mean())}


def with_causes(rng, rows):
    return rows | {"events": rows["events"] * np.where(rng.random(len(rows["events"])) < SHARE_OF_CAUSE, 1, 2)}


def competing(scenario, rng, sizes, lost=False):
    rows, law = with_causes(rng, scenario.sample(rng, sizes)), scenario.other
    truth = SHARE_OF_CAUSE * (HORIZON - law.restricted_mean() if lost else 1 - law.survival(HORIZON))
    estimand = (e.time_lost if lost else e.incidence_at)(HORIZON, 1)
    if len(sizes) == 2:
        return seen(rows), both(partial(elsurv.TwoSampleMeanELFitter, estimand), rows, 0) | {
            WALD: wald.welch(wald.incidence, rows, HORIZON, 0)
        }
    found = both(partial(elsurv.CensoredMeanELFitter, estimand), rows, truth)
    return seen(rows), found if lost else found | {WALD: wald.on_log_log(*wald.incidence(rows, HORIZON), truth)}


def band(scenario, rng, sizes):
    """The band must hold the curve all along each step, so it is checked at both ends of each."""
    rows, found = scenario.sample(rng, sizes), {}
    for name, calibration in CALIBRATIONS.items():
        table = elsurv.KaplanMeierELFitter(calibration=calibration).fit(**rows).confidence_band(0.2, HORIZON)
        times, (_, lower, upper) = table.index.to_numpy(), table.to_numpy().T
        too_high = (lower[:-1] > scenario.other.survival(times[1:] - 1e-7)).any() or lower[
            -1
        ] > scenario.other.survival(times[-1])
        found[name] = 3.0 if too_high else -3.0 * (upper < scenario.other.survival(times)).any()
    return seen(rows), found


def quantile(scenario, rng, sizes):
    rows, share = scenario.sample(rng, sizes), scenario.share
    first, second = (law.quantile(share) for law in (scenario.reference, scenario.other))
    if len(sizes) == 2:
        return seen(rows, first), both(partial(elsurv.TwoSampleQuantileELFitter, share), rows, second - first)
    found = both(partial(elsurv.QuantileELFitter, share), rows, second)
    return seen(rows, second), found if scenario.other.rounded else found | {
        WALD: wald.on_log_log(*wald.survival(rows, second), 1 - share)
    }


def roc(scenario, rng, sizes):
    rows, cutoff = scenario.sample(rng, sizes), scenario.reference.quantile(scenario.share)
    return seen(rows, cutoff), both(
        partial(elsurv.ROCELFitter, scenario.reference.survival(cutoff)), rows, scenario.other.survival(cutoff)
    )


def rank_test(scenario, rng, sizes, weights=None, strata=0):
    rows, truth = scenario.sample(rng, sizes), 0.0
    if strata:
        rows["strata"] = rng.integers(strata, size=sum(sizes))
    if scenario.other != scenario.reference:
        times = np.unique(np.append(0, rows["durations"]))
        r0, r1 = (wald.table(wald.arm(rows, group), times[1:])[2] for group in (0, 1))
        truth = (
            r0
            * r1
            / (r0 + r1)
            @ np.diff(scenario.other.cumulative_hazard(times) - scenario.reference.cumulative_hazard(times))
        )
    make = partial(elsurv.TwoSampleHazardDiffELFitter if len(sizes) == 2 else elsurv.KSampleELFitter, weights)
    return seen(rows, np.inf), both(make, rows, truth) | ({} if weights else {WALD: wald.log_rank(rows, truth)})


def equal_means(scenario, rng, sizes):
    rows = scenario.sample(rng, sizes)
    found = both(partial(elsurv.KSampleELFitter, e.restricted_mean(HORIZON)), rows, 0)
    return seen(rows), found | {WALD: wald.equal_means(wald.restricted_mean, rows, HORIZON)}


def stratified(scenario, rng, sizes, strata=3):
    rows = scenario.sample(rng, sizes) | {"strata": np.arange(sum(sizes)) % strata}
    rows["durations"] = rows["durations"] * (1 + rows["strata"] % 3 / 2)
    return seen(rows), both(partial(elsurv.TwoSampleMeanELFitter, e.restricted_mean(HORIZON)), rows, 0)


def b10_life(scenario, rng, sizes, data="right"):
    rows, law, X = scenario.sample(rng, sizes), scenario.other, None
    if data == "covariate":  # Time is scaled by exp(x), and the life is wanted just outside the range of x.
        x = np.arange(sizes[0]) % 3 / 2 + 0.25
        rows, X = rows | {"durations": rows["durations"] * np.exp(x), "X": x}, [0.0]

    def fit(calibration):
        fitter = elsurv.ParametricLRFitter(law.family, calibration=calibration)
        if data != "interval":
            return fitter.fit(**rows)
        inspected = np.ceil(rows["durations"] / GRID - 1e-9) * GRID
        return fitter.fit_interval_censoring(
            np.where(rows["events"], inspected - GRID, rows["durations"]).clip(0),
            np.where(rows["events"], inspected, np.inf),
        )

    fitters, truth = {name: fit(own) for name, own in CALIBRATIONS.items()}, law.quantile(0.1)
    if fitters[DEFAULT]._model.fewest_events < 2:
        raise NotEstimableError("The Wald interval needs two failures.")
    models = {name: QuantityModel(fitter._model, "quantile", 0.1, X) for name, fitter in fitters.items()}
    found = {name: z_of(model, truth) for name, model in models.items()}
    return seen(rows, np.inf), found | {WALD: wald.delta_method(fitters[CHI2], models[CHI2].targets, np.log(truth))}


def slope_z(model, name, truth):
    """Test a slope by the search alone. A user's test also starts from the limits, which cost ten times as much."""
    j = model.names.index(name)
    hypothesis = model.to_user[None, [j]], np.array([[truth]])
    statistic = min(profiler.minimise(*hypothesis, lambda _: None)[0][0] for profiler in model._profilers)
    statistic /= 1.0 if model._design_effect is None else model._design_effect.ratio[0, j]
    return np.copysign(special.ndtri(model.p_value(statistic, [j]) / 2), model.estimate[j] - truth)


def regression(scenario, rng, sizes, make):
    """log T = x₀ / 2 − x₁ / 2 plus a normal error, with normal censoring times. The test is of the first slope."""
    (n,) = sizes
    X = np.column_stack([rng.normal(size=n), np.arange(n) % 2 - 0.5])
    y = X @ [0.5, -0.5] + rng.normal(size=n)
    limit = {0: np.inf, 3 / 17: 1.97, 3 / 7: 0.99, 1.5: -0.48}[scenario.censoring] + 1.5 * rng.normal(size=n)
    rows = {"durations": np.exp(np.minimum(y, limit)), "events": y <= limit, "X": X}
    models = {name: make(calibration=own).fit(**rows)._model for name, own in CALIBRATIONS.items()}
    return np.sum(y <= limit), {name: slope_z(model, "x0", 0.5) for name, model in models.items()}


def cox_rows(scenario, rng, n):
    X = np.column_stack([np.arange(n) % 2, rng.normal(size=(n, 2))])
    life = scenario.other.draw(rng, n) / np.exp(X @ [-1.0, 0.5, 0.0])
    limit = np.minimum(rng.exponential(1 / scenario.censoring, n), scenario.end)
    return {"durations": np.minimum(life, limit), "events": life <= limit, "X": X}


def cox_coefficient(scenario, rng, sizes):
    rows = cox_rows(scenario, rng, sizes[0])
    models = {name: elsurv.CoxPHELFitter(calibration=own).fit(**rows)._model for name, own in CALIBRATIONS.items()}
    models[FIRTH] = elsurv.CoxPHELFitter(firth=True).fit(**rows)._model
    plain = models[CHI2]
    z = (plain.estimate[0] + 1) / plain.standard_errors[0] if np.isfinite(plain.estimate[0]) else 0.0
    return seen(rows, np.inf), {name: z_of(model, -1, [0]) for name, model in models.items()} | {WALD: z}


def cox_switching(scenario, rng, sizes):
    """Subjects start a treatment at uniform times, which multiplies their hazard by e, and gives them a second row."""
    (n,) = sizes
    X, switch = rng.normal(size=(n, 4)), rng.uniform(0, 1.5, n)
    untreated = scenario.other.draw(rng, n) / np.exp(X @ [0.5, -0.5, 0, 0])
    life = np.where(untreated > switch, switch + (untreated - switch) / np.e, untreated)
    stop = np.minimum(life, rng.exponential(1 / scenario.censoring, n))
    is_treated = stop > switch
    rows = {
        "durations": np.append(np.minimum(stop, switch), stop[is_treated]),
        "events": np.append((life == stop) & ~is_treated, (life == stop)[is_treated]),
        "entry": np.append(np.zeros(n), switch[is_treated]),
        "X": np.column_stack([np.arange(n + is_treated.sum()) >= n, np.vstack([X, X[is_treated]])]),
    }
    models = {name: elsurv.CoxPHELFitter(calibration=own).fit(**rows)._model for name, own in CALIBRATIONS.items()}
    z = (models[CHI2].estimate[0] - 1) / models[CHI2].standard_errors[0]
    return seen(rows, np.inf), {name: z_of(model, 1, [0]) for name, model in models.items()} | {WALD: z}


def outside(limits, truth):
    return 3.0 if limits[0] > truth else -3.0 * (limits[1] < truth)


def cox_prediction(scenario, rng, sizes, mean=False):
    rows, law = cox_rows(scenario, rng, sizes[0]), scenario.other
    truth, found = law.restricted_mean() if mean else law.survival(HORIZON), {}
    for name, calibration in CALIBRATIONS.items():
        cox = elsurv.CoxPHELFitter(calibration=calibration).fit(**rows)
        table = (cox.restricted_mean_interval if mean else cox.survival_interval)(HORIZON - 1e-9, [0, 0, 0])
        found[name] = outside(table.to_numpy()[0, 1:], truth)
    return seen(rows, np.inf), found


def designed(scenario, rng, sizes, design):
    """Draw rows whose lifetimes depend on a normal z, which clusters share or on which treatment depends.

    Every group's marginal law is the scenario's, so there is no effect. `sizes` are the clusters' number and size.
    """
    law, groups = scenario.other, 3 if design == "spanning" else 2
    cluster = np.repeat(np.arange(sizes[0]), sizes[1]) if len(sizes) == 2 else np.arange(sizes[0])
    n, z = len(cluster), rng.normal(size=sizes[0])[cluster]
    life = law.quantile(special.ndtr(0.6 * z + 0.8 * rng.normal(size=n)))
    limit = rng.exponential(1 / scenario.censoring, n)
    rows = {"durations": np.minimum(life, limit), "events": life <= limit}
    if design == "propensity":
        chance = special.expit(0.8 * z)
        treated = rng.random(n) < chance
        rows |= {"groups": treated * 1, "weights": np.where(treated, 1 / chance, 1 / (1 - chance))}
    elif design == "adjusted":
        rows |= {"groups": np.arange(n) % 2, "X": np.column_stack([z, rng.normal(size=(n, 2))])}
    else:
        rows |= {"groups": (np.arange(n) if design in ("spanning", "pairs") else cluster) % groups, "cluster": cluster}
    if scenario.late:
        entry = rng.uniform(0, HORIZON / 2, n) * (rng.random(n) < 0.5)
        rows = {key: values[entry < rows["durations"]] for key, values in (rows | {"entry": entry}).items()}
    return rows


def with_design(design, make, truth=lambda law: 0.0, prepare=lambda rng, rows: rows):
    def run(scenario, rng, sizes):
        rows, value = prepare(rng, designed(scenario, rng, sizes, design)), truth(scenario.other)
        ignored = {
            key: values for key, values in rows.items() if key != "cluster" and (key != "X" or design != "adjusted")
        }
        as_counts = {"robust": False} if design == "propensity" else {}
        without = z_of(make(calibration="chi2").fit(**ignored, **as_counts)._model, value)
        return seen(rows), both(make, rows, value) | {IGNORED: without}

    return run


def treated_only(rng, rows):
    return {key: values for key, values in wald.arm(rows, 1).items() if key != "groups"}


def as_covariate(rng, rows):
    return {("X" if key == "groups" else key): values for key, values in rows.items()}


def rmst(law):
    return law.restricted_mean()


def survival(law):
    return law.survival(HORIZON)


def cells(*texts):
    """Read cells written as "scenario: sizes"."""
    return [(text.split(": ")[0], tuple(map(int, text.split(": ")[1].split()))) for text in texts]


ONE = cells(
    "30% censored: 15",
    "30% censored: 100",
    "60% censored: 25",
    "rare events: 30",
    "lognormal: 20",
    "ties: 20",
    "delayed entry: 30",
    "most leave early: 60",
    "30% censored: 130",
)
TWO = cells(
    "30% censored: 10 10", "30% censored: 100 100", "30% censored: 10 40", "60% censored: 20 20", "rare events: 30 30",
    "crossing hazards: 15 15", "ties: 15 15", "delayed entry: 20 20", "most leave early: 60 60",
)  # fmt: skip
UNEQUAL = cells("uncensored: 100 3", "30% censored: 100 5", "rare events: 15 45")
SEVERAL = cells("30% censored: 12 12 12", "30% censored: 60 4 10", "rare events: 15 15 15 15", "ties: 30 30 30")
CLUSTERS, WEIGHTED = (
    cells("30% censored: 12 20", "30% censored: 40 6"),
    cells("30% censored: 200", "delayed entry: 300", "30% censored: 50"),
)
LINEAR = cells("60% censored: 25", "30% censored: 30", "30% censored: 100")
COX = cells("rare events: 80", "30% censored: 40", "30% censored: 150")
MEAN = elsurv.CensoredMeanELFitter
DIFFERENCE = partial(elsurv.TwoSampleMeanELFitter, e.restricted_mean(HORIZON))

# Each family has its function, its cells, and the runs in a cell.
FAMILIES = {
    "RMST": (
        one_sample(partial(MEAN, e.restricted_mean(HORIZON)), rmst, (wald.plain, wald.restricted_mean)),
        ONE,
        2000,
    ),
    "RMST by bootstrap": (bootstrap_rmst, [ONE[0], ONE[3]], 1000),
    "Survival": (
        one_sample(partial(MEAN, e.survival_at(HORIZON)), survival, (wald.on_log_log, wald.survival)),
        ONE + cells("very rare events: 30", "delayed entry: 250"),
        2000,
    ),
    "Cumulative hazard": (
        one_sample(
            partial(elsurv.HazardIntegralELFitter, e.cumulative_hazard(HORIZON)),
            lambda law: law.cumulative_hazard(HORIZON),
            (wald.on_log, wald.cumulative_hazard),
        ),
        ONE,
        2000,
    ),
    "Hazard integral of a general g": (
        one_sample(partial(elsurv.HazardIntegralELFitter, discounted), lambda law: law.integral(discounted, "hazard")),
        [*ONE[:5], *ONE[6:8]],
        2000,
    ),
    "Mean of a general g": (
        one_sample(partial(MEAN, discounted), lambda law: law.integral(discounted, "mass")),
        [*ONE[:5], *ONE[6:8]],
        2000,
    ),
    "Average hazard": (
        one_sample(partial(MEAN, e.average_hazard(HORIZON)), lambda law: (1 - survival(law)) / rmst(law)),
        [ONE[0], ONE[3], *ONE[6:8]],
        2000,
    ),
    "Uncensored mean": (uncensored_mean, cells("uncensored: 20", "uncensored: 100", "lognormal: 50"), 2000),
    "Survival band": (band, [*ONE[:3], ONE[6], *cells("30% censored: 250")], 600),
    "Quantile": (quantile, ONE[:3] + ONE[4:7] + ONE[8:], 2000),
    "Incidence": (
        competing,
        cells("30% censored: 25", "30% censored: 100", "rare events: 50", "ties: 30", "delayed entry: 40")
        + cells("most leave early: 100", "30% censored: 220"),
        2000,
    ),
    "Time lost to a cause": (
        partial(competing, lost=True),
        cells("30% censored: 25", "30% censored: 100", "rare events: 50", "most leave early: 100"),
        2000,
    ),
    "RMST difference": (two_samples(e.restricted_mean(HORIZON), rmst, wald.restricted_mean), TWO, 2000),
    "Survival difference": (two_samples(e.survival_at(HORIZON), survival, wald.survival), TWO[:5], 2000),
    "Incidence difference": (competing, cells("30% censored: 20 20", "rare events: 60 60"), 2000),
    "Stratified RMST difference": (
        stratified,
        cells("uncensored: 18 18", "30% censored: 60 60", "uncensored: 330 330"),
        2000,
    ),
    "RMST difference in 10 strata": (partial(stratified, strata=10), cells("uncensored: 40 40"), 2000),
    "Quantile difference": (quantile, TWO[:4] + TWO[5:8], 2000),
    "ROC point": (roc, TWO[:3] + TWO[5:7], 2000),
    "Log-rank": (rank_test, TWO + UNEQUAL, 2000),
    "Fleming-Harrington (0, 1) test": (partial(rank_test, weights=e.fleming_harrington(0, 1)), TWO[:3], 2000),
    "Log-rank in 18 strata": (partial(rank_test, strata=18), cells("30% censored: 40 40", "ties: 100 100"), 2000),
    "Combined rank test": (
        partial(rank_test, weights=[e.logrank(), e.fleming_harrington(0, 1)]),
        [TWO[0], TWO[1], TWO[4], *UNEQUAL[1:]],
        2000,
    ),
    "k-sample log-rank": (rank_test, SEVERAL, 2000),
    "k-sample RMST": (equal_means, [SEVERAL[0], *SEVERAL[2:]], 1000),
    "B10 life": (
        b10_life,
        cells(
            "uncensored: 6",
            "60% censored: 20",
            "stopped at 0.7: 15",
            "lognormal: 12",
            "log-logistic: 12",
            "delayed entry: 40",
        ),
        1000,
    ),
    "B10 life with a covariate": (
        partial(b10_life, data="covariate"),
        cells("uncensored: 12", "30% censored: 21"),
        1000,
    ),
    "B10 life from inspections": (partial(b10_life, data="interval"), cells("30% censored: 15"), 1000),
    "Buckley-James slope": (partial(regression, make=elsurv.BuckleyJamesELTest), LINEAR, 500),
    "Gehan slope": (partial(regression, make=elsurv.RankRegELTest), LINEAR[:2], 500),
    "Case-weighted slope": (
        partial(regression, make=elsurv.CaseWeightedELTest),
        cells("uncensored: 50", "15% censored: 100", "30% censored: 100", "15% censored: 400"),
        1000,
    ),
    "Case-weighted median slope": (
        partial(regression, make=partial(elsurv.CaseWeightedELTest, 0.5)),
        cells("15% censored: 100", "60% censored: 200", "30% censored: 200"),
        500,
    ),
    "Case-weighted Huber slope": (
        partial(regression, make=partial(elsurv.CaseWeightedELTest, psi=lambda e: np.clip(e, -1.345, 1.345))),
        cells("15% censored: 100"),
        500,
    ),
    "Cox coefficient": (cox_coefficient, COX, 1000),
    "Cox coefficient, start-stop rows": (cox_switching, cells("30% censored: 40", "60% censored: 100"), 1000),
    "Cox survival": (cox_prediction, COX, 1000),
    "Cox RMST": (partial(cox_prediction, mean=True), COX, 1000),
    "Weighted RMST difference": (with_design("propensity", DIFFERENCE), WEIGHTED, 2000),
    "Weighted survival": (
        with_design("propensity", partial(MEAN, e.survival_at(HORIZON)), survival, treated_only),
        WEIGHTED,
        2000,
    ),
    "Weighted incidence difference": (
        with_design(
            "propensity", partial(elsurv.TwoSampleMeanELFitter, e.incidence_at(HORIZON, 1)), prepare=with_causes
        ),
        WEIGHTED[::2],
        2000,
    ),
    "Weighted median": (
        with_design("propensity", elsurv.QuantileELFitter, lambda law: law.quantile(0.5), treated_only),
        WEIGHTED[::2],
        2000,
    ),
    "Weighted Cox coefficient": (
        with_design("propensity", elsurv.CoxPHELFitter, prepare=as_covariate),
        WEIGHTED[::2],
        1000,
    ),
    "Clustered RMST difference": (with_design("clusters", DIFFERENCE), CLUSTERS, 2000),
    "Clustered log-rank": (with_design("clusters", elsurv.TwoSampleHazardDiffELFitter), CLUSTERS, 2000),
    "Clustered Cox coefficient": (
        with_design("clusters", elsurv.CoxPHELFitter, prepare=as_covariate),
        CLUSTERS[1:],
        1000,
    ),
    "Three groups within clusters, RMST": (
        with_design("spanning", partial(elsurv.KSampleELFitter, e.restricted_mean(HORIZON))),
        CLUSTERS[1:],
        1000,
    ),
    "Three groups within clusters, log-rank": (with_design("spanning", elsurv.KSampleELFitter), CLUSTERS[1:], 2000),
    "Two groups within clusters, median": (
        with_design("pairs", elsurv.TwoSampleQuantileELFitter),
        CLUSTERS[1:],
        1000,
    ),
    "Adjusted RMST difference": (
        with_design("adjusted", DIFFERENCE),
        cells("30% censored: 60", "30% censored: 200"),
        1000,
    ),
}
