"""The settings of a report: which measures it shows, in what order, and how they are tested.

A measure is a quantity or a test that the report can show, such as "median" or "logrank". This file names the measures,
sorts them into the families that other files ask about, and checks the arguments of `compare_groups` that choose them.
"""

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
"""An alternative hypothesis, stated either for the parameter, as in scipy, or by what it means for the subjects."""
Adjustment = Literal["balance", "cox"]
"""How the covariates are adjusted for: by balancing their means between the arms, or by standardising a Cox model."""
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
"""The measures that a user can choose, in their default order."""

COUNTS = "subjects", "events", "competing_events"
"""The counts with which every report starts. Competing events are counted only if there is a cause of interest."""
TO_HORIZON = "rmst", "time_lost", "average_hazard"
"""The measures that summarise a curve up to the horizon τ."""
TIMES_LIVED = "median", "quantile", "rmst"
"""The measures that are lengths of life. After a landmark, they count from the landmark."""
AT_TIMES = "survival", "incidence"
"""The probabilities that are given at each of the user's `times`, or at the horizon if there are none."""
STANDARDISED = *AT_TIMES, "rmst", "time_lost"
"""The measures that have adjusted rows under `adjustment="cox"`."""
CAUSE_SPECIFIC_COX = "hazard_ratio", "period_hazard_ratio", "proportional_hazards"
"""The measures that come from a Cox model in which competing events are censored."""
COX = *CAUSE_SPECIFIC_COX, "subdistribution_hazard_ratio"
RISES_WITH_SURVIVAL = "median", "quantile", "survival", "rmst", "maximal"
"""The measures that are greater when subjects live longer. The others are greater when there are more events."""

_NOT_WITH_A_CAUSE = *RISES_WITH_SURVIVAL, "average_hazard"
_ONLY_WITH_A_CAUSE = "incidence", "time_lost", "subdistribution_hazard_ratio"
_ONLY_ON_REQUEST = "person_time", "rate", "proportional_hazards", "maximal"
_NEVER_ONE_SIDED = "follow_up", "person_time", "proportional_hazards", "combined"
_QUARTILES = 0.25, 0.75


class ReportSettings(NamedTuple):
    """The checked arguments of `compare_groups` that decide which rows a report has, and how they are computed."""

    measures: Sequence[str]
    """The measures in the order in which they are shown, without the counts."""
    times: Array
    """The increasing times at which survival or incidence is compared. There may be none."""
    quantiles: Sequence[float]
    """For the measure "quantile", the increasing proportions of subjects who have had the event."""
    periods: Array
    """The increasing times at which one period ends and the next starts."""
    alpha: float
    alternative: Direction
    cause: Any
    """The cause of interest, or None if there are no competing risks."""
    calibration: str
    covariates: pd.DataFrame | None
    """The baseline covariates of all the user's rows. A sample's `input_row` gives its positions in this frame."""
    adjustment: Adjustment
    ties: Ties
    firth: bool

    def includes_any(self, measures: Sequence[str]) -> bool:
        return any(measure in self.measures for measure in measures)

    @property
    def cox_calibration(self) -> str:
        """The calibration of a Cox model, in which "small_sample" is "auto" except that it refuses Firth's penalty."""
        return "chi2" if self.calibration == "chi2" else "auto"

    @property
    def uses_horizon(self) -> bool:
        """Whether any row depends on the horizon τ."""
        return self.includes_any(TO_HORIZON) or (self.includes_any(AT_TIMES) and not len(self.times))

    def side_of(self, measure: str) -> Alternative:
        """Return the side of no effect on which a measure's contrast lies under the alternative hypothesis."""
        if self.alternative == "benefit" or self.alternative == "harm":
            return "greater" if (measure in RISES_WITH_SURVIVAL) == (self.alternative == "benefit") else "less"
        return self.alternative


