"""Several life distributions fitted to the same data, and ranked by Akaike's information criterion (AIC)."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.design import name_list
from elsurv._errors import DataWarning, NotEstimableError, NotesWarning, UnsupportedError, WeightsWarning, warn
from elsurv._inference.batch import Notes
from elsurv._parametric.fitter import ParametricLRFitter
from elsurv._types import CalibrationName, Distribution
from elsurv.reporting._footnotes import Footnotes
from elsurv.reporting._numbers import check_decimals, count_text, interval_text, percent, significant_places
from elsurv.reporting._page import Page
from elsurv.reporting._printer import Document

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL_INCHES = 4.6, 3.6
_AIC_NOTE = (
    "Distributions within about 2 of the best AIC fit as well as it does. "
    "Their lives can still differ far from the data."
)


class DistributionComparison(Document):
    """A table of life distributions that were fitted to the same data, which `compare_distributions` returns."""

    def __init__(self, table: pd.DataFrame, fitters: Mapping[str, ParametricLRFitter], proportion: float) -> None:
        self._table = table
        self._fitters = fitters
        self._proportion = proportion

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each distribution, the best first.

        The columns are `AIC`, `delta_AIC`, `log_likelihood`, the B-life's `estimate`, `lower` and `upper`, and `note`.
        """
        return self._table.copy()

    @property
    def fitters_(self) -> dict[str, ParametricLRFitter]:
        """The fit of each distribution that could be fitted, the best first."""
        return dict(self._fitters)

    def _page(self, decimals: int | None) -> Page:
        check_decimals(decimals)
        best = next(iter(self._fitters.values()))
        counts, footnotes = best._model.counts, Footnotes()
        rows = []
        for distribution, (aic, delta, _, *life, note) in self._table.iterrows():
            life_decimals = significant_places(*life) if decimals is None else decimals
            scores = [
                "NE" if math.isnan(score) else f"{score:.{1 if decimals is None else decimals}f}"
                for score in (aic, delta)
            ]
            rows.append(
                [distribution, *scores, interval_text(life, life_decimals) + footnotes.mark([note] if note else [])]
            )
        unit = "units" if counts.unit == "subjects" else counts.unit
        facts = [("data", f"{count_text(counts.subjects[0])} {unit}, {count_text(counts.events[0])} failures")]
        facts += [
            *(fact for fact in counts.facts() if fact[0] == "landmark"),
            ("intervals", best._model.method_description()),
        ]
        heading = ["", "AIC", "Above the best", f"B{100 * self._proportion:g} life ({percent(best._fitted.alpha)} CI)"]
        return Page(
            "Life distributions compared", facts, heading, rows, [_AIC_NOTE, *footnotes.lines()], is_formal=True
        )

    def plot(self, ax: "Sequence[Axes] | None" = None, **kwargs: Any) -> Any:
        """Draw each distribution on its own probability paper, the best first, and return an array of the axes.

        Parameters
        ----------
        ax : one matplotlib Axes for each distribution, optional
            The default is a new figure.
        **kwargs
            Passed to `ParametricLRFitter.plot_probability`.
        """
        from matplotlib import pyplot

        count = len(self._fitters)
        if ax is None:
            across, down = min(count, 2), math.ceil(count / 2)
            figure = pyplot.figure(figsize=(across * _PANEL_INCHES[0], down * _PANEL_INCHES[1]), layout="constrained")
            ax = [figure.add_subplot(down, across, i + 1) for i in range(count)]
        panels = np.ravel(np.array(ax, dtype=object))
        if len(panels) != count:
            raise ValueError(f"`ax` must hold {count} axes, one for each distribution, not {len(panels)}.")
        for panel, (distribution, fitter) in zip(panels, self._fitters.items(), strict=True):
            style: dict[str, Any] = {"label": f"{distribution}, AIC {fitter.AIC_:.1f}"} | kwargs
            fitter.plot_probability(panel, **style)
        return panels


