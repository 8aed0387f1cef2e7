"""The data and calls that the censored regressions refuse."""

import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv import BuckleyJamesELTest, CaseWeightedELTest, RankRegELTest
from elsurv.exceptions import NotEstimableError, UnsupportedError
from tests.aft.support import EVENT, HEARTS, X, Y
from tests.support import quiet


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"one": 1.0}, "'one' is constant"),
        ({"months": HEARTS["age"] * 12}, "'months' is redundant"),
        ({"age": HEARTS["age"].mask(HEARTS.index == 7)}, "age.*missing at row 7"),
        ({"event": HEARTS.index < 2}, "too few events"),
        ({"time": HEARTS["time"].mask(HEARTS.index == 3, 0)}, "is 0 at row 3.*identity"),
        ({"spared": 1 - HEARTS["event"]}, "among the rows with events"),
    ],
)
def test_bad_data(change, message):
    df = HEARTS.assign(**change)
    for formula in (None, " + ".join(df.columns[2:])):
        with pytest.raises(ValueError, match=message):
            BuckleyJamesELTest().fit(df, "time", "event", formula=formula)


def test_bad_calls():
    fitter, X = RankRegELTest(), HEARTS[["age", "t5"]]
    for args, keywords in [
        ((X, HEARTS["time"]), {}),
        ((X.to_numpy(), HEARTS["time"]), {}),
        ((HEARTS, "time", "event"), {"X": X}),
        ((HEARTS["time"], HEARTS["event"]), {"formula": "age"}),
        ((HEARTS["time"], HEARTS["event"], X), {}),
    ]:
        with pytest.raises(TypeError, match=r"fit\(durations, events, X="):
            fitter.fit(*args, **keywords)
    with pytest.raises(UnsupportedError, match="ParametricLRFitter"):
        fitter.fit(HEARTS["time"], X=X, entry=HEARTS["time"] / 2)
    with pytest.raises(ValueError, match="limit is 200"):
        fitter.fit(HEARTS["time"], X=np.ones((157, 201)))
    with pytest.raises(ValueError, match="agee"):
        fitter.fit(HEARTS, "time", "event", formula="agee")
    with pytest.raises(ValueError, match="fit_intercept"):
        BuckleyJamesELTest(fit_intercept=False)
    with pytest.raises(ValueError, match="only one"):
        CaseWeightedELTest(0.5, psi=np.tanh)


def test_case_weighting_refuses_a_level_with_one_event():
    with pytest.raises(ValueError, match="determines a coefficient alone"):
        CaseWeightedELTest().fit(HEARTS.assign(rare=HEARTS.index == 0), "time", "event")


@pytest.mark.parametrize(
    ("fitter", "rows", "error", "message"),
    [
        (RankRegELTest(), {}, ValueError, "no covariates"),
        (BuckleyJamesELTest(), {}, ValueError, "no covariates"),
        (CaseWeightedELTest(fit_intercept=False), {}, ValueError, "no covariates"),
        (RankRegELTest(), {"X": pd.Series(X[:, 0], name="Intercept")}, ValueError, "named 'Intercept'"),
        (RankRegELTest(), {"X": X, "durations": np.full(30, 2.0)}, NotEstimableError, "same duration"),
        (RankRegELTest(), {"X": X, "events": np.arange(30) < 3}, NotEstimableError, "3 distinct, where 3 coef"),
        (RankRegELTest(), {"X": np.c_[X, ~EVENT], "events": EVENT}, NotEstimableError, "'x2' predicts censoring"),
    ],
)
def test_refusals(fitter, rows, error, message):
    with pytest.raises(error, match=message):
        fitter.fit(**{"durations": np.exp(Y)} | rows)


@pytest.mark.parametrize(("quantile", "most_censored", "most_at_end"), [(None, 30, 3), (0.5, 60, 5)])
def test_case_weighting_is_refused_beyond_its_lines(quantile, most_censored, most_at_end):
    time, X = np.arange(1.0, 101), np.random.default_rng(0).normal(size=100)

    def early(count):
        return {"durations": time, "events": time > count}

    def at_end(count):
        return {"durations": np.minimum(time, 101 - count), "events": time <= 100 - count}

    for censor, most, words in ((early, most_censored, "are censored"), (at_end, most_at_end, "Follow-up ends")):
        assert np.isfinite(elsurv.CaseWeightedELTest(quantile).fit(**censor(most), X=X).params_).all()
        with pytest.raises(NotEstimableError, match=f"{words}.*BuckleyJamesELTest"):
            elsurv.CaseWeightedELTest(quantile).fit(**censor(most + 1), X=X)


@quiet
def test_least_squares_is_refused_if_many_are_censored_shortly_before_the_end():
    time = np.arange(1.0, 101)
    rows = {"durations": time, "X": np.random.default_rng(0).normal(size=100)}
    assert np.isfinite(elsurv.CaseWeightedELTest().fit(**rows, events=time <= 91).params_).all()
    with pytest.raises(NotEstimableError, match="an estimated 11 subjects"):
        elsurv.CaseWeightedELTest().fit(**rows, events=time <= 89)


def test_case_weighting_needs_two_degrees_of_freedom():
    assert np.isfinite(elsurv.CaseWeightedELTest().fit([2, 4, 23, 3], X=[0, 1, 3, 2]).params_).all()
    with pytest.raises(NotEstimableError, match="count as 3, which is too few"):
        elsurv.CaseWeightedELTest().fit([2, 4, 23], X=[0, 1, 3])
