"""A fitted regression as a page for a journal: plain labels, reference levels, counts, and one p for each term."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elsurv._data import terms
from elsurv._data.columns import listed
from elsurv._errors import FewEventsWarning, Note
from elsurv._inference.batch import Notes
from elsurv._inference.coefficients import CoefficientModel
from elsurv._types import Array, Facts
from elsurv.reporting import _forest, _plots
from elsurv.reporting._footnotes import Footnotes, for_reader
from elsurv.reporting._numbers import (
    check_decimals,
    count_text,
    interval_text,
    p_text,
    percent,
    ratio_places,
    significant_places,
)
from elsurv.reporting._page import Page, split_marks
from elsurv.reporting._printer import Document

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFERENCE = "Reference"
_INTERACTION = (
    "A variable that is also in an interaction has its effect where the other is 0, or at its reference level."
)
_ARRHENIUS = re.compile(r"arrhenius\(.*\)")
_LARGEST_LOG_RATIO = 14.0  # A ratio of over a million for one unit, as of 1 / temperature, tells a reader nothing.
_CODED_LEVEL = re.compile(r"\[T\.(.*?)\]")  # formulaic writes a level of a factor as "stage[T.II]".


class EffectScale(NamedTuple):
    """The scale on which a model's effects are reported, such as exp(coefficient) for a hazard ratio."""

    name: str
    transform: Callable[[Array], Array]
    is_ratio: bool = True
    is_of_life: bool = False
    """Whether the coefficients are of log life, so that one of 1 / kT is an activation energy."""


class ReportLine(NamedTuple):
    """One line of the table: a term, one of its levels, or a heading."""

    label: str
    counts: Array | None = None
    """Its events and subjects."""
    numbers: Sequence[float] | str = ""
    """The estimate and its limits, or words in their place."""
    is_ratio: bool = False
    p: float | None = None
    notes: Sequence[Note] = ()

    def estimate(self, decimals: int | None) -> str:
        """Write the estimate and its limits, as "0.32 (0.18, 0.56)"."""
        if isinstance(self.numbers, str):
            return self.numbers
        default_decimals = ratio_places if self.is_ratio else significant_places
        return interval_text(self.numbers, default_decimals(*self.numbers) if decimals is None else decimals)


def term_lines(
    model: CoefficientModel, table: Array, effect: EffectScale, labels: Mapping[Any, str]
) -> Iterator[ReportLine]:
    """Yield the lines of each term. `table` has a row of (estimate, lower, upper) for each of the model's coefficients.

    A numeric term has one line. A factor has a heading with the term's p-value, and then a line for each level. A
    spline has only its p-value, as the coefficients of its basis mean nothing one at a time. A term that interacts
    with a spline has no numbers, because its own coefficient is its effect at an arbitrary point of that spline.
    """
    design = model.design
    for term, which in model.terms.items():
        factors = design.factors(term)
        label = " × ".join(_factor_label(factor, labels) for factor in factors)
        if splines := _interacting_splines(model, factors):
            yield ReportLine(label, None, f"Depends on {', '.join(_factor_label(each, labels) for each in splines)}")
            continue
        notes = Notes(1)
        p = notes.attempt(0, _p_value, model, which)
        test: dict[str, Any] = {"p": math.nan if p is None else p, "notes": notes.by_dataset.get(0, ())}
        if bases := [factor.expression for factor in factors if factor.is_basis]:
            shape = "Polynomial" if bases[0].startswith("poly(") else "Spline"
            yield ReportLine(label, None, f"{shape}, {len(which)} df", **test)
            continue
        columns = [column for column, source in enumerate(design.sources) if source == term]
        numbers = dict(zip(columns, effect.transform(table[which]).tolist(), strict=True))
        levels = list(terms.levels(factors, {column: design.names[column] for column in columns}, design.totals[term]))
        if [level.description for level in levels] == [""]:
            coefficient = table[which[0]]
            if effect.is_of_life and _ARRHENIUS.fullmatch(str(term)):
                yield ReportLine(f"{label}: activation energy in eV (not a ratio)", None, coefficient.tolist(), **test)
            elif effect.is_ratio and _LARGEST_LOG_RATIO < abs(coefficient[0]) < math.inf:
                yield ReportLine(f"{label}: coefficient (the ratio's logarithm)", None, coefficient.tolist(), **test)
            else:
                per_unit = ", per unit" if len(factors) == 1 and factors[0].variable not in labels else ""
                yield ReportLine(label + per_unit, None, numbers[columns[0]], effect.is_ratio, **test)
            continue
        yield ReportLine(label, **test)
        for description, column, counts in levels:
            yield ReportLine(
                f"  {description}", counts, _REFERENCE if column is None else numbers[column], effect.is_ratio
            )


def _interacting_splines(model: CoefficientModel, factors: Sequence[terms.Factor]) -> list[terms.Factor]:
    """Return the splines by which the product of some `factors` is multiplied in any other term."""
    splines: dict[str, terms.Factor] = {}
    for others in map(model.design.factors, model.terms):
        if all(factor in others for factor in factors):
            splines |= {other.expression: other for other in others if other.is_basis and other not in factors}
    return list(splines.values())