def compare_distributions(
    durations: ArrayLike,
    events: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    subjects: ArrayLike | None = None,
    distributions: Sequence[Distribution] = get_args(Distribution),
    quantile: float = 0.1,
    landmark: float | None = None,
    calibration: CalibrationName = "auto",
    alpha: float = 0.05,
) -> DistributionComparison:
    """Fit several life distributions to the same right-censored data, and rank them by Akaike's criterion.

    Parameters
    ----------
    durations, events, entry, weights, subjects
        Columns, as in `ParametricLRFitter.fit`.
    distributions : list of str
        The distributions to fit. The default is all four.
    quantile : float
        The proportion that has failed by the life that is shown. The default is the B10 life.
    landmark, calibration, alpha
        As in `ParametricLRFitter`.

    Returns
    -------
    DistributionComparison
        A page, with `summary`, `fitters_`, `plot` and the exports. A distribution that cannot be fitted comes last,
        with a `note`.

    Examples
    --------
    >>> from elsurv.datasets import load_genfan
    >>> df = load_genfan()
    >>> compare_distributions(df["hours"], df["failed"]).summary["AIC"].round(1).to_dict()
    {'exponential': 272.4, 'lognormal': 273.1, 'loglogistic': 274.0, 'weibull': 274.3}
    """
    if np.ndim(durations) > 1 and np.shape(durations)[1] > 1:
        raise TypeError("compare_distributions takes columns: compare_distributions(df['hours'], df['failed']).")
    proportion = settings.proportion(quantile, "quantile")
    settings.choice(calibration, "calibration", get_args(CalibrationName))
    options: dict[str, Any] = {"landmark": landmark, "calibration": calibration, "alpha": alpha}
    fitters = {
        distribution: ParametricLRFitter(distribution, **options, label=distribution)
        for distribution in name_list(distributions)
    }
    if not fitters:
        raise ValueError("`distributions` is empty. Name at least one distribution.")

    # `delta_AIC` is filled in once all the fits are known.
    def table_row(fitter: ParametricLRFitter) -> list[float]:
        fitter.fit(durations, events, entry=entry, weights=weights, subjects=subjects)
        if not fitter._model.fewest_events:
            raise NotEstimableError("There are no failures, so no distribution fits better than another.")
        return [fitter.AIC_, math.nan, fitter.log_likelihood_, *fitter.quantile_interval(proportion).iloc[0]]

    notes = Notes(len(fitters))
    rows = [notes.attempt(i, table_row, fitter) or [math.nan] * 6 for i, fitter in enumerate(fitters.values())]
    if notes.refused.all():
        category, cause, remedy, _ = notes.by_dataset[0][0]
        raise (UnsupportedError if category is UnsupportedError else NotEstimableError)(cause, remedy)
    columns = ["AIC", "delta_AIC", "log_likelihood", "estimate", "lower", "upper"]
    table = pd.DataFrame(rows, index=pd.Index(fitters, name="distribution"), columns=columns)
    table["delta_AIC"] = table["AIC"] - table["AIC"].min()
    notes_by_fit = [notes.by_dataset.get(i, []) for i in range(len(fitters))]
    # A warning about the input is the same for every distribution, so it is issued once. The others go in `note`.
    input_warnings = DataWarning, WeightsWarning
    table["note"] = [
        " ".join(note.cause for note in fit_notes if note.kind not in input_warnings) for fit_notes in notes_by_fit
    ]
    for category, cause, remedy in dict.fromkeys(
        note[:3] for fit_notes in notes_by_fit for note in fit_notes if note.kind in input_warnings
    ):
        warn(category, cause, remedy)
    if notes.refused.any():
        warn(NotesWarning, "Some distributions have no fit. See the column `note`.")
    table = table.sort_values("AIC", kind="stable")
    return DistributionComparison(
        table, {distribution: fitters[distribution] for distribution in table.index[table["AIC"].notna()]}, proportion
    )
