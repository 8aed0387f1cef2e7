"""When a fitter's settings are checked, and what a copy or a pickle keeps of them."""

import copy
import pickle

import numpy as np
import pytest
from sklearn.base import clone

import elsurv
from elsurv.estimands import survival_at
from tests.support import T, quiet, veteran_design

FITTERS = [getattr(elsurv, name) for name in elsurv.__all__ if hasattr(getattr(elsurv, name), "fit")]
VETERAN = veteran_design()
VETERAN_ROWS = VETERAN["time"], VETERAN["died"]


@quiet
@pytest.mark.parametrize("kind", FITTERS)
def test_every_fitter_checks_its_level_when_it_is_made(kind):
    with pytest.raises(ValueError, match="alpha"):
        kind(*[1] * (kind is elsurv.FineGrayELFitter), alpha=0.95)


@quiet
@pytest.mark.parametrize("kind", [elsurv.TwoSampleMeanELFitter, elsurv.TwoSampleQuantileELFitter])
def test_a_contrast_is_checked_when_the_fitter_is_made(kind):
    with pytest.raises(ValueError, match="contrast"):
        kind(contrast="odds")


@quiet
def test_a_setting_that_was_changed_by_hand_is_checked_at_the_fit():
    fitter = elsurv.QuantileELFitter()
    fitter.quantile = 50
    with pytest.raises(ValueError, match="quantile"):
        fitter.fit(T)


def test_copies_and_pickles_keep_what_they_can():
    fitter = elsurv.CensoredMeanELFitter([survival_at(30), lambda t: np.minimum(t, 9)]).fit(*VETERAN_ROWS)
    for twin in (copy.copy(fitter), copy.deepcopy(fitter)):
        assert twin.estimand[1](20) == 9 and twin.estimate_.equals(fitter.estimate_)
    kept, lost = pickle.loads(pickle.dumps(fitter)).estimand
    assert kept == survival_at(30) and "left out of the pickle" in repr(lost)


@pytest.mark.parametrize(
    "fitter",
    [
        elsurv.HazardIntegralELFitter(),
        elsurv.CensoredMeanELFitter(),
        elsurv.TwoSampleMeanELFitter(),
        elsurv.KSampleELFitter(),
        elsurv.QuantileELFitter(),
        elsurv.TwoSampleQuantileELFitter(),
        elsurv.ROCELFitter(),
        elsurv.CoxPHELFitter(),
        elsurv.FineGrayELFitter(1),
        elsurv.ParametricLRFitter(),
        elsurv.NelsonAalenELFitter(),
        elsurv.BuckleyJamesELTest(),
        elsurv.RankRegELTest(),
        elsurv.CaseWeightedELTest(),
    ],
    ids=repr,
)
def test_every_setting_is_checked(fitter):
    unchecked = {"estimand", "label", "landmark", "strata", "l1_ratio", "cause"}
    for name in fitter.get_params().keys() - unchecked:
        with pytest.raises((TypeError, ValueError)):
            clone(fitter).set_params(**{name: "wrong"})
    with pytest.raises(ValueError, match="has no parameter 'other'"):
        fitter.set_params(other=1)
