"""The result of a likelihood-ratio test, which extends lifelines' `StatisticalResult`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
from lifelines.statistics import StatisticalResult

from elsurv._errors import Note, numerical
from elsurv._types import Array
from elsurv.reporting._numbers import minus_log2_p, show
from elsurv.reporting._page import Page
from elsurv.reporting._printer import Printable


class NamedValues(NamedTuple):
    """A value for each of some named components of a parameter.

    Making a Series costs as much as a small test, so that is left until the user asks for it.
    """

    values: Array
    names: Sequence[Any]
    is_vector: bool

    def labelled(self) -> float | pd.Series:
        """Return a Series if the parameter is a vector, and otherwise a float."""
        if not self.is_vector:
            return float(self.values[0])
        return pd.Series(self.values, index=pd.Index(self.names, tupleize_cols=False), copy=True)


class LikelihoodRatioResult(Printable, StatisticalResult):  # type: ignore[misc]
    """A likelihood-ratio test.

    Attributes
    ----------
    test_statistic : float
        −2 log of the likelihood ratio. It is infinite if no distribution satisfies the hypothesis. With `robust` or
        `cluster`, it is divided by the design effect.
    p_value : float
    degrees_of_freedom : int
    alternative : {"two-sided", "less", "greater"}
    theta : float or Series
        The value under the hypothesis.
    constrained : DataFrame
        The fit under the hypothesis. It has no rows if the statistic is infinite.
    """

    def __init__(
        self,
        statistic: float,
        p_value: float,
        theta: NamedValues,
        alternative: str,
        constrained: Mapping[str, Any] | Callable[[], Mapping[str, Any]],
        calibration: str,
        notes: Sequence[Note] = (),
        test_name: str = "Likelihood-ratio test",
        **details: Any,
    ) -> None:
        super().__init__(float(p_value), float(statistic), name=None, test_name=test_name)
        self.name = [", ".join(map(str, theta.names))]
        self._theta = theta
        self._lam = details.pop("lam", None)
        self.degrees_of_freedom = len(theta.names)
        self.alternative = alternative
        self._constrained = constrained
        self._calibration = calibration
        self._notes = notes
        for name, value in details.items():
            setattr(self, name, value)

    @property
    def degrees_freedom(self) -> int:
        """lifelines' name for `degrees_of_freedom`."""
        return self.degrees_of_freedom

    @functools.cached_property
    def theta(self) -> float | pd.Series:
        return self._theta.labelled()

    @functools.cached_property
    def lam(self) -> float | pd.Series:
        """The Lagrange multiplier λ of the constraint, for the tests of the hazard fitters."""
        if self._lam is None:
            raise AttributeError("Only the tests of the hazard fitters have a multiplier `lam`.")
        return self._theta._replace(values=self._lam).labelled()

    @functools.cached_property
    @numerical
    def constrained(self) -> pd.DataFrame:
        return pd.DataFrame(self._constrained() if callable(self._constrained) else self._constrained, copy=True)

    @property
    def summary(self) -> pd.DataFrame:
        """A frame of one row, with the statistic and its p-value."""
        row = [
            self.test_statistic,
            self.p_value,
            minus_log2_p(self.p_value, self.test_statistic, self.degrees_of_freedom),
        ]
        return pd.DataFrame([row], columns=["test_statistic", "p", "-log2(p)"])

    def _page(self, decimals: int | None) -> Page:
        values = self.theta.items() if isinstance(self.theta, pd.Series) else [(self.name[0], self.theta)]
        facts = [
            ("null hypothesis", ", ".join(f"{name} is {show(value, digits=8)}" for name, value in values)),
            ("alternative", self.alternative),
            ("degrees of freedom", str(self.degrees_of_freedom)),
            ("calibration", self._calibration),
        ]
        return Page.of(
            self.test_name, facts, self.summary.set_axis([""]), decimals, [note.text for note in self._notes]
        )

    def to_ascii(self, decimals: int | None = None) -> str:
        """Return the printed page as plain text."""
        return self._page(decimals).ascii()

    def _repr_latex_(self) -> None:
        """Decline, since notebooks render mathematics only, and not tables."""
