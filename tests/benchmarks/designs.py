"""The benchmark's rows for competing risks, the Cox model, interval censoring, weights and reliability."""

import importlib.util
from functools import partial

import lifelines
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import elsurv
from elsurv.estimands import incidence_at, restricted_mean, survival_at
from tests.benchmarks.cases import TRIAL, at_scale, exponential_rows, interval, linear_model
from tests.benchmarks.harness import Missing, Other, memory, peer, r_peer, seconds, timed, yardstick
from tests.calibration.visits import SCHEDULES, seen


def competing():
    df = elsurv.datasets.load_mgus2()
    curve = interval(elsurv.AalenJohansenELFitter, durations=df["time"], events=df["cause"], event_of_interest=1)
    theirs = partial(lifelines.AalenJohansenFitter(seed=0).fit, df["time"], df["cause"], 1)
    yield timed("Incidence curve, mgus2", curve, peer("lifelines' Wald fit", theirs))
    rows = exponential_rows(10**6)
    rows["events"] = rows["events"] * (1 + np.arange(10**6) % 2)
    yield at_scale("Incidence at a time", elsurv.CensoredMeanELFitter, incidence_at(2, 1), rows)


def _frame(n, covariates=5):
    rows = linear_model(n, covariates)
    return pd.DataFrame(rows["X"]).add_prefix("x").assign(time=rows["durations"], died=rows["events"])


def cox():
    def ours(df):
        return elsurv.CoxPHELFitter().fit(df, "time", "died").summary

    def wald(df):
        return peer("lifelines' Wald table", lambda: lifelines.CoxPHFitter().fit(df, "time", "died").summary)

    def coxph(df):
        call = "summary(coxph(Surv(time, died) ~ ., d))"
        return r_peer("R's `coxph` with Wald limits", "survival", df.astype({"died": int}), "", call)

    task = "Cox `summary`, five covariates, {}".format
    trial = TRIAL.dropna()[["time", "died", "trt", "age", "bili", "albumin", "stage"]]
    large, huge = _frame(10**5), _frame(10**6)
    yield timed(task("pbc"), partial(ours, trial), wald(trial))
    yield (plain := timed(task("n = 10⁵"), partial(ours, large), coxph(large), wald(large)))
    yield timed(task("n = 10⁶"), partial(ours, huge), coxph(huge))
    fitted = elsurv.CoxPHELFitter().fit(large, "time", "died")
    yield timed("Proportional-hazards test, n = 10⁵", fitted.proportional_hazards_test)

    def fine_gray(df):
        return elsurv.FineGrayELFitter(1).fit(df, "time", "died").summary

    def with_causes(df):
        return df.assign(died=df["died"] * (1 + df.index % 2))

    yield timed("Fine–Gray `summary`, n = 10⁵", partial(fine_gray, with_causes(large)), yardstick("Cox's", plain))
    df = with_causes(_frame(5000))
    crr = r_peer("cmprsk's Wald fit", "cmprsk", df, "x <- as.matrix(d[, 1:5])", "crr(d$time, d$died, x)")
    yield timed("Fine–Gray `summary`, n = 5,000", partial(fine_gray, df), crr)

    few, bootstrap = _frame(100, 10), elsurv.CoxPHELFitter(calibration="bootstrap")
    yield timed("Bootstrap Cox `summary`, ten covariates, n = 100", lambda: bootstrap.fit(few, "time", "died").summary)


