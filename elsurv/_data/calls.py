"""The two forms of `fit` for models with covariates: columns, or lifelines' frame with column names."""

from typing import Any, NamedTuple

import numpy as np

from elsurv._data.design import as_frame, column_of
from elsurv._data.sample import either_events

_FORMS = (
    "Call fit(durations, events, X=covariates, weights=...) with columns, "
    "or fit(df, 'duration_col', 'event_col', formula=..., weights_col=...) with a frame and names."
)
_NAMED = ("df", "duration_col", "event_col", "formula", "weights_col", "entry_col")
_GIVEN = ("durations", "events", "event_observed", "X", "weights", "entry")


class Call(NamedTuple):
    durations: Any
    events: Any
    entry: Any
    weights: Any
    covariates: Any
    formula: str | None


def read_call(args: tuple[Any, ...], keywords: dict[str, Any]) -> Call:
    for name in keywords.keys() - {*_NAMED, *_GIVEN}:
        raise TypeError(f"fit() got an unexpected keyword argument {name!r}. {_FORMS}")
    given = {name: value for name, value in keywords.items() if value is not None}
    frame = as_frame(args[0] if args else given.get("df"))
    own, places = (_GIVEN, 2) if frame is None else (_NAMED, 3)
    if len(args) > places or given.keys() & own[: len(args)]:
        raise TypeError(f"fit() got too many positional arguments, or one twice. {_FORMS}")
    if mixed := sorted(given.keys() - set(own)):
        raise TypeError(f"`{mixed[0]}` belongs to the other form of fit. {_FORMS}")
    given.update(zip(own, args, strict=False))
    if frame is None:
        if np.ndim(given.get("durations", 0)) == 0 or np.shape(given["durations"])[1:] not in ((), (1,)):
            raise TypeError(f"The first argument must be one column of durations, or a frame; not fit(X, y). {_FORMS}")
        events = either_events(given.get("events"), given.get("event_observed"))
        return Call(given["durations"], events, given.get("entry"), given.get("weights"), given.get("X"), None)
    labels: dict[str, Any] = {
        name: given.get(name) for name in ("duration_col", "event_col", "entry_col", "weights_col")
    }
    if labels["duration_col"] is None or any(np.ndim(label) for label in labels.values()):
        raise TypeError(f"After a frame, fit takes column names; not fit(X, y). {_FORMS}")
    durations, events, entry, weights = (column_of(frame, label, name) for name, label in labels.items())
    rest = frame.drop(columns=list({label for label in labels.values() if label is not None}))
    return Call(durations, events, entry, weights, rest, given.get("formula"))
