"""Two curves compared: against a plain solver, the normal distribution's covariance, and the fitter of one time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import elsurv
from elsurv import TwoSampleSurvivalELFitter
from elsurv._curves import contrast, two_curves
from elsurv._errors import numerical
from elsurv._mean import horizons
from elsurv.estimands import survival_at
from elsurv.exceptions import NotEstimableError, UnboundedWarning, UnsupportedError
from tests.support import C95, answers, quiet, shaded, veteran_design, warned

DF = veteran_design()
ROWS = {"durations": DF["time"], "events": DF["died"], "groups": DF["trt"]}
FIT = TwoSampleSurvivalELFitter().fit(**ROWS)
PLAIN = TwoSampleSurvivalELFitter(calibration="chi2").fit(**ROWS)
APART = DF.query("celltype in ('large', 'smallcell')")


def counts(arm, until):
    own = DF[DF["trt"] == arm]
    times = np.unique(own.loc[(own["died"] == 1) & (own["time"] <= until), "time"])
    return times, np.array([[((own["time"] == t) & own["died"]).sum(), (own["time"] >= t).sum()] for t in times]).T


def plain_statistic(time):
    """Tilt one arm's hazards by μ and the other's by −μ until the curves meet (Chang and McKeague 2016)."""
    (_, (d0, r0)), (_, (d1, r1)) = counts(1, time), counts(2, time)
    gap = lambda mu: np.log1p(-d1 / (r1 + mu)).sum() - np.log1p(-d0 / (r0 - mu)).sum()  # noqa: E731
    mu = optimize.brentq(gap, (d1 - r1).max() + 1e-9, (r0 - d0).min() - 1e-9, xtol=1e-13)
    return sum(
        2 * (stats.binom.logpmf(d, r, d / r) - stats.binom.logpmf(d, r, d / (r + tilt))).sum()
        for d, r, tilt in ((d0, r0, -mu), (d1, r1, mu))
    )


def test_the_statistic_is_the_largest_on_the_side_asked_for():
    band = PLAIN.confidence_band()
    assert (
        band.index[[0, -1]].tolist() == [3, 287]
        and min((DF.query("time >= 287")["trt"] == g).sum() for g in (1, 2)) == 6
    )
    plain = pd.Series(map(plain_statistic, band.index), band.index)
    for alternative, own in [
        ("two-sided", plain),
        ("less", plain[band["estimate"] < 0]),
        ("greater", plain[band["estimate"] > 0]),
    ]:
        result = PLAIN.test(alternative=alternative)
        assert result.test_statistic == pytest.approx(own.max(), rel=1e-7) and result.time == own.idxmax()
    surviving = PLAIN.test().constrained.query("time > 99").groupby("group")["mass"].sum()
    assert surviving[1] == pytest.approx(surviving[2])
    assert PLAIN.test(start=60, stop=110, alternative="greater").p_value == 1


@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_the_critical_value_is_that_of_a_normal_vector_with_greenwoods_covariance(contrast):
    fitter = TwoSampleSurvivalELFitter(contrast).fit(**ROWS)
    times = fitter.confidence_band(10, 400).index.to_numpy()
    covariance = 0
    for arm in (1, 2):
        own, (d, r) = counts(arm, 400)
        passed = own <= times[:, None]
        size = np.prod(1 - passed * d / r, axis=1) if contrast == "difference" else np.ones(len(times))
        covariance += np.outer(size, size) * ((passed * d / r / (r - d)) @ passed.T)
    draws = np.random.default_rng(5).multivariate_normal(0 * times, covariance, 40_000) / np.sqrt(covariance.diagonal())
    for alternative, largest in (("two-sided", np.abs(draws).max(axis=1)), ("less", draws.max(axis=1))):
        for alpha in (0.05, 0.3):
            found = fitter.confidence_band(10, 400, alpha=alpha, alternative=alternative).attrs["critical_value"]
            assert np.mean(largest > found) == pytest.approx(alpha, abs=3 * np.sqrt(alpha / 8000))
        result = fitter.test(start=10, stop=400, alternative=alternative)
        assert result.p_value == pytest.approx(np.mean(largest**2 > result.test_statistic), abs=0.015)


def test_a_window_of_one_time_is_the_pointwise_interval_and_test():
    one = elsurv.TwoSampleMeanELFitter(survival_at(91.5)).fit(**ROWS)
    for alternative in ("two-sided", "less"):
        band = FIT.confidence_band(91.5, 91.5, alternative=alternative)
        np.testing.assert_allclose(band, one.interval(alternative=alternative))
        p = FIT.test(start=91.5, stop=91.5, alternative=alternative).p_value
        assert p == pytest.approx(one.test(alternative=alternative).p_value)
    assert FIT.confidence_band(91.5, 91.5).attrs["critical_value"] ** 2 == pytest.approx(C95)


def test_a_tiny_p_is_bonferronis_and_the_band_follows_it():
    fitter = TwoSampleSurvivalELFitter().fit(**ROWS, weights=np.full(137, 12))
    result, band = fitter.test(stop=150), fitter.confidence_band(stop=150, alpha=1e-7)
    assert result.p_value == pytest.approx(len(band) * stats.chi2.sf(result.test_statistic, 1), rel=1e-9, abs=0)
    assert band.attrs["critical_value"] ** 2 == pytest.approx(stats.chi2.isf(1e-7 / len(band), 1))


def test_results_repeat_and_do_not_depend_on_the_reference():
    swapped = TwoSampleSurvivalELFitter().fit(**ROWS, reference=2)
    assert swapped.test().p_value == FIT.test().p_value == pickle.loads(pickle.dumps(FIT)).test().p_value
    assert swapped.test(alternative="greater").p_value == FIT.test(alternative="less").p_value
    np.testing.assert_allclose(-swapped.confidence_band().to_numpy()[:, [0, 2, 1]], FIT.confidence_band(), atol=1e-8)


@quiet
@pytest.mark.parametrize(
    ("settings", "design"),
    [
        ({"contrast": "ratio", "landmark": 20}, {"entry": DF["start"], "weights": DF["n"]}),
        ({"calibration": "small_sample", "alpha": 0.2}, {}),
        ({}, {"weights": DF["w"], "cluster": DF["site"]}),
    ],
)
def test_each_time_has_the_interval_of_the_two_means(settings, design, monkeypatch):
    monkeypatch.setattr(elsurv._mean.horizons, "_BATCH_ROWS", 150)
    times = [200, 21, 90, 45.5]
    alone = [elsurv.TwoSampleMeanELFitter(survival_at(t), **settings).fit(**ROWS, **design).interval() for t in times]
    fitter = TwoSampleSurvivalELFitter(**settings).fit(**ROWS, **design, timeline=times)
    np.testing.assert_allclose(fitter.survival_interval(times), pd.concat(alone), rtol=1e-6)
    np.testing.assert_allclose(fitter.summary.loc[times], pd.concat(alone), rtol=1e-6)


def random_two_curves(seed):
    """Return a fitter's settings, and rows that may have ties, late entry, weights and a large effect."""
    rng = np.random.default_rng(seed)
    n = rng.choice([30, 250])
    groups = np.arange(n) % rng.choice([2, 4]) == 0
    rows = {"durations": rng.exponential(1 + groups * rng.choice([0, 2])), "groups": groups}
    rows["events"] = rng.random(n) < rng.choice([0.4, 0.8, 1])
    if seed % 3 == 0:
        rows["durations"] = np.ceil(8 * rows["durations"]) / 8
    if seed % 4 == 1:
        rows["entry"] = 0.3 * rng.random(n) * (np.arange(n) > n / 3)
        rows["durations"] += rows["entry"]
    if seed % 5 == 0:
        rows["weights"] = rng.uniform(0.5, 2, n) if seed % 2 else rng.integers(1, 4, n)
    calibration = ["auto", "auto", "chi2", "small_sample"][rng.integers(4)]
    return {"contrast": ["difference", "ratio"][rng.integers(2)], "calibration": calibration}, rows


