"""The estimates, summaries and printed pages that the fitters take from their base classes."""

import numpy as np
import pytest
from sklearn.base import clone

import elsurv
from elsurv import estimands as e
from elsurv.estimands import cumulative_hazard, survival_at
from tests.base.support import TWO_DIFFERENCES
from tests.support import ARMS, SMALL, E, T, quiet, veteran_design

VETERAN = veteran_design()
VETERAN_ROWS = VETERAN["time"], VETERAN["died"]


def test_a_summary_and_a_page():
    p = [TWO_DIFFERENCES.test({name: 0}).p_value for name in TWO_DIFFERENCES.summary.index]
    np.testing.assert_allclose(TWO_DIFFERENCES.summary, np.column_stack([TWO_DIFFERENCES.interval(), p, -np.log2(p)]))
    page = (
        clone(TWO_DIFFERENCES)
        .set_params(label="mine", landmark=3)
        .fit(*VETERAN_ROWS, groups=VETERAN["trt"], reference=2)
        .to_markdown()
    )
    lines = [
        "TwoSampleMeanELFitter: mine",
        "survivors past 3",
        "contrast: group 1 minus group 2",
        "group 1: 68 subjects, 63 events",
    ]
    assert [
        line for line in [*lines, "difference in restricted mean survival time up to 90; survival"] if line not in page
    ] == []
    result = TWO_DIFFERENCES.test()
    assert (
        f"Combined test of no effect: {result.test_statistic:.5g} on 2 degrees of freedom, p = {result.p_value:.3g}."
        in TWO_DIFFERENCES.to_html()
    )
    single = elsurv.HazardIntegralELFitter(last_as_event=True, likelihood="binomial").fit(*VETERAN_ROWS).to_markdown()
    assert "binomial, with the largest time taken as an event" in single and "Combined" not in single
    assert "over all follow-up" in single and "137 subjects, 128 events" in single


@quiet
def test_one_component_is_a_float_unless_it_was_asked_for_in_a_list():
    for kind, estimand in [
        (elsurv.CensoredMeanELFitter, survival_at(7)),
        (elsurv.HazardIntegralELFitter, cumulative_hazard(7)),
    ]:
        assert isinstance(kind(estimand).fit(T, E).estimate_, float)
        assert kind([estimand]).fit(T, E).estimate_.index.tolist() == [repr(estimand)]
    assert elsurv.CensoredMeanELFitter([survival_at(7), np.sqrt]).fit(T, E).estimate_.index[1] == "theta_1 up to 16"
    assert elsurv.KSampleELFitter(survival_at(7)).fit(T, E, groups=[0, 1] * 4).estimate_.index.tolist() == [1]


@quiet
@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({}, "data: 8 subjects, 5 events"),
        ({"weights": [2] * 8}, "data: 16 subjects, 10 events"),
        ({"weights": [0.3] * 8, "robust": False}, "data: 2.4 subjects, 1.5 events"),
        ({"entry": [0] * 8}, "data: 8 rows, 5 events"),
        (
            {"weights": [2] * 8, "robust": True},
            "equal weights, 8 rows\n- data: 8 subjects, 5 events, effective sample size 8.0",
        ),
        (
            {"weights": [1, 3] * 4, "robust": True},
            "sampling weights, 8 rows\n- data: 8 subjects, 5 events, effective sample size 6.4",
        ),
    ],
)
def test_a_page_counts_the_data(design, words):
    assert words in elsurv.QuantileELFitter(**SMALL).fit(T, E, **design).to_markdown()


@quiet
def test_a_page_counts_each_group_with_the_reference_last():
    page = (
        elsurv.TwoSampleHazardDiffELFitter(np.sqrt, reference_estimand=e.cumulative_hazard(9), **SMALL)
        .fit(T, E, groups=ARMS, weights=[1, 2] * 4, strata=[0] * 8)
        .to_markdown()
    )
    assert "group 1: 8 subjects, 4 events\n- group 0: 4 subjects, 3 events\n- strata: 1, summed over" in page
    assert "in the reference group: cumulative hazard up to 9" in page and "with a small-sample correction" in page
