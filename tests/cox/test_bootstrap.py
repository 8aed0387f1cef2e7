"""The Cox model's bootstrap calibration, against every order in which a few subjects could leave."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import elsurv
from elsurv._cox import bootstrap_samples
from elsurv._cox.bootstrap import StandardisedRoot
from elsurv.exceptions import UnboundedWarning, UnsupportedError
from tests.support import veteran_design

Z = stats.norm.isf(0.025)
DF = veteran_design().iloc[::4].assign(score=lambda df: df["karno"] / 10)
X = np.array([2.0, 0.4, 1.1, -0.3, 0.0, 0.7, -1.5])
DIED = np.array([1, 1, 0, 1, 1, 1, 0], dtype=bool)
ORDERS = np.array(list(itertools.permutations(range(len(X)))))


def resampled(formula="score + age + trt", df=DF, fitter=None, **options):
    fitter = fitter or elsurv.CoxPHELFitter()
    return fitter.set_params(calibration="bootstrap").fit(df, "time", "died", formula=formula, **options)


def log_likelihood(predictor, died):
    """Of (..., n) log risks, in order of exit."""
    return (predictor - np.logaddexp.accumulate(predictor[..., ::-1], axis=-1)[..., ::-1])[..., died].sum(axis=-1)


def chances(predictor, died):
    """Of all the orders. A censoring takes anybody, so it changes each one's chance by the same factor."""
    return special.softmax(log_likelihood(predictor, died))


@pytest.fixture(scope="module")
def standardised_exactly():
    grid = np.sinh(np.linspace(-6, 6, 1201))
    values = np.array([log_likelihood(beta * X[ORDERS], DIED) for beta in grid])

    def at(beta):
        statistic = 2 * (values.max(axis=0) - log_likelihood(beta * X[ORDERS], DIED))
        root = np.sign(grid[values.argmax(axis=0)] - beta) * np.sqrt(np.maximum(statistic, 0))
        chance = chances(beta * X[ORDERS], DIED)
        mean = chance @ root
        return (root[0] - mean) / np.sqrt(chance @ (root - mean) ** 2)

    return at


def test_the_root_is_standardised_at_no_effect_and_at_the_plain_limits(standardised_exactly, monkeypatch):
    monkeypatch.setattr(bootstrap_samples, "N_SAMPLES", 40_000)
    rows = {"durations": np.arange(1, 8), "events": DIED, "X": X}
    plain, fitter = (elsurv.CoxPHELFitter(calibration=name).fit(**rows) for name in ("chi2", "bootstrap"))
    assert fitter.params_.equals(plain.params_)
    assert fitter.summary["z"].item() == pytest.approx(standardised_exactly(0), abs=0.03)
    upper = plain.interval()["upper"].item()
    assert stats.norm.ppf(fitter.test(upper, alternative="less").p_value) == pytest.approx(
        standardised_exactly(upper), abs=0.03
    )
    found = [standardised_exactly(limit) for limit in fitter.confidence_intervals_.iloc[0]]
    assert_allclose(found, [Z, -Z], atol=0.08)  # Between the anchors, the line is only near the truth.


@pytest.mark.filterwarnings("ignore::elsurv.exceptions.UnboundedWarning")
def test_a_joint_statistic_is_divided_by_its_mean(monkeypatch):
    monkeypatch.setattr(bootstrap_samples, "N_SAMPLES", 20_000)
    x, died = np.column_stack([X, [0.3, -1, 1, 2, -0.5, 0.1, 0.6]])[:5], np.array([1, 0, 1, 1, 0], dtype=bool)

    def statistic(rows):
        best = optimize.minimize(lambda beta: -log_likelihood(rows @ beta, died), [0, 0])
        return 2 * (-best.fun - log_likelihood(np.zeros(5), died))

    every = [statistic(x[list(order)]) for order in itertools.permutations(range(5))]
    order = [3, 0, 4, 1, 2]
    result = elsurv.CoxPHELFitter(calibration="bootstrap").fit(np.arange(1, 6), died, X=x[order]).test()
    assert result.test_statistic == pytest.approx(statistic(x[order]) * 2 / np.mean(every), rel=0.015)
    assert result.p_value == pytest.approx(stats.chi2.sf(result.test_statistic, 2))


