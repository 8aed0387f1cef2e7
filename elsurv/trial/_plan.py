"""What the protocol asks of a report: which rows, in what order, and how they are tested."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from elsurv._data import settings
from elsurv._data.columns import listed
from elsurv._data.design import name_list
from elsurv._data.sample import Sample
from elsurv._data.times import after
from elsurv._errors import DataWarning, UnsupportedError, warn
from elsurv._types import Alternative, Array, CalibrationName, Ties

Direction = Literal[Alternative, "benefit", "harm"]
Measure = Literal[
    "follow_up",
    "person_time",
    "median",
    "quantile",
    "survival",
    "incidence",
    "rmst",
    "time_lost",
    "average_hazard",
    "rate",
    "hazard_ratio",
    "subdistribution_hazard_ratio",
    "period_hazard_ratio",
    "proportional_hazards",
    "logrank",
    "combined",
    "logrank_classical",
    "maximal",
]

COUNTS = "subjects", "events", "competing_events"
TO_HORIZON = "rmst", "time_lost", "average_hazard"
TIMES_LIVED = "median", "quantile", "rmst"
"""After a landmark, these count from it."""
AT_TIMES = "survival", "incidence"
CAUSE_SPECIFIC_COX = "hazard_ratio", "period_hazard_ratio", "proportional_hazards"
COX = *CAUSE_SPECIFIC_COX, "subdistribution_hazard_ratio"
RISES_WITH_SURVIVAL = "median", "quantile", "survival", "rmst", "maximal"
"""Every other measure rises with the events."""

_NEEDS_NO_CAUSE = *RISES_WITH_SURVIVAL, "average_hazard"
_NEEDS_A_CAUSE = "incidence", "time_lost", "subdistribution_hazard_ratio"
_ON_REQUEST = "person_time", "rate", "proportional_hazards", "maximal"
_NO_SIDE = "follow_up", "person_time", "proportional_hazards", "combined"
_QUARTILES = 0.25, 0.75


class Plan(NamedTuple):
    measures: Sequence[str]
    """In order, without the counts."""
    times: Array
    quantiles: Sequence[float]
    periods: Array
    """The times at which one period ends and the next starts."""
    alpha: float
    alternative: Direction
    cause: Any
    calibration: str
    covariates: pd.DataFrame | None
    """Indexed by the sample's `input_row`."""
    ties: Ties
    firth: bool

    def has(self, measures: Sequence[str]) -> bool:
        return any(measure in self.measures for measure in measures)

    @property
    def has_horizon(self) -> bool:
        return self.has(TO_HORIZON) or (self.has(AT_TIMES) and not len(self.times))

    def side(self, measure: str) -> Alternative:
        """Return where a measure's contrast lies, relative to no effect, under the alternative."""
        if self.alternative == "benefit" or self.alternative == "harm":
            return "greater" if (measure in RISES_WITH_SURVIVAL) == (self.alternative == "benefit") else "less"
        return self.alternative


def _read_times(times: Any, name: str) -> Array:
    at = np.empty(0) if times is None else np.unique(settings.points(times, name))
    if (at < 0).any():
        raise ValueError(f"`{name}` must not be negative, but holds {at[0]:g}.")
    return at


def _default_measures(sample: Sample, has_cause: bool, given: dict[str, bool]) -> list[str]:
    """Return the usual rows. Those in `given` are there only if their own argument is."""
    left_out = [*_ON_REQUEST, *(_NEEDS_NO_CAUSE if has_cause else _NEEDS_A_CAUSE)]
    if sample.entry is not None:
        left_out.append("subdistribution_hazard_ratio")
    return [measure for measure in get_args(Measure) if given.get(measure, True) and measure not in left_out]


