"""What must not change a result, over random combinations of options: python -m tests.properties [START] STOP

The problems are those of `tests.agreement`, the report's and `marginal`'s, with landmarks and clusters added at random.
Each is refitted with its rows shuffled, in another time unit, with its covariates rescaled, with counts as repeated
rows, with its rows cut in time, with another reference group, and by any other fitter of the same quantity.
"""

import dataclasses
import sys
import warnings
from typing import get_args

import formulaic
import numpy as np
import pandas as pd
from lifelines.exceptions import StatisticalWarning
from sklearn.base import clone

import elsurv
from elsurv import estimands as e
from elsurv.exceptions import NotConverged, NotEstimableError, UnsupportedError
from elsurv.trial._settings import Measure
from tests import agreement
from tests.agreement import ALPHA, fitted, pick

SEARCHED = ("buckley-james", "rank", "case-weighted")
INTERVALS = [family for family in agreement.FAMILIES if family.startswith("interval")]
LAWS = "parametric", "two populations", "failure modes"
RELIABILITY = (*LAWS[1:], "exact", "recurrent")
NO_DESIGN = (*SEARCHED, *INTERVALS, "adjusted", "uncensored", "parametric", *RELIABILITY)
WHOLE_ROWS = "uncensored", "exact", "recurrent", "fine-gray"
"""The families that take no start-stop rows."""
ORDER = [*agreement.ORDER, *["report", "marginal", "spline"] * 5]
SAME = 1e-5
"""Of an interval's size."""
SEARCH_PRECISION = 0.05
"""The same, where limits are searched for on a stepped surface."""


class Refused(Exception):
    """The data cannot support the fit, and the fitter said so."""


def is_column(value):
    return isinstance(value, np.ndarray)


def take(rows, which):
    return {name: value[which] if is_column(value) else value for name, value in rows.items()}


def size(rows):
    return len(next(iter(rows.values())))


