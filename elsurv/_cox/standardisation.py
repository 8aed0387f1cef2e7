"""A fitted model's survival or incidence, standardised to one population at each level of an exposure.

This is also called the g-formula, or the corrected group prognosis method (Makuch 1982). `Standardisation` refuses what
the data cannot support, and gives whole curves. `marginal_model` computes the contrasts at one horizon.
"""

import numpy as np
import pandas as pd

from elsurv._cox.exposure import Exposure
from elsurv._cox.full_likelihood import FullLikelihood
from elsurv._cox.full_profile import FullProfile
from elsurv._cox.predictions import CoxPredictor, plotted_times
from elsurv._cox.standardised_survival import StandardisedSurvival
from elsurv._data.subjects import check_one_event_each
from elsurv._data.times import after
from elsurv._errors import report_progress
from elsurv._types import Array


class Standardisation:
    """The predictions of a model, averaged over a population at each level of an `exposure`.

    With competing risks, its "survival" is one minus the cumulative incidence of the model's cause.
    """

    def __init__(self, predictor: CoxPredictor, exposure: Exposure) -> None:
        check_one_event_each(predictor.rows.sample)
        predictor.check_model()
        self.predictor = predictor
        self.model = predictor.model
        self.exposure = exposure
        self.population = exposure.population
        self.likelihood = FullLikelihood(predictor.incidence_likelihood.models, self.population)

    def profile(self, horizon: float, is_mean: bool) -> FullProfile:
        """Return the profile likelihood of survival at a horizon, or with `is_mean` of its mean up to the horizon."""
        self.predictor.check_times(self.population.used_strata, np.array([horizon]), is_mean)
        return FullProfile(StandardisedSurvival(self.likelihood, self.population, horizon, is_mean))

    def curves(self, times: Array | None, alpha: float, *, is_risk: bool, ci_show: bool) -> list[pd.DataFrame]:
        """Return a frame for each level, of its survival or its risk by time, with pointwise limits if `ci_show`.

        By default a curve is given at some of the event times, until follow-up ends in any of that level's strata. It
        has no limits until every one of those strata has had an event.
        """
        predictor, n_levels = self.predictor, len(self.exposure.levels)
        curves = []
        for level in range(n_levels):
            strata = np.array(list(self.population.rows_by_stratum[level]))
            level_times = self._default_times(strata) if times is None else times
            predictor.check_times(strata, level_times[-1:], is_mean=False)
            level_times = np.append(predictor.origin, level_times[level_times >= predictor.origin])
            has_limits = ci_show & (after(level_times) >= predictor.first_events(strata).max())

            phi = np.full((len(level_times), 3), np.nan)
            phi[0, 0] = -np.inf
            for i, time in enumerate(level_times.tolist()[1:], 1):
                survival = StandardisedSurvival(self.likelihood, self.population, time, is_mean=False)
                if has_limits[i]:
                    phi[i] = predictor.phi_limits(survival, level, alpha)
                else:
                    phi[i, 0] = survival.phi(self.likelihood.maximum, level)[0]
                report_progress((level + (i + 1) / len(level_times)) / n_levels)
            # Survival falls as φ rises, so its lower limit comes from the upper limit of φ.
            values = -np.expm1(-np.exp(phi)) if is_risk else np.exp(-np.exp(phi[:, [0, 2, 1]]))
            curves.append(pd.DataFrame(values[:, : 3 if ci_show else 1], index=level_times))
        return curves

    def _default_times(self, strata: Array) -> Array:
        """Return the times at which to draw the curve of a population in these strata."""
        rows, end = self.predictor.rows, self.predictor.ends_of_follow_up[strata].min()
        event_times = np.unique(rows.event_times[np.isin(rows.event_strata, strata)])
        return np.append(plotted_times(event_times[event_times <= after(end)]), end)
