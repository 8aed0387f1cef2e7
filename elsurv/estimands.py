"""Named estimands: the quantities that a fitter can estimate, such as a restricted mean or a cumulative hazard.

Let T be the time to event, with distribution function F, survival function S = 1 − F and cumulative hazard Λ. There are
three kinds of estimand:

- A `MeanEstimand` is the mean ∫g dF of a function g(T), such as `restricted_mean` or `survival_at`.
- A `HazardEstimand` is an integral ∫g dΛ, such as `cumulative_hazard`.
- A `RankWeight` is the weight of a weighted log-rank comparison of groups, such as `logrank` or `gehan`.

Any function g(t) is an estimand too, and a list of estimands is a vector parameter. The advantage of a named estimand
is that it can be pickled, and labels itself in summaries. To name one of your own, subclass one of the three kinds as a
frozen dataclass.
"""

from __future__ import annotations

import dataclasses as _dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from elsurv._data.labels import check_cause as _check_cause
from elsurv._data.settings import number as _number
from elsurv._data.times import after as _after
from elsurv._data.times import before as _before

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from elsurv._types import Array

__all__ = [
    "Estimand",
    "HazardEstimand",
    "MeanEstimand",
    "RankWeight",
    "average_hazard",
    "cumulative_hazard",
    "fleming_harrington",
    "gehan",
    "incidence_at",
    "logrank",
    "modestly_weighted",
    "restricted_mean",
    "survival_at",
    "tarone_ware",
    "time_lost",
]

_NUMBER_TYPES = (float, int, Real)  # The abstract class is last, as it is slow to check.


class Estimand(ABC):
    """The base class of named estimands. Subclass `MeanEstimand`, `HazardEstimand` or `RankWeight`, and not this.

    An estimand's name in tables is its class name and its fields, such as ``restricted_mean(365)``.

    Attributes
    ----------
    description : str
        What it is, for summaries, with a ``{field}`` for each value to show. The default is its name.
    """

    description: ClassVar[str] = ""
    _fitters: ClassVar[str]
    """The fitters that accept this kind of estimand, for error messages."""
    _keywords: ClassVar[tuple[str, ...]] = ("since", "cause")
    """The fields that its name shows as keywords, as in ``time_lost(5, cause=1)``."""

    @property
    def horizon(self) -> float | None:
        """The time that follow-up must reach, after which g is constant. The default, None, is all of follow-up."""
        return None

    def _fields(self) -> dict[str, str]:
        """Return the fields that are not None, each formatted as text."""
        return {
            name: f"{float(value):.12g}" if isinstance(value, _NUMBER_TYPES) else repr(value)
            for name, value in vars(self).items()
            if value is not None
        }

    def _name(self) -> str:
        """Return the label for tables, such as ``restricted_mean(365)``."""
        shown = [f"{name}={value}" if name in self._keywords else value for name, value in self._fields().items()]
        return f"{type(self).__name__}({', '.join(shown)})"

    def __repr__(self) -> str:
        return self._name()

    def _describe(self) -> str:
        """Return the phrase for summaries, such as "restricted mean survival time up to 365"."""
        return self.description.format(**self._fields()) or self._name()


class HazardEstimand(Estimand):
    """The integral ∫g dΛ of a function g against the cumulative hazard Λ.

    A subclass defines `__call__`, which is g, and its `horizon` if it has one.
    """

    _fitters = "HazardIntegralELFitter, TwoSampleHazardDiffELFitter or KSampleELFitter"

    @abstractmethod
    def __call__(self, t: ArrayLike) -> Array:
        """Return g at an array of times."""


class PooledSample(Protocol):
    """The data of all the groups together, from which a rank weight is computed.

    Each array has one value for each event time. With strata, the groups are pooled within that time's stratum.
    """

    @property
    def time(self) -> Array:
        """The event times."""

    @property
    def at_risk(self) -> Array:
        """The number at risk, in all the groups."""

    @property
    def survival(self) -> Array:
        """The pooled Kaplan–Meier curve just before each time."""

    def survival_at(self, t: float) -> Array:
        """Return the pooled Kaplan–Meier curve at the fixed time `t`."""


class RankWeight(Estimand):
    """The weight w(t) of a weighted log-rank comparison. A subclass defines `weight`.

    The estimate is the sum over event times of w times the observed minus the expected number of events. For two groups
    this is ∫w R₁R₂/R d(Λ₁ − Λ₂), where Rᵢ is the number at risk in group i, Λᵢ is its cumulative hazard, and R = R₁ +
    R₂.
    """

    _fitters = "TwoSampleHazardDiffELFitter or KSampleELFitter"

    @abstractmethod
    def weight(self, pooled: PooledSample) -> Array | float:
        """Return w, from the arrays `pooled.time`, `pooled.at_risk`, `pooled.survival` and `pooled.survival_at(t)`."""


