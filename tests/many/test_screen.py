"""One outcome against each of many columns."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import elsurv
from elsurv import estimands as e
from elsurv import screen
from elsurv._cox.model import CoxModel
from elsurv.exceptions import NotesWarning, UnsupportedError
from elsurv.many import _screen
from elsurv.many._results import TermResults
from tests.calibration import tails
from tests.support import answers, peak_megabytes, quiet, veteran_design

pytestmark = quiet
DF = veteran_design()
OUTCOME = DF["time"], DF["died"]
COX, LOGRANK = elsurv.CoxPHELFitter(), elsurv.TwoSampleHazardDiffELFitter()


def test_cox_coefficients_are_rs_and_q_is_benjamini_and_hochbergs():
    # R: coxph(Surv(time, status) ~ x, veteran), with its likelihood-ratio test, and p.adjust(p, "BH").
    table = screen(COX, *OUTCOME, DF[["age", "karno", "trt"]].assign(flat=1))
    assert list(table) == ["estimate", "lower", "upper", "p", "q", "subjects", "events", "note"]
    np.testing.assert_allclose(table["estimate"], [0.0074998663, -0.033423746, 0.01774257, np.nan], rtol=1e-6)
    np.testing.assert_allclose(table["p"], [0.42904277, 8.9828466e-11, 0.92177292, np.nan], rtol=1e-5)
    np.testing.assert_allclose(table["q"], [0.64356416, 2.694854e-10, 0.92177292, np.nan], rtol=1e-5)


@pytest.mark.parametrize("adjusted", [False, True])
def test_blocks_of_columns_need_no_model_of_their_own(adjusted, monkeypatch):
    features = pd.DataFrame(np.random.default_rng(0).normal(size=(137, 9)))
    features.loc[:5, [3, 4]] = np.nan
    more = {"X": DF[["age", "celltype"]], "strata": DF["trt"]} if adjusted else {}
    expected = screen(COX, *OUTCOME, features, **more)
    monkeypatch.setattr(_screen, "BATCH_ROWS", 137 * 5)
    alone = answers(monkeypatch, CoxModel, "__init__")
    pd.testing.assert_frame_equal(screen(COX, *OUTCOME, features, **more), expected)
    assert not alone
    one = elsurv.CoxPHELFitter().fit(*OUTCOME, **more | {"X": pd.concat([features[8], more.get("X")], axis=1)})
    np.testing.assert_allclose(expected.iloc[8, :3].astype(float), one.interval().iloc[0], rtol=1e-6)


@pytest.mark.parametrize("to_frame", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("fitter", [COX, LOGRANK])
def test_two_values_of_any_kind_are_the_groups(to_frame, fitter):
    known = DF["trt"].where(DF.index > 6)
    features = pd.DataFrame(
        {
            "float": known,
            "integer": known.astype("Int64"),
            "flag": (known == 2).astype("boolean").mask(known.isna()),
            "text": known.map({1: "no", 2: "yes"}),
            "category": pd.Categorical(known.map({1: "a", 2: "b"}), ["a", "unused", "b"]),
        }
    )
    table = screen(fitter, *OUTCOME, to_frame(features))
    rows = DF[7:]
    more = {"X": rows["trt"]} if fitter is COX else {"groups": rows["trt"]}
    expected = type(fitter)().fit(rows["time"], rows["died"], **more).interval()
    assert table.index.tolist() == list(features)
    np.testing.assert_allclose(table.iloc[:, :3], expected.to_numpy().repeat(5, axis=0), rtol=1e-6)
    assert table[["subjects", "events"]].to_numpy().tolist() == [[130, rows["died"].sum()]] * 5


@pytest.mark.parametrize("to_frame", [pl.from_pandas, pa.Table.from_pandas])
def test_fits_that_go_alone_take_strata_in_any_frame(to_frame):
    firth, strata = elsurv.CoxPHELFitter(firth=True), DF[["trt", "celltype"]]
    found = screen(firth, *OUTCOME, DF["karno"], strata=to_frame(strata))["estimate"].item()
    assert found == pytest.approx(firth.fit(*OUTCOME, X=DF["karno"], strata=strata).params_.item())


def test_text_in_the_last_block_and_bad_settings_are_refused_before_any_fit(monkeypatch):
    monkeypatch.setattr(_screen, "BATCH_ROWS", 137)
    fits = answers(monkeypatch, TermResults, "fit_alone")
    with pytest.raises(TypeError, match="celltype"):
        screen(elsurv.CoxPHELFitter(firth=True), *OUTCOME, DF[["age", "celltype"]])
    unsupported = elsurv.TwoSampleHazardDiffELFitter(likelihood="binomial", calibration="small_sample")
    with pytest.raises(UnsupportedError, match="no binomial form"):
        screen(unsupported, *OUTCOME, DF[["age", "karno"]])
    assert not fits


def test_arrays_and_single_columns_are_named():
    assert screen(COX, *OUTCOME, DF[["age", "karno"]].to_numpy()).index.tolist() == ["x0", "x1"]
    assert screen(COX, *OUTCOME, DF["age"]).index.tolist() == ["age"]
    beside = screen(COX, list(DF["time"]), DF["died"].to_numpy(), DF["age"], X=DF["karno"].rename("feature"))
    assert beside["estimate"].item() == pytest.approx(
        elsurv.CoxPHELFitter().fit(*OUTCOME, X=DF[["age", "karno"]]).params_["age"]
    )


def test_a_column_that_cannot_be_fitted_says_why():
    features = pd.DataFrame({"empty": np.nan, "flat": 3, "log": np.where(DF["n"] > 1, DF["age"], -np.inf)})
    features["capped"] = DF["karno"].clip(upper=40)
    with pytest.warns(NotesWarning, match="Of 4 features, 4 have no result"):
        table = screen(LOGRANK, *OUTCOME, features)
    assert table[["estimate", "p", "q"]].isna().all(axis=None)
    for note, words in zip(table["note"], ["missing in every row", "constant", "infinite", "not split"], strict=True):
        assert words in note
    coded = pd.DataFrame({"age": DF["age"].mask(DF.index == 7, 1e12), "trt": DF["trt"].mask(DF.index < 30, 1e12)})
    for X in (None, DF["karno"]):
        assert screen(COX, *OUTCOME, coded, X=X)["note"].str.contains("code for missing").tolist() == [True, True]
    assert "no events" in screen(COX, DF["time"], 0 * DF["died"], DF[["age", "karno"]])["note"].iloc[1]


@pytest.mark.parametrize("fitter", [COX, LOGRANK])
def test_memory_does_not_grow_with_the_columns(fitter):
    rng = np.random.default_rng(0)
    time, features = rng.exponential(size=1000), rng.normal(size=(1000, 3000)).astype(np.float32)
    few, many = (peak_megabytes(lambda n=n: screen(fitter, time, None, features[:, :n])) for n in (300, 3000))
    assert many < few + 2


def test_only_the_corrected_log_rank_test_of_a_rare_feature_holds_at_one_in_a_thousand():
    # As the manual says. 20,000 features should give 20 such p-values.
    default, plain = (tails.rates(name, "10% carriers", 100, 70, 2)[0] for name in ("Log-rank", 'Log-rank, `"chi2"`'))
    assert 0.5 < default < 2 < plain


@pytest.mark.parametrize(
    ("fitter", "options", "error", "message"),
    [
        (elsurv.KaplanMeierELFitter(), {}, TypeError, "fixed list of components"),
        (elsurv.QuantileELFitter(), {}, TypeError, "is for one sample"),
        (LOGRANK, {"X": DF["karno"]}, TypeError, "takes no `X`"),
        (elsurv.TwoSampleQuantileELFitter(), {"strata": DF["trt"]}, TypeError, "takes no `strata`"),
        (elsurv.CoxPHELFitter(strata="trt"), {}, ValueError, "own `strata`"),
        (elsurv.TwoSampleHazardDiffELFitter([e.logrank(), e.gehan()]), {}, UnsupportedError, "has several"),
        (COX, {"features": DF[["age", "celltype"]]}, TypeError, r"features\['celltype'\]` holds 4"),
        (COX, {"features": DF[[]]}, ValueError, "no columns"),
        (COX, {"features": sparse.eye(137)}, TypeError, "toarray"),
        (COX, {"features": 3}, ValueError, "frame or an array"),
        (COX, {"features": DF[["age"]].T}, ValueError, "`features` has 1 rows"),
        (COX, {"features": DF[["age"]][::-1]}, ValueError, "index of `features`"),
        (COX, {"X": DF[["age"]][::-1]}, ValueError, "index of `X`"),
        (COX, {"X": DF["age"].mask(DF.index == 3)}, ValueError, "missing at row 3"),
    ],
)
def test_bad_input_is_an_error_and_not_a_note(fitter, options, error, message):
    with pytest.raises(error, match=message):
        screen(fitter, *OUTCOME, **{"features": DF[["age"]]} | options)
