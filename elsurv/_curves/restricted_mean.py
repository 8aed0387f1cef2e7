"""The restricted mean survival time of a fitted Kaplan–Meier curve, which is the area under it up to a horizon τ.

Nothing is solved here. The curve's rows are given to the model that `CensoredMeanELFitter` takes for their kind of
censoring, so that the two fitters give the same numbers, warnings and refusals.
"""

from dataclasses import replace

from elsurv._curves.survival import ClopperPearsonCurve, LeftCensoredCurve
from elsurv._errors import UnsupportedError
from elsurv._inference.batch import SingleFit
from elsurv._inference.calibration import Calibration
from elsurv._inference.curve import SurvivalCurve
from elsurv._inference.groups import ONE_SAMPLE
from elsurv._inference.model import Model
from elsurv._interval.curve import IntervalCensoredCurve
from elsurv._interval.mean import IntervalCensoredMean
from elsurv._mean.double_censoring import DoublyCensoredModel
from elsurv._mean.model import MeanSpec
from elsurv.estimands import restricted_mean


def restricted_mean_model(curve: SurvivalCurve, tau: float) -> Model:
    """Return the model of the mean of min(T, τ), with the rows, the landmark and the calibration of a fitted curve."""
    if isinstance(curve, ClopperPearsonCurve):
        raise UnsupportedError(
            "The exact calibration is for survival at a time, and not for a restricted mean.",
            "Fit with calibration='auto'.",
        )
    sample, estimand = curve.sample, restricted_mean(tau)
    spec = MeanSpec(estimands=[estimand])
    # The curve has adapted its calibration to survival at a time. A mean starts afresh from the user's setting.
    calibration = Calibration(curve.calibration.name)
    if isinstance(curve, IntervalCensoredCurve):
        return IntervalCensoredMean.of(sample, estimand, ONE_SAMPLE, "anywhere", calibration)
    if isinstance(curve, LeftCensoredCurve) and not sample.event.all():
        if sample.robust:
            raise UnsupportedError(
                "The restricted mean of left-censored data has no validated form with sampling weights, `robust` or "
                "`cluster`.",
                "If `weights` are counts, pass robust=False.",
            )
        return DoublyCensoredModel(replace(sample, left_censored=~sample.event), spec, calibration)
    return SingleFit(spec, spec.count(sample), calibration)
