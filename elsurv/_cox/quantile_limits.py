"""Confidence limits for a quantile of the survival time at given covariates, by inverting the limits of survival.

The q-th quantile is the first event time at which the survival S(t) is at most 1 − q. Its lower limit is the first
event time at which the lower limit of S(t) is at most 1 − q, and likewise for its upper limit. This is the
construction of Brookmeyer and Crowley (1982). As in `standardised_survival`, we work with φ(t) = log(−log S(t)), which
rises with time. So we need the first time at which a limit of φ reaches the target log(−log(1 − q)).

Solving for the limits at every event time would be slow, so we bisect. The limits of φ(t) are its extremes over the
parameters whose likelihood-ratio statistic is at most a threshold c, and that gives two facts.

1. For a fixed c, both limits rise with t, because φ(t) does at every value of the parameters.
2. For a fixed t, the interval widens with c.

Usually c is the same at all times, and then the first fact justifies plain bisection. But with sampling weights or
clusters, c is multiplied by the design effect at t, so a limit can cross the target, fall back, and cross again. We
therefore bound the limit over a whole run of event times, by its value at the run's last time under a bound on the
run's thresholds. A run whose bound is below the target has no crossing. Any other run is halved, and its earlier half
is searched first. This finds the first crossing among T times, usually in log₂ T to 3 log₂ T solves.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from elsurv._cox.model import CoxModel
from elsurv._types import Array

_MAX_EFFECT_RATIO = 10  # A run is halved at once if its design effects might differ from the last by over this factor.


class CoxQuantileSearch:
    """The search, among the event times of one stratum, for the first at which a limit of φ reaches a target.

    Event times are given by their indices within the stratum.

    Parameters
    ----------
    model : CoxModel
        The fitted model.
    row : (p,) array
        The standardised covariates at which to predict.
    first_time : int
        The index, among all the model's event times, of the stratum's first.
    threshold : float
        The threshold c, before any design effect.
    limit_of_phi : callable
        `limit_of_phi(index, side, c)` returns the lower (`side` = −1) or upper (+1) limit of φ at an event time.
    """

    def __init__(
        self,
        model: CoxModel,
        row: Array,
        first_time: int,
        threshold: float,
        limit_of_phi: Callable[[int, int, float], float],
    ) -> None:
        self.model = model
        self.row = row
        self.first_time = first_time
        self.threshold = threshold
        self.limit_of_phi = functools.cache(limit_of_phi)

    def first_crossing(self, side: int, target: float, start: int, stop: int) -> int:
        """Return the first index from `start` to `stop` − 1 at which a limit of φ reaches `target`, or else `stop`."""
        if start == stop or not self._may_cross(side, target, start, stop):
            return stop
        if stop - start == 1:  # The bound for a single time is its own limit.
            return start
        middle = (start + stop) // 2
        index = self.first_crossing(side, target, start, middle)
        return index if index < middle else self.first_crossing(side, target, middle, stop)

    def _may_cross(self, side: int, target: float, start: int, stop: int) -> bool:
        """Say whether the bound on a limit of φ, over a run of event times, reaches the target."""
        effect = 1.0
        if self.model.design_effect is not None:
            least, at_last_time, greatest = self.design_effect_bounds(start, stop)
            effect = greatest if side > 0 else least  # This is the effect that puts the limit highest.
            if not at_last_time / _MAX_EFFECT_RATIO <= effect <= at_last_time * _MAX_EFFECT_RATIO:
                return True
        return self.limit_of_phi(stop - 1, side, self.threshold * effect) >= target

    def design_effect_bounds(self, start: int, stop: int) -> tuple[float, float, float]:
        """Return a lower bound on the design effects of φ in a run, that at its last time, and an upper bound.

        The design effect is the sandwich variance over the model-based variance. Use the notation of `likelihood`, and
        let aⱼ be the jump mⱼ / S⁰ⱼ as a fraction of the cumulative hazard at the run's last time. With sums over the
        jumps up to a time t, the estimate of that fraction has the gradient h = Σⱼ aⱼ (row − x̄ⱼ) in β. If Uᵢ are the
        score residuals, then

            the influence of row i = Σⱼ (aⱼ / mⱼ) dMᵢⱼ + Uᵢ I⁻¹ h,
            the model-based variance = Σⱼ aⱼ² / mⱼ + h′ I⁻¹ h.

        The sandwich standard error is the length of the vector of the clusters' influences. We compute it at the last
        time only. By the triangle inequality, at an earlier time it differs by at most the lengths of the changes in
        the two terms. Since dM is observed less expected events, and neither is negative, a cluster's first term
        changes by at most the greater of their two sums over the run.
        """
        likelihood, beta = self.model.likelihood, self.model.profile.maximum.beta
        sets, m, unit_influence = likelihood.sets, likelihood.multiplicity, self.model.rows.unit_influence
        probabilities = sets.probabilities(likelihood.x @ beta)
        time_index = sets.denominators.time_index[:, None] - self.first_time
        is_included = (time_index >= 0) & (time_index < stop)
        a = softmax(np.where(is_included, np.log(m) - probabilities.log_denominator[:, None], -np.inf))  # (J, 1)

        # These have a row for each of the run's times.
        last_jumps = sets.by_time.ends[self.first_time + start : self.first_time + stop]
        h = np.cumsum(a * (self.row - probabilities.risk_set_means(likelihood.x)), axis=0)[last_jumps]
        v_beta = h @ self.model.model_variance
        model_variance = np.cumsum(a**2 / m)[last_jumps] + (h * v_beta).sum(axis=1)

        # These have a row for each cluster. The two columns sum over all the jumps, and those after the first time.
        jumps = np.hstack([a, a * (time_index > start)])
        observed = unit_influence(sets.weight[:, None] * sets.means_at_event(jumps / m))
        expected = unit_influence(probabilities.row_sums(jumps))
        residuals = unit_influence(likelihood.score_residuals(beta))

        # The correction for high leverage acts as further clusters, which have a term in β alone.
        added = self.model.added_influence @ self.model.profile.maximum.information
        influence = observed[:, 0] - expected[:, 0] + residuals @ v_beta[-1]
        last_error = np.linalg.norm(np.append(influence, added @ v_beta[-1]))
        residuals = np.vstack([residuals, added])
        change_in_baseline_term = np.linalg.norm(np.maximum(observed[:, 1], expected[:, 1]))
        change_in_v = v_beta - v_beta[-1]
        change_in_beta_term = np.sqrt(np.abs((change_in_v @ (residuals.T @ residuals) * change_in_v).sum(axis=1)))
        change = change_in_baseline_term + change_in_beta_term
        least = (np.maximum(last_error - change, 0) ** 2 / model_variance).min()
        greatest = ((last_error + change) ** 2 / model_variance).max()
        return float(least), float(last_error**2 / model_variance[-1]), float(greatest)
