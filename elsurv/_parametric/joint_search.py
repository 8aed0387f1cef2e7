"""The safeguarded search for a limit or a test of a function g of several independent fits.

With W for the joint likelihood-ratio statistic, a limit is the extreme of g subject to W ≤ c, and a test minimises W
subject to g reaching its hypothesised value. Both are solved by scipy's sequential quadratic programming (SLSQP).
"""

import functools
import itertools
import math
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import Bounds, minimize

from elsurv._core.solvers import TINY
from elsurv._errors import NotConverged, report_progress
from elsurv._types import Array

if TYPE_CHECKING:
    from elsurv._parametric.joint import JointLikelihood, JointTargets

_DIFFERENCE_STEP = 1e-5  # The step of the central differences.
_INFINITE_LOG = 700.0  # A quantity is a logarithm, so one of this size stands for infinity.
# A fit with no failures says nothing about its τ, so the search starts from each of these.
_FAILURE_FREE_START_TAUS = 1e-5, 1.0, 1e3, 1e5
_CONSTRAINT_TOLERANCE = 1e-7
# A search that is still creeping towards an end of τ may be this far ahead of one that has converged.
_OPTIMUM_TOLERANCE = 1e-5
_SHORT_MOVE = 0.25  # When a search must go on in short moves, no coordinate changes by more than this in one.
_MAX_SHORT_MOVES = 40
# Rounding can keep a search from meeting the tight tolerance. It is then finished under the loose one.
_TIGHT_OPTIONS, _LOOSE_OPTIONS = ({"ftol": tolerance, "maxiter": 200} for tolerance in (1e-11, 1e-8))
# Threads share Python's warning filters. If two changed them at once, neither could put them back as they were.
_FILTERS_LOCK = threading.Lock()