def _label_keys(factor: terms.Factor) -> list[Any]:
    """Return the names by which a factor can be labelled, with its default label last. A spline is its column's."""
    return [factor.variable, *factor.inputs] if factor.is_basis and len(factor.inputs) == 1 else [factor.variable]


def _factor_label(factor: terms.Factor, labels: Mapping[Any, str]) -> str:
    keys = _label_keys(factor)
    return str(next((labels[key] for key in keys if key in labels), keys[-1]))


def _p_value(model: CoefficientModel, which: Sequence[int]) -> float:
    """Return the p-value for the hypothesis that the coefficients `which` are all 0."""
    return model.p_value(model.statistic(np.zeros(len(which)), which), which)


def read_labels(labels: Mapping[Any, str] | None, model: CoefficientModel) -> Mapping[Any, str]:
    """Check that the user's `labels` name only the model's variables."""
    if labels is not None and not isinstance(labels, Mapping):
        raise TypeError(f"`labels` must be a dict of variables and the words for them, not {labels!r:.60}.")
    factors = [factor for term in model.terms for factor in model.design.factors(term)]
    variables = list(dict.fromkeys(key for factor in factors for key in _label_keys(factor)))
    if unknown := [name for name in labels or {} if name not in variables]:
        raise ValueError(f"`labels` names {listed(unknown)}, but the model's variables are {listed(variables)}.")
    return labels or {}


class ModelPage(Document):
    """The page that a regression's `report` returns. `counted` heads the counts, such as "Events/subjects".

    `effect_lines` are those of the `lines` that show the covariates' effects, on the scale `effect`.
    """

    def __init__(
        self,
        model: CoefficientModel,
        title: str,
        facts: Facts,
        counted: str,
        estimated: str,
        alpha: float,
        lines: Sequence[ReportLine],
        notes: Sequence[Note],
        effect: EffectScale,
        effect_lines: Sequence[ReportLine],
    ) -> None:
        self._title = title
        self._facts = [*facts, ("intervals and tests", model.method_description())]
        self._heading = ["", counted, f"{estimated} ({percent(alpha)} CI)", "p"]
        self._effect = effect
        self._effect_lines = effect_lines
        self._lines = lines
        self._notes = []
        if any(len(model.design.factors(term)) > 1 for term in model.terms):
            self._notes.append(_INTERACTION)
        if not any(note.kind is FewEventsWarning for note in notes):
            notes = [*model.cautions(), *notes]
        self._notes += [for_reader(_CODED_LEVEL.sub(r" \1", note.cause)) for note in notes]

    def _page(self, decimals: int | None) -> Page:
        check_decimals(decimals)
        return self._page_of(self._lines, decimals)

    def _page_of(self, lines: Sequence[ReportLine], decimals: int | None) -> Page:
        footnotes = Footnotes()
        rows = [
            [
                line.label,
                "" if line.counts is None else "/".join(map(count_text, line.counts)),
                line.estimate(decimals),
                "" if line.p is None else (p_text(line.p) or "NE") + footnotes.mark(note.cause for note in line.notes),
            ]
            for line in lines
        ]
        legend = "NE is not estimable." if any("NE" in text for row in rows for text in row[1:]) else ""
        used = [j for j in range(len(self._heading)) if any(row[j] for row in rows)]
        heading, *rows = ([row[j] for j in used] for row in [self._heading, *rows])
        return Page(self._title, self._facts, heading, rows, [legend, *self._notes, *footnotes.lines()], is_formal=True)

    def plot(self, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
        """Draw the effects as a forest plot, with their labels, reference levels, counts, intervals and p-values.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            With none, the current figure is resized to fit.
        **kwargs
            Passed to matplotlib's `plot`.
        """
        lines, no_effect = self._effect_lines, float(self._effect.is_ratio)
        if not lines:
            raise ValueError("This model has no covariates, so it has no forest plot. Use the fitter's own `plot`.")
        intervals = np.full((len(lines), 3), np.nan)
        for interval, line in zip(intervals, lines, strict=True):
            if line.numbers == _REFERENCE:
                interval[0] = no_effect
            elif not isinstance(line.numbers, str) and line.is_ratio == self._effect.is_ratio:
                interval[:] = line.numbers
        may_resize = ax is None
        ax = _plots.axes(ax)
        if self._effect.is_ratio:
            _plots.ratio_scale(ax)
        page = self._page_of(lines, None)
        labels = [line.label for line in lines]
        texts = zip(*([split_marks(text)[0] for text in row[1:]] for row in page.rows), strict=True)
        _forest.forest(ax, labels, intervals, no_effect, self._effect.name, **kwargs)
        _forest.columns(ax, list(zip(page.columns[1:], texts, strict=True)), may_resize)
        _forest.align_labels_left(ax, [not label.startswith(" ") for label in labels])
        return ax
