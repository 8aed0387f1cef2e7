"""The report's rows as a table that a reader of trials expects."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from elsurv.reporting._footnotes import Footnotes
from elsurv.reporting._numbers import brief, count_text, interval_text, p_text, places_for, ratio_places
from elsurv.trial._lines import Row
from elsurv.trial._plan import AT_TIMES, COUNTS

_RATES = "average_hazard", "rate"
_QUANTILES = "median", "quantile"
_TITLES = {
    "events": "Events",
    "competing_events": "Competing events",
    "follow_up": "Median follow-up{since}{in_unit}",
    "person_time": "Person-time{in_unit}",
    "median": "Median{since}{in_unit}",
    "quantile": "Time{since} to {proportion} with the event{in_unit}",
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
_NAMES = {  # Within a sentence, for the measures whose titles have a time or a unit.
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


class Words(NamedTuple):
    """What the titles of one report share."""

    time_unit: str | None = None
    rate_per: float = 1.0
    """The amount of time that rates are given for."""
    periods: Sequence[float] = ()
    subjects: str = "Subjects"
    landmark: float = 0.0

    def time(self, time: float) -> str:
        return brief(time) + (f" {self.time_unit}" if self.time_unit else "")

    def title(self, row: Row) -> str:
        if row.measure == "subjects":
            return self.subjects
        stop = next((cut for cut in self.periods if cut > row.time), None)
        return _TITLES[row.measure].format(
            time=self.time(row.time),
            since=f" from {brief(self.landmark)}" if self.landmark else "",
            in_unit=f" ({self.time_unit})" if self.time_unit else "",
            proportion=f"{100 * row.time:g}%",
            period=f"after {self.time(row.time)}" if stop is None else f"{brief(row.time)} to {self.time(stop)}",
        )


def rate_unit(rows: Sequence[Row]) -> float:
    """Return the round amount of time that gives the largest rate one digit before the point, or two."""
    rates = [
        row.estimate for row in rows if row.measure in _RATES and row.kind == "arm" and 0 < row.estimate < math.inf
    ]
    return float(10 ** max(-math.floor(math.log10(max(rates))), 0)) if rates else 1.0


def _is_ratio(row: Row) -> bool:
    return row.kind.endswith("ratio")


class Style:
    """How the rows of one measure at one time are written: in what unit, and to how many places."""

    def __init__(self, rows: Sequence[Row], description: Words, decimals: int | None) -> None:
        measure = rows[0].measure
        is_share = measure in AT_TIMES
        self.scale = 100.0 if is_share else description.rate_per if measure in _RATES else 1.0
        self.unit = "%" if is_share else ""
        is_scaled = measure in _RATES and description.rate_per > 1
        self.per = f", per {description.rate_per:,.0f} {description.time_unit or ''}".rstrip() if is_scaled else ""
        self.title = description.title(rows[0]) + self.per
        self.decimals = decimals
        rows = [row for row in rows if not _is_ratio(row)]
        own = [self.scale * value for row in rows for value in (row.estimate, row.lower, row.upper)]
        estimates = [self.scale * row.estimate for row in rows]
        if not any(0 < abs(value) < math.inf for value in estimates):  # As when no median is reached.
            estimates = own
        widths = [self.scale * (row.upper - row.lower) for row in rows]
        # Three digits of the largest estimate, and at least two of the narrowest interval.
        narrowest = min((width for width in widths if 0 < width < math.inf), default=0)
        places = max(
            1 if is_share else places_for([value + 1e-9 * value for value in estimates]),
            places_for([narrowest * (1 + 1e-9)], 2),
        )
        self.places = places if any(value % 1 for value in own if math.isfinite(value)) or is_share else 0

    def text(self, row: Row) -> str:
        if row.measure in COUNTS:
            return count_text(row.estimate)
        numbers = row.estimate, row.lower, row.upper
        if _is_ratio(row) and row.measure in _QUANTILES:  # A 0 is a time divided by one that is not reached.
            numbers = row.estimate or math.nan, row.lower or math.nan, row.upper
        places = self.decimals
        if places is None:
            places = ratio_places(row.estimate, row.lower, row.upper) if _is_ratio(row) else self.places
        if row.measure == "person_time":
            return f"{row.estimate:.{places}f}"
        if _is_ratio(row):
            return interval_text(numbers, places, side=row.side)
        infinite = "NR" if row.kind == "arm" and row.measure in (*_QUANTILES, "follow_up") else "NE"
        return interval_text([self.scale * value for value in numbers], places, self.unit, row.side, infinite)


class Marks(Footnotes):
    """Adds its footnote marks to the text of each cell of a page."""

    def __call__(self, text: str, row: Row) -> str:
        return text + self.mark(row.notes)


def corrections_used(rows: Iterable[Row]) -> str:
    """Return the sentence that names each small-sample correction in some rows, and the measures that have it."""
    measures: dict[str, dict[str, None]] = {}
    for row in rows:
        if row.correction:
            name = _NAMES.get(row.measure) or _TITLES[row.measure].lower()
            measures.setdefault(row.correction, {})[name] = None
    if not measures:
        return "No small-sample correction was used."
    listed = "; ".join(f"{correction} ({', '.join(names)})" for correction, names in measures.items())
    return f"Small-sample corrections were used where needed: {listed}."


def _blocks(rows: Sequence[Row]) -> Iterator[dict[str, list[Row]]]:
    """Gather the rows of each measure at each time, by their kind."""
    found: dict[tuple[str, Any], dict[str, list[Row]]] = {}
    for row in rows:
        block = found.setdefault((row.measure, None if math.isnan(row.time) else row.time), {})
        block.setdefault(row.kind, []).append(row)
    return iter(found.values())


def count_lines(rows: Sequence[Row], description: Words, are_whole: bool) -> Iterator[list[str]]:
    """Yield each count's title and cells. Only rows that `are_whole` follow-ups have shares, or censorings."""
    by_title = {description.title(block["arm"][0]): [row.estimate for row in block["arm"]] for block in _blocks(rows)}
    sizes = by_title.pop(description.subjects)
    yield [description.subjects, *map(count_text, sizes)]
    if are_whole:
        by_title["Censored"] = [round(size - sum(own), 9) for size, *own in zip(sizes, *by_title.values(), strict=True)]
    for title, counts in by_title.items():
        proportions = [
            f" ({count / size:.1%})" if size and are_whole else "" for count, size in zip(counts, sizes, strict=True)
        ]
        yield [title, *(count_text(count) + proportion for count, proportion in zip(counts, proportions, strict=True))]


