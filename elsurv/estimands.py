"""Named estimands: picklable objects that label themselves in summaries.

Any function g(t) is an estimand too, and a list of estimands is a vector parameter. To name one of your own,
subclass `MeanEstimand`, `HazardEstimand` or `RankWeight` as a frozen dataclass.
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

_NUMBER = (float, int, Real)  # The abstract class is last, as it is slow to check.


class Estimand(ABC):
    """What all named estimands share. Subclass one of its three kinds, and not this.

    An estimand's name in tables is its class name and its fields, such as ``restricted_mean(365)``.

    Attributes
    ----------
    description : str
        What it is, for summaries, with a ``{field}`` for each value to show. The default is its name.
    """

    description: ClassVar[str] = ""
    _fitters: ClassVar[str]
    """Where it belongs, for error messages."""
    _keywords: ClassVar[tuple[str, ...]] = ("since", "cause")
    """The fields that its name shows with their keywords."""

    @property
    def horizon(self) -> float | None:
        """The time that follow-up must reach, after which g is constant. The default, None, is all of follow-up."""
        return None

    def _fields(self) -> dict[str, str]:
        return {
            name: f"{float(value):.12g}" if isinstance(value, _NUMBER) else repr(value)
            for name, value in vars(self).items()
            if value is not None
        }

    def _name(self) -> str:
        shown = [f"{name}={value}" if name in self._keywords else value for name, value in self._fields().items()]
        return f"{type(self).__name__}({', '.join(shown)})"

    def __repr__(self) -> str:
        return self._name()

    def _describe(self) -> str:
        return self.description.format(**self._fields()) or self._name()


class HazardEstimand(Estimand):
    """The integral ∫g dΛ. A subclass defines `__call__`, which is g, and its `horizon` if it has one."""

    _fitters = "HazardIntegralELFitter, TwoSampleHazardDiffELFitter or KSampleELFitter"

    @abstractmethod
    def __call__(self, t: ArrayLike) -> Array:
        """Return g at an array of times."""


class PooledSample(Protocol):
    """What a rank weight may know of all the groups together, at each event time, within that time's stratum."""

    @property
    def time(self) -> Array:
        """The times."""

    @property
    def at_risk(self) -> Array:
        """The number at risk."""

    @property
    def survival(self) -> Array:
        """The Kaplan–Meier curve just before the time."""

    def survival_at(self, t: float) -> Array:
        """Return the Kaplan–Meier curve at `t`."""


class RankWeight(Estimand):
    """Observed minus expected events, each weighted by w. A subclass defines `weight`.

    For two groups this is ∫w R₁R₂/R d(Λ₁ − Λ₂), where R = R₁ + R₂ counts those at risk.
    """

    _fitters = "TwoSampleHazardDiffELFitter or KSampleELFitter"

    @abstractmethod
    def weight(self, pooled: PooledSample) -> Array | float:
        """Return w, from the arrays `pooled.time`, `pooled.at_risk`, `pooled.survival` and `pooled.survival_at(t)`."""


class MeanEstimand(Estimand):
    """The mean ∫g dF. A subclass defines `__call__`, which is g, and its `horizon` if it has one.

    If it has a field called `cause` that is not None, g counts only for events of that cause, and is 0 otherwise.
    """

    _fitters = "CensoredMeanELFitter, TwoSampleMeanELFitter or KSampleELFitter"

    @abstractmethod
    def __call__(self, t: ArrayLike) -> Array:
        """Return g at an array of times."""

    def denominator(self, t: Array, origin: float) -> Array | None:
        """Return a second function, by whose mean the first is divided, or None. Observation begins at `origin`."""
        return None


class _NonNegative:
    """Checks that the numbers which define one of the estimands below are finite and not negative."""

    def __post_init__(self: Any) -> None:
        for field in _dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if field.name == "cause":
                _check_cause(value)
            elif _number(value, field.name) < 0:
                raise ValueError(f"`{field.name}` must not be negative in {type(self).__name__}, but is {value}.")


class _ToHorizon(MeanEstimand):
    """A built-in mean. Its g is written for any horizons, so that many problems can each have their own."""

    @property
    @abstractmethod
    def horizon(self) -> float: ...

    @staticmethod
    @abstractmethod
    def _g(t: ArrayLike, horizon: Array | float) -> Array: ...

    def __call__(self, t: ArrayLike) -> Array:
        """Return g at an array of times."""
        return self._g(t, self.horizon)


@dataclass(frozen=True, repr=False)
class cumulative_hazard(_NonNegative, HazardEstimand):
    """The hazard accumulated up to and including `t`.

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
        super().__post_init__()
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
class logrank(_NonNegative, RankWeight):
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
class gehan(_NonNegative, RankWeight):
    """Gehan's weight, w = R, which stresses early differences.

    Examples
    --------
    >>> gehan()
    gehan()
    """

    description = "Gehan weighted hazard"

    def weight(self, pooled: PooledSample) -> Array:
        return pooled.at_risk


@dataclass(frozen=True, repr=False)
class tarone_ware(_NonNegative, RankWeight):
    """The Tarone–Ware weight, w = √R.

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
class fleming_harrington(_NonNegative, RankWeight):
    """The weight Sᵖ(1 − S)^q, with S the pooled Kaplan–Meier curve just before t.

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

    def weight(self, pooled: PooledSample) -> Array:
        weight: Array = pooled.survival**self.p * (1 - pooled.survival) ** self.q
        return weight


@dataclass(frozen=True, repr=False)
class modestly_weighted(_NonNegative, RankWeight):
    """The weight 1 / max(S, S(t)), for delayed effects. S is the pooled Kaplan–Meier curve.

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

    def weight(self, pooled: PooledSample) -> Array:
        weight: Array = 1 / np.maximum(pooled.survival, pooled.survival_at(float(self.t)))
        return weight


@dataclass(frozen=True, repr=False)
class restricted_mean(_NonNegative, _ToHorizon):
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
class time_lost(_NonNegative, _ToHorizon):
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
class survival_at(_NonNegative, _ToHorizon):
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
class incidence_at(_NonNegative, _ToHorizon):
    """The probability of an event of one cause by `t`, when other causes compete (Aalen and Johansen 1978).

    Parameters
    ----------
    t : float
        The horizon.
    cause : number or str
        Its code or label in `events`, where 0 or "censored" marks a censoring.

    Examples
    --------
    >>> incidence_at(120, cause="relapse")
    incidence_at(120, cause='relapse')
    """

    t: float
    cause: Any
    description = "cumulative incidence of cause {cause} by {t}"

    @property
    def horizon(self) -> float:
        return float(self.t)

    @staticmethod
    def _g(t: ArrayLike, horizon: Array | float) -> Array:
        return 1 - survival_at._g(t, horizon)


@dataclass(frozen=True, repr=False)
class average_hazard(_NonNegative, _ToHorizon):
    """Events per unit of time alive up to τ: (1 − S(τ)) / RMST(τ).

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
        """Return the numerator's g(t), which marks an event by τ."""
        return 1 - survival_at._g(t, horizon)

    def denominator(self, t: Array, origin: float) -> Array:
        return restricted_mean(self.tau)(t) - origin
