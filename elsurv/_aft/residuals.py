"""The sorted residuals of a censored regression, with their risk sets and Kaplan–Meier curve, for many β at once.

The residual e = y − x′β is censored whenever y is, so the residuals at any β are themselves a right-censored sample.
The risk set of a residual holds the subjects whose residuals are at least as large.

Ties follow three rules, so that neither rounding nor the order of the rows can change a statistic:

- Residuals that differ only by rounding are tied.
- Tied events have one risk set and equal Kaplan–Meier masses, and come before any censorings that are tied with them.
- A censoring that is the largest residual, or is tied with it, counts as an event. The masses then sum to 1.
"""

import functools

import numpy as np

from elsurv._aft.rows import RegressionRows
from elsurv._core.distribution.batch_newton import StackedState
from elsurv._core.survival import from_end, kaplan_meier, lagged
from elsurv._errors import report_progress
from elsurv._segments import Segments
from elsurv._types import Array


class SortedResiduals:
    """The n rows of a regression in increasing order of their residuals, at each of b values of β.

    `betas` is (b, p). Every array is (b, n), indexed by β and then by rank, unless it is said to be (p, b, n).

    Attributes
    ----------
    order
        The index of the row that has each rank.
    e
        The residuals. Those in a tie all have the value of its first.
    event, counts
        Each row's event indicator, and the number of subjects that it stands for.
    at_risk
        The number of subjects in each risk set.
    is_last_of_tie
        True at the last rank of each tie, and at every rank that is not tied.
    is_largest
        True at the largest residual, and at those that are tied with it.
    """

    def __init__(self, rows: RegressionRows, betas: Array) -> None:
        report_progress()
        residuals = rows.y - betas @ rows.x
        self.rows = rows
        self.order = np.argsort(residuals, axis=1)
        self.e = residuals.take(self.order + len(rows.y) * np.arange(len(betas))[:, None])
        self.event = rows.event[self.order]
        self.counts = rows.counts[self.order]
        self.is_last_of_tie = np.ones(residuals.shape, dtype=bool)
        np.greater(np.diff(self.e, axis=1), rows.tie_tolerance(betas), out=self.is_last_of_tie[:, :-1])

        # For each rank, the flat indices of the first and last ranks of its tie. They stay None if nothing is tied.
        self._tie_first = self._tie_last = None
        if not self.is_last_of_tie.all():
            last = np.flatnonzero(self.is_last_of_tie)
            lengths = np.diff(last, prepend=-1)
            self._tie_first = np.repeat(last - lengths + 1, lengths).reshape(residuals.shape)
            self._tie_last = np.repeat(last, lengths).reshape(residuals.shape)
            self.e = self.at_first_of_tie(self.e)
        self.at_risk = self.at_first_of_tie(from_end(self.counts))
        self.is_largest = self.e == self.e[:, -1:]

    def at_first_of_tie(self, values: Array) -> Array:
        """Give each rank the value at the first rank of its tie. `values` is (b, n) or (p, b, n)."""
        if self._tie_first is None:
            return values
        return values.reshape(*values.shape[:-2], -1).take(self._tie_first, axis=-1)

    def at_last_of_tie(self, values: Array) -> Array:
        """Give each rank the value at the last rank of its tie. `values` is (b, n)."""
        return values if self._tie_last is None else values.take(self._tie_last)

    @functools.cached_property
    def x(self) -> Array:
        """The (p, b, n) covariates."""
        return self.rows.x.take(self.order, axis=1)

    @functools.cached_property
    def has_mass(self) -> Array:
        """True where the Kaplan–Meier distribution has mass, which is at the events and at the largest residual."""
        return np.asarray(self.event | self.is_largest)

    @functools.cached_property
    def _event_counts(self) -> tuple[Array, Array]:
        """The number of subjects who count as events at each rank, and its cumulative sum within each tie."""
        events = self.counts * self.has_mass
        if self._tie_first is None:
            return events, events
        cumulative = np.cumsum(events, axis=1)
        return events, cumulative - self.at_first_of_tie(cumulative - events)

    @functools.cached_property
    def survival(self) -> Array:
        """The Kaplan–Meier curve just after each residual."""
        # The events of a tie make one jump, which is put at its last rank.
        hazard = self._event_counts[1] * self.is_last_of_tie / self.at_risk
        hazard[:, -1] = 1
        return self.at_last_of_tie(kaplan_meier(hazard))

    @functools.cached_property
    def subject_mass(self) -> Array:
        """The Kaplan–Meier mass of one subject with an event at each residual: S(e−) over the number at risk."""
        return np.asarray(self.at_first_of_tie(lagged(self.survival, 1.0)) / self.at_risk)

    def mean_residual_life(self) -> Array:
        """Return E[e | e > eᵢ] − eᵢ under the Kaplan–Meier distribution, or 0 at the largest residual.

        It is the area under the curve beyond eᵢ, divided by S(eᵢ).
        """
        area = np.zeros(self.e.shape)
        area[:, :-1] = from_end(self.survival[:, :-1] * np.diff(self.e, axis=1))
        return np.asarray(area / np.where(self.is_largest, 1, self.survival))

    def risk_set_means(self) -> Array:
        """Return x̄, the (p, b, n) mean of the covariates over each risk set."""
        return np.asarray(self.at_first_of_tie(from_end(self.x * self.counts)) / self.at_risk)

    def distributions(self, g: Array) -> StackedState:
        """Return the b Kaplan–Meier distributions end to end, as the solver for a censored mean takes them.

        Each row that has mass is a support point, and tied rows stay separate points. `g` is (p, b, n), and holds the
        function whose mean is to be tested.
        """
        event_counts, cumulative_in_tie = self._event_counts
        points = np.flatnonzero(event_counts)
        # At the largest residual, the subjects who are left are counted from its own events, so that they end at 0.
        at_risk = np.where(self.is_largest, self.at_last_of_tie(cumulative_in_tie), self.at_risk)
        at_risk_after = (at_risk - cumulative_in_tie).take(points)
        subject_mass = self.subject_mass.take(points)
        events = event_counts.take(points)
        at_risk_at_next = np.append((at_risk_after + events)[1:], 0)
        return StackedState(
            events=events,
            right=np.where(at_risk_after > 0, at_risk_after - at_risk_at_next, 0),
            mass=events * subject_mass,
            survival=at_risk_after * subject_mass,
            problems=Segments(np.count_nonzero(event_counts, axis=1)),
            g=g.reshape(len(g), -1).take(points, axis=1),
        )
