"""The kinds of error and warning that elsurv raises, for use in `except` clauses and warning filters.

Bad input is a plain `ValueError` or `TypeError`. Every warning is a lifelines `StatisticalWarning`.
"""

from elsurv._errors import (
    CompetingRisksWarning,
    DataWarning,
    FewClustersWarning,
    FewEventsWarning,
    NotConverged,
    NotEstimableError,
    NotesWarning,
    NotFittedError,
    UnboundedWarning,
    UnobservedTimeWarning,
    UnsupportedError,
    WeightsWarning,
)

__all__ = [
    "CompetingRisksWarning",
    "DataWarning",
    "FewClustersWarning",
    "FewEventsWarning",
    "NotConverged",
    "NotEstimableError",
    "NotFittedError",
    "NotesWarning",
    "UnboundedWarning",
    "UnobservedTimeWarning",
    "UnsupportedError",
    "WeightsWarning",
]
