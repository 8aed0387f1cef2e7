"""The Aalen–Johansen curve of cumulative incidence, by hand and against the mean at each time."""

import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv.estimands import incidence_at
from elsurv.exceptions import DataWarning, UnobservedTimeWarning
from tests.support import T, quiet, shaded, times_and_causes, warned

CAUSES = np.array([1, 2, 0, 1, 2, 0, 1, 0])


@quiet
def test_an_incidence_curve_by_hand(ax):
    labels = np.array(["censored", "relapse", "death"])[CAUSES]
    curve = elsurv.AalenJohansenELFitter().fit(T, labels, "relapse", weights=[2] * 8)
    expected = np.cumsum([0, 1 / 8, 0, 0, 6 / 8 / 5, 0, 0, 6 / 8 * 3 / 5 / 2, 0])
    np.testing.assert_allclose(curve.cumulative_density_["CIF_relapse"], expected)
    assert curve.event_table["observed_relapse"].tolist() == [0, *(2 * (CAUSES == 1))]
    assert (
        curve.event_observed.tolist()[:3] == ["relapse", "death", 0]
        and "of this cause: 6 events" in curve.to_markdown()
    )
    assert curve.cumulative_density_at_times([7]).item() == pytest.approx(expected[4])
    with pytest.warns(UnobservedTimeWarning, match="curve ends at 16"):
        assert curve.incidence_interval(17).iloc[0].tolist() == [*curve.incidence_interval(16).iloc[0, :2], 1]
    curve.plot(ax, all_causes=True, at_risk_counts=True)
    other = elsurv.AalenJohansenELFitter().fit(T, labels, "death", weights=[2] * 8)
    assert [line.get_label() for line in ax.lines] == ["death", "relapse"] and "all" in [
        text.get_text() for text in ax.texts
    ]
    for which, own in enumerate([other, curve]):
        np.testing.assert_allclose(ax.lines[which].get_ydata(), own.estimate_)
        np.testing.assert_allclose(shaded(ax, which), np.unique(own.confidence_interval_.round(9)))
    held = curve.test(0.5, at=7).constrained
    assert held.query("cause == 'relapse' and time <= 7")["mass"].sum() == pytest.approx(0.5)
    assert set(held["cause"]) == {"relapse", "other", "none"} and held["mass"].sum() == pytest.approx(1)
    with pytest.raises(TypeError, match="needs the causes"):
        curve.fit(T, labels)
    with pytest.raises(ValueError, match="one kind of event"):
        curve.fit(T, labels, "censored")


@quiet
def test_before_its_first_event_a_cause_has_the_binomial_bound_and_the_means_limits():
    curve = elsurv.AalenJohansenELFitter().fit(T, CAUSES, 2)
    assert curve.incidence_interval(1).iloc[0].tolist() == pytest.approx([0, 0, 1 - 0.025 ** (1 / 8)])
    for design in ({}, {"entry": [0, 0, 0, 0, 0, 2.5, 2.5, 6]}):
        curve = elsurv.AalenJohansenELFitter().fit(T, CAUSES, 3, **design)
        means = [
            elsurv.CensoredMeanELFitter(incidence_at(t, 3)).fit(T, CAUSES, **design).interval().iloc[0]
            for t in (2.7, 9, 16)
        ]
        np.testing.assert_allclose(curve.incidence_interval([2.7, 9, 16]), means, rtol=1e-6)


@quiet
def test_an_incidence_curve_ends_where_everybody_at_risk_has_an_event():
    with pytest.warns(UnobservedTimeWarning, match="no later event counts"):
        curve = elsurv.AalenJohansenELFitter().fit([1, 2, 5, 6], [1, 2, 1, 0], 1, entry=[0, 0, 3, 3])
    assert curve.predict([1, 6]).tolist() == [0.5, 0.5] and curve.timeline.tolist() == [0, 1, 2, 3, 5, 6]


def test_a_long_incidence_curves_plot_is_within_a_hair_of_its_limits(ax):
    rng = np.random.default_rng(0)
    curve = elsurv.AalenJohansenELFitter(calibration="chi2").fit(
        rng.exponential(size=450), rng.choice(3, 450, p=[0.1, 0.7, 0.2]), 1
    )
    drawn = shaded(curve.plot(ax))
    gaps = np.abs(drawn - np.unique(curve.confidence_interval_.round(9)))
    assert 1e-8 < gaps.max() < 1e-4


