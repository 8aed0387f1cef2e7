"""A few quick cells of the coverage study."""

import numpy as np
import pytest

from tests.calibration.methods import METHODS
from tests.calibration.study import run_cell


@pytest.mark.parametrize(
    ("method", "scenario"),
    [
        ("cumulative hazard", "delayed entry"),
        ("log-rank", "crossing hazards"),
        ("RMST difference", "ties"),
        ("Weibull hazard", "60% censored"),
    ],
)
def test_coverage_is_within_three_standard_errors(method, scenario):
    cell = run_cell(method, scenario, 200, 600)
    assert cell["failed"] == cell["refused"] == 0
    assert abs(cell["coverage"] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 600)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_runs(method):
    cell = run_cell(method, "0% censored", 50, 4)
    assert cell["failed"] == cell["refused"] == 0 < cell["coverage"]
