"""The property tests of `tests.agreement` and `tests.properties`, on a few hundred problems."""

import pytest

import elsurv
from tests import properties
from tests.agreement import FAMILIES, ORDER, faults, in_turn, problem

SLOW = (53, 112)  # Over three seconds each. The long run has them.
DOCUMENTED = {
    ("mean", 2): ["a limit is rejected"],  # Two clusters.
    ("rank", 160): ["the levels do not nest"],
    ("case-weighted", 107): ["a point outside is accepted", "a limit is rejected"],  # An interval of no width.
}
"""See "Numerical" in docs/limits.md."""


def test_every_public_fitter_is_drawn():
    drawn = {type(problem(family, 0)[1]).__name__ for family in FAMILIES}
    assert drawn == {name for name in elsurv.__all__ if name[0].isupper()}


@pytest.mark.seeds(3)
def test_intervals_agree_with_their_tests(seed):
    results = {own: faults(*own) for own in in_turn(ORDER, seed * len(ORDER), (seed + 1) * len(ORDER))}
    assert {own: found for own, (_, found) in results.items() if found}.items() <= DOCUMENTED.items()
    assert sum(refused for refused, _ in results.values()) < len(ORDER) / 2


def test_the_properties_see_a_fit_that_depends_on_the_order_of_its_rows(monkeypatch):
    fit = elsurv.HazardIntegralELFitter.fit
    monkeypatch.setattr(
        elsurv.HazardIntegralELFitter, "fit", lambda self, **rows: fit(self, **properties.take(rows, slice(1, None)))
    )
    assert "changed by row order" in properties.faults("hazard", 0)[1]


@pytest.mark.parametrize(("family", "seed"), [own for own in in_turn(properties.ORDER, 177) if own[1] not in SLOW])
def test_nothing_changes_a_result_that_should_not(family, seed):
    assert properties.faults(family, seed)[1] == DOCUMENTED.get((family, seed), [])


@pytest.mark.parametrize(("family", "seed"), [("report", 95), ("roc", 378), ("case-weighted", 815), ("roc", 1308)])
def test_problems_that_once_failed(family, seed):
    assert properties.faults(family, seed)[1] == []


@pytest.mark.parametrize("seed", [1997, 3293, 5246, 5405, 5468])
def test_cox_likelihoods_that_are_level_to_within_rounding(seed):
    assert faults("cox", seed) == (False, [])


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize("seed", [4418, 16736])
def test_a_limit_does_not_round_below_zero(seed):
    _, fitter, rows = problem("mean", seed)
    assert (fitter.fit(**rows).interval()["lower"] >= 0).all()
