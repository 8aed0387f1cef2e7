"""Contrasts of means that are adjusted for strata or covariates, against a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import elsurv
from elsurv import estimands as e
from elsurv.estimands import average_hazard, restricted_mean
from elsurv.exceptions import NotEstimableError, UnsupportedError
from tests.oracles.distribution import Likelihood, least_drop
from tests.support import C95, E, T, limits_of, quiet, stacked_samples, times_and_causes

RNG = np.random.default_rng(2)
X = RNG.normal(size=20)
TRIAL = {"durations": np.exp(X + RNG.normal(0, 0.5, 20)), "events": np.arange(20) % 7 != 3, "groups": np.arange(20) % 2}


@quiet
@pytest.mark.parametrize("contrast", ["difference", "ratio"])
@pytest.mark.parametrize("estimand", [restricted_mean(6), average_hazard(6)], ids=repr)
def test_a_stratified_contrast_is_that_of_the_standardised_distributions(estimand, contrast):
    cells = [times_and_causes(cell, n) for cell, n in enumerate([8, 12, 7, 13])]
    rows, cell = stacked_samples(cells)
    fitter = elsurv.TwoSampleMeanELFitter(estimand, contrast=contrast, calibration="chi2").fit(
        **rows, groups=cell // 2, strata=cell % 2
    )
    event_times = [time[cause > 0] for time, cause in cells]

    def parameter(masses, times=event_times):
        failed, lived = np.array([[p @ (t <= 6), p @ np.minimum(t, 6)] for p, t in zip(masses, times, strict=True)]).T
        failed, lived = (np.reshape(means, (2, 2)) @ [15 / 40, 25 / 40] for means in (failed, lived))
        first, second = lived if isinstance(estimand, restricted_mean) else failed / lived
        return second - first if contrast == "difference" else second / first

    estimate, lower, upper = fitter.interval().iloc[0]
    found = [
        least_drop(cells, lambda masses, theta=theta: parameter(masses) - theta) for theta in (estimate, lower, upper)
    ]
    assert found == pytest.approx([0, C95, C95], abs=1e-5)
    # Far out, the fitter's masses meet the hypothesis, have its statistic, and are no worse than the optimiser's.
    far = upper + 1.2 * (upper - estimate)
    best, held = (fitter.test(theta) for theta in (estimate, far))
    best_masses, masses = (
        [cell["mass"].to_numpy() for _, cell in result.constrained.groupby(["group", "stratum"])]
        for result in (best, held)
    )
    likelihoods = [Likelihood(time, cause > 0, more=set(time[cause > 0])) for time, cause in cells]
    drop = sum(
        likelihood(top) - likelihood(mass)
        for likelihood, top, mass in zip(likelihoods, best_masses, masses, strict=True)
    )
    assert [parameter(masses, [likelihood.points for likelihood in likelihoods]), 2 * drop] == pytest.approx(
        [far, held.test_statistic]
    )
    assert held.test_statistic <= least_drop(cells, lambda masses: parameter(masses) - far) + 1e-5
    assert "2, weighted by their numbers of subjects" in fitter.to_html()


def test_a_stratum_needs_every_group():
    with pytest.raises(NotEstimableError, match="no subjects in group 1 of stratum 'b'"):
        elsurv.TwoSampleMeanELFitter().fit([1, 2, 3], groups=[0, 1, 0], strata=list("aab"))


@quiet
@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_an_adjusted_contrast_against_the_optimiser(contrast):
    arms = [np.flatnonzero(TRIAL["groups"] == arm) for arm in (0, 1)]
    arms = [rows[np.argsort(TRIAL["durations"][rows])] for rows in arms]

    def weights(point):
        return [special.softmax(point[rows]) for rows in arms]

    def parameter(point):
        means = []
        for rows, weight in zip(arms, weights(point), strict=True):
            survival = np.cumprod(1 - TRIAL["events"][rows] * weight / np.cumsum(weight[::-1])[::-1])
            means.append(np.diff(np.minimum([0, *TRIAL["durations"][rows], 2], 2)) @ np.append(1, survival))
        return means[1] - means[0] if contrast == "difference" else means[1] / means[0]

    def best(*more):
        balance = [lambda point: np.diff([weight @ X[rows] for rows, weight in zip(arms, weights(point), strict=True)])]
        constraints = [{"type": "eq", "fun": gap} for gap in [*balance, *more]]
        return optimize.minimize(
            lambda point: -2 * np.log(weights(point)).sum(), np.zeros(20), constraints=constraints, tol=1e-12
        )

    fitter = elsurv.TwoSampleMeanELFitter(restricted_mean(2), contrast=contrast).fit(
        **TRIAL, X=np.c_[X, 2 * X, np.ones(20)]
    )
    balanced = best()
    assert fitter.estimate_ == pytest.approx(parameter(balanced.x), abs=1e-5)
    for limit in limits_of(fitter):
        assert best(lambda point, limit=limit: parameter(point) - limit).fun - balanced.fun == pytest.approx(
            C95 * 18 / 17, abs=1e-4
        )
        result = fitter.test(limit)
        held = result.constrained
        first, second = (held["mass"] * held["time"].clip(upper=2)).groupby(held["group"]).sum()
        assert result.p_value == pytest.approx(0.05)
        assert (second - first if contrast == "difference" else second / first) == pytest.approx(limit)
    assert "needs randomisation" in fitter.to_html() and "times 1.059 for 1 covariate" in fitter.to_html()
    assert fitter.test(50).constrained.empty


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"strata": np.arange(20) // 10}, "`X` and `strata` cannot be combined"),
        ({"X": pd.DataFrame({"x": X, "arm": TRIAL["groups"]})}, "balanced on the covariate 'arm': their"),
        ({"X": pd.DataFrame({"x": X, "y": X + 0.01 * TRIAL["groups"]})}, "'y' together with those before it"),
        ({"X": np.random.default_rng(0).normal(size=(20, 18))}, "18 covariates for 20 subjects"),
        ({"events": TRIAL["groups"] * (TRIAL["durations"] < 2)}, "no events, or no survivors, in group 0"),
    ],
)
def test_adjustment_refusals(change, message):
    with pytest.raises((NotEstimableError, UnsupportedError), match=message):
        elsurv.TwoSampleMeanELFitter(restricted_mean(1.5)).fit(**TRIAL | {"X": X} | change)


@quiet
@pytest.mark.parametrize("entry", [None, np.array([0, 0, 1, 2.5, 0, 4, 0, 6])])
def test_a_covariate_that_is_balanced_already_leaves_the_estimate(entry):
    rows = {"durations": T, "events": E, "groups": np.arange(8) % 2} | ({} if entry is None else {"entry": entry})
    twice = {name: np.tile(column, 2) for name, column in rows.items()}
    fitter = elsurv.TwoSampleMeanELFitter(e.restricted_mean(10))
    plain = fitter.fit(**twice).interval().to_numpy()
    adjusted = fitter.fit(**twice, X=np.repeat([0.0, 1], 8))
    assert adjusted.estimate_ == pytest.approx(plain[0, 0])
    masses = adjusted.test(adjusted.estimate_ + 0.7).constrained
    means = (masses["time"].clip(upper=10) * masses["mass"]).groupby(masses["group"]).sum()
    assert means[1] - means[0] == pytest.approx(adjusted.estimate_ + 0.7)


@quiet
def test_an_adjusted_estimand_that_repeats_another_is_refused():
    fitter = elsurv.TwoSampleMeanELFitter([e.restricted_mean(6), e.time_lost(6)])
    rng = np.random.default_rng(0)
    with pytest.raises(NotEstimableError, match=r"redundant|combination"):
        fitter.fit(rng.exponential(8, 40), groups=np.arange(40) % 2, X=rng.normal(size=(40, 1)))
