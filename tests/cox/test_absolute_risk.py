"""A subject's cumulative incidence in a cause-specific Cox model, against R, a hand calculation and an optimiser."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from elsurv import CoxPHELFitter, FineGrayELFitter
from elsurv._cox import row_risks
from elsurv.datasets import load_mgus2
from elsurv.estimands import incidence_at
from elsurv.exceptions import NotEstimableError, UnobservedTimeWarning, UnsupportedError
from tests.cox.support import cohort
from tests.oracles import cox as oracle
from tests.support import C95, CHI2, quiet, warned

ROW = {"a": 1, "x": 0.3, "stratum": 0}


def fit(df, formula="a + x", cause=1, settings=(), **options):
    return CoxPHELFitter(cause=cause, **dict(settings)).fit(df, "time", "cause", formula=formula, **options)


@quiet
def test_against_r_on_the_age_scale():
    df = load_mgus2()
    df = df.assign(time=df["age"] + df["time"] / 12)
    cox = fit(df, "male", settings={"ties": "breslow"}, entry_col="age")
    found = cox.incidence_interval([70.01, 90.01], {"male": [0, 1]})["estimate"]
    assert_allclose(found, [0.102246645597, 0.14936776894, 0.0711853670403, 0.0937269002563], rtol=1e-7)


def test_two_causes_tied_at_one_time_by_hand():
    """The groups are alike, so β is 0. Of 8, two fail of each cause at time 1, and then two of the other 4 of "a"."""
    cox = CoxPHELFitter("breslow", cause="a").fit([1, 1, 2, 3] * 2, ["a", "b", "a", 0] * 2, X=[0] * 4 + [1] * 4)
    first = (1 - np.exp(-0.5)) / 2
    expected = [first, first + np.exp(-0.5) * (1 - np.exp(-0.5))]
    assert_allclose(cox.incidence_interval([1.5, 2], [0])["estimate"], expected, atol=1e-9)


@quiet
@pytest.mark.parametrize("causes", [2, 3])
def test_limits_are_where_a_general_optimiser_meets_the_threshold(causes, monkeypatch):
    monkeypatch.setattr(row_risks, "_BLOCK_SIZE", 2)
    df = cohort(causes, n=24 * causes, causes=causes).assign(stratum=0)
    cox = fit(df, "a * x", settings={"ties": "breslow", **CHI2}, entry_col="entry", weights_col="w")
    found = [
        oracle.standardised_statistic(df, 8, False, lambda _, risk: risk, value, over=pd.DataFrame([ROW]))
        for value in cox.incidence_interval(8, ROW).iloc[0]
    ]
    assert_allclose(found, [0, C95, C95], atol=1e-4)


@quiet
def test_the_causes_risks_sum_to_one_minus_the_survival_from_all():
    df = cohort(0, n=120, causes=3)
    fits = [fit(df, cause=cause, strata="stratum", entry_col="entry") for cause in (1, 2, 3)]
    total = sum(cox.incidence_interval([7, 12], ROW)["estimate"] for cox in fits)
    hazard = sum(cox.predict_cumulative_hazard(ROW, [7, 12])[0] for cox in fits)
    assert_allclose(total, 1 - np.exp(-hazard), rtol=1e-9)


@quiet
def test_a_competing_event_before_the_first_of_the_cause_keeps_its_covariates():
    df = cohort(1, causes=2)
    df = df.assign(cause=df["cause"].where(df["time"] > 3, 2))
    one, other = (fit(df, cause=cause) for cause in (1, 2))
    assert_allclose(one._model.fit_competing_causes()[0].estimate / one._model.scale, other.params_, rtol=1e-7)
    mean = one.incidence_interval(9, df.assign(a=1))["estimate"].mean()
    assert one.marginal(incidence_at(9, 1), df, "a").estimate_.iloc[1] == pytest.approx(mean)


def test_with_no_other_cause_the_risk_is_one_minus_survival():
    df = cohort(0)
    survival = fit(df, cause=None).survival_interval([5, 9], ROW, alternative="less").to_numpy()
    for cause in (None, 1):
        risk = fit(df, cause=cause).incidence_interval([5, 9], ROW, alternative="greater")
        assert_allclose(risk, 1 - survival[:, [0, 2, 1]])


def test_it_gives_no_warning_of_competing_risks_and_is_open_after_follow_up():
    df = cohort(0, causes=2)
    cox = fit(df)
    assert not warned(lambda: cox.incidence_interval(8, ROW))
    assert "use incidence_interval" in warned(lambda: cox.survival_interval(8, ROW))
    with pytest.warns(UnobservedTimeWarning, match="only carried forward"):
        inside, past = cox.incidence_interval([df["time"].max(), 1e3], ROW).to_numpy()
    assert inside[2] < 1 and past.tolist() == [*inside[:2], 1]


@quiet
def test_refusals():
    df = cohort(0, causes=2)
    rare = df.assign(cause=df["cause"].mask((df["cause"] == 2) & (df["a"] == 1), 0))
    for options in ({}, {"cluster_col": "site"}):
        with pytest.raises(NotEstimableError, match=r"hazard of cause 2.*monotone in 'a'.*Merge rare causes"):
            fit(rare, **options).incidence_interval(8, ROW)
    late = df.assign(cause=df["cause"].where(df["time"] > 8, 1))
    with pytest.raises(NotEstimableError, match="incidence rounds to 1"):
        fit(late).incidence_interval(8, ROW | {"x": 30})
    with pytest.raises(NotEstimableError, match="incidence rounds to 0"):
        fit(load_mgus2(), "age").incidence_interval(60, {"age": 840})
    with pytest.raises(NotEstimableError, match=r"first event after the landmark is at 4.*AalenJohansenELFitter"):
        fit(df, settings={"landmark": 3}).incidence_interval(2, ROW)
    with pytest.raises(UnsupportedError, match="whose incidence_interval"):
        FineGrayELFitter(1).fit(df, "time", "cause", entry_col="entry")
    spells = pd.concat([df.assign(entry=0), df.assign(entry=df["time"], time=2 * df["time"])]).reset_index()
    with pytest.raises(NotEstimableError, match="at risk again after an event"):
        fit(spells, entry_col="entry", subject_col="index").incidence_interval(8, ROW)
