"""The data and estimands that the mean fitters refuse."""

import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv import TwoSampleMeanELFitter, UncensoredMeanELFitter
from elsurv import estimands as e
from elsurv.datasets import load_veteran
from elsurv.estimands import average_hazard, restricted_mean, time_lost
from elsurv.exceptions import NotEstimableError
from tests.support import E, T, quiet


@pytest.mark.parametrize("column", [lambda df: df["age"] * 2 + 1, lambda df: 3.0])
def test_owens_mean_names_a_redundant_column(column):
    with pytest.raises(ValueError, match=r"'extra'.*redundant"):
        UncensoredMeanELFitter().fit(load_veteran()[["karno", "age"]].assign(extra=column))


@quiet
@pytest.mark.parametrize(
    ("fitter", "message"),
    [
        (TwoSampleMeanELFitter(time_lost(0.5), contrast="ratio"), "so the ratio is 0 / 0"),
        (TwoSampleMeanELFitter(restricted_mean(1.5), landmark=1.5), "ends before landmark=1.5"),
        (TwoSampleMeanELFitter(landmark=9), "Choose a landmark below 4"),
        (TwoSampleMeanELFitter([]), "list of estimands is empty"),
        (TwoSampleMeanELFitter([restricted_mean(2.5), time_lost(2.5)]), "is redundant"),
        (TwoSampleMeanELFitter(average_hazard(0)), "No time is lived"),
    ],
)
def test_estimands_that_the_data_cannot_support(fitter, message):
    with pytest.raises(ValueError, match=message):
        fitter.fit([1, 2, 3, 4], groups=[0, 1, 0, 1])


def test_a_list_that_holds_one_estimand_of_lifetimes_refuses_negative_durations():
    with pytest.raises(ValueError, match="negative"):
        elsurv.CensoredMeanELFitter([restricted_mean(5), np.sign]).fit(T - 2.5, E)


@quiet
def test_one_constant_column_among_several_is_named():
    with pytest.raises(NotEstimableError, match="'b' is constant"):
        elsurv.UncensoredMeanELFitter().fit(pd.DataFrame({"a": [1.0, 2, 4], "b": 3.0}))


@quiet
def test_a_restricted_mean_refuses_negative_times_where_a_plain_function_takes_them():
    with pytest.raises(ValueError, match="negative"):
        elsurv.CensoredMeanELFitter(e.restricted_mean(2)).fit([-1, 1, 3])
    assert elsurv.CensoredMeanELFitter(np.square).fit([-1, 1, 3]).summary["estimate"].item() == pytest.approx(11 / 3)


@quiet
def test_too_many_uncensored_columns_are_refused_before_they_are_read():
    with pytest.raises(ValueError, match="200"):
        elsurv.UncensoredMeanELFitter().fit(pd.DataFrame(np.full((3, 201), "text")))


@quiet
def test_uncensored_values_and_weights_must_line_up():
    with pytest.raises(ValueError, match="index"):
        elsurv.UncensoredMeanELFitter().fit(pd.Series([1.0, 2, 4]), weights=pd.Series([1, 2, 3], index=[2, 1, 0]))
    assert elsurv.UncensoredMeanELFitter().fit([1.0, 2, 4]).summary.index.tolist() == ["theta"]
