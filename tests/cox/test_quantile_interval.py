"""The limits of a Cox model's quantiles, against a scan of `survival_interval` over all the event times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from elsurv import CoxPHELFitter, FineGrayELFitter, ParametricLRFitter
from elsurv._cox.full_profile import FullProfile
from elsurv._cox.quantile_limits import CoxQuantileSearch
from elsurv.exceptions import CompetingRisksWarning, NotEstimableError, UnsupportedError
from tests.cox.support import competing_risks_frame, tied_frame_with_entry
from tests.support import answers, quiet, warned

QUANTILES = np.array([0.05, 0.5, 0.99])
ROWS = pd.DataFrame({"a": [0.5, -0.5], "b": [1, 0], "site": [0, 1]})
DESIGNS = {
    "strata": ({}, {"strata": "site"}),
    "landmark and counts": ({"landmark": 2, "calibration": "chi2", "ties": "breslow"}, {"weights_col": "n"}),
    "entry and sampling weights": ({"calibration": "small_sample"}, {"entry_col": "entry", "weights_col": "w"}),
    "strata and clusters": ({}, {"strata": "site", "cluster_col": "family"}),
}


def fitted(df, settings=(), **options):
    return CoxPHELFitter(**dict(settings)).fit(df, "time", "died", formula="a + b", **options)


def first_times(survival, quantiles):
    """Return the first time at which each column of a `survival_interval` is at most 1 − q, for each quantile q."""
    return [[survival.index[survival[name] <= 1 - q].min() for name in survival] for q in quantiles]


def assert_inverts(table, survival, quantiles, end=np.inf):
    """A lower limit that is not reached is the `end` of follow-up, after which the lower limit of survival is 0."""
    times = np.array(first_times(survival, quantiles), dtype=float)
    assert_array_equal(table, np.where(np.isnan(times), [np.inf, end, np.inf], times))


@quiet
@pytest.mark.seeds(2)
@pytest.mark.parametrize("design", DESIGNS)
def test_against_a_scan_of_the_limits_of_survival(seed, design):
    settings, options = DESIGNS[design]
    df = tied_frame_with_entry(seed, n=30).assign(
        n=1 + np.arange(30) % 3, w=0.5 + np.arange(30) % 4, family=np.arange(30) // 2
    )
    cox = fitted(df, settings, **options)
    table = cox.quantile_interval(QUANTILES, ROWS, alpha=0.1)
    events = df[df["died"] & (df["time"] > settings.get("landmark", 0))]
    for i in ROWS.index:
        times = np.unique(events["time"][events["site"] == i] if "strata" in options else events["time"])
        end = (df["time"][df["site"] == i] if "strata" in options else df["time"]).max()
        assert_inverts(table.loc[i], cox.survival_interval(times, ROWS.loc[[i]], alpha=0.1), QUANTILES, end)
    assert_array_equal(table["estimate"].xs(0.5, level="quantile"), cox.predict_percentile(ROWS, 0.5))


@quiet
@pytest.mark.parametrize(("landmark", "origin"), [(None, 0), (2, 2)])
def test_a_one_sided_bound_is_one_end_of_the_interval_at_twice_the_alpha(landmark, origin):
    cox = fitted(tied_frame_with_entry(0), {"landmark": landmark})
    estimate, lower, upper = cox.quantile_interval(0.5, ROWS[:1], alpha=0.2).iloc[0]
    assert origin < lower < estimate < upper < np.inf
    for alternative, limits in [("greater", [lower, np.inf]), ("less", [origin, upper])]:
        assert_array_equal(
            cox.quantile_interval(0.5, ROWS[:1], alpha=0.1, alternative=alternative), [[estimate, *limits]]
        )


@quiet
@pytest.mark.parametrize(("seed", "column"), [(6, "lower"), (8, "upper")])
def test_a_limit_of_survival_that_rises_again_gives_its_first_crossing(seed, column):
    """Unequal sampling weights make the design effect, and so the limits, jump up and down with time."""
    rng = np.random.default_rng(seed)
    times = np.arange(1.0, 13)
    cox = CoxPHELFitter().fit(times, X=rng.normal(size=12), weights=np.exp(rng.normal(size=12)))
    survival = cox.survival_interval(times, [0])
    limit = survival[column].to_numpy()
    rises = np.diff(limit) > 1e-3
    assert rises.any()
    quantiles = 1 - (limit[:-1] + limit[1:])[rises] / 2
    assert_inverts(cox.quantile_interval(quantiles, [0]), survival, quantiles)


@quiet
def test_a_limit_of_survival_that_equals_the_level_has_reached_it():
    df = tied_frame_with_entry(1).assign(family=np.arange(60) // 2)
    cox, time = fitted(df, cluster_col="family", entry_col="entry"), df["time"][df["died"]].quantile(0.5, "lower")
    levels = cox.survival_interval(time, ROWS[:1]).iloc[0]
    assert_array_equal(np.diag(cox.quantile_interval(1 - levels, ROWS[:1])), time)
    assert (np.diag(cox.quantile_interval(1 - levels + 1e-7, ROWS[:1])) > time).all()


@quiet
@pytest.mark.parametrize("options", [{"weights_col": "w"}, {"cluster_col": "family", "entry_col": "entry"}])
def test_the_bounds_on_a_run_hold_the_design_effect_of_each_of_its_times(options, monkeypatch):
    df = tied_frame_with_entry(2).assign(w=np.exp(np.sin(np.arange(60))), family=np.arange(60) // 3)
    cox = fitted(df, strata="site", **options)
    times = np.unique(df["time"][df["died"] & (df["site"] == 1)])
    found = answers(monkeypatch, FullProfile, "_design_effect")
    effects = np.array([len(cox.survival_interval(time, ROWS[1:])) and found[-1] for time in times])

    searches = []
    monkeypatch.setattr(CoxQuantileSearch, "first_crossing", lambda self, *_, **run: searches.append(self) or 0)
    cox.quantile_interval(0.5, ROWS[1:])
    for start in range(len(times)):
        assert_allclose(searches[0].design_effect_bounds(start, start + 1), effects[start], rtol=1e-9)
        for stop in range(start + 2, len(times) + 1):
            least, last, greatest = searches[0].design_effect_bounds(start, stop)
            assert least <= effects[start:stop].min() and effects[start:stop].max() <= greatest
            assert last == pytest.approx(effects[stop - 1], rel=1e-9)


@pytest.mark.parametrize(("robust", "solves_per_halving"), [(False, 1.5), (True, 3)])
def test_many_event_times_take_few_solves(robust, solves_per_halving, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    times = rng.exponential(np.exp(-0.5 * x))
    cox = CoxPHELFitter().fit(times, X=x, weights=rng.integers(1, 5, 400), robust=robust)
    solves = answers(monkeypatch, FullProfile, "limit")
    _, lower, upper = cox.quantile_interval(0.5, [1]).iloc[0]
    assert len(solves) <= 2 * solves_per_halving * np.log2(400)
    for name, time in [("lower", lower), ("upper", upper)]:
        just_before, at_limit = cox.survival_interval([times[times < time].max(), time], [1])[name]
        assert just_before > 0.5 >= at_limit


def test_the_layout_and_the_extreme_quantiles():
    df = tied_frame_with_entry(0)
    cox, weibull = fitted(df), ParametricLRFitter(calibration="chi2").fit(df, "time", "died", formula="a + b")
    for rows in (ROWS[:1], ROWS):
        ours, theirs = (fitter.quantile_interval([0.5, 0.2], rows) for fitter in (cox, weibull))
        pd.testing.assert_index_equal(ours.index, theirs.index)
        pd.testing.assert_index_equal(ours.columns, theirs.columns)
    assert cox.quantile_interval([], ROWS).shape == (0, 3)
    assert_array_equal(cox.quantile_interval(1e-20, ROWS[:1]), df["time"][df["died"]].min())
    early = fitted(df.assign(died=df["died"] & (df["time"] < 3)))
    not_reached = [[np.inf, df["time"].max(), np.inf]]
    assert not warned(lambda: assert_array_equal(early.quantile_interval(0.99, ROWS[:1]), not_reached))


@quiet
def test_it_refuses_what_survival_interval_refuses():
    df = tied_frame_with_entry(0, n=30)
    for settings in ({"firth": True}, {"calibration": "bootstrap"}):
        with pytest.raises(UnsupportedError, match="predictions"):
            fitted(df, settings).quantile_interval(0.5, ROWS)
    with pytest.raises(NotEstimableError, match="no events in stratum 1"):
        fitted(df.assign(died=df["died"] & (df["site"] == 0)), strata="site").quantile_interval(0.5, ROWS)
    with pytest.raises(ValueError, match="`quantile` must be strictly between 0 and 1"):
        fitted(df).quantile_interval([0.5, 50], ROWS)

    first = df.assign(id=df.index, entry=0)
    spells = pd.concat([first, first.assign(entry=df["time"], time=2 * df["time"])])
    recurrent = fitted(spells, entry_col="entry", subject_col="id")
    with pytest.raises(ValueError) as of_survival:
        recurrent.survival_interval(5, ROWS)
    with pytest.raises(of_survival.type) as of_quantile:
        recurrent.quantile_interval(0.5, ROWS)
    assert str(of_quantile.value) == str(of_survival.value)


def test_competing_causes_and_gaps_in_follow_up():
    df = competing_risks_frame(0)
    with pytest.warns(CompetingRisksWarning, match="overstates the risk of cause 1"):
        CoxPHELFitter(cause=1).fit(df, "time", "cause", formula="a + b").quantile_interval(0.2, ROWS[:1])
    with pytest.raises(AttributeError, match="not a survival curve"):
        FineGrayELFitter(1).quantile_interval(0.2, ROWS)

    # Nobody is at risk from 20 to 30, which matters only to a quantile whose interval goes past 20.
    times, entry = np.r_[1:21, 31:41], np.repeat([0, 30], [20, 10])
    cox = CoxPHELFitter().fit(times, X=np.arange(30) % 2, entry=entry)
    assert "from 20 to 30" in warned(lambda: cox.quantile_interval(0.95, [0]))
    assert not warned(lambda: cox.quantile_interval(0.1, [0]))
