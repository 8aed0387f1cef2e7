"""One set of checks of the shared interface, run over every fitter."""

import copy
import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from lifelines.statistics import StatisticalResult
from scipy import stats
from sklearn.base import clone

import elsurv
from tests.support import C95, CURVES, FITTERS, REGRESSIONS, first_component, fit_arguments

STEPPED = (elsurv.QuantileELFitter, elsurv.TwoSampleQuantileELFitter, *REGRESSIONS)


@pytest.fixture(params=FITTERS, ids=lambda fitter: type(fitter).__name__)
def blank(request):
    return clone(request.param)


@pytest.fixture
def fitter(blank):
    return blank.fit(**fit_arguments(blank))


def test_every_public_class_is_covered():
    """The mean cumulative function takes other rows, and a plan takes none. Each has these checks in its own file."""
    results = "GroupComparison", "LikelihoodRatioResult", "MarginalResult", "Page"
    assert {"MeanCumulativeELFitter", "TrialPlan", *results, *(type(fitter).__name__ for fitter in FITTERS)} == {
        name for name in elsurv.__all__ if name[0].isupper()
    }


def test_an_unfitted_object_says_to_call_fit(blank):
    for use in ("estimate_", "confidence_interval_", "summary", "interval", "print_summary", "plot"):
        with pytest.raises(ValueError, match="Call `fit`"):
            getattr(blank, use)()
    assert not hasattr(blank, "estimate_")
    assert blank._repr_html_() is None


def test_parameters(blank):
    assert blank.set_params(alpha=0.1, label="x") is blank
    assert clone(blank).get_params().keys() == blank.get_params().keys()
    assert "alpha=0.1" in repr(clone(blank))
    assert list(blank.fit(**fit_arguments(blank)).confidence_interval_) == ["x_lower_0.9", "x_upper_0.9"]
    assert blank.fit(**fit_arguments(blank), label="y").get_params()["label"] == "x"
    with pytest.raises(ValueError, match="one minus the level"):
        blank.set_params(alpha=0.95)
    with pytest.raises(ValueError, match="no parameter 'level'"):
        blank.set_params(level=0.9)
    with pytest.raises(TypeError, match="weight"):
        blank.fit(**fit_arguments(blank), weight=None)


def test_frames_are_lazy_and_a_refit_forgets_them(fitter):
    before = fitter.confidence_interval_
    assert fitter.confidence_interval_ is before
    expected = clone(fitter).fit(**fit_arguments(fitter, 2))
    fitter.summary.iloc[:] = before.iloc[:] = 0
    before.index.name = "changed"
    fitter.fit(**fit_arguments(fitter, 2))
    pd.testing.assert_frame_equal(fitter.summary, expected.summary)
    assert fitter.confidence_interval_.index.name is None


def test_fit_changes_nothing_else_and_a_failed_fit_changes_nothing(blank):
    rows = fit_arguments(blank, 1)
    saved, state = copy.deepcopy(rows), (np.geterr(), list(warnings.filters))
    expected = clone(blank).fit(**saved).interval()
    with np.errstate(all="raise"):
        blank.fit(**rows)
        np.testing.assert_equal(rows, saved)
        for column in filter(np.ndim, rows.values()):
            column[:] = 0
        with pytest.raises(ValueError, match="weights"):
            blank.fit(**saved, weights=-np.ones(80))
        pd.testing.assert_frame_equal(blank.interval(), expected)
    assert (np.geterr(), warnings.filters) == state


@pytest.mark.seeds(2)
def test_row_order_and_repeated_rows(blank, seed):
    rows, rng = fit_arguments(blank, seed), np.random.default_rng(seed)
    counts = rng.integers(0, 4, 80)
    order = rng.permutation(np.repeat(np.arange(80), counts))
    repeated = clone(blank).fit(**{key: column[order] if np.ndim(column) else column for key, column in rows.items()})
    pd.testing.assert_frame_equal(blank.fit(**rows, weights=counts).interval(), repeated.interval(), rtol=1e-8)


@pytest.mark.seeds(2)
def test_the_statistic_at_each_limit_is_the_threshold(blank, seed):
    (estimate, lower, upper), test = first_component(blank.fit(**fit_arguments(blank, seed)))
    assert lower < estimate < upper
    for limit in (lower, upper):
        if isinstance(blank, STEPPED):
            inside, outside = (test(limit + step * (limit - estimate)).test_statistic for step in (-0.05, 0.05))
            assert inside < C95 < outside
        else:
            assert test(limit).test_statistic == pytest.approx(C95, abs=1e-8)