@pytest.mark.parametrize(
    ("events", "kind", "message"),
    [
        ([1, 2, 1, 2], DataWarning, "No row of `events` is marked as censored"),
        (["a", "b", "a", "b"], DataWarning, "No row of `events` is marked as censored"),
        ([0, 3, 3, 3], DataWarning, "cause=1 appears nowhere in the data. The causes there are 3"),
        ([0, 0, 0, 0], DataWarning, "no events at all"),
        ([0, 1, 1.5, 1], ValueError, "a whole number or a label"),
    ],
)
def test_causes_that_may_be_slips(events, kind, message):
    with (pytest.raises if kind is ValueError else pytest.warns)(kind, match=message):
        elsurv.AalenJohansenELFitter().fit([1, 2, 3, 4], events, "a" if "a" in events else 1)
    assert warned(lambda: elsurv.AalenJohansenELFitter().fit([1, 2, 3, 4], [1, 3, 3, 1], 1)) == ""


@quiet
def test_an_incidence_curve_warns_of_a_gap_and_counts_rows_under_sampling_weights():
    def fit():
        return elsurv.AalenJohansenELFitter().fit([1, 2, 6, 7], [1, 0, 2, 1], 1, entry=[0, 0, 4, 4])

    assert "at risk" in warned(fit)
    fitter = elsurv.AalenJohansenELFitter().fit([1, 2, 6, 7], [1, 0, 2, 1], 1, weights=[1, 2, 3, 9], robust=True)
    assert "of this cause: 2 events" in fitter.to_markdown()


@quiet
@pytest.mark.seeds(4)
def test_the_incidence_curve_is_the_mean_at_each_time(seed):
    time, cause = times_and_causes(seed, 60)
    at = np.unique(time[cause == 1])
    curve = elsurv.AalenJohansenELFitter().fit(time, cause, 1).incidence_interval(at)
    means = [elsurv.CensoredMeanELFitter(incidence_at(t, 1)).fit(time, cause).interval().iloc[0] for t in at]
    np.testing.assert_allclose(curve, means, atol=1e-8)


@quiet
def test_weighted_small_sample_incidence_limits_agree_with_their_test():
    time, cause, weights = [1, 1, 1, 3, 4, 4], [2, 1, 0, 1, 0, 2], [1.5, 0.5, 2, 0.25, 1.4, 2.7]
    curve = elsurv.AalenJohansenELFitter(calibration="small_sample").fit(time, cause, 1, weights=weights, robust=True)
    assert curve.test(curve.incidence_interval(2).iloc[0, 2], at=2).p_value == pytest.approx(0.05)


@quiet
def test_the_cause_may_be_given_to_the_constructor_or_to_fit():
    make, df = elsurv.AalenJohansenELFitter, pd.DataFrame({"time": T, "status": CAUSES})
    expected = make().fit(T, CAUSES, event_of_interest=2).cumulative_density_
    for curve in (
        make(cause=2).fit(T, CAUSES),
        make(cause=2).fit(df, "time", "status"),
        make().fit(T, CAUSES, cause=2),
        make(cause=1).fit(df, "time", "status", cause=2),
        make(cause=1).fit(df, "time", "status", 2),
        make(cause=2).fit(T, CAUSES).set_params(cause=1),
    ):
        pd.testing.assert_frame_equal(curve.cumulative_density_, expected)
    assert list(make(cause=1).fit(T, CAUSES, cause=2).fit(T, CAUSES).cumulative_density_) == ["CIF_1"]
    for columns in [(T, CAUSES), (df, "time", "status")]:
        with pytest.raises(TypeError, match="two names for one argument"):
            make().fit(*columns, cause=1, event_of_interest=1)
    for call in (lambda: make(cause=0), lambda: make(cause=1).fit(T, CAUSES, cause=0)):
        with pytest.raises(ValueError, match="one kind of event"):
            call()


@quiet
def test_all_causes_of_a_sample_with_no_events_are_the_one_that_was_fitted(ax):
    elsurv.AalenJohansenELFitter(cause=2).fit(T, 0 * CAUSES).plot(ax, all_causes=True)
    assert [line.get_label() for line in ax.lines] == ["cause 2"] and not ax.lines[0].get_ydata().any()
