"""Ragged arrays: many arrays of unequal length, laid end to end so that one numpy call works on them all.

Each of the short arrays is a segment of the long one. For example, the risk tables of a thousand data sets are stored
as one table with a thousand segments. `Segments` records where the segments lie, and computes sums, running sums and
sorts within each. `SortedSegments` searches within them. A few functions on arrays of indices follow.
"""

import functools
from collections.abc import Callable
from typing import Literal

import numpy as np

from elsurv._types import Array

Indexer = Array | slice
Side = Literal["left", "right"]

_MAX_LOOPED_SEGMENTS = 4  # Up to this many segments are handled in a loop. More are copied into the rows of a matrix.
_MIN_LOOPED_SEARCH = 2000  # With more values and queries than this, it also pays to search those few in a loop.


class Segments:
    """A partition of a long array into consecutive segments, any of which may be empty.

    The methods take the long array as an argument, and work along its first axis. A position is always an index into
    the long array, never into one segment.

    Attributes
    ----------
    count : int
        The number of segments.
    sizes, starts, stops : (count,) arrays
        Segment i has `sizes[i]` elements, at the positions from `starts[i]` to `stops[i]` − 1. The constructor computes
        `stops` unless the caller has it already.
    total : int
        The length of the long array.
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
    def single(size: int) -> "Segments":
        """Return a single segment. A small fit needs many, so they are cached and shared: never modify their arrays."""
        return Segments(np.array([size]))

    @classmethod
    def from_labels(cls, owner: Array, count: int) -> "Segments":
        """Return `count` segments, given the segment number of each position. Those numbers must be sorted."""
        if count == 1:
            return cls.single(len(owner))
        edges = owner.searchsorted(np.arange(count + 1))
        return cls(edges[1:] - edges[:-1], edges[1:])

    @property
    def labels(self) -> Array:
        """The (total,) number of the segment that each position is in."""
        return np.arange(self.count).repeat(self.sizes)

    @property
    def ends(self) -> Array:
        """The (count,) last position in each segment."""
        return self.stops - 1

    def slice(self, i: int) -> slice:
        return slice(self.starts[i], self.stops[i])

    def spread(self, values: Array) -> Array:
        """Repeat each segment's value at all of its positions, which turns (count, ...) values into (total, ...)."""
        return values.repeat(self.sizes, axis=0)

    def counted_from(self, firsts: Array) -> Array:
        """Return (total,) consecutive integers that start again in each segment i from `firsts[i]`."""
        return np.asarray(np.arange(self.total) + (firsts - self.starts).repeat(self.sizes))

    def take(self, indices: Array) -> tuple[Array, "Segments"]:
        """Select some segments, which may repeat.

        Return their positions in the long array, and the segments of the new array that indexing by those gives.
        """
        taken = Segments(self.sizes[indices])
        return taken.counted_from(self.starts[indices]), taken

    def among(self, positions: Array) -> "Segments":
        """Return the segments of the shorter array that keeps only these increasing positions."""
        if self.count == 1:
            return self.single(len(positions))
        stops = positions.searchsorted(self.stops)
        sizes = stops.copy()
        sizes[1:] -= stops[:-1]
        return Segments(sizes, stops)

    def merged(self, runs: "Segments") -> "Segments":
        """Join neighbouring segments. `runs` partitions the segments themselves, and each of its runs becomes one."""
        return self.single(self.total) if runs.count == 1 else Segments(runs.sum(self.sizes))

    def batches(self, most: int) -> list[Array]:
        """Split the segment numbers into consecutive batches, each of which covers about `most` positions.

        A segment that is longer than that starts a new batch.
        """
        if self.total <= most:
            return [np.arange(self.count)] if self.count else []
        return np.split(np.arange(self.count), np.flatnonzero(np.diff(self.stops // most)) + 1)

    # One result for each segment

    def reduce(self, operation: np.ufunc, values: Array, empty: float) -> Array:
        """Reduce each segment's values by a ufunc, such as `np.add`. An empty segment gives `empty`."""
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

    def any(self, mask: Array) -> Array:
        return self.reduce(np.logical_or, mask, False)

    def first(self, mask: Array) -> Array:
        """Return the first position in each segment at which a boolean mask is true, or −1 if there is none."""
        true_positions = np.concatenate([mask.nonzero()[0], [self.total]])
        next_true = true_positions[true_positions.searchsorted(self.starts)]
        return np.where(next_true < self.stops, next_true, -1)

    def last(self, mask: Array) -> Array:
        """Return the last position in each segment at which a boolean mask is true, or −1 if there is none."""
        true_positions = np.concatenate([[-1], mask.nonzero()[0]])
        last_true = true_positions[true_positions.searchsorted(self.stops) - 1]
        return np.where(last_true >= self.starts, last_true, -1)

    def argmin(self, values: Array) -> Array:
        """Return the first position at which each segment has its smallest value."""
        return self.first(values == self.spread(self.min(values)))

    def products(self, left: Array, right: Array) -> Array:
        """Return each segment's matrix product left′ right, as (count, a, b), from (total, a) and (total, b) values."""
        if self.count <= _MAX_LOOPED_SEGMENTS or left.shape[1] * right.shape[1] > _MAX_LOOPED_SEGMENTS**2:
            slices = map(slice, self.starts.tolist(), self.stops.tolist())
            return np.array([left[span].T @ right[span] for span in slices])
        return self.sum(left[:, :, None] * right[:, None])

    # One result for each position

    @functools.cached_property
    def _matrices(self) -> list[tuple[Indexer, Array, tuple[int, int]]]:
        """A plan for copying the segments into the rows of a few matrices, one for each power of 2 in their sizes.

        Grouping by size keeps every row at least half full. Each entry holds the positions of those segments in the
        long array, their positions in the flattened matrix, and the shape of the matrix.
        """
        size_class = np.frexp(self.sizes)[1]
        matrices = []
        for value in np.unique(size_class[self.sizes > 0]):
            positions, rows = self.take(np.flatnonzero(size_class == value))
            width = int(rows.sizes.max())
            matrix_positions = rows.counted_from(width * np.arange(rows.count))
            matrices.append((as_slice(positions), matrix_positions, (rows.count, width)))
        return matrices

    def _apply_by_segment(self, function: Callable[[Array], Array], values: Array, filler: float) -> Array:
        """Apply a function to each segment. The function takes a matrix, and works along each of its rows.

        A segment that is shorter than its row is followed by `filler`. Running sums are taken in this way because one
        sum through all the segments would lose the digits of a small segment that follows a large one.
        """
        if self.count == 1 or not self.total:
            return np.asarray(function(values[None])[0])
        if self.count <= _MAX_LOOPED_SEGMENTS:
            slices = map(slice, self.starts.tolist(), self.stops.tolist())
            return np.concatenate([function(values[None, span])[0] for span in slices])
        if self.total == self.count * self.sizes.max():  # Segments of equal size already form a matrix.
            return function(values.reshape(self.count, -1, *values.shape[1:])).reshape(values.shape)
        result = None
        for positions, matrix_positions, shape in self._matrices:
            matrix = np.full((shape[0] * shape[1], *values.shape[1:]), filler, dtype=values.dtype)
            matrix[matrix_positions] = values[positions]
            output = function(matrix.reshape(*shape, *values.shape[1:]))
            output = output.reshape(matrix.shape).take(matrix_positions, axis=0)
            result = np.empty(values.shape, dtype=output.dtype) if result is None else result
            result[positions] = output
        assert result is not None
        return result

    def running(self, operation: np.ufunc, values: Array) -> Array:
        """Accumulate the values within each segment by a ufunc. With `np.add`, this is a cumulative sum."""
        return self._apply_by_segment(lambda rows: operation.accumulate(rows, axis=1), values, 0)

    def from_end(self, values: Array, operation: np.ufunc = np.add, neutral: float = 0) -> Array:
        """Return the reverse cumulative sum within each segment: the sum of each value and those after it.

        Another `operation` may be given, with the `neutral` value that leaves its result unchanged.
        """
        return self._apply_by_segment(
            lambda rows: operation.accumulate(rows[:, ::-1], axis=1)[:, ::-1], values, neutral
        )

    def lagged(self, values: Array, first: float) -> Array:
        """Shift the values one position later, and start each segment with `first`. This turns S(t) into S(t−)."""
        moved = np.empty_like(values)
        moved[1:] = values[:-1]
        moved[self.starts[self.sizes > 0] if self._has_empty else self.starts] = first
        return moved

    def _is_sorted(self, values: Array) -> bool:
        """Say whether many segments are sorted already, as they are in `screen`. For a few, checking does not pay."""
        return self.count > _MAX_LOOPED_SEGMENTS and bool((self.lagged(values, 0) <= values).all())

    def sort(self, values: Array) -> Array:
        """Sort the values within each segment. They must be floats or unsigned integers."""
        if self._is_sorted(values):
            return values.copy()
        sorts_last = np.nan if values.dtype.kind == "f" else 256**values.itemsize - 1
        return self._apply_by_segment(np.sort, values, sorts_last)

    def argsort(self, values: Array) -> Array:
        """Return the positions that sort the values within each segment. They must be floats."""
        if self._is_sorted(values):
            return np.arange(self.total)
        order = self._apply_by_segment(np.argsort, values, np.nan)
        return order if self.count == 1 else order + self.spread(self.starts)


class SortedSegments:
    """A ragged array whose (total,) `values` increase within each of its `segments`, prepared for binary search."""

    def __init__(self, values: Array, segments: Segments) -> None:
        self.values = values
        self.segments = segments

    @functools.cached_property
    def _keys(self) -> Array:
        return _lexicographic_keys(self.segments.labels, self.values)

    def search(self, segment: Array | int, queries: Array, side: Side = "left") -> Array:
        """Return the position at which each query would be inserted into its segment, as `np.searchsorted` does.

        `segment` holds the segment number of each query, or is one number for them all.
        """
        if self.segments.count == 1:
            return self.values.searchsorted(queries, side)
        if isinstance(segment, int):
            span = self.segments.slice(segment)
            return np.asarray(span.start + self.values[span].searchsorted(queries, side))
        if self.segments.count <= _MAX_LOOPED_SEGMENTS and len(queries) + len(self.values) > _MIN_LOOPED_SEARCH:
            positions = np.empty(len(queries), dtype=np.intp)
            for i in range(self.segments.count):
                in_segment = segment == i
                positions[in_segment] = self.search(i, queries[in_segment], side)
            return positions
        return self._keys.searchsorted(_lexicographic_keys(segment, queries), side)


def _lexicographic_keys(segment: Array, values: Array) -> Array:
    """Return keys that order by segment and then by value.

    They are complex numbers, which numpy compares by their real parts and then by their imaginary parts.
    """
    pairs = np.empty(values.shape, dtype=np.complex128)
    pairs.real = segment
    pairs.imag = values
    return pairs


def inserted(values: Array, at: Array, new: Array | float) -> Array:
    """Insert `new` values before the sorted positions `at`. This does what `np.insert` does, in far less time."""
    positions = at + np.arange(len(at))
    is_old = np.ones(len(values) + len(at), dtype=bool)
    is_old[positions] = False
    result = np.empty((len(is_old), *values.shape[1:]), dtype=values.dtype)
    result[is_old] = values
    result[positions] = new
    return result


def as_slice(positions: Array) -> Indexer:
    """Return increasing positions as a slice if they are consecutive, so that indexing by them copies nothing."""
    is_run = len(positions) and positions.item(-1) - positions.item(0) + 1 == len(positions)
    return slice(positions.item(0), positions.item(-1) + 1) if is_run else positions


def true_indices(mask: Array | np.bool_) -> list[int]:
    """List the indices at which a boolean mask is true, for a loop over the few items that need attention.

    If the mask is a matrix, the row of each true element is listed.
    """
    indices: list[int] = np.asarray(mask).nonzero()[0].tolist()
    return indices


def grouped(codes: Array, count: int) -> tuple[Array, Segments]:
    """Group integer codes that are below `count`. Return the stable order that sorts them, and a segment for each."""
    codes = codes.astype(np.min_scalar_type(count), copy=False)  # Short integers sort fastest.
    order = codes.argsort(kind="stable")
    return order, Segments(np.diff(codes.take(order).searchsorted(np.arange(count + 1, dtype=codes.dtype))))


def indices_by_code(codes: Array) -> dict[int, Array]:
    """Return the indices at which each distinct code occurs, in increasing order of the codes."""
    order = np.argsort(codes, kind="stable")
    distinct, starts = np.unique(codes[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts)[1:], strict=True))


def in_order(segment: Array, values: Array) -> Array:
    """Return the stable order by segment and then by value. It is quick if the input has a few sorted runs."""
    is_one = not len(segment) or segment.min() == segment.max()
    return (values if is_one else _lexicographic_keys(segment, values)).argsort(kind="stable")
