"""Writing numbers as text, and choosing their numbers of decimal places.

Adding 0.0 to a number, as several of these functions do, turns −0.0 into 0.0.
"""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


def show(value: Any, decimals: int | None = None, *, digits: int = 5, infinite: str | None = None) -> str:
    """Write a number to `digits` significant digits, or to `decimals` places if that is given.

    A number that those places would round to 0 is written in scientific notation. `infinite` is the word for an
    infinite value. Integers, and anything that is not a number, are written as they are.
    """
    if not isinstance(value, Real):
        return str(value)
    number = float(value)
    if math.isinf(number) and infinite:
        return infinite
    if isinstance(value, Integral) or not math.isfinite(number):
        return str(value)
    if decimals is None:
        return f"{number:.0f}" if 10**digits - 1 <= abs(number) < 1e12 else f"{number + 0.0:.{digits}g}"
    rounds_to_zero = number != 0 and round(number, decimals) == 0
    return f"{number:.{decimals}e}" if rounds_to_zero else f"{number:.{decimals}f}"


def percent(alpha: float) -> str:
    """Write the confidence level 1 − α, such as "95%"."""
    return f"{100 * (1 - alpha):.10g}%"


def p_text(p: float, equals: str = "") -> str:
    """Write a p-value, or nothing for NaN. The prefix `equals` goes before a value, but not before "<0.0001"."""
    if math.isnan(p):
        return ""
    return "<0.0001" if p < 1e-4 else f"{equals}{p:.{3 if p >= 0.01 else 4}f}"


def places_for(values: Iterable[float], digits: int = 3) -> int:
    """Return the decimal places that show the largest of some numbers to `digits` digits, or 0 if all are whole."""
    sizes = [abs(value) for value in values if math.isfinite(value)]
    if not any(size % 1 for size in sizes):
        return 0
    return max(digits - 1 - math.floor(math.log10(max(sizes))), 0)


def ratio_places(estimate: float, lower: float, upper: float) -> int:
    """Return the decimal places for a ratio and its limits.

    There are at least two, and enough to show two digits of the interval's width and one digit of the estimate.
    """
    width = upper - lower
    # The factor stops `places_for` from taking the width as a whole number.
    return max(2, places_for([width * (1 + 1e-9)], 2) if width > 0 else 2, places_for([estimate], 1))


def significant_places(estimate: float, lower: float, upper: float) -> int:
    """Return the decimal places that show three digits of an estimate, and two of its interval's width.

    If the estimate is 0 or is not finite, a limit takes its role.
    """
    size = next((abs(value) for value in (estimate, lower, upper) if 0 < abs(value) < math.inf), 0.0)
    return max(places_for([size * (1 + 1e-9)]), places_for([(upper - lower) * (1 + 1e-9)], 2))


def interval_text(
    numbers: Iterable[float], places: int, unit: str = "", side: str = "two-sided", infinite: str = "NE"
) -> str:
    """Write "estimate (lower, upper)", or a one-sided form of it.

    NaN and −∞ are written NE, for not estimable, and +∞ is written as the word `infinite`.
    """

    def text(value: float) -> str:
        if math.isfinite(value):
            return f"{round(value, places) + 0.0:.{places}f}"
        return infinite if value == math.inf else "NE"

    estimate, lower, upper = map(text, numbers)
    if estimate == lower == upper == "NE":
        return "NE"
    limits = {"two-sided": f"{lower}, {upper}", "less": f"≤ {upper}", "greater": f"≥ {lower}"}[side]
    return f"{estimate} ({limits})" if estimate in ("NE", infinite) else f"{estimate}{unit} ({limits})"


def count_text(count: float) -> str:
    """Write a count, which is fractional if the weights are."""
    return f"{count:.0f}" if count % 1 == 0 else f"{count:.1f}"


def time_text(time: float) -> str:
    """Write a time in full if it is short, and otherwise rounded, as an observed time may have many digits."""
    exact = show(time, digits=12)
    if len(exact) <= 7:
        return exact
    return show(time, digits=4) if time < 1000 else f"{time:.0f}"


def minus_log2_p(p: float, statistic: float, degrees: int = 1) -> float:
    """Return −log₂ p, for the column of that name.

    If p has underflowed to 0, it is taken from the leading term of the χ² tail, x^(k/2 − 1) exp(−x) / Γ(k/2), where x
    is half the statistic and k is its `degrees` of freedom.
    """
    if p > 0 or statistic == math.inf:
        return abs(math.log2(p)) if p else math.inf
    half = statistic / 2
    return (half - (degrees / 2 - 1) * math.log(half) + math.lgamma(degrees / 2)) / math.log(2)


def check_decimals(decimals: Any) -> None:
    if decimals is not None and (not isinstance(decimals, Integral) or int(decimals) < 0):
        raise ValueError(f"`decimals` must be a whole number of places, or None, not {decimals!r}.")
