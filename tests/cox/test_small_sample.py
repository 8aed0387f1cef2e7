"""The Cox model's small-sample shrinkage, against a calculation by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import elsurv
from tests.support import C95, CHI2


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


def for_leverage(default, plain):
    """Return the factors by which the default raises a robust fit's variances. `test_leverage` checks them."""
    if plain._model.design_effect is None:
        return 1.0
    return default._model.design_effect.ratio[0] / plain._model.design_effect.ratio[0]


@pytest.mark.parametrize("design", ["plain", "strata", "competing"])
def test_cox_limits_are_the_plain_ones_at_a_larger_threshold_and_shrunk(design):
    rows, fitter = cox_rows(), elsurv.CoxPHELFitter()
    if design == "strata":
        rows["strata"] = np.arange(40) % 4
    if design == "competing":
        rows["events"], fitter = rows["events"] * (1 + (np.arange(40) % 4 == 0)), elsurv.FineGrayELFitter(1)
    factor = shrinkage_by_hand(rows)
    default, plain = (type(fitter)(**fitter.get_params() | options).fit(**rows) for options in ({}, CHI2))
    assert factor > 1.05 and default.params_.equals(plain.params_)
    thresholds = C95 * factor**2 * for_leverage(default, plain)
    alphas = np.broadcast_to(stats.chi2.sf(thresholds, 1), 4)
    expected = [plain.interval(alpha=alpha).to_numpy()[j, 1:] / factor for j, alpha in enumerate(alphas)]
    assert_allclose(default.interval()[["lower", "upper"]], expected, rtol=1e-6)
    bartlett = default._model.high_leverage_events.factor([0, 1])  # `test_bartlett` checks this.
    joint = plain.test({"x0": 0.2 * factor, "x1": 0}).test_statistic / max(factor**2, bartlett)
    if design == "competing":
        tested = np.array([0.2 * factor, 0]), plain.params_.to_numpy()[:2], [0, 1]
        joint *= plain._model.design_effect.of_one(*tested) / default._model.design_effect.of_one(*tested)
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
    default, plain = (elsurv.CoxPHELFitter(ties, **options).fit(**rows) for options in ({}, CHI2))
    assert overcounted > 0.02 and factor > 1.02
    assert default.test({"x1": 0}).test_statistic == pytest.approx(plain.test({"x1": 0}).test_statistic / factor**2)
    df = pd.DataFrame(rows.pop("X")).add_prefix("x").assign(**rows)
    both = pd.concat([df.assign(site=site) for site in "ab"])
    batch = elsurv.fit_many(elsurv.CoxPHELFitter(ties), both, "durations", "events", by="site", formula="x0+x1+x2+x3")
    assert_allclose(batch["lower"].to_numpy()[:4], default.interval()["lower"], rtol=1e-6)


def test_a_cox_prediction_takes_the_larger_threshold_alone():
    rows = cox_rows()
    default, plain = (elsurv.CoxPHELFitter(**options).fit(**rows) for options in ({}, CHI2))
    alpha = stats.chi2.sf(C95 * shrinkage_by_hand(rows) ** 2, 1)
    expected = plain.survival_interval(0.5, [1, 0, 0, 0], alpha=alpha)
    assert_allclose(default.survival_interval(0.5, [1, 0, 0, 0]), expected, rtol=1e-6)


def test_a_large_cox_model_has_the_plain_limits():
    rows = cox_rows(n=200, width=3)
    assert shrinkage_by_hand(rows) == 1
    default, plain = (elsurv.CoxPHELFitter(**options).fit(**rows) for options in ({}, CHI2))
    pd.testing.assert_frame_equal(default.summary, plain.summary)


def test_with_late_entry_cox_counts_the_net_arrivals():
    rows = cox_rows()
    time, died = rows["durations"], rows["events"]
    entry = time * np.resize([0, 0.8], 40)
    at_risk = np.array([((entry < t) & (t <= time)).sum() for t in np.sort(time[died])])
    subjects = at_risk[0] - 1 + np.maximum(np.diff(at_risk) + 1, 0).sum()
    factor = 0.98 + 4 / np.sqrt(subjects * (at_risk >= 2).sum())
    default, plain = (elsurv.CoxPHELFitter(**options).fit(**rows, entry=entry) for options in ({}, CHI2))
    assert default.test({"x1": 0}).test_statistic == pytest.approx(plain.test({"x1": 0}).test_statistic / factor**2)


def test_with_sampling_weights_cox_counts_effective_subjects_and_events():
    rows, weights = cox_rows(), np.random.default_rng(0).lognormal(0, 0.5, 40)
    rows["events"][rows["durations"].argmax()] = False
    efficiency = np.prod([w.mean() ** 2 / np.mean(w**2) for w in (weights, weights[rows["events"]])])
    factor = 0.98 + (shrinkage_by_hand(rows) - 0.98) / np.sqrt(efficiency)
    default, plain = (elsurv.CoxPHELFitter(**options).fit(**rows, weights=weights) for options in ({}, CHI2))
    expected = plain.test({"x1": 0}).test_statistic / factor**2 / for_leverage(default, plain)[1]
    assert default.test({"x1": 0}).test_statistic == pytest.approx(expected)
