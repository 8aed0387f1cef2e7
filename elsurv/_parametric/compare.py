"""Several laws of life fitted to the same data, side by side."""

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

_PANEL = 4.6, 3.6  # Inches.
_CLOSE = "Laws within about 2 of the best AIC fit as well as it does. Their lives can still differ far from the data."


class DistributionComparison(Document):
    """The result of `compare_distributions`."""

    def __init__(self, table: pd.DataFrame, fitters: Mapping[str, ParametricLRFitter], proportion: float) -> None:
        self._table = table
        self._fitters = fitters
        self._share = proportion

    @property
    def summary(self) -> pd.DataFrame:
        """A row a law, the best first: `AIC`, `delta_AIC`, `log_likelihood`, the B-life's interval, `note`."""
        return self._table.copy()

    @property
    def fitters_(self) -> dict[str, ParametricLRFitter]:
        """The fit of each law that has one, the best first."""
        return dict(self._fitters)

    def _page(self, decimals: int | None) -> Page:
        check_decimals(decimals)
        best = next(iter(self._fitters.values()))
        counts, footnotes = best._model.counts, Footnotes()
        rows = []
        for law, (aic, delta, _, *life, note) in self._table.iterrows():
            places = significant_places(*life) if decimals is None else decimals
            scores = [
                "NE" if math.isnan(own) else f"{own:.{1 if decimals is None else decimals}f}" for own in (aic, delta)
            ]
            rows.append([law, *scores, interval_text(life, places) + footnotes.mark([note] * bool(note))])
        unit = "units" if counts.unit == "subjects" else counts.unit
        facts = [("data", f"{count_text(counts.subjects[0])} {unit}, {count_text(counts.events[0])} failures")]
        facts += [
            *(fact for fact in counts.facts() if fact[0] == "landmark"),
            ("intervals", best._model.method_words()),
        ]
        heading = ["", "AIC", "Above the best", f"B{100 * self._share:g} life ({percent(best._fitted.alpha)} CI)"]
        return Page("Laws of life compared", facts, heading, rows, [_CLOSE, *footnotes.lines()], is_formal=True)

    def plot(self, ax: "Sequence[Axes] | None" = None, **kwargs: Any) -> Any:
        """Draw each law on its own probability paper, the best first, and return an array of the axes.

        Parameters
        ----------
        ax : one matplotlib Axes for each law, optional
            The default is a new figure.
        **kwargs
            Passed to `ParametricLRFitter.plot_probability`.
        """
        from matplotlib import pyplot

        count = len(self._fitters)
        if ax is None:
            across, down = min(count, 2), math.ceil(count / 2)
            figure = pyplot.figure(figsize=(across * _PANEL[0], down * _PANEL[1]), layout="constrained")
            ax = [figure.add_subplot(down, across, i + 1) for i in range(count)]
        panels = np.ravel(np.array(ax, dtype=object))
        if len(panels) != count:
            raise ValueError(f"`ax` must hold {count} axes, one for each law, not {len(panels)}.")
        for panel, (law, fitter) in zip(panels, self._fitters.items(), strict=True):
            style: dict[str, Any] = {"label": f"{law}, AIC {fitter.AIC_:.1f}"} | kwargs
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
    """Fit several laws of life to the same right-censored data, and rank them by Akaike's criterion.

    Parameters
    ----------
    durations, events, entry, weights, subjects
        Columns, as in `ParametricLRFitter.fit`.
    distributions : list of str
    quantile : float
        The share that has failed by the life that is shown. The default is the B10 life.
    landmark, calibration, alpha
        As in `ParametricLRFitter`.

    Returns
    -------
    DistributionComparison
        A page, with `summary`, `fitters_`, `plot` and the exports. A law with no fit comes last, with a `note`.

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
    fitters = {law: ParametricLRFitter(law, **options, label=law) for law in name_list(distributions)}
    if not fitters:
        raise ValueError("`distributions` is empty. Name at least one law.")

    def numbers(fitter: ParametricLRFitter) -> list[float]:
        fitter.fit(durations, events, entry=entry, weights=weights, subjects=subjects)
        if not fitter._model.fewest_events:
            raise NotEstimableError("There are no failures, so no law fits better than another.")
        return [fitter.AIC_, math.nan, fitter.log_likelihood_, *fitter.quantile_interval(proportion).iloc[0]]

    notes = Notes(len(fitters))
    found = [notes.attempt(i, numbers, fitter) or [math.nan] * 6 for i, fitter in enumerate(fitters.values())]
    if notes.refused.all():
        kind, cause, remedy, _ = notes.by_dataset[0][0]
        raise (UnsupportedError if kind is UnsupportedError else NotEstimableError)(cause, remedy)
    columns = ["AIC", "delta_AIC", "log_likelihood", "estimate", "lower", "upper"]
    table = pd.DataFrame(found, index=pd.Index(fitters, name="distribution"), columns=columns)
    table["delta_AIC"] = table["AIC"] - table["AIC"].min()
    said = [notes.by_dataset.get(i, []) for i in range(len(fitters))]
    of_input = DataWarning, WeightsWarning
    table["note"] = [" ".join(note.cause for note in own if note.kind not in of_input) for own in said]
    for kind, cause, remedy in dict.fromkeys(note[:3] for own in said for note in own if note.kind in of_input):
        warn(kind, cause, remedy)
    if notes.refused.any():
        warn(NotesWarning, "Some laws have no fit. See the column `note`.")
    table = table.sort_values("AIC", kind="stable")
    return DistributionComparison(table, {law: fitters[law] for law in table.index[table["AIC"].notna()]}, proportion)
