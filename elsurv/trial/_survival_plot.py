"""The report's figure of each arm's survival or incidence curve, over a table of the numbers at risk."""

import functools
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from elsurv._curves.fitters import KaplanMeierELFitter
from elsurv._curves.incidence_fitter import AalenJohansenELFitter
from elsurv._data.sample import Sample
from elsurv._data.subjects import check_one_event_each
from elsurv._data.tables import number_at_risk, number_of_events
from elsurv._errors import NotEstimableError, collected_warnings, numerical_errors
from elsurv.reporting import _at_risk, _plots
from elsurv.reporting._numbers import p_text, percent
from elsurv.reporting._progress import progress
from elsurv.trial._page_text import describe_adjustment
from elsurv.trial._standardised_rows import StandardisedRowBuilder
from elsurv.trial._study import AnalysedStudy, Subgroup
from elsurv.trial._subgroup_batch import SubgroupBatch
from elsurv.trial._table import MeasureFormat

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_MAX_INLINE_NAME = 12  # Characters. If an arm's name is longer, each name has a line to itself in the legend.
_MAX_LABEL_LENGTH = 45  # Characters in a line of the vertical axis's label.
_BAND_STYLE: dict[str, Any] = {"ci_no_lines": True, "ci_alpha": 0.2}


def time_origin(sample: Sample) -> float:
    """Return the time at which the curves start, which is the latest of 0, the first entry and the landmark."""
    first_entry = 0.0 if sample.entry is None else max(float(sample.entry.min()), 0.0)
    return max(first_entry, sample.landmark or 0.0)


def plot_survival(
    study: AnalysedStudy,
    subgroup: Subgroup,
    ax: "Axes | None",
    style: dict[str, Any],
    *,
    at_risk_counts: bool,
    event_counts: bool,
    cumulative: bool,
    annotate: bool,
) -> "Axes":
    """Draw the curves of one subgroup, or of `study.all_subjects`.

    The arguments are those of `GroupComparison.plot`, and `style` holds its further keywords.
    """
    legend_title, hazard_ratios = _hazard_ratio_texts(study, subgroup) if annotate else ("", [])
    sample = study.sample.take(subgroup.members)
    data, origin = SubgroupBatch(sample, study.settings.cause), time_origin(sample)
    is_rising = cumulative or data.has_cause
    fits_height = is_rising and "ylim" not in style
    # The user's own labels and limits replace the defaults. The keywords that remain are for the curves.
    axes_settings = {
        name: style.pop(name, default) for name, default in _default_axes(study, subgroup, origin, is_rising).items()
    }

    standardised = []
    if study.settings.adjustment == "cox":
        standardised = _standardised_curves(study, data, is_rising, style.pop("ci_show", True))

    ax = _plots.axes(ax)
    table_rows, lines = [], {}
    for arm, arm_style in enumerate(_plots.each_style(style, study.n_arms)):
        if not data.subjects[0, arm]:
            continue
        arm_sample = data.select([arm], data.mask_of(0))
        if standardised:
            curve = study.arm_name(arm), standardised[arm]
            lines[arm] = _plots.curves(ax, [curve], "", **{"drawstyle": "steps-post"} | arm_style).lines[-1]
        else:
            lines[arm] = _draw_curve(study, arm_sample, arm, ax, arm_style, cumulative)
        at_risk = functools.partial(number_at_risk, arm_sample, origin=origin)
        events = functools.partial(number_of_events, arm_sample, 1) if event_counts else None
        table_rows.append(_at_risk.AtRiskRow(study.arm_name(arm), lines[arm].get_color(), at_risk, events))
    ax.set(**axes_settings)
    if fits_height:
        _plots.fit_height(ax)
    if annotate:  # The hazard ratios go in the legend, which matplotlib keeps clear of the curves.
        gap = "\n" if max(len(study.arm_name(arm)) for arm in lines) > _MAX_INLINE_NAME else " "
        texts = [_plots.safe_label(f"{study.arm_name(arm)}:{gap}{hazard_ratios[arm]}") for arm in lines]
        ax.legend(lines.values(), texts, title=legend_title, alignment="left", fontsize="small", title_fontsize="small")
    if at_risk_counts:
        for row in table_rows:
            _at_risk.add_row(ax, row)
    _plots.make_room(ax)
    return ax


