"""Limits and tests for any of a contrast's components: by the fast paths if they serve, and else by `Hypothesis`."""

import math
from collections.abc import Sequence

import numpy as np

from elsurv._core.distribution import quick
from elsurv._core.distribution.components import Components
from elsurv._core.distribution.hypothesis import Hypothesis, is_estimate
from elsurv._errors import report_progress
from elsurv._types import Array


class Contrasts(Components):
    def part(self, which: Sequence[int]) -> Hypothesis:
        return Hypothesis.of(self, which)[0]

    def _is_final(self, j: int, lower: float, upper: float) -> bool:
        """Say whether limits hold the estimate, and are clear of both an end of θ's range and a divisor of 0."""
        if not lower < self.estimate.item(j) < upper:
            return False
        if self.divisors is not None and np.count_nonzero(self.divisors[j]):
            return lower > 0 and all(cell.is_positive for cell in self.cells)
        return lower > 0 or int(np.count_nonzero(self.coefficients[j])) > 1

    def limits(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        """Return a row of (lower, upper) for each of the components `which`."""
        together = quick.limits(self, thresholds, which) if quick.fit_together(self.cells, len(which)) else None
        limits = []
        for i, (j, threshold) in enumerate(zip(which, thresholds, strict=True)):
            found = None if together is None or math.isnan(together[i][0]) else together[i]
            if found is None or not self._is_final(j, *found):
                found = self.part([j]).limits(threshold, found)
                report_progress((i + 1) / len(which))
            limits.append(found)
        return np.array(limits)

    def statistics_alone(self, theta: Array, which: Sequence[int]) -> list[float]:
        """Return W for each of the components `which` alone, at its own value in θ."""
        found = [math.nan] * len(which)
        if quick.fit_together(self.cells, len(which)):
            found = quick.statistics(self, theta, which)
        return [
            self.part([j]).statistic(value) if math.isnan(own) or is_estimate(value, self.estimate[j, None]) else own
            for j, value, own in zip(which, theta[:, None], found, strict=True)
        ]

    def statistic(self, theta: Array, which: Sequence[int]) -> float:
        return self.statistics_alone(theta, which)[0] if len(which) == 1 else self.part(which).statistic(theta)

    def masses(self, theta: Array, which: Sequence[int]) -> list[Array] | None:
        """Return every cell's masses when the components `which` are fixed at θ, or None if they cannot be."""
        part, used = Hypothesis.of(self, which)
        points = part.solve(theta)
        if points is None:
            return None
        masses = [cell.likelihood.best.mass for cell in self.cells]
        for i, point in zip(used, points, strict=True):
            masses[i] = point.mass
        return masses