class MeanEstimand(Estimand):
    """The mean ∫g dF of a function g of the time to event, whose distribution is F.

    A subclass defines `__call__`, which is g, and its `horizon` if it has one. If it has a field called `cause` that is
    not None, g counts only for events of that cause, and is 0 otherwise.
    """

    _fitters = "CensoredMeanELFitter, TwoSampleMeanELFitter or KSampleELFitter"

    @abstractmethod
    def __call__(self, t: ArrayLike) -> Array:
        """Return g at an array of times."""

    def denominator(self, t: Array, origin: float) -> Array | None:
        """Return a second function h at an array of times, if the estimand is a ratio of means, ∫g dF / ∫h dF.

        `origin` is the time at which observation begins. The default, None, means that there is no denominator.
        """
        return None


def _check_fields(estimand: Any) -> None:
    """Check the fields of a built-in estimand: a `cause` must be valid, and numbers finite and not negative."""
    for field in _dataclasses.fields(estimand):
        value = getattr(estimand, field.name)
        if value is None and field.default is None:
            continue
        if field.name == "cause":
            _check_cause(value)
        elif _number(value, field.name) < 0:
            raise ValueError(f"`{field.name}` must not be negative in {type(estimand).__name__}, but is {value}.")


class _BuiltInMean(MeanEstimand):
    """The base class of the built-in means, each of whose g is constant after a horizon.

    A subclass defines the static method `_g`, which takes the horizon as an argument. So one call can evaluate g for a
    batch of data sets that each have a different horizon.
    """

    def __post_init__(self) -> None:
        _check_fields(self)

    @property
    @abstractmethod
    def horizon(self) -> float: ...

    @staticmethod
    @abstractmethod
    def _g(t: ArrayLike, horizon: Array | float) -> Array:
        """Return g at an array of times, given one horizon or a horizon for each time."""

    def __call__(self, t: ArrayLike) -> Array:
        """Return g at an array of times."""
        return self._g(t, self.horizon)


@dataclass(frozen=True, repr=False)
class cumulative_hazard(HazardEstimand):
    """The cumulative hazard Λ(t): the hazard accumulated up to and including `t`.

    Parameters
    ----------
    t : float
        The horizon.
    since : float, optional
        Count only the hazard strictly after this time.

    Examples
    --------
    >>> cumulative_hazard(5, since=2)([2, 3, 5, 6])
    array([0., 1., 1., 0.])
    """

    t: float
    since: float | None = None
    description = "cumulative hazard up to {t}"

    def __post_init__(self) -> None:
        _check_fields(self)
        if self.since is not None and self.since >= self.t:
            raise ValueError(f"`since` must be before `t`, but {self.since} is not before {self.t}.")

    def __call__(self, t: ArrayLike) -> Array:
        inside = np.less_equal(t, _after(self.horizon))
        if self.since is not None:
            inside = inside & np.greater(t, _after(float(self.since)))
        return np.asarray(inside, dtype=np.float64)

    def _describe(self) -> str:
        return super()._describe() + ("" if self.since is None else f", since {self._fields()['since']}")

    @property
    def horizon(self) -> float:
        return float(self.t)


@dataclass(frozen=True, repr=False)
class logrank(RankWeight):
    """The log-rank weight, w = 1. The estimate is the other group's observed minus expected events.

    Examples
    --------
    >>> logrank()
    logrank()
    """

    description = "log-rank weighted hazard"

    def weight(self, pooled: PooledSample) -> float:
        return 1.0


@dataclass(frozen=True, repr=False)
class gehan(RankWeight):
    """Gehan's weight, w = R, where R is the number at risk in all the groups. It stresses early differences.

    Examples
    --------
    >>> gehan()
    gehan()
    """

    description = "Gehan weighted hazard"

    def weight(self, pooled: PooledSample) -> Array:
        return pooled.at_risk


@dataclass(frozen=True, repr=False)
class tarone_ware(RankWeight):
    """The Tarone–Ware weight, w = √R, where R is the number at risk in all the groups.

    Examples
    --------
    >>> tarone_ware()
    tarone_ware()
    """

    description = "Tarone-Ware weighted hazard"

    def weight(self, pooled: PooledSample) -> Array:
        weight: Array = np.sqrt(pooled.at_risk)
        return weight


@dataclass(frozen=True, repr=False)
class fleming_harrington(RankWeight):
    """The Fleming–Harrington weight, w = S^p (1 − S)^q, with S the pooled Kaplan–Meier curve just before each time.

    Parameters
    ----------
    p, q : float
        A larger `p` stresses early differences, and a larger `q` late ones.

    Examples
    --------
    >>> fleming_harrington(0, 1)
    fleming_harrington(0, 1)
    """

    p: float
    q: float
    description = "Fleming-Harrington ({p}, {q}) weighted hazard"

    def __post_init__(self) -> None:
        _check_fields(self)

    def weight(self, pooled: PooledSample) -> Array:
        weight: Array = pooled.survival**self.p * (1 - pooled.survival) ** self.q
        return weight


