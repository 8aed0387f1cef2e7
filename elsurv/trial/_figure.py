"""The report's curves, and their numbers at risk."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.counter import number_at_risk, number_of_events
from elsurv._data.sample import Sample
from elsurv._data.subjects import check_one_event_each
from elsurv._errors import collected_warnings, numerical
from elsurv.fitters._incidence import AalenJohansenELFitter
from elsurv.fitters._survival_curves import KaplanMeierELFitter
from elsurv.reporting import _at_risk, _plots
from elsurv.reporting._numbers import p_text, percent
from elsurv.trial import _table
from elsurv.trial._report import Report, Subgroup
from elsurv.trial._subjects import Subjects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHORT_NAME = 12  # Characters. A longer name has a line of its own in the legend.
_LIGHT: dict[str, Any] = {"ci_no_lines": True, "ci_alpha": 0.2}


class Figures(Report):
    def _part(self, subgroup: Any) -> Subgroup:
        if subgroup is None:
            return self._everybody
        pairs = [(part.variable, part.name) for part in self._parts]
        names = pairs if subgroup in pairs else [name for _, name in pairs]
        if names.count(subgroup) > 1:
            raise ValueError(f"Several columns of `by` have the value {subgroup!r}. Pass subgroup=(column, value).")
        return self._parts[settings.position(subgroup, names)]

    def _origin(self, sample: Sample) -> float:
        entered = 0.0 if sample.entry is None else max(float(sample.entry.min()), 0.0)
        return max(entered, sample.landmark or 0.0)

    @numerical
    def at_risk_table(self, times: ArrayLike, *, subgroup: Any = None) -> pd.DataFrame:
        """Return the numbers at risk, with a row for each arm and a column for each time.

        A subject is at risk at t if entry < t ≤ duration, and at the origin if that is when they enter. With
        `robust`, rows are counted and not weighted.
        """
        sample = self._sample.take(self._part(subgroup).members)
        at = settings.points(times, "times")
        arms = [sample.cell(rows) for rows in sample.partition(sample.group, len(self._groups))]
        counts = np.array([number_at_risk(arm, at, self._origin(sample)) if len(arm.time) else 0 * at for arm in arms])
        index = pd.Index(self._groups, name=self._names.group, tupleize_cols=False)
        return pd.DataFrame(
            counts if (counts % 1).any() else counts.astype(np.int64), index=index, columns=np.ravel(times)
        )

    def _curve(self, sample: Sample, arm: int) -> Any:
        """Fit an arm's curve, with the limits that the table would have at each time."""
        check_one_event_each(sample)
        plan = self._plan
        options: dict[str, Any] = {"alpha": plan.alpha, "landmark": sample.landmark, "label": self._arm(arm)}
        options["calibration"] = plan.calibration
        design: dict[str, Any] = {"entry": sample.entry, "weights": sample.weight, "robust": sample.robust}
        design["cluster"] = None if _is_one_cluster(sample) else sample.cluster
        # The whole sample's rows have been judged already, so an arm's are not judged again by their looks.
        design["subjects"] = np.arange(len(sample.time)) if sample.subject is None else sample.subject
        if plan.cause is None:
            return KaplanMeierELFitter(**options).fit(sample.time, sample.event, **design)
        return AalenJohansenELFitter(**options).fit(sample.time, sample.cause, 1, **design)

    def _hazard_ratios(self, part: Subgroup) -> tuple[str, list[str]]:
        """Write a heading, and each arm's hazard ratio and p. Incidence goes with that of the subdistribution."""
        measure = "subdistribution_hazard_ratio" if self._plan.has(["subdistribution_hazard_ratio"]) else "hazard_ratio"
        rows = self._most_adjusted(self._overall if part is self._everybody else part, measure, "ratio")
        if not rows:
            raise ValueError("`annotate` writes the hazard ratio, and this report has none. Add it to `measures`.")
        style = _table.Style(rows, self._words, None)
        sided = "one-sided " * (self._plan.alternative != "two-sided")
        results = [style.text(row) + f", {sided}p {p_text(row.p, '= ')}" * bool(p_text(row.p)) for row in rows]
        heading = [f"{style.title} ({percent(self._plan.alpha)} CI)", self._adjustment_of(rows[0])]
        return _plots.plain("\n".join(filter(None, heading))), ["reference", *results]

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        subgroup: Any = None,
        at_risk_counts: bool = True,
        event_counts: bool = False,
        cumulative: bool = False,
        annotate: bool = False,
        **kwargs: Any,
    ) -> "Axes":
        """Plot each arm's survival, or with a cause its incidence, with limits, over a table of the numbers at risk.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The table shares its place, and follows any later change of its ticks or limits.
        subgroup : optional
            With `by`, the subgroup to plot, or a pair of a column and its value. The default is all subjects.
        at_risk_counts : bool
            Whether to add the table.
        event_counts : bool
            Add to the table the events so far.
        cumulative : bool
            Plot 1 − S on an axis that fits it, which suits rare events. With a cause, the plot is always cumulative.
        annotate : bool
            Write in the legend each arm's hazard ratio, its interval and its p-value. With `covariates` it is the
            adjusted one, though the curves are not adjusted.
        **kwargs
            Passed to `KaplanMeierELFitter.plot`. A list of colours gives one to each arm.
        """
        if event_counts and not at_risk_counts:
            raise ValueError("`event_counts` are written in the table of numbers at risk, so keep at_risk_counts=True.")
        part = self._part(subgroup)
        heading, results = self._hazard_ratios(part) if annotate else ("", [])
        sample = self._sample.take(part.members)
        subjects = Subjects(sample, self._plan.cause)
        cause, unit = self._plan.cause, self._names.time_unit
        is_rising = cumulative or cause is not None
        layout: dict[str, Any] = {"ylabel": "Survival", "ylim": (0, 1.02)}
        if is_rising:
            layout = {"ylabel": "Cumulative incidence" + f" of cause {cause}" * (cause is not None), "ylim": (0, None)}
        layout |= {"xlabel": f"Time ({unit})" if unit else self._names.time, "xlim": (self._origin(sample), None)}
        if subgroup is not None:
            layout["title"] = f"{part.variable} = {part.name}"
        fits_height = is_rising and "ylim" not in kwargs
        layout = {name: kwargs.pop(name, own if "lim" in name else _plots.plain(own)) for name, own in layout.items()}

        ax = _plots.axes(ax)
        counts, lines = [], {}
        for arm, style in enumerate(_plots.each_style(kwargs, len(self._groups))):
            if not subjects.sizes[0, arm]:
                continue
            own = subjects.chosen([arm], np.ones(1, dtype=bool))
            with collected_warnings():  # The report has them already.
                curve = self._curve(own, arm)
                draw = curve.plot_cumulative_density if cumulative and cause is None else curve.plot
                draw(ax, **_LIGHT | style | ({"ci_show": False} if _is_one_cluster(own) else {}))
            lines[arm] = ax.lines[-1]
            at_risk = functools.partial(number_at_risk, own, origin=self._origin(sample))
            events = functools.partial(number_of_events, own, 1) if event_counts else None
            counts.append(_at_risk.Counts(self._arm(arm), lines[arm].get_color(), at_risk, events))
        ax.set(**layout)
        if fits_height:
            _plots.fit_height(ax)
        if annotate:  # In the legend, which matplotlib keeps off the data.
            gap = "\n" if max(len(self._arm(arm)) for arm in lines) > _SHORT_NAME else " "
            labels = [_plots.plain(f"{self._arm(arm)}:{gap}{results[arm]}") for arm in lines]
            ax.legend(lines.values(), labels, title=heading, alignment="left", fontsize="small", title_fontsize="small")
        for row in counts if at_risk_counts else ():
            _at_risk.add_row(ax, row)
        _plots.make_room(ax)
        return ax


def _is_one_cluster(sample: Sample) -> bool:
    """Say whether an arm is a single cluster, and so has no limits."""
    return sample.cluster is not None and not np.ptp(sample.cluster)
