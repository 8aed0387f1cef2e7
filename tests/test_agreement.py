"""The property test of `tests.agreement`, on a few hundred problems."""

import pytest

import elsurv
from tests.agreement import ORDER, faults, problem


def test_every_public_fitter_is_drawn():
    drawn = {type(problem(seed)[2]).__name__ for seed in range(len(ORDER))}
    assert drawn == {name for name in elsurv.__all__ if name[0].isupper()}


@pytest.mark.seeds(8)
def test_intervals_agree_with_their_tests(seed):
    results = {own: faults(own) for own in range(seed * len(ORDER), (seed + 1) * len(ORDER))}
    assert {own: found for own, (_, _, found) in results.items() if found} == {}
    assert sum(refused for _, refused, _ in results.values()) < len(ORDER) / 2


@pytest.mark.parametrize("seed", [1997, 3293, 5246, 5405, 5468])
def test_cox_likelihoods_that_are_level_to_within_rounding(seed):
    assert faults(seed) == ("cox", False, [])


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize("seed", [4418, 16736])
def test_a_limit_does_not_round_below_zero(seed):
    _, _, fitter, rows = problem(seed)
    assert (fitter.fit(**rows).interval()["lower"] >= 0).all()
