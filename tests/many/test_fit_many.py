"""One fit for each part of a frame."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone

import elsurv
from elsurv import estimands as e
from elsurv import fit_many
from elsurv._core.hazard.tilt import HazardTilts
from elsurv._cox.batch_solver import CoxBatchSolver
from elsurv.exceptions import DataWarning, NotConverged, NotesWarning, UnsupportedError
from elsurv.many import _fits
from elsurv.many._results import TermResults
from tests.many import loops
from tests.support import answers, g_test, quiet, veteran_design

pytestmark = quiet
DF = veteran_design()
NUMBERS = loops.NUMBERS
MEDIAN, LOGRANK = elsurv.QuantileELFitter(), elsurv.TwoSampleHazardDiffELFitter()
RMST = e.restricted_mean(60)


@pytest.mark.seeds(60)
def test_both_functions_give_what_a_loop_does(seed):
    assert not loops.faults(seed)


def test_the_table_of_binomial_survival():
    df = pd.DataFrame({"t": [1, 2, 2, 2, 1, 1, 1, 2, 2], "e": [1, 0, 0, 0, 1, 1, 1, 0, 0], "shop": list("bbbbaaaaa")})
    table = fit_many(
        elsurv.CensoredMeanELFitter(e.survival_at(1.5), calibration="chi2"), df, "t", "e", by="shop", theta=0.5
    )
    assert list(table) == ["shop", "term", *NUMBERS, "subjects", "events", "note"]
    assert table[["shop", "term", "subjects", "events"]].to_numpy().tolist() == [
        ["a", "survival_at(1.5)", 5, 3],
        ["b", "survival_at(1.5)", 4, 1],
    ]
    assert table["estimate"].tolist() == pytest.approx([0.4, 0.75])
    assert g_test(table["events"], table["subjects"], 1 - table["lower"]) == pytest.approx([3.841459] * 2)
    assert table["p"].tolist() == pytest.approx([0.653629, 0.306315], rel=1e-5)


@pytest.mark.parametrize("calibration", ["chi2", "small_sample"])
@pytest.mark.parametrize(
    ("fitter", "more"),
    [
        (elsurv.HazardIntegralELFitter(), {}),
        (LOGRANK, {"group_col": "trt", "strata_col": "old"}),
        (elsurv.KSampleELFitter(), {"group_col": "n"}),
        (elsurv.CensoredMeanELFitter([RMST, e.survival_at(30)]), {}),
        (elsurv.TwoSampleMeanELFitter(RMST), {"group_col": "trt"}),
        (MEDIAN, {}),
        (elsurv.TwoSampleQuantileELFitter(), {"group_col": "trt"}),
        (elsurv.CoxPHELFitter(), {"formula": "karno + C(trt) + np.log(age)", "strata_col": "old"}),
    ],
)
def test_these_are_solved_together(fitter, more, calibration, monkeypatch):
    fitter = clone(fitter).set_params(**({"calibration": calibration} if "formula" not in more else {}))
    alone, stepped = answers(monkeypatch, TermResults, "fit_alone"), answers(monkeypatch, CoxBatchSolver, "limits")
    df = DF.assign(old=DF["age"] > 60, half=DF.index % 2)
    table = fit_many(fitter, df, "time", "died", by="half", entry_col="start", weights_col="n", **more)
    assert not alone and table["lower"].notna().all() and bool(stepped) == ("formula" in more)


@pytest.mark.parametrize(
    ("fitter", "more"),
    [
        (elsurv.CensoredMeanELFitter(RMST, calibration="bootstrap", random_state=np.random.default_rng(0)), {}),
        (elsurv.CensoredMeanELFitter(), {"values_col": "age"}),
        (elsurv.HazardIntegralELFitter(), {"cluster_col": "site"}),
        (elsurv.CoxPHELFitter(firth=True), {"formula": "karno"}),
        (elsurv.CoxPHELFitter(), {"formula": "scale(karno)"}),
        (elsurv.CoxPHELFitter(), {"formula": "I(karno / karno.max())"}),
        (elsurv.CoxPHELFitter(), {"formula": "karno", "strata": "trt", "robust": True}),
        (elsurv.CoxPHELFitter(strata="trt"), {"formula": "karno"}),
        (elsurv.CaseWeightedELTest(), {"formula": "karno"}),
    ],
)
def test_what_one_part_alone_would_give(fitter, more):
    before = repr(clone(fitter).fit(DF, "time", "died", **more).interval())
    table = fit_many(fitter, DF, "time", "died", by="celltype", **more)
    for name, rows in DF.groupby("celltype", observed=True):
        expected = clone(fitter).fit(rows, "time", "died", **more).interval()
        np.testing.assert_allclose(table.loc[table["celltype"] == name, NUMBERS[:3]], expected, rtol=1e-6)
    assert not hasattr(fitter, "estimate_")
    assert repr(clone(fitter).fit(DF, "time", "died", **more).interval()) == before


def test_uncensored_means():
    table = fit_many(elsurv.UncensoredMeanELFitter(), DF, "age", by="trt", weights_col="n")
    expected = [np.average(rows["age"], weights=rows["n"]) for _, rows in DF.groupby("trt")]
    assert table["estimate"].tolist() == pytest.approx(expected)
    assert table["subjects"].tolist() == DF.groupby("trt")["n"].sum().tolist()


def test_with_no_formula_a_regression_takes_the_other_columns_and_a_distribution_takes_none():
    df = DF[["time", "died", "trt", "karno"]]
    assert fit_many(elsurv.CoxPHELFitter(), df, "time", "died", by="trt")["term"].tolist() == ["karno"] * 2
    table = fit_many(elsurv.ParametricLRFitter(), df, "time", "died", by="trt")
    assert table["term"].tolist() == ["Intercept", "sigma"] * 2 and table["p"].isna().all()


@pytest.mark.parametrize("to_frame", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_parts_are_those_of_pandas(to_frame, monkeypatch):
    monkeypatch.setattr(_fits, "BATCH_ROWS", 30)
    size = pd.Categorical(
        np.where(DF.index % 7, np.where(DF["age"] > 60, "old", "young"), None), ["young", "no", "old"]
    )
    df = DF.assign(size=size, dose=DF["trt"].where(DF.index % 5 > 0)).sample(frac=1, random_state=0)
    table = fit_many(elsurv.HazardIntegralELFitter(), to_frame(df), "time", "died", by=["size", "dose"])
    if to_frame == pl.from_pandas:  # A Polars Categorical has no order of its own.
        df["size"] = df["size"].cat.reorder_categories(["no", "old", "young"])
    expected = df.groupby(["size", "dose"], observed=True, dropna=False)["died"].agg(["size", "sum"])
    assert str(list(zip(table["size"], table["dose"], strict=True))) == str(list(expected.index))
    assert table[["subjects", "events"]].to_numpy().tolist() == expected.to_numpy().tolist()
    last = df[df["size"].isna() & df["dose"].isna()]
    assert table["upper"].iloc[-1] == pytest.approx(
        elsurv.HazardIntegralELFitter().fit(last, "time", "died").interval()["upper"].item()
    )


def test_each_kind_of_bad_part_has_its_reason_and_one_warning_counts_them():
    parts = {
        "fine": DF,
        "one arm": DF[DF["trt"] == 1],
        "short": DF.assign(time=DF["time"].clip(upper=20), died=0),
        "no weight": DF.assign(n=0),
        "no events": DF.assign(died=DF["died"] * (DF["trt"] == 1)),
    }
    df = pd.concat(parts, names=["part"]).reset_index(0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = fit_many(
            elsurv.TwoSampleMeanELFitter(RMST, calibration="chi2"),
            df,
            "time",
            "died",
            by="part",
            group_col="trt",
            weights_col="n",
        )
    (warning,) = caught
    assert warning.category is NotesWarning and warning.filename == __file__
    assert str(warning.message).startswith("Of 5 fits, 3 have no result, and 1 have a warning.")
    table = table.set_index("part")
    assert table.index[table["p"].notna()].tolist() == ["fine", "no events"]
    assert table.loc[["fine", "one arm"], "note"].tolist() == ["", "There are no subjects in group 2."]
    assert "largest valid horizon is 20" in table.loc["short", "note"]
    assert "No rows are left" in table.loc["no weight", "note"] and table.loc["no weight", "subjects"] == 0
    assert "does not vary in group 2" in table.loc["no events", "note"]


def test_a_warning_about_the_input_is_the_one_warning():
    df = DF.assign(arm=np.where(DF.index == 0, "Old ", np.where(DF["trt"] == 1, "old", "new")))
    with pytest.warns(DataWarning, match="differ only") as caught:
        fit_many(MEDIAN, df, "time", "died", by="arm")
    assert sum(warning.category is DataWarning for warning in caught) == 1


def test_weights_mean_one_thing_in_every_part():
    counted = fit_many(MEDIAN, DF, "time", "died", by="trt", weights_col="w", robust=False)
    assert counted["subjects"].tolist() == DF.groupby("trt")["w"].sum().tolist()
    df = DF.assign(w=DF["w"].where(DF["trt"] == 1, DF["n"]))
    default, robust = (
        fit_many(MEDIAN, df, "time", "died", by="trt", weights_col="w", robust=robust) for robust in (None, True)
    )
    assert default.equals(robust) and robust["subjects"].tolist() == [69, 68]


def test_a_part_that_lacks_a_group_or_a_level_has_the_other_terms():
    df = pd.concat([DF.assign(part=0), DF[DF["n"] != 2].assign(part=1), DF[DF["n"] != 1].assign(part=2)])
    groups = fit_many(elsurv.KSampleELFitter(RMST), df, "time", "died", by="part", group_col="n", theta={2: 0, 3: 1})
    assert groups["estimate"].notna().tolist() == [True, True, False, True, False, False]
    assert groups.loc[3, NUMBERS].tolist() == pytest.approx(groups.loc[1, NUMBERS].tolist())
    assert "no term 2" in groups.loc[2, "note"] and groups.loc[4, "note"] == "There are no subjects in group 1."
    levels = fit_many(elsurv.CoxPHELFitter(), df, "time", "died", by="part", formula="C(n)")
    assert levels["estimate"].notna().tolist() == [True, True, False, True, False, False]
    assert "reference level" in levels.loc[5, "note"]


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("theta", "tested"), [(0.5, [0.5, 0.5]), ([0.6, 0.4], [0.6, 0.4]), ({"survival_at(90)": 0.4}, [None, 0.4])]
)
def test_theta_is_one_value_or_one_for_each_term(theta, tested, robust):
    fitter = elsurv.CensoredMeanELFitter([e.survival_at(30), e.survival_at(90)])
    table = fit_many(fitter, DF, "time", "died", by="trt", theta=theta, robust=robust)
    one = clone(fitter).fit(DF[DF["trt"] == 1], "time", "died", robust=robust)
    expected = [one.test({term: x}).p_value if x else np.nan for term, x in zip(table["term"], tested, strict=False)]
    np.testing.assert_allclose(table["p"][:2], expected, rtol=1e-6)


def test_the_reference_is_the_same_in_every_part():
    first, second = (fit_many(LOGRANK, DF, "time", "died", by="celltype", group_col="trt", reference=i) for i in (1, 2))
    np.testing.assert_allclose(first["lower"], -second["upper"])


def test_a_batch_that_fails_is_fitted_one_at_a_time(monkeypatch):
    def fail(*_):
        raise NotConverged("the search for a limit did not converge.")

    expected = fit_many(elsurv.HazardIntegralELFitter(e.cumulative_hazard(200)), DF, "time", "died", by="trt")
    monkeypatch.setattr(HazardTilts, "limits", fail)
    found = fit_many(elsurv.HazardIntegralELFitter(e.cumulative_hazard(200)), DF, "time", "died", by="trt")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("fitter", "options", "error", "message"),
    [
        (elsurv.QuantileELFitter, {}, TypeError, "must be made first"),
        (elsurv.KaplanMeierELFitter(), {}, TypeError, "survival_at"),
        (MEDIAN, {"df": DF.to_numpy()}, TypeError, "must be a pandas"),
        (MEDIAN, {"df": DF[:0]}, ValueError, "is empty"),
        (MEDIAN, {"by": []}, ValueError, "must name a column"),
        (MEDIAN, {"by": "ward"}, ValueError, "not 'ward'"),
        (MEDIAN, {"by": ["trt", "trt"]}, ValueError, "twice"),
        (MEDIAN, {"df": DF.assign(term=1), "by": "term"}, ValueError, "twice"),
        (MEDIAN, {"df": DF.assign(time=DF["time"].mask(DF.index == 130))}, ValueError, "missing at row 130"),
        (MEDIAN, {"group_col": "trt"}, TypeError, "unexpected keyword argument 'group_col'"),
        (MEDIAN, {"theta": [1, 2]}, ValueError, "2 value"),
        (MEDIAN, {"theta": {"mean": 1}, "robust": True}, ValueError, "no component 'mean'"),
        (LOGRANK, {}, TypeError, "group_col="),
        (LOGRANK, {"group_col": "n"}, ValueError, "exactly two"),
        (elsurv.ParametricLRFitter(), {"df": DF.assign(time=DF["time"] - 1)}, ValueError, "is 0 at rows"),
        (elsurv.RankRegELTest(), {"entry_col": "start", "formula": "age"}, UnsupportedError, "delayed"),
        (elsurv.CoxPHELFitter(firth=True), {"robust": True, "formula": "age"}, UnsupportedError, "Firth"),
        (
            elsurv.TwoSampleHazardDiffELFitter(likelihood="binomial", calibration="small_sample"),
            {"group_col": "trt"},
            UnsupportedError,
            "no binomial form",
        ),
    ],
)
def test_bad_input_is_an_error_and_not_a_note(fitter, options, error, message):
    with pytest.raises(error, match=message):
        fit_many(fitter, **{"df": DF, "duration_col": "time", "event_col": "died", "by": "celltype"} | options)


@pytest.mark.parametrize("fitter", [elsurv.CoxPHELFitter(), elsurv.ParametricLRFitter()])
@pytest.mark.parametrize(
    ("formula", "kept"), [("plan + karno", {"karno", "sigma"}), ("plan * karno + age", {"age", "sigma"})]
)
def test_no_term_is_measured_against_another_reference_level(fitter, formula, kept):
    df = pd.concat([DF.assign(shop=shop, plan=np.where(DF["trt"] == 1, other, "c")) for shop, other in enumerate("ab")])
    with pytest.warns(NotesWarning):
        table = fit_many(fitter, df, "time", "died", by="shop", formula=formula).dropna(subset="estimate")
    first, second = (set(terms) for _, terms in table.groupby("shop")["term"])
    assert "plan[T.c]" in first and second == kept & first


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("kind", "options", "theta"),
    [
        (elsurv.CensoredMeanELFitter, {}, [0.9, 0.6]),
        (elsurv.CensoredMeanELFitter, {}, {"survival_at(30)": 0.6}),
        (elsurv.KSampleELFitter, {"group_col": "trt"}, {"2: survival_at(30)": 0.6}),
    ],
)
def test_a_horizon_that_a_part_does_not_reach_leaves_its_others(kind, options, theta, weights):
    young = DF.assign(cohort="young", died=DF["died"] * (DF["time"] < 60), time=DF["time"].clip(upper=60))
    df = pd.concat([DF.assign(cohort="old"), young], ignore_index=True)
    fitter = kind([elsurv.estimands.survival_at(200), elsurv.estimands.survival_at(30)], calibration="chi2")
    with pytest.warns(NotesWarning, match="0 have no result, and 1 have a warning"):
        table = fit_many(fitter, df, "time", "died", by="cohort", theta=theta, weights_col=weights, **options)
    assert table["term"][2] == table["term"][0] and table.loc[2, NUMBERS].isna().all()
    assert "survival_at(200) reaches past" in table["note"][2] and table["note"][0] == ""
    alone = fitter.set_params(estimand=fitter.estimand[1]).fit(young, "time", "died", weights_col=weights, **options)
    assert table.loc[3, NUMBERS].tolist() == pytest.approx([*alone.interval().iloc[0], alone.test(0.6).p_value])
