"""The default calibration: when it corrects, and each correction against a calculation by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import elsurv
from elsurv.estimands import average_hazard, cumulative_hazard, restricted_mean, survival_at
from elsurv.exceptions import NotEstimableError, UnobservedTimeWarning, UnsupportedError, WeightsWarning
from tests import agreement, properties
from tests.support import C95, CHI2, E, T, limits_of, quiet, two_groups

SMALL = {"calibration": "small_sample"}
TEN = {"durations": np.arange(1.0, 11), "events": np.array([1, 1, 0, 1, 1, 0, 1, 1, 0, 1])}


def stopped(failed, size):
    """Return a sample in which some fail before time 1, and the others are censored at 2."""
    is_failure = np.arange(size) < failed
    return {"durations": np.where(is_failure, np.linspace(0.1, 0.9, size), 2.0), "events": is_failure}


ROUTES = {
    "mean": lambda rows, **own: elsurv.CensoredMeanELFitter(survival_at(1), **own).fit(**rows).interval(),
    "restricted mean": lambda rows, **own: (
        elsurv.CensoredMeanELFitter(restricted_mean(1), **own).fit(**rows).interval()
    ),
    "hazard": lambda rows, **own: elsurv.HazardIntegralELFitter(cumulative_hazard(1), **own).fit(**rows).interval(),
    "curve": lambda rows, **own: elsurv.KaplanMeierELFitter(**own).fit(**rows).survival_interval(1),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("failed", "size", "is_corrected"),
    [(40, 80, False), (39, 79, True), (25, 125, False), (24, 125, True), (181, 200, True), (19, 10_000, True)],
)
def test_with_no_censoring_the_rule_is_a_binomial_variance_of_twenty(route, failed, size, is_corrected):
    assert (failed * (size - failed) / size < 20) == is_corrected
    default, plain, small = (ROUTES[route](stopped(failed, size), **own) for own in ({}, CHI2, SMALL))
    assert not np.allclose(plain, small, rtol=1e-6)
    assert_allclose(default, small if is_corrected else plain, rtol=1e-9)


@pytest.mark.parametrize("route", ROUTES)
def test_many_early_events_do_not_make_up_for_a_small_risk_set_later(route):
    rows = stopped(300, 1000)
    rows["durations"][300:990] = 0.5
    assert_allclose(ROUTES[route](rows), ROUTES[route](rows, **SMALL), rtol=1e-9)


@pytest.mark.parametrize(("failed", "size"), [(40, 80), (39, 79), (3, 200)])
def test_a_proportion_has_one_interval_as_a_mean_of_uncensored_rows_and_as_survival(failed, size):
    rows = stopped(failed, size)
    found = elsurv.UncensoredMeanELFitter().fit(1.0 * ~rows["events"])
    assert_allclose(found.interval(), ROUTES["mean"](rows), rtol=1e-7)
    assert found.test(limits_of(found)[0]).p_value == pytest.approx(0.05, rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "estimand"),
    [(elsurv.CensoredMeanELFitter, survival_at), (elsurv.HazardIntegralELFitter, cumulative_hazard)],
)
def test_in_a_list_only_the_estimands_with_few_events_are_corrected(kind, estimand):
    rows = stopped(100, 200)
    together = kind([estimand(0.15), estimand(1)]).fit(**rows)
    alone = [kind(estimand(t), **own).fit(**rows).interval() for t, own in ((0.15, SMALL), (1, CHI2))]
    assert_allclose(together.interval(), pd.concat(alone), rtol=1e-7)
    for name, limit in together.interval()["upper"].items():
        assert together.test({name: limit}).p_value == pytest.approx(0.05, rel=1e-5)


@quiet
@pytest.mark.parametrize("route", ROUTES)
def test_a_risk_set_that_thins_out_and_refills_brings_the_correction(route):
    """Of 200, 195 are censored at 0.3, and 200 more enter at 0.4. So m is about 5 times a half."""
    early, late = np.r_[np.linspace(0.05, 0.25, 20), np.full(175, 0.3), np.full(5, 2.0)], np.linspace(0.5, 1.5, 200)
    rows = {"durations": np.r_[early, late], "events": np.r_[early < 0.3, late < 1], "entry": np.repeat([0, 0.4], 200)}
    default, small, plain = (ROUTES[route](rows, **own) for own in ({}, SMALL, CHI2))
    assert default.equals(small) and not default.equals(plain)


def test_a_page_names_the_exact_limit_if_any_estimand_has_it():
    fitter = elsurv.CensoredMeanELFitter([survival_at(0.5), survival_at(5)]).fit(**TEN)
    assert "the exact limit" in fitter.to_markdown()
    assert "the exact limit" not in fitter.set_params(estimand=survival_at(5)).fit(**TEN).to_markdown()


def test_with_pseudo_events_a_hazard_curves_jump_of_one_moves_with_the_others():
    found = elsurv.NelsonAalenELFitter().fit([1, 2, 3]).test(1.2, at=3).constrained["jump"].to_numpy()
    events, at_risk = np.array([1, 1, 1, 1 / 6]), np.array([3, 2, 1, 1])
    multiplier = optimize.brentq(lambda own: (events / (at_risk + own)).sum() - 1.2, 0, 9)
    assert_allclose(found, events / (at_risk + multiplier))


@quiet
def test_a_segment_with_censoring_is_restricted_beside_one_with_none():
    df = pd.DataFrame({"t": np.tile([1.0, 2, 4, 3, 6, 9], 2), "arm": np.tile([0, 0, 0, 1, 1, 1], 2)})
    df = df.assign(site=np.repeat(["a", "b"], 6), e=np.arange(12) != 2)
    table = elsurv.fit_many(elsurv.TwoSampleMeanELFitter(np.square), df, "t", "e", by="site", group_col="arm")
    assert_allclose(table["estimate"], [(9 + 16 + 16 - 1 - 4 - 16) / 3, (9 + 36 + 81 - 1 - 4 - 16) / 3])


def test_one_small_group_brings_the_correction_to_both():
    for second, own in ((stopped(45, 100), CHI2), (stopped(10, 100), SMALL)):
        rows = two_groups(stopped(50, 100), second)
        default, expected = (elsurv.TwoSampleMeanELFitter(restricted_mean(1), **kind).fit(**rows) for kind in ({}, own))
        assert_allclose(default.summary, expected.summary, rtol=1e-9)


def test_after_heavy_censoring_the_pseudo_event_falls_among_the_few_who_remain():
    """An event at 0 would take 1 / 40 of an area under 10. One just after 2 takes 1 / 5 of an area of about 6."""
    durations, events = [1.0] + [2.0] * 34 + [5.0, 8, 12, 12, 12], [1] + [0] * 34 + [1, 1, 0, 0, 0]
    found = elsurv.CensoredMeanELFitter(restricted_mean(10)).fit(durations, events)
    by_hand = elsurv.CensoredMeanELFitter(restricted_mean(10), **CHI2).fit(
        [*durations, 2 + 1e-8, 20], [*events, 1, 0], weights=[1] * 40 + [1 / 6] * 2, robust=False
    )
    assert_allclose(limits_of(found), limits_of(by_hand), rtol=1e-7)


@pytest.mark.seeds(12)
def test_an_average_hazards_pseudo_event_goes_where_its_gain_over_the_risk_set_is_greatest(seed):
    """An event at t gains S(τ) + θ A(t), where A is the area under the curve from t to τ."""
    rng = np.random.default_rng(seed)
    life, censoring = rng.exponential(0.6, 25), rng.exponential(rng.choice([1, 5, 50]), 25)
    time, died = np.append(np.minimum(life, censoring), 3), np.append(life < censoring, False)
    found = elsurv.CensoredMeanELFitter(average_hazard(1)).fit(time, died)
    exits = np.append(0, np.sort(time[time < 1]))
    at_risk = 26 - np.arange(len(exits))
    survival = np.cumprod(np.append(1, 1 - np.isin(exits[1:], time[died]) / at_risk[:-1]))
    area = np.cumsum((survival * np.diff(exits, append=1))[::-1])[::-1]
    best = exits[np.argmax((survival[-1] + found.estimate_ * area) / at_risk)]
    by_hand = elsurv.CensoredMeanELFitter(average_hazard(1), **CHI2).fit(
        [*time, best + 1e-9, 2], [*died, 1, 0], weights=[1] * 26 + [1 / 6] * 2, robust=False
    )
    assert_allclose(limits_of(found), limits_of(by_hand), rtol=1e-6)


def test_large_and_small_segments_of_one_batch_have_their_own_binomial_limits():
    samples = [stopped(100, 200), stopped(4, 20)]
    fitter = elsurv.HazardIntegralELFitter(cumulative_hazard(1), likelihood="binomial")
    table = elsurv.fit_many(fitter, pd.DataFrame(two_groups(*samples)), "durations", "events", by="groups")
    assert_allclose(table[["lower", "upper"]], [limits_of(fitter.fit(**rows)) for rows in samples], rtol=1e-7)


@quiet
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
def test_with_no_events_or_no_survivors_the_limit_is_clopper_and_pearsons(alpha):
    bound = stats.binomtest(22, 22).proportion_ci(1 - alpha).low
    for route in ("mean", "curve"):
        assert_allclose(ROUTES[route](stopped(0, 22), alpha=alpha).iloc[0], [1, bound, 1])
        assert_allclose(ROUTES[route](stopped(22, 22), alpha=alpha).iloc[0], [0, 0, 1 - bound], atol=1e-9)
    fitter = elsurv.CensoredMeanELFitter(survival_at(1)).fit(**stopped(0, 22))
    assert fitter.test(bound).p_value == pytest.approx(alpha)
    assert "the exact limit for no events" in fitter.to_markdown()


@quiet
def test_past_a_censored_end_the_upper_limit_is_that_at_the_end():
    found = elsurv.KaplanMeierELFitter().fit(T, E).survival_interval([16, 30])
    assert found["upper"].iloc[1] == pytest.approx(found["upper"].iloc[0]) and found["lower"].iloc[1] == 0


def test_a_page_names_its_correction_or_says_that_it_has_none():
    def page(fitter, rows):
        return " ".join(fitter.fit(**rows).to_markdown().split())

    mean = elsurv.CensoredMeanELFitter(restricted_mean(1))
    assert "small-sample correction: fractional pseudo-events" in page(mean, stopped(5, 20))
    assert "with no small-sample correction" in page(mean, stopped(50, 100))
    assert "correction" not in page(mean.set_params(**CHI2), stopped(5, 20))
    with_covariate = TEN | {"X": np.array([3.0, 1, 4, 1, 5, 9, 2, 6, 5, 3])}
    for fitter, words in [
        (elsurv.CoxPHELFitter(), "shrinkage towards no effect"),
        (elsurv.ParametricLRFitter(), "the modified signed root"),
        (elsurv.RankRegELTest(), "the lesser of the likelihood ratio and the score statistic"),
    ]:
        assert words in page(fitter, with_covariate)
        assert words in fitter.report().to_markdown()


# Sampling weights


def test_fractional_weights_are_sampling_weights_and_whole_ones_are_counts():
    def limits(weights, **design):
        return limits_of(elsurv.CensoredMeanELFitter(restricted_mean(8)).fit(**TEN, weights=weights, **design))

    counts = np.array([1.0, 2, 3, 1, 2, 3, 1, 2, 3, 4])
    assert_allclose(limits(counts / 7), limits(counts, robust=True), rtol=1e-7)
    repeated = {name: column.repeat(counts.astype(int)) for name, column in TEN.items()}
    expected = limits_of(elsurv.CensoredMeanELFitter(restricted_mean(8)).fit(**repeated))
    assert_allclose([limits(counts), limits(counts * 0.1 * 10)], [expected] * 2, rtol=1e-9)


@pytest.mark.parametrize("sizes", [(12,), (12, 30), (70, 45), (70, 80)])
def test_few_effective_subjects_get_students_t(sizes):
    rng = np.random.default_rng(0)
    samples = [{"durations": rng.exponential(size=n), "weights": rng.uniform(0.7, 1.3, n)} for n in sizes]
    kish = np.array([rows["weights"].sum() ** 2 / (rows["weights"] ** 2).sum() for rows in samples])
    welch = (1 / kish).sum() ** 2 / (1 / kish**2 / (kish - 1)).sum()
    kind = elsurv.CensoredMeanELFitter if len(sizes) == 1 else elsurv.TwoSampleMeanELFitter
    fitter = kind(restricted_mean(1)).fit(**(samples[0] if len(sizes) == 1 else two_groups(*samples)))
    result = fitter.test(limits_of(fitter)[0])
    assert result.test_statistic == pytest.approx(stats.t.isf(0.025, welch) ** 2 if kish.min() < 50 else C95, rel=1e-6)
    assert result.p_value == pytest.approx(0.05, rel=1e-5)


@pytest.mark.parametrize("kind", [elsurv.ParametricLRFitter, elsurv.RankRegELTest, elsurv.BuckleyJamesELTest])
def test_a_method_with_no_form_for_sampling_weights_refuses_fractions(kind):
    rows = TEN | {"X": np.arange(10) % 3, "weights": np.linspace(0.5, 2, 10)}
    with pytest.raises(UnsupportedError, match=r"not whole numbers.*calibration='chi2'"):
        kind().fit(**rows)
    with pytest.warns(WeightsWarning, match="as counts"):
        kind(**CHI2).fit(**rows)


# A mean with no horizon


@pytest.mark.parametrize("last_is_event", [0, 1])
def test_a_censored_mean_is_named_as_the_restricted_mean_that_it_is(last_is_event):
    events = np.append(E[:-1], last_is_event)
    found, expected = (elsurv.CensoredMeanELFitter(g).fit(T, events) for g in (None, restricted_mean(16)))
    pd.testing.assert_frame_equal(found.interval(), expected.interval(), rtol=1e-6)
    assert list(elsurv.CensoredMeanELFitter(np.sqrt).fit(T, events).interval().index) == ["theta up to 16"]
    assert list(elsurv.CensoredMeanELFitter().fit(T).interval().index) == ["theta"]


def test_two_censored_means_are_compared_over_one_range():
    rows = two_groups({"durations": T, "events": E}, TEN)
    found, expected = (elsurv.TwoSampleMeanELFitter(g).fit(**rows) for g in (None, restricted_mean(10)))
    pd.testing.assert_frame_equal(found.summary, expected.summary, rtol=1e-6)
    with pytest.warns(UnobservedTimeWarning, match="largest time"):
        published = elsurv.TwoSampleMeanELFitter(**CHI2).fit(**rows)
    alone = [elsurv.CensoredMeanELFitter().fit(*own).estimate_ for own in ((T, E), TEN.values())]
    assert published.estimate_ == pytest.approx(alone[1] - alone[0])


def test_a_list_that_holds_one_estimand_of_lifetimes_refuses_negative_durations():
    with pytest.raises(ValueError, match="negative"):
        elsurv.CensoredMeanELFitter([restricted_mean(5), np.sign]).fit(T - 2.5, E)


def test_each_segment_names_its_own_horizon():
    df = pd.DataFrame(two_groups({"durations": T, "events": E}, TEN))
    table = elsurv.fit_many(elsurv.CensoredMeanELFitter(), df, "durations", "events", by="groups")
    assert list(table["term"]) == ["restricted_mean(16)", "restricted_mean(10)"]


@quiet
def test_an_average_hazard_with_no_events_is_at_least_as_wide_as_the_exact_poisson_limit():
    """Fifteen leave at 2 and five stay to 10, so the exposure is 80."""
    fitter = elsurv.CensoredMeanELFitter(average_hazard(10)).fit(np.repeat([2.0, 11], [15, 5]), np.zeros(20))
    assert limits_of(fitter)[1] >= -np.log(0.025) / 80


# The Cox model


def cox_rows(n=40, width=4):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(n, width))
    life, censoring = rng.exponential(np.exp(-X[:, 0])), rng.exponential(3, n)
    return {"durations": np.minimum(life, censoring), "events": life <= censoring, "X": X}


def shrinkage_by_hand(rows):
    """Return 1 + κ for rows with no late entry, from a loop over the strata."""
    subjects = events = 0
    strata = rows.get("strata", np.zeros(len(rows["X"])))
    for stratum in np.unique(strata):
        time, died = (rows[name][strata == stratum] for name in ("durations", "events"))
        at_risk = np.array([(time >= t).sum() for t in time[died == 1]])
        subjects, events = subjects + at_risk.max() - 1, events + (at_risk >= 2).sum()
    return 1 + max(rows["X"].shape[1] / np.sqrt(subjects * events) - 0.02, 0)


@pytest.mark.parametrize("design", ["plain", "strata", "competing"])
def test_cox_limits_are_the_plain_ones_at_a_larger_threshold_and_shrunk(design):
    rows, fitter = cox_rows(), elsurv.CoxPHELFitter()
    if design == "strata":
        rows["strata"] = np.arange(40) % 4
    if design == "competing":
        rows["events"], fitter = rows["events"] * (1 + (np.arange(40) % 4 == 0)), elsurv.FineGrayELFitter(1)
    factor = shrinkage_by_hand(rows)
    default, plain = (type(fitter)(**fitter.get_params() | own).fit(**rows) for own in ({}, CHI2))
    assert factor > 1.05 and default.params_.equals(plain.params_)
    expected = plain.interval(alpha=stats.chi2.sf(C95 * factor**2, 1))[["lower", "upper"]] / factor
    assert_allclose(default.interval()[["lower", "upper"]], expected, rtol=1e-6)
    joint = plain.test({"x0": 0.2 * factor, "x1": 0}).test_statistic / factor**2
    assert default.test({"x0": 0.2, "x1": 0}).test_statistic == pytest.approx(joint)
    assert default.test({"x0": 0.2}).constrained["value"].iloc[0] == pytest.approx(0.2)
    assert default.test({"x0": default.params_["x0"]}).p_value == pytest.approx(1)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_breslows_bias_with_ties_is_set_against_the_shrinkage(ties):
    rows = cox_rows()
    time = rows["durations"] = np.ceil(rows["durations"] * 8)
    died = rows["events"]
    overcounted = np.mean([(died[time == t].sum() - 1) / (2 * (time >= t).sum()) for t in time[died]])
    factor = shrinkage_by_hand(rows) - overcounted * (ties == "breslow")
    default, plain = (elsurv.CoxPHELFitter(ties, **own).fit(**rows) for own in ({}, CHI2))
    assert overcounted > 0.02 and factor > 1.02
    assert default.test({"x1": 0}).test_statistic == pytest.approx(plain.test({"x1": 0}).test_statistic / factor**2)
    df = pd.DataFrame(rows.pop("X")).add_prefix("x").assign(**rows)
    both = pd.concat([df.assign(site=site) for site in "ab"])
    batch = elsurv.fit_many(elsurv.CoxPHELFitter(ties), both, "durations", "events", by="site", formula="x0+x1+x2+x3")
    assert_allclose(batch["lower"].to_numpy()[:4], default.interval()["lower"], rtol=1e-6)


def test_a_cox_prediction_takes_the_larger_threshold_alone():
    rows = cox_rows()
    default, plain = (elsurv.CoxPHELFitter(**own).fit(**rows) for own in ({}, CHI2))
    alpha = stats.chi2.sf(C95 * shrinkage_by_hand(rows) ** 2, 1)
    expected = plain.survival_interval(0.5, [1, 0, 0, 0], alpha=alpha)
    assert_allclose(default.survival_interval(0.5, [1, 0, 0, 0]), expected, rtol=1e-6)


def test_a_large_cox_model_has_the_plain_limits():
    rows = cox_rows(n=200, width=3)
    assert shrinkage_by_hand(rows) == 1
    default, plain = (elsurv.CoxPHELFitter(**own).fit(**rows) for own in ({}, CHI2))
    pd.testing.assert_frame_equal(default.summary, plain.summary)


def test_with_late_entry_cox_counts_the_net_arrivals():
    rows = cox_rows()
    time, died = rows["durations"], rows["events"]
    entry = time * np.resize([0, 0.8], 40)
    at_risk = np.array([((entry < t) & (t <= time)).sum() for t in np.sort(time[died])])
    subjects = at_risk[0] - 1 + np.maximum(np.diff(at_risk) + 1, 0).sum()
    factor = 0.98 + 4 / np.sqrt(subjects * (at_risk >= 2).sum())
    default, plain = (elsurv.CoxPHELFitter(**own).fit(**rows, entry=entry) for own in ({}, CHI2))
    assert default.test({"x1": 0}).test_statistic == pytest.approx(plain.test({"x1": 0}).test_statistic / factor**2)


def test_with_sampling_weights_cox_counts_effective_subjects_and_events():
    rows, weights = cox_rows(), np.random.default_rng(0).lognormal(0, 0.5, 40)
    rows["events"][rows["durations"].argmax()] = False
    efficiency = np.prod([own.mean() ** 2 / np.mean(own**2) for own in (weights, weights[rows["events"]])])
    factor = 0.98 + (shrinkage_by_hand(rows) - 0.98) / np.sqrt(efficiency)
    default, plain = (elsurv.CoxPHELFitter(**own).fit(**rows, weights=weights) for own in ({}, CHI2))
    expected = plain.test({"x1": 0}).test_statistic / factor**2
    assert default.test({"x1": 0}).test_statistic == pytest.approx(expected)


# Regression of log time


def linear_rows(n, follow_up):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 1))
    y, limit = X[:, 0] + rng.normal(size=n), rng.normal(follow_up, 1.5, n)
    return {"durations": np.exp(np.minimum(y, limit)), "events": y <= limit, "X": X}


@pytest.mark.parametrize("slope", [0.2, 0.6, 1.3, 1.8])
def test_a_rank_regression_takes_the_lesser_of_the_ratio_and_the_score_statistic(slope):
    rows = linear_rows(30, 1)
    x = rows["X"][:, 0]
    residual = np.log(rows["durations"]) - slope * x
    risk_sets = [(x[i], x[residual >= residual[i]]) for i in np.flatnonzero(rows["events"])]
    score = sum(len(others) * (own - others.mean()) for own, others in risk_sets)
    variance = sum(len(others) ** 2 * others.var() for _, others in risk_sets)
    default, plain = (elsurv.RankRegELTest(**own).fit(**rows).test([slope]).test_statistic for own in ({}, CHI2))
    assert default == pytest.approx(min(plain, score**2 / variance))


@pytest.mark.parametrize(("each", "is_corrected"), [(199, True), (201, False)])
def test_the_score_statistic_is_dropped_once_each_level_has_two_hundred_events(each, is_corrected):
    time = np.random.default_rng(0).exponential(size=2 * each)
    page = str(elsurv.RankRegELTest().fit(time, X=np.arange(2 * each) % 2).report())
    assert ("the score statistic" in page) == is_corrected


def kaplan_meier_masses(y, died):
    """The largest value counts as an event."""
    order = np.argsort(y)
    hazard = np.append(died[order][:-1], 1) / np.arange(len(y), 0, -1)
    return (hazard * np.append(1, np.cumprod(1 - hazard)[:-1]))[order.argsort()]


def test_case_weighting_has_the_variance_of_a_jackknife_that_refits_the_curve():
    rows = linear_rows(40, 2.5)
    rows["events"][rows["durations"].argmin()] = False
    y, died, x = np.log(rows["durations"]), rows["events"], np.column_stack([np.ones(40), rows["X"]])
    default, plain = (elsurv.CaseWeightedELTest(**own).fit(**rows) for own in ({}, CHI2))
    mass = kaplan_meier_masses(y, died)
    inverse = np.linalg.inv(x.T * mass @ x)
    terms = (y - x @ default.params_.to_numpy())[:, None] * x
    leverage = mass * (x @ inverse * x).sum(axis=1)
    left_out = [np.delete(np.arange(40), i) for i in range(40)]
    sums = np.array([kaplan_meier_masses(y[kept], died[kept]) @ terms[kept] for kept in left_out])
    variance = (39 * inverse @ np.cov(sums.T / (1 - leverage), ddof=0) @ inverse)[1, 1]
    assert default._model._design_effect.actual[0, 1, 1] == pytest.approx(variance, rel=1e-9)

    estimate, step = default.params_.iloc[1], 1e-3
    nearby = [{default.params_.index[1]: estimate + side * step} for side in (-1, 1)]
    assert np.mean([default.test(at).test_statistic for at in nearby]) == pytest.approx(step**2 / variance, rel=2e-3)
    limit = {default.params_.index[1]: default.interval()["upper"].iloc[1]}
    assert default.test(limit).test_statistic == pytest.approx(stats.t.isf(0.025, 1 / (mass @ mass) - 2) ** 2, rel=1e-5)
    assert default.params_.equals(plain.params_)


@pytest.mark.parametrize(("quantile", "most_censored", "most_at_end"), [(None, 30, 3), (0.5, 60, 5)])
def test_case_weighting_is_refused_beyond_its_lines(quantile, most_censored, most_at_end):
    time, X = np.arange(1.0, 101), np.random.default_rng(0).normal(size=100)

    def early(count):
        return {"durations": time, "events": time > count}

    def at_end(count):
        return {"durations": np.minimum(time, 101 - count), "events": time <= 100 - count}

    for censor, most, words in ((early, most_censored, "are censored"), (at_end, most_at_end, "Follow-up ends")):
        assert np.isfinite(elsurv.CaseWeightedELTest(quantile).fit(**censor(most), X=X).params_).all()
        with pytest.raises(NotEstimableError, match=f"{words}.*BuckleyJamesELTest"):
            elsurv.CaseWeightedELTest(quantile).fit(**censor(most + 1), X=X)


@quiet
def test_least_squares_is_refused_if_many_are_censored_shortly_before_the_end():
    time = np.arange(1.0, 101)
    rows = {"durations": time, "X": np.random.default_rng(0).normal(size=100)}
    assert np.isfinite(elsurv.CaseWeightedELTest().fit(**rows, events=time <= 91).params_).all()
    with pytest.raises(NotEstimableError, match="an estimated 11 subjects"):
        elsurv.CaseWeightedELTest().fit(**rows, events=time <= 89)


def test_case_weighting_needs_two_degrees_of_freedom():
    assert np.isfinite(elsurv.CaseWeightedELTest().fit([2, 4, 23, 3], X=[0, 1, 3, 2]).params_).all()
    with pytest.raises(NotEstimableError, match="count as 3, which is too few"):
        elsurv.CaseWeightedELTest().fit([2, 4, 23], X=[0, 1, 3])


# Parametric models


@quiet
@pytest.mark.seeds(6)
def test_past_a_landmark_the_order_of_the_rows_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    time, died = 1 + rng.weibull(1.2, 12), rng.random(12) < 0.8
    found = [
        elsurv.ParametricLRFitter(landmark=1).fit(time[order], died[order]).quantile_interval(0.5)
        for order in (np.arange(12), rng.permutation(12))
    ]
    assert_allclose(*found, rtol=1e-6)


@pytest.mark.parametrize("censored", [[], [2, 5, 8]])
def test_cutting_rows_in_two_changes_no_parametric_limit(censored):
    time, died = TEN["durations"], ~np.isin(np.arange(10), censored)
    cut = {
        "durations": np.r_[time / 2, time],
        "events": np.r_[np.zeros(10), died],
        "entry": np.r_[np.zeros(10), time / 2],
    }
    whole, pieces = elsurv.ParametricLRFitter().fit(time, died), elsurv.ParametricLRFitter().fit(**cut)
    assert_allclose(pieces.interval(), whole.interval(), rtol=1e-5)
    joint = {"Intercept": 1.5, "sigma": 1}
    plain = elsurv.ParametricLRFitter(**CHI2).fit(time, died).test(joint).test_statistic
    for fitter in (whole, pieces):
        assert fitter.test(joint).test_statistic == pytest.approx(plain / (1 + 2 / np.sqrt(10 * died.sum())))


def test_rows_that_are_cut_at_one_time_are_joined_by_their_covariates():
    x = np.sin(np.arange(10.0))
    cut = {
        "durations": np.r_[np.full(10, 0.5), TEN["durations"]],
        "events": np.r_[np.zeros(10), TEN["events"]],
        "entry": np.repeat([0, 0.5], 10),
    }
    whole, pieces = elsurv.ParametricLRFitter().fit(**TEN, X=x), elsurv.ParametricLRFitter().fit(**cut, X=np.tile(x, 2))
    assert_allclose(pieces.interval(), whole.interval(), rtol=1e-5)


@pytest.mark.parametrize(("family", "seed"), [("parametric", 459), ("two populations", 870)])
def test_nor_where_the_correction_is_large(family, seed):
    assert properties.faults(family, seed) == (False, [])


@pytest.mark.parametrize(
    ("family", "seed"),
    [*(("parametric", seed) for seed in (2013, 2096, 2199, 2385)), ("two populations", 2040)],
)
def test_limits_agree_with_their_tests_where_the_modified_root_breaks_down(family, seed):
    _, fitter, rows = properties.problem(family, seed)
    for name, row in agreement.fitted(fitter, rows).interval().iterrows():
        for limit in filter(np.isfinite, row[["lower", "upper"]]):
            assert fitter.test({name: limit}).p_value == pytest.approx(0.05, rel=1e-4)


def test_the_corrected_p_value_falls_steadily_where_q_passes_through_zero():
    _, fitter, rows = properties.problem("parametric", 2013)
    agreement.fitted(fitter, rows)
    p = [fitter.test({"Intercept": value}).p_value for value in np.linspace(1.2, -0.4, 33)]
    assert (np.diff(p) < 0).all() and (np.diff(p) > -0.03).all()


def test_past_a_landmark_a_limit_is_found_on_the_far_side_of_a_bent_region():
    time = np.array([1.0, 2, 4, 3, 1, 2, 1, 2, 1, 3, 1, 1, 1, 1])
    died = np.isin(np.arange(14), [1, 9, 11])
    sigma = np.geomspace(0.1, 30, 4000)[:, None]

    def profile(mu):
        life = stats.lognorm(sigma, scale=np.exp(mu))
        return (np.where(died, life.logpdf(time), life.logsf(time)) - life.logsf(0.5)).sum(axis=1).max()

    fitter = elsurv.ParametricLRFitter("lognormal", landmark=0.5, **CHI2).fit(time, died)
    estimate, lower, _ = fitter.interval().loc["Intercept"]
    assert lower < -1 and 2 * (profile(estimate) - profile(lower)) == pytest.approx(C95, abs=1e-4)
    expected = 2 * (profile(estimate) - profile(0.7))
    assert fitter.test({"Intercept": 0.7}).test_statistic == pytest.approx(expected, abs=1e-4)
    median = np.exp(0.7)
    assert fitter.test(median, quantity="scale").test_statistic == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("cut", [None, 3.0, 3.65, 4.4])
def test_two_kinds_of_subject_are_too_few_for_the_modified_root(cut):
    rows = {"durations": [5, 7], "events": [1, 0], "weights": [2, 2]}
    expected = elsurv.ParametricLRFitter(**CHI2).fit(**rows).interval()
    if cut:
        rows = {"durations": [cut, 5, 7], "events": [0, 1, 0], "weights": [2, 2, 2], "entry": [0, cut, 0]}
    assert_allclose(elsurv.ParametricLRFitter().fit(**rows).interval(), expected, rtol=1e-5)


@pytest.mark.parametrize(("copies", "is_corrected"), [(714, True), (715, False)])
def test_the_modified_root_is_dropped_at_five_thousand_failures(copies, is_corrected):
    rows = TEN | {"weights": np.full(10, copies)}
    default, plain, small = (elsurv.ParametricLRFitter(**own).fit(**rows).interval() for own in ({}, CHI2, SMALL))
    pd.testing.assert_frame_equal(default, small if is_corrected else plain)
    assert 0 < (small - plain).abs().max().max() < 0.01 * (plain["upper"] - plain["lower"]).min()


@pytest.mark.parametrize(("rare", "is_corrected"), [(1, True), (2000, False)])
def test_but_not_for_a_level_or_a_group_with_fewer(rare, is_corrected):
    rows = {name: np.tile(column, 2) for name, column in TEN.items()} | {"weights": np.repeat([2000, rare], 10)}
    for kind, name in ((elsurv.ParametricLRFitter, "X"), (elsurv.TwoSampleParametricLRFitter, "groups")):
        default, plain, small = (
            kind(**own).fit(**rows, **{name: np.repeat([0, 1], 10)}).interval() for own in ({}, CHI2, SMALL)
        )
        pd.testing.assert_frame_equal(default, small if is_corrected else plain)


def test_two_populations_sum_each_groups_modified_root_at_the_plain_constrained_fit():
    samples = [{"durations": T, "events": E}, TEN]
    default, plain = ([elsurv.ParametricLRFitter(**own).fit(**rows) for rows in samples] for own in ({}, CHI2))

    def total(fitters, log_scale):
        """Add up the groups' statistics, where the second's scale is twice the first's."""
        first, second = fitters
        tests = first.test({"Intercept": log_scale}), second.test({"Intercept": log_scale + np.log(2)})
        return sum(test.test_statistic for test in tests)

    best = optimize.minimize_scalar(lambda log_scale: total(plain, log_scale), (1.5, 2), tol=1e-9).x
    fitter = elsurv.TwoSampleParametricLRFitter(quantile=1 - np.exp(-1)).fit(**two_groups(*samples))
    assert fitter.test(2).test_statistic == pytest.approx(total(default, best), rel=1e-5)
    for limit in limits_of(fitter):
        assert fitter.test(limit).p_value == pytest.approx(0.05, rel=1e-4)


