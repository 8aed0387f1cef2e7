"""Censored regression: statistics and estimators against plain versions, and profile limits against a grid."""

import numpy as np
import pytest
from sklearn.base import clone

import elsurv
from elsurv import BuckleyJamesELTest, CaseWeightedELTest, CensoredMeanELFitter, RankRegELTest
from elsurv._aft import search
from elsurv._errors import numerical
from tests.aft.support import DEFAULTS, HEARTS, OTHERS, censored_responses, fitted
from tests.oracles import regression as oracle
from tests.support import C95, quiet


def grid_limits(fitter, j, size=161):
    """Scan a grid at each end of the interval for the furthest accepted value. The grid grows no coarser than 0.2%."""
    model, table = fitter._model, fitter.interval().to_numpy()
    width, ends = table[:, 2] - table[:, 1], []
    for side in (-1, 1):
        profiled = table[j, 1 + (side > 0)] + side * width[j] * np.arange(-0.02, 0.08, 0.002)
        other = table[1 - j, 0] + width[1 - j] * np.linspace(-0.7, 0.7, size)
        points = np.stack(np.meshgrid(profiled, other), axis=-1).reshape(-1, 2)[:, :: 1 - 2 * j]
        accepted = model.equation.evaluate(np.linalg.solve(model.to_user, points.T).T)[0] <= C95
        ends.append(side * (side * points[accepted, j]).max())
    return np.array(ends), table[j, 1:], width[j]


@pytest.mark.seeds(4)
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("fitter", "weight"), list(zip(DEFAULTS, ["least squares", "gehan", "logrank"], strict=False)))
def test_hazard_statistics_by_loops(seed, tied, fitter, weight):
    fitter = clone(fitter).set_params(calibration="chi2")
    y, event, X = censored_responses(seed, tied=tied)
    for beta in ([1, -0.5], [0.7, 0.1]):
        expected = oracle.owen(oracle.event_scores(y, event, X, beta, weight))
        assert fitted(fitter, y, event, X).test(beta).test_statistic == pytest.approx(expected, rel=1e-7)


@quiet
@pytest.mark.seeds(4)
@pytest.mark.parametrize("tied", [False, True])
def test_the_other_statistics_as_censored_means_of_their_definitions(seed, tied):
    y, event, X = censored_responses(seed, tied=tied)
    beta, design = np.array([0.2, 0.9, -0.4]), np.column_stack([np.ones(len(y)), X])
    e = (y - design @ beta).round(10)
    mass = oracle.kaplan_meier(e, event)
    safe = np.where(mass > 0, mass, 1)[:, None]

    def censored(order, g):
        return (
            CensoredMeanELFitter(calibration="chi2")
            .fit(order, event, values=g)
            .test(np.zeros(g.shape[1]))
            .test_statistic
        )

    after = np.array([mass[e > value].sum() or 1 for value in e])
    g = e[:, None] * (design / safe + ((e[:, None] > e) * (mass == 0) / after) @ design)
    scores = np.zeros(X.shape)
    scores[event] = oracle.event_scores(y, event, X, beta[1:], "gehan")
    for fitter, expected in [
        (OTHERS[0], censored(e, g)),
        (OTHERS[1], oracle.owen((safe * g)[mass > 0])),
        (clone(OTHERS[2]).set_params(calibration="chi2"), censored(e, scores / safe)),
        (CaseWeightedELTest(calibration="chi2"), censored(y, e[:, None] * design)),
        (CaseWeightedELTest(0.3, calibration="chi2"), censored(y, (0.3 - (e < 0))[:, None] * design)),
        (
            CaseWeightedELTest(psi=lambda r: max(-1, min(r, 1)), calibration="chi2"),
            censored(y, e.clip(-1, 1)[:, None] * design),
        ),
    ]:
        result = fitted(fitter, y, event, X).test(beta[isinstance(fitter, RankRegELTest) :])
        assert result.test_statistic == pytest.approx(expected, rel=1e-7)
        assert result.constrained["mass"].sum() == pytest.approx(1)


@pytest.mark.seeds(5)
@pytest.mark.parametrize(("tied", "width"), [(False, 1), (False, 4), (True, 2)])
def test_gehan_is_the_minimum_over_all_pairs(seed, tied, width):
    y, event, X = censored_responses(seed, 50, tied, width)
    estimate = fitted(RankRegELTest(), y, event, X).params_.to_numpy()
    assert oracle.gehan_loss(y, event, X, estimate) == pytest.approx(
        oracle.gehan_loss(y, event, X, oracle.gehan(y, event, X)), rel=1e-11
    )


@pytest.mark.seeds(6)
def test_buckley_james_averages_its_cycle(seed):
    y, event, X = censored_responses(seed, 30)
    design = np.column_stack([np.ones(30), X])
    path = [np.linalg.lstsq(design, y, rcond=None)[0]]
    for _ in range(200):
        path.append(oracle.buckley_james_step(y, event, design, path[-1]))
    period = next(k for k in range(1, 100) if np.allclose(path[-1], path[-1 - k], rtol=0, atol=1e-9))
    fitter = fitted(BuckleyJamesELTest(), y, event, X)
    np.testing.assert_allclose(fitter.params_, np.mean(path[-period:], axis=0)[1:], atol=1e-7)
    e = (y - X @ fitter.params_.to_numpy()).round(10)
    assert fitter.intercept_ == pytest.approx(oracle.kaplan_meier(e, event) @ e)


