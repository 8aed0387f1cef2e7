"""The interface between a family's likelihood and the fitters.

A family supplies the estimate, the statistic W at any θ, and the limits at any threshold of W. From those and a
`Calibration`, this module gives intervals, p-values and joint regions.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._core import region
from elsurv._data import settings
from elsurv._errors import (
    FewEventsWarning,
    NotConverged,
    Note,
    NotEstimableError,
    UnboundedWarning,
    UnsupportedError,
    collected_warnings,
    report_progress,
    warn,
)
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import FEW_EVENTS, GroupCounts
from elsurv._types import Array, Facts, ValueRange

Columns = Mapping[str, Any]
"""The columns of a frame, by name."""

_REGION_POINTS = 72


class ConstrainedFit(NamedTuple):
    """The maximum of a likelihood under a hypothesis: the statistic W, and the fit that attains it."""

    statistic: float
    constrained: Columns | Callable[[], Columns]
    """The columns of the result's `constrained` frame, or a function that makes them when they are first wanted."""
    details: Mapping[str, Any] = {}
    """Further attributes of the result."""
    tails: tuple[float, float] | None = None
    """For a discrete test, the one-sided p-values towards the estimate and away from it."""


class Model(ABC):
    """A fitted likelihood for a parameter θ with a few named components.

    It need not be a statistical model in the usual sense: the value of a curve at one time is a `Model` too. In every
    method `which` lists the indices of some components, and the others are profiled out.
    """

    names: Sequence[Any]
    counts: GroupCounts
    calibration: Calibration
    is_vector = False
    """Whether results are Series and not floats. They are if the user gave a list, even one of a single estimand."""
    no_effect: float | None = None
    """The natural null value of each component, if there is one."""
    bounds: ValueRange = -math.inf, math.inf
    """The range of the components, which supplies the open ends of one-sided intervals."""
    infinite: str | None = None
    """The word to print for an infinite result."""
    cluster_influence: Array | None = None
    """(clusters, components) Each cluster's influence on the estimates, if the model has clusters and records it."""
    fewest_events = math.inf
    """The least number of events that any group has in the estimand's range, where a method has no correction."""

    @property
    def common_names(self) -> Sequence[Any]:
        """The names that all fits of one fitter share. `names` may add a horizon that comes from the data."""
        return self.names

    @property
    @abstractmethod
    def estimate(self) -> Array:
        """The maximum likelihood estimate of each component."""

    @abstractmethod
    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        """Return a row of (lower, upper) for each of the components `which`, where W reaches its threshold."""

    @abstractmethod
    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        """Fix the components `which` at θ and profile out the rest."""

    @abstractmethod
    def facts(self) -> Facts:
        """Say in words what was estimated, how, and from which data."""

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        """Yield the statistics of `count` bootstrap samples, some at a time, if the model has a bootstrap."""
        raise NotImplementedError

    def null(self) -> Array | None:
        """Return the value of every component under no effect, or None if there is no such natural value."""
        return None if self.no_effect is None else np.full(len(self.names), self.no_effect)

    def default_theta(self) -> Any:
        """Return what `test` tests when it is given nothing."""
        return self.null()

    def hypothesis(self, theta: Any) -> tuple[Array, list[int]]:
        """Read a user's null value. Return it with the components that it fixes."""
        return settings.null_hypothesis(theta, self.names)

    def threshold(self, alpha: float, which: Sequence[int]) -> float:
        """Return the critical value of W at level α, for the components `which` together."""
        return self.calibration.threshold(alpha, which, self.resample)

    def p_value(self, statistic: float, which: Sequence[int]) -> float:
        return self.calibration.p_value(statistic, which, self.resample)

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        """Return a row of two-sided (lower, upper) for each of the components `which`."""
        return self.limits_at([self.threshold(alpha, [j]) for j in which], which)

    def statistic(self, theta: Array, which: Sequence[int]) -> float:
        return self.constrain(theta, which).statistic

    def statistics_alone(self, theta: Array, which: Sequence[int]) -> list[float]:
        """Test each of the components `which` alone, at its own value in θ."""
        return [self.statistic(value, [j]) for value, j in zip(theta[:, None], which, strict=True)]

    def null_statistics(self, null: Array) -> list[float]:
        """Test each component alone against its value in `null`, as the p-values of a summary do."""
        return self.statistics_alone(null, range(len(null)))

    def region(self, alpha: float, which: list[int]) -> Array:
        """Return points, in order, on the boundary of the joint region of two components.

        The boundary is traced along rays from the estimate, after each component is scaled by the width of its
        interval.
        """
        centre = self.estimate[which]
        if not np.isfinite(centre).all():
            raise NotEstimableError(
                "An estimate is infinite, so the region has no centre.", "Use `test` on the points you need."
            )
        half_widths = np.abs(self.limits(alpha, which) - centre[:, None])
        scale = np.where(np.isfinite(half_widths), half_widths, 0).max(axis=1)
        threshold = self.threshold(alpha, which)

        def statistic(theta: Array) -> float:
            report_progress()
            return self.statistic(theta, which)

        points = self._boundary(statistic, centre, np.where(scale, scale, 1), threshold, _REGION_POINTS)
        if not np.isfinite(points).all():
            warn(
                UnboundedWarning, "The region is unbounded in some directions, where its boundary points are infinite."
            )
        return points

    def _boundary(self, statistic: Callable[[Array], float], *shape: Any) -> Array:
        return region.boundary(statistic, *shape)

    @property
    def lacks_correction(self) -> bool:
        """Whether the automatic calibration has found no small-sample correction to apply."""
        return self.calibration.is_automatic and not self.calibration.correction

    def cautions(self) -> list[Note]:
        """Return what a page must say of the results, beside any warnings."""
        if not self.lacks_correction or self.fewest_events >= FEW_EVENTS:
            return []
        few = f"Few events ({self.fewest_events:.3g}{' in one group' if self.counts.groups else ''})"
        cause = f"{few}, and no small-sample correction: the intervals may cover less often than stated."
        return [Note(FewEventsWarning, cause)]

    def notes(self) -> list[str]:
        """Return the sentences that are printed under a summary."""
        return [caution.text for caution in self.cautions()]


def call_if_possible(method: Callable[..., Any], *arguments: Any) -> Any:
    """Call a method for a result that the user did not ask for. Drop its warnings, and return None if it fails."""
    try:
        with collected_warnings():
            return method(*arguments)
    except (UnsupportedError, NotEstimableError, NotConverged):
        return None
