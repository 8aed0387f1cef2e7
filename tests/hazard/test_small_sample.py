"""The small-sample corrections of hazard integrals and rank tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import elsurv
from elsurv.estimands import cumulative_hazard
from elsurv.exceptions import UnsupportedError
from tests.oracles import hazard as oracle
from tests.support import C95, EIGHT, SIX, SMALL, E, T, limits_of, quiet, stopped_sample, two_groups


def test_a_method_that_was_never_validated_is_refused():
    with pytest.raises(UnsupportedError, match="poisson"):
        elsurv.TwoSampleHazardDiffELFitter(likelihood="binomial", **SMALL).fit(**two_groups(SIX, EIGHT))


def test_large_and_small_segments_of_one_batch_have_their_own_binomial_limits():
    samples = [stopped_sample(100, 200), stopped_sample(4, 20)]
    fitter = elsurv.HazardIntegralELFitter(cumulative_hazard(1), likelihood="binomial")
    table = elsurv.fit_many(fitter, pd.DataFrame(two_groups(*samples)), "durations", "events", by="groups")
    assert_allclose(table[["lower", "upper"]], [limits_of(fitter.fit(**rows)) for rows in samples], rtol=1e-7)


@quiet
def test_a_function_that_fails_away_from_the_data_still_gets_its_unseen_event():
    def g(t):
        if np.min(t) <= 0:
            raise ValueError("out of range")
        return 1.0 * (t <= 3)

    limits = elsurv.HazardIntegralELFitter(g).fit(T, T > 4).interval().to_numpy()[0]
    assert limits == pytest.approx([0, 0, -np.log(0.025) / 7])


@quiet
@pytest.mark.parametrize("landmark", [None, 0.25])
@pytest.mark.parametrize("strata", [None, np.zeros(7)])
def test_a_small_sample_rank_test_is_padded_for_those_at_the_origin(landmark, strata):
    # The last row is the start of the first, and is the only one to end before the groups are even.
    times, entry = np.array([2, 4, 3.5, 3, 8, 7, 0.5]), np.array([0.5, 0, 0, 0, 1, 1, 0])
    events, groups = np.arange(7) < 5, np.array([0, 0, 0, 1, 1, 1, 0])
    fitter = elsurv.TwoSampleHazardDiffELFitter(calibration="small_sample", landmark=landmark)
    cut = fitter.fit(times, events, groups=groups, entry=entry, strata=strata).test().p_value
    whole = fitter.fit(times[:6], events[:6], groups=groups[:6], entry=[0, 0, 0, 0, 1, 1]).test().p_value
    assert cut == pytest.approx(whole)


@quiet
@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_a_general_g_is_padded_where_it_is_largest_and_least_for_its_risk_set(likelihood):
    def g(t):
        return np.select([t <= 3, t <= 8, t <= 13], [3.0, 2.0, -1.0], 0.0)

    _, d, at_risk = oracle.table(T, E)
    binomial = likelihood == "binomial"
    rows = np.append(d, [1 / 6] * 2), np.append(at_risk, [4, 2]) + binomial / 3, np.append(g(T[E == 1]), [2, -1])
    for limit in limits_of(elsurv.HazardIntegralELFitter(g, likelihood=likelihood, **SMALL).fit(T, E)):
        assert oracle.statistic(*rows, limit, binomial) == pytest.approx(C95, abs=1e-5)
