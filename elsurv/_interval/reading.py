"""Reading the arguments of `fit_interval_censoring`, for the fitters that assume no distribution.

Delayed entry, sampling weights, clusters, a landmark and calibrations other than "auto" and "chi2" have not been
validated with interval censoring. They are refused, whether they come as arguments or as settings of the fitter.
"""

from typing import Any

from elsurv._base.base_fitter import BaseFitter
from elsurv._data import bounds, settings
from elsurv._data.frames import refuses
from elsurv._data.sample import Sample, read_groups, read_sample
from elsurv._errors import UnsupportedError

refuses_entry_and_cluster = refuses(
    "entry",
    "cluster",
    cause="Interval censoring has no validated form with `entry` or `cluster`.",
    remedy="With exact times, use `fit`.",
)


def read_intervals(fitter: BaseFitter[Any], lower: Any, upper: Any, robust: bool | None, **columns: Any) -> Sample:
    """Check the `lower` and `upper` bounds and the other columns, and return them as a sample."""
    # For each option, whether it was given, and what to do instead.
    unsupported = {
        "`robust`": (robust is not None and settings.boolean(robust, "robust"), "`weights` may be counts."),
        "`landmark`": (vars(fitter)["landmark"] is not None, "A row may lie on either side of it. Set landmark=None."),
        "another `calibration`": (vars(fitter)["calibration"] not in ("auto", "chi2"), "Use calibration='auto'."),
    }
    for description, (is_given, remedy) in unsupported.items():
        if is_given:
            raise UnsupportedError(f"Interval censoring has no validated form with {description}.", remedy)
    read = read_groups if "groups" in columns else read_sample
    sample = read(lower, **columns, robust=robust, **bounds.reading_options(upper))
    if sample.robust:
        raise UnsupportedError(
            "Some `weights` are not whole numbers, and interval censoring has no validated form with sampling weights.",
            "If they are counts, pass robust=False.",
        )
    return bounds.with_bounds(sample, lower, upper)
