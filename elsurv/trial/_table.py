"""The report's rows as a table of text, laid out as a reader of trial reports expects.

A line of the table is a list of strings: a title, and then one entry for each column. With two arms, the columns are
the arms, their difference, their ratio and the p-value. With more, the columns are the arms and the p-value, and the
contrasts with the reference have lines of their own. "NR" is not reached, and "NE" is not estimable.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from elsurv.reporting._footnotes import Footnotes
from elsurv.reporting._numbers import count_text, interval_text, p_text, places_for, ratio_places, time_text
from elsurv.trial._rows import ReportRow
from elsurv.trial._settings import AT_TIMES, COUNTS

_RATES = "average_hazard", "rate"
_QUANTILES = "median", "quantile"
_TITLE_TEMPLATES = {
    "events": "Events",
    "competing_events": "Competing events",
    "follow_up": "Median follow-up{since}{in_unit}",
    "person_time": "Person-time{in_unit}",
    "median": "Median{since}{in_unit}",
    "quantile": "Time{since} to {percentage} with the event{in_unit}",
    "survival": "Survival at {time}",
    "incidence": "Incidence at {time}",
    "rmst": "RMST{since} to {time}",
    "time_lost": "Time lost{since} to {time}",
    "average_hazard": "Average hazard{since} to {time}",
    "rate": "Event rate",
    "hazard_ratio": "Hazard ratio",
    "subdistribution_hazard_ratio": "Subdistribution hazard ratio",
    "period_hazard_ratio": "Hazard ratio, {period}",
    "proportional_hazards": "Test of proportional hazards",
    "logrank": "Log-rank test, likelihood ratio",
    "combined": "Combined test",
    "logrank_classical": "Log-rank test, standard",
    "maximal": "Maximal test",
}
_NAMES_IN_A_SENTENCE = {  # Any other measure is named by its title, in lower case.
    "follow_up": "follow-up",
    "median": "median",
    "quantile": "quantiles",
    "survival": "survival",
    "incidence": "incidence",
    "rmst": "RMST",
    "time_lost": "time lost",
    "average_hazard": "average hazard",
    "period_hazard_ratio": "hazard ratios by period",
    "logrank": "likelihood-ratio log-rank test",
}


class RowTitles(NamedTuple):
    """The units and times that the titles of one report's rows have in common."""

    time_unit: str | None = None
    rate_per: float = 1.0
    """Rates are shown as events per this much time at risk."""
    periods: Sequence[float] = ()
    """The times at which one period ends and the next starts."""
    subjects: str = "Subjects"
    """The title of the count of subjects, which is "Rows" if it is not known which rows are one subject."""
    landmark: float = 0.0

    def time(self, time: float) -> str:
        """Write a time with its unit."""
        return time_text(time) + (f" {self.time_unit}" if self.time_unit else "")

    def title(self, row: ReportRow) -> str:
        """Return a row's title, such as "RMST to 24 months"."""
        if row.measure == "subjects":
            return self.subjects
        stop = next((end for end in self.periods if end > row.time), None)
        return _TITLE_TEMPLATES[row.measure].format(
            time=self.time(row.time),
            since=f" from {time_text(self.landmark)}" if self.landmark else "",
            in_unit=f" ({self.time_unit})" if self.time_unit else "",
            percentage=f"{100 * row.time:g}%",
            period=f"after {self.time(row.time)}" if stop is None else f"{time_text(row.time)} to {self.time(stop)}",
        )


def rate_unit(rows: Sequence[ReportRow]) -> float:
    """Return the power of ten, at least 1, by which the arms' rates are multiplied so that the largest is 1 or more."""
    rates = [
        row.estimate for row in rows if row.measure in _RATES and row.kind == "arm" and 0 < row.estimate < math.inf
    ]
    return float(10 ** max(-math.floor(math.log10(max(rates))), 0)) if rates else 1.0


def _is_ratio(row: ReportRow) -> bool:
    return row.kind.endswith("ratio")


