"""The terms of a regression model as its table of results shows them: their variables, and their levels.

A categorical term has one line for each level, including the reference level, which has no column in the design matrix.
Each such line gives the numbers of events and of subjects at that level.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._types import Array


class Factor(NamedTuple):
    """One of the variables whose product is a term. A main effect has one factor, and an interaction has several."""

    expression: str
    """The factor as it is written in the names of the design matrix's columns, such as "C(stage)"."""
    variable: Any
    """The name of the user's column, such as "stage". For any other function of columns, it is the expression."""
    inputs: Sequence[Any]
    """The user's columns that it is computed from."""
    levels: Sequence[str] = ()
    """The levels in order, if the factor is categorical, and otherwise empty."""
    is_basis: bool = False
    """Whether it is a spline or a polynomial, whose columns are the functions of a basis."""


class TermLevel(NamedTuple):
    """One line of a term in a regression table: a level of a categorical term, or else one column of the term."""

    description: str
    """What distinguishes the line within its term, such as the name of the level. It may be empty."""
    column: int | None
    """The index of its column in the design matrix. It is None for the reference level."""
    counts: Array | None = None
    """(2,) The numbers of events and of subjects at the level. It is None if the line is not a level."""


def binary_factor(name: Any, dtype_kind: str) -> Factor:
    """Return the factor of a column that holds only 0 and 1. Its levels are "No" and "Yes" if its dtype is boolean."""
    levels = ("No", "Yes") if dtype_kind == "b" else ("0", "1")
    return Factor(expression=str(name), variable=name, inputs=[name], levels=levels)


def _column_description(name: str, factors: Sequence[Factor]) -> str:
    """Return what the name of a column adds to the name of its term: its levels.

    For example, "C(stage)[T.II]:sex[T.m]" gives "II, m", and "age" gives "".
    """
    pattern = ":".join(re.escape(factor.expression) + r"(?:\[(?:T\.)?(.*)\])?" for factor in factors)
    match = re.fullmatch(pattern, name, re.DOTALL)
    return name if match is None else ", ".join(level for level in match.groups() if level is not None)


def levels(factors: Sequence[Factor], names: Mapping[int, Any], totals: Array) -> Iterator[TermLevel]:
    """Yield the lines of the term that is the product of `factors`.

    `names` maps the index of each of the term's columns in the design matrix to its name. `totals` is (2, p + 1). Its
    rows are sums over the events and over the subjects: first of each of the p columns, and last of 1.
    """
    columns = {_column_description(str(name), factors): column for column, name in names.items()}
    (first, *others) = factors
    if list(columns) == [""] and first.levels and not others:  # A column of 0 and 1 indicates its second level.
        columns = {first.levels[1]: columns[""]}
    if others or not set(columns) <= set(first.levels):  # The columns are not indicators of one variable's levels.
        yield from (TermLevel(description, column) for description, column in columns.items())
        return
    in_reference = totals[:, -1] - totals[:, list(columns.values())].sum(axis=1)
    for level in first.levels:
        column = columns.get(level)
        counts = in_reference if column is None else totals[:, column]
        yield TermLevel(description=level, column=column, counts=np.round(counts, 9))
