"""The classical score test of a rank weight, such as the Mantel–Haenszel log-rank test."""

from typing import get_args

import numpy as np

from elsurv._base.inference import named_values
from elsurv._data import settings
from elsurv._errors import UnsupportedError
from elsurv._hazard.model import HazardBatch
from elsurv._inference.batch import SingleFit
from elsurv._inference.model import Model
from elsurv._inference.one_sided import one_sided_p
from elsurv._interval.logrank import IntervalCensoredLogrank
from elsurv._types import Alternative
from elsurv.reporting._result import LikelihoodRatioResult


def classical_test(model: Model, alternative: Alternative) -> LikelihoodRatioResult:
    """Test the rank scores U of a fitted model by U′V⁻¹U, where V is their variance under the null hypothesis."""
    settings.choice(alternative, "alternative", get_args(Alternative))
    batch = model.batch if isinstance(model, SingleFit) else None
    if isinstance(model, IntervalCensoredLogrank):
        statistic, degrees, p = model.classical_test()
        score = model.estimate
    elif isinstance(batch, HazardBatch) and batch.is_rank_test:
        test = batch.classical_test()
        score, statistic, degrees, p = test.scores[0], test.statistic.item(), test.degrees.item(), test.p.item()
    else:
        raise UnsupportedError(
            "The classical test is for rank weights, such as logrank().", "Use `test` for this estimand."
        )
    if alternative != "two-sided":
        if len(score) > 1:
            raise ValueError("A one-sided `alternative` needs a single component: one weight, and one contrast.")
        p = float(one_sided_p(p, score[0] > 0, alternative))
    null = named_values(model, np.zeros(len(model.names)), range(len(model.names)))
    return LikelihoodRatioResult(
        statistic, p, null, alternative, {}, "chi-squared", (), "Score test", degrees_of_freedom=degrees
    )
