"""What the fitters that are made of several parametric fits share."""

from collections.abc import Mapping
from typing import Any, TypeVar

from elsurv._data.sample import Sample
from elsurv._errors import Refusal, WeightsWarning, collected_warnings, warn
from elsurv._models.base import Model
from elsurv._types import CalibrationName
from elsurv.fitters._base import Fitter
from elsurv.fitters._parametric import ParametricLRFitter

M = TypeVar("M", bound=Model)


class PartsFitter(Fitter[M]):
    landmark: float | None
    calibration: CalibrationName

    def _fit_part(self, where: str, label: Any, sample: Sample, **law: Any) -> ParametricLRFitter:
        """Fit one law to some checked rows. Its warnings and errors say `where` they are from."""
        fitter = ParametricLRFitter(
            **law, landmark=self.landmark, calibration=self.calibration, alpha=self.alpha, label=label
        )
        with collected_warnings() as cautions:
            try:
                fitter._fit_sample(sample)
            except Refusal as error:
                error.cause = f"{where}: {error.cause}"
                error.args = (f"{error.cause} {error.remedy}",)
                raise
        for kind, cause, remedy, _ in cautions:
            warn(kind, cause if kind is WeightsWarning else f"{where}: {cause}", remedy)
        return fitter

    @property
    def _parts(self) -> Mapping[Any, ParametricLRFitter]:
        parts: Mapping[Any, ParametricLRFitter] = self._fitted.cache["parts"]
        return parts

    @property
    def log_likelihood_(self) -> float:
        """The maximised log-likelihood, which is the sum of the parts'."""
        return sum(part.log_likelihood_ for part in self._parts.values())

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion."""
        return sum(part.AIC_ for part in self._parts.values())
