"""The property tests of `tests.agreement` and `tests.properties`, on a few hundred problems."""

import pytest

import elsurv
from tests import properties
from tests.agreement import ORDER, faults, problem

SLOW = (35, 66, 71, 107, 108, 131, 151, 154, 155, 156, 167)  # Over three seconds each. The long run has them.


def test_every_public_fitter_is_drawn():
    drawn = {type(problem(seed)[2]).__name__ for seed in range(len(ORDER))}
    assert drawn == {name for name in elsurv.__all__ if name[0].isupper()}


@pytest.mark.seeds(3)
def test_intervals_agree_with_their_tests(seed):
    results = {own: faults(own) for own in range(seed * len(ORDER), (seed + 1) * len(ORDER))}
    assert {own: found for own, (_, _, found) in results.items() if found} == {}
    assert sum(refused for _, refused, _ in results.values()) < len(ORDER) / 2


def test_the_properties_see_a_fit_that_depends_on_the_order_of_its_rows(monkeypatch):
    fit = elsurv.HazardIntegralELFitter.fit
    monkeypatch.setattr(
        elsurv.HazardIntegralELFitter, "fit", lambda self, **rows: fit(self, **properties.take(rows, slice(1, None)))
    )
    assert "changed by row order" in properties.faults(0)[2]


@pytest.mark.parametrize("seed", [seed for seed in range(12, 170) if seed not in SLOW])
def test_nothing_changes_a_result_that_should_not(seed):
    assert properties.faults(seed)[2] == []


@pytest.mark.parametrize("seed", [95, 412, 889, 1426])
def test_problems_that_once_failed(seed):
    assert properties.faults(seed)[2] == []


@pytest.mark.parametrize("seed", [1997, 3293, 5246, 5405, 5468])
def test_cox_likelihoods_that_are_level_to_within_rounding(seed):
    assert faults(seed) == ("cox", False, [])


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize("seed", [4418, 16736])
def test_a_limit_does_not_round_below_zero(seed):
    _, _, fitter, rows = problem(seed)
    assert (fitter.fit(**rows).interval()["lower"] >= 0).all()