def _default_axes(study: AnalysedStudy, subgroup: Subgroup, origin: float, is_rising: bool) -> dict[str, Any]:
    """Return the default labels and limits, as keywords of `Axes.set`. A curve `is_rising` if it is an incidence."""
    cause, unit = study.settings.cause, study.labels.time_unit
    incidence = "Cumulative incidence" if cause is None else f"Cumulative incidence of cause {cause}"
    quantity = incidence if is_rising else "Survival"
    if study.settings.adjustment == "cox":
        assert study.settings.covariates is not None
        adjusted_for = ", ".join(map(str, [*study.settings.covariates, *study.labels.strata]))
        quantity += "\n" + textwrap.fill(f"standardised for {adjusted_for}", _MAX_LABEL_LENGTH)
    elif study.labels.weights is not None and study.sample.robust:
        quantity += f", weighted by {study.labels.weights}"
    defaults = {
        "ylabel": _plots.safe_label(quantity),
        "ylim": (0, None if is_rising else 1.02),
        "xlabel": _plots.safe_label(f"Time ({unit})" if unit else study.labels.duration),
        "xlim": (origin, None),
    }
    if subgroup is not study.all_subjects:
        defaults["title"] = _plots.safe_label(f"{subgroup.variable} = {subgroup.name}")
    return defaults


def _standardised_curves(study: AnalysedStudy, data: SubgroupBatch, is_risk: bool, ci_show: bool) -> list[pd.DataFrame]:
    """Return each arm's curve in one subgroup, with the limits that the report's adjusted rows would have."""
    if not data.subjects.all():
        absent = data.sample.location(int(data.subjects[0].argmin()))
        raise NotEstimableError(f"There are no subjects{absent}, so the curves cannot be standardised.")
    with numerical_errors(), progress("Curves"), collected_warnings():  # The report has given these warnings already.
        standardisation = StandardisedRowBuilder(data, study.settings).standardisation(0)
        return standardisation.curves(None, study.settings.alpha, is_risk=is_risk, ci_show=ci_show)


def _draw_curve(
    study: AnalysedStudy, sample: Sample, arm: int, ax: "Axes", style: dict[str, Any], cumulative: bool
) -> "Line2D":
    """Fit and draw the curve of one arm's `sample`, with the limits that the report's table would have at each time."""
    check_one_event_each(sample)
    settings = study.settings
    is_one_cluster = sample.cluster is not None and not np.ptp(sample.cluster)
    if is_one_cluster:  # The variation between clusters is unknown, so the curve has no limits.
        style = style | {"ci_show": False}
    options: dict[str, Any] = {
        "alpha": settings.alpha,
        "landmark": sample.landmark,
        "label": study.arm_name(arm),
        "calibration": settings.calibration,
    }
    design: dict[str, Any] = {
        "entry": sample.entry,
        "weights": sample.weight,
        "robust": sample.robust,
        "cluster": None if is_one_cluster else sample.cluster,
        # The whole sample has been checked for rows that look like pieces of one subject's follow-up. Naming the
        # subjects keeps the fitter from making that guess again from one arm's rows.
        "subjects": np.arange(len(sample.time)) if sample.subject is None else sample.subject,
    }
    with collected_warnings():  # The report has given these warnings already.
        if settings.cause is None:
            curve = KaplanMeierELFitter(**options).fit(sample.time, sample.event, **design)
            draw = curve.plot_cumulative_density if cumulative else curve.plot
        else:
            draw = AalenJohansenELFitter(**options).fit(sample.time, sample.cause, 1, **design).plot
        draw(ax, **_BAND_STYLE | style)
    return ax.lines[-1]


def _hazard_ratio_texts(study: AnalysedStudy, subgroup: Subgroup) -> tuple[str, list[str]]:
    """Return the legend's title, and for each arm the text of its hazard ratio, interval and p-value.

    The subdistribution hazard ratio is preferred if the report has it, as it describes the curves of incidence. But
    standardised curves come from the cause-specific model, and take its ratio.
    """
    settings = study.settings
    measure = "subdistribution_hazard_ratio" if "subdistribution_hazard_ratio" in settings.measures else "hazard_ratio"
    if settings.adjustment == "cox" and "hazard_ratio" in settings.measures:
        measure = "hazard_ratio"
    rows = (study.overall if subgroup is study.all_subjects else subgroup).most_adjusted_rows(measure, "ratio")
    if not rows:
        raise ValueError("`annotate` writes the hazard ratio, and this report has none. Add it to `measures`.")
    number_format = MeasureFormat(rows, study.titles, decimals=None)
    p_name = "p" if settings.alternative == "two-sided" else "one-sided p"
    texts = [number_format.text(row) + ("" if np.isnan(row.p) else f", {p_name} {p_text(row.p, '= ')}") for row in rows]
    title_lines = [f"{number_format.title} ({percent(settings.alpha)} CI)", describe_adjustment(study, rows[0])]
    return _plots.safe_label("\n".join(filter(None, title_lines))), ["reference", *texts]
