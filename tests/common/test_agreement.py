"""The property tests of `tests.agreement` and `tests.properties`, on a few hundred problems."""

import pytest

import elsurv
from tests import properties
from tests.agreement import FAMILIES, faults, problem

DOCUMENTED = {("mean", 2): ["a limit is rejected"]}
"""With two clusters a limit can round to the end of its range. See "Numerical" in docs/limits.md."""


def problems(families, seeds):
    """Each family has the same seeds, whatever others there are. The slow searches take only the first."""
    return [(family, seed) for family in families for seed in seeds[: 1 if family in properties.SEARCHED else None]]


NOT_FITTERS = {"TrialPlan", "GroupComparison", "LikelihoodRatioResult", "MarginalResult", "Page"}


def test_every_public_fitter_is_drawn():
    drawn = {type(problem(family, 0)[1]).__name__ for family in FAMILIES}
    assert drawn == {name for name in elsurv.__all__ if name[0].isupper()} - NOT_FITTERS


@pytest.mark.seeds(3)
def test_intervals_agree_with_their_tests(seed):
    results = {own: faults(*own) for own in problems(FAMILIES, range(100 + 3 * seed, 103 + 3 * seed))}
    assert {own: found for own, (_, found) in results.items() if found != DOCUMENTED.get(own, [])} == {}
    assert sum(refused for refused, _ in results.values()) < len(results) / 2


def test_the_properties_see_a_fit_that_depends_on_the_order_of_its_rows(monkeypatch):
    fit = elsurv.HazardIntegralELFitter.fit
    monkeypatch.setattr(
        elsurv.HazardIntegralELFitter, "fit", lambda self, **rows: fit(self, **properties.take(rows, slice(1, None)))
    )
    assert "changed by row order" in properties.faults("hazard", 0)[1]


@pytest.mark.parametrize(
    ("family", "seed"), problems(FAMILIES, range(7)) + problems(["report", "marginal", "spline"], range(14))
)
def test_nothing_changes_a_result_that_should_not(family, seed):
    assert properties.faults(family, seed)[1] == DOCUMENTED.get((family, seed), [])


@pytest.mark.parametrize(
    ("family", "seed"),
    [("report", 95), ("roc", 378), ("case-weighted", 815), ("roc", 1308), ("interval mean", 1707), ("spline", 205)],
)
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
