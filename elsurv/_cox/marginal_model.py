"""A standardised estimand at each level of an exposure, and each level's difference from the reference or ratio to it.

Every estimand here has the form θ = a + b P, where P is a standardised survival or risk and so a function of φ (see
`standardised_survival`). For a probability at one time, a = 0 and b = 1. For a restricted mean, a = t₁ and b = τ − t₁.
For a time lost, a = 0 and b = τ − t₁.

The solver works with φ for one level, with P for a difference, and with log θ for a ratio. The hypothesis of no effect
is stated as the equality of two levels' φ, so that a difference and a ratio have one test. With few events, W is
divided by the square of the Cox model's shrinkage factor 1 + κ, or in a joint test by any larger Bartlett factor, as it
is for the coefficients. A contrast also takes any shift of the signed root that the log hazard ratio of its two levels
has (see `modified_root`). So wherever no effect means that one coefficient is 0, the two have the same test.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from elsurv._cox.full_profile import Target
from elsurv._cox.modified_root import shifted_statistic, shifted_threshold
from elsurv._cox.standardisation import Standardisation
from elsurv._data.columns import listed
from elsurv._data.times import time_zero
from elsurv._errors import NotEstimableError, UnsupportedError, report_progress
from elsurv._inference.estimand import cause_of, check_is_called
from elsurv._inference.groups import TWO_SAMPLES
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._types import Array, Facts
from elsurv.estimands import incidence_at, restricted_mean, survival_at, time_lost

CAUSAL_NOTE = "An adjusted effect is causal only if no confounder is left out, and the model is right."
_RANK_TOLERANCE = 1e-9  # A smaller eigenvalue of the levels' inner products is 0.
_ANY_VALUE = -math.inf, math.inf


def check_marginal_estimand(estimand: Any, cause: Any) -> None:
    """Refuse an estimand that has no standardised form in a model of this `cause`, which may be None."""
    check_is_called(estimand)
    if cause is None:
        kinds: tuple[type, ...] = survival_at, incidence_at, restricted_mean, time_lost
        accepted = "survival_at(t), incidence_at(t), restricted_mean(tau) or time_lost(tau)"
    else:
        kinds = incidence_at, time_lost
        accepted = f"incidence_at(t, cause={cause!r}) or time_lost(tau, cause={cause!r})"
    if type(estimand) not in kinds or cause_of(estimand) != cause:
        model = "no competing risks" if cause is None else f"cause={cause!r}"
        raise UnsupportedError(
            f"In a model with {model}, the estimand must be {accepted}, and not {estimand!r:.60}.",
            "For another cause, fit a model with that `cause`." if cause_of(estimand) is not None else "",
        )


class MarginalModel(Model):
    """An estimand at the k levels of an exposure. Its components are those k values, and then the k − 1 contrasts."""

    is_vector = True

    def __init__(self, standardisation: Standardisation, estimand: Any, contrast: str) -> None:
        self.cox = standardisation.model
        self.exposure = standardisation.exposure
        self.estimand = estimand
        self.contrast = contrast
        self.counts = self.cox.counts
        self.calibration = self.cox.calibration
        self.no_effect = TWO_SAMPLES[contrast].no_effect

        level_names = self.exposure.level_names
        self.n_levels = len(level_names)
        contrast_names = [contrast] if self.n_levels == 2 else [f"{contrast}, {name}" for name in level_names[1:]]
        self.names = [*level_names, *contrast_names]
        self.contrasts = list(range(self.n_levels, len(self.names)))
        """The indices of the components that are contrasts."""
        for j in self.contrasts:
            if not self._are_independent([j]):
                raise NotEstimableError(
                    f"The model makes no distinction between {level_names[self._level(j)]} and {level_names[0]}.",
                    "Fit a column that has only the categories which are to be compared.",
                )

        is_mean = isinstance(estimand, restricted_mean | time_lost)
        self.profile = standardisation.profile(estimand.horizon, is_mean)
        self._is_survival = isinstance(estimand, survival_at | restricted_mean)
        self._width = estimand.horizon - self.profile.survival.start if is_mean else 1.0  # b
        self._lowest = self.profile.survival.start if isinstance(estimand, restricted_mean) else 0.0  # a
        # After a landmark, a ratio of restricted means compares the times lived since the landmark.
        self._origin = time_zero(self.counts.landmark) if isinstance(estimand, restricted_mean) else 0.0
        greatest = estimand.horizon if is_mean else 1.0
        of_contrast = (-greatest, greatest) if contrast == "difference" else (0.0, math.inf)
        bounds = np.array([(0.0, greatest)] * self.n_levels + [of_contrast] * len(self.contrasts))
        self.bounds = bounds[:, 0], bounds[:, 1]

        targets = [self._target(j) for j in range(len(self.names))]
        self._estimate = np.array([self._theta(j, self.profile.estimate(target)) for j, target in enumerate(targets)])
        if not np.isfinite(self._estimate).all():
            raise NotEstimableError(
                "The standardised survival rounds to 0, so it has no ratio.", "Use an earlier time."
            )
        if self.cox.rows.sample.cluster is not None:
            # Only the correlations of these influences are used, so they may stay on the solver's scales.
            self.cluster_influence = self.profile.influence(targets)
        population = self.exposure.population
        reference, *others = (population.weight @ x / population.weight.sum() * self.cox.scale for x in population.x)
        self._root_shifts = [self.cox.root_shifts_of_contrast(mean - reference) for mean in others]

    # From the components to the solver's functions, and back

    def _level(self, j: int) -> int:
        """Return the level that component j describes, or compares with the reference."""
        return j if j < self.n_levels else j - self.n_levels + 1

    def _probability(self, phi: float) -> tuple[float, float]:
        """Return P and its derivative in φ."""
        hazard = np.exp(phi)
        slope = np.exp(phi - hazard)
        return (np.exp(-hazard), -slope) if self._is_survival else (-np.expm1(-hazard), slope)

    def _log_theta(self, phi: float) -> tuple[float, float]:
        """Return the logarithm of θ, counted from its origin, and the derivative of that in φ."""
        probability, slope = self._probability(phi)
        theta = self._lowest - self._origin + self._width * probability
        return np.log(theta), self._width * slope / theta

    def _target(self, j: int) -> Target:
        """Return the function whose limits give those of component j."""
        level = self._level(j)
        if j < self.n_levels:
            return self.profile.level_target(level)
        scale = self._probability if self.contrast == "difference" else self._log_theta
        (least, greatest), (reference_least, reference_greatest) = (
            sorted(scale(phi)[0] for phi in self.profile.survival.phi_range(each)) for each in (level, 0)
        )
        return Target(level, (least - reference_greatest, greatest - reference_least), reference=0, scale=scale)

    def _theta(self, j: int, value: float) -> float:
        """Turn a value of component j's target into one of the component."""
        if j < self.n_levels:
            return float(self._lowest + self._width * self._probability(value)[0])
        return float(self._width * value if self.contrast == "difference" else np.exp(value))

    def _hypothesis(self, j: int, theta: float) -> tuple[Target, float]:
        """Return a target and its value under the hypothesis that component j is θ. An impossible θ may give NaN."""
        if j < self.n_levels:
            probability = np.float64(theta - self._lowest) / self._width
            return self._target(j), np.log(-np.log(probability) if self._is_survival else -np.log1p(-probability))
        if theta == self.no_effect:
            return Target(self._level(j), _ANY_VALUE, reference=0), 0.0
        return self._target(j), theta / self._width if self.contrast == "difference" else np.log(theta)

    def _root_shift(self, j: int, side: int) -> float:
        """Return what is subtracted from the square root of component j's statistic, on one side of its estimate."""
        if j < self.n_levels:
            return 0.0
        return self._root_shifts[j - self.n_levels][-side if self._is_survival else side]

    # Estimates, limits and tests

    @property
    def estimate(self) -> Array:
        return self._estimate

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        limits = np.empty((len(which), 2))
        for i, (j, threshold) in enumerate(zip(which, thresholds, strict=True)):
            for column, side in enumerate((-1, 1)):
                inflated = float(shifted_threshold(threshold, self._root_shift(j, side))) * self.cox.shrinkage**2
                limits[i, column] = self._theta(j, self.profile.limit(self._target(j), side, inflated))
            report_progress((i + 1) / len(which))
        return np.sort(limits)

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        if not self._are_independent(which):
            raise UnsupportedError(
                f"In this model {listed([self.names[j] for j in which])} depend on one another, so they have no joint "
                "test.",
                "Name fewer of them. With no argument, `test` is of no effect at any level.",
            )
        targets, values = zip(*map(self._hypothesis, which, theta.tolist()), strict=True)
        statistic, parameters = self.profile.constrain(targets, np.array(values))
        if math.isinf(statistic):
            return ConstrainedFit(statistic, {"parameter": [], "value": np.empty(0)})
        beta = parameters[self.profile.likelihood.coefficients[0]] / self.cox.scale
        bartlett_factor = self.profile.bartlett_factor(targets, parameters) if len(targets) > 1 else 1.0
        statistic /= max(self.cox.shrinkage**2, bartlett_factor)
        if len(which) == 1:
            side = 1 if theta[0] > self.estimate[which[0]] else -1
            statistic = float(shifted_statistic(statistic, self._root_shift(which[0], side)))
        return ConstrainedFit(statistic, {"parameter": self.cox.names, "value": beta})

    def _are_independent(self, which: Sequence[int]) -> bool:
        """Say whether the model lets each of some components vary while the others are held fixed."""
        combinations = np.eye(self.n_levels)[list(map(self._level, which))]
        combinations[np.array(which) >= self.n_levels, 0] -= 1
        products = combinations @ self.exposure.population.level_products @ combinations.T
        return bool(np.linalg.eigvalsh(products)[0] > _RANK_TOLERANCE)

    def null(self) -> None:
        """Return None, as the levels' own values have no natural null."""

    def default_theta(self) -> dict[str, Any]:
        """Return the hypothesis of no effect. A contrast that the others determine is left out of it."""
        tested: list[int] = []
        for j in reversed(self.contrasts):
            if self._are_independent([*tested, j]):
                tested.append(j)
        return {self.names[j]: self.no_effect for j in tested}

    def hypothesis(self, theta: Any) -> tuple[Array, list[int]]:
        """Read a null value. A number or a list, which names no component, gives the values of the contrasts."""
        if not isinstance(theta, Mapping | pd.Series):
            names, values = self.names[self.n_levels :], np.atleast_1d(np.array(theta, dtype=object))
            if values.shape != (len(names),):
                raise ValueError(f"`theta` must have a value for each of {listed(names)}, or be a dict of some names.")
            theta = dict(zip(names, values, strict=True))
        return super().hypothesis(theta)

    # Text for the printed summary

    def facts(self) -> Facts:
        cox, exposure = self.cox, self.exposure
        if cox.settings.is_subdistribution:
            model = "Fine-Gray"
        else:
            model = "Cox" if len(self.profile.likelihood.models) == 1 else "Cox, for each cause's hazard"
        adjusted = [str(name) for name in cox.design.inputs if name != exposure.column]
        facts = [
            ("estimand", f"standardised {self.estimand._describe()}"),
            ("model", f"{model}, {cox.settings.ties.capitalize()}'s ties"),
            ("adjusted for", ", ".join(adjusted) or "no covariates"),
        ]
        if cox.strata_names:
            facts.append(("strata", ", ".join(map(str, cox.strata_names))))
        contrast = f"each level {TWO_SAMPLES[self.contrast].joining_word} {self.names[0]}"
        if self.contrast == "ratio" and self._origin:
            contrast += ", in times since the landmark"
        facts += [("averaged over", exposure.population_description), ("contrast", contrast)]
        return [*facts, *cox.censoring_facts(), *self.counts.facts()]

    def notes(self) -> list[str]:
        return [CAUSAL_NOTE]