class MeasureFormat:
    """The number format for the rows of one measure: their unit, and their decimal places.

    Parameters
    ----------
    rows : sequence of ReportRow
        The rows that are shown together. Their values and differences all get the same number of decimal places.
    titles : RowTitles
    decimals : int or None
        The decimal places that the user wants, or None to choose them from the numbers.

    Attributes
    ----------
    scale : float
        The factor by which values and differences are multiplied: 100 for a percentage, and `rate_per` for a rate.
    unit : str
        The text after an estimate, which is "%" or nothing.
    per : str
        For a rate that is scaled, text such as ", per 1,000 days".
    title : str
        The measure's title, followed by `per`.
    """

    def __init__(self, rows: Sequence[ReportRow], titles: RowTitles, decimals: int | None) -> None:
        self.scale, self.unit, self.per = 1.0, "", ""
        if rows[0].measure in AT_TIMES:
            self.scale, self.unit = 100.0, "%"
        elif rows[0].measure in _RATES and titles.rate_per > 1:
            self.scale = titles.rate_per
            self.per = f", per {titles.rate_per:,.0f} {titles.time_unit or ''}".rstrip()
        self.title = titles.title(rows[0]) + self.per
        self.decimals = decimals
        self._default_decimals = self._choose_decimals([row for row in rows if not _is_ratio(row)])

    def _choose_decimals(self, rows: Sequence[ReportRow]) -> int:
        """Return the decimal places for some values and differences.

        They give three digits of the largest estimate, or one place of a percentage, and at least two digits of the
        width of the narrowest interval. Whole numbers that are not percentages get no places.
        """
        numbers = [self.scale * value for row in rows for value in (row.estimate, row.lower, row.upper)]
        if self.unit != "%" and not any(value % 1 for value in numbers if math.isfinite(value)):
            return 0
        estimates = [self.scale * row.estimate for row in rows]
        if not any(0 < abs(value) < math.inf for value in estimates):  # As when no median is reached.
            estimates = numbers
        widths = [self.scale * (row.upper - row.lower) for row in rows]
        narrowest = min((width for width in widths if 0 < width < math.inf), default=0)
        # Each number is raised a little, because `places_for` would give a whole number no places.
        for_estimates = 1 if self.unit == "%" else places_for([value + 1e-9 * value for value in estimates])
        return max(for_estimates, places_for([narrowest * (1 + 1e-9)], 2))

    def text(self, row: ReportRow) -> str:
        """Write a row's estimate with its limits, such as "54.7% (42.9, 66.1)". A total has no limits."""
        if row.measure in COUNTS:
            return count_text(row.estimate)
        numbers = row.estimate, row.lower, row.upper
        decimals = self.decimals
        if decimals is None:
            decimals = ratio_places(*numbers) if _is_ratio(row) else self._default_decimals
        if row.measure == "person_time":
            return f"{row.estimate:.{decimals}f}"
        if _is_ratio(row):
            if row.measure in _QUANTILES:  # A ratio of 0 is a time divided by one that is not reached, so it is "NE".
                numbers = row.estimate or math.nan, row.lower or math.nan, row.upper
            return interval_text(numbers, decimals, side=row.side)
        infinite = "NR" if row.kind == "arm" and row.measure in (*_QUANTILES, "follow_up") else "NE"
        return interval_text([self.scale * value for value in numbers], decimals, self.unit, row.side, infinite)


def corrections_used(rows: Iterable[ReportRow]) -> str:
    """Return the sentence that names each small-sample correction in some rows, and the measures that have it."""
    measures_with: dict[str, dict[str, None]] = {}  # The inner dictionaries are ordered sets.
    for row in rows:
        if row.correction:
            name = _NAMES_IN_A_SENTENCE.get(row.measure) or _TITLE_TEMPLATES[row.measure].lower()
            measures_with.setdefault(row.correction, {})[name] = None
    if not measures_with:
        return "No small-sample correction was used."
    listed = "; ".join(f"{correction} ({', '.join(names)})" for correction, names in measures_with.items())
    return f"Small-sample corrections were used where needed: {listed}."


def table_lines(
    rows: Sequence[ReportRow],
    n_arms: int,
    titles: RowTitles,
    footnotes: Footnotes,
    *,
    decimals: int | None,
    has_one_outcome_each: bool,
) -> Iterator[list[str]]:
    """Yield the lines of the table for one subgroup's rows, and add the rows' notes to the page's `footnotes`.

    `has_one_outcome_each` is false if events recur, or if the rows look like pieces of unnamed subjects' follow-up.
    """
    for line in _count_lines([row for row in rows if row.measure in COUNTS], titles, has_one_outcome_each):
        yield [*line, *[""] * (3 if n_arms == 2 else 1)]  # A count has no contrasts and no p-value.
    for rows_by_kind in _by_measure_and_time([row for row in rows if row.measure not in COUNTS]):
        layout = _MeasureLayout(rows_by_kind, titles, decimals, footnotes)
        yield from layout.for_two_arms() if n_arms == 2 else layout.for_several_arms(n_arms)


def _by_measure_and_time(rows: Sequence[ReportRow]) -> Iterable[dict[str, list[ReportRow]]]:
    """Return, for each measure at each time, a dictionary from a kind of row to the rows of that kind."""
    grouped: dict[tuple[str, Any], dict[str, list[ReportRow]]] = {}
    for row in rows:
        rows_by_kind = grouped.setdefault((row.measure, None if math.isnan(row.time) else row.time), {})
        rows_by_kind.setdefault(row.kind, []).append(row)
    return grouped.values()


