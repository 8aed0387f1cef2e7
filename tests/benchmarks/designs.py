"""The benchmark's rows for competing risks, the Cox model, interval censoring, weights and reliability."""

import importlib.util
from functools import partial

import lifelines
import numpy as np
import pandas as pd

import elsurv
from elsurv.estimands import incidence_at, restricted_mean
from tests.benchmarks.cases import TRIAL, exponential_rows, interval, linear_model
from tests.benchmarks.harness import Missing, faster, memory, peak_bytes, r_seconds, seconds, within
from tests.calibration.visits import SCHEDULES, seen


def competing():
    df = elsurv.datasets.load_mgus2()
    curve = interval(elsurv.AalenJohansenELFitter, durations=df["time"], events=df["cause"], event_of_interest=1)
    theirs = partial(lifelines.AalenJohansenFitter(seed=0).fit, df["time"], df["cause"], 1)
    yield faster("Incidence curve, mgus2", curve, "lifelines' fit", partial(seconds, theirs))
    rows = exponential_rows(10**6)
    rows["events"] = rows["events"] * (1 + np.arange(10**6) % 2)
    run = interval(elsurv.CensoredMeanELFitter, incidence_at(2, 1), **rows)
    yield within("Incidence at a time, n = 10⁶", run, "np.argsort", partial(np.argsort, rows["durations"]))
    yield memory("Incidence at a time, n = 10⁶, peak extra memory", peak_bytes(run) / 1e6, "bytes a row")


def _frame(n, covariates=5):
    rows = linear_model(n, covariates)
    return pd.DataFrame(rows["X"]).add_prefix("x").assign(time=rows["durations"], died=rows["events"])


def cox():
    def ours(df):
        return elsurv.CoxPHELFitter().fit(df, "time", "died").summary

    def theirs(df):
        return seconds(lambda: lifelines.CoxPHFitter().fit(df, "time", "died").summary)

    trial, large = TRIAL.dropna()[["time", "died", "trt", "age", "bili", "albumin", "stage"]], _frame(10**5)
    for name, df in (("pbc", trial), ("n = 10⁵", large)):
        task = f"Cox `summary`, five covariates, {name}"
        yield faster(task, partial(ours, df), "lifelines' Wald table", partial(theirs, df))
    yield within("Cox `summary`, n = 10⁶", partial(ours, _frame(10**6)), "n = 10⁵", partial(ours, large))

    fitted = elsurv.CoxPHELFitter().fit(large, "time", "died")
    refit = partial(elsurv.CoxPHELFitter().fit, large, "time", "died")
    yield within("Proportional-hazards test, n = 10⁵", fitted.proportional_hazards_test, "the fit", refit)

    def fine_gray(df):
        return elsurv.FineGrayELFitter(1).fit(df, "time", "died").summary

    def with_causes(df):
        return df.assign(died=df["died"] * (1 + df.index % 2))

    yield within("Fine–Gray `summary`, n = 10⁵", partial(fine_gray, with_causes(large)), "Cox's", partial(ours, large))
    df = with_causes(_frame(5000))
    crr = partial(r_seconds, "cmprsk", df, "x <- as.matrix(d[, 1:5])", "crr(d$time, d$died, x)")
    yield faster("Fine–Gray `summary`, n = 5,000", partial(fine_gray, df), "cmprsk's Wald fit", crr)

    few = _frame(100, 10)
    calibrated = elsurv.CoxPHELFitter(calibration="bootstrap")
    yield within(
        "Bootstrap Cox `summary`, ten covariates, n = 100",
        lambda: calibrated.fit(few, "time", "died").summary,
        "lifelines' Wald table",
        lambda: lifelines.CoxPHFitter().fit(few, "time", "died").summary,
    )


def visits():
    def fit(rows):
        return elsurv.KaplanMeierELFitter().fit_interval_censoring(**rows)

    def turnbull(lower_bound, upper_bound):
        if not importlib.util.find_spec("surpyval"):
            raise Missing("surpyval is not installed")
        import surpyval

        kind = np.select([lower_bound == upper_bound, upper_bound == np.inf], [0, 1], 2)
        ends = np.column_stack([lower_bound, np.where(kind == 1, lower_bound, upper_bound)])
        return seconds(lambda: surpyval.TurnbullEstimate.fit(x=ends, c=kind))

    for name in ("Current status", "Two visits", "Trial", "Two visits, half exact"):
        small, large = (seen(np.random.default_rng(0), n, SCHEDULES[name]) for n in (1000, 10**5))
        theirs = partial(seconds, partial(lifelines.KaplanMeierFitter().fit_interval_censoring, **small))
        task = f"{name}: curve with all limits, n = 1,000"
        yield faster(task, lambda rows=small: fit(rows).confidence_interval_, "lifelines' curve alone", theirs)
        task = f"{name}: estimate, n = 10⁵"
        yield faster(task, lambda rows=large: fit(rows).survival_function_, "surpyval", partial(turnbull, **large))
    for power, n in (("⁵", 10**5), ("⁶", 10**6)):
        used = peak_bytes(partial(fit, seen(np.random.default_rng(0), n, SCHEDULES["Two visits"])))
        yield memory(f"Two visits: estimate, n = 10{power}, peak extra memory", used / n, "bytes a row")


