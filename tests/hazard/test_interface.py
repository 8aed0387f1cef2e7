"""The hazard fitters' strata, weights, multipliers and warnings."""

import numpy as np
import pytest
from lifelines.exceptions import StatisticalWarning

import elsurv
from elsurv import HazardIntegralELFitter, TwoSampleHazardDiffELFitter
from elsurv.datasets import load_channing, load_veteran
from elsurv.estimands import cumulative_hazard, gehan
from tests.hazard.support import LIKELIHOODS
from tests.support import ARMS, C95, E, T, limits_of, quiet, warned


def test_strata_are_summed_and_label_the_constrained_jumps():
    df = load_veteran()

    def fit(rows, **options):
        return TwoSampleHazardDiffELFitter(gehan(), calibration="chi2").fit(
            rows["time"], rows["died"], groups=rows["trt"], **options
        )

    fitter, parts = fit(df, strata=df["celltype"]), [fit(rows) for _, rows in df.groupby("celltype")]
    assert fitter.estimate_ == pytest.approx(sum(part.estimate_ for part in parts))
    result = fitter.test()
    assert result.test_statistic == pytest.approx(sum(part.tilt(result.lam).test_statistic for part in parts))
    assert list(result.constrained) == ["time", "jump", "group", "stratum"]
    assert set(result.constrained["stratum"]) == set(df["celltype"])


def test_each_group_may_have_its_own_g():
    groups = np.arange(8) % 2
    fitter = TwoSampleHazardDiffELFitter(cumulative_hazard(7), reference_estimand=lambda t: 2.0 * (t <= 8))
    assert fitter.fit(T, E, groups=groups).estimate_ == pytest.approx(1 / 4 + 1 / 3 - 2 * (1 / 4 + 1 / 2))
    with pytest.raises(ValueError, match="same number"):
        fitter.set_params(reference_estimand=[np.sqrt, np.log]).fit(T, E, groups=groups)


def test_an_early_jump_of_one_suggests_a_landmark():
    men = load_channing().query("exit > entry and sex == 'Male'")
    with pytest.warns(StatisticalWarning, match="landmark=78[12]") as caught:
        HazardIntegralELFitter(cumulative_hazard(1000)).fit(men["exit"], men["died"], entry=men["entry"])
    assert any("landmark=781" in str(warning.message) for warning in caught)


@quiet
@pytest.mark.parametrize("weight", [1e-3, 0.05, 1e12])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_extreme_weights_scale_the_statistic(weight, likelihood):
    plain, weighted = (
        HazardIntegralELFitter(likelihood=likelihood, calibration="chi2").fit(T, E, weights=w, robust=False)
        for w in (None, [weight] * 8)
    )
    assert weight * plain.test(limits_of(weighted)[1]).test_statistic == pytest.approx(C95, rel=1e-7)


def test_a_gap_outside_an_estimands_range_brings_no_warning():
    rows = {
        "durations": [1, 2, 3, 6, 7, 8, 12, 13],
        "events": [1, 1, 0, 1, 1, 0, 1, 0],
        "entry": [0, 0, 0, 5, 5, 5, 10, 10],
    }

    def text(estimand):
        return warned(lambda: elsurv.HazardIntegralELFitter(estimand).fit(**rows))

    assert text(cumulative_hazard(2.5)) == text(cumulative_hazard(8, since=5)) == text(lambda t: t > 11) == ""
    assert "from 3 to 5, and in 1 later stretch(es)" in text(None) and "pass landmark=10" in text(None)


@quiet
def test_a_multiplier_gives_its_own_theta_and_back():
    for design in ({}, {"weights": 1 + ARMS, "robust": True, "entry": T / 4}):
        fitter = elsurv.TwoSampleHazardDiffELFitter().fit(T, E, groups=ARMS, **design)
        tilted = fitter.tilt(0.3)
        tested = fitter.test(tilted.theta)
        assert [tested.lam, tested.test_statistic] == pytest.approx([0.3, tilted.test_statistic])
    with pytest.raises(ValueError, match="has 2 value"):
        fitter.tilt([1, 2])


@quiet
def test_the_last_time_as_an_event_is_that_row_recoded():
    design = {"groups": ARMS, "weights": [1, 2, 3, 1, 2, 3, 1, 2], "robust": True}
    ruled = elsurv.TwoSampleHazardDiffELFitter(last_as_event=True).fit(T, [1, 1, 0, 1, 1, 0, 0, 0], **design)
    recoded = elsurv.TwoSampleHazardDiffELFitter().fit(T, [1, 1, 0, 1, 1, 0, 1, 1], **design)
    np.testing.assert_allclose(ruled.interval(), recoded.interval())