@dataclass(frozen=True, repr=False)
class modestly_weighted(RankWeight):
    """The weight of the modestly weighted log-rank test, w = 1 / max(S, S(t)), which suits delayed effects.

    S is the pooled Kaplan–Meier curve just before each event time, and S(t) is that curve at the fixed time `t`.

    Parameters
    ----------
    t : float
        The time at which the weight stops rising.

    Examples
    --------
    >>> modestly_weighted(180)
    modestly_weighted(180)
    """

    t: float
    description = "modestly weighted hazard, rising until {t}"

    def __post_init__(self) -> None:
        _check_fields(self)

    def weight(self, pooled: PooledSample) -> Array:
        weight: Array = 1 / np.maximum(pooled.survival, pooled.survival_at(float(self.t)))
        return weight


@dataclass(frozen=True, repr=False)
class restricted_mean(_BuiltInMean):
    """The restricted mean survival time: the mean of min(T, τ).

    Parameters
    ----------
    tau : float
        The horizon.

    Examples
    --------
    >>> restricted_mean(5)([2, 7])
    array([2., 5.])
    """

    tau: float
    description = "restricted mean survival time up to {tau}"

    @property
    def horizon(self) -> float:
        return float(self.tau)

    @staticmethod
    def _g(t: ArrayLike, horizon: Array | float) -> Array:
        return np.where(np.less(t, _before(horizon)), t, horizon)


@dataclass(frozen=True, repr=False)
class time_lost(_BuiltInMean):
    """The restricted mean time lost: τ minus the restricted mean survival time.

    Parameters
    ----------
    tau : float
        The horizon.
    cause : optional
        Count only the time lost to this cause, when there are competing risks (Andersen 2013).

    Examples
    --------
    >>> time_lost(5)([2, 7])
    array([3., 0.])
    """

    tau: float
    cause: Any = None
    description = "restricted mean time lost up to {tau}"

    @property
    def horizon(self) -> float:
        return float(self.tau)

    def _describe(self) -> str:
        return super()._describe() + ("" if self.cause is None else f", to cause {self._fields()['cause']}")

    @staticmethod
    def _g(t: ArrayLike, horizon: Array | float) -> Array:
        return horizon - restricted_mean._g(t, horizon)


@dataclass(frozen=True, repr=False)
class survival_at(_BuiltInMean):
    """The probability of surviving past `t`.

    Parameters
    ----------
    t : float
        The horizon.

    Examples
    --------
    >>> survival_at(5)([2, 5, 7])
    array([0., 0., 1.])
    """

    t: float
    description = "survival past {t}"

    @property
    def horizon(self) -> float:
        return float(self.t)

    @staticmethod
    def _g(t: ArrayLike, horizon: Array | float) -> Array:
        return np.asarray(np.greater(t, _after(horizon)), dtype=np.float64)


@dataclass(frozen=True, repr=False)
class incidence_at(_BuiltInMean):
    """The risk, or probability of an event, by `t`. It may be of one of several causes (Aalen and Johansen 1978).

    Parameters
    ----------
    t : float
        The horizon.
    cause : number or str, optional
        Its code or label in `events`, where 0 or "censored" marks a censoring. With none, the risk is 1 − S(t).

    Examples
    --------
    >>> incidence_at(120, cause="relapse")
    incidence_at(120, cause='relapse')
    """

    t: float
    cause: Any = None
    description = "cumulative incidence of cause {cause} by {t}"

    def _describe(self) -> str:
        return f"risk of an event by {self._fields()['t']}" if self.cause is None else super()._describe()

    @property
    def horizon(self) -> float:
        return float(self.t)

    @staticmethod
    def _g(t: ArrayLike, horizon: Array | float) -> Array:
        return 1 - survival_at._g(t, horizon)


@dataclass(frozen=True, repr=False)
class average_hazard(_BuiltInMean):
    """The average hazard up to τ, or events per unit of time alive: (1 − S(τ)) / RMST(τ).

    S is the survival function, and RMST the restricted mean survival time.
    Time alive is counted from the landmark, or else from the first entry.

    Parameters
    ----------
    tau : float
        The horizon.

    Examples
    --------
    >>> average_hazard(365)
    average_hazard(365)
    """

    tau: float
    description = "average hazard up to {tau}"

    @property
    def horizon(self) -> float:
        return float(self.tau)

    @staticmethod
    def _g(t: ArrayLike, horizon: Array | float) -> Array:
        """Return the numerator's g(t), the indicator of an event by τ."""
        return 1 - survival_at._g(t, horizon)

    def denominator(self, t: Array, origin: float) -> Array:
        """Return the time alive up to τ, which is min(t, τ) − `origin`."""
        return restricted_mean(self.tau)(t) - origin
