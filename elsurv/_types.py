"""Type aliases that every part of the package may use."""

from collections.abc import Callable
from typing import Any, Literal

from numpy.typing import NDArray

Array = NDArray[Any]
"""A numpy array of any dtype. Docstrings give its shape, as in "(n, p)"."""

ValueRange = tuple[float | Array, float | Array]
"""The least and the greatest possible value. Each is one number, or has one for each of several quantities."""

Progress = Callable[[float], None]
"""A function that is called during long work, with the proportion of the work that is done."""

Facts = list[tuple[str, str]]
"""The lines at the head of a printed summary, each as a pair of a label and its text."""

# The values of the options that are chosen by name. As literal types, they are completed by editors.
Alternative = Literal["two-sided", "less", "greater"]
CalibrationName = Literal["auto", "chi2", "small_sample"]
CalibrationOrBootstrap = Literal[CalibrationName, "bootstrap"]
CalibrationOrExact = Literal[CalibrationName, "exact"]
Contrast = Literal["difference", "ratio"]
Distribution = Literal["weibull", "lognormal", "loglogistic", "exponential"]
HazardLikelihood = Literal["poisson", "binomial"]
QuantityName = Literal["hazard", "survival", "cumulative_hazard", "quantile", "mean", "restricted_mean", "scale"]
Residual = Literal["martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "score", "delta_beta"]
ScoringMethod = Literal["log_likelihood", "concordance_index"]
TimeTransform = Literal["km", "rank", "log", "identity"]
Ties = Literal["efron", "breslow"]
Transform = Literal["log", "log10", "identity"]
Within = Literal["anywhere", "uniform"]
BuckleyJamesMethod = Literal["hazard", "distribution", "martingale"]
RankMethod = Literal["hazard", "distribution"]
RankScore = Literal["gehan", "logrank"]
