"""The rows of the benchmark. Unless a row says otherwise, it times `fit` on arrays plus `confidence_interval_`."""

import importlib.util
import subprocess
import sys
import tempfile
import time
from functools import partial

import lifelines
import numpy as np
import pandas as pd

import elsurv
from elsurv import datasets
from elsurv.estimands import cumulative_hazard, restricted_mean, survival_at
from tests.benchmarks.harness import (
    Missing,
    Row,
    alone,
    faster,
    memory,
    peak_bytes,
    r_seconds,
    seconds,
    user_time,
    within,
)

PBC = datasets.load_pbc()
TRIAL = PBC.dropna(subset=["trt"])
ONE = {"durations": PBC["time"].to_numpy(float), "events": PBC["died"].to_numpy()}
TWO = {
    "durations": TRIAL["time"].to_numpy(float),
    "events": TRIAL["died"].to_numpy(),
    "groups": TRIAL["trt"].to_numpy(),
}
R_G = "g <- function(t) as.numeric(t <= 1826.25)"


def interval(kind, *settings, **rows):
    return lambda: kind(*settings).fit(**rows).confidence_interval_


def summary(kind, *settings, **rows):
    return kind(*settings).fit(**rows).summary


def exponential_rows(n, entry=False):
    """Draw distinct exponential times, 30% censored."""
    rng = np.random.default_rng(0)
    rows = {"durations": rng.exponential(size=n), "events": rng.random(n) < 0.7}
    if entry:
        rows["entry"] = rng.random(n)
        rows["durations"] += rows["entry"]
    return rows


def at_scale(name, kind, estimand):
    rows = exponential_rows(10**6)
    run = interval(kind, estimand, **rows)
    yield within(f"{name}, n = 10⁶", run, "np.argsort", partial(np.argsort, rows["durations"]))
    yield memory(f"{name}, n = 10⁶, peak extra memory", peak_bytes(run) / 1e6, "bytes a row")