def weights():
    n, rng = 10**5, np.random.default_rng(1)
    rows = exponential_rows(n) | {"groups": np.arange(n) % 2}
    difference = partial(interval, elsurv.TwoSampleMeanELFitter, restricted_mean(2), **rows)
    for name, more in [
        ("sampling weights", {"weights": rng.uniform(0.5, 2, n), "robust": True}),
        ("10⁴ clusters", {"cluster": np.arange(n) // 10}),
        ("three baseline covariates", {"X": rng.normal(size=(n, 3))}),
    ]:
        yield within(f"RMST difference, n = 10⁵, {name}", difference(**more), "plain", difference())
    trial = {"durations": TRIAL["time"], "events": TRIAL["died"], "groups": TRIAL["trt"]}
    pbc = partial(interval, elsurv.TwoSampleMeanELFitter, restricted_mean(3650), **trial)
    yield within("RMST difference, pbc, three covariates", pbc(X=TRIAL[["age", "bili", "albumin"]]), "plain", pbc())
    curve = partial(interval, elsurv.KaplanMeierELFitter, **exponential_rows(10**6))
    robust = curve(weights=rng.uniform(0.5, 2, 10**6), robust=True)
    yield within("Survival curve, n = 10⁶, sampling weights", robust, "plain", curve())


def reliability():
    fans, fluid, motors = (
        elsurv.datasets.load_genfan(),
        elsurv.datasets.load_ifluid()[-27:],
        elsurv.datasets.load_imotor(),
    )
    rows = {"durations": fans["hours"].to_numpy(float), "events": fans["failed"].to_numpy()}
    two = partial(elsurv.TwoSampleParametricLRFitter().fit, fluid["time"], groups=fluid["voltage"])
    causes = elsurv.datasets.load_mgus2()[:300]
    modes = partial(elsurv.FailureModesLRFitter().fit, causes["time"], causes["cause"])
    stressed = partial(elsurv.ParametricLRFitter().fit, motors, "time", "event", formula="arrhenius(temp)")
    levels = partial(elsurv.ParametricLRFitter().fit, motors, "time", "event", formula="C(temp)")
    valves = elsurv.datasets.load_valve_seat()
    counts = partial(elsurv.MeanCumulativeELFitter().fit, valves["time"], valves["status"], subjects=valves["id"])
    weibull = partial(elsurv.ParametricLRFitter().fit, **rows)
    exact = partial(elsurv.ParametricLRFitter("exponential", calibration="exact").fit, **rows)
    regression = partial(elsurv.ParametricLRFitter().fit, fluid["time"], X=fluid["voltage"])
    any_cause = partial(elsurv.ParametricLRFitter().fit, causes["time"], causes["cause"] > 0)
    for task, ours, plain in [
        ("Exact mean life, genfan", lambda: exact().mean_interval(), weibull),
        ("Remaining life, genfan", lambda: weibull().survival_interval(5000, conditional_after=3000), weibull),
        ("Forecast, genfan", lambda: weibull().forecast(5000), weibull),
        ("Ratio of B10 lives, ifluid", lambda: two().interval(), regression),
        ("System reliability, two modes, n = 300", lambda: modes().survival_interval(100), any_cause),
        ("System B10 life, the same", lambda: modes().quantile_interval(0.1), any_cause),
        ("System mean life, the same", lambda: modes().mean_interval(), any_cause),
        (
            "Acceleration factor, imotor",
            lambda: stressed().acceleration_interval({"temp": 190}, use={"temp": 130}),
            stressed,
        ),
        ("`summary` with a level that has no failures, imotor", lambda: levels().summary, stressed),
        (
            "Difference of mean counts, valve seats",
            lambda: counts(groups=valves["id"] % 2).contrast_interval(600),
            counts,
        ),
    ]:
        yield within(task, ours, "the plain fit and its `summary`", lambda plain=plain: plain().summary)

    fitted, rng = weibull(), np.random.default_rng(0)
    fleet = {n: partial(fitted.forecast, 5000, ages=rng.uniform(0, 10_000, n)) for n in (10**5, 10**6)}

    def repairs(n):
        subjects = np.append(rng.integers(n // 10, size=n), np.arange(n // 10))
        is_event = np.arange(len(subjects)) < n
        times = rng.uniform(1, 2, n // 10)[subjects] * np.where(is_event, rng.random(len(subjects)), 1)
        return lambda: elsurv.MeanCumulativeELFitter().fit(times, is_event, subjects=subjects).confidence_interval_

    for task, jobs in (
        ("Forecast, 10⁶ units", fleet),
        ("Mean cumulative curve, 10⁶ events", {n: repairs(n) for n in fleet}),
    ):
        yield within(task, jobs[10**6], "10⁵", jobs[10**5])
        used = [peak_bytes(job) / n for n, job in jobs.items()]
        yield memory(f"{task}, peak extra memory ({used[0]:.0f} at 10⁵)", used[1], "bytes a row")


GROUPS = {group.__name__: group for group in (competing, cox, visits, weights, reliability)}
