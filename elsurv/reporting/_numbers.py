"""Numbers as text."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


def show(value: Any, decimals: int | None = None, *, digits: int = 5, infinite: str | None = None) -> str:
    """Format a number to significant digits, or to `decimals` places unless that would print it as 0."""
    if not isinstance(value, Real):
        return str(value)
    number = float(value)
    if math.isinf(number) and infinite:
        return infinite
    if isinstance(value, Integral) or not math.isfinite(number):
        return str(value)
    if decimals is None:
        return f"{number:.0f}" if 10**digits - 1 <= abs(number) < 1e12 else f"{number + 0.0:.{digits}g}"
    return f"{number:.{decimals}{'e' if number and not round(number, decimals) else 'f'}}"


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def p_text(p: float, equals: str = "") -> str:
    """Write a p-value, after the sign `equals` unless it is only a bound."""
    if math.isnan(p):
        return ""
    return "<0.0001" if p < 1e-4 else f"{equals}{p:.{3 if p >= 0.01 else 4}f}"


def places_for(values: Iterable[float], digits: int = 3) -> int:
    """Return the decimal places that give the largest of some numbers these digits, or none if all are whole."""
    sizes = [abs(value) for value in values if math.isfinite(value)]
    if not any(size % 1 for size in sizes):
        return 0
    return max(digits - 1 - math.floor(math.log10(max(sizes))), 0)


def ratio_places(estimate: float, lower: float, upper: float) -> int:
    """Return two places, or enough for two digits of the interval's width, and one of an estimate that is near 0."""
    width = upper - lower
    return max(2, places_for([width * (1 + 1e-9)], 2) if width > 0 else 2, places_for([estimate], 1))


def significant_places(estimate: float, lower: float, upper: float) -> int:
    """Return the places for three digits of an estimate, or of a limit if it has none, and two of the width."""
    size = next((abs(value) for value in (estimate, lower, upper) if 0 < abs(value) < math.inf), 0.0)
    return max(places_for([size * (1 + 1e-9)]), places_for([(upper - lower) * (1 + 1e-9)], 2))


def interval_text(
    numbers: Iterable[float], places: int, unit: str = "", side: str = "two-sided", infinite: str = "NE"
) -> str:
    """Write "estimate (lower, upper)", or one side of it. NaN is written NE, for not estimable."""
    estimate, lower, upper = (
        f"{round(value, places) + 0.0:.{places}f}" if math.isfinite(value) else infinite if value == math.inf else "NE"
        for value in numbers
    )
    if estimate == lower == upper == "NE":
        return "NE"
    limits = {"two-sided": f"{lower}, {upper}", "less": f"≤ {upper}", "greater": f"≥ {lower}"}[side]
    return f"{estimate}{unit * (estimate not in ('NE', infinite))} ({limits})"


def count_text(count: float) -> str:
    """Write a count, which is fractional if the weights are."""
    return f"{count:.0f}" if count % 1 == 0 else f"{count:.1f}"


def brief(time: float) -> str:
    """Write a time, which may be an observed one with many digits."""
    whole = show(time, digits=12)
    return whole if len(whole) <= 7 else show(time, digits=4) if time < 1000 else f"{time:.0f}"


def surprise(p: float, statistic: float, degrees: int = 1) -> float:
    """Return −log₂ p, from the leading term of the χ² tail where p has underflowed."""
    if p > 0 or statistic == math.inf:
        return abs(math.log2(p)) if p else math.inf
    half = statistic / 2
    return (half - (degrees / 2 - 1) * math.log(half) + math.lgamma(degrees / 2)) / math.log(2)


def check_decimals(decimals: Any) -> None:
    if decimals is not None and (not isinstance(decimals, Integral) or int(decimals) < 0):
        raise ValueError(f"`decimals` must be a whole number of places, or None, not {decimals!r}.")
