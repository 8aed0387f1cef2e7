"""A fitted parametric model, and the quantities that can be asked of it, on the user's scales."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from elsurv._core import Array, chi2
from elsurv._core.parametric.contour import Contours
from elsurv._core.parametric.families import LogLogistic
from elsurv._core.parametric.quantities import Targets
from elsurv._data import columns, settings
from elsurv._data.lifetimes import Lifetimes
from elsurv._errors import warn
from elsurv.fitters._model import Census, Facts, Model, Outcome

QUANTITIES = ("hazard", "survival", "cumulative_hazard", "quantile", "mean")
_ORIGIN = -1e5  # The log time that stands for 0 in a hazard.


class ParametricModel(Model):
    is_vector = True

    def __init__(self, data: Lifetimes, distribution: str, censoring: str, landmark: float | None) -> None:
        self.data, self.distribution, self.censoring = data, distribution, censoring
        self.contours = Contours(data.likelihood, data.start)
        self.census = Census([data.totals], (), landmark)
        self.size = data.likelihood.size - 1
        self.names = ["Intercept", *data.design.names, "sigma"][: self.contours.free]
        self.no_effect = 0.0 if data.design.names else None
        # The coefficients are `offset` plus `rows` times b / τ.
        self.rows = np.diag(np.append(1, 1 / data.scale)) * data.clock.unit
        self.rows[0, 1:] = -data.clock.unit * data.centre / data.scale
        self.offset = np.append(data.clock.centre, np.zeros(self.size - 1))
        for message in self._cautions():
            warn(message)

    def _cautions(self) -> list[str]:
        if self.contours.exists:
            return []
        if not self.data.likelihood.any_failure:
            return [
                "With no failures the maximum likelihood estimate does not exist, and intervals are open on one side. "
                "The χ² bound on the other side is optimistic: at 95% it allows 1.92 expected failures, "
                "where the exact one-sided 97.5% bound allows 3.69."
            ]
        return [
            "The maximum likelihood estimate does not exist, as when a group has no failures or inspections do not "
            "determine sigma. Such estimates are given as 0 or infinite, or as NaN if the data say nothing. "
            "Their limits hold."
        ]

    def _coefficients(self, which: Sequence[int]) -> tuple[Targets, Array]:
        """Return targets of unit length, and their lengths."""
        norms = np.linalg.norm(self.rows[which], axis=1)
        return Targets(self.data.clock.location, 1, self.rows[which] / norms[:, None], np.zeros(len(norms))), norms

    @property
    def sigma(self) -> Targets:
        return Targets(self.data.clock.log_sigma, 0, np.zeros((1, self.size)), np.zeros(1))

    @functools.cached_property
    def estimate(self) -> Array:
        targets, norms = self._coefficients(range(self.size))
        coefficients = self.offset + norms * self.contours.estimate(targets)
        return np.append(coefficients, np.exp(self.contours.estimate(self.sigma)))[: len(self.names)]

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        threshold, own = chi2.threshold(alpha), [j for j in which if j < self.size]
        found = {}
        if own:
            targets, norms = self._coefficients(own)
            limits = self.offset[own, None] + norms[:, None] * self.contours.limits(targets, threshold)
            found = dict(zip(own, limits, strict=True))
        return np.array(
            [found[j] if j in found else np.exp(self.contours.limits(self.sigma, threshold)[0]) for j in which]
        )

    def solve(self, theta: Array, which: Sequence[int]) -> Outcome:
        fixed = dict(zip(which, theta, strict=True))
        sigma = fixed.pop(self.size, None)
        if sigma is not None and sigma <= 0:
            return self.outcome(math.inf, self.contours.phi)
        own, tau = list(fixed), None if sigma is None else self.data.clock.unit / sigma
        targets, norms = self._coefficients(own)
        return self.outcome(
            *self.contours.test_parameters(targets.x, (list(fixed.values()) - self.offset[own]) / norms, tau)
        )

    def outcome(self, statistic: float, phi: Array) -> Outcome:
        values = np.append(self.offset + self.rows @ phi[:-1] / phi[-1], self.data.clock.unit / phi[-1])
        shown = len(self.names) * (statistic < math.inf)
        return Outcome(statistic, {"parameter": self.names[:shown], "value": values[:shown]})

    def null(self) -> Array | None:
        return None if self.no_effect is None else np.append(np.zeros(self.size), 1.0)[: len(self.names)]

    def default_theta(self) -> Any:
        return dict.fromkeys(self.data.design.names, 0.0) or None

    def facts(self) -> Facts:
        model = f"parameters of log(duration) = Intercept{' + X b' * (self.size > 1)} + sigma Z"
        likelihood = f"{self.distribution}, {self.censoring}-censored"
        return [
            ("estimand", model),
            ("likelihood", likelihood),
            *self.census.facts(),
            ("log-likelihood", f"{self.log_likelihood:.8g}"),
        ]

    def notes(self) -> list[str]:
        tested = (
            ["Each p-value tests 0, except that sigma's tests 1."] if self.size > 1 and "sigma" in self.names else []
        )
        return [*super().notes(), *self._cautions(), *tested]

    @property
    def log_likelihood(self) -> float:
        return float(self.contours.top + self.data.jacobian)


class QuantityModel(Model):
    """One kind of quantity, at every pair of a covariate row and a time or share."""

    def __init__(self, parent: ParametricModel, quantity: str, at: Any, X: Any, argument: str = "at") -> None:
        self.parent, self.census = parent, parent.census
        self.quantity = settings.choice(quantity, "quantity", QUANTITIES)
        clock = parent.data.clock
        if (at is None) != (quantity == "mean"):
            raise ValueError(
                "The mean takes no `at`." if at is not None else f"quantity={quantity!r} needs `{argument}`."
            )
        x, index = parent.data.rows(X)
        places = np.zeros(1) if at is None else settings.points(at, argument)
        function: Callable[[Array, Array, Array], Array]
        if quantity == "quantile":
            function, scaled = clock.log_quantile, -np.log1p([-settings.share(q, argument) for q in places])
        elif quantity == "mean":
            function, scaled = clock.log_mean, places
        else:
            origin = self.census.landmark or 0
            if (places < origin).any():
                raise ValueError(
                    f"`{argument}` holds {columns.listed(places[places < origin])}. Use times from {origin:g} on."
                )
            function, scaled = (
                clock.log_hazard if quantity == "hazard" else clock.z,
                np.maximum(clock.y(places), _ORIGIN / clock.unit),
            )
        self.bounds = (0.0, 1.0 if quantity == "survival" else np.inf)
        self.targets = Targets(
            function,
            1 if quantity in ("quantile", "mean") else -1,
            np.repeat(x, len(places), axis=0),
            np.tile(scaled, len(x)),
        )
        # At the origin, survival is 1 by definition.
        self.moving = np.tile(
            places > (self.census.landmark or 0) if function == clock.z else [True] * len(places), len(x)
        ).astype(bool)
        name = "quantile" if quantity == "quantile" else "timeline"
        self.index = index if at is None else pd.Index(places, name=name)
        if at is not None and len(x) > 1:
            self.index = pd.MultiIndex.from_product([index.to_flat_index(), places], names=[index.name or "row", name])
        self.names = [quantity + ("" if at is None else f"({place:.12g})") for place in places[:1]]

    def _to_user(self, values: Array) -> Array:
        if self.quantity not in ("survival", "cumulative_hazard"):
            return np.asarray(np.exp(values))
        spent = self.parent.data.clock.family.cumulative(values)
        return np.exp(-spent) if self.quantity == "survival" else spent

    @property
    def estimate(self) -> Array:
        values = np.full(len(self.moving), -np.inf)
        if self.moving.any():
            values[self.moving] = self.parent.contours.estimate(self.targets.take(self.moving))
        return self._to_user(values)

    def limits(self, alpha: float, which: Sequence[int] = ()) -> Array:
        contours, threshold = self.parent.contours, chi2.threshold(alpha)
        values = np.full((len(self.moving), 2), -np.inf)
        if self.moving.any():
            values[self.moving] = contours.limits(self.targets.take(self.moving), threshold)
        if self.quantity == "mean" and isinstance(contours.likelihood.family, LogLogistic):
            values[:, 1] += np.inf if contours.limits(self.parent.sigma, threshold)[0, 1] >= 0 else 0
        return self._to_user(values)[:, :: -1 if self.quantity == "survival" else 1]

    def solve(self, theta: Array, which: Sequence[int]) -> Outcome:
        if self.quantity in ("survival", "cumulative_hazard"):
            value = self.parent.data.clock.family.inverse(-np.log(theta) if self.quantity == "survival" else theta)
        else:
            value = np.log(theta)
        if not self.moving[0] or np.isnan(value[0]):
            return self.parent.outcome(0.0 if value[0] == -np.inf else math.inf, self.parent.contours.phi)
        return self.parent.outcome(*self.parent.contours.test(self.targets, float(value[0])))

    def facts(self) -> Facts:
        return self.parent.facts()
