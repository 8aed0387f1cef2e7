"""The Cox model with sampling weights and clusters."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import elsurv
from tests.support import ARMS, CLUSTER_ARM, CLUSTER_ID, CLUSTER_ROWS, E, T, numerical_influence, quiet, veteran_design


def test_clusters_may_be_the_strata():
    cox = elsurv.CoxPHELFitter().fit(**CLUSTER_ROWS, X=CLUSTER_ARM, strata=CLUSTER_ID)
    influence = numerical_influence(
        lambda w: clone(cox).fit(**CLUSTER_ROWS, X=CLUSTER_ARM, strata=CLUSTER_ID, weights=w).params_,
        np.ones(48),
        CLUSTER_ID,
    )
    assert cox.standard_errors_.item() == pytest.approx(np.linalg.norm(influence), rel=1e-5)


@quiet
def test_a_weighted_cox_likelihood_is_that_of_the_weights_given():
    df = pd.DataFrame({"t": T, "d": E, "x": ARMS, "w": [1, 2, 3, 5] * 2})
    counted, sampled = (
        elsurv.CoxPHELFitter(ties="breslow").fit(df, "t", "d", weights_col="w", robust=robust)
        for robust in (False, True)
    )
    assert sampled.log_likelihood_ == pytest.approx(counted.log_likelihood_)


@quiet
def test_a_robust_joint_test_of_cox_coefficients_does_not_depend_on_their_units():
    df = veteran_design()

    def statistic(unit):
        cox = elsurv.CoxPHELFitter().fit(df["time"], df["died"], X=df[["karno", "age"]] * [1, unit], cluster=df["site"])
        return cox.test([-0.02, 0.01 / unit]).test_statistic

    assert statistic(1000) == pytest.approx(statistic(1), rel=1e-7)
