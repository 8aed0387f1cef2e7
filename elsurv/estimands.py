"""Named estimands: picklable objects that label themselves in summaries.

Any function g(t) is an estimand too, and a list of estimands is a vector parameter.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from elsurv._data.settings import number as _number
from elsurv._data.times import after as _after
from elsurv._data.times import before as _before

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from elsurv._core import Array
    from elsurv._data.table import RiskTable

__all__ = [
    "average_hazard",
    "cumulative_hazard",
    "fleming_harrington",
    "gehan",
    "logrank",
    "modestly_weighted",
    "restricted_mean",
    "survival_at",
    "tarone_ware",
    "time_lost",
]


class _Estimand(ABC):
    """A frozen dataclass whose fields are non-negative numbers."""

    _fitters: ClassVar[str]
    """Where it belongs, for error messages."""
    _words: ClassVar[str]
    """What it is, with a placeholder for each field."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if (value is not None or name != "since") and _number(value, name) < 0:
                raise ValueError(f"`{name}` must not be negative in {type(self).__name__}, but is {value}.")

    def _fields(self) -> dict[str, str]:
        return {name: f"{float(value):.12g}" for name, value in vars(self).items() if value is not None}

    def __repr__(self) -> str:
        shown = (f"since={value}" if name == "since" else value for name, value in self._fields().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _describe(self) -> str:
        return self._words.format(**self._fields())

    @property
    def _horizon(self) -> float | None:
        """The time up to which follow-up must reach."""
        return None


class _HazardEstimand(_Estimand):
    """∫g dΛ for a fixed function g."""

    _fitters = "HazardIntegralELFitter or TwoSampleHazardDiffELFitter"

    @abstractmethod
    def __call__(self, t: ArrayLike) -> Array:
        """Return g(t)."""


class _RankWeight(_Estimand):
    """∫w R₁R₂/R d(Λ₁ − Λ₂), where R = R₁ + R₂ counts those at risk."""

    _fitters = "TwoSampleHazardDiffELFitter"
    _pools: ClassVar[bool] = False
    """Whether the weight reads the pooled risk table, which is otherwise not built."""

    @abstractmethod
    def _weight(self, t: Array, at_risk: Array, pooled: RiskTable) -> Array | float:
        """Return w(t)."""


class _MeanEstimand(_Estimand):
    """∫g dF, or its ratio to the mean of `_denominator`."""

    _fitters = "CensoredMeanELFitter or TwoSampleMeanELFitter"

    @abstractmethod
    def __call__(self, t: ArrayLike) -> Array:
        """Return g(t)."""

    def _denominator(self, t: Array, origin: float) -> Array | None:
        return None

    @property
    def _horizon(self) -> float:
        return float(next(iter(vars(self).values())))


@dataclass(frozen=True, repr=False)
class cumulative_hazard(_HazardEstimand):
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
    _words = "cumulative hazard up to {t}"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.since is not None and self.since >= self.t:
            raise ValueError(f"`since` must be before `t`, but {self.since} is not before {self.t}.")

    def __call__(self, t: ArrayLike) -> Array:
        inside = np.less_equal(t, _after(float(self.t)))
        if self.since is not None:
            inside = inside & np.greater(t, _after(float(self.since)))
        return np.asarray(inside, dtype=np.float64)

    def _describe(self) -> str:
        return super()._describe() + ("" if self.since is None else f", since {self._fields()['since']}")

    @property
    def _horizon(self) -> float:
        return float(self.t)


@dataclass(frozen=True, repr=False)
class logrank(_RankWeight):
    """The log-rank weight, w = 1. The estimate is the other group's observed minus expected events.

    Examples
    --------
    >>> logrank()
    logrank()
    """

    _words = "log-rank weighted hazard"

    def _weight(self, t: Array, at_risk: Array, pooled: RiskTable) -> float:
        return 1.0


@dataclass(frozen=True, repr=False)
class gehan(_RankWeight):
    """Gehan's weight, w = R, which stresses early differences.

    Examples
    --------
    >>> gehan()
    gehan()
    """

    _words = "Gehan weighted hazard"

    def _weight(self, t: Array, at_risk: Array, pooled: RiskTable) -> Array:
        return at_risk


@dataclass(frozen=True, repr=False)
class tarone_ware(_RankWeight):
    """The Tarone–Ware weight, w = √R.

    Examples
    --------
    >>> tarone_ware()
    tarone_ware()
    """

    _words = "Tarone-Ware weighted hazard"

    def _weight(self, t: Array, at_risk: Array, pooled: RiskTable) -> Array:
        weight: Array = np.sqrt(at_risk)
        return weight


@dataclass(frozen=True, repr=False)
class fleming_harrington(_RankWeight):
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
    _words = "Fleming-Harrington ({p}, {q}) weighted hazard"
    _pools = True

    def _weight(self, t: Array, at_risk: Array, pooled: RiskTable) -> Array:
        survival = pooled.survival_before(t)
        weight: Array = survival**self.p * (1 - survival) ** self.q
        return weight


@dataclass(frozen=True, repr=False)
class modestly_weighted(_RankWeight):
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
    _words = "modestly weighted hazard, rising until {t}"
    _pools = True

    def _weight(self, t: Array, at_risk: Array, pooled: RiskTable) -> Array:
        weight: Array = 1 / np.maximum(pooled.survival_before(t), pooled.survival_at(float(self.t)))
        return weight


@dataclass(frozen=True, repr=False)
class restricted_mean(_MeanEstimand):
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
    _words = "restricted mean survival time up to {tau}"

    def __call__(self, t: ArrayLike) -> Array:
        return np.where(np.less(t, _before(self._horizon)), t, self._horizon)


@dataclass(frozen=True, repr=False)
class time_lost(_MeanEstimand):
    """The restricted mean time lost: τ minus the restricted mean survival time.

    Parameters
    ----------
    tau : float
        The horizon.

    Examples
    --------
    >>> time_lost(5)([2, 7])
    array([3., 0.])
    """

    tau: float
    _words = "restricted mean time lost up to {tau}"

    def __call__(self, t: ArrayLike) -> Array:
        return self._horizon - restricted_mean(self.tau)(t)


@dataclass(frozen=True, repr=False)
class survival_at(_MeanEstimand):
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
    _words = "survival past {t}"

    def __call__(self, t: ArrayLike) -> Array:
        return np.asarray(np.greater(t, _after(self._horizon)), dtype=np.float64)


@dataclass(frozen=True, repr=False)
class average_hazard(_MeanEstimand):
    """Events per unit of time alive up to τ: (1 − S(τ)) / RMST(τ).

    With a landmark, time alive is counted from the landmark.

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
    _words = "average hazard up to {tau}"

    def __call__(self, t: ArrayLike) -> Array:
        """Return the numerator's g(t), which marks an event by τ."""
        return 1 - survival_at(self.tau)(t)

    def _denominator(self, t: Array, origin: float) -> Array:
        return restricted_mean(self.tau)(t) - origin
