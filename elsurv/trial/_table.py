"""The report's rows as a table that a reader of trials expects."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from elsurv.reporting._numbers import interval_text, p_text, places_for, show
from elsurv.trial._analysis import Row

COUNTS = ("subjects", "events", "competing_events")
TESTS = ("logrank", "combined", "logrank_classical")
SMALL_SAMPLE_MARK = "†"

_TITLES = {
    "subjects": "Subjects",
    "events": "Events",
    "competing_events": "Competing events",
    "median": "Median",
    "survival": "Survival at {time}",
    "incidence": "Incidence at {time}",
    "rmst": "RMST to {time}",
    "time_lost": "Time lost to {time}",
    "average_hazard": "Average hazard to {time}",
    "hazard_ratio": "Hazard ratio",
    "logrank": "Log-rank test",
    "combined": "Combined test",
    "logrank_classical": "Classical log-rank test",
}


def brief(time: float) -> str:
    """Write a horizon, which by default is an observed time with many digits."""
    whole = show(time, digits=12)
    return whole if len(whole) <= 7 else show(time, digits=4) if time < 1000 else f"{time:.0f}"


def title(row: Row) -> str:
    return _TITLES[row.measure].format(time=brief(row.time))


def rate_unit(rows: Sequence[Row]) -> float:
    """Return the round amount of time that gives the largest average hazard one digit before the point, or two."""
    rates = [
        row.estimate
        for row in rows
        if (row.measure, row.kind) == ("average_hazard", "arm") and 0 < row.estimate < math.inf
    ]
    return float(10 ** max(-math.floor(math.log10(max(rates))), 0)) if rates else 1.0


class Style:
    """How the rows of one measure at one time are written: in what unit, and to how many places."""

    def __init__(self, rows: Sequence[Row], rate_per: float, decimals: int | None) -> None:
        measure = rows[0].measure
        is_share = measure in ("survival", "incidence")
        self.scale = 100.0 if is_share else rate_per if measure == "average_hazard" else 1.0
        self.unit = "%" if is_share else ""
        self.title = title(rows[0]) + (f", per {rate_per:,.0f}" if measure == "average_hazard" and rate_per > 1 else "")
        self.decimals = decimals
        own = [
            self.scale * value for row in rows if row.kind != "ratio" for value in (row.estimate, row.lower, row.upper)
        ]
        estimates = [self.scale * row.estimate for row in rows if row.kind != "ratio"]
        if not any(0 < abs(value) < math.inf for value in estimates):  # As when no median is reached.
            estimates = own
        widths = [self.scale * (row.upper - row.lower) for row in rows if row.kind != "ratio"]
        # Three digits of the largest estimate, and at least two of the narrowest interval.
        narrowest = min((width for width in widths if 0 < width < math.inf), default=0)
        places = max(
            1 if is_share else places_for([value + 1e-9 * value for value in estimates]),
            places_for([narrowest * (1 + 1e-9)], 2),
        )
        self.places = places if any(value % 1 for value in own if math.isfinite(value)) or is_share else 0

    def text(self, row: Row) -> str:
        if row.measure in COUNTS:
            return f"{row.estimate:.0f}" if row.estimate % 1 == 0 else f"{row.estimate:.1f}"
        numbers = row.estimate, row.lower, row.upper
        if row.kind == "ratio":
            if row.measure == "median":  # A 0 is a time divided by one that is not reached.
                numbers = row.estimate or math.nan, row.lower or math.nan, row.upper
            # Two digits of the interval's width, and one of an estimate that would otherwise show as 0.
            width = row.upper - row.lower
            places = max(2, places_for([width * (1 + 1e-9)], 2) if width > 0 else 2, places_for([row.estimate], 1))
            return interval_text(numbers, places if self.decimals is None else self.decimals)
        return interval_text(
            [self.scale * value for value in numbers],
            self.places if self.decimals is None else self.decimals,
            self.unit,
        )


def blocks(rows: Sequence[Row]) -> list[list[Row]]:
    """Gather the rows of each measure at each time, with the hazard ratio ahead of the rank tests."""
    found: dict[tuple[str, Any], list[Row]] = {}
    for row in sorted(rows, key=lambda row: row.measure in TESTS):
        found.setdefault((row.measure, None if math.isnan(row.time) else row.time), []).append(row)
    return list(found.values())


Mark = Callable[[str, Row], str]


def lines(
    rows: Sequence[Row], arms: int, rate_per: float, decimals: int | None, mark: Mark, unit: str
) -> Iterator[list[str]]:
    """Yield the table's lines. Two arms have columns for the difference and the ratio, and more arms have lines.

    `unit` is the title of the count of subjects.
    """
    for block in blocks(rows):
        style = Style(block, rate_per, decimals)
        if block[0].measure == "subjects":
            style.title = unit
        by_kind: dict[str, list[Row]] = {}
        for row in block:
            by_kind.setdefault(row.kind, []).append(row)

        def cells(kind: str, count: int, by_kind: dict[str, list[Row]] = by_kind, style: Style = style) -> list[str]:
            return [mark(style.text(row), row) for row in by_kind.get(kind, [])] or [""] * count

        tests = [mark(p_text(row.p) or "NE", row) for row in by_kind.get("test", [])]
        kinds = [kind for kind in by_kind if kind not in ("arm", "test")]
        if arms == 2:
            paired = [p_text(row.p) for row in block if row.kind in ("difference", "ratio")]
            yield [
                style.title,
                *cells("arm", 2),
                *cells("difference", 1),
                *cells("ratio", 1),
                max([*tests, *paired, ""]),
            ]
            for kind in (kind for kind in kinds if " " in kind):
                yield [f"  {kind.split()[0]}", "", "", *cells(kind, 1), "", p_text(by_kind[kind][0].p)]
        elif "arm" not in by_kind:
            yield [style.title, "", *cells("ratio", arms - 1), *(tests or [""])]
        else:
            yield [style.title, *cells("arm", arms), *(tests or [""])]
            for kind in kinds:
                yield [f"  {kind}", "", *cells(kind, arms - 1), ""]
        if arms > 2 and kinds:
            plain = by_kind.get("difference", by_kind["ratio"])
            yield ["  p against the reference", "", *(p_text(row.p) or "NE" for row in plain), ""]
