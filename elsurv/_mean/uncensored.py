"""Owen's empirical likelihood for the mean of uncensored rows (Owen 1988), and its public fitter.

Each of n rows has a vector x of q values, a count w, and a mass p. The log-likelihood is Σ w log p, whose maximum has p
in proportion to w. When the mean is held at θ, the best p is in proportion to w / (1 + λ′(x − θ)), where λ is a
Lagrange multiplier. The likelihood-ratio statistic is then W = −2 log R = 2 Σ w log(1 + λ′(x − θ)). It is infinite if θ
is not inside the convex hull of the rows.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from elsurv._base.parameter_fitter import ParameterFitter
from elsurv._core.distribution.batch_solver import BatchSolver
from elsurv._core.distribution.means import CellLayout, MeanContrasts
from elsurv._core.hazard import owen
from elsurv._core.solvers import widen_to_estimate
from elsurv._core.survival import from_end
from elsurv._data import columns, settings
from elsurv._data.frames import takes_frames
from elsurv._data.sample import Sample, read_sample, read_values
from elsurv._errors import NotEstimableError
from elsurv._inference import corrections
from elsurv._inference.batch import is_between
from elsurv._inference.calibration import Calibration
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._segments import Segments
from elsurv._types import Array, CalibrationName, Facts


class OwenModel(Model):
    """The empirical likelihood of the mean of (n, q) `values`, whose rows have the (n,) counts `weights`.

    `rows` has the rows' labels, for the constrained fit, and `names` has those of the columns. The small-sample
    correction adds a sixth of an observation at a column's least value, and a sixth at its greatest.
    """

    def __init__(
        self, values: Array, weights: Array, rows: Array, names: Sequence[Any], calibration: Calibration
    ) -> None:
        varies = np.ptp(values, axis=0) > 0
        if not varies.all():
            raise NotEstimableError(
                f"{names[int(varies.argmin())]!r} is constant in `values`, so it is redundant.", "Remove it."
            )
        settings.check_independent(values - values[0], names, "columns of `values`")
        corrections.check_weights_are_counts(calibration, weights)
        self.values = values
        self.weights = weights
        self.rows = rows
        self.names = names
        self.is_vector = len(names) > 1
        self.is_small = corrections.needs_pseudo_events(calibration, (len(names),), self._sample_sizes)
        """(q,) Whether each column gets pseudo-observations."""
        is_corrected = self.is_small.any()
        self.calibration = calibration.corrected(corrections.PSEUDO_OBSERVATIONS) if is_corrected else calibration

    def _sample_sizes(self) -> Array:
        """Return each column's size m, by which `corrections.needs_pseudo_events` judges whether it is small.

        It is the lesser binomial variance, k (1 − k / Σ w), of the counts k at the least value and at the greatest.
        """
        counts = np.array(
            [self.weights @ (self.values == extreme(self.values, axis=0)) for extreme in (np.min, np.max)]
        )
        return np.asarray(np.min(counts * (1 - counts / self.weights.sum()), axis=0))

    def _corrected_weights(self, which: Sequence[int]) -> Array:
        """Return the weights after the pseudo-observations of the columns `which` are added.

        The added weight is divided equally among the columns, and among rows that tie at an extreme by their weights.
        """
        weights = self.weights.copy()
        if self.is_small[list(which)].any():
            for column in self.values.T[list(which)]:
                for extreme in (column.min(), column.max()):
                    tied = self.weights * (column == extreme)
                    weights += corrections.pseudo_events(1) / len(which) * tied / tied.sum()
        return weights

    @property
    def estimate(self) -> Array:
        mean: Array = self.weights @ self.values / self.weights.sum()
        return mean

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        """Return the limits of some columns. Each is solved as a censored mean in which nobody is censored."""
        limits = []
        for j, threshold in zip(which, thresholds, strict=True):
            points, point_of_row = np.unique(self.values[:, j], return_inverse=True)
            events = np.bincount(point_of_row, self._corrected_weights([j]))
            layout = CellLayout(Segments.single(len(points)), Segments.single(1), np.ones(1))
            means = MeanContrasts(events, from_end(events), points[:, None], None, layout, np.ones((1, 1)))
            first = np.zeros(1, dtype=int)
            (fast_limits,) = BatchSolver(means).limits(first, first, np.array([threshold]))
            # The safeguarded solver finds any limit that the fast one has left as NaN.
            limits.append(means.constrained_solver(0, [0]).limits(threshold, fast_limits))
        return widen_to_estimate(np.array(limits), self.estimate[list(which)])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        if not np.isfinite(theta).all():
            return ConstrainedFit(np.inf, {"row": self.rows[:0], "mass": np.empty(0)})
        weights = self._corrected_weights(which)
        corrected_estimate = weights @ self.values[:, which] / weights.sum()
        has_pseudo_events = self.is_small[list(which)].any()
        # W is 0 between the estimates with and without the pseudo-observations, so that the interval holds both.
        if has_pseudo_events and is_between(theta[None], self.estimate[None, which], corrected_estimate[None])[0]:
            return ConstrainedFit(0.0, {"row": self.rows, "mass": weights / weights.sum()})
        statistic, mass = owen.solve(self.values[:, which] - theta, weights)
        return ConstrainedFit(statistic, {"row": self.rows[: len(mass)], "mass": mass})

    def facts(self) -> Facts:
        return [("estimand", "mean"), ("likelihood", "empirical"), ("data", f"{self.weights.sum():.12g} subjects")]


class UncensoredMeanELFitter(ParameterFitter[OwenModel]):
    """Owen's empirical likelihood for the mean of uncensored rows, in any dimension.

    Parameters
    ----------
    calibration : {"auto", "chi2", "small_sample"}
        "small_sample" adds a sixth of an observation at the least value and at the greatest, which matters only in
        small samples. So does "auto", unless many rows tie at both. "chi2" is Owen's own method.
    alpha : float
        One minus the confidence level.
    label : str, optional
        The name used in column headings and plots.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> fitter = UncensoredMeanELFitter(calibration="chi2").fit(load_veteran()[["karno", "age"]])
    >>> round(fitter.test([60, 57]).test_statistic, 4)
    2.5502
    """

    def __init__(self, *, calibration: CalibrationName = "auto", alpha: float = 0.05, label: str | None = None) -> None:
        self._store(locals())

    @takes_frames
    def fit(self, values: ArrayLike, *, weights: ArrayLike | None = None, label: str | None = None) -> Self:
        """Fit to rows of values.

        Parameters
        ----------
        values : array-like
            One column, or a frame or array with a column per component.
        weights : array-like, optional
            How many subjects each row stands for.
        label : str, optional
            The name for this fit's results.
        """
        with self._fitting() as notes:
            matrix, counts, index = read_values(values, weights)
            settings.check_size(matrix.shape[1], "columns in `values`")
            model = OwenModel(matrix, counts, index, columns.value_names(values, matrix.shape[1]), self._calibration())
        return self._keep(model, notes, label)

    def _sample(self, values: Any = None, weights: Any = None, dataset: Any = None, **_: Any) -> Sample:
        """Check the input of `fit_many`, and return a sample with dummy times, from which it counts the subjects."""
        read_values(values, weights)
        return read_sample(np.zeros(len(dataset)), weights=weights, dataset=dataset)
