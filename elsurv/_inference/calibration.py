"""The reference distributions of the likelihood-ratio statistic W. Every threshold and p-value comes from one.

A `Calibration` has two methods, which are inverses: `threshold` turns a level α into a critical value of W, and
`p_value` turns a value of W into a p-value. So an interval always agrees with its test. Both take `which`, the indices
of the components that are tested together, whose number is the degrees of freedom.
"""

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
"""With fewer, even Student's t is only a rough guide."""
_LARGEST_INFLATION = (
    3.0  # With few events the estimate is impossible in many resamples, and their quantile is infinite.
)
_TIE_DECIMALS = 7  # Statistics are rounded, so that one that ties with a resampled one counts as a tie.


@functools.lru_cache(maxsize=64)
def _chi2_quantile(alpha: float, degrees: int) -> float:
    return float(special.chdtri(degrees, alpha))


class Calibration:
    """Wilks' χ² distribution, with one degree of freedom for each component that is tested.

    `name` is the user's setting. The module `corrections` says which small-sample correction goes with it, and a model
    records the one that it took by calling `corrected`, so that its summaries can name it.
    """

    distribution = "chi-squared"
    correction = ""

    def __init__(self, name: str = "chi2") -> None:
        self.name = name
        self.is_automatic = name == "auto"
        self.allows_correction = name in ("auto", "small_sample")

    def uncorrected(self) -> "Calibration":
        """Return the plain χ² under the same setting, so that the estimand stays and only the correction goes."""
        uncorrected = Calibration(self.name)
        uncorrected.is_automatic = uncorrected.allows_correction = False
        return uncorrected

    def corrected(self, correction: str) -> Self:
        """Return a copy that names a small-sample correction in its description."""
        described = copy.copy(self)
        described.correction = correction
        return described

    def also_corrected(self, correction: str) -> Self:
        """Return a copy that names a further correction, after any that this one names."""
        return self.corrected(f"{self.correction} and {correction}" if self.correction else correction)

    @property
    def description(self) -> str:
        """The text of the line "calibration" in a summary."""
        if self.correction:
            return f"{self.distribution}, with a small-sample correction: {self.correction}"
        if self.is_automatic and self.distribution == Calibration.distribution:
            return f"{self.distribution}, with no small-sample correction"
        return self.distribution

    def threshold(self, alpha: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        """Return the critical value of W at level α. Only the bootstrap calls `resample`."""
        return _chi2_quantile(alpha, len(which))

    def p_value(self, statistic: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        """Return the probability of a W as large as this `statistic`, under the hypothesis."""
        if len(which) == 1:  # The same tail, which for thousands of tests is ten times cheaper.
            return math.erfc(math.sqrt(max(statistic, 0.0) / 2))
        return float(special.chdtrc(len(which), statistic))

    def as_chi2(self, statistic: float) -> float:
        """Return the χ² value, on one degree of freedom, that has the same p-value as this statistic."""
        return statistic

    def for_sample(self, sample: Sample) -> "Calibration":
        """Return the calibration that allows for this sample's clusters, if it has any."""
        if sample.cluster is not None:
            return FewClusters(self, *_clusters_and_groups(sample))
        return self


class Exact(Calibration):
    """The calibration of a model that has exact tests, such as a binomial one.

    Such a model reports as its statistic the χ² value that has its exact p-value. So the χ² threshold serves, and the
    model turns that back into a tail probability to find its limits.
    """

    distribution = "exact"

    def __init__(self) -> None:
        super().__init__("exact")

    @staticmethod
    def tail(threshold: float) -> float:
        """Return the probability with which each of the two limits may miss, which is α / 2."""
        return float(special.chdtrc(1, threshold)) / 2

    @staticmethod
    def statistic_for(p: float) -> float:
        """Return the χ² value, on one degree of freedom, that has this p-value."""
        return float(special.chdtri(1, p))


class Bootstrap(Calibration):
    """The bootstrap distribution of W, from samples that are drawn from the fitted model (Efron 1981).

    The threshold is held between the χ² one and `_LARGEST_INFLATION` times that, and the p-value between the matching
    bounds. See "The bootstrap" in docs/methods.md for the reasons.
    """

    distribution = f"bootstrap, {RESAMPLES} resamples"

    def __init__(self, seed: int) -> None:
        super().__init__("bootstrap")
        self.seed = seed
        self._draws: dict[tuple[int, ...], Array] = {}

    def draws(self, which: Sequence[int], resample: Resampler | None) -> Array:
        """Return the sorted bootstrap statistics of some components, which are drawn once and then kept."""
        key = tuple(which)
        if key not in self._draws:
            assert resample is not None
            batches: list[Array] = []
            for batch in resample(list(key), np.random.default_rng(self.seed), RESAMPLES):
                batches.append(batch)
                report_progress(sum(map(len, batches)) / RESAMPLES)
            self._draws[key] = np.sort(np.concatenate(batches)).round(_TIE_DECIMALS)
        return self._draws[key]

    def threshold(self, alpha: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        lowest = super().threshold(alpha, which)
        quantile = self.draws(which, resample)[-max(math.ceil(alpha * RESAMPLES - 1e-9), 1)]
        return float(np.clip(quantile, lowest, _LARGEST_INFLATION * lowest))

    def p_value(self, statistic: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        proportion = np.mean(self.draws(which, resample) >= round(statistic, _TIE_DECIMALS))
        return float(
            np.clip(
                proportion, super().p_value(statistic, which), super().p_value(statistic / _LARGEST_INFLATION, which)
            )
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
    """A calibration that modifies a `base` one, and keeps that one's setting and correction."""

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
    """The distribution of the largest W over some times, from simulations of its limiting process.

    `maxima` is (draws, 2), and has each draw's maximum of the signed root of W, and its maximum of minus that root. In
    a one-sided test, W counts only where the estimate is on that side. A p-value is held between that of a single time
    and Bonferroni's bound, so that it is exact for one time, and is not limited by the number of draws.
    """

    def __init__(self, base: Calibration, maxima: Array, times: int, is_one_sided: bool) -> None:
        super().__init__(base, f"{len(maxima):,} fixed draws of the limiting process")
        self.draws = np.sort(np.maximum(maxima.ravel() if is_one_sided else maxima.max(axis=1), 0.0) ** 2)
        self.times = times
        self.tails = 0.5 if is_one_sided else 1.0
        """The fraction of the base's two-sided p-value that belongs to this test at a single time."""

    def threshold(self, alpha: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        exceeding = math.floor(alpha * (len(self.draws) + 1))
        quantile = self.draws[-exceeding] if exceeding else math.inf
        lowest, highest = (
            self.base.threshold(min(alpha / self.tails / count, ALMOST_ONE)) for count in (1, self.times)
        )
        return float(np.clip(quantile, lowest, highest))

    def p_value(self, statistic: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        proportion = (np.count_nonzero(self.draws >= statistic) + 1) / (len(self.draws) + 1)
        lowest = self.tails * self.base.p_value(statistic)
        return float(np.clip(proportion, lowest, self.times * lowest)) if statistic else 1.0


def _clusters_and_groups(sample: Sample) -> tuple[int, int]:
    """Count the clusters, and the groups if every cluster lies in one. Otherwise all the clusters are one group."""
    assert sample.cluster is not None
    clusters = int(sample.cluster.max()) + 1
    groups = max(len(sample.groups), 1)
    is_in_group = np.zeros((groups, clusters), dtype=bool)
    is_in_group[0 if sample.group is None else sample.group, sample.cluster] = True
    by_group = is_in_group.sum(axis=1)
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

    def _f_distribution(self, size: int) -> tuple[float, float]:
        """Return the denominator degrees of freedom of F for a test of `size` components, and the ratio W / F."""
        return self.degrees, size

    def threshold(self, alpha: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        """Return the F quantile that has the base threshold's tail probability, by way of the beta distribution."""
        denominator_degrees, scale = self._f_distribution(len(which))
        tail = special.chdtrc(len(which), self.base.threshold(alpha, which))
        beta = special.betaincinv(denominator_degrees / 2, len(which) / 2, tail)
        return float(scale * denominator_degrees * (1 - beta) / (len(which) * beta))

    def p_value(self, statistic: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        denominator_degrees, scale = self._f_distribution(len(which))
        return float(special.fdtrc(len(which), denominator_degrees, statistic / scale)) if statistic < math.inf else 0.0


class FewClusters(StudentT):
    """With N clusters, W is referred to t² N / ν on ν degrees of freedom, and jointly to Hotelling's T² N / ν.

    ν is N less the number of parameters that are `fitted` between clusters, such as a level for each group of whole
    clusters. The factor N / ν removes the bias of the robust variance, as n / (n − 1) does for a sample variance. If
    the clusters' contributions have long tails, the degrees of freedom may be lowered to `most_degrees`, and the factor
    stays.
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

    def _f_distribution(self, size: int) -> tuple[float, float]:
        denominator_degrees = self.degrees - size + 1
        if denominator_degrees < 1:
            raise NotEstimableError(
                f"{self.clusters} clusters are too few to test {size} components at once.", "Test fewer."
            )
        return denominator_degrees, size * self.clusters / (self.clusters - self.fitted - size + 1)


class NoFailures(_Derived):
    """The exact calibration of a parametric model that has seen no failures.

    Then exp(−W / 2) is the probability of seeing none, which is one tail of an exact test.
    """

    def __init__(self, base: Calibration) -> None:
        super().__init__(base, "exact, for no failures")
        self.name = "exact"
        self.is_automatic = self.allows_correction = False

    def threshold(self, alpha: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        return float(exact_threshold(self.base.threshold(alpha)))

    def p_value(self, statistic: float, which: Sequence[int] = (0,), resample: Resampler | None = None) -> float:
        return min(2 * math.exp(-statistic / 2), 1.0)
