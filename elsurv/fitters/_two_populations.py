"""Two populations of parts, each with its own shape and scale."""

from typing import TYPE_CHECKING, Any, Self, get_args

from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.frames import takes_frames
from elsurv._data.sample import Sample, either_events, read_groups
from elsurv._models.counts import GroupCounts
from elsurv._models.parametric.joint import TwoPopulations
from elsurv._models.parametric.lifetimes import refuse_failures_at_zero
from elsurv._types import Alternative, CalibrationName, Distribution
from elsurv.fitters._inference import run_test
from elsurv.fitters._parametric import ParametricLRFitter
from elsurv.fitters._parametric_parts import PartsFitter
from elsurv.reporting import _paper, _plots
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TwoSampleParametricLRFitter(PartsFitter[TwoPopulations]):
    """The ratio of two populations' B-lives, when each has its own shape and scale.

    The ratio is the other group's life over the reference group's. If the shapes differ it depends on the quantile,
    and one supplier can be better early and worse late.

    Parameters
    ----------
    distribution, landmark, calibration, alpha, label
        As in `ParametricLRFitter`, but with no exact limits.
    quantile : float
        The share that has failed. The default is the B10 life.

    Examples
    --------
    >>> from elsurv.datasets import load_ifluid
    >>> df = load_ifluid().query("voltage >= 34")
    >>> fitter = TwoSampleParametricLRFitter().fit(df["time"], groups=df["voltage"])
    >>> fitter.interval().round(3).to_numpy()
    array([[0.291, 0.025, 2.229]])
    >>> round(fitter.equal_shape_test().p_value, 3)
    0.167
    """

    distribution: Distribution
    quantile: float

    def __init__(
        self,
        distribution: Distribution = "weibull",
        *,
        quantile: float = 0.1,
        landmark: float | None = None,
        calibration: CalibrationName = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.distribution, "distribution", get_args(Distribution))
        settings.share(self.quantile, "quantile")

    def _sample(self, design: Any = None, **columns: Any) -> Sample:
        return read_groups(**columns, exactly_two=True, landmark=self.landmark)

    @takes_frames
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        reference: Any = None,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to two right-censored samples. The arguments are as in `TwoSampleHazardDiffELFitter.fit`."""
        columns = {
            "events": either_events(events, event_observed),
            "entry": entry,
            "weights": weights,
            "subjects": subjects,
        }
        with self._fitting() as notes:
            sample = self._sample(durations=durations, groups=groups, reference=reference, **columns)
            refuse_failures_at_zero(sample.time[sample.event], durations)
            parts = {
                group: self._fit_part(f"In group {group!r}", group, sample.of_group(i), distribution=self.distribution)
                for i, group in enumerate(sample.groups)
            }
            models = {group: part._model for group, part in parts.items()}
            model = TwoPopulations(models, float(self.quantile), GroupCounts.of(sample), self._calibration())
        self._keep(model, notes, label)
        self._fitted.cache["parts"] = parts
        return self

    @property
    def fitters_(self) -> dict[Any, ParametricLRFitter]:
        """Each group's own fit, with the reference first."""
        return dict(self._parts)

    def equal_shape_test(self, *, alternative: Alternative = "two-sided") -> LikelihoodRatioResult:
        """Test that the groups have one shape, as a regression assumes. "greater" is that the other's is larger."""
        return run_test(self._model.shape_ratio(), None, alternative)

    def plot_probability(self, ax: "Axes | None" = None, *, ci_show: bool = True, **kwargs: Any) -> "Axes":
        """Plot both groups on one sheet, as `ParametricLRFitter.plot_probability` does. Equal shapes are parallel."""
        label = kwargs.pop("label", None)
        styles = _plots.each_style(kwargs, 2)
        lines = [
            part._paper_lines(None, ci_show, group if label is None else f"{label}: {group}", style)
            for (group, part), style in zip(self._parts.items(), styles, strict=True)
        ]
        return _paper.draw(ax, next(iter(self._parts.values()))._paper(), [line for own in lines for line in own])
