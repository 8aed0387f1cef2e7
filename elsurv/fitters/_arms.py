"""One fit for many of the report's rows. It is not public: users have a fitter for each row."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from elsurv._data.sample import Sample
from elsurv._data.settings import MAX_COMPONENTS
from elsurv._errors import UnsupportedError
from elsurv._models.base import Model
from elsurv._models.calibration import Calibration
from elsurv._models.comparison import arms_and_contrasts
from elsurv._models.means.problems import MeanModel, MeanQuestion
from elsurv._models.quantiles.problems import QuantileModel
from elsurv.estimands import MeanEstimand
from elsurv.fitters._estimator import Estimator, run


class ArmsFitter(Estimator[Model]):
    """Some means, or the quantile for a share, in each arm and against the reference.

    The sample is counted once, and the limits are solved together.
    """

    estimands: Sequence[MeanEstimand] | float
    landmark: float | None

    def __init__(
        self,
        estimands: Sequence[MeanEstimand] | float,
        *,
        landmark: float | None,
        alpha: float,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def fit(self, sample: Sample) -> Self:
        """Fit to rows that have been read already."""
        self._comparison = comparison = arms_and_contrasts(len(sample.groups))
        estimands = self.estimands
        if len(comparison.labels) * (1 if isinstance(estimands, float) else len(estimands)) > MAX_COMPONENTS:
            raise UnsupportedError("There are too many rows for one fit.", "Fit each alone.")

        def build(sample: Sample, calibration: Calibration) -> Model:
            if isinstance(estimands, float):
                return QuantileModel(sample, estimands, comparison, self.landmark, calibration)
            return MeanModel(sample, MeanQuestion(estimands, comparison, self.landmark), calibration)

        return self._keep(lambda: sample, build, None)

    def results(self) -> dict[tuple[int, str, int], list[float]]:
        """Return the estimate, limits and p-value by estimand's number, kind and arm.

        The kinds are "arm", "difference" and "ratio". A difference of 0 and a ratio of 1 are one hypothesis.
        """
        model = self._model
        labels = self._comparison.labels
        keys = [(i, kind, arm) for kind, arm in labels for i in range(len(model.names) // len(labels))]
        tested = [j for j, (_, kind, _) in enumerate(keys) if kind == "difference"]

        def work() -> dict[tuple[int, str, int], list[float]]:
            limits = model.limits(self.alpha, range(len(keys))).tolist()
            p_values: dict[tuple[int, str, int], float] = {}
            for j, statistic in zip(tested, model.statistics_alone(np.zeros(len(tested)), tested), strict=True):
                estimand, _, arm = keys[j]
                p = model.p_value(statistic, [j])
                p_values |= {(estimand, "difference", arm): p, (estimand, "ratio", arm): p}
                model.check_test(p, np.zeros(1), [j])
            rows = zip(keys, model.estimate.tolist(), limits, strict=True)
            return {key: [estimate, *ends, p_values.get(key, np.nan)] for key, estimate, ends in rows}

        return run("Limits", work, [])
