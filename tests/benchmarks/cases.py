"""The rows of the benchmark. Unless a row says otherwise, it times `fit` on arrays plus `confidence_interval_`."""

import importlib.util
import subprocess
import sys
import tempfile
from functools import partial

import lifelines
import numpy as np
import pandas as pd

import elsurv
from elsurv import datasets
from elsurv.estimands import cumulative_hazard, restricted_mean, survival_at
from tests.benchmarks.harness import Missing, Other, Row, memory, peer, r_peer, seconds, timed, yardstick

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


def sorting(rows):
    return yardstick("sorting the rows", partial(np.argsort, rows["durations"]))


def at_scale(name, kind, estimand, rows):
    run = interval(kind, estimand, **rows)
    return timed(f"{name}, n = 10⁶", run, sorting(rows), remark=memory(run, 10**6))


def hazards():
    one, two, estimand = elsurv.HazardIntegralELFitter, elsurv.TwoSampleHazardDiffELFitter, cumulative_hazard(1826.25)
    call = "findUL(step = 0.1, fun = emplikH1P, MLE = 0, x = d$time, d = d$died, fung = g)"
    emplik = r_peer("emplik's `emplikH1P`", "emplik", PBC, R_G, call)
    yield timed("Cumulative hazard, pbc", interval(one, estimand, **ONE), emplik)
    setup = R_G + "; a <- d[d$trt == 1, ]; b <- d[d$trt == 2, ]"
    call = "findUL(step = 15, fun = emplikH2P, MLE = 0, x1 = a$time, d1 = a$died, x2 = b$time, d2 = b$died, "
    emplik = r_peer("emplik's `emplikH2P`", "emplik", TRIAL, setup, call + "fun1 = g, fun2 = g)")
    yield timed("Hazard difference, pbc", interval(two, estimand, **TWO), emplik)
    yield at_scale("Cumulative hazard", one, cumulative_hazard(2), exponential_rows(10**6))
    rows = exponential_rows(10**7)
    yield timed("Cumulative hazard, n = 10⁷", interval(one, cumulative_hazard(2), **rows), sorting(rows))
    rows = exponential_rows(10**6) | {"groups": np.arange(10**6) % 2}
    strata = interval(two, **rows, strata=np.arange(10**6) // 10)
    yield timed("Log-rank, n = 10⁶ in 10⁵ strata", strata, yardstick("no strata", interval(two, **rows)))


def _late_strata(count, n=2000):
    """Draw two groups in strata. Half of each cell enter late, and some of it outlive the time 1."""
    rng, row = np.random.default_rng(0), np.arange(n)
    entry = rng.uniform(0, 0.5, n) * (row >= n // 2)
    rows = {"durations": entry + rng.exponential(size=n), "events": rng.random(n) < 0.7, "entry": entry}
    return rows | {"groups": row % 2, "strata": row // 2 % count}


def means():
    one, two = elsurv.CensoredMeanELFitter, elsurv.TwoSampleMeanELFitter
    search = "findUL2(step = 0.02, fun = function(mu) {}, MLE = 0.297)".format
    kmc = search("kmc.solve(d$time, d$died, list(function(t) g(t) - mu))['-2LLR']")
    yield timed(
        "Survival at five years, pbc",
        interval(one, survival_at(1826.25), **ONE),
        r_peer("kmc", "emplik kmc", PBC, R_G, kmc),
        r_peer("emplik's `el.cen.EM2`", "emplik", PBC, R_G, search("el.cen.EM2(d$time, d$died, fun = g, mu = mu)")),
    )
    pooled = interval(one, restricted_mean(3650), durations=TWO["durations"], events=TWO["events"])
    yield timed("RMST difference, pbc", interval(two, restricted_mean(3650), **TWO), yardstick("one RMST", pooled))
    pair = one([restricted_mean(1.5), survival_at(1)]).fit(**exponential_rows(26, entry=True))
    yield timed("`confidence_region` of two means, n = 26, delayed entry", pair.confidence_region)
    fifty, twenty = (interval(two, restricted_mean(1), **_late_strata(count)) for count in (50, 20))
    yield timed("RMST difference, n = 2,000, delayed entry, 50 strata", fifty, yardstick("20 strata", twenty))
    yield at_scale("RMST", one, restricted_mean(2), exponential_rows(10**6))


def band_and_test(n):
    rows = exponential_rows(n) | {"groups": np.arange(n) % 2}

    def run():
        fitter = elsurv.TwoSampleSurvivalELFitter().fit(**rows)
        return fitter.confidence_band(), fitter.test()

    return run


def curves():
    km_ci = r_peer(
        "km.ci", "survival km.ci", PBC, "", "km.ci(survfit(Surv(time, died) ~ 1, d), method = 'grunkemeier')"
    )
    yield timed("Survival curve, pbc", interval(elsurv.KaplanMeierELFitter, **ONE), km_ci)
    for task, late in (("Survival curve, n = 10⁶", False), ("Survival curve, n = 10⁶, delayed entry", True)):
        rows = exponential_rows(10**6, late)
        theirs = partial(lifelines.KaplanMeierFitter().fit, rows["durations"], rows["events"], entry=rows.get("entry"))
        yield timed(task, interval(elsurv.KaplanMeierELFitter, **rows), peer("lifelines' Greenwood fit", theirs))

    def two_curves():
        fitter = elsurv.TwoSampleSurvivalELFitter().fit(TRIAL["time"], TRIAL["died"], groups=TRIAL["trt"])
        return fitter.confidence_interval_, fitter.confidence_band(), fitter.test()

    yield timed("Difference of curves, pbc: limits, band and test", two_curves)
    yield (short := timed("Difference of curves, n = 20,000: band and test", band_and_test(20_000)))
    yield timed("The same, n = 80,000", band_and_test(80_000), yardstick("n = 20,000", short))
    rows = exponential_rows(10**5) | {"groups": np.arange(10**5) % 2}
    rows["durations"] *= 1 + 0.3 * rows["groups"]
    for name, kind in (("Median difference", elsurv.TwoSampleQuantileELFitter), ("ROC point", elsurv.ROCELFitter)):
        yield timed(f"{name}, n = 10⁵, with `summary`", partial(summary, kind, **rows))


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
        emplik = r_peer(f"emplik's `{call.split('(')[0]}`", "emplik", frame, "x <- cbind(d$a, d$b)", call)
        fitter.set_params(calibration="chi2").fit(**rows)  # This is emplik's own statistic.
        yield timed(f"{name} `test`, n = 2,000", partial(fitter.test, theta), emplik)
    hearts = datasets.load_stanford2()[["time", "event", "age", "t5"]]
    weibull = timed("", lambda: lifelines.WeibullAFTFitter().fit(hearts, "time", "event"))
    # By default, case weighting refuses these data for their censoring.
    for name, kind in {
        "Buckley–James": elsurv.BuckleyJamesELTest,
        "Gehan": elsurv.RankRegELTest,
        "Uncorrected case-weighted": partial(elsurv.CaseWeightedELTest, calibration="chi2"),
        "Uncorrected median regression": partial(elsurv.CaseWeightedELTest, 0.5, calibration="chi2"),
    }.items():
        table = partial(lambda kind: kind().fit(hearts, "time", "event").summary, kind)
        yield timed(f"{name} table, stanford2", table, yardstick("lifelines' Weibull regression", weibull))
    median = partial(summary, elsurv.CaseWeightedELTest, 0.5, **linear_model(1000, 3))
    yield timed("Median regression table, n = 1,000, three covariates", median)
    for name, kind, rows in [
        ("Buckley–James", elsurv.BuckleyJamesELTest, linear_model(10**5, 6)),
        ("Gehan", elsurv.RankRegELTest, linear_model(10**5, 6)),
        ("Case-weighted", elsurv.CaseWeightedELTest, linear_model(10**5, 6, follow_up=3)),
    ]:
        table = partial(summary, kind, **rows)
        yield timed(f"{name} table, n = 10⁵, six covariates", table, remark=memory(table))


def small_late_fit(seed):
    """Fit from 4 to 12 Weibull lives that entered late, with the limits of a quantile and of a survival probability."""
    rng, n = np.random.default_rng(seed), 4 + seed % 9
    entry = rng.random(n)
    lives, failed = (entry**1.5 + rng.exponential(size=n)) ** (1 / 1.5), (rng.random(n) < 0.7) | (np.arange(n) < 2)
    fitter = elsurv.ParametricLRFitter(["weibull", "lognormal", "loglogistic"][seed % 3])
    return fitter.fit(lives, failed, entry=entry).summary, fitter.quantile_interval(0.1), fitter.survival_interval(1)


def parametric():
    fans = datasets.load_genfan()
    hours, failed, times = fans["hours"].to_numpy(float), fans["failed"].to_numpy(), np.linspace(100, 11_500, 100)

    def band(durations=hours, events=failed, times=times):
        return elsurv.ParametricLRFitter().fit(durations, events).hazard_interval(times)

    def wald():
        return lifelines.WeibullFitter().fit(hours, failed, timeline=times).confidence_interval_hazard_

    def nested():
        if not importlib.util.find_spec("surpyval"):
            raise Missing("surpyval is not installed")
        import surpyval

        return seconds(lambda: surpyval.Weibull.fit(hours, c=1 - failed).cb(times, on="hf", method="lr"))

    others = peer("lifelines' Wald band", wald), Other("surpyval's likelihood-ratio band", nested, is_peer=True)
    yield timed("Weibull fit and 100-time hazard band, genfan", band, *others)
    rows = exponential_rows(10**6)
    large = partial(band, **rows, times=times / 5000)
    yield timed("Weibull fit and band, n = 10⁶", large, sorting(rows))
    late = exponential_rows(1000, entry=True) | {"X": np.random.default_rng(1).normal(size=(1000, 3))}
    with_entry, without = (partial(summary, elsurv.ParametricLRFitter, **late | own) for own in ({}, {"entry": None}))
    yield timed("Weibull `summary`, n = 1,000, three covariates, entry", with_entry, yardstick("no entry", without))
    times = [seconds(partial(small_late_fit, seed), budget=0.01) for seed in range(18)]
    task = "Fits of 4 to 12 rows with late entry: `summary`, a quantile and a survival"
    yield Row(task, np.mean(times), [f"The mean of 18 samples. The slowest took {max(times):.1f} s"])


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
    yield timed("Report with 20 subgroups, n = 10⁵", lambda: report().summary)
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

    yield (
        common := timed("Report with 200 subgroups of 100", many, peer("lifelines' curves and log-rank tests", plain))
    )
    rare = sites.assign(events=np.random.default_rng(1).random(len(sites)) < 0.1)
    yield timed("The same, with about 5 events an arm", lambda: by_site(rare).summary, yardstick("about 35", common))
    hundred = by_site(sites[:10_000])
    for measure in ("average_hazard", "hazard_ratio", "median"):
        yield timed(f"`interactions({measure!r})`, 100 subgroups", partial(hundred.interactions, measure))
    rows = exponential_rows(50)
    for name, kind, estimand, more in [
        ("cumulative hazard", elsurv.HazardIntegralELFitter, cumulative_hazard(1), {}),
        ("log-rank", elsurv.TwoSampleHazardDiffELFitter, None, {"groups": np.arange(50) % 2}),
        ("RMST", elsurv.CensoredMeanELFitter, restricted_mean(1), {}),
        ("RMST difference", elsurv.TwoSampleMeanELFitter, restricted_mean(1), {"groups": np.arange(50) % 2}),
    ]:
        yield timed(
            f"Bootstrap {name}, 2,000 × 50 rows",
            interval(partial(kind, calibration="bootstrap"), estimand, **rows, **more),
        )
    task = "`aggregate`, 10⁸ rows of Parquet on DuckDB"
    if not importlib.util.find_spec("duckdb") or sys.platform != "linux":
        print(f"Not measured, as it needs duckdb and Linux: {task}", file=sys.stderr)
        return
    import duckdb

    with tempfile.TemporaryDirectory() as folder:
        query = (
            "SELECT -ln(1 - random()) * 500 AS time, random() < 0.7 AS event, range % 2 AS arm FROM range(100000000)"
        )
        duckdb.sql(query).write_parquet(path := f"{folder}/rows.parquet")
        spent, kilobytes = subprocess.check_output([sys.executable, "-c", AGGREGATE, path], text=True).split()[-2:]
    yield Row(task, float(spent), [f"Memory: {int(kilobytes) / 1e3:,.0f} MB in the whole process"])


GROUPS = {group.__name__: group for group in (hazards, means, curves, regression, parametric, reports)}
