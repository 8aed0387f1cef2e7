"""Each operation on arrays laid end to end, against a loop over them."""

import numpy as np
import pytest

from elsurv._segments import Segments, SortedSegments, as_slice, grouped, in_order, inserted


def random_segments(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 1, 2, 5, 40], [1, 3, 30][seed % 3]) + (seed % 3 == 0)
    parts = [rng.integers(9, size=size) * 10.0 ** rng.integers(-20, 20) for size in sizes]
    return rng, Segments(sizes), parts, np.concatenate(parts)


@pytest.mark.seeds(12)
def test_one_result_for_each_segment(seed):
    _, segments, parts, values = random_segments(seed)
    np.testing.assert_allclose(segments.sum(values), [part.sum() for part in parts], rtol=1e-14)
    assert segments.max(values).tolist() == [max(part, default=-np.inf) for part in parts]
    true_positions = [start + np.flatnonzero(part > 0) for start, part in zip(segments.starts, parts, strict=True)]
    assert segments.first(values > 0).tolist() == [min(positions, default=-1) for positions in true_positions]
    assert segments.last(values > 0).tolist() == [max(positions, default=-1) for positions in true_positions]
    assert segments.among(np.flatnonzero(values > 0)).sizes.tolist() == list(map(len, true_positions))
    pairs = np.column_stack([values, np.ones(len(values))])
    expected = [[[part @ part, part.sum()], [part.sum(), len(part)]] for part in parts]
    np.testing.assert_allclose(segments.products(pairs, pairs), expected, rtol=1e-14)


@pytest.mark.seeds(12)
def test_running_sums_keep_the_digits_of_a_small_segment_beside_a_large_one(seed):
    _, segments, parts, values = random_segments(seed)
    assert segments.running(np.add, values).tolist() == [total for part in parts for total in part.cumsum()]
    assert segments.from_end(values).tolist() == [total for part in parts for total in part[::-1].cumsum()[::-1]]
    assert segments.lagged(values, -1).tolist() == [value for part in parts for value in [-1, *part][:-1]]


@pytest.mark.seeds(12)
def test_sorting_and_searching(seed):
    rng, segments, parts, values = random_segments(seed)
    ordered = segments.sort(values)
    assert ordered.tolist() == [value for part in parts for value in sorted(part)]
    assert (values[segments.argsort(values)] == ordered).all()
    assert (values[in_order(segments.labels, values)] == ordered).all()
    insertion_points = SortedSegments(ordered, segments).search(segments.labels, values, "right")
    passed = [(part <= value).sum() for part in parts for value in part]
    assert (insertion_points - segments.spread(segments.starts)).tolist() == passed
    codes = rng.permutation(segments.labels)
    order, regrouped = grouped(codes, segments.count)
    assert (codes[order] == segments.labels).all() and (regrouped.sizes == segments.sizes).all()


def test_batches_hold_every_segment_once():
    batches = Segments(np.array([3, 3, 3, 50, 1, 1])).batches(7)
    assert [batch.tolist() for batch in batches] == [[0, 1], [2], [3, 4, 5]]


def test_searching_a_few_long_segments():
    values = np.concatenate([np.arange(3000.0), np.arange(0.0, 3000, 2)])
    insertion_points = SortedSegments(values, Segments(np.array([3000, 1500]))).search(
        np.array([1, 0, 1]), np.array([10, 10, 1e4])
    )
    assert insertion_points.tolist() == [3005, 10, 4500]


def test_inserting_and_taking_runs():
    assert inserted(np.array([1.0, 2.0]), np.array([0, 2, 2]), np.array([7, 8, 9])).tolist() == [7, 1, 2, 8, 9]
    assert as_slice(np.array([3, 4, 5])) == slice(3, 6)
    assert as_slice(np.array([3, 5])).tolist() == [3, 5]
