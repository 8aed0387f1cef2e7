"""Thresholds and p-values from resampled statistics, for the hazard and mean fitters."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np

from elsurv._core import Array, chi2
from elsurv._data import settings
from elsurv._data.sample import Sample
from elsurv.fitters._base import Fitter
from elsurv.fitters._model import Model

RESAMPLES = 2000
CEILING = 3.0  # With few events the estimate is impossible in many resamples, and their quantile is infinite.


class ResampledModel(Model):
    """With a seed, the threshold is the bootstrap's, held between 1 and `CEILING` times the χ² one."""

    seed: int | None = None
    _draws: dict[tuple[int, ...], Array]

    @abstractmethod
    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Array: ...

    def _statistics(self, which: Sequence[int]) -> Array:
        key = tuple(which)
        if key not in self._draws:
            # Rounded, so that a statistic that ties with a resampled one counts as a tie.
            self._draws[key] = np.sort(self.resample(key, np.random.default_rng(self.seed), RESAMPLES)).round(7)
        return self._draws[key]

    @property
    def calibration(self) -> str:
        return super().calibration if self.seed is None else f"bootstrap, {RESAMPLES} resamples"

    def threshold(self, alpha: float, which: Sequence[int]) -> float:
        least = super().threshold(alpha, which)
        if self.seed is None:
            return least
        quantile = self._statistics(which)[-max(math.ceil(alpha * RESAMPLES - 1e-9), 1)]
        return float(np.clip(quantile, least, CEILING * least))

    def p_value(self, statistic: float, which: Sequence[int]) -> float:
        least = super().p_value(statistic, which)
        if self.seed is None:
            return least
        share = np.mean(self._statistics(which) >= round(statistic, 7))
        return float(np.clip(share, least, chi2.p_value(statistic / CEILING, len(which))))

    def notes(self) -> list[str]:
        advice = " Consider calibration='bootstrap'." if self.seed is None else ""
        return [note + advice for note in super().notes()]


M = TypeVar("M", bound=ResampledModel)


class CalibratedFitter(Fitter[M]):
    calibration: str
    random_state: Any

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.calibration, "calibration", ("chi2", "bootstrap"))
        state = self.random_state
        if not (
            state is None
            or isinstance(state, np.random.Generator | np.random.RandomState)
            or (isinstance(state, Integral) and int(state) >= 0)
        ):
            raise ValueError(
                f"`random_state` must be None, a whole number from 0, or a numpy Generator, not {state!r:.60}."
            )

    def _keep_calibrated(self, model: M, samples: Sequence[Sample], label: Any) -> Self:
        if self.calibration == "bootstrap":
            if any(sample.weight is not None and (sample.weight % 1).any() for sample in samples):
                raise ValueError(
                    "calibration='bootstrap' resamples subjects, so `weights` must be whole numbers. Use 'chi2'."
                )
            state = self.random_state
            source = state if isinstance(state, np.random.RandomState) else np.random.default_rng(state)
            model.seed, model._draws = int.from_bytes(source.bytes(8)), {}
        return self._keep(model, label)
