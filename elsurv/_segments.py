"""Many arrays of unequal length, laid end to end so that one numpy call works on them all."""

import functools
from collections.abc import Callable
from typing import Literal

import numpy as np

from elsurv._types import Array

Places = Array | slice

_FEW = 4  # So few segments are taken one at a time, and more are padded into the rows of a matrix.
_LONG = 2000  # Values from which it also pays to search those few one at a time.


class Segments:
    """Segment i holds the places from `starts[i]` to `stops[i]` − 1 of a long array, and may be empty.

    Methods work along the first axis. Places are always those of the long array.
    """

    def __init__(self, sizes: Array, stops: Array | None = None) -> None:
        self.sizes = sizes
        self.count = len(sizes)
        self.stops: Array = np.add.accumulate(sizes) if stops is None else stops
        self.starts: Array = self.stops - sizes
        self.total: int = self.stops.item(-1) if self.count else 0
        self._has_empty = np.count_nonzero(sizes) < self.count

    @staticmethod
    @functools.lru_cache(maxsize=512)
    def one(size: int) -> "Segments":
        """Return a single segment. A small fit asks for many, so they are shared: never write to a segment's arrays."""
        return Segments(np.array([size]))

    @classmethod
    def of(cls, owner: Array, count: int) -> "Segments":
        """Return the segments of `count` codes, from the sorted code of each place."""
        if count == 1:
            return cls.one(len(owner))
        edges = owner.searchsorted(np.arange(count + 1))
        return cls(edges[1:] - edges[:-1], edges[1:])

    @property
    def owner(self) -> Array:
        """The segment that each place is in."""
        return np.arange(self.count).repeat(self.sizes)

    @property
    def ends(self) -> Array:
        """The last place in each segment."""
        return self.stops - 1

    def slice(self, i: int) -> slice:
        return slice(self.starts[i], self.stops[i])

    def spread(self, values: Array) -> Array:
        """Give each place its segment's value."""
        return values.repeat(self.sizes, axis=0)

    def counted_from(self, firsts: Array) -> Array:
        """Number each segment's places upward from its own first number."""
        return np.asarray(np.arange(self.total) + (firsts - self.starts).repeat(self.sizes))

    def take(self, which: Array) -> tuple[Array, "Segments"]:
        """Return the places of some segments, which may repeat, and their segments once those places are taken."""
        taken = Segments(self.sizes[which])
        return taken.counted_from(self.starts[which]), taken

    def among(self, places: Array) -> "Segments":
        """Return the segments that are left when only these increasing places are taken."""
        if self.count == 1:
            return self.one(len(places))
        stops = places.searchsorted(self.stops)
        sizes = stops.copy()
        sizes[1:] -= stops[:-1]
        return Segments(sizes, stops)

    def merged(self, runs: "Segments") -> "Segments":
        """Join each run of neighbouring segments into one."""
        return self.one(self.total) if runs.count == 1 else Segments(runs.sum(self.sizes))

    def batches(self, most: int) -> list[Array]:
        """Split the segments' numbers into runs of about `most` places. A longer segment starts a run of its own."""
        if self.total <= most:
            return [np.arange(self.count)] if self.count else []
        return np.split(np.arange(self.count), np.flatnonzero(np.diff(self.stops // most)) + 1)

    # One result for each segment

    def reduce(self, operation: np.ufunc, values: Array, empty: float) -> Array:
        """Combine each segment's values. One that has none gives `empty`."""
        if not self._has_empty:
            return operation.reduceat(values, self.starts)
        is_filled = self.sizes > 0
        filled = operation.reduceat(values, self.starts[is_filled])
        result = np.full((self.count, *values.shape[1:]), empty, dtype=filled.dtype)
        result[is_filled] = filled
        return result

    def sum(self, values: Array) -> Array:
        return self.reduce(np.add, values, 0)

    def dot(self, left: Array, right: Array) -> Array:
        """Return each segment's Σ left × right."""
        return np.einsum("i...,i...->...", left, right)[None] if self.count == 1 else self.sum(left * right)

    def max(self, values: Array) -> Array:
        return self.reduce(np.maximum, values, -np.inf)

    def min(self, values: Array) -> Array:
        return self.reduce(np.minimum, values, np.inf)

    def any(self, marks: Array) -> Array:
        return self.reduce(np.logical_or, marks, False)

    def first(self, marks: Array) -> Array:
        """Return each segment's first marked place, or −1."""
        marked = np.concatenate([marks.nonzero()[0], [self.total]])
        found = marked[marked.searchsorted(self.starts)]
        return np.where(found < self.stops, found, -1)

    def last(self, marks: Array) -> Array:
        """Return each segment's last marked place, or −1."""
        marked = np.concatenate([[-1], marks.nonzero()[0]])
        found = marked[marked.searchsorted(self.stops) - 1]
        return np.where(found >= self.starts, found, -1)

    def argmin(self, values: Array) -> Array:
        """Return the first place of each segment's least value."""
        return self.first(values == self.spread(self.min(values)))

    def products(self, left: Array, right: Array) -> Array:
        """Return each segment's (a, b) matrix product left′ right, of (places, a) and (places, b) values."""
        if self.count <= _FEW or left.shape[1] * right.shape[1] > _FEW**2:
            parts = map(slice, self.starts.tolist(), self.stops.tolist())
            return np.array([left[part].T @ right[part] for part in parts])
        return self.sum(left[:, :, None] * right[:, None])

    # One result for each place

    @functools.cached_property
    def _matrices(self) -> list[tuple[Places, Array, tuple[int, int]]]:
        """For the segments of about one size: their places, and where those are in a matrix of this shape."""
        size_class = np.frexp(self.sizes)[1]
        matrices = []
        for value in np.unique(size_class[self.sizes > 0]):
            places, rows = self.take(np.flatnonzero(size_class == value))
            width = int(rows.sizes.max())
            matrices.append((as_slice(places), rows.counted_from(width * np.arange(rows.count)), (rows.count, width)))
        return matrices

    def _along(self, function: Callable[[Array], Array], values: Array, filler: float) -> Array:
        """Apply a function that works along the second axis to each segment, padded at its end with `filler`.

        Running sums are taken in this way, as one sum through all the segments would lose a small one's digits.
        """
        if self.count == 1 or not self.total:
            return np.asarray(function(values[None])[0])
        if self.count <= _FEW:
            parts = map(slice, self.starts.tolist(), self.stops.tolist())
            return np.concatenate([function(values[None, part])[0] for part in parts])
        if self.total == self.count * self.sizes.max():
            return function(values.reshape(self.count, -1, *values.shape[1:])).reshape(values.shape)
        result = None
        for places, cells, shape in self._matrices:
            matrix = np.full((shape[0] * shape[1], *values.shape[1:]), filler, dtype=values.dtype)
            matrix[cells] = values[places]
            found = function(matrix.reshape(*shape, *values.shape[1:])).reshape(matrix.shape).take(cells, axis=0)
            result = np.empty(values.shape, dtype=found.dtype) if result is None else result
            result[places] = found
        assert result is not None
        return result

    def running(self, operation: np.ufunc, values: Array) -> Array:
        """Combine each value with those before it in its segment."""
        return self._along(lambda rows: operation.accumulate(rows, axis=1), values, 0)

    def from_end(self, values: Array, operation: np.ufunc = np.add, neutral: float = 0) -> Array:
        """Sum each value with those after it in its segment, or combine them by another operation."""
        return self._along(lambda rows: operation.accumulate(rows[:, ::-1], axis=1)[:, ::-1], values, neutral)

    def lagged(self, values: Array, first: float) -> Array:
        """Move every value one place later. For a survival curve and `first` = 1, this is S just before each time."""
        moved = np.empty_like(values)
        moved[1:] = values[:-1]
        moved[self.starts[self.sizes > 0] if self._has_empty else self.starts] = first
        return moved

    def _is_sorted(self, values: Array) -> bool:
        """Say whether many segments are in order already, as a screen's are. A few are sorted without asking."""
        return self.count > _FEW and bool((self.lagged(values, 0) <= values).all())

    def sort(self, values: Array) -> Array:
        """Sort each segment's floats, or its unsigned integers."""
        if self._is_sorted(values):
            return values.copy()
        return self._along(np.sort, values, np.nan if values.dtype.kind == "f" else 256**values.itemsize - 1)

    def argsort(self, values: Array) -> Array:
        """Return the places that sort each segment's floats."""
        if self._is_sorted(values):
            return np.arange(self.total)
        order = self._along(np.argsort, values, np.nan)
        return order if self.count == 1 else order + self.spread(self.starts)


class Sorted:
    """Values that increase within each segment, ready to be searched."""

    def __init__(self, values: Array, segments: Segments) -> None:
        self.values = values
        self.segments = segments

    @functools.cached_property
    def _keys(self) -> Array:
        return _pairs(self.segments.owner, self.values)

    def search(self, segment: Array | int, queries: Array, side: Literal["left", "right"] = "left") -> Array:
        """Return the place at which each query would go in its own segment, as `searchsorted` does."""
        if self.segments.count == 1:
            return self.values.searchsorted(queries, side)
        if isinstance(segment, int):
            part = self.segments.slice(segment)
            return np.asarray(part.start + self.values[part].searchsorted(queries, side))
        if self.segments.count <= _FEW and len(queries) + len(self.values) > _LONG:
            places = np.empty(len(queries), dtype=np.intp)
            for i in range(self.segments.count):
                is_own = segment == i
                places[is_own] = self.search(i, queries[is_own], side)
            return places
        return self._keys.searchsorted(_pairs(segment, queries), side)


def _pairs(segment: Array, values: Array) -> Array:
    """Return complex numbers, which numpy orders by their real part and then their imaginary one."""
    pairs = np.empty(values.shape, dtype=np.complex128)
    pairs.real = segment
    pairs.imag = values
    return pairs


def inserted(values: Array, at: Array, new: Array | float) -> Array:
    """Put new values before the places that they are `at`, which are in order. `np.insert` takes far longer."""
    places = at + np.arange(len(at))
    is_old = np.ones(len(values) + len(at), dtype=bool)
    is_old[places] = False
    result = np.empty((len(is_old), *values.shape[1:]), dtype=values.dtype)
    result[is_old] = values
    result[places] = new
    return result


def as_slice(places: Array) -> Places:
    """Return increasing places as a slice if they are one run, so that taking them copies nothing."""
    is_run = len(places) and places.item(-1) - places.item(0) + 1 == len(places)
    return slice(places.item(0), places.item(-1) + 1) if is_run else places


def true_indices(marks: Array | np.bool_) -> list[int]:
    """List the numbers of the marked places, or rows, for a loop over the few that need something said or done."""
    numbers: list[int] = np.asarray(marks).nonzero()[0].tolist()
    return numbers


def grouped(codes: Array, count: int) -> tuple[Array, Segments]:
    """Return the stable order that sorts codes below `count`, and the segment of each code."""
    order = codes.astype(np.min_scalar_type(count), copy=False).argsort(kind="stable")  # Short integers sort fastest.
    return order, Segments(np.bincount(codes, minlength=count))


def in_order(segment: Array, values: Array) -> Array:
    """Return the stable order by segment and then value. It is quick where they come in a few sorted runs."""
    is_one = not len(segment) or segment.min() == segment.max()
    return (values if is_one else _pairs(segment, values)).argsort(kind="stable")
