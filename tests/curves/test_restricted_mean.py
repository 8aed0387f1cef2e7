"""The restricted mean of a Kaplan–Meier curve is that of the fitter of means, with its warnings and its refusals."""

import numpy as np
import pytest

from elsurv import CensoredMeanELFitter, KaplanMeierELFitter
from elsurv.estimands import restricted_mean
from elsurv.exceptions import NotEstimableError, UnsupportedError
from tests.support import E, T, awkward_rows, quiet, warned


def assert_same_as_the_mean(method, rows, settings, rng):
    """Compare the numbers at a random horizon, level and side, or else the refusals."""
    tau = rng.uniform(0.6, 1.1 * np.max(rows.get("durations", rows.get("lower_bound"))) + 1)
    options = {"alpha": rng.choice([0.05, 0.2]), "alternative": rng.choice(["two-sided", "less", "greater"])}
    curve = getattr(KaplanMeierELFitter(**settings), method)(**rows)
    try:
        expected = getattr(CensoredMeanELFitter(restricted_mean(tau), **settings), method)(**rows).interval(**options)
    except (NotEstimableError, UnsupportedError) as refusal:
        with pytest.raises(type(refusal)) as ours:
            curve.restricted_mean_interval(tau, **options)
        assert str(ours.value) == str(refusal)
    else:
        np.testing.assert_array_equal(curve.restricted_mean_interval(tau, **options), expected)


@quiet
@pytest.mark.seeds(36)
def test_right_censoring_with_entry_weights_clusters_and_a_landmark(seed):
    rng = np.random.default_rng(seed)
    rows = awkward_rows(rng, sizes=(12, 30, 150))
    n = len(rows["durations"])
    rows |= [{}, {"weights": rng.lognormal(0, 0.5, n)}, {"cluster": np.arange(n) // 2}, {"robust": True}][seed % 4]
    if seed % 4:  # With a robust variance, rows that adjoin need their subjects named.
        rows["subjects"] = np.arange(n)
    settings = {"calibration": ["auto", "chi2", "small_sample"][seed % 3], "landmark": None if seed % 5 else 0.5}
    assert_same_as_the_mean("fit", rows, settings, rng)


@quiet
@pytest.mark.seeds(15)
def test_left_censoring(seed):
    rng = np.random.default_rng(seed)
    rows = awkward_rows(rng, entry=False, sizes=(8, 20, 60))
    assert_same_as_the_mean(
        "fit_left_censoring", rows, {"calibration": ["auto", "chi2", "small_sample"][seed % 3]}, rng
    )


@quiet
@pytest.mark.seeds(12)
def test_interval_censoring(seed):
    rng = np.random.default_rng(seed)
    lower = rng.uniform(0, 8, 25).round(seed % 2)
    width = rng.uniform(0, 3, 25) if seed % 4 else 0  # With no width, the rows are right-censored.
    rows = {"lower_bound": lower, "upper_bound": np.where(rng.random(25) < 0.7, lower + width, np.inf)}
    rows["weights"] = rng.integers(1, 4, 25)
    assert_same_as_the_mean("fit_interval_censoring", rows, {"calibration": "auto" if seed % 3 else "chi2"}, rng)


def test_several_horizons_with_the_settings_of_the_fit():
    curve = KaplanMeierELFitter(calibration="chi2", landmark=2.5).fit(T, E, alpha=0.1)
    curve.set_params(calibration="exact", landmark=None, alpha=0.3)
    table = curve.restricted_mean_interval([12, 8])
    assert (
        table.index.name == "tau" and table.index.tolist() == [12, 8] and list(table) == ["estimate", "lower", "upper"]
    )
    for tau in table.index:
        mean = CensoredMeanELFitter(restricted_mean(tau), calibration="chi2", landmark=2.5, alpha=0.1).fit(T, E)
        assert table.loc[tau].tolist() == mean.interval().iloc[0].tolist()


def test_the_warnings_are_those_of_the_mean():
    curve = KaplanMeierELFitter(calibration="chi2").fit(T, E)
    expected = warned(lambda: CensoredMeanELFitter(restricted_mean(1), calibration="chi2").fit(T, E).interval())
    assert warned(lambda: curve.restricted_mean_interval(1)) == expected != ""


@quiet
def test_refusals():
    with pytest.raises(NotEstimableError, match="largest valid horizon is 16"):
        KaplanMeierELFitter().fit(T, E).restricted_mean_interval([10, 17])
    with pytest.raises(UnsupportedError, match=r"not for a restricted mean.*calibration='auto'"):
        KaplanMeierELFitter(calibration="exact").fit(T, E).set_params(calibration="auto").restricted_mean_interval(4)
    with pytest.raises(UnsupportedError, match="left-censored data has no validated form"):
        KaplanMeierELFitter().fit_left_censoring(T, E, robust=True).restricted_mean_interval(10)
    with pytest.raises(ValueError, match="`tau`"):
        KaplanMeierELFitter().fit(T, E).restricted_mean_interval(np.nan)
