"""The two forms of `fit` for models with covariates: columns, or lifelines' frame with column names."""

from typing import Any, NamedTuple

import numpy as np

from elsurv._data.containers import as_table
from elsurv._data.design import column_of, columns_of, name_list
from elsurv._data.sample import either_events
from elsurv._types import Distribution

_FORMS = (
    "Call fit(durations, events, X=covariates, weights=...) with columns, "
    "or fit(df, 'duration_col', 'event_col', formula=..., weights_col=...) with a frame and names."
)
_NAMED = ("df", "duration_col", "event_col", "formula", "weights_col", "entry_col")
_GIVEN = ("durations", "events", "event_observed", "X", "weights", "entry")


class Call(NamedTuple):
    durations: Any
    events: Any = None
    entry: Any = None
    weights: Any = None
    covariates: Any = None
    formula: str | None = None
    strata: Any = None
    cluster: Any = None
    robust: bool = False


def read_call(args: tuple[Any, ...], keywords: dict[str, Any], with_design: bool = False) -> Call:
    """Read either form. `with_design` also allows strata, clusters and `robust`."""
    named = _NAMED + ("strata", "robust", "cluster_col") * with_design
    direct = _GIVEN + ("strata", "robust", "cluster") * with_design
    for name in keywords.keys() - {*named, *direct}:
        raise TypeError(f"fit() got an unexpected keyword argument {name!r}. {_FORMS}")
    given = {name: value for name, value in keywords.items() if value is not None}
    table = as_table(args[0] if args else given.get("df"))
    own, places = (direct, 2) if table is None else (named, 3)
    if len(args) > places or given.keys() & own[: len(args)]:
        raise TypeError(f"fit() got too many positional arguments, or one twice. {_FORMS}")
    for name in sorted(given.keys() - set(own)):
        raise TypeError(f"`{name}` belongs to the other form of fit. {_FORMS}")
    given.update(zip(own, args, strict=False))
    get = given.get
    if table is None:
        if np.ndim(get("durations", 0)) == 0 or np.shape(given["durations"])[1:] not in ((), (1,)):
            raise TypeError(f"The first argument must be one column of durations, or a frame; not fit(X, y). {_FORMS}")
        events = either_events(get("events"), get("event_observed"))
        rows = given["durations"], events, get("entry"), get("weights")
        return Call(*rows, get("X"), None, get("strata"), get("cluster"), get("robust", False))

    names = {key: get(key) for key in ("duration_col", "event_col", "entry_col", "weights_col", "cluster_col")}
    if names["duration_col"] is None or any(np.ndim(name) for name in names.values()):  # type: ignore[arg-type]
        raise TypeError(f"After a frame, fit takes column names; not fit(X, y). {_FORMS}")
    durations, events, entry, weights, cluster = (column_of(table, name, key) for key, name in names.items())
    strata = columns_of(table, get("strata"), "strata")
    # A formula may use any column but the outcome. With none, the covariates are the columns that have no other job.
    outcome = names["duration_col"], names["event_col"]
    rest = table.without([*names.values(), *name_list(get("strata"))] if get("formula") is None else outcome)
    return Call(durations, events, entry, weights, rest, get("formula"), strata, cluster, get("robust", False))


def read_lifelines(fitted: Any) -> tuple[Distribution, str, Call, Any]:
    """Return a lifelines model's distribution, kind of censoring, data and upper bounds."""
    import lifelines
    from lifelines.utils import CensoringType

    kinds: dict[str, Distribution] = {
        "Weibull": "weibull",
        "LogNormal": "lognormal",
        "LogLogistic": "loglogistic",
        "Exponential": "exponential",
    }
    found = [ours for theirs, ours in kinds.items() if isinstance(fitted, getattr(lifelines, f"{theirs}Fitter"))]
    if not found:
        raise TypeError(
            f"from_lifelines takes a WeibullFitter, LogNormalFitter, LogLogisticFitter or ExponentialFitter, not "
            f"{type(fitted).__name__}. For covariates, call fit(df, duration_col, event_col, formula=...)."
        )
    if not hasattr(fitted, "log_likelihood_"):
        raise ValueError("The lifelines model has no data yet. Call its `fit` first.")
    entry = np.where(np.asarray(fitted.entry) > 0, fitted.entry, -np.inf) if np.any(fitted.entry) else None
    if CensoringType.is_interval_censoring(fitted):
        if entry is not None:
            raise ValueError("Delayed entry with interval censoring is not supported. Fit the model without `entry`.")
        # lifelines clips the bounds to [1e-20, 1e25].
        lower = np.where(fitted.lower_bound > 1e-20, fitted.lower_bound, 0)
        upper = np.where(fitted.upper_bound < 1e25, fitted.upper_bound, np.inf)
        return found[0], "interval", Call(lower, weights=fitted.weights), upper
    censoring = "left" if CensoringType.is_left_censoring(fitted) else "right"
    return found[0], censoring, Call(fitted.durations, fitted.event_observed, entry, fitted.weights), None
