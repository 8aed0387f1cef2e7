"""The benchmark's rows for power and sample size."""

from functools import partial

import pandas as pd

import elsurv
from elsurv.estimands import restricted_mean
from tests.benchmarks.harness import memory, r_peer, timed, yardstick

RPACT = """getSimulationSurvival(design, lambda2 = log(2) / 12, hazardRatio = 0.67, accrualTime = c(0, 18),
    maxNumberOfSubjects = 300, plannedEvents = 200, directionUpper = FALSE, maxNumberOfIterations = 10000, seed = 1)"""


def planning():
    plan = elsurv.TrialPlan(12, hazard_ratio=0.67, accrual=18, events=200)
    logrank = elsurv.TwoSampleHazardDiffELFitter()
    run = partial(plan.power, logrank, 300)
    setup = "design <- getDesignGroupSequential(kMax = 1, alpha = 0.025)"
    rpact = r_peer("rpact's simulation", "rpact", pd.DataFrame({"unused": [0]}), setup, RPACT)
    yield (power := timed("`power`, log-rank, 300 subjects", run, rpact, remark=memory(run)))
    for name, fitter in [("RMST", elsurv.TwoSampleMeanELFitter(restricted_mean(18))), ("Cox", elsurv.CoxPHELFitter())]:
        yield timed(f"`power`, {name}, 300 subjects", partial(plan.power, fitter, 300), yardstick("log-rank", power))
    for ratio in (0.67, 0.85, 0.97):
        plan = elsurv.TrialPlan(12, hazard_ratio=ratio, accrual=18, follow_up=12)
        (n,) = plan.sample_size(logrank).index
        at_that_size = [yardstick("`power` at that size", partial(plan.power, logrank, n))] if n < 10_000 else []
        task = f"`sample_size`, log-rank, hazard ratio {ratio}: {n:,} subjects"
        yield timed(task, partial(plan.sample_size, logrank), *at_that_size)


GROUPS = {"planning": planning}
