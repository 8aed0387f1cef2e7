"""Covariates: a formula, a frame and an array give the matrix that one would write by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import elsurv
from elsurv import BuckleyJamesELTest, CoxPHELFitter, ParametricLRFitter, TwoSampleMeanELFitter
from elsurv.datasets import load_veteran
from elsurv.estimands import restricted_mean
from tests.support import ARMS, E, T, peak_megabytes, quiet

VETERAN = load_veteran()
GRADES = pl.Enum(["low", "mid", "high"])
EACH_FAMILY = pytest.mark.parametrize("kind", [CoxPHELFitter, ParametricLRFitter, BuckleyJamesELTest])


def params(kind, df=VETERAN, **options):
    return kind().fit(df, "time", "died", **options).params_


def by_hand(kind, columns, **options):
    return kind().fit(VETERAN["time"], VETERAN["died"], X=np.column_stack(columns) * 1.0, **options).params_


@EACH_FAMILY
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("C(celltype.map({'large': 'L', 'adeno': 'A'}))", "missing at rows 0, 1, 2"),
        ("C(trt.where(age < 81))", "missing at rows 10, 117"),
        ("C(celltype, levels=['large', 'adeno'])", "does not fit these columns or levels"),
        ("age | karno", "right-hand side only"),
        ("time ~ age", "right-hand side only"),
        ("age - 1", "removes the intercept"),
        ("weight", "does not fit these columns"),
        ("age + time", "does not fit these columns"),
    ],
)
def test_a_formula_that_would_lose_rows_or_levels_is_refused(kind, formula, message):
    with pytest.raises(ValueError, match=message):
        params(kind, formula=formula)


@pytest.mark.parametrize("formula", ["`my age`", 'Q("my age")', "np.abs(`my age`)", 'np.abs(Q("my age"))'])
def test_a_name_with_a_space_is_quoted_either_way(formula):
    found = params(CoxPHELFitter, VETERAN.rename(columns={"age": "my age"}), formula=formula)
    np.testing.assert_allclose(found, by_hand(CoxPHELFitter, [VETERAN["age"]]))


def test_a_new_row_with_no_level_is_refused():
    cox = CoxPHELFitter().fit(VETERAN, "time", "died", formula="C(trt.map({1: 'a', 2: 'b'})) + celltype")
    with pytest.raises(ValueError, match="missing at row 1"):
        cox.predict_partial_hazard(pd.DataFrame({"trt": [1, 3], "celltype": "large"}))
    with pytest.raises(ValueError, match=r"new level at row 0. The levels in the fit are 'adeno', 'large'"):
        cox.predict_partial_hazard({"trt": 1, "celltype": "other"})
    with pytest.raises(ValueError, match="`X` lacks 'celltype'"):
        cox.predict_partial_hazard({"trt": 1})


@pytest.mark.parametrize("kind", [CoxPHELFitter, ParametricLRFitter])
def test_integers_do_not_overflow_and_still_name_their_levels(kind):
    df = VETERAN.assign(x=VETERAN["karno"] * 10**9, old=1 * (VETERAN["age"] > 60), dose=VETERAN["trt"] * 1.0)
    found = params(kind, df, formula="I(x**3) + C(trt) + I(old & (dose > 1)) + x:I(x + 1)")
    x = df["x"] * 1.0
    expected = by_hand(kind, [x**3, df["trt"] == 2, df["old"] * (df["trt"] == 2), x * (x + 1)])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert "C(trt)[T.2]" in found and "C(dose)[T.2.0]" in params(kind, df, formula="C(dose) + age")


@pytest.mark.parametrize("container", [lambda df: df, lambda df: pl.from_pandas(df).cast({"grade": GRADES})])
def test_ordered_categories_can_be_compared(container):
    df = VETERAN.assign(grade=pd.cut(VETERAN["karno"], [0, 40, 70, 100], labels=list(GRADES.categories)))
    cox = CoxPHELFitter().fit(container(df), "time", "died", formula="I(grade > 'low')")
    (expected,) = by_hand(CoxPHELFitter, [df["karno"] > 40])
    high, low = cox.predict_log_partial_hazard({"grade": ["high", "low"]})
    assert [cox.params_.item(), high - low] == pytest.approx([expected] * 2)


def test_a_formula_may_use_the_strata_or_entry_column():
    df = VETERAN.assign(start=VETERAN["age"] / 100)
    found = params(CoxPHELFitter, df, formula="start + karno:C(trt)", strata="trt", entry_col="start")
    columns = [df["start"], df["karno"] * (df["trt"] == 1), df["karno"] * (df["trt"] == 2)]
    np.testing.assert_allclose(found, by_hand(CoxPHELFitter, columns, strata=df["trt"], entry=df["start"]))
    assert params(CoxPHELFitter, df[["time", "died", "age", "trt"]], strata="trt").index.tolist() == ["age"]


@EACH_FAMILY
@pytest.mark.parametrize("formula", [None, "celltype", "C(celltype)"])
@pytest.mark.parametrize("level", ["adeno", "large"])
def test_a_level_that_only_dropped_rows_have_is_no_level(kind, formula, level):
    df = VETERAN[["time", "died", "celltype"]]
    found = params(kind, df.assign(n=1 * (df["celltype"] != level)), formula=formula, weights_col="n")
    pd.testing.assert_series_equal(found, params(kind, df[df["celltype"] != level], formula=formula))


@quiet
def test_nor_is_a_level_that_is_gone_by_the_landmark():
    df = VETERAN.query("time > 200").assign(old=lambda d: np.where(d["age"] > 55, "yes", "no"))
    early = pd.concat([df, VETERAN.query("time < 10").assign(old="early")])
    for fit in (
        lambda d: CoxPHELFitter(landmark=100).fit(d, "time", "died", formula="old"),
        lambda d: TwoSampleMeanELFitter(restricted_mean(400), landmark=100).fit(
            d["time"], d["died"], groups=d["trt"], X=d[["old"]]
        ),
    ):
        pd.testing.assert_frame_equal(fit(early).interval(), fit(df).interval())


@pytest.mark.parametrize("formula", [None, "id", "C(number)", "id.str.lower()", "C(number % 50):C(number // 50)"])
@pytest.mark.filterwarnings("ignore:.*looks like a row id")
def test_too_many_levels_are_refused_before_they_are_coded(formula):
    df = pd.DataFrame({"time": np.arange(1.0, 3001), "died": 1, "number": np.arange(3000)})
    df["id"] = "P" + df["number"].astype(str)

    def refused():
        with pytest.raises(ValueError, match=r"the limit is 200. Leave out an id"):
            params(CoxPHELFitter, df, formula=formula)

    assert peak_megabytes(refused) < 10


def test_a_formula_that_summarises_a_column_cannot_predict():
    centred = CoxPHELFitter().fit(VETERAN, "time", "died", formula="center(age)")
    expected = centred.params_.item() * (70 - VETERAN["age"].mean())
    assert centred.predict_log_partial_hazard([70]).item() == pytest.approx(expected)
    with pytest.raises(ValueError, match="summarises a column"):
        CoxPHELFitter().fit(VETERAN, "time", "died", formula="I(age - age.mean())").predict_median({"age": 70})


def test_a_frame_codes_text_against_its_first_level_and_new_rows_come_in_any_form():
    cox = CoxPHELFitter().fit(VETERAN[["time", "died", "celltype", "age"]], "time", "died")
    others = ["large", "smallcell", "squamous"]
    assert cox.params_.index.tolist() == [*(f"celltype[T.{level}]" for level in others), "age"]
    columns = [*(VETERAN["celltype"] == level for level in others), VETERAN["age"]]
    np.testing.assert_allclose(cox.params_, by_hand(CoxPHELFitter, columns))
    expected = cox.params_.to_numpy() @ ([1, 0, 0, 50] - np.mean(columns, axis=1))
    row = {"celltype": "large", "age": 50}
    for X in (row, pd.Series(row), pd.DataFrame([row]), pl.DataFrame([row]), ["large", 50], [["large", 50]]):
        assert cox.predict_log_partial_hazard(X).item() == pytest.approx(expected)
    with pytest.raises(ValueError, match="must have 2 column"):
        cox.predict_median([1, 2, 3])
    with pytest.raises(ValueError, match="has covariates, so pass `X`"):
        cox.predict_median(None)


@EACH_FAMILY
def test_a_lazy_frame_is_sent_to_aggregate(kind):
    with pytest.raises(TypeError, match="aggregate"):
        params(kind, pl.from_pandas(VETERAN).lazy(), formula="age")


@quiet
def test_a_boolean_column_is_negated_in_a_formula():
    df = pd.DataFrame({"t": T, "d": E, "flag": ARMS > 0})
    plain, negated = (elsurv.CoxPHELFitter().fit(df, "t", "d", formula=text).params_ for text in ("flag", "I(~flag)"))
    assert negated.item() == pytest.approx(-plain.item()) and negated.index.tolist() == ["I(~flag)"]
    assert abs(plain.item()) > 0.1