def hazards():
    one, two, estimand = elsurv.HazardIntegralELFitter, elsurv.TwoSampleHazardDiffELFitter, cumulative_hazard(1826.25)
    call = "findUL(step = 0.1, fun = emplikH1P, MLE = 0, x = d$time, d = d$died, fung = g)"
    yield faster(
        "Cumulative hazard, pbc",
        interval(one, estimand, **ONE),
        "emplikH1P in findUL",
        partial(r_seconds, "emplik", PBC, R_G, call),
    )
    setup = R_G + "; a <- d[d$trt == 1, ]; b <- d[d$trt == 2, ]"
    call = "findUL(step = 15, fun = emplikH2P, MLE = 0, x1 = a$time, d1 = a$died, x2 = b$time, d2 = b$died, "
    peer = partial(r_seconds, "emplik", TRIAL, setup, call + "fun1 = g, fun2 = g)")
    yield faster("Hazard difference, pbc", interval(two, estimand, **TWO), "emplikH2P in findUL", peer)
    yield from at_scale("Cumulative hazard", one, cumulative_hazard(2))
    rows = exponential_rows(10**6) | {"groups": np.arange(10**6) % 2}
    strata = interval(two, **rows, strata=np.arange(10**6) // 10)
    yield within("Log-rank, n = 10⁶ in 10⁵ strata", strata, "no strata", interval(two, **rows))
    rows = exponential_rows(10**7)
    large, small = (interval(one, cumulative_hazard(2), **own) for own in (rows, exponential_rows(10**6)))
    yield within("Cumulative hazard, n = 10⁷", large, "np.argsort", partial(np.argsort, rows["durations"]))
    yield within("Cumulative hazard, n = 10⁷, user CPU time", large, "n = 10⁶", small, user_time)


def _late_strata(count, n=2000):
    """Draw two groups in strata. Half of each cell enter late, and some of it outlive the time 1."""
    rng, row = np.random.default_rng(0), np.arange(n)
    entry = rng.uniform(0, 0.5, n) * (row >= n // 2)
    rows = {"durations": entry + rng.exponential(size=n), "events": rng.random(n) < 0.7, "entry": entry}
    return rows | {"groups": row % 2, "strata": row // 2 % count}


def means():
    one, two = elsurv.CensoredMeanELFitter, elsurv.TwoSampleMeanELFitter
    risk = interval(one, lambda t: t <= 1826.25, **ONE)
    for name, packages, statistic in [
        ("kmc", "emplik kmc", "kmc.solve(d$time, d$died, list(function(t) g(t) - mu))['-2LLR']"),
        ("el.cen.EM2", "emplik", "el.cen.EM2(d$time, d$died, fun = g, mu = mu)"),
    ]:
        peer = partial(
            r_seconds, packages, PBC, R_G, f"findUL2(step = 0.02, fun = function(mu) {statistic}, MLE = 0.297)"
        )
        yield faster(f"Censored mean, pbc, against {name}", risk, f"{name} in findUL2", peer)
    pooled = interval(one, restricted_mean(3650), durations=TWO["durations"], events=TWO["events"])
    yield within("RMST difference, pbc", interval(two, restricted_mean(3650), **TWO), "one sample", pooled)
    pair = one([restricted_mean(1.5), survival_at(1)]).fit(**exponential_rows(26, entry=True))
    yield alone("`confidence_region` of two means, n = 26, delayed entry", pair.confidence_region)
    fifty, twenty = (interval(two, restricted_mean(1), **_late_strata(count)) for count in (50, 20))
    yield within("RMST difference, n = 2,000, delayed entry, 50 strata", fifty, "20 strata", twenty)
    yield from at_scale("RMST", one, restricted_mean(2))


def curves():
    peer = partial(
        r_seconds, "survival km.ci", PBC, "", "km.ci(survfit(Surv(time, died) ~ 1, d), method = 'grunkemeier')"
    )
    yield faster("Survival curve, pbc", interval(elsurv.KaplanMeierELFitter, **ONE), "km.ci", peer)
    for late in (False, True):
        rows = exponential_rows(10**6, late)
        theirs = partial(lifelines.KaplanMeierFitter().fit, rows["durations"], rows["events"], entry=rows.get("entry"))
        task = "Survival curve, n = 10⁶" + ", delayed entry" * late
        yield faster(task, interval(elsurv.KaplanMeierELFitter, **rows), "lifelines' fit", partial(seconds, theirs))

    def two_curves():
        fitter = elsurv.TwoSampleSurvivalELFitter().fit(TRIAL["time"], TRIAL["died"], groups=TRIAL["trt"])
        return fitter.confidence_interval_, fitter.confidence_band(), fitter.test()

    arms = [arm for _, arm in TRIAL.groupby("trt")]

    def lifelines_curves():
        return [lifelines.KaplanMeierFitter().fit(arm["time"], arm["died"]) for arm in arms]

    yield within(
        "Difference of curves, pbc: limits, band and test", two_curves, "lifelines' two curves", lifelines_curves
    )
    rows = exponential_rows(10**5) | {"groups": np.arange(10**5) % 2}
    rows["durations"] *= 1 + 0.3 * rows["groups"]
    for name, kind in (("Median difference", elsurv.TwoSampleQuantileELFitter), ("ROC point", elsurv.ROCELFitter)):
        yield alone(f"{name}, n = 10⁵, with `summary`", lambda kind=kind: kind().fit(**rows).summary)


def linear_model(n, width, follow_up=1):
    """A third are censored. With a `follow_up` of 3 a tenth are, which is few enough for case weighting."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, width))
    y, limit = X @ np.linspace(1, 0, width) + rng.normal(size=n), rng.normal(follow_up, 1.5, n)
    return {"durations": np.exp(np.minimum(y, limit)), "events": y <= limit, "X": X}


def regression():
    rows = linear_model(2000, 2)
    frame = pd.DataFrame(
        {"y": np.log(rows["durations"]), "e": rows["events"] * 1, "a": rows["X"][:, 0], "b": rows["X"][:, 1]}
    )
    for name, fitter, theta, call in [
        (
            "Buckley–James",
            elsurv.BuckleyJamesELTest("distribution"),
            [0, 1, 0],
            "bjtest(d$y, d$e, cbind(1, x), c(0, 1, 0))",
        ),
        (
            "Gehan distribution-form",
            elsurv.RankRegELTest(method="distribution"),
            [1, 0],
            "RankRegTest(d$y, d$e, x, c(1, 0))",
        ),
        ("Case-weighted", elsurv.CaseWeightedELTest(), [0, 1, 0], "WRegTest(cbind(1, x), d$y, d$e, c(0, 1, 0))"),
        ("Gehan", elsurv.RankRegELTest(), [1, 0], "RankRegTestH(d$y, d$e, x, c(1, 0))"),
    ]:
        peer = partial(r_seconds, "emplik", frame, "x <- cbind(d$a, d$b)", call)
        fitter.set_params(calibration="chi2").fit(**rows)  # This is emplik's own statistic.
        yield faster(f"{name} `test`, n = 2,000", partial(fitter.test, theta), call.split("(")[0], peer)
    hearts = datasets.load_stanford2()[["time", "event", "age", "t5"]]
    # By default, case weighting refuses these data for their censoring.
    for name, kind in {
        "Buckley–James": elsurv.BuckleyJamesELTest,
        "Gehan": elsurv.RankRegELTest,
        "Uncorrected case-weighted": partial(elsurv.CaseWeightedELTest, calibration="chi2"),
        "Uncorrected median regression": partial(elsurv.CaseWeightedELTest, 0.5, calibration="chi2"),
    }.items():
        yield within(
            f"{name} table, stanford2",
            lambda kind=kind: kind().fit(hearts, "time", "event").summary,
            "WeibullAFTFitter.fit",
            lambda: lifelines.WeibullAFTFitter().fit(hearts, "time", "event"),
        )
    median = partial(summary, elsurv.CaseWeightedELTest, 0.5, **linear_model(1000, 3))
    yield alone("Median regression table, n = 1,000, three covariates", median)
    for name, kind, rows in [
        ("Buckley–James", elsurv.BuckleyJamesELTest, linear_model(10**5, 6)),
        ("Gehan", elsurv.RankRegELTest, linear_model(10**5, 6)),
        ("Case-weighted", elsurv.CaseWeightedELTest, linear_model(10**5, 6, follow_up=3)),
    ]:
        start = time.perf_counter()  # One traced run gives both figures, as tracing costs little with large arrays.
        used = peak_bytes(partial(summary, kind, **rows))
        spent = time.perf_counter() - start
        yield Row(f"{name} table, n = 10⁵, six covariates", f"{spent:.3g} s", "", "")
        yield memory(f"{name} table, n = 10⁵, peak extra memory", used / 1e6, "MB")


def parametric():
    fans = datasets.load_genfan()
    hours, failed, times = fans["hours"].to_numpy(float), fans["failed"].to_numpy(), np.linspace(100, 11_500, 100)

    def band(durations=hours, events=failed, times=times):
        return elsurv.ParametricLRFitter().fit(durations, events).hazard_interval(times)

    def wald():
        return seconds(lambda: lifelines.WeibullFitter().fit(hours, failed, timeline=times).confidence_interval_hazard_)

    def nested():
        if not importlib.util.find_spec("surpyval"):
            raise Missing("surpyval is not installed")
        import surpyval

        return seconds(lambda: surpyval.Weibull.fit(hours, c=1 - failed).cb(times, on="hf", method="lr"))

    task = "Weibull fit and 100-time hazard band, genfan"
    yield faster(f"{task}, against Wald", band, "lifelines' Wald band", wald)
    yield faster(f"{task}, against likelihood ratios", band, "surpyval's `lr`", nested)
    rows = exponential_rows(10**6)
    large = partial(band, **rows, times=times / 5000)
    yield within("Weibull fit and band, n = 10⁶", large, "np.argsort", partial(np.argsort, rows["durations"]))
    late = exponential_rows(1000, entry=True) | {"X": np.random.default_rng(1).normal(size=(1000, 3))}
    with_entry, without = (partial(summary, elsurv.ParametricLRFitter, **late | own) for own in ({}, {"entry": None}))
    yield within("Weibull `summary`, n = 1,000, three covariates, entry", with_entry, "no entry", without)


AGGREGATE = """
import sys, time, duckdb, elsurv
start = time.perf_counter()
table = elsurv.aggregate(duckdb.read_parquet(sys.argv[1]), "time", "event", by="arm", resolution=1)
assert table["count"].sum() == 10**8
print(time.perf_counter() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def reports():
    n = 10**5
    df = pd.DataFrame(exponential_rows(n)).assign(arm=np.arange(n) % 2, site=np.arange(n) // 2 % 20)
    report = partial(elsurv.compare_groups, df, "durations", "events", "arm", tau=2, by="site")
    yield alone("Report with 20 subgroups, n = 10⁵", lambda: report().summary)
    sites = df[:20_000].assign(site=np.arange(20_000) // 100)

    def plain():
        for _, site in sites.groupby("site"):
            a, b = (arm for _, arm in site.groupby("arm"))
            for arm in (a, b):
                lifelines.KaplanMeierFitter().fit(arm["durations"], arm["events"])
            lifelines.statistics.logrank_test(a["durations"], b["durations"], a["events"], b["events"])

    def by_site(rows):
        return elsurv.compare_groups(rows, "durations", "events", "arm", tau=1, by="site")

    def many():
        return by_site(sites).summary

    yield faster(
        "Report with 200 subgroups of 100", many, "lifelines' curves and log-rank tests", partial(seconds, plain)
    )
    rare = sites.assign(events=np.random.default_rng(1).random(len(sites)) < 0.1)
    yield within("The same, with about 5 events an arm", lambda: by_site(rare).summary, "about 35", many)
    hundred = sites[:10_000]
    for measure in ("average_hazard", "hazard_ratio", "median"):
        yield within(
            f"`interactions({measure!r})`, 100 subgroups",
            partial(by_site(hundred).interactions, measure),
            "their report",
            lambda: by_site(hundred).summary,
        )
    rows = exponential_rows(50)
    for name, kind, estimand, more in [
        ("cumulative hazard", elsurv.HazardIntegralELFitter, cumulative_hazard(1), {}),
        ("log-rank", elsurv.TwoSampleHazardDiffELFitter, None, {"groups": np.arange(50) % 2}),
        ("RMST", elsurv.CensoredMeanELFitter, restricted_mean(1), {}),
        ("RMST difference", elsurv.TwoSampleMeanELFitter, restricted_mean(1), {"groups": np.arange(50) % 2}),
    ]:
        yield alone(
            f"Bootstrap {name}, 2,000 × 50 rows",
            interval(partial(kind, calibration="bootstrap"), estimand, **rows, **more),
        )
    task = "`aggregate`, 10⁸ rows of Parquet on DuckDB"
    if not importlib.util.find_spec("duckdb") or sys.platform != "linux":
        yield Row(task, "", "", "not measured: needs duckdb and Linux")
        return
    import duckdb

    with tempfile.TemporaryDirectory() as folder:
        query = (
            "SELECT -ln(1 - random()) * 500 AS time, random() < 0.7 AS event, range % 2 AS arm FROM range(100000000)"
        )
        duckdb.sql(query).write_parquet(path := f"{folder}/rows.parquet")
        spent, kilobytes = subprocess.check_output([sys.executable, "-c", AGGREGATE, path], text=True).split()[-2:]
    yield memory(f"{task} ({float(spent):.1f} s), whole process", int(kilobytes) / 1e3, "MB")


GROUPS = {group.__name__: group for group in (hazards, means, curves, regression, parametric, reports)}