def marginal():
    def cohort(n):
        df = _frame(n)
        return df.assign(x0=1 * (df["x0"] > 0), died=1 * df["died"]), float(df["time"].median())

    def job(df, estimand):
        fitted = elsurv.CoxPHELFitter(cause=getattr(estimand, "cause", None)).fit(df, "time", "died")
        return lambda: fitted.marginal(estimand, df, "x0").interval()

    df, t = cohort(2000)
    setup = "d$x0 <- factor(d$x0); fit <- coxph(Surv(time, died) ~ ., d, x = TRUE)"
    call = f'ate(fit, treatment = "x0", data = d, times = {t}, se = TRUE, verbose = FALSE)'
    ate = r_peer("riskRegression's `ate` with standard errors", "survival riskRegression", df, setup, call)
    yield timed("Standardised survival, n = 2,000", job(df, survival_at(t)), ate)
    fitted = elsurv.CoxPHELFitter().fit(df, "time", "died")
    yield timed("`plot_marginal`, n = 2,000", lambda df=df: fitted.plot_marginal(df, "x0", ax=Figure().add_subplot()))

    df, t = cohort(10**5)
    fit = yardstick("`fit`", partial(elsurv.CoxPHELFitter().fit, df, "time", "died"))
    for name, estimand in [("survival", survival_at(t)), ("RMST", restricted_mean(df["time"].quantile(0.95)))]:
        yield timed(f"Standardised {name}, n = 10⁵", job(df, estimand), fit, remark=memory(job(df, estimand), 10**5))
    huge = job(cohort(10**6)[0], estimand)
    yield timed("Standardised RMST, n = 10⁶", huge, yardstick("10⁵", job(df, estimand)), remark=memory(huge, 10**6))

    df, t = cohort(10**4)
    two_causes = job(df.assign(died=df["died"] * (1 + df.index % 2)), incidence_at(t, 1))
    yield timed("Standardised incidence, two cause-specific hazards, n = 10⁴", two_causes)


def visits():
    def fit(rows):
        return elsurv.KaplanMeierELFitter().fit_interval_censoring(**rows)

    def turnbull(lower_bound, upper_bound):
        if not importlib.util.find_spec("surpyval"):
            raise Missing("surpyval is not installed")
        import surpyval

        kind = np.select([lower_bound == upper_bound, upper_bound == np.inf], [0, 1], 2)
        ends = np.column_stack([lower_bound, np.where(kind == 1, lower_bound, upper_bound)])
        return seconds(lambda: surpyval.Turnbull.fit(x=ends, c=kind))

    for name in ("Current status", "Two visits", "Trial", "Two visits, half exact"):
        small, large = (seen(np.random.default_rng(0), n, SCHEDULES[name]) for n in (1000, 10**5))
        theirs = peer(
            "lifelines' curve with no limits", partial(lifelines.KaplanMeierFitter().fit_interval_censoring, **small)
        )
        yield timed(
            f"{name}: curve with all limits, n = 1,000", lambda rows=small: fit(rows).confidence_interval_, theirs
        )
        theirs = Other("surpyval", partial(turnbull, **large), is_peer=True)
        used = memory(partial(fit, large), 10**5)
        yield timed(f"{name}: estimate, n = 10⁵", lambda rows=large: fit(rows).survival_function_, theirs, remark=used)


def weights():
    n, rng = 10**5, np.random.default_rng(1)
    rows = exponential_rows(n) | {"groups": np.arange(n) % 2}
    difference = partial(interval, elsurv.TwoSampleMeanELFitter, restricted_mean(2), **rows)
    yield (plain := timed("RMST difference, n = 10⁵", difference()))
    for name, more in [
        ("sampling weights", {"weights": rng.uniform(0.5, 2, n), "robust": True}),
        ("10⁴ clusters", {"cluster": np.arange(n) // 10}),
        ("three baseline covariates", {"X": rng.normal(size=(n, 3))}),
    ]:
        yield timed(f"The same, with {name}", difference(**more), yardstick("the plain fit", plain))
    trial = {"durations": TRIAL["time"], "events": TRIAL["died"], "groups": TRIAL["trt"]}
    pbc = partial(interval, elsurv.TwoSampleMeanELFitter, restricted_mean(3650), **trial)
    adjusted = pbc(X=TRIAL[["age", "bili", "albumin"]])
    yield timed("RMST difference, pbc, three covariates", adjusted, yardstick("the plain fit", pbc()))
    curve = partial(interval, elsurv.KaplanMeierELFitter, **exponential_rows(10**6))
    robust = curve(weights=rng.uniform(0.5, 2, 10**6), robust=True)
    yield timed("Survival curve, n = 10⁶, sampling weights", robust, yardstick("the plain fit", curve()))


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
        yield timed(task, ours, yardstick("the plain fit", lambda plain=plain: plain().summary))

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
        yield timed(task, jobs[10**6], yardstick("10⁵", jobs[10**5]), remark=memory(jobs[10**6], 10**6))


GROUPS = {group.__name__: group for group in (competing, cox, marginal, visits, weights, reliability)}