def test_weighted_estimates_solve_their_equations():
    y, event, X = censored_responses(0, 80)
    design, mass = np.column_stack([np.ones(80), X]), oracle.kaplan_meier(y, event)

    def residuals(fitter):
        return y - fitted(fitter, y, event, X).predict(X).to_numpy()

    for psi, fitter in (
        (np.positive, CaseWeightedELTest(calibration="chi2")),
        (np.tanh, CaseWeightedELTest(psi=np.tanh, calibration="chi2")),
    ):
        np.testing.assert_allclose((mass * psi(residuals(fitter))) @ design, 0, atol=1e-9)
    e = residuals(CaseWeightedELTest(0.3, calibration="chi2"))
    on_line = (np.abs(e) < 1e-9) & (mass > 0)
    slack = np.linalg.solve((design.T * mass)[:, on_line], -(mass * (0.3 - (e < 0)) * ~on_line) @ design)
    assert ((slack >= -0.7) & (slack <= 0.3)).all()


def test_the_log_rank_estimate_nearly_solves_its_equation():
    fitter = RankRegELTest("logrank").fit(HEARTS, "time", "event")
    assert fitter.test(fitter.params_).test_statistic < 0.01


@pytest.mark.seeds(2)
@pytest.mark.parametrize("fitter", DEFAULTS[:3])
def test_limits_are_within_one_percent_of_a_fine_grid(seed, fitter):
    fitter = fitted(clone(fitter).set_params(calibration="chi2"), *censored_responses(seed, [65, 150][seed % 2]))
    for j in (0, 1):
        grid, limits, width = grid_limits(fitter, j)
        # The gap is a whole number of the grid's steps, and rounding must not decide whether five of them are 1%.
        assert round(np.abs(limits - grid).max() / width, 9) <= 0.01


@pytest.mark.filterwarnings("ignore::elsurv.exceptions.WeightsWarning")
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("fitter", "weight"), list(zip(DEFAULTS, ["least squares", "gehan", "logrank"], strict=False)))
def test_the_estimating_function_is_the_sum_of_the_events_scores(tied, fitter, weight):
    y, event, X = censored_responses(0, tied=tied)
    counts = np.arange(len(y)) % 3 + 1
    equation = fitted(fitter, y, event, X, weights=counts)._model.equation
    betas = np.array([[0.0, 0.0], [0.4, -0.3]])
    totals = numerical(equation.totals)(betas)
    np.testing.assert_allclose(totals, numerical(equation.evaluate)(betas)[1], rtol=1e-10)
    assert np.abs(totals).min() > 0.01


@pytest.mark.parametrize(("members", "is_near"), [(6000, True), (20, False)])
def test_the_score_statistic_steers_a_search_only_if_many_events_bear_on_every_level(members, is_near, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random(12_000), np.arange(12_000) < members])
    rows = X @ [0.1, 0.02] + rng.normal(size=12_000), rng.random(12_000) < 0.8, X
    fitter = fitted(BuckleyJamesELTest(), *rows)
    table = fitter.summary
    assert fitter._model._profilers[0].search.is_near_score_test == is_near
    monkeypatch.setattr(search, "_NEGLIGIBLE_LEVERAGE", 0)
    # The line search for a limit stops within 0.05% of its distance from the estimate, which here is under 0.07.
    np.testing.assert_allclose(table.iloc[:, :7], fitted(BuckleyJamesELTest(), *rows).summary.iloc[:, :7], atol=7e-5)


def test_a_smooth_profile_is_at_the_threshold_at_its_limits():
    fitter = CaseWeightedELTest(calibration="chi2").fit(HEARTS, "time", "event")
    for name, limits in fitter.confidence_interval_.iterrows():
        assert [fitter.test({name: limit}).test_statistic for limit in limits] == pytest.approx([C95] * 2, abs=1e-6)


@quiet
@pytest.mark.parametrize("unit", [1, 7, 86400])
def test_a_gehan_loss_that_is_level_at_its_least_has_an_estimate_there(unit):
    times = unit * np.array([9.0, 2, 1, 6, 3, 2, 8, 7, 2, 10, 1, 3, 10, 3, 3, 1, 10, 19])
    events, x = ~np.isin(np.arange(18), [5, 11, 13, 15]), 1.0 * np.isin(np.arange(18), [8, 12, 13, 15, 16])

    def loss(beta):
        residual = np.log(times) - beta * x
        return np.maximum(residual - residual[events, None], 0).sum()

    estimate = elsurv.RankRegELTest().fit(times, events, X=x).params_.item()
    assert loss(estimate) <= min(map(loss, np.linspace(-2, 2, 801))) + 1e-9