@quiet
@pytest.mark.seeds(20)
def test_a_quantiles_limits_from_bounds_on_the_statistic_are_those_that_its_test_accepts(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([8, 30, 150])
    time, died = rng.exponential(size=n).round(rng.choice([1, 6])) + 0.1, rng.random(n) < 0.85
    fitter = elsurv.QuantileELFitter(rng.choice([0.25, 0.5])).fit(time, died)
    lower, upper = limits_of(fitter)
    for t in np.unique(time[died]):
        assert (fitter.test(t).p_value >= 0.05) == (lower <= t <= upper)


# Mean counts


def repairs(counts):
    """Return the rows of subjects who have these numbers of events, and are all followed to time 2."""
    subjects = np.r_[np.arange(len(counts)).repeat(counts), np.arange(len(counts))]
    is_event = np.arange(len(subjects)) < sum(counts)
    times = np.where(is_event, np.linspace(0.1, 1, len(subjects)), 2.0)
    return {"times": times, "events": is_event, "subjects": subjects}


def satterthwaite_by_hand(*groups):
    squares = [((own - own.mean()) / len(own)) ** 2 for own in groups]
    return 2 * sum(map(np.sum, squares)) ** 2 / sum(((own - own.mean()) ** 2).sum() for own in squares)


@pytest.mark.parametrize("calibration", ["auto", "small_sample"])
@pytest.mark.parametrize("sizes", [[12], [12, 20]])
def test_a_mean_count_has_satterthwaites_degrees_when_few_subjects_have_most_events(sizes, calibration):
    groups = [np.resize([0, 1, 0, 2, 0, 1, 1, 0, 9, 0, 1, 0], size) for size in sizes]
    rows, count = repairs(np.concatenate(groups)), sum(sizes)
    rows |= {"groups": rows["subjects"] >= 12} if len(sizes) > 1 else {}
    degrees = satterthwaite_by_hand(*groups)
    result = elsurv.MeanCumulativeELFitter(calibration=calibration).fit(**rows).test(1, at=1.5)
    plain = elsurv.MeanCumulativeELFitter(**CHI2).fit(**rows).test(1, at=1.5)
    root = np.sqrt(plain.test_statistic * (count - len(sizes)) / count)
    assert degrees < count / 2
    assert plain.p_value == pytest.approx(2 * stats.t.sf(root, count - len(sizes)))
    assert result.p_value == pytest.approx(2 * stats.t.sf(root, degrees))


@pytest.mark.parametrize("counts", [[1, 2] * 6, [0, 1, 2] * 4])
def test_it_never_has_more_degrees_than_its_subjects_give(counts):
    default, plain = (elsurv.MeanCumulativeELFitter(**own).fit(**repairs(counts)) for own in ({}, CHI2))
    pd.testing.assert_frame_equal(default.mean_interval(1.5), plain.mean_interval(1.5))
