"""The Cox model's estimates, errors and likelihoods against R and lifelines."""

import lifelines
import numpy as np
import pytest

from elsurv import CoxPHELFitter
from tests.cox.support import tied_frame_with_entry
from tests.support import C95, cluster_threshold, implied_error, quiet, veteran_design

VETERAN = veteran_design()
DESIGNS = {  # From R survival 3.5-3: coxph(~ karno + trt), as coefficients, their errors, and the two log-likelihoods.
    "efron": ({}, {}, [-0.03395356435, 0.1773222567], [0.005083554974, 0.1831485183], [-505.4490549, -483.9656941]),
    "breslow": (
        {"ties": "breslow"},
        {},
        [-0.03375746969, 0.1735957203],
        [0.005082233489, 0.183090263],
        [-505.8839563, -484.6222367],
    ),
    "strata and entry": (
        {"strata": "celltype"},
        {"entry_col": "start"},
        [-0.03218145267, 0.1089022828],
        [0.005352698016, 0.1993402741],
        [-298.8863116, -280.6780603],
    ),
    "landmark": (
        {"landmark": 30},
        {},
        [-0.0202029786, 0.1260466202],
        [0.007163612103, 0.2308377954],
        [-310.4523599, -306.5809449],
    ),
    "counts": (
        {},
        {"weights_col": "n"},
        [-0.03481758574, 0.1699844315],
        [0.003830487371, 0.1304484781],
        [-1192.883968, -1152.374641],
    ),
    "fractions": (
        {},
        {"weights_col": "w"},
        [-0.03295466273, 0.1249029702],
        [0.003639638315, 0.1302571758],
        [-1180.782043, -1140.821927],
    ),
    "robust": (
        {},
        {"weights_col": "w", "robust": True},
        [-0.03295466273, 0.1249029702],
        [0.005379099757, 0.204340424],
        [None, -1140.821927],
    ),
    "clusters": (
        {},
        {"cluster_col": "site"},
        [-0.03395356435, 0.1773222567],
        [0.004733211846, 0.1581519424],
        [None, -483.9656941],
    ),
    "everything": (
        {"ties": "breslow"},
        {"weights_col": "w", "cluster_col": "site", "strata": "celltype", "entry_col": "start"},
        [-0.03172948401, 0.1228442121],
        [0.004443882301, 0.1382644767],
        [None, -735.2808256],
    ),
}


@pytest.mark.seeds(5)
def test_estimates_are_those_of_lifelines(seed):
    df = tied_frame_with_entry(seed).drop(columns="entry")
    ours = CoxPHELFitter().fit(df, "time", "died", strata="site")
    theirs = lifelines.CoxPHFitter().fit(df, "time", "died", strata="site", fit_options={"precision": 1e-12})
    np.testing.assert_allclose(ours.params_, theirs.params_, atol=1e-5)
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-8)


@quiet
@pytest.mark.parametrize("design", DESIGNS)
def test_against_r(design):
    settings, options, coefficients, errors, (null, best) = DESIGNS[design]
    cox = CoxPHELFitter(**settings, calibration="chi2").fit(
        VETERAN, "time", "died", formula="karno + trt", **{"robust": False} | options
    )
    np.testing.assert_allclose([cox.params_, np.log(cox.hazard_ratios_)], [coefficients] * 2, rtol=1e-6)
    np.testing.assert_allclose([cox.standard_errors_, np.sqrt(np.diag(cox.variance_matrix_))], [errors] * 2, rtol=1e-6)
    assert [cox.log_likelihood_, cox.AIC_partial_] == pytest.approx([best, 4 - 2 * best])
    found = implied_error(lambda value: cox.test({"trt": value}).test_statistic, coefficients[1], errors[1])
    assert found == pytest.approx(errors[1], rel=1e-3)
    threshold = cluster_threshold(23, 22) if "cluster_col" in options else C95
    assert [cox.test({"trt": limit}).test_statistic for limit in cox.confidence_intervals_.loc["trt"]] == pytest.approx(
        [threshold] * 2
    )
    if null is not None:
        test = cox.log_likelihood_ratio_test()
        assert [test.test_statistic, test.degrees_freedom] == pytest.approx([2 * (best - null), 2])