class _Block:
    """The lines of one measure at one time. Each p-value is beside, or beneath, the estimates that it tests."""

    def __init__(self, by_kind: dict[str, list[Row]], description: Words, decimals: int | None, marks: Marks) -> None:
        self.by_kind = by_kind
        self.style = Style([row for rows in by_kind.values() for row in rows], description, decimals)
        self.marks = marks

    def _estimates(self, kind: str, count: int = 1) -> list[str]:
        return [self.marks(self.style.text(row), row) for row in self.by_kind.get(kind, [])] or [""] * count

    def _tests(self, kind: str) -> list[str]:
        return [self.marks(p_text(row.p) or "NE", row) for row in self.by_kind.get(kind, [])]

    def _p_values(self, *kinds: str) -> list[str]:
        """Return each arm's p-value for kinds of contrast that test one hypothesis, of which some may be refused."""
        by_arm = zip(*(self.by_kind[kind] for kind in kinds if kind in self.by_kind), strict=True)
        return [max(p_text(row.p) for row in rows) for rows in by_arm]

    def _refined(self) -> list[str]:
        """Return the kinds of contrast that are stratified or adjusted."""
        return [kind for kind in self.by_kind if kind.startswith(("stratified", "adjusted"))]

    def of_two_arms(self) -> Iterator[list[str]]:
        estimates = [*self._estimates("arm", 2), *self._estimates("difference"), *self._estimates("ratio")]
        yield [self.style.title, *estimates, *(self._tests("test") or self._p_values("difference", "ratio") or [""])]
        for kind in self._refined():
            how, contrast = kind.split()
            cells = [*self._estimates(kind), ""] if contrast == "difference" else ["", *self._estimates(kind)]
            yield [f"  {how}", "", "", *cells, *self._p_values(kind)]

    def of_several_arms(self, arms: int) -> Iterator[list[str]]:
        plain: list[str] = [kind for kind in ("difference", "ratio") if kind in self.by_kind]
        leading = self._estimates("arm") if "arm" in self.by_kind else ["", *self._estimates("ratio", arms - 1)]
        yield [self.style.title, *leading, *(self._tests("test") or [""])]
        for kind in plain if "arm" in self.by_kind else ():
            yield [f"  {kind}", "", *self._estimates(kind), ""]
        if against := self._tests("pairwise test") or [p or "NE" for p in self._p_values(*plain)]:
            yield ["  p against the reference", "", *against, ""]
        for kind in self._refined():
            yield [f"  {kind}", "", *self._estimates(kind), ""]
            yield [f"  {kind.split()[0]} p", "", *(p or "NE" for p in self._p_values(kind)), ""]


def lines(
    rows: Sequence[Row], arms: int, description: Words, are_whole: bool, decimals: int | None, marks: Marks
) -> Iterator[list[str]]:
    """Yield the table's lines. Two arms have columns for the difference and the ratio, and more arms have lines."""
    for line in count_lines([row for row in rows if row.measure in COUNTS], description, are_whole):
        yield [*line, *[""] * (3 if arms == 2 else 1)]
    for by_kind in _blocks([row for row in rows if row.measure not in COUNTS]):
        block = _Block(by_kind, description, decimals, marks)
        yield from block.of_two_arms() if arms == 2 else block.of_several_arms(arms)
