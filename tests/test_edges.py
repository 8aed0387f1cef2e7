"""Results at the edges: of follow-up, of a block of rows, and of what the data can say."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv import estimands as e
from elsurv.exceptions import NotEstimableError
from tests.support import C95, E, T, quiet, warned

ARMS = np.arange(8) % 2
pytestmark = quiet


def test_ties_are_found_in_every_block_of_a_long_column():
    exact = np.arange(1, 70_002).repeat(2)[1:] / 10
    blurred = np.where(np.arange(len(exact)) % 2, np.nextafter(exact, np.inf), exact)
    assert len(elsurv.KaplanMeierELFitter().fit(blurred).survival_function_) == 70_002


def test_an_interval_names_its_own_arguments():
    with pytest.raises(ValueError, match="lower_bound"):
        elsurv.ParametricLRFitter().fit_interval_censoring([1, np.inf, 3], [2, np.inf, 4])


def test_times_as_text_are_not_aggregated():
    with pytest.raises(TypeError, match="times must be numbers"):
        elsurv.aggregate(pd.DataFrame({"t": ["1", "10", "2"], "d": [1, 0, 1]}), "t", "d")


def test_one_constant_column_among_several_is_named():
    with pytest.raises(NotEstimableError, match="'b' is constant"):
        elsurv.UncensoredMeanELFitter().fit(pd.DataFrame({"a": [1.0, 2, 4], "b": 3.0}))


def test_a_landmark_past_everyone_names_the_last_time():
    with pytest.raises(NotEstimableError, match=f"Choose a landmark below {max(T):g}"):
        elsurv.KaplanMeierELFitter(landmark=1000).fit(T, E)


def test_an_adjusted_estimand_that_repeats_another_is_refused():
    fitter = elsurv.TwoSampleMeanELFitter([e.restricted_mean(6), e.time_lost(6)])
    rng = np.random.default_rng(0)
    with pytest.raises(NotEstimableError, match=r"redundant|combination"):
        fitter.fit(rng.exponential(8, 40), groups=np.arange(40) % 2, X=rng.normal(size=(40, 1)))


def test_several_samples_take_causes():
    causes = [1, 2, 1, 1, 2, 1, 0, 0]
    fitter = elsurv.KSampleELFitter(e.incidence_at(6.5, 1)).fit(np.arange(1.0, 9), causes, groups=ARMS)
    assert fitter.summary["estimate"].item() == pytest.approx(2 / 4 - 2 / 4)
    fitter = elsurv.KSampleELFitter(e.incidence_at(4.5, 2)).fit(np.arange(1.0, 9), causes, groups=ARMS)
    assert fitter.summary["estimate"].item() == pytest.approx(1 / 4)


def test_a_restricted_mean_refuses_negative_times_where_a_plain_function_takes_them():
    with pytest.raises(ValueError, match="negative"):
        elsurv.CensoredMeanELFitter(e.restricted_mean(2)).fit([-1, 1, 3])
    assert elsurv.CensoredMeanELFitter(np.square).fit([-1, 1, 3]).summary["estimate"].item() == pytest.approx(11 / 3)


def test_the_reference_estimand_has_its_horizon_checked():
    fitter = elsurv.TwoSampleHazardDiffELFitter(e.cumulative_hazard(2), reference_estimand=e.cumulative_hazard(50))
    with pytest.raises(NotEstimableError, match="50"):
        fitter.fit(np.arange(1.0, 9), [1, 1, 1, 1, 1, 1, 0, 0], groups=ARMS)


def test_an_incidence_curve_warns_of_a_gap_and_counts_rows_under_sampling_weights():
    def fit():
        return elsurv.AalenJohansenELFitter().fit([1, 2, 6, 7], [1, 0, 2, 1], 1, entry=[0, 0, 4, 4])

    assert "at risk" in warned(fit)
    fitter = elsurv.AalenJohansenELFitter().fit([1, 2, 6, 7], [1, 0, 2, 1], 1, weights=[1, 2, 3, 9], robust=True)
    assert "of this cause: 2 events" in fitter.to_markdown()


def test_a_report_counts_rows_under_sampling_weights_and_subjects_under_counts():
    df = pd.DataFrame({"t": T, "d": E, "arm": ARMS, "w": 3})
    for robust, expected in ((True, 4), (False, 12)):
        summary = elsurv.compare_groups(df, "t", "d", "arm", weights_col="w", robust=robust).summary
        assert summary.loc[summary["measure"] == "subjects", "estimate"].tolist() == [expected] * 2


def test_a_parametric_curve_mixes_time_zero_with_later_times():
    fitter = elsurv.ParametricLRFitter("exponential").fit(T, E)
    rate = np.sum(E) / np.sum(T)
    survival = fitter.survival_interval([0, 2]).to_numpy()
    assert survival[0].tolist() == [1, 1, 1] and survival[1, 0] == pytest.approx(np.exp(-2 * rate))
    ratios = -np.log(survival[1, 1:]) / 2 / rate
    assert 2 * np.sum(E) * (ratios - 1 - np.log(ratios)) == pytest.approx([C95, C95])


def test_probability_paper_spans_every_failure():
    ax = elsurv.ParametricLRFitter().fit([1, 2, 2.5, 3, 3, 3.5, 4, 4, 5, 5, 6, 200.0]).plot_probability()
    left, right = ax.lines[0].get_xdata().min(), max(np.max(line.get_xdata()) for line in ax.lines)
    plt.close()
    assert left <= 1 and right >= 200


def test_a_cox_stratum_with_no_events_is_drawn_at_one():
    df = pd.DataFrame({"t": [*T, 4, 5], "d": [*E, 0, 0], "x": np.arange(10) % 2, "site": [0] * 8 + [1] * 2})
    fitter = elsurv.CoxPHELFitter().fit(df, "t", "d", strata="site")
    ax = fitter.plot_survival_function(df.tail(1))
    drawn = ax.lines[0].get_ydata()
    plt.close()
    assert set(drawn) == {1}


def test_a_weighted_cox_likelihood_is_that_of_the_weights_given():
    df = pd.DataFrame({"t": T, "d": E, "x": ARMS, "w": [1, 2, 3, 5] * 2})
    counted, sampled = (
        elsurv.CoxPHELFitter(ties="breslow").fit(df, "t", "d", weights_col="w", robust=robust)
        for robust in (False, True)
    )
    assert sampled.log_likelihood_ == pytest.approx(counted.log_likelihood_)


def test_past_the_end_a_lower_hazard_is_tested_as_at_the_end():
    fitter = elsurv.NelsonAalenELFitter().fit([1, 2, 3, 4], [1, 1, 1, 0])
    late, last = (fitter.test(0.4, at=at) for at in (9, 4))
    assert late.test_statistic == pytest.approx(last.test_statistic) and last.test_statistic > 0
    assert late.constrained["jump"].sum() == pytest.approx(0.4) and len(late.constrained) == 3


def test_times_with_one_group_at_risk_add_nothing_to_a_small_sample_rank_test():
    times, groups = np.array([1, 2, 3, 4, 5, 6, 7, 8, 9.0]), [0, 1, 2, 0, 1, 2, 2, 2, 2]
    fitter = elsurv.KSampleELFitter(calibration="small_sample")
    failed, censored = (fitter.fit(times, times < end, groups=groups).test().p_value for end in (9, 6))
    assert failed == pytest.approx(censored)


def test_a_constrained_maximum_at_infinity_is_tested_by_the_plain_root():
    # Past a landmark, a log-logistic law whose intercept falls without end is a Pareto law with index 1 / sigma.
    times, events = np.array([2.0, 1, 4, 1]), np.array([0, 1, 0, 1])
    fitter = elsurv.ParametricLRFitter("loglogistic", landmark=0.5, calibration="small_sample").fit(times, events)
    upper = fitter.interval().loc["sigma", "upper"]
    for sigma in (upper, 500):
        pareto = -events @ np.log(sigma * times) - np.log(times / 0.5).sum() / sigma
        assert fitter.test({"sigma": sigma}).test_statistic == pytest.approx(2 * (fitter.log_likelihood_ - pareto))
    assert fitter.test({"sigma": upper}).p_value == pytest.approx(0.05)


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
