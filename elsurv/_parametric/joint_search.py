"""The safeguarded search for a limit or a test of a `Joint` likelihood."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize

from elsurv._core.solvers import TINY
from elsurv._errors import NotConverged, report_progress
from elsurv._types import Array

if TYPE_CHECKING:
    from elsurv._parametric.joint import Joint, Smooth

_STEP = 1e-5  # Of the central differences.
_ENDLESS = 700.0  # A quantity is a logarithm, so one of this size stands for infinity.
_IDLE_TAUS = 1e-5, 1.0, 1e3, 1e5  # The search starts such a fit from each of these, as the data say nothing of τ.
_OFF_CONSTRAINT = 1e-7
_SAME_OPTIMUM = 1e-5  # A search that still creeps towards an end of τ may be this far ahead of one that has settled.
_TIGHT, _LOOSE = ({"ftol": tolerance, "maxiter": 200} for tolerance in (1e-11, 1e-8))
"""Rounding can keep a search from meeting the first, and it is then finished under the second."""


class Search:
    """Sequential quadratic programming from several starts, for one quantity.

    It has log τ in place of τ, and z at a part's latest time in place of its intercept. A part with no failures has the
    root of twice the number that it expects by then, so that its W is near the square of that at every τ.
    """

    def __init__(self, joint: "Joint", target: "Smooth", points: Iterable[Array]) -> None:
        self.points = [joint.newton.phi, *points]
        self.joint = joint
        self.target = target
        self.bounds: list[tuple[float | None, float | None]] = [(None, None)] * len(joint.is_tau)
        for part, place in zip(joint.parts, joint.places, strict=True):
            if not part.likelihood.fixed_scale:
                self.bounds[place.stop - 1] = part.slices.floor, part.slices.ceiling

    def _phi(self, u: Array) -> Array:
        joint = self.joint
        phi = np.where(joint.is_tau, np.exp(u), u)
        for part, place, own, is_idle in zip(joint.parts, joint.places, joint.split(phi), joint.is_idle, strict=True):
            likelihood, z = part.likelihood, u[..., place.start]
            if is_idle:
                z = likelihood.family.inverse(np.maximum(z**2 / 2 / likelihood.counts.sum(), TINY))
            phi[..., place.start] = own[..., -1] * likelihood.latest - z
        return phi

    def _coordinates(self, phi: Array) -> Array:
        joint = self.joint
        u = np.where(joint.is_tau, np.log(phi), phi)
        for part, place, own, is_idle in zip(joint.parts, joint.places, joint.split(phi), joint.is_idle, strict=True):
            likelihood, z = part.likelihood, own[-1] * part.likelihood.latest - own[0]
            u[place.start] = np.sqrt(2 * likelihood.counts.sum() * likelihood.family.cumulative(z)) if is_idle else z
        return u

    def _starts(self, threshold: float) -> Iterator[Array]:
        """Yield the `points`. Then yield the maximum with each idle part, at each of its τ, given some threshold."""
        joint = self.joint
        centre, *others = map(self._coordinates, self.points)
        yield from [centre, *others]
        for part, place in itertools.compress(zip(joint.parts, joint.places, strict=True), joint.is_idle):
            for tau in _IDLE_TAUS[: 1 if part.likelihood.fixed_scale else None]:
                start = centre.copy()
                start[place] = [math.sqrt(threshold / 2), math.log(tau)][: part.free]
                yield start

    def _quantity(self, u: Array) -> Array:
        return np.clip(self.target.value(self._phi(u)[:, None])[:, 0], -_ENDLESS, _ENDLESS)

    def _size(self, u: Array) -> Array:
        """Return log(1 + W), which is far less steep than W."""
        return np.log1p(np.minimum(self.joint.statistics(self._phi(u)), 1 / TINY))

    def _least(
        self, objective: Callable[[Array], Array], slack: Callable[[Array], Array], starts: Iterable[Array]
    ) -> tuple[float, Array]:
        """Minimise an objective where the `slack` is not negative. Return the least, and its φ."""

        def with_slope(function: Callable[[Array], Array], u: Array) -> tuple[float, Array]:
            steps = _STEP * np.eye(len(u))
            values = function(np.vstack([u, u + steps, u - steps]))
            return float(values[0]), np.subtract(*np.split(values[1:], 2)) / (2 * _STEP)

        constraint = {"type": "ineq", "fun": lambda u: slack(u[None])[0], "jac": lambda u: with_slope(slack, u)[1]}
        fixed = {"method": "SLSQP", "jac": True, "bounds": self.bounds, "constraints": constraint}
        search = functools.partial(minimize, functools.partial(with_slope, objective), **fixed)
        with warnings.catch_warnings():  # Older scipy steps past a bound by rounding, steps back, and says so.
            warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
            results = [search(start, options=_TIGHT) for start in starts]
            results = [result if result.success else search(result.x, options=_LOOSE) for result in results]
        report_progress()
        allowed = [result for result in results if slack(result.x[None])[0] > -_OFF_CONSTRAINT]
        best = min(allowed, key=lambda result: result.fun, default=None)
        if best is None or not any(own.success and own.fun < best.fun + _SAME_OPTIMUM for own in allowed):
            raise NotConverged(
                "the search over the fits' parameters did not settle.",
                "Use a law whose shape is fixed, such as the exponential.",
            )
        return float(best.fun), self._phi(best.x)

    def limit(self, root: float) -> tuple[float, Array]:
        side, threshold = math.copysign(1, root), root * root
        least, phi = self._least(
            lambda u: -side * self._quantity(u),
            lambda u: math.log1p(threshold) - self._size(u),
            self._starts(threshold),
        )
        return -side * (least if abs(least) < _ENDLESS else math.copysign(math.inf, least)), phi

    def test(self, value: float) -> tuple[float, Array]:
        side = 1 if value > self.joint.estimate(self.target)[0] else -1
        least, phi = self._least(self._size, lambda u: side * (self._quantity(u) - value), self._starts(1.0))
        return math.expm1(least), phi
