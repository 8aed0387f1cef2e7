"""A plan, its test and its power in words: the paragraph for a protocol, and the heading of a table of power.

Throughout, `unit` is the user's word for the unit of time, or None.
"""

import copy

import numpy as np

from elsurv._cox.base_fitter import ProportionalHazardsFitter
from elsurv._errors import NotConverged, NotEstimableError, collected_warnings
from elsurv._inference.model import Model
from elsurv.reporting._numbers import show
from elsurv.trial._planning.planned_test import ARM, PlannedTest
from elsurv.trial._planning.power import SimulationTotals
from elsurv.trial._planning.scenario import Scenario

_FACTS_OF_THE_METHOD = ("landmark", "estimator", "likelihood")
"""The names of those facts about a fit that do not depend on its data."""


def protocol(scenario: Scenario, test: PlannedTest, totals: SimulationTotals, seed: int, unit: str | None) -> str:
    """Return the paragraph of `TrialPlan.describe`: the assumptions, the test, and its power at one sample size."""
    treated = int(scenario.treated_among(totals.n))
    sentences = [
        assumptions(scenario, unit),
        _describe_test(test, _example_fit(scenario, test, totals, seed)),
        f"With {totals.n} subjects ({treated} treated and {totals.n - treated} control), the test rejected in "
        f"{totals.power:.1%} of {totals.runs:,} simulated trials (standard error {totals.standard_error:.1%}).",
        f"On average a trial had {totals.events / totals.runs:.0f} events, "
        f"and lasted {_time(totals.duration / totals.runs, unit, digits=3)}.",
    ]
    if totals.refused:
        sentences.append(f"The test could not be made in {totals.refused:,} of them, which count as not rejecting.")
    if totals.unfinished:
        sentences.append(f"In {totals.unfinished:,}, everybody had left before the count of events was reached.")
    return " ".join(sentences)


def heading(scenario: Scenario, test: PlannedTest, totals: SimulationTotals, seed: int) -> str:
    """Say what a test sets out to show, such as "Power to show hazard ratio < 1.3 (better than the margin)".

    The text is empty for a two-sided test of no effect, and if every trial was refused.
    """
    if (test.alternative == "two-sided" and test.theta is None) or totals.refused == totals.runs:
        return ""
    parameter, null_value = _parameter_and_null_value(test, _example_fit(scenario, test, totals, seed))
    sign = {"less": "<", "greater": ">", "two-sided": "≠"}[test.alternative]
    return f"Power to show {parameter} {sign} {null_value}{_meaning_of_alternative(test)}"


def source_of_size(totals: SimulationTotals, target: float) -> str:
    """Say that a sample size is from a noise-free trial, and that the power beside it is only a check."""
    check = f"The row is a check by {totals.runs:,} simulated trials."
    return f"A noise-free trial gives this n a power of {target:g}. {check}"


# The assumptions


def assumptions(scenario: Scenario, unit: str | None) -> str:
    """Describe the accrual, the allocation, the control arm, the effect, the dropout and the end of the trial."""
    control, allocation = scenario.control, scenario.allocation
    allocation_ratio = f"{allocation:.4g}:1" if allocation >= 1 else f"1:{1 / allocation:.4g}"
    entry = f"at a constant rate over {_time(scenario.accrual, unit)}" if scenario.accrual else "together"
    median = "" if control.median is None else f", with a median of {_time(control.median, unit)}"
    dropout = "Nobody drops out."
    if scenario.dropout:
        mean = _time(1 / scenario.dropout, unit)
        dropout = (
            f"Dropout is independent, at a constant hazard of {scenario.dropout:.4g} (once in {mean}) in each arm."
        )
    if scenario.follow_up is None:
        end = f"when {scenario.events} events have occurred"
    else:
        end = f"{_time(scenario.follow_up, unit)} after accrual ends" if scenario.follow_up else "when accrual ends"
    return (
        f"Subjects enter {entry}, and are allocated {allocation_ratio} to treatment and control. "
        f"Time to the event in the control arm follows {control.description}{median}. "
        f"The hazard ratio of treated to control is {_describe_hazard_ratios(scenario, unit)}. "
        f"{dropout} The analysis is {end}."
    )