def _count_lines(rows: Sequence[ReportRow], titles: RowTitles, has_one_outcome_each: bool) -> Iterator[list[str]]:
    """Yield the title of each count, and its value in each arm.

    Percentages and the number censored are given only if each subject has one outcome, either an event or a censoring.
    """
    arm_rows = [rows_by_kind["arm"] for rows_by_kind in _by_measure_and_time(rows)]
    counts_by_title = {titles.title(by_arm[0]): [row.estimate for row in by_arm] for by_arm in arm_rows}
    sizes = counts_by_title.pop(titles.subjects)
    yield [titles.subjects, *map(count_text, sizes)]
    if has_one_outcome_each:
        sizes_and_events = zip(sizes, *counts_by_title.values(), strict=True)
        counts_by_title["Censored"] = [round(size - sum(events), 9) for size, *events in sizes_and_events]
    for title, counts in counts_by_title.items():
        texts = [
            f"{count_text(count)} ({count / size:.1%})" if size and has_one_outcome_each else count_text(count)
            for count, size in zip(counts, sizes, strict=True)
        ]
        yield [title, *texts]


class _MeasureLayout:
    """The layout of one measure at one time, in which each p-value is beside or beneath the estimates that it tests.

    `rows_by_kind` maps a kind of row, such as "arm" or "difference", to the rows of that kind in the order of the arms.
    """

    def __init__(
        self, rows_by_kind: dict[str, list[ReportRow]], titles: RowTitles, decimals: int | None, footnotes: Footnotes
    ) -> None:
        self.rows_by_kind = rows_by_kind
        self.format = MeasureFormat([row for rows in rows_by_kind.values() for row in rows], titles, decimals)
        self.footnotes = footnotes
        self.adjustments = dict.fromkeys(k.split()[0] for k in rows_by_kind if k.startswith(("stratified", "adjusted")))

    def for_two_arms(self) -> Iterator[list[str]]:
        """Yield one line with the arms and their contrasts, and then one for any stratified or adjusted ones."""
        estimates = [*self._estimates("arm", 2), *self._estimates("difference"), *self._estimates("ratio")]
        p = self._test_p("test") or self._contrast_p("difference", "ratio") or [""]
        yield [self.format.title, *estimates, *p]
        for adjustment in self.adjustments:
            difference, ratio = f"{adjustment} difference", f"{adjustment} ratio"
            estimates = [
                *self._estimates(f"{adjustment} arm", 2),
                *self._estimates(difference),
                *self._estimates(ratio),
            ]
            yield [f"  {adjustment}", *estimates, *self._contrast_p(difference, ratio)]

    def for_several_arms(self, n_arms: int) -> Iterator[list[str]]:
        """Yield one line with the arms and the test of them all, and then the contrasts and their p-values."""
        plain_kinds: list[str] = [kind for kind in ("difference", "ratio") if kind in self.rows_by_kind]
        if "arm" in self.rows_by_kind:
            yield [self.format.title, *self._estimates("arm"), *(self._test_p("test") or [""])]
            for kind in plain_kinds:
                yield [f"  {kind}", "", *self._estimates(kind), ""]
        else:  # A hazard ratio has no value in one arm, so the ratios go on the first line.
            yield [self.format.title, "", *self._estimates("ratio", n_arms - 1), *(self._test_p("test") or [""])]
        if pairwise_p := self._test_p("pairwise test") or [p or "NE" for p in self._contrast_p(*plain_kinds)]:
            yield ["  p against the reference", "", *pairwise_p, ""]
        for adjustment in self.adjustments:
            if f"{adjustment} arm" in self.rows_by_kind:
                yield [f"  {adjustment}", *self._estimates(f"{adjustment} arm"), ""]
            kinds = [kind for kind in (f"{adjustment} difference", f"{adjustment} ratio") if kind in self.rows_by_kind]
            for kind in kinds:
                yield [f"  {kind}", "", *self._estimates(kind), ""]
            yield [f"  {adjustment} p", "", *(p or "NE" for p in self._contrast_p(*kinds)), ""]

    def _estimates(self, kind: str, n_blanks: int = 1) -> list[str]:
        """Write the estimates of one kind with their footnote numbers, or `n_blanks` blanks if there are none."""
        rows = self.rows_by_kind.get(kind, [])
        return [self.format.text(row) + self.footnotes.mark(row.notes) for row in rows] or [""] * n_blanks

    def _test_p(self, kind: str) -> list[str]:
        """Write the p-values of one kind of test, with their footnote numbers."""
        return [(p_text(row.p) or "NE") + self.footnotes.mark(row.notes) for row in self.rows_by_kind.get(kind, [])]

    def _contrast_p(self, *kinds: str) -> list[str]:
        """Write each arm's p-value, which is common to these kinds of contrast, as they test the same hypothesis."""
        by_arm = zip(*(self.rows_by_kind[kind] for kind in kinds if kind in self.rows_by_kind), strict=True)
        # The text of a refused contrast is empty, so the maximum is that of a contrast that has a p-value.
        return [max(p_text(row.p) for row in rows) for rows in by_arm]
