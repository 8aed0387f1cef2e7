"""A design's terms as a reader knows them: their variables, their levels, and who is in each."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._types import Array

_FLAG_LEVELS = {"b": ("No", "Yes")}


class Factor(NamedTuple):
    """One of the variables that are multiplied in a term."""

    expression: str
    """As it stands in the names of the columns, such as "C(stage)"."""
    variable: Any
    """The column that it is, or if it is a function of columns, its expression."""
    levels: Sequence[str] = ()
    """If it is categorical."""


class Level(NamedTuple):
    """A line of a term. It has a `column` of the design unless it is the reference."""

    description: str
    column: int | None
    counts: Array | None = None
    """Its events and its subjects, if it is a set of them."""


def flag(name: Any, kind: str) -> Factor:
    """Return a column of zeros and ones as a factor. `kind` is its dtype's."""
    return Factor(str(name), name, _FLAG_LEVELS.get(kind, ("0", "1")))


def _words(name: str, factors: Sequence[Factor]) -> str:
    """Return what a column's name says beyond its term's: its levels, or its place in a spline."""
    pattern = ":".join(re.escape(factor.expression) + r"(?:\[(?:T\.)?(.*)\])?" for factor in factors)
    found = re.fullmatch(pattern, name, re.DOTALL)
    return name if found is None else ", ".join(part for part in found.groups() if part is not None)


def levels(factors: Sequence[Factor], names: Mapping[int, Any], totals: Array) -> Iterator[Level]:
    """Yield the lines of a term whose columns have these `names`, by their places.

    `totals` is (2, p + 1): each column's sum over the events and over the subjects, and last the numbers of those.
    """
    columns = {_words(str(name), factors): column for column, name in names.items()}
    (first, *others) = factors
    if list(columns) == [""] and first.levels and not others:
        columns = {first.levels[1]: columns[""]}
    if others or not set(columns) <= set(first.levels):
        yield from (Level(description, column) for description, column in columns.items())
        return
    in_reference = totals[:, -1] - totals[:, list(columns.values())].sum(axis=1)
    for level in first.levels:
        column = columns.get(level)
        yield Level(level, column, np.round(in_reference if column is None else totals[:, column], 9))