def test_one_sided_intervals_and_tests(fitter):
    (estimate, lower, upper), test = first_component(fitter, alpha=0.2)
    assert first_component(fitter, alpha=0.1, alternative="less")[0]["upper"] == upper
    assert first_component(fitter, alpha=0.1, alternative="greater")[0]["lower"] == lower
    result = test(lower)
    assert isinstance(result, StatisticalResult)
    is_student = isinstance(fitter, elsurv.CaseWeightedELTest)
    expected = 0.2 if is_student else stats.chi2.sf(result.test_statistic, result.degrees_of_freedom)
    assert result.p_value == pytest.approx(expected)
    assert test(lower, alternative="greater").p_value == pytest.approx(result.p_value / 2)
    assert test(lower, alternative="less").p_value == pytest.approx(1 - result.p_value / 2)
    assert len(result.constrained) and not result.constrained.isna().any(axis=None)
    assert "null hypothesis" in repr(result)
    # A step function has no exact root, so its statistic at the estimate is only near 0.
    assert test(estimate).test_statistic < (0.05 if isinstance(fitter, REGRESSIONS) else 1e-10)


def test_pickles_and_copies(fitter):
    (_, lower, _), test = first_component(fitter)
    for twin in (pickle.loads(pickle.dumps(fitter)), copy.deepcopy(fitter)):
        pd.testing.assert_frame_equal(twin.summary, fitter.summary)
        assert first_component(twin)[1](lower).p_value == test(lower).p_value
    assert len(pickle.loads(pickle.dumps(test(lower))).constrained)
    pd.testing.assert_frame_equal(copy.copy(fitter).fit(**fit_arguments(fitter)).interval(), fitter.interval())


def test_a_lambda_lost_in_a_pickle_cannot_be_refitted_silently():
    fitter = pickle.loads(pickle.dumps(elsurv.HazardIntegralELFitter(lambda t: t <= 2).fit([1, 2, 3])))
    with pytest.raises(ValueError, match="set_params"):
        fitter.fit([1, 2, 3])


def test_summaries_say_what_was_fitted_and_escape_labels(blank, capsys):
    rows = fit_arguments(blank)
    if "groups" in rows:
        rows["groups"] = np.array(["<b>", "a_1 & 5%", "c"])[rows["groups"]]
    blank.fit(**rows, label="<i>_&")
    printed = {}
    for style in ("ascii", "html", "latex"):
        blank.print_summary(style=style)
        printed[style] = capsys.readouterr().out
        assert all(word in printed[style] for word in ("estimand", "likelihood", "subjects", "calibration"))
    assert "<i>_&" in printed["ascii"] and ("reference group = <b>" in printed["ascii"]) == ("groups" in rows)
    assert "&lt;i&gt;_&amp;" in printed["html"] and "<b>" not in printed["html"]
    assert r"\textless{}i\textgreater{}\_\&" in printed["latex"] and "a_1" not in printed["latex"]
    assert blank._repr_html_() + "\n" == printed["html"]
    with pytest.raises(ValueError, match="style"):
        blank.print_summary(style="pdf")


def test_small_numbers_never_print_as_zero(capsys):
    fitter = elsurv.UncensoredMeanELFitter().fit([4e-5, 5e-5, 6e-5])
    for decimals, text in ((None, " 5e-05"), (2, "5.00e-05"), (6, "0.000050")):
        fitter.print_summary(decimals)
        assert text in capsys.readouterr().out


def test_profile_and_plot(fitter, ax):
    (_, lower, upper), test = first_component(fitter)
    where = {"at": 5} if isinstance(fitter, CURVES) else {"component": fitter.interval().index[0]}
    table = fitter.profile([lower, upper], **where)
    assert list(table) == ["theta", "statistic", "p"]
    assert table["p"].tolist() == [test(lower).p_value, test(upper).p_value]
    assert fitter.plot(ax=ax, color="red") is ax
    assert ax.lines[0].get_color() == "red"


@pytest.mark.parametrize("blank", [FITTERS[1], FITTERS[3], FITTERS[5]])
def test_a_joint_region_is_a_contour_around_the_intervals(blank):
    fitter = clone(blank).set_params(calibration="chi2").fit(**fit_arguments(blank))
    region = fitter.confidence_region()
    np.testing.assert_allclose(fitter.profile(region.iloc[::9])["p"], 0.05, rtol=1e-6)
    table = fitter.interval(alpha=stats.chi2.sf(stats.chi2.isf(0.05, 2), 1))
    np.testing.assert_allclose(region.max() - region.min(), table["upper"] - table["lower"], rtol=2e-3)
    assert set(fitter.profile().index) == set(region)


def test_joblib_sends_fitters_both_ways():
    jobs = (joblib.delayed(clone(blank).fit)(**fit_arguments(blank)) for blank in FITTERS)
    for blank, returned in zip(FITTERS, joblib.Parallel(2)(jobs), strict=True):
        pd.testing.assert_frame_equal(returned.interval(), clone(blank).fit(**fit_arguments(blank)).interval())
