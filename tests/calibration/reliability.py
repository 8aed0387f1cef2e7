"""Simulate the reliability methods: python -m tests.calibration.reliability [TABLE ...]

Lives are Weibull. A trial returns 1 for an interval that covers, which `acceptance` counts as it does a p-value.
Wald limits are on the logarithm of a life, a ratio or a cumulative hazard.
"""

from functools import partial

import numpy as np
from scipy import integrate, stats

import elsurv
from elsurv.exceptions import NotConverged, NotEstimableError
from tests.calibration.tables import acceptance, write
from tests.support import C95

RUNS = 1000


def covers(table, truth):
    return float(table["lower"].item() <= truth <= table["upper"].item())


def refusing(trial):
    """Count a sample whose likelihood is unbounded, as when the one failure is the last time, as refused."""

    def run(rng, **design):
        try:
            return trial(rng, **design)
        except NotConverged as error:
            if "grows without bound" not in str(error):
                raise
            raise NotEstimableError(error.cause) from error

    return run


def wald(model, truth):
    newton = model.fits.joint.newton
    value, slope, _ = model.targets.derivatives(newton.phi[None])
    return float((value[0] - truth) ** 2 <= C95 * (slope[0] @ np.linalg.solve(newton.information, slope[0])))


@refusing
def populations(rng, n, stop, shapes):
    group = np.arange(2 * n) // n
    life = rng.weibull(np.array(shapes)[group])
    rows = np.minimum(life, stop), life < stop
    fitter = elsurv.TwoSampleParametricLRFitter().fit(*rows, groups=group)
    truth = np.log(-np.log(0.9)) * (1 / shapes[1] - 1 / shapes[0])
    one_shape = elsurv.ParametricLRFitter().fit(*rows, X=group).test({"x0": truth}).p_value
    equal = fitter.equal_shape_test().p_value
    plain = elsurv.TwoSampleParametricLRFitter(calibration="chi2").fit(*rows, groups=group)
    default, chi2 = (covers(own.interval(), np.exp(truth)) for own in (fitter, plain))
    return rows[1].sum(), default, wald(plain._model, truth), chi2, one_shape, equal


MODES = stats.weibull_min(0.7, scale=5), stats.weibull_min(3)


def system_survival(t):
    return MODES[0].sf(t) * MODES[1].sf(t)


SURVIVAL, MEAN = system_survival(0.5), integrate.quad(system_survival, 0, np.inf)[0]


@refusing
def modes(rng, n, stop):
    lives = np.column_stack([*(law.isf(rng.random(n)) for law in MODES), np.full(n, stop)])
    cause = (lives.argmin(axis=1) + 1) % 3
    fitter = elsurv.FailureModesLRFitter().fit(lives.min(axis=1), cause)
    found = []
    for quantity, at, truth in (
        ("survival", 0.5, SURVIVAL),
        ("quantile", 1 - system_survival(0.2), 0.2),
        ("mean", None, MEAN),
    ):
        working = np.log(-np.log(truth) if quantity == "survival" else truth)
        found += [
            fitter.test(truth, quantity=quantity, at=at).p_value,
            wald(fitter._model.system(quantity, at), working),
        ]
    return (cause > 0).sum(), *found


