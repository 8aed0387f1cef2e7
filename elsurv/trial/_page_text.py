"""The text around a report's table: the facts above it, which say what was done, and the legend beneath it.

A fact is a pair of a name and a phrase, such as ("reference group", "placebo").
"""

from collections.abc import Iterable, Sequence
from typing import Any

from elsurv._cox.marginal_model import CAUSAL_NOTE
from elsurv._data.subjects import effective_size
from elsurv._types import Facts
from elsurv.reporting._numbers import percent
from elsurv.trial._rows import ReportRow
from elsurv.trial._settings import CAUSE_SPECIFIC_COX, COX, ReportSettings
from elsurv.trial._study import AnalysedStudy

_MEASURE_LEGENDS = {
    "follow_up": "Follow-up is by the reverse Kaplan-Meier method.",
    "rmst": "RMST is the restricted mean survival time.",
    "rate": "The limits of the event rate take the hazard as constant.",
    "logrank": "The likelihood-ratio log-rank test is an empirical likelihood form of the usual one.",
    "logrank_classical": "The standard log-rank test (Mantel-Haenszel) is the one that an analysis plan means.",
    "combined": "The combined test joins the log-rank and Fleming-Harrington (0, 1) weights.",
    "maximal": "The maximal test is of the largest difference in survival, at any time.",
}
_RATE_NAMES = {"average_hazard": "average hazard", "rate": "event rate"}
_ALTERNATIVE_PHRASES = {
    "less": "that each is less than no effect",
    "greater": "that each is greater than no effect",
    "benefit": "towards fewer or later events than the reference",
    "harm": "towards more or earlier events than the reference",
}


def _joined(names: Iterable[Any]) -> str:
    return ", ".join(map(str, names))


def analysis_facts(study: AnalysedStudy, settings: ReportSettings, adjustments: Facts) -> Facts:
    """Return the facts at the top of a page.

    `settings` are the study's, with only the measures that the page shows. `adjustments` are the page's facts about
    strata and covariates.
    """
    facts = [("reference group", study.arm_name(0))]
    if settings.uses_horizon:
        tau, *other_horizons = {subgroup.tau for subgroup in study.subgroups}
        facts.append(
            (
                "tau",
                "the largest that every arm supports in each subgroup" if other_horizons else study.titles.time(tau),
            )
        )
    facts.append(("intervals", f"{percent(settings.alpha)}, likelihood ratio"))
    if settings.alternative != "two-sided":
        exceptions = "arms' own intervals, and tests of several things at once or of an assumption, are two-sided"
        facts.append(("contrasts", f"one-sided, {_ALTERNATIVE_PHRASES[settings.alternative]}; {exceptions}"))
    if settings.includes_any(COX):
        facts.append(("hazard ratios", _describe_cox_models(settings)))
    if settings.cause is not None:
        facts.append(
            ("cause", f"{settings.cause}; the hazard ratio and the rank tests are of its cause-specific hazard")
        )
    if study.sample.landmark is not None:
        facts.append(("landmark", f"survivors past {study.titles.time(study.sample.landmark)}"))
    return [*facts, *adjustments, *_design_facts(study)]


def _describe_cox_models(settings: ReportSettings) -> str:
    """Say which models give the hazard ratios. Firth's penalty is never applied to the Fine–Gray model."""
    description = f"Cox's model, {settings.ties.capitalize()}'s ties"
    if is_penalised := settings.firth and settings.includes_any(CAUSE_SPECIFIC_COX):
        description += ", Firth's penalty"
    if "subdistribution_hazard_ratio" in settings.measures:
        description += "; the subdistribution's by Fine and Gray's, with each arm's own censoring"
        if is_penalised:
            description += ", unpenalised"
    return description


def _design_facts(study: AnalysedStudy) -> Facts:
    """Say how the data are weighted and clustered."""
    sample, column = study.sample, study.labels.weights
    facts = []
    if column is not None and sample.robust:
        facts.append(("weights", f"{column}, as sampling weights; estimates are weighted, and counts are not"))
    elif column is not None:
        facts.append(("weights", f"{column}, as the number of subjects in each row"))
    if sample.cluster is not None:
        facts.append(("design", f"robust, {len(sample.time)} rows in {sample.cluster.max() + 1} clusters"))
    elif sample.robust:
        facts.append(("design", f"robust, effective sample size {effective_size(sample):.0f}"))
    return facts


def adjustment_facts(study: AnalysedStudy) -> Facts:
    """Say which rows of the whole report use its strata and its covariates."""
    facts, is_standardised = [], study.settings.adjustment == "cox"
    if strata := study.labels.strata:
        rows = "stratified and adjusted rows" if is_standardised else "stratified rows"
        facts.append(("strata", f"{_joined(strata)}, in the {rows}, the hazard ratio and the rank tests"))
    if (covariates := study.settings.covariates) is not None:
        method = "are standardised from a Cox model" if is_standardised else "need randomisation"
        facts.append(("covariates", f"{_joined(covariates)}, in the adjusted rows, which {method}"))
    return facts


def describe_adjustment(study: AnalysedStudy, row: ReportRow) -> str:
    """Say whether one contrast is adjusted, stratified and weighted, as in "adjusted for age; unstratified".

    The text is empty if the report has no covariates, strata or sampling weights.
    """
    phrases, is_adjusted = [], row.kind.startswith("adjusted")
    is_standardised = is_adjusted and study.settings.adjustment == "cox" and row.measure not in COX
    if (covariates := study.settings.covariates) is not None:
        verb = "standardised" if is_standardised else "adjusted"
        phrases.append(f"{verb} for {_joined(covariates)}" if is_adjusted else "unadjusted")
    if strata := study.labels.strata:
        is_stratified = row.measure in COX or is_standardised or row.kind.startswith("stratified")
        phrases.append(f"stratified by {_joined(strata)}" if is_stratified else "unstratified")
    if study.labels.weights is not None and study.sample.robust:
        phrases.append(f"weighted by {study.labels.weights}")
    return "; ".join(phrases)


def legend_sentences(study: AnalysedStudy, measures: Sequence[str], lines: Sequence[Sequence[str]]) -> list[str]:
    """Explain the `measures` of a table, the unit of its rates, and the abbreviations that occur in its `lines`."""
    legend = [_MEASURE_LEGENDS[measure] for measure in measures if measure in _MEASURE_LEGENDS]
    if (rate_per := study.titles.rate_per) > 1:
        unit = f"events per {rate_per:,.0f} {study.labels.time_unit or 'units of time'} at risk"
        legend += [f"The {name} is in {unit}." for measure, name in _RATE_NAMES.items() if measure in measures]
    if study.settings.adjustment == "cox":
        legend.append(CAUSAL_NOTE)
    words = {word.strip("(,)") for line in lines for text in line[1:] for word in text.split()}
    if "NR" in words:
        legend.append("NR is not reached.")
    if "NE" in words:
        legend.append("NE is not estimable.")
    return legend
