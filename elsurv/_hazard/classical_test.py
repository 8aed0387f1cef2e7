"""The classical score test, which the fitters of rank weights give beside their likelihood ratio."""

from typing import Any, get_args

import numpy as np

from elsurv._base.inference import named
from elsurv._base.parameter_fitter import ParameterFitter
from elsurv._data import settings
from elsurv._errors import UnsupportedError, numerical
from elsurv._hazard.model import HazardBatch
from elsurv._inference.batch import SingleFit
from elsurv._inference.model import one_side
from elsurv._interval.logrank import IntervalLogrank
from elsurv._types import Alternative
from elsurv.reporting._result import LikelihoodRatioResult


class ScoreTest(ParameterFitter[Any]):
    @numerical
    def classical_test(self, *, alternative: Alternative = "two-sided") -> LikelihoodRatioResult:
        """Return the classical score test of no effect for a rank weight, which is that of R's `survdiff`.

        With `robust` or `cluster` it is the robust score test. With interval censoring it has the variance of the
        scores' permutations, which holds only if the groups are of like size or are seen on like schedules.

        Parameters
        ----------
        alternative : {"two-sided", "less", "greater"}
            For a single component. "less" is that the other group has fewer events than expected.
        """
        settings.choice(alternative, "alternative", get_args(Alternative))
        model = self._model
        datasets = model.batch if isinstance(model, SingleFit) else None
        if isinstance(model, IntervalLogrank):
            statistic, degrees, p = model.classical_test()
            score = model.estimate
        elif isinstance(datasets, HazardBatch) and datasets.is_rank_test:
            (score,), *results = datasets.classical_test()
            statistic, degrees, p = (values.item() for values in results)
        else:
            raise UnsupportedError(
                "The classical test is for rank weights, such as logrank().", "Use `test` for this estimand."
            )
        if alternative != "two-sided":
            if len(score) > 1:
                raise ValueError("A one-sided `alternative` needs a single component: one weight, and one contrast.")
            p = float(one_side(p, score[0] > 0, alternative))
        null = named(model, np.zeros(len(model.names)), range(len(model.names)))
        return LikelihoodRatioResult(
            statistic, p, null, alternative, {}, "chi-squared", (), "Score test", degrees_of_freedom=degrees
        )
