"""A few quick cells of the coverage study."""

import numpy as np
import pytest

from tests.calibration.methods import FAMILIES
from tests.calibration.study import run_cell


@pytest.mark.parametrize(
    ("family", "scenario", "sizes", "setting"),
    [
        ("Log-rank", "uncensored", (100, 3), "small_sample"),
        ("RMST", "rare events", (30,), "small_sample"),
        ("Weighted RMST difference", "30% censored", (200,), "default"),
        ("Clustered log-rank", "30% censored", (40, 6), "default"),
    ],
)
def test_coverage_is_within_three_standard_errors(family, scenario, sizes, setting):
    (cell,) = [row for row in run_cell(family, scenario, sizes, 600) if row["setting"] == setting]
    assert cell["failed"] == 0
    assert abs(cell["coverage"] - 95) < 3 * np.sqrt(95 * 5 / 600)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_runs(family):
    rows = run_cell(family, *FAMILIES[family][1][-1], 5)
    assert rows[0]["failed"] == 0 < rows[0]["coverage"]
