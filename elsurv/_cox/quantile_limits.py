"""Confidence limits for a quantile of the survival time at given covariates, by inverting the limits of survival.

The q-th quantile is the first event time at which the survival S(t) is at most 1 − q. Its lower limit is the first
event time at which the lower limit of S(t) is at most 1 − q, and likewise for its upper limit. This is the
construction of Brookmeyer and Crowley (1982). As in `prediction_limits`, we work with φ(t) = log(−log S(t)), which
rises with time. So we need the first time at which a limit of φ reaches the target log(−log(1 − q)).

Solving for the limits at every event time would be slow, so we bisect. The limits of φ(t) are its extremes over the
parameters whose likelihood-ratio statistic is at most a threshold c, and that gives two facts.

1. For a fixed c, both limits rise with t, because φ(t) does at every value of the parameters.
2. For a fixed t, the interval widens with c.

Usually c is the same at all times, and then the first fact justifies plain bisection. But with sampling weights or
clusters, c is multiplied by the design effect at t, so a limit can cross the target, fall back, and cross again. We
therefore bound the limit over a whole run of event times, by its value at the run's last time under the most
favourable threshold of the run. A run whose bound is below the target has no crossing. Any other run is halved, and its
earlier half is searched first. This finds the first crossing among T times, usually in log₂ T to 2 log₂ T solves.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from elsurv._cox.model import CoxModel
from elsurv._types import Array

# The design effects of a run take an array of rows by times, which is kept to about this size. So with up to 1,000
# rows every time is used. With more, a long run is represented by evenly spaced times, of which there are at least 32.
_MAX_INFLUENCE_SIZE = 1_000_000
_MIN_TIMES_PER_RUN = 32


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
        if start == stop or self.limit_of_phi(stop - 1, side, self._favourable_threshold(side, start, stop)) < target:
            return stop
        if stop - start == 1:  # The bound for a single time is its own limit.
            return start
        middle = (start + stop) // 2
        index = self.first_crossing(side, target, start, middle)
        return index if index < middle else self.first_crossing(side, target, middle, stop)

    def _favourable_threshold(self, side: int, start: int, stop: int) -> float:
        """Return the threshold of a run that puts a limit highest: the largest for an upper limit, else the least."""
        if self.model.design_effect is None:
            return self.threshold
        n_times = min(stop - start, max(_MAX_INFLUENCE_SIZE // len(self.model.likelihood.x), _MIN_TIMES_PER_RUN))
        effects = self.design_effects(np.linspace(start, stop - 1, n_times).round().astype(int))
        return self.threshold * float(effects.max() if side > 0 else effects.min())

    def design_effects(self, indices: Array) -> Array:
        """Return the design effect of φ, its sandwich variance over its model-based variance, at each of k times.

        This is `CoxPredictionProfile.influence` in closed form, for many times at once. In the notation of
        `likelihood`, let aⱼ be the fraction of the cumulative hazard Λ(t) that comes from the jump mⱼ / S⁰ⱼ. Then the
        estimate of φ = log Λ(t) has the gradient h = row − Σⱼ aⱼ x̄ⱼ in β. With Uᵢ the score residuals,

            the influence of row i = Σⱼ (aⱼ / mⱼ) dMᵢⱼ + Uᵢ I⁻¹ h,
            the model-based variance = Σⱼ aⱼ² / mⱼ + h′ I⁻¹ h.
        """
        likelihood, beta = self.model.likelihood, self.model.profile.maximum.beta
        sets, m = likelihood.sets, likelihood.multiplicity
        probabilities = sets.probabilities(likelihood.x @ beta)
        time_index = sets.denominators.time_index[:, None] - self.first_time
        is_included = (time_index >= 0) & (time_index <= indices)
        log_jumps = np.where(is_included, np.log(m) - probabilities.log_denominator[:, None], -np.inf)
        a = softmax(log_jumps, axis=0)  # (J, k)
        h = self.row[:, None] - probabilities.risk_set_means(likelihood.x).T @ a  # (p, k)
        v_beta = self.model.model_variance @ h

        through_baseline = sets.weight[:, None] * sets.means_at_event(a / m) - probabilities.row_sums(a)
        influence = self.model.rows.unit_influence(through_baseline + likelihood.score_residuals(beta) @ v_beta)
        model_variance = (a**2 / m).sum(axis=0) + (h * v_beta).sum(axis=0)
        return np.asarray((influence**2).sum(axis=0) / model_variance)
