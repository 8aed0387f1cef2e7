"""The distribution solver on small, awkward samples, against a general optimiser."""

from typing import ClassVar

import numpy as np
import pytest

import elsurv
from elsurv import CensoredMeanELFitter, TwoSampleMeanELFitter
from elsurv.estimands import average_hazard, incidence_at, restricted_mean, survival_at, time_lost
from tests.oracles.distribution import Likelihood, least_drop, maximise
from tests.support import C95, awkward_rows, dies_out_early, limits_of, quiet, times_and_causes, two_groups

pytestmark = quiet

# Each statistic is checked from both sides. Its distribution satisfies the hypothesis and has the stated likelihood,
# by the plain definition, so it is not too small; and the optimiser finds none better, so it is not too large.

UNESTIMABLE = "0 / 0|collinear|nothing to estimate"


def rows_that_do_not_die_out(rng, **options):
    while dies_out_early(rows := awkward_rows(rng, **options)):
        pass
    return rows


def estimand_and_definition(rng, tau):
    """Return an estimand, and its value written out as a function of points and masses."""
    choices = [
        (restricted_mean(tau), lambda t, p: p @ np.minimum(t, tau)),
        (time_lost(tau), lambda t, p: p @ np.maximum(tau - t, 0)),
        (survival_at(tau), lambda t, p: p @ (t > tau)),
        (average_hazard(tau), lambda t, p: p @ (t <= tau) / (p @ np.minimum(t, tau))),
        (None, lambda t, p: p @ t),
        (lambda t: 2 + np.sin(t), lambda t, p: p @ (2 + np.sin(t))),
    ]
    return choices[rng.integers(len(choices))]


def first_estimable(seed, build):
    """Draw until the sample is one that the fitter does not refuse, for a documented reason."""
    rng = np.random.default_rng(seed)
    while True:
        try:
            return rng, *build(rng)
        except ValueError as error:
            if not any(reason in str(error) for reason in UNESTIMABLE.split("|")):
                raise


class Checker:
    found: ClassVar[list[bool]] = []
    """Whether the optimiser met the hypothesis, in each check. If it did not, it has bounded nothing."""

    def __init__(self, fitter, samples, parameter):
        self.fitter, self.parameter = fitter, parameter
        self.likelihoods = [
            Likelihood(**rows, more=frame["time"])
            for rows, frame in zip(samples, self.frames(self.fitted()), strict=True)
        ]
        self.top = sum(
            likelihood(mass) for likelihood, mass in zip(self.likelihoods, self.masses(self.fitted()), strict=True)
        )
        assert self.top >= maximise(self.likelihoods, starts=1)[0] - 1e-8

    def fitted(self):
        return self.fitter.test(self.fitter.estimate_)

    def frames(self, result):
        frame = result.constrained
        return [part for _, part in frame.groupby("group")] if "group" in frame else [frame]

    def masses(self, result):
        return [frame["mass"].to_numpy() for frame in self.frames(result)]

    def check(self, theta):
        def gap(masses):
            return np.atleast_1d(self.parameter([likelihood.points for likelihood in self.likelihoods], masses) - theta)

        result = self.fitter.test(theta)
        near = self.masses(result) if result.test_statistic < np.inf else None
        best = 2 * (self.top - maximise(self.likelihoods, gap, near=near)[0])
        if result.test_statistic == np.inf:
            assert best > 30
            return np.inf
        masses = self.masses(result)
        assert all(mass.min() >= 0 and mass.sum() == pytest.approx(1, abs=1e-9) for mass in masses)
        np.testing.assert_allclose(gap(masses), 0, atol=1e-8 * (1 + np.abs(theta).max()))
        plain = 2 * (
            self.top - sum(likelihood(mass) for likelihood, mass in zip(self.likelihoods, masses, strict=True))
        )
        assert result.test_statistic == pytest.approx(plain, rel=1e-7, abs=1e-7)
        assert result.test_statistic <= best + 1e-6 * (1 + best)
        Checker.found.append(bool(np.isfinite(best)))
        return result.test_statistic

    def check_limits(self):
        lower, upper = limits_of(self.fitter)
        estimate = self.fitter.estimate_
        assert lower <= estimate <= upper and lower < upper
        for limit, outward in ((lower, -1), (upper, 1)):
            if np.isfinite(limit) and self.check(limit) != pytest.approx(C95, abs=1e-8):
                # Only the end of θ's range may be a limit at which the statistic is smaller.
                assert self.check(limit) < C95
                assert self.fitter.test(limit + outward * 1e-6 * (1 + abs(limit))).test_statistic == np.inf