def _describe_hazard_ratios(scenario: Scenario, unit: str | None) -> str:
    """Return a phrase such as "0.7 throughout", or "1 at first and 0.5 after 6 months of follow-up"."""
    (_, first), *later = scenario.hazard_ratios.items()
    if not later:
        return f"{first:g} throughout"
    phrases = [f"{first:g} at first", *(f"{ratio:g} after {_time(start, unit)}" for start, ratio in later)]
    return f"{', '.join(phrases[:-1])} and {phrases[-1]} of follow-up"


def _time(value: float, unit: str | None, digits: int = 4) -> str:
    return f"{show(value, digits=digits)} {unit or ''}".rstrip()


# The test


def _example_fit(scenario: Scenario, test: PlannedTest, totals: SimulationTotals, seed: int) -> Model:
    """Fit the first trial that the fitter accepts, because only a fitted model can say in words what it does."""
    fitter = type(test.fitter)(**copy.deepcopy(test.fitter.get_params()))
    for run in range(totals.runs):
        _, time, event, arm = scenario.draw(totals.n, seed, range(run, run + 1)).to_columns()
        try:
            with collected_warnings():
                model: Model = fitter.fit(**test.fit_arguments(time, event, arm))._model
        except (ValueError, NotConverged):
            continue
        return model
    raise NotEstimableError(f"Every trial is refused. The first: {totals.first_refusal}")


def _describe_test(test: PlannedTest, model: Model) -> str:
    """Return the two sentences that name the test with its level and its method, and state its hypotheses."""
    facts = dict(model.facts())
    details = [f"{name}: {facts[name]}" for name in _FACTS_OF_THE_METHOD if name in facts]
    # The automatic calibration can differ from trial to trial, and the model is that of only one.
    automatic = "chi-squared, with a small-sample correction where the data need one"
    details.append(f"calibration: {automatic if model.calibration.is_automatic else model.calibration.description}")

    parameter, null_value = _parameter_and_null_value(test, model)
    if test.is_maximal:
        test_name = "maximal likelihood-ratio test"
        hypotheses = f"The null hypothesis is that the {parameter} is {null_value} throughout"
    else:
        test_name = "likelihood-ratio test"
        hypotheses = f"Its parameter is the {parameter}, and the null hypothesis is that this is {null_value}"
    if test.alternative != "two-sided":
        hypotheses += f", against the alternative that it is {test.alternative}{_meaning_of_alternative(test)}"
    sides = "two-sided" if test.alternative == "two-sided" else "one-sided"
    return (
        f"Treatment is compared with control by a {sides} {test_name} at the {100 * test.fitter.alpha:g}% level "
        f"({'; '.join(details)}). {hypotheses}."
    )


def _parameter_and_null_value(test: PlannedTest, model: Model) -> tuple[str, str]:
    """Name what is tested, and write its value under the null hypothesis. A log ratio is written as a ratio."""
    if test.is_maximal:
        return f"{test.fitter.contrast} of the survival curves", f"{model.no_effect:g}"
    theta, components = test.null_hypothesis(model.common_names, model.no_effect)
    parameter = dict(model.facts())["estimand"].replace("; ", ", jointly with the ")
    if isinstance(test.fitter, ProportionalHazardsFitter):  # "log hazard ratios" becomes "hazard ratio".
        parameter, theta = parameter.removeprefix("log ").removesuffix("s"), np.exp(theta)
    elif test.is_log_ratio and [model.names[j] for j in components] == [ARM]:
        parameter, theta = "time ratio", np.exp(theta)
    elif test.is_regression or len(components) < len(model.names):
        parameter = f"term {', '.join(repr(model.names[j]) for j in components)} of the {parameter}"
    return parameter, " and ".join(f"{value:.4g}" for value in theta)


def _meaning_of_alternative(test: PlannedTest) -> str:
    """Return what a one-sided alternative means for the treated, such as " (benefit)", or nothing if it is unknown."""
    if test.alternative == "two-sided" or test.rises_with_survival is None:
        return ""
    is_better = test.rises_with_survival == (test.alternative == "greater")
    if test.theta is None:
        return " (benefit)" if is_better else " (harm)"
    return f" ({'better' if is_better else 'worse'} than the margin)"