def with_design(rng, rows):
    """Sometimes add clusters, which either lie within the groups or span them."""
    if "cluster" in rows or rng.random() > 0.2:
        return rows
    cluster = rng.integers(max(size(rows) // 2, 4), size=size(rows))
    return rows | {"cluster": cluster + 100 * rows.get("groups", 0) * pick(rng, 0, 1)}


def is_drawn_from(family, fitter):
    """Whether the calibration draws subjects, and so takes no clusters or entry times."""
    return family == "cause-specific" and fitter.calibration == "bootstrap"


def problem(family, seed):
    rng, fitter, rows = agreement.problem(family, seed)
    if family not in NO_DESIGN and not is_drawn_from(family, fitter):
        rows = with_design(rng, rows)
    if "entry" in rows:  # Times on a grid often adjoin by chance.
        rows = identified(rows)
    if "landmark" in fitter.get_params() and family not in INTERVALS and rng.random() < 0.15:
        fitter.set_params(landmark=0.5 * float(np.quantile(rows.get("durations", rows.get("times")), 0.3)))
    return rng, fitter, rows


def refusing(work):
    """Do some work, and raise `Refused` for any deliberate error."""
    try:
        return work()
    except (NotEstimableError, UnsupportedError) as error:
        raise Refused(error) from error
    except NotConverged as error:
        if any(words in str(error) for words in agreement.NO_MAXIMUM):
            raise Refused(error) from error
        raise
    except ValueError as error:
        if "two groups" in str(error) or "in every row" in str(error) or "not one of the groups" in str(error):
            raise Refused(error) from error
        raise


def table(fitter, rows, at):
    """Return the estimates and limits of a fresh fit. Those of a curve are at the time `at`."""

    def work():
        fit = fitted(clone(fitter), rows)
        if isinstance(fit, agreement.CURVES):
            return agreement.at_times(fit)(at).reset_index(drop=True)
        if isinstance(fit, elsurv.FailureModesLRFitter):
            return pd.concat([fit.survival_interval(at + (fit.landmark or 0)), fit.quantile_interval(0.2)]).set_axis(
                ["survival", "life"]
            )
        return fit.interval()

    return refusing(work)


def everything(fitter, rows, at):
    """Return, by name, all the results of a fresh fit that do not have a line for each of its rows."""
    fit = refusing(lambda: fitted(clone(fitter), rows))
    later, x = at + (vars(fit).get("landmark") or 0), np.ones((1, rows["X"].shape[1])) if "X" in rows else None
    row = None if x is None else {f"x{j}": 1 for j in range(x.shape[1])} | {"stratum": rows.get("strata", [0])[0]}
    parts = getattr(fit, "modes_", None) or getattr(fit, "fitters_", None) or {None: fit}
    calls = {
        "limits": lambda: table(fitter, rows, at),
        "counts": lambda: [*fit._model.counts.subjects, *fit._model.counts.events],
        "test": lambda: fit.test().p_value,
        "classical test": lambda: fit.classical_test().p_value,
        "quantile": lambda: fit.quantile_interval(0.3) if x is None else fit.quantile_interval(0.3, row),
        "band": lambda: fit.confidence_band().iloc[[0, -1]],
        "forecast": lambda: np.vstack([part.forecast(at) for part in parts.values()]),
        "likelihood": lambda: fit.log_likelihood_,
        "BIC": lambda: fit.BIC_,
        "survival": lambda: fit.survival_interval(later) if x is None else fit.survival_interval(later, row),
        "restricted mean": lambda: fit.restricted_mean_interval(later, *([] if x is None else [row])),
        "incidence": lambda: fit.incidence_interval(later, *([] if x is None else [row])),
        "failed by": lambda: fit.cumulative_density_interval(later),
        "upper band": lambda: fit.confidence_band(alternative="less").iloc[[0, -1]],
        "expectation": lambda: fit.predict_expectation(row),
        "standard errors": lambda: fit.standard_errors_,
        "concordance": lambda: fit.concordance_index_,
        "proportional hazards": lambda: fit.proportional_hazards_test()["p"],
    }
    results = {}
    for name, call in calls.items():
        try:
            results[name] = call()
        except (AttributeError, TypeError, ValueError, Refused):  # This fitter lacks that result, or refuses it.
            results[name] = np.nan
    return results


def differs(found, expected, share=SAME):
    found, expected = (np.array(values, dtype=float, ndmin=2) for values in (found, expected))
    if found.shape != expected.shape:
        return True
    scale = np.where(np.isfinite(expected), np.abs(expected), 0).max(axis=1, keepdims=True)
    allowed = share * scale + 1e-9
    return not np.isclose(found / allowed, expected / allowed, rtol=0, atol=1, equal_nan=True).all()


# Changes to the rows


def repeated(rows):
    if "weights" not in rows or rows.get("robust") or "cluster" in rows:
        return None
    each = take({name: rows[name] for name in rows if name != "weights"}, np.arange(size(rows)).repeat(rows["weights"]))
    return identified(each) if "entry" in rows else each


def cut(rng, rows):
    """Cut about half of the rows in two, some of them at times that other rows have."""
    stop, start = rows["durations"], rows.get("entry", np.zeros(size(rows)))
    middle = pick(rng, np.ceil, np.positive)(start + (stop - start) * rng.uniform(0.1, 0.9, size(rows)))
    chosen = (rng.random(size(rows)) < 0.5) & (middle < stop)
    pieces = take(rows, np.concatenate([np.arange(size(rows)), np.flatnonzero(chosen)]))
    return pieces | {
        "durations": np.append(stop, middle[chosen]),
        "entry": np.append(np.where(chosen, middle, start), start[chosen]),
        "events": np.append(rows["events"], np.zeros(chosen.sum(), dtype=int)),
    }


def identified(rows):
    """Name each row's subject, so that its pieces can be told from other subjects."""
    return rows | {"subjects": np.arange(size(rows))}


def in_unit(estimand, unit):
    if isinstance(estimand, list):
        return [in_unit(part, unit) for part in estimand]
    if isinstance(estimand, e.Estimand):
        times = {name: unit * value for name, value in vars(estimand).items() if name in ("t", "tau")}
        return dataclasses.replace(estimand, **times)
    return estimand and (lambda t: estimand(t / unit))


def retimed(rows, unit):
    times = "durations", "times", "entry", "values", "lower_bound", "upper_bound"
    return rows | {name: unit * rows[name] for name in times if name in rows}


def time_powers(family, fitter, count):
    """Return the power of the time unit in each of some components."""
    estimand = fitter.get_params().get("estimand")
    if family == "failure modes":
        return np.arange(count)
    if fitter.get_params().get("contrast") == "ratio":
        return np.zeros(count)
    if family == "uncensored" or "quantile" in family or (estimand is None and "mean" in family):
        return np.ones(count)
    powers = {e.restricted_mean: 1, e.time_lost: 1, e.average_hazard: -1}
    return np.resize([powers.get(type(part), 0) for part in np.ravel(estimand)], count)


# The properties of a fitter


def invariances(rng, family, fitter, rows, at):
    """Yield a name, and the two tables that should be equal."""
    base = table(fitter, rows, at)
    yield "row order", table(fitter, take(rows, rng.permutation(size(rows))), at), base

    unit = pick(rng, 1 / 365.25, 7.0, 86400.0)
    settings = fitter.get_params()
    moved = {"estimand": in_unit(settings.get("estimand"), unit), "landmark": unit * (settings.get("landmark") or 0)}
    moved = clone(fitter).set_params(**{name: value for name, value in moved.items() if settings.get(name)})
    found = table(moved, retimed(rows, unit), at * unit).div(unit ** time_powers(family, fitter, len(base)), axis=0)
    yield "time unit", found.sub(np.log(unit) * (found.index == "Intercept"), axis=0), base

    if "X" in rows:
        scale = pick(rng, 1e-4, 3.0, 1e5)
        found = table(fitter, rows | {"X": scale * rows["X"]}, at)
        yield "covariate scale", found.mul(np.where(found.index.str.startswith("x"), scale, 1), axis=0), base

    if (each := repeated(rows)) is not None:
        yield "counts against rows", table(fitter, each, at), base

    if family not in (*SEARCHED, *INTERVALS, *WHOLE_ROWS) and not is_drawn_from(family, fitter):
        whole = identified(rows) | {"entry": rows.get("entry", np.zeros(size(rows)))}
        found, expected = (everything(fitter, own, at) for own in (cut(rng, whole), whole))
        yield from ((f"cutting rows in time: {name}", found[name], expected[name]) for name in expected)

    if family in ("two curves", "recurrent") and "groups" in rows:
        swapped = table(fitter, rows | {"reference": 1}, at).to_numpy()[:, [0, 2, 1]]
        if settings.get("contrast") == "ratio":
            yield "the reference group's limits", np.arctan2(1, swapped), np.arctan(base)
        else:
            yield "the reference group's limits", -swapped, base
    elif "groups" in rows and family != "roc":
        fits = [
            refusing(lambda own=own: fitted(clone(fitter), rows | {"reference": own}))
            for own in (0, rows["groups"].max())
        ]
        yield "the reference group's test", *(refusing(lambda own=own: own.test().p_value) for own in fits)
        if not isinstance(fitter, elsurv.KSampleELFitter):
            swapped = fits[1].interval().to_numpy()[:, [0, 2, 1]]
            is_ratio = settings.get("contrast") == "ratio" or family == "two populations"
            if not is_ratio:
                yield "the reference group's limits", -swapped, base
            elif (swapped >= 0).all():
                yield "the reference group's limits", np.arctan2(1, swapped), np.arctan(base)


def twins(family, fitter, rows, at):
    """Yield a name, and what two fitters give for one quantity."""
    settings = fitter.get_params()
    shared = {name: settings.get(name) for name in ("landmark", "calibration")}
    plain = {name: value for name, value in rows.items() if name != "event_of_interest"}
    base = table(fitter, rows, at)
    if family in ("survival curve", "interval curve"):
        yield "the mean's survival", table(elsurv.CensoredMeanELFitter(e.survival_at(at), **shared), rows, at), base
        quantile = table(elsurv.QuantileELFitter(**shared), rows, at)
        yield "the curve's median", fitted(clone(fitter), rows).quantile_interval(), quantile
        if family == "survival curve" and base["estimate"].item() > 0:  # A binomial integral leaves out a jump of 1.
            hazard = elsurv.HazardIntegralELFitter(e.cumulative_hazard(at), likelihood="binomial", **shared)
            yield "the hazard's survival", np.exp(-table(hazard, rows, at).to_numpy()[:, [0, 2, 1]]), base
    if family == "hazard curve":
        yield (
            "the hazard integral",
            table(elsurv.HazardIntegralELFitter(e.cumulative_hazard(at), **shared), rows, at),
            base,
        )
    if family == "incidence curve":
        mean = elsurv.CensoredMeanELFitter(e.incidence_at(at, 1), **shared)
        yield "the mean's incidence", table(mean, plain, at), base
    # The two corrections differ, as one has an r* for each group and the other one for their ratio.
    is_one_model = settings.get("distribution") == "exponential" and shared["calibration"] == "chi2"
    if family == "two populations" and is_one_model and not shared["landmark"]:
        regression = {name: rows[name] for name in rows if name != "groups"} | {"X": rows["groups"]}
        yield (
            "the regression",
            np.exp(table(elsurv.ParametricLRFitter("exponential", **shared), regression, at)[1:]),
            base,
        )
    if family == "two curves":
        mean = elsurv.TwoSampleMeanELFitter(e.survival_at(at), contrast=settings["contrast"], **shared)
        yield "the means' contrast", table(mean, rows, at), base
        return
    if family in ("cause-specific", "fine-gray"):
        censored = rows | {"events": rows["events"] == 1}
        cox = elsurv.CoxPHELFitter(settings["ties"], **shared)
        own = base if family == "cause-specific" else table(fitter, censored, at)
        robust = {"robust": True} if family == "fine-gray" and "weights" not in rows else {}
        if family == "cause-specific" or "weights" not in rows or rows.get("robust"):
            yield "the Cox fit with no other cause", table(cox, censored | robust, at), own
    if settings.get("contrast") == "difference":
        ratio = clone(fitter).set_params(contrast="ratio")
        yield (
            "the ratio's test",
            *(refusing(lambda own=own: fitted(clone(own), rows).test().p_value) for own in (ratio, fitter)),
        )
    is_score = family == "hazard difference" and not isinstance(settings["estimand"], e.cumulative_hazard)
    is_difference = family in ("two means", "hazard difference") and settings.get("contrast") != "ratio"
    # Under "chi2" a k-sample rank test tilts jumps of 1, and the two-sample one holds them, as the papers do.
    if is_difference and (settings["estimand"] or is_score) and not (is_score and shared["calibration"] == "chi2"):
        yield "the k-sample fitter", table(elsurv.KSampleELFitter(settings["estimand"], **shared), rows, at), base


def fitter_faults(family, seed):
    rng, fitter, rows = problem(family, seed)
    at = 1.0 if family == "uncensored" else agreement.horizon(rng, rows)
    yield from refusing(lambda: list(agreement.examine(rng, clone(fitter), rows)))
    share = SEARCH_PRECISION if family in SEARCHED else SAME
    for name, found, expected in invariances(rng, family, fitter, rows, at):
        if differs(found, expected, share):
            yield f"changed by {name}"
    for name, found, expected in twins(family, fitter, rows, at):
        if differs(found, expected):
            yield f"differs from {name}"


# The properties of the report

COLUMN_ARGUMENTS = {"entry": "entry_col", "weights": "weights_col", "strata": "strata_col", "cluster": "cluster_col"}
COLUMN_ARGUMENTS["subjects"] = "subject_col"
WITH_A_CAUSE = "incidence", "time_lost", "subdistribution_hazard_ratio"
POWERS = dict.fromkeys(["median", "quantile", "rmst", "time_lost", "follow_up", "person_time"], 1)
POWERS |= {"average_hazard": -1, "rate": -1}
"""Of the time unit, in each measure."""
NUMBERS = ["estimate", "lower", "upper", "p"]


def report_problem(seed):
    rng = np.random.default_rng([seed, 1])
    causes = pick(rng, 1, 1, 2)
    rows = with_design(
        rng, agreement.stratified(rng, agreement.draw_rows(rng, pick(rng, 2, 2, 3), causes, smallest=12))
    )
    rows["durations"] = rows["durations"] * (1 + rows["groups"] * pick(rng, 0, 1))
    if "robust" not in rows and "cluster" not in rows and rng.random() < 0.3:  # Enough events for the shared fit.
        rows["weights"] = rng.integers(1, 8, size(rows))
    options = {
        "times": [agreement.horizon(rng, rows)],
        "cause": 1 if causes > 1 else None,
        "landmark": pick(rng, None, None, 0.5 * float(np.quantile(rows["durations"], 0.1))),
        "calibration": pick(rng, *agreement.CALIBRATIONS),
    }
    if rng.random() < 0.5:
        unsuited = (
            ("median", "quantile", "survival", "rmst", "average_hazard", "maximal") if causes > 1 else WITH_A_CAUSE
        )
        options["measures"] = [name for name in get_args(Measure) if name not in unsuited]
        options["periods"] = [float(np.quantile(rows["durations"], 0.5, method=pick(rng, "lower", "linear")))]
        options["ties"] = pick(rng, "efron", "breslow")
        options["firth"] = rng.random() < 0.2 and not rows.get("robust") and "cluster" not in rows
    options["alternative"] = pick(rng, "two-sided", "two-sided", "benefit", "harm")
    if seed % 4 == 1 and not options.get("firth"):
        rows["x"] = np.random.default_rng(seed).normal(size=size(rows))
        options |= {"covariates": "x", "adjustment": "cox"}
    return rng, rows, options


def report(rows, options):
    df = pd.DataFrame({name: value for name, value in rows.items() if is_column(value)})
    named = {argument: name for name, argument in COLUMN_ARGUMENTS.items() if name in rows}
    design = named | {"robust": rows.get("robust")}
    return refusing(lambda: elsurv.compare_groups(df, "durations", "events", "groups", **design, **options)).summary


def contradictions(summary):
    for row in summary.dropna(subset=["lower", "p"]).itertuples():
        null = float(row.kind.endswith("ratio"))
        if (row.lower <= null <= row.upper) != (row.p >= ALPHA) and abs(row.p - ALPHA) > 1e-6:
            yield f"the p-value of the {row.measure} {row.kind} contradicts its interval"
    for (measure, _), block in summary[summary["kind"] != "test"].groupby(["measure", "time"], dropna=False):
        arms = block.loc[block["kind"] == "arm", "estimate"].to_numpy()
        for kind, combine in (("difference", np.subtract), ("ratio", np.divide)):
            found = block.loc[block["kind"] == kind, "estimate"].to_numpy()
            if len(arms) and len(found):
                known = ~np.isnan(found)
                if known.any() and differs(found[known], combine(arms[1:], arms[0])[known]):
                    yield f"the {measure} {kind} is not that of the arms"
    if (summary[["estimate", "p"]].isna().all(axis=1) & (summary["note"] == "")).any():
        yield "a row has no result and no reason"


def report_faults(seed):
    rng, rows, options = report_problem(seed)
    rows = identified(rows) if "entry" in rows else rows
    base = report(rows, options)
    yield from contradictions(base)
    unit = pick(rng, 1 / 365.25, 86400.0)
    in_units = {"times": [unit * options["times"][0]], "landmark": options["landmark"] and unit * options["landmark"]}
    in_units |= {"periods": [unit * cut for cut in options["periods"]]} if "periods" in options else {}
    found = report(retimed(rows, unit), options | in_units)
    power = found["measure"].map(POWERS).fillna(0)
    found[NUMBERS[:3]] = found[NUMBERS[:3]].div(unit ** (power * ~found["kind"].str.endswith("ratio")), axis=0)
    changed = {"time unit": found, "row order": report(take(rows, rng.permutation(size(rows))), options)}
    if (each := repeated(rows)) is not None:
        changed["counts against rows"] = report(each, options)
    changed["cutting rows in time"] = report(cut(rng, identified(rows)), options)
    for name, found in changed.items():
        lost = ["subdistribution_hazard_ratio"] if name.startswith("cutting") else []  # It takes no entry times.
        if differs(*(own.loc[~own["measure"].isin(lost), NUMBERS] for own in (found, base))):
            yield f"the report is changed by {name}"
    is_pair = base["group"].nunique() == 2
    tests = (base["kind"] == "test") | (base["p"].notna() & is_pair)
    opposite = {"benefit": "harm", "harm": "benefit"}.get(options["alternative"], "two-sided")
    other = report(rows, options | {"reference": base["group"].max(), "alternative": opposite})
    if differs(other.loc[tests, ["p"]], base.loc[tests, ["p"]]):
        yield "the report's tests are changed by the reference group"


# The properties of standardised estimates


def marginal_problem(seed):
    rng = np.random.default_rng([seed, 3])
    causes, is_fine_gray = pick(rng, (1, False), (1, False), (2, False), (2, True))
    rows = agreement.draw_rows(rng, pick(rng, 2, 2, 3), causes, entry=not is_fine_gray, smallest=26)
    rows = with_design(rng, agreement.stratified(rng, rows))
    rows["x"] = rng.normal(size=size(rows))
    # These are more events than `draw_rows` gives, as most of its samples would have an infinite coefficient.
    rows["events"] = (rng.random(size(rows)) < 0.85) * rng.integers(1, causes + 1, size(rows))
    fitter = (elsurv.FineGrayELFitter if is_fine_gray else elsurv.CoxPHELFitter)(
        cause=1 if causes > 1 else None,
        ties=pick(rng, "efron", "breslow"),
        calibration=pick(rng, *agreement.CALIBRATIONS),
        landmark=pick(rng, None, None, 0.5 * float(np.quantile(rows["durations"], 0.1))),
    )
    kinds = [e.incidence_at, e.time_lost] if causes > 1 else [e.survival_at, e.restricted_mean, e.time_lost]
    estimand = pick(rng, *kinds)(float(np.quantile(rows["durations"], rng.uniform(0.4, 0.7))), *[1] * (causes > 1))
    options = {
        "formula": pick(rng, "C(groups) + x", "C(groups) * x", "x"),
        "contrast": pick(rng, "difference", "ratio"),
    }
    return rng, fitter, estimand, identified(rows) if "entry" in rows else rows, options


def fitted_by_formula(fitter, rows, formula):
    """Return a fresh fit and its frame. If the formula lacks the exposure, that is a column of the strata."""
    df = pd.DataFrame({name: value for name, value in rows.items() if is_column(value)})
    named = {argument: name for name, argument in COLUMN_ARGUMENTS.items() if name in rows}
    if "groups" not in formula:
        named["strata_col"] = "groups"
    return clone(fitter).fit(df, "durations", "events", formula=formula, robust=rows.get("robust"), **named), df


def standardised(fitter, estimand, rows, formula, **options):
    """Return a fresh fit and its `marginal`."""
    fit, df = refusing(lambda: fitted_by_formula(fitter, rows, formula))
    return fit, refusing(lambda: fit.marginal(estimand, df, "groups", **options))


def marginal_faults(seed):
    rng, fitter, estimand, rows, options = marginal_problem(seed)
    fit, result = standardised(fitter, estimand, rows, **options)
    base = refusing(result.interval)
    for name in base.index[[0, -1]]:
        yield from agreement.disagreements(
            lambda alpha, name=name: result.interval(alpha=alpha).loc[name],
            lambda theta, name=name: refusing(lambda: result.test({name: theta}).p_value),
        )

    changed = {
        "row order": take(rows, rng.permutation(size(rows))),
        "covariate scale": rows | {"x": 1e4 * rows["x"] + 7},
    }
    changed["counts against rows"] = repeated(rows)
    if isinstance(fitter, elsurv.CoxPHELFitter):
        changed["cutting rows in time"] = cut(rng, identified(rows))
    for name, other in changed.items():
        if other is not None and differs(standardised(fitter, estimand, other, **options)[1].interval(), base):
            yield f"changed by {name}"
    moved = clone(fitter).set_params(landmark=fitter.landmark and 7 * fitter.landmark)
    found = standardised(moved, in_unit(estimand, 7.0), retimed(rows, 7.0), **options)[1].interval()
    is_time = isinstance(estimand, e.restricted_mean | e.time_lost) & ~base.index.str.startswith("ratio")
    if differs(found.div(7.0**is_time, axis=0), base):
        yield "changed by time unit"

    other = {
        "contrast": "ratio" if options["contrast"] == "difference" else "difference",
        "reference": rows["groups"].max(),
    }
    tests = {
        "another contrast and reference": refusing(standardised(fitter, estimand, rows, **options | other)[1].test)
    }
    if options["formula"] == "C(groups) + x" and len(result._model.profile.likelihood.models) == 1:
        tests["the term's"] = fit.test("C(groups)")
    for name, test in tests.items():
        if differs(test.p_value, result.test().p_value, 1e-4):
            yield f"the test of no effect differs from {name}"

    if isinstance(estimand, e.incidence_at | e.survival_at):
        row = {"x": 0.5, "groups": rows["groups"].min(), "strata": rows.get("strata", [0])[0]}
        interval = fit.incidence_interval if fitter.cause else fit.survival_interval
        one_row = standardised(fitter, estimand, rows, **options, over=row)[1].interval()[:1]
        if differs(one_row, interval(estimand.t, row)):
            yield "one row differs from its prediction"


# The properties of splines


def spline_faults(seed):
    """A spline's basis, with its long tails and many zeros, must give what an orthonormal one gives."""
    rng, fitter, _, rows, _ = marginal_problem(seed)
    is_fitted = (rows["durations"] > (fitter.landmark or 0)) & (rows.get("weights", 1) > 0)
    rows = take(rows, is_fitted)  # The other rows have no say in where the knots are.
    rows["x"] = pick(rng, rows["x"], np.exp(rows["x"]), np.exp(rows["x"]).round(1))
    spline = pick(rng, "bs(x, df=4)", "bs(x, df=4)", "bs(x, df=3, degree=2)", "cr(x, df=3, constraints='center')")
    basis = formulaic.model_matrix(spline, pd.DataFrame({"x": rows["x"]})).to_numpy()[:, 1:]
    orthonormal = {f"q{j}": column for j, column in enumerate(np.linalg.qr(basis - basis.mean(axis=0))[0].T)}
    plain, df = refusing(lambda: fitted_by_formula(fitter, rows | orthonormal, " + ".join(["groups", *orthonormal])))
    refusing(plain._model.check_estimate_is_finite)

    fit, _ = fitted_by_formula(fitter, rows, f"groups + {spline}")  # A refusal here is a fault.

    def range_of_x(own):
        ends = df.iloc[[df["x"].argmin(), df["x"].argmax()]].assign(groups=df["groups"].iloc[0])
        low, high = own._model.design.rows(own._model.design.table(ends))
        return own.contrast_interval(pd.Series(high - low, own.params_.index))

    results = {
        "likelihood": lambda own: own.log_likelihood_,
        "contrast between the ends of x": range_of_x,
        "linear predictor": lambda own: own.predict_log_partial_hazard(df),
        "exposure's standard error": lambda own: own.standard_errors_["groups"],
        "exposure's limits": lambda own: own.interval().loc["groups"],
        "test of the spline": lambda own: own.test(dict.fromkeys(own.params_.index.drop("groups"), 0)).test_statistic,
    }
    for name, result in results.items():
        if differs(result(fit), result(plain)):
            yield f"the basis changes the {name}"
    last = fit.params_.index[-1]
    yield from agreement.disagreements(
        lambda alpha: fit.interval(alpha=alpha).loc[last], lambda theta: fit.test({last: theta}).p_value
    )


def faults(family, seed):
    """Return whether any fit in a problem was refused, and what is wrong with its results."""
    found = []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", StatisticalWarning)
        try:
            others = {"report": report_faults, "marginal": marginal_faults, "spline": spline_faults}
            found.extend(others[family](seed) if family in others else fitter_faults(family, seed))
        except Refused:
            return True, found
        except Exception as error:
            found.append(repr(error))
    return False, found


if __name__ == "__main__":
    agreement.print_faults(faults, agreement.in_turn(ORDER, *map(int, sys.argv[1:] or ["5000"])))
