"""The Cox model against lifelines, and against a partial likelihood written out in full."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from elsurv import CoxPHELFitter
from elsurv.exceptions import UnboundedWarning
from tests.support import C95


def simulate(seed, n=60):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"a": rng.normal(size=n), "b": rng.integers(0, 2, n), "site": rng.integers(0, 2, n)})
    df["time"] = np.ceil(8 * rng.exponential(np.exp(-0.5 * df["a"])))
    return df.assign(died=rng.random(n) < 0.75, entry=np.maximum(np.floor(df["time"] * rng.random(n)) - 4.5, 0))


def partial_likelihood(df, beta):
    """Efron's form, with strata and entry."""
    total = 0.0
    for _, site in df.groupby("site"):
        risk = np.exp(site[["a", "b"]].to_numpy() @ beta)
        time, entry, died = (site[name].to_numpy() for name in ("time", "entry", "died"))
        for t in np.unique(time[died]):
            dying, at_risk = risk[died & (time == t)], risk[(entry < t) & (t <= time)]
            shares = np.arange(len(dying)) / len(dying)
            total += np.log(dying).sum() - np.log(at_risk.sum() - shares * dying.sum()).sum()
    return total


@pytest.mark.seeds(5)
def test_estimates_are_those_of_lifelines(seed):
    df = simulate(seed).drop(columns="entry")
    ours = CoxPHELFitter().fit(df, "time", "died", strata="site")
    theirs = lifelines.CoxPHFitter().fit(df, "time", "died", strata="site", fit_options={"precision": 1e-12})
    np.testing.assert_allclose(ours.params_, theirs.params_, atol=1e-5)
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-8)


@pytest.mark.seeds(3)
def test_limits_are_where_the_profile_meets_the_threshold(seed):
    df = simulate(seed)
    fitter = CoxPHELFitter().fit(df, "time", "died", strata="site", entry_col="entry")
    top = partial_likelihood(df, fitter.params_.to_numpy())
    for limit in fitter.confidence_interval_.loc["a"]:
        profile = optimize.minimize_scalar(lambda b, a=limit: -partial_likelihood(df, np.array([a, b]))).fun
        assert 2 * (top + profile) == pytest.approx(C95, abs=1e-6)


@pytest.mark.seeds(3)
def test_splitting_rows_in_time_changes_nothing(seed):
    df = simulate(seed)
    middle = (df["entry"] + df["time"]) / 2
    split = pd.concat([df.assign(time=middle, died=False), df.assign(entry=middle)], ignore_index=True)
    whole, pieces = (CoxPHELFitter().fit(own, "time", "died", entry_col="entry").summary for own in (df, split))
    pd.testing.assert_frame_equal(whole, pieces, rtol=1e-7)


def test_a_level_with_no_events_has_one_limit_and_firth_gives_two():
    df = simulate(0)[["time", "died", "b"]]
    df["died"] &= df["b"] == 0
    with pytest.warns(UnboundedWarning):
        estimate, lower, upper = CoxPHELFitter().fit(df, "time", "died").interval().loc["b"]
    assert estimate == lower == -np.inf < upper < 0
    assert np.isfinite(CoxPHELFitter(firth=True).fit(df, "time", "died").interval().loc["b"]).all()
