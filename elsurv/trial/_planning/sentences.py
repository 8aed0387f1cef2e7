"""A plan and its power, as sentences for a protocol."""

import copy

import numpy as np

from elsurv._cox.base_fitter import ProportionalHazardsFitter
from elsurv._errors import NotConverged, NotEstimableError, collected_warnings
from elsurv._inference.model import Model
from elsurv.reporting._numbers import show
from elsurv.trial._planning.analysis import ARM, Analysis
from elsurv.trial._planning.power import Tally
from elsurv.trial._planning.scenario import Scenario

_SETTINGS = ("landmark", "estimator", "likelihood")
"""Those facts of a fit that do not depend on its data."""


def _time(value: float, unit: str | None, digits: int = 4) -> str:
    return f"{show(value, digits=digits)} {unit or ''}".rstrip()


def _effect(scenario: Scenario, unit: str | None) -> str:
    (_, first), *later = scenario.ratios.items()
    changes = [f"{first:g}" + " at first" * bool(later), *(f"{ratio:g} after {_time(t, unit)}" for t, ratio in later)]
    listed = " and ".join(filter(None, [", ".join(changes[:-1]), changes[-1]]))
    return f"The hazard ratio of treated to control is {listed}{' of follow-up' if later else ' throughout'}."


def assumptions(scenario: Scenario, unit: str | None) -> str:
    law, allocation = scenario.law, scenario.allocation
    proportions = f"{allocation:.4g}:1" if allocation >= 1 else f"1:{1 / allocation:.4g}"
    entry = f"at a constant rate over {_time(scenario.accrual, unit)}" if scenario.accrual else "together"
    median = "" if law.median is None else f", with a median of {_time(law.median, unit)}"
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
        f"Subjects enter {entry}, and are allocated {proportions} to treatment and control. "
        f"Time to the event in the control arm follows {law.description}{median}. "
        f"{_effect(scenario, unit)} {dropout} The analysis is {end}."
    )


def _some_model(scenario: Scenario, analysis: Analysis, tally: Tally, seed: int) -> Model:
    """Fit the first trial that the fitter accepts, as only a fit can say in words what it does."""
    fitter = type(analysis.fitter)(**copy.deepcopy(analysis.fitter.get_params()))
    for run in range(tally.runs):
        _, *rows = scenario.draw(tally.n, seed, range(run, run + 1)).rows()
        try:
            with collected_warnings():
                model: Model = fitter.fit(**analysis.columns(*rows))._model
        except (ValueError, NotConverged):
            continue
        return model
    raise NotEstimableError(f"Every trial is refused. The first: {tally.first_refusal}")


def _parameter(analysis: Analysis, model: Model) -> tuple[str, str]:
    """Return what is tested, and its value under the null hypothesis."""
    if analysis.is_maximal:
        return f"{analysis.fitter.contrast} of the survival curves", f"{model.no_effect:g}"
    theta, which = analysis.hypothesis(model.common_names, model.no_effect)
    parameter = dict(model.facts())["estimand"].replace("; ", ", jointly with the ")
    if isinstance(analysis.fitter, ProportionalHazardsFitter):
        parameter, theta = parameter.removeprefix("log ").removesuffix("s"), np.exp(theta)
    elif analysis.is_log_ratio and [model.names[j] for j in which] == [ARM]:
        parameter, theta = "time ratio", np.exp(theta)
    elif analysis.is_regression or len(which) < len(model.names):
        parameter = f"term {', '.join(repr(model.names[j]) for j in which)} of the {parameter}"
    return parameter, " and ".join(f"{value:.4g}" for value in theta)


def _hypothesis(analysis: Analysis, model: Model) -> str:
    parameter, value = _parameter(analysis, model)
    if analysis.is_maximal:
        return f"The null hypothesis is that the {parameter} is {value} throughout"
    return f"Its parameter is the {parameter}, and the null hypothesis is that this is {value}"


def _meaning(analysis: Analysis) -> str:
    """Say which arm a one-sided alternative favours, if that is known."""
    if analysis.alternative == "two-sided" or analysis.rises_with_survival is None:
        return ""
    is_better = analysis.rises_with_survival == (analysis.alternative == "greater")
    if analysis.theta is None:
        return "benefit" if is_better else "harm"
    return f"{'better' if is_better else 'worse'} than the margin"


def heading(scenario: Scenario, analysis: Analysis, tally: Tally, seed: int) -> str:
    """Say what a test that has a side or a margin sets out to show, above its table of power."""
    if (analysis.alternative == "two-sided" and analysis.theta is None) or tally.refused == tally.runs:
        return ""
    parameter, value = _parameter(analysis, _some_model(scenario, analysis, tally, seed))
    sign = {"less": "<", "greater": ">", "two-sided": "≠"}[analysis.alternative]
    meaning = _meaning(analysis)
    return f"Power to show {parameter} {sign} {value}" + (f" ({meaning})" if meaning else "")


def _test(analysis: Analysis, model: Model) -> str:
    facts = dict(model.facts())
    details = [f"{key}: {facts[key]}" for key in _SETTINGS if key in facts]
    # The automatic calibration can differ from trial to trial, and the model is that of only one.
    automatic = "chi-squared, with a small-sample correction where the data need one"
    details.append(f"calibration: {automatic if model.calibration.is_automatic else model.calibration.description}")
    is_two_sided = analysis.alternative == "two-sided"
    kind = f"{'two' if is_two_sided else 'one'}-sided {'maximal ' * analysis.is_maximal}likelihood-ratio test"
    side = "" if is_two_sided else f", against the alternative that it is {analysis.alternative}"
    if meaning := _meaning(analysis):
        side += f" ({meaning})"
    return (
        f"Treatment is compared with control by a {kind} at the {100 * analysis.fitter.alpha:g}% level "
        f"({'; '.join(details)}). {_hypothesis(analysis, model)}{side}."
    )


def protocol(scenario: Scenario, analysis: Analysis, tally: Tally, seed: int, unit: str | None) -> str:
    treated = int(scenario.treated_among(tally.n))
    sentences = [
        assumptions(scenario, unit),
        _test(analysis, _some_model(scenario, analysis, tally, seed)),
        f"With {tally.n} subjects ({treated} treated and {tally.n - treated} control), the test rejected in "
        f"{tally.power:.1%} of {tally.runs:,} simulated trials (standard error {tally.standard_error:.1%}).",
        f"On average a trial had {tally.events / tally.runs:.0f} events, "
        f"and lasted {_time(tally.duration / tally.runs, unit, 3)}.",
    ]
    if tally.refused:
        sentences.append(f"The test could not be made in {tally.refused:,} of them, which count as not rejecting.")
    if tally.unfinished:
        sentences.append(f"In {tally.unfinished:,}, everybody had left before the count of events was reached.")
    return " ".join(sentences)