def one_sample(rng, double=False):
    rows = rows_that_do_not_die_out(rng, entry=False if double else None)
    estimand, value = estimand_and_definition(rng, rng.choice(rows["durations"]))
    if double:
        rows["left_censored"] = ~rows["events"] & (rng.random(len(rows["events"])) < 0.5)
    fitter = CensoredMeanELFitter(estimand, calibration="chi2")
    (fitter.fit_double_censoring if double else fitter.fit)(**rows)
    return fitter, [rows], lambda points, masses: value(points[0], masses[0])


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.seeds(24)
@pytest.mark.parametrize("double", [False, True])
def test_one_sample(seed, double):
    rng, fitter, samples, parameter = first_estimable(seed, lambda rng: one_sample(rng, double))
    checker = Checker(fitter, samples, parameter)
    checker.check_limits()
    (points,) = [likelihood.points for likelihood in checker.likelihoods]
    with np.errstate(divide="ignore"):
        corners = np.array([parameter([points], [mass]) for mass in np.eye(len(points))])
    edge = rng.choice([corners.min(), corners[np.isfinite(corners)].max()])
    checker.check(edge + (fitter.estimate_ - edge) * rng.choice([0.5, 1e-2, 1e-4]))


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.seeds(24)
def test_theta_next_to_the_edge_converges_and_past_it_is_impossible(seed):
    def build(rng):
        rows, g = rows_that_do_not_die_out(rng), [np.sqrt, lambda t: t % 3][seed % 2]
        return CensoredMeanELFitter(g, calibration="chi2").fit(**rows), g

    _, fitter, g = first_estimable(seed, build)
    values = g(fitter.test(fitter.estimate_).constrained["time"])
    for edge, inward in ((values.min(), 1), (values.max(), -1)):
        near = [fitter.test(edge + (fitter.estimate_ - edge) * gap).test_statistic for gap in (1e-3, 1e-6, 1e-9)]
        assert near[0] - 1e-6 <= near[1] <= near[2] + 1e-6 < np.inf
        assert fitter.test(edge - inward * 1e-7).test_statistic == np.inf


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.seeds(14)
@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_two_samples(seed, contrast):
    def build(rng):
        samples = [rows_that_do_not_die_out(rng), rows_that_do_not_die_out(rng)]
        estimand, value = estimand_and_definition(rng, min(rng.choice(rows["durations"]) for rows in samples))
        fitter = TwoSampleMeanELFitter(estimand, contrast=contrast, calibration="chi2").fit(**two_groups(*samples))
        if not np.isfinite(fitter.estimate_):
            raise ValueError("nothing to estimate")
        combine = np.subtract if contrast == "difference" else np.divide
        return fitter, samples, lambda t, p: combine(value(t[1], p[1]), value(t[0], p[0]))

    _, fitter, samples, parameter = first_estimable(seed, build)
    checker = Checker(fitter, samples, parameter)
    checker.check_limits()
    checker.check(float(contrast == "ratio"))


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.seeds(14)
@pytest.mark.parametrize("groups", [1, 2])
def test_vectors(seed, groups):
    def build(rng):
        samples = [rows_that_do_not_die_out(rng, sizes=(5, 8, 12, 20)) for _ in range(groups)]
        pairs = [estimand_and_definition(rng, min(rng.choice(rows["durations"]) for rows in samples)) for _ in range(2)]
        estimands = [estimand or (lambda t: t) for estimand, _ in pairs]
        fitter = [CensoredMeanELFitter, TwoSampleMeanELFitter][groups - 1](estimands, calibration="chi2")
        fitter.fit(**(samples[0] if groups == 1 else two_groups(*samples)))
        return (
            fitter,
            samples,
            lambda t, p: np.array([v(t[-1], p[-1]) - (groups - 1) * v(t[0], p[0]) for _, v in pairs]),
        )

    rng, fitter, samples, parameter = first_estimable(seed, build)
    estimate, lower, upper = fitter.interval().to_numpy().T
    Checker(fitter, samples, parameter).check(estimate + rng.random(2) * (rng.choice([lower, upper]) - estimate))


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.parametrize(("seed", "groups"), [(148, 2), (175, 1), (202, 1), (641, 2), (857, 1)])
@pytest.mark.slow
def test_vectors_with_unseen_points_at_or_near_zero_mass(seed, groups):
    test_vectors(seed, groups)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.slow
def test_the_optimiser_seldom_comes_back_empty_handed():
    Checker.found.clear()
    for seed in range(12):
        test_one_sample(seed, False)
        test_two_samples(seed, "difference")
        test_vectors(seed, 2)
    assert len(Checker.found) > 60
    assert np.mean(Checker.found) >= 0.95


@pytest.mark.seeds(4)
@pytest.mark.parametrize(
    ("estimand", "g"), [(incidence_at(4, 1), lambda t: t <= 4), (time_lost(6, 1), lambda t: 6 - t)]
)
def test_competing_risks_limits(seed, estimand, g):
    time, cause = times_and_causes(seed)
    values_of_g = (np.maximum(g(time), 0) * (cause == 1))[cause > 0]
    for limit in limits_of(elsurv.CensoredMeanELFitter(estimand, calibration="chi2").fit(time, cause)):
        found = least_drop([(time, cause)], lambda masses, limit=limit: masses[0] @ values_of_g - limit)
        assert found == pytest.approx(C95, abs=1e-5)