def read_settings(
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
    adjustment: Adjustment,
    ties: Ties,
    firth: Any,
) -> ReportSettings:
    """Check these arguments of `compare_groups`, against each other and against the sample."""
    if tau is not None:
        settings.positive(tau, "tau")
    settings.choice(calibration, "calibration", get_args(CalibrationName))
    settings.choice(alternative, "alternative", get_args(Direction))
    settings.choice(ties, "ties", get_args(Ties))
    if settings.choice(adjustment, "adjustment", get_args(Adjustment)) == "cox" and covariates is None:
        raise ValueError("adjustment='cox' needs `covariates`, the names of the columns to adjust for.")
    if settings.boolean(firth, "firth") and sample.robust:
        raise UnsupportedError(
            "Firth's penalty has no validated form with sampling weights, `robust` or `cluster`.", "Use firth=False."
        )
    if firth and adjustment == "cox":
        raise UnsupportedError("Standardised estimates have no limits with Firth's penalty.", "Use firth=False.")
    time_points, period_ends = _read_times(times, "times"), _read_times(periods, "periods")
    if len(period_ends) and period_ends[0] <= after(origin := sample.landmark or 0.0):
        raise ValueError(f"The first period starts at {origin:g}, so `periods` must hold only later times.")
    distinct_quantiles = np.unique(settings.points(_QUARTILES if quantiles is None else quantiles, "quantiles"))
    if not len(distinct_quantiles):
        raise ValueError("`quantiles` is empty. Give at least one proportion, such as 0.25, or leave it out.")
    proportions = [settings.proportion(proportion, "quantiles") for proportion in distinct_quantiles]

    if measures is None:
        has_argument = {
            "survival": len(time_points) > 0,
            "quantile": quantiles is not None,
            "period_hazard_ratio": len(period_ends) > 0,
        }
        measure_names = _default_measures(sample, cause is not None, has_argument)
    else:
        measure_names = _read_measures(measures, cause is not None)
    report = ReportSettings(
        measures=measure_names,
        times=time_points,
        quantiles=proportions,
        periods=period_ends,
        alpha=settings.check_alpha(alpha),
        alternative=alternative,
        cause=cause,
        calibration=calibration,
        covariates=covariates,
        adjustment=adjustment,
        ties=ties,
        firth=bool(firth),
    )
    _check_options_are_used(
        report, has_strata=sample.stratum is not None, has_tau=tau is not None, has_quantiles=quantiles is not None
    )
    return report


def _read_times(times: Any, name: str) -> Array:
    """Return the distinct times in the argument `name`, in increasing order."""
    time_points = np.empty(0) if times is None else np.unique(settings.points(times, name))
    if (time_points < 0).any():
        raise ValueError(f"`{name}` must not be negative, but holds {time_points[0]:g}.")
    return time_points


def _default_measures(sample: Sample, has_cause: bool, has_argument: dict[str, bool]) -> list[str]:
    """Return the measures that a report shows if the user chooses none.

    The keys of `has_argument` are measures that are shown only if their argument was given, as "survival" is only with
    `times`. Its values say whether it was.
    """
    left_out = [*_ONLY_ON_REQUEST, *(_NOT_WITH_A_CAUSE if has_cause else _ONLY_WITH_A_CAUSE)]
    if sample.entry is not None:  # The Fine–Gray model has no validated form with entry times.
        left_out.append("subdistribution_hazard_ratio")
    return [measure for measure in get_args(Measure) if has_argument.get(measure, True) and measure not in left_out]


def _read_measures(measures: Any, has_cause: bool) -> list[str]:
    """Check the user's measures, and return them without repeats and without the counts, which are always shown."""
    names = [settings.choice(name, "measures", [*get_args(Measure), *COUNTS]) for name in name_list(measures)]
    if unsuited := [name for name in names if name in (_NOT_WITH_A_CAUSE if has_cause else _ONLY_WITH_A_CAUSE)]:
        reason = "would take the competing events as censored" if has_cause else "need a `cause`"
        suited = listed(_ONLY_WITH_A_CAUSE if has_cause else ("survival", "rmst", "hazard_ratio"))
        raise UnsupportedError(f"`measures` holds {listed(unsuited)}, which {reason}.", f"Choose from {suited}.")
    return [name for name in dict.fromkeys(names) if name not in COUNTS]


def _check_options_are_used(report: ReportSettings, *, has_strata: bool, has_tau: bool, has_quantiles: bool) -> None:
    """Refuse an option that no row uses.

    An unused `tau` or `times` gives only a warning, because a protocol's one value may serve several tables.
    """
    standardised = STANDARDISED if report.adjustment == "cox" else ()
    adjustable = *(standardised or (*TO_HORIZON, *AT_TIMES)), "hazard_ratio", "subdistribution_hazard_ratio"
    # For each option: whether it was given, and the measures that use it.
    options = {
        "quantiles": (has_quantiles, ["quantile"]),
        "periods": (len(report.periods), ["period_hazard_ratio"]),
        "ties": (report.ties != "efron", (*COX, *standardised)),
        "firth": (report.firth, CAUSE_SPECIFIC_COX),
        "strata_col": (has_strata, (*TO_HORIZON, *AT_TIMES, *COX, "logrank", "combined", "logrank_classical")),
        "alternative": (
            report.alternative != "two-sided",
            [name for name in get_args(Measure) if name not in _NEVER_ONE_SIDED],
        ),
        "covariates": (report.covariates is not None, adjustable),
    }
    for name, (is_given, measures) in options.items():
        if is_given and not report.includes_any(measures):
            raise ValueError(f"`{name}` is for {listed(measures)}, and the report has no such row. Check `measures`.")
    if "period_hazard_ratio" in report.measures and not len(report.periods):
        raise ValueError(
            "The measure 'period_hazard_ratio' needs `periods`, the times at which one gives way to the next."
        )
    if has_tau and not report.uses_horizon:
        warn(DataWarning, "No row of `measures` has a horizon, so `tau` is not used.")
    if len(report.times) and not report.includes_any(AT_TIMES):
        warn(DataWarning, "`measures` has neither survival nor incidence, so `times` is not used.")
