"""A fitted regression as a page for a journal: plain labels, reference levels, counts, and one p for each term."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._data import terms
from elsurv._data.columns import listed
from elsurv._errors import FewEventsWarning, Note
from elsurv._inference.batch import Notes
from elsurv._inference.coefficients import CoefficientModel
from elsurv._types import Array, Facts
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
from elsurv.reporting._page import Page
from elsurv.reporting._printer import Document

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

    A numeric term has one line. A factor has a heading with the term's p-value, and then a line for each level.
    """
    design = model.design
    for term, which in model.terms.items():
        factors = design.factors(term)
        label = " × ".join(str(labels.get(factor.variable, factor.variable)) for factor in factors)
        notes = Notes(1)
        p = notes.attempt(0, _p_value, model, which)
        test: dict[str, Any] = {"p": math.nan if p is None else p, "notes": notes.by_dataset.get(0, ())}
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
                f"  {description}", counts, "Reference" if column is None else numbers[column], effect.is_ratio
            )


def _p_value(model: CoefficientModel, which: Sequence[int]) -> float:
    """Return the p-value for the hypothesis that the coefficients `which` are all 0."""
    return model.p_value(model.statistic(np.zeros(len(which)), which), which)


def read_labels(labels: Mapping[Any, str] | None, model: CoefficientModel) -> Mapping[Any, str]:
    """Check that the user's `labels` name only the model's variables."""
    if labels is not None and not isinstance(labels, Mapping):
        raise TypeError(f"`labels` must be a dict of variables and the words for them, not {labels!r:.60}.")
    variables = list(dict.fromkeys(factor.variable for term in model.terms for factor in model.design.factors(term)))
    if unknown := [name for name in labels or {} if name not in variables]:
        raise ValueError(f"`labels` names {listed(unknown)}, but the model's variables are {listed(variables)}.")
    return labels or {}


class ModelPage(Document):
    """The page that a regression's `report` returns. `counted` heads the counts, such as "Events/subjects"."""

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
    ) -> None:
        self._title = title
        self._facts = [*facts, ("intervals and tests", model.method_description())]
        self._heading = ["", counted, f"{estimated} ({percent(alpha)} CI)", "p"]
        self._lines = lines
        self._notes = []
        if any(len(model.design.factors(term)) > 1 for term in model.terms):
            self._notes.append(_INTERACTION)
        if not any(note.kind is FewEventsWarning for note in notes):
            notes = [*model.cautions(), *notes]
        self._notes += [for_reader(_CODED_LEVEL.sub(r" \1", note.cause)) for note in notes]

    def _page(self, decimals: int | None) -> Page:
        check_decimals(decimals)
        footnotes = Footnotes()
        rows = [
            [
                line.label,
                "" if line.counts is None else "/".join(map(count_text, line.counts)),
                line.estimate(decimals),
                "" if line.p is None else (p_text(line.p) or "NE") + footnotes.mark(note.cause for note in line.notes),
            ]
            for line in self._lines
        ]
        legend = "NE is not estimable." if any("NE" in text for row in rows for text in row[1:]) else ""
        used = [j for j in range(len(self._heading)) if any(row[j] for row in rows)]
        heading, *rows = ([row[j] for j in used] for row in [self._heading, *rows])
        return Page(self._title, self._facts, heading, rows, [legend, *self._notes, *footnotes.lines()], is_formal=True)