def counts(rng, n, rate, spread):
    """Each subject's rate is gamma, with this variance over its squared mean. Follow-up ends from 0.5 to 2."""
    end = rng.uniform(0.5, 2, 2 * n)
    frailty = rng.gamma(1 / spread, spread, 2 * n) if spread else 1.0
    subjects = np.arange(2 * n).repeat(rng.poisson(rate * frailty * end))
    times = np.append(end[subjects] * rng.random(len(subjects)), end)
    is_event, subjects = np.arange(len(times)) < len(subjects), np.append(subjects, np.arange(2 * n))
    fitter = elsurv.MeanCumulativeELFitter().fit(times, is_event, subjects=subjects, groups=subjects // n)
    estimates, variances = [], []
    for first in (0, n):
        own = np.flatnonzero(is_event & (subjects // n == first // n) & (times <= 1))
        is_at_risk = end[first : first + n, None] >= times[own]
        at_risk = is_at_risk.sum(axis=0)
        influence = ((subjects[own] == np.arange(first, first + n)[:, None]) - is_at_risk / at_risk) @ (1 / at_risk)
        estimates.append((1 / at_risk).sum())
        variances.append(influence @ influence)
    one = np.log(estimates[0] / rate) ** 2 <= C95 * variances[0] / estimates[0] ** 2
    both = np.diff(estimates)[0] ** 2 <= C95 * sum(variances)
    return is_event.sum(), covers(fitter.mean_interval(1)[:1], rate), float(one), fitter.test(at=1).p_value, float(both)


def recurrent_cox(rng, n, rate, spread):
    """Both arms have one mean rate, so the hazard ratio is 1. The Wald test has the sandwich variance, as in R."""
    rows = []
    for subject, count in enumerate(rng.poisson(rate * rng.gamma(1 / spread, spread, 2 * n))):
        times = np.sort(rng.uniform(0, 1, count))
        rows += [(subject, start, stop, stop < 1) for start, stop in zip([0, *times], [*times, 1], strict=True)]
    subjects, start, stop, is_event = np.array(rows).T
    fitter = elsurv.CoxPHELFitter().fit(stop, is_event, entry=start, X=subjects % 2, subjects=subjects)
    wald = (fitter.params_ / fitter.standard_errors_).item() ** 2 <= C95
    return is_event.sum(), covers(fitter.interval(), 0), float(wald)


@refusing
def forecasts(rng, n, oldest, horizon):
    ages, life = oldest * rng.uniform(0.3, 1, n), rng.weibull(2, n)
    has_failed = life < ages
    if has_failed.sum() < 2:
        raise NotEstimableError("Too few failures.")
    table = elsurv.ParametricLRFitter().fit(np.minimum(life, ages), has_failed).forecast(horizon)
    to_come, size = (~has_failed & (life < ages + horizon)).sum(), (~has_failed).sum()
    lower, upper = stats.binom.interval(0.95, size, table["estimate"].item() / size)
    return has_failed.sum(), covers(table, to_come), float(lower <= to_come <= upper)


def cells(trial, words, names, designs, runs=RUNS):
    return {words.format(*own): (partial(trial, **dict(zip(names, own, strict=True))), runs) for own in designs}


TABLES = {
    "populations": (
        ["B10 ratio", "Wald", '`"chi2"`', "Assuming one shape", "Test of one shape"],
        cells(
            populations,
            "{} a group, stopped at {}, shapes {}",
            ["n", "stop", "shapes"],
            [(10, 9, (2, 2)), (30, 0.6, (2, 2)), (30, 1, (1, 3)), (100, 1, (2, 2))],
        ),
        acceptance,
    ),
    "modes": (
        ["Reliability", "Wald", "B-life", "Wald", "Mean life", "Wald"],
        cells(modes, "{} units, stopped at {}", ["n", "stop"], [(25, 0.9), (60, 0.7), (150, 1.2)]),
        acceptance,
    ),
    "counts": (
        ["Mean count", "Wald", "Difference", "Wald"],
        cells(
            counts,
            "{} a group, rate {}, frailty variance {}",
            ["n", "rate", "spread"],
            [(15, 0.5, 0), (15, 2, 1), (40, 1, 0), (40, 1, 1), (150, 1, 1)],
        ),
        acceptance,
    ),
    "recurrent_cox": (
        ["Hazard ratio", "Wald"],
        cells(
            recurrent_cox,
            "{} an arm, rate {}, frailty variance {}",
            ["n", "rate", "spread"],
            [(12, 3, 1), (15, 1, 0.25), (30, 3, 1), (40, 1, 1), (150, 1, 1)],
            runs=4000,
        ),
        acceptance,
    ),
    "forecasts": (
        ["Prediction limits", "Binomial limits at the estimate"],
        cells(
            forecasts,
            "{} units aged up to {}, horizon {}",
            ["n", "oldest", "horizon"],
            [(300, 0.2, 0.1), (100, 0.5, 0.2), (1000, 0.3, 0.15)],
        ),
        acceptance,
    ),
}

if __name__ == "__main__":
    write(TABLES)
