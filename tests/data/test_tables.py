"""The tables of every cell of every data set, against counting rows one time after another."""

import dataclasses

import numpy as np
import pytest

from elsurv._data.sample import Sample, read_sample
from elsurv._data.tables import count


@pytest.mark.seeds(16)
def test_events_and_risk_sets(seed):
    rng = np.random.default_rng(seed)
    n = 150
    time = rng.integers(-3 * (seed % 3 == 0), 9, n) * 1.0
    cause = rng.integers(4, size=n)
    entry = time - rng.integers(1, 5, n) if seed & 1 else None
    weight = rng.uniform(0.5, 2, n) if seed & 2 else None
    problem, group, stratum = (rng.integers(size, size=n) for size in (5, 2, 3))
    names = {"groups": "ab", "strata": "xyz", "dataset": problem, "n_datasets": 5}
    sample = Sample(time, cause, entry, weight, group, stratum, **names)
    tables = count(sample, [2] if seed & 4 else [], with_rows=bool(seed & 8))
    cells = tables.cells
    assert len(cells) == len(set(zip(problem, group, stratum, strict=True)))
    for cell in range(len(cells)):
        member = (problem == cells.dataset[cell]) & (group == cells.group[cell]) & (stratum == cells.stratum[cell])
        rows = tables.rows.slice(cell)
        times = np.unique(time[member])
        counts = sample.counts * member
        assert tables.time[rows].tolist() == times.tolist()
        assert tables.events[rows] == pytest.approx([counts @ ((time == t) & (cause > 0)) for t in times])
        asked = np.append(times, times + 0.5)
        at_risk = [counts @ ((t <= time) & (True if entry is None else entry < t)) for t in asked]
        assert tables.at_risk[rows] == pytest.approx(at_risk[: len(times)])
        assert tables.at_risk_at(np.full(len(asked), cell), asked) == pytest.approx(at_risk)
        if tables.causes:
            by_cause = [[counts @ ((time == t) & np.isin(cause, codes)) for codes in ([2], [1, 3])] for t in times]
            np.testing.assert_allclose(tables.by_cause[rows], by_cause)
        if seed & 8:
            assert (tables.time[tables.exit_row[member]] == time[member]).all()
            assert (tables.rows.labels[tables.exit_row[member]] == cell).all()


def test_a_stratum_that_lacks_a_group_stays_with_its_own_data_set():
    columns = {"groups": [0, 0, 1, 0, 1], "strata": [0, 1, 1, 0, 0], "dataset": np.array([0, 0, 0, 1, 1])}
    sample = dataclasses.replace(read_sample([1, 2, 3, 4, 5], **columns), n_datasets=2)
    assert count(sample).cells.dataset_of_stratum.tolist() == [0, 0, 1]
