"""Where thresholds and p-values come from. Every one, in every fitter, comes through a `Calibration`."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np
from scipy import special

from elsurv._core.no_events import exact_threshold
from elsurv._data.sample import Sample
from elsurv._errors import FewClustersWarning, NotEstimableError, UnsupportedError, report_progress, warn
from elsurv._types import Array

Resampler = Callable[[Sequence[int], np.random.Generator, int], Iterator[Array]]
"""Yields, in batches, the statistic of some components at their estimate, in a number of resamples."""

RESAMPLES = 2000
MAXIMAL_DRAWS = 10_000
ALMOST_ONE = 1 - 1e-6
"""The largest α that has a threshold above 0. A one-sided bound at α = 0.5 takes it."""
FEW_CLUSTERS = 10
"""With fewer, even the t law is only a rough guide."""
_CEILING = 3.0  # With few events the estimate is impossible in many resamples, and their quantile is infinite.
_DIGITS = 7  # Statistics are rounded, so that one that ties with a resampled one counts as a tie.


@functools.lru_cache(maxsize=64)
def _chi2_quantile(alpha: float, degrees: int) -> float:
    return float(special.chdtri(degrees, alpha))


class Calibration:
    """Wilks' χ² law, on a degree of freedom for each of the components `which`.

    `name` is the user's setting. The module `corrections` says which small-sample correction goes with it, and a model
    records the one that it took with `corrected`, so that its pages can name it.
    """

    distribution = "chi-squared"
    correction = ""

    def __init__(self, name: str = "chi2") -> None:
        self.name = name
        self.is_automatic = name == "auto"
        self.allows_correction = name in ("auto", "small_sample")

    def uncorrected(self) -> "Calibration":
        """Return the plain χ² law under the same setting, so that the estimand stays and only the correction goes."""
        plain = Calibration(self.name)
        plain.is_automatic = plain.allows_correction = False
        return plain

    def corrected(self, correction: str) -> Self:
        """Return the same calibration, with the words for a small-sample correction."""
        described = copy.copy(self)
        described.correction = correction
        return described

    @property
    def description(self) -> str:
        if self.correction:
            return f"{self.distribution}, with a small-sample correction: {self.correction}"
        if self.is_automatic and self.distribution == Calibration.distribution:
            return f"{self.distribution}, with no small-sample correction"
        return self.distribution

    def threshold(self, alpha: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        return _chi2_quantile(alpha, len(which))

    def p_value(self, statistic: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        if len(which) == 1:  # The same tail, which for thousands of tests is ten times cheaper.
            return math.erfc(math.sqrt(max(statistic, 0.0) / 2))
        return float(special.chdtrc(len(which), statistic))

    def as_chi2(self, statistic: float) -> float:
        """Return the value that has, in the χ² law on one degree of freedom, the p-value of this statistic."""
        return statistic

    def for_sample(self, sample: Sample) -> "Calibration":
        """Return the calibration that suits this sample's design."""
        if sample.cluster is not None:
            return FewClusters(self, *_clusters_and_groups(sample))
        return self


class Exact(Calibration):
    """For a model whose statistic is the χ² value that has its exact p. So a threshold stands for a level."""

    distribution = "exact"

    def __init__(self) -> None:
        super().__init__("exact")

    @staticmethod
    def tail(threshold: float) -> float:
        """Return the chance that each limit may miss."""
        return float(special.chdtrc(1, threshold)) / 2

    @staticmethod
    def statistic_for(p: float) -> float:
        return float(special.chdtri(1, p))


