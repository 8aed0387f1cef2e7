"""Type aliases that every part of the package may use."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

Progress = Callable[[float], None]
"""Called during long work with the share of it that is done."""

Facts = list[tuple[str, str]]
"""The lines at the head of a summary, as (subject, text)."""