class JointSearch:
    """A constrained search over a joint likelihood for one `target` quantity, from several starting points.

    The search is in coordinates u that are better scaled than φ. Each fit has log τ in place of τ, and the standardised
    error z at its latest time in place of its intercept. A fit with no failures has √(2m) instead of z, where m is the
    number of failures expected if all its units ran until then. Its W is near the square of that at every τ.

    `points` are values of φ to start from, beside the estimate.
    """

    def __init__(self, joint: "JointLikelihood", target: "JointTargets", points: Iterable[Array]) -> None:
        self.points = [joint.newton.phi, *points]
        self.joint = joint
        self.target = target
        self.lowest = np.full(len(joint.is_tau), -np.inf)
        self.highest = np.full(len(joint.is_tau), np.inf)
        """The range of each coordinate."""
        for fit, block in zip(joint.fits, joint.blocks, strict=True):
            if not fit.likelihood.fixed_scale:
                self.lowest[block.stop - 1] = fit.slices.min_log_tau
                self.highest[block.stop - 1] = fit.slices.max_log_tau

    def _phi(self, u: Array) -> Array:
        """Convert the search's coordinates u to the joint φ."""
        joint = self.joint
        phi = np.where(joint.is_tau, np.exp(u), u)
        for fit, block, fit_phi, is_failure_free in zip(
            joint.fits, joint.blocks, joint.split(phi), joint.is_failure_free, strict=True
        ):
            likelihood, z = fit.likelihood, u[..., block.start]
            if is_failure_free:
                z = likelihood.family.inverse_cumulative_hazard(np.maximum(z**2 / 2 / likelihood.counts.sum(), TINY))
            phi[..., block.start] = fit_phi[..., -1] * likelihood.latest - z
        return phi

    def _coordinates(self, phi: Array) -> Array:
        """Convert one joint φ to the search's coordinates u."""
        joint = self.joint
        u = np.where(joint.is_tau, np.log(phi), phi)
        for fit, block, fit_phi, is_failure_free in zip(
            joint.fits, joint.blocks, joint.split(phi), joint.is_failure_free, strict=True
        ):
            likelihood, z = fit.likelihood, fit_phi[-1] * fit.likelihood.latest - fit_phi[0]
            u[block.start] = (
                np.sqrt(2 * likelihood.counts.sum() * likelihood.family.cumulative_hazard(z)) if is_failure_free else z
            )
        return u

    def _starts(self, threshold: float) -> Iterator[Array]:
        """Yield the starting points in u: the estimate, the given `points`, and some for each fit with no failures.

        In those, that fit has a W of about half the `threshold`, at each of several values of τ.
        """
        joint = self.joint
        centre, *others = map(self._coordinates, self.points)
        yield from [centre, *others]
        for fit, block in itertools.compress(zip(joint.fits, joint.blocks, strict=True), joint.is_failure_free):
            for tau in _FAILURE_FREE_START_TAUS[: 1 if fit.likelihood.fixed_scale else None]:
                start = centre.copy()
                start[block] = [math.sqrt(threshold / 2), math.log(tau)][: fit.n_free]
                yield start

    def _quantity(self, u: Array) -> Array:
        return np.clip(self.target.value(self._phi(u)[:, None])[:, 0], -_INFINITE_LOG, _INFINITE_LOG)

    def _log_statistic(self, u: Array) -> Array:
        """Return log(1 + W), which is far less steep than W."""
        return np.log1p(np.minimum(self.joint.statistics(self._phi(u)), 1 / TINY))

    def _minimise(
        self, objective: Callable[[Array], Array], slack: Callable[[Array], Array], starts: Iterable[Array]
    ) -> tuple[float, Array]:
        """Minimise `objective(u)` subject to `slack(u)` ≥ 0, from each start. Return the least value and its φ."""

        def with_slope(function: Callable[[Array], Array], u: Array) -> tuple[float, Array]:
            steps = _DIFFERENCE_STEP * np.eye(len(u))
            values = function(np.vstack([u, u + steps, u - steps]))
            return float(values[0]), np.subtract(*np.split(values[1:], 2)) / (2 * _DIFFERENCE_STEP)

        constraint = {"type": "ineq", "fun": lambda u: slack(u[None])[0], "jac": lambda u: with_slope(slack, u)[1]}

        def search(start: Array, reach: float = math.inf) -> Any:
            """Run SLSQP from a start, with no coordinate moving further than `reach`."""
            bounds = Bounds(np.maximum(self.lowest, start - reach), np.minimum(self.highest, start + reach))
            arguments = {"method": "SLSQP", "jac": True, "bounds": bounds, "constraints": constraint}
            run = functools.partial(minimize, functools.partial(with_slope, objective), **arguments)
            with _FILTERS_LOCK, warnings.catch_warnings():  # Older scipy steps past a bound by rounding, and says so.
                warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
                result = run(start, options=_TIGHT_OPTIONS)
                result = result if result.success else run(result.x, options=_LOOSE_OPTIONS)
            report_progress()
            return result

        def is_feasible(u: Array) -> bool:
            return bool(slack(u[None])[0] > -_CONSTRAINT_TOLERANCE)

        starts = list(starts)
        results = [search(start) for start in starts]
        # A search may fail, or jump to a local optimum that is worse than its start. So the best point that has been
        # seen is the answer only if a search ends there. Otherwise we go on from that point in short moves.
        for _ in range(_MAX_SHORT_MOVES):
            candidates = [u for u in (*starts, *(result.x for result in results)) if is_feasible(u)]
            if not candidates:
                break
            values = objective(np.array(candidates))
            best, least = candidates[values.argmin()], float(values.min())
            if any(end.success and end.fun < least + _OPTIMUM_TOLERANCE and is_feasible(end.x) for end in results):
                return least, self._phi(best)
            results.append(search(best, _SHORT_MOVE))
            results[-1].success &= bool(np.abs(results[-1].x - best).max() < 0.99 * _SHORT_MOVE)
        raise NotConverged(
            "the search over the fits' parameters did not converge.",
            "Use a distribution whose shape is fixed, such as the exponential.",
        )

    def limit(self, root: float) -> tuple[float, Array]:
        """Return the limit at which W = `root`², on the side given by the sign of `root`, and its φ."""
        side, threshold = math.copysign(1, root), root * root
        least, phi = self._minimise(
            lambda u: -side * self._quantity(u),
            lambda u: math.log1p(threshold) - self._log_statistic(u),
            self._starts(threshold),
        )
        return -side * (least if abs(least) < _INFINITE_LOG else math.copysign(math.inf, least)), phi

    def test(self, value: float) -> tuple[float, Array]:
        """Return the least W at which the quantity reaches `value`, and its φ."""
        side = 1 if value > self.joint.estimate(self.target)[0] else -1
        least, phi = self._minimise(
            self._log_statistic, lambda u: side * (self._quantity(u) - value), self._starts(1.0)
        )
        return math.expm1(least), phi