def test_the_exit_order_has_the_distribution_of_the_partial_likelihood_in_each_stratum():
    log_risk, died = np.array([1.0, 0, -1, 0.5, 3, 2]), np.array([1, 0, 1, 1, 1, 0], dtype=bool)
    clocks = np.random.default_rng(0).exponential(size=(2, 30_000, 6))
    leaving = bootstrap_samples.draw_exit_order(log_risk, died, np.array([0, 0, 0, 0, 1, 1]), clocks)
    orders, counts = np.unique(leaving[:4].T, axis=0, return_counts=True)
    assert orders.tolist() == list(map(list, itertools.permutations(range(4))))
    assert stats.chisquare(counts, 30_000 * chances(log_risk[orders], died[:4])).pvalue > 0.01
    assert np.mean(leaving[4] == 4) == pytest.approx(special.expit(1), abs=0.01)


@pytest.mark.filterwarnings("ignore::elsurv.exceptions.UnboundedWarning")
@pytest.mark.parametrize(("ties", "steps"), [("efron", 40), ("breslow", 40), ("efron", 1)])
def test_each_draw_has_the_root_of_a_fit_of_its_own(ties, steps, monkeypatch):
    """With one step allowed, no sample converges, and each is fitted alone."""
    seen = {}
    leaves, roots = bootstrap_samples.draw_exit_order, bootstrap_samples.CoxBootstrapSampler.signed_roots
    monkeypatch.setattr(bootstrap_samples, "N_SAMPLES", 12)
    monkeypatch.setattr(bootstrap_samples, "_MAX_BLOCK_SIZE", 300)
    monkeypatch.setattr(bootstrap_samples, "_MAX_STEPS", steps)
    monkeypatch.setattr(bootstrap_samples, "draw_exit_order", lambda *given: seen.setdefault("leaving", leaves(*given)))
    df = DF.assign(time=DF["time"] // 40 + 1)
    model = resampled("score + age", df, elsurv.CoxPHELFitter(ties), strata="trt")._model
    sampler, beta = model._sampler, np.array([-0.6, 0.3])
    found = roots(sampler, beta, [1])
    for root, leaving in zip(found, seen["leaving"].T, strict=True):
        fit = elsurv.CoxPHELFitter(ties, calibration="chi2").fit(
            sampler.sets.stop, sampler.sets.has_event, X=sampler.x[leaving], strata=sampler.stratum
        )
        expected = np.sign(fit.params_["x1"] - beta[1]) * np.sqrt(fit.test({"x1": beta[1]}).test_statistic)
        assert root == pytest.approx(expected, abs=2e-3)


@pytest.mark.filterwarnings("ignore::elsurv.exceptions.UnboundedWarning")
def test_a_draw_whose_supremum_is_very_far_out_reaches_it():
    """The deaths are in order of x, the first two by a hair, so ℓ nears 0 only where xβ is in the thousands."""
    x = np.array([3.003, 3, 0, -0.2, -0.4, -0.6])
    sampler = elsurv.CoxPHELFitter(calibration="bootstrap").fit(np.arange(1, 7), X=x)._model._sampler
    with np.errstate(all="ignore"):
        roots = sampler.signed_roots(np.array([3.0]), [0])
    assert roots.max() == pytest.approx(np.sqrt(-2 * log_likelihood(3 * sampler.x[:, 0], np.ones(6, dtype=bool))))
    assert np.sum(np.isclose(roots, roots.max())) > 5


def test_the_line_through_the_anchors():
    line = StandardisedRoot([(1.0, 0.2, 1.0), (2.0, 0.5, 1.0), (-2.0, 0.4, 1.2), (1.1, 0.0, 1.0), (3.0, 2.0, 1.0)])
    pairs = [(1, 0.8), (1.5, 1.15), (2, 1.5), (4, 3.5), (-2, -2), (-3.2, -3), (0, 0), (0.1, 0.025)]
    for root, z in pairs:  # The fourth anchor is too near the first, and the fifth would turn the line down.
        assert (line(root), line.inverse(z)) == pytest.approx((z, root))
    assert StandardisedRoot([])(1.7) == 1.7


@pytest.mark.parametrize("settings", [{}, {"strata": "trt", "landmark": 15, "ties": "breslow"}])
def test_neither_the_order_of_rows_nor_counts_nor_coding_matters(settings):
    df = DF.assign(time=DF["time"] // 20 * 20 + 10)
    expected = resampled("score + age", df, elsurv.CoxPHELFitter(**settings), weights_col="n").summary
    rows = df.loc[df.index.repeat(df["n"])].sort_values("trt", ascending=False, kind="stable")
    for other in (rows, rows.sample(frac=1, random_state=1)):
        found = resampled("age + I(-karno)", other, elsurv.CoxPHELFitter(**settings)).summary
        assert_allclose(found["p"].iloc[::-1], expected["p"], rtol=1e-3)
        assert found["coef lower 95%"].iloc[1] == pytest.approx(-expected["coef upper 95%"].iloc[0] / 10, rel=1e-3)


def test_limits_tests_terms_and_contrasts_agree():
    fitter = resampled("score + celltype + trt")
    plain = elsurv.CoxPHELFitter(calibration="chi2").fit(DF, "time", "died", formula="score + celltype + trt")
    for alpha in (0.2, 0.001):
        for limit in fitter.interval(alpha=alpha).loc["score"].iloc[1:]:
            assert fitter.test({"score": limit}).p_value == pytest.approx(alpha, rel=1e-4)
    terms = fitter.term_tests()["p"]
    assert_allclose(terms[["score", "trt"]], fitter.summary.loc[["score", "trt"], "p"])
    assert terms["celltype"] == fitter.test("celltype").p_value > plain.test("celltype").p_value

    levels = {"celltype[T.large]": 1, "celltype[T.squamous]": -1}
    recoded = resampled("score + C(celltype, contr.treatment('squamous')) + trt").interval()
    assert_allclose(fitter.contrast_interval(levels).iloc[0], recoded.filter(like="large", axis=0).iloc[0], rtol=1e-3)
    assert pickle.loads(pickle.dumps(fitter)).summary.equals(fitter.summary)
    page = fitter.to_markdown()
    assert "500 fixed bootstrap samples" in page


def test_one_cause_is_the_others_censored():
    df = DF.assign(cause=DF["died"] * (1 + (DF["age"] > 65)))
    fitter = elsurv.CoxPHELFitter(cause=1, calibration="bootstrap").fit(df, "time", "cause", formula="score")
    assert_allclose(fitter.summary, resampled("score", df.assign(died=df["cause"] == 1)).summary)


def test_a_monotone_likelihood_keeps_its_one_limit():
    df = DF.assign(died=DF["died"] * (DF["trt"] == 2) * (DF["time"] < 100))
    with pytest.warns(UnboundedWarning, match="monotone"):
        fitter = resampled("trt + age", df)
    estimate, lower, upper = fitter.interval().loc["trt"]
    assert estimate == upper == np.inf
    assert fitter.test({"trt": lower}).p_value == pytest.approx(0.05, rel=1e-4)
    assert fitter.test({"trt": np.inf}).p_value == 1


def test_many_fits_and_a_screen_use_it():
    fitter = elsurv.CoxPHELFitter(calibration="bootstrap")
    table = elsurv.fit_many(fitter, DF, "time", "died", by="trt", formula="score")
    assert_allclose(table["p"], [resampled("score", rows).summary["p"].item() for _, rows in DF.groupby("trt")])
    screened = elsurv.screen(fitter, DF["time"], DF["died"], DF[["score", "age"]])
    assert_allclose(screened.loc["age", "p"], resampled("age").summary["p"])


@pytest.mark.parametrize(
    ("settings", "options", "words"),
    [
        ({"firth": True}, {}, "firth=True"),
        ({}, {"robust": True}, "`robust` or `cluster`. Use calibration='auto'.$"),
        ({}, {"cluster_col": "site"}, "`robust` or `cluster`"),
        ({}, {"entry_col": "start"}, "entry times"),
        ({}, {"weights_col": "thousands"}, "over 10,000 subjects"),
    ],
)
def test_what_was_not_validated_is_refused(settings, options, words):
    with pytest.raises(UnsupportedError, match=words):
        resampled("score", DF.assign(thousands=1000), elsurv.CoxPHELFitter(**settings), **options)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_fractional_weights_and_limits_of_predictions_are_refused():
    with pytest.raises(UnsupportedError, match="not whole"):
        resampled("score", weights_col="w", robust=False)
    fitter, row = resampled("score"), pd.DataFrame({"score": [6]})
    with pytest.raises(UnsupportedError, match="not for limits of predictions"):
        fitter.survival_interval(50, row)
    plain = elsurv.CoxPHELFitter().fit(DF, "time", "died", formula="score")
    assert fitter.predict_survival_function(row).equals(plain.predict_survival_function(row))