def _chosen_measures(measures: Any, has_cause: bool) -> list[str]:
    names = [settings.choice(name, "measures", [*get_args(Measure), *COUNTS]) for name in name_list(measures)]
    if unsuited := [name for name in names if name in (_NEEDS_NO_CAUSE if has_cause else _NEEDS_A_CAUSE)]:
        reason = "would take the competing events as censored" if has_cause else "need a `cause`"
        others = listed(_NEEDS_A_CAUSE if has_cause else ("survival", "rmst", "hazard_ratio"))
        raise UnsupportedError(f"`measures` holds {listed(unsuited)}, which {reason}.", f"Choose from {others}.")
    return [name for name in dict.fromkeys(names) if name not in COUNTS]


def _check_all_are_used(plan: Plan, has_strata: bool, has_tau: bool, has_quantiles: bool) -> None:
    """Refuse an option that no row uses. A time that no row has is only a warning, as one may serve several tables."""
    adjustable = *TO_HORIZON, *AT_TIMES, "hazard_ratio", "subdistribution_hazard_ratio"
    uses = {
        "quantiles": (has_quantiles, ["quantile"]),
        "periods": (len(plan.periods), ["period_hazard_ratio"]),
        "ties": (plan.ties != "efron", COX),
        "firth": (plan.firth, CAUSE_SPECIFIC_COX),
        "strata_col": (has_strata, (*TO_HORIZON, *AT_TIMES, *COX, "logrank", "combined", "logrank_classical")),
        "alternative": (plan.alternative != "two-sided", [name for name in get_args(Measure) if name not in _NO_SIDE]),
        "covariates": (plan.covariates is not None, adjustable),
    }
    for name, (is_given, measures) in uses.items():
        if is_given and not plan.has(measures):
            raise ValueError(f"`{name}` is for {listed(measures)}, and the report has no such row. Check `measures`.")
    if "period_hazard_ratio" in plan.measures and not len(plan.periods):
        raise ValueError(
            "The measure 'period_hazard_ratio' needs `periods`, the times at which one gives way to the next."
        )
    if has_tau and not plan.has_horizon:
        warn(DataWarning, "No row of `measures` has a horizon, so `tau` is not used.")
    if len(plan.times) and not plan.has(AT_TIMES):
        warn(DataWarning, "`measures` has neither survival nor incidence, so `times` is not used.")


def read_plan(
    sample: Sample,
    *,
    measures: Any,
    tau: Any,
    times: Any,
    quantiles: Any,
    periods: Any,
    alpha: Any,
    alternative: Direction,
    cause: Any,
    calibration: str,
    covariates: pd.DataFrame | None,
    ties: Ties,
    firth: Any,
) -> Plan:
    """Check these arguments of `compare_groups`."""
    if tau is not None:
        settings.positive(tau, "tau")
    settings.choice(calibration, "calibration", get_args(CalibrationName))
    settings.choice(alternative, "alternative", get_args(Direction))
    settings.choice(ties, "ties", get_args(Ties))
    if settings.switch(firth, "firth") and sample.robust:
        raise UnsupportedError(
            "Firth's penalty has no validated form with sampling weights, `robust` or `cluster`.", "Use firth=False."
        )
    at, cuts = _read_times(times, "times"), _read_times(periods, "periods")
    if len(cuts) and cuts[0] <= after(origin := sample.landmark or 0.0):
        raise ValueError(f"The first period starts at {origin:g}, so `periods` must hold only later times.")
    asked = np.unique(settings.points(_QUARTILES if quantiles is None else quantiles, "quantiles"))
    proportions = [settings.proportion(proportion, "quantiles") for proportion in asked]

    given = {"survival": bool(len(at)), "quantile": quantiles is not None, "period_hazard_ratio": bool(len(cuts))}
    has_cause = cause is not None
    names = _default_measures(sample, has_cause, given) if measures is None else _chosen_measures(measures, has_cause)
    level = settings.check_alpha(alpha)
    plan = Plan(names, at, proportions, cuts, level, alternative, cause, calibration, covariates, ties, bool(firth))
    _check_all_are_used(plan, sample.stratum is not None, tau is not None, quantiles is not None)
    return plan
