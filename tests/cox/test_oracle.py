"""The Cox model's limits against a partial likelihood written out in full."""

import numpy as np
import pytest
from scipy import optimize

from elsurv import CoxPHELFitter
from tests.cox.support import tied_frame_with_entry
from tests.support import C95


def partial_likelihood(df, beta):
    """Efron's form, with strata and entry."""
    total = 0.0
    for _, site in df.groupby("site"):
        risk = np.exp(site[["a", "b"]].to_numpy() @ beta)
        time, entry, died = (site[name].to_numpy() for name in ("time", "entry", "died"))
        for t in np.unique(time[died]):
            dying, at_risk = risk[died & (time == t)], risk[(entry < t) & (t <= time)]
            fractions = np.arange(len(dying)) / len(dying)
            total += np.log(dying).sum() - np.log(at_risk.sum() - fractions * dying.sum()).sum()
    return total


@pytest.mark.seeds(3)
def test_limits_are_where_the_profile_meets_the_threshold(seed):
    df = tied_frame_with_entry(seed)
    fitter = CoxPHELFitter(calibration="chi2").fit(df, "time", "died", strata="site", entry_col="entry")
    top = partial_likelihood(df, fitter.params_.to_numpy())
    for limit in fitter.confidence_interval_.loc["a"]:
        profile = optimize.minimize_scalar(lambda b, a=limit: -partial_likelihood(df, np.array([a, b]))).fun
        assert 2 * (top + profile) == pytest.approx(C95, abs=1e-6)
