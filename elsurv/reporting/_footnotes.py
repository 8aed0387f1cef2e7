"""The footnotes of a page for a journal.

They are made from the fit's warnings, which were written for the analyst. A reader has never seen the code, and wants
round numbers, so the text is reworded first.
"""

import re
from collections.abc import Iterable

from elsurv.reporting._numbers import time_text

_CODE_OR_LONG_NUMBER = re.compile(
    r"""(?<!\w)'[^']*' | "[^"]*"  # The user's own labels, which stay as they are.
    | (?P<number>\d+\.\d{3,}(?:e[-+]\d+)?)
    | (?P<call>\b[a-z_]+\([-+\d.e]+[^()]*\))
    | (?P<keyword>\b[a-z]+)=
    | `(?P<name>[^`]*)`""",
    re.VERBOSE,
)


def _in_words(match: re.Match[str]) -> str:
    """Return the replacement for one match. A quoted label is returned as it is."""
    if match["number"]:
        return time_text(float(match["number"]))
    if match["call"]:
        return "this measure"
    if match["keyword"]:
        return f"the {match['keyword']} "
    return match["name"] or match[0]


def for_reader(cause: str) -> str:
    """Round the numbers in a warning's cause, and put words for any code in it."""
    text = _CODE_OR_LONG_NUMBER.sub(_in_words, cause)
    return text[:1].upper() + text[1:]


class Footnotes:
    """The footnotes of one page, numbered in the order in which its table first cites them."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def mark(self, causes: Iterable[str]) -> str:
        """Record a footnote for each cause, and return the text that cites them, such as " [1, 3]"."""
        numbers = sorted({self._numbers.setdefault(for_reader(cause), len(self._numbers) + 1) for cause in causes})
        return f" [{', '.join(map(str, numbers))}]" if numbers else ""

    def lines(self) -> list[str]:
        return [f"[{number}] {note}" for note, number in self._numbers.items()]