class Bootstrap(Calibration):
    """The resampled statistics' own quantile, held between 1 and `_CEILING` times the χ² one."""

    distribution = f"bootstrap, {RESAMPLES} resamples"

    def __init__(self, seed: int) -> None:
        super().__init__("bootstrap")
        self.seed = seed
        self._draws: dict[tuple[int, ...], Array] = {}

    def draws(self, which: Sequence[int], resample: Resampler | None) -> Array:
        """Return the sorted statistics."""
        key = tuple(which)
        if key not in self._draws:
            assert resample is not None
            batches: list[Array] = []
            for batch in resample(list(key), np.random.default_rng(self.seed), RESAMPLES):
                batches.append(batch)
                report_progress(sum(map(len, batches)) / RESAMPLES)
            self._draws[key] = np.sort(np.concatenate(batches)).round(_DIGITS)
        return self._draws[key]

    def threshold(self, alpha: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        least = super().threshold(alpha, which)
        quantile = self.draws(which, resample)[-max(math.ceil(alpha * RESAMPLES - 1e-9), 1)]
        return float(np.clip(quantile, least, _CEILING * least))

    def p_value(self, statistic: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        proportion = np.mean(self.draws(which, resample) >= round(statistic, _DIGITS))
        return float(
            np.clip(proportion, super().p_value(statistic, which), super().p_value(statistic / _CEILING, which))
        )

    def for_sample(self, sample: Sample) -> Calibration:
        if sample.robust or (sample.weight is not None and (sample.weight % 1).any()):
            raise UnsupportedError(
                "calibration='bootstrap' resamples subjects, so `weights` must be whole numbers, with no `robust` or "
                "`cluster`.",
                "Use calibration='auto'.",
            )
        return self


class _Derived(Calibration):
    """A calibration that refers a function of the statistic to another one."""

    def __init__(self, base: Calibration, distribution: str) -> None:
        super().__init__(base.name)
        self.base = base
        self.distribution = distribution
        self.correction = base.correction
        self.is_automatic, self.allows_correction = base.is_automatic, base.allows_correction

    def as_chi2(self, statistic: float) -> float:
        return float(special.chdtri(1, self.p_value(statistic)))


class Inflated(_Derived):
    """Another calibration's threshold times a factor."""

    def __init__(self, base: Calibration, factor: float, reason: str) -> None:
        super().__init__(base, f"{base.distribution}, times {factor:.4g} {reason}")
        self.factor = factor

    def threshold(self, alpha: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        return self.factor * self.base.threshold(alpha, which, resample)

    def p_value(self, statistic: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        return self.base.p_value(statistic / self.factor, which, resample)


class Maximal(_Derived):
    """The law of the largest W at some times, from (draws, 2) maxima of its signed root and of minus that root.

    On one side, W counts only where the estimate is on that side. A p-value is held between that of one time and
    Bonferroni's bound, so that it is exact for a single time, and is not limited by the number of draws.
    """

    def __init__(self, base: Calibration, maxima: Array, times: int, is_one_sided: bool) -> None:
        super().__init__(base, f"{len(maxima):,} fixed draws of the limiting process")
        self.draws = np.sort(np.maximum(maxima.ravel() if is_one_sided else maxima.max(axis=1), 0.0) ** 2)
        self.times = times
        self.tails = 0.5 if is_one_sided else 1.0
        """The share of the base law's p-value that is one time's."""

    def threshold(self, alpha: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        exceeding = math.floor(alpha * (len(self.draws) + 1))
        quantile = self.draws[-exceeding] if exceeding else math.inf
        least, most = (self.base.threshold(min(alpha / self.tails / count, ALMOST_ONE)) for count in (1, self.times))
        return float(np.clip(quantile, least, most))

    def p_value(self, statistic: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        proportion = (np.count_nonzero(self.draws >= statistic) + 1) / (len(self.draws) + 1)
        least = self.tails * self.base.p_value(statistic)
        return float(np.clip(proportion, least, self.times * least)) if statistic else 1.0


def _clusters_and_groups(sample: Sample) -> tuple[int, int]:
    """Count the clusters, and the groups if every cluster lies in one. Otherwise all the clusters are one group."""
    assert sample.cluster is not None
    clusters = int(sample.cluster.max()) + 1
    groups = max(len(sample.groups), 1)
    seen = np.zeros((groups, clusters), dtype=bool)
    seen[0 if sample.group is None else sample.group, sample.cluster] = True
    by_group = seen.sum(axis=1)
    if by_group.min() < 2:
        raise NotEstimableError(
            f"There is only one cluster{sample.location(int(by_group.argmin()))}, so the variation between clusters "
            "cannot be estimated.",
            "Use a finer `cluster`.",
        )
    return clusters, groups if by_group.sum() == clusters else 1


class StudentT(_Derived):
    """W is referred to t² on ν degrees of freedom, and W over its q components to F on q and ν.

    This allows for a robust variance that is itself estimated from few units.
    """

    def __init__(self, base: Calibration, degrees: float) -> None:
        super().__init__(base, f"t on {round(degrees, 1):.12g} degrees of freedom")
        self.degrees = degrees

    def _f_law(self, size: int) -> tuple[float, float]:
        """Return the denominator's degrees of freedom, and W over F."""
        return self.degrees, size

    def threshold(self, alpha: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        left, scale = self._f_law(len(which))
        tail = special.chdtrc(len(which), self.base.threshold(alpha, which))
        proportion = special.betaincinv(left / 2, len(which) / 2, tail)
        return float(scale * left * (1 - proportion) / (len(which) * proportion))

    def p_value(self, statistic: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        left, scale = self._f_law(len(which))
        return float(special.fdtrc(len(which), left, statistic / scale)) if statistic < math.inf else 0.0


class FewClusters(StudentT):
    """With N clusters, W is referred to t² N / ν on ν degrees of freedom, and jointly to Hotelling's T² N / ν.

    ν is N less the parameters that are `fitted` between clusters, such as a level for each group of whole clusters.
    If the clusters' contributions have long tails, the t law may be held to `most_degrees`. The factor N / ν stays.
    """

    def __init__(self, base: Calibration, clusters: int, fitted: int, most_degrees: float = math.inf) -> None:
        super().__init__(base, min(clusters - fitted, most_degrees))
        self.clusters = clusters
        self.fitted = fitted
        if self.degrees < 1:
            raise NotEstimableError(
                f"{clusters} clusters are too few for {fitted} parameters.", "Use a finer `cluster`."
            )
        if clusters < FEW_CLUSTERS:
            warn(
                FewClustersWarning,
                f"There are fewer than {FEW_CLUSTERS} clusters, so their variation is poorly known, and the limits and "
                "p-values are only a rough guide.",
            )

    def _f_law(self, size: int) -> tuple[float, float]:
        left = self.degrees - size + 1
        if left < 1:
            raise NotEstimableError(
                f"{self.clusters} clusters are too few to test {size} components at once.", "Test fewer."
            )
        return left, size * self.clusters / (self.clusters - self.fitted - size + 1)


class NoFailures(_Derived):
    """With no failures, exp(−W / 2) is the exact chance of seeing none, and that is one tail."""

    def __init__(self, base: Calibration) -> None:
        super().__init__(base, "exact, for no failures")
        self.name = "exact"
        self.is_automatic = self.allows_correction = False

    def threshold(self, alpha: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        return float(exact_threshold(self.base.threshold(alpha)))

    def p_value(self, statistic: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        return min(2 * math.exp(-statistic / 2), 1.0)