@quiet
@pytest.mark.seeds(16)
def test_limits_and_statistics_from_the_two_curves_are_those_of_the_two_means(seed, monkeypatch):
    settings, rows = random_two_curves(seed)
    monkeypatch.setattr(contrast, "_MAX_TERMS_AS_MEANS", 0)
    monkeypatch.setattr(two_curves, "_BLOCK_TIMES", 50)
    solved = answers(monkeypatch, contrast, "contrast_limits")
    fitter = TwoSampleSurvivalELFitter(**settings).fit(**rows)
    table = fitter.summary.iloc[1 :: len(fitter.summary) // 12 + 1]
    assert np.isfinite(solved[0]).mean() > 0.2
    for time, row in table.iterrows():
        alone = elsurv.TwoSampleMeanELFitter(survival_at(time), **settings).fit(**rows)
        np.testing.assert_allclose(row, alone.interval().iloc[0], rtol=1e-7, atol=1e-9)
        (statistic,) = numerical(two_curves.equality_statistics)(fitter._model.curves, np.array([time]))
        assert np.isnan(statistic) or statistic == pytest.approx(alone.test().test_statistic, rel=1e-7, abs=1e-9)


def test_the_cost_of_a_band_and_a_test_grows_with_the_rows_and_not_their_square(monkeypatch):
    """Only the times that are left to the solver of means cost as much as the whole sample."""
    monkeypatch.setattr(contrast, "MAXIMAL_DRAWS", 200)
    left = []
    monkeypatch.setattr(contrast, "at_horizons", lambda *call: left.append(len(call[2])) or horizons.at_horizons(*call))
    rng = np.random.default_rng(0)
    fitter = TwoSampleSurvivalELFitter().fit(rng.exponential(size=4000), groups=np.arange(4000) % 2)
    assert len(fitter.confidence_band()) > 3900 and fitter.test().p_value > 0.01 and sum(left) < 30


@quiet
@pytest.mark.parametrize(
    ("settings", "design"),
    [
        ({}, {}),
        ({"contrast": "ratio", "landmark": 20}, {"entry": DF["start"], "weights": DF["n"]}),
        ({"calibration": "chi2"}, {"weights": DF["w"]}),
        ({"contrast": "ratio"}, {"weights": DF["w"], "cluster": DF["site"]}),
    ],
)
def test_the_test_at_one_time_is_that_of_the_two_means_and_agrees_with_the_interval(settings, design):
    fitter = TwoSampleSurvivalELFitter(**settings).fit(**ROWS, **design)
    for time in (25, 200):
        means = elsurv.TwoSampleMeanELFitter(survival_at(time), **settings).fit(**ROWS, **design)
        for theta, alternative in [(None, "two-sided"), (0.3, "less")]:
            ours, theirs = (
                fitter.test(theta, at=time, alternative=alternative),
                means.test(theta, alternative=alternative),
            )
            assert (ours.test_statistic, ours.p_value, ours.theta) == (
                theirs.test_statistic,
                theirs.p_value,
                theirs.theta,
            )
        for limit in fitter.survival_interval(time).iloc[0, 1:]:
            assert fitter.test(limit, at=time).p_value == pytest.approx(0.05, rel=1e-5)


def test_the_arguments_of_the_two_tests_cannot_be_mixed():
    with pytest.raises(ValueError, match="needs that time as `at`"):
        FIT.test(0)
    for window in ({"start": 0}, {"stop": 100}):
        with pytest.raises(ValueError, match="Give one or the other"):
            FIT.test(at=90, **window)
    with pytest.raises(NotEstimableError, match="largest valid time is 4"):
        TwoSampleSurvivalELFitter().fit([1, 4, 2, 9], [1, 0, 1, 1], groups=[0, 0, 1, 1]).test(at=5)


def test_the_ends_of_the_curve():
    rows = {"durations": [1, 2, 4, 5, 1, 3, 7, 9], "groups": [0] * 4 + [1] * 4}
    late = TwoSampleSurvivalELFitter("ratio", landmark=0.5).fit(**rows)
    assert late.timeline.tolist() == [0.5, 1, 2, 3, 4, 5, 7] and late.summary.iloc[0].tolist() == [1, 1, 1]
    assert late.confidence_band(0, 99).index.tolist() == [1, 2, 3, 4] and late.estimate_[5] == np.inf
    with pytest.warns(UnboundedWarning, match="covers 0"):
        late.survival_interval(6)
    assert TwoSampleSurvivalELFitter().fit(**rows).predict(50) == 0
    censored = TwoSampleSurvivalELFitter(calibration="chi2").fit(**rows, events=[1, 1, 1, 0, 0, 1, 1, 1])
    assert censored.timeline[-1] == 5 and "no events by 2." in warned(lambda: censored.survival_interval([2, 4]))
    for call in (
        censored.survival_interval,
        censored.predict,
        lambda t: censored.fit(**rows, events=[0] * 8, timeline=t),
    ):
        with pytest.raises(NotEstimableError, match="largest valid time is 5"):
            call([3, 5.5])
    with pytest.raises(NotEstimableError, match=r"no event time has 6 at risk.*up to 4"):
        censored.test()
    assert "maximal test = none. From 3 on" in censored.to_html().replace(":", " =")


def test_refusals():
    for window in ({"start": 50, "stop": 40}, {"stop": 2}, {"start": 553, "stop": 600}):
        with pytest.raises(NotEstimableError, match="overlaps 3 to 467"):
            FIT.test(**window)
    with pytest.raises(NotEstimableError, match="no time by which both groups"):
        TwoSampleSurvivalELFitter().fit(**ROWS | {"events": DF["trt"] == 1}).confidence_band()
    with pytest.raises(UnsupportedError, match="sampling weights or clusters"):
        TwoSampleSurvivalELFitter().fit(**ROWS, robust=True).test()
    with pytest.raises(ValueError, match="`alternative` must be one of"):
        FIT.test(alternative="both")
    with pytest.raises(ValueError, match="`contrast` must be one of"):
        TwoSampleSurvivalELFitter("odds")
    with pytest.raises(NotEstimableError, match="has the event at 781"):
        TwoSampleSurvivalELFitter().fit(
            elsurv.datasets.load_channing().query("exit > entry"), "exit", "died", group_col="sex", entry_col="entry"
        )
    gap = {"durations": [1, 2, 9, 9, 3, 9], "events": [1, 0, 1, 0, 1, 0], "entry": [0, 0, 5, 5, 0, 0]}
    assert "Nobody is at risk" in warned(lambda: TwoSampleSurvivalELFitter().fit(**gap, groups=[0, 0, 0, 0, 1, 1]))


def test_the_plot_marks_when_the_curves_part(ax):
    fitter = TwoSampleSurvivalELFitter().fit(APART, "time", "died", group_col="celltype")
    band = fitter.confidence_band(20, 100)
    estimate, lower, upper, bar, null = fitter.plot(ax, band=(20, 100), color="red").lines
    np.testing.assert_allclose(estimate.get_ydata(), fitter.estimate_)
    np.testing.assert_allclose([lower.get_ydata(), upper.get_ydata()], band[["lower", "upper"]].T)
    np.testing.assert_allclose(shaded(ax), np.unique(fitter.confidence_interval_.to_numpy().round(9)))
    assert bar.get_xdata()[::3].tolist() == band.index[band["upper"] < 0].tolist() != band.index.tolist()
    assert ax.get_ylabel() == "Difference of survival, smallcell − large" and null.get_ydata()[0] == 0
    ax.clear()
    TwoSampleSurvivalELFitter("ratio").fit(**ROWS).plot(ax, band=False, ci_show=False)
    assert len(ax.lines) == 2 and not ax.collections and ax.get_yscale() == "log" and 1 in ax.get_yticks()
    assert f"from 3 to 287: p = {PLAIN.test().p_value:.3f}; the statistic is largest, 4.7265, at 99" in PLAIN.to_html()
