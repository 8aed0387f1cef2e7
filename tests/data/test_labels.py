"""Labels keep their value, names stay text, and errors name a remedy that keeps the survivors."""

import tracemalloc
import warnings

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

import elsurv
from elsurv._data.labels import categories
from elsurv.exceptions import DataWarning, UnsupportedError
from tests.support import quiet

BIG = 2**60
RNG = np.random.default_rng(0)
DF = pd.DataFrame({"t": RNG.exponential(9, 30), "e": 1, "x": RNG.normal(size=30), "dose": ["low", "mid", "top"] * 10})
MEDIAN, COX = elsurv.QuantileELFitter(), elsurv.CoxPHELFitter()
IDS = [BIG + 1, BIG + 2, None] * 10


@pytest.mark.parametrize(
    "ids",
    [
        IDS,
        [np.nan if own is None else own for own in IDS],
        pd.array(IDS, "Int64"),
        pd.Series(IDS, dtype="uint64[pyarrow]"),
        pl.Series(IDS),
        pa.array(IDS),
        pa.chunked_array([IDS]),
        pa.array(IDS).dictionary_encode(null_encoding="encode"),
    ],
    ids=type,
)
def test_large_ids_stay_apart_beside_a_missing_one(ids):
    codes, levels = categories(ids, "id", allow_missing=True)
    assert levels == [BIG + 1, BIG + 2] and codes.tolist() == [0, 1, -1] * 10


ENGINES = {
    "pandas": lambda df: df,
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "lazy": lambda df: pl.from_pandas(df).lazy(),
    "duckdb": duckdb.from_df,
    "dask": lambda df: dd.from_pandas(df, npartitions=2),
}


@pytest.mark.parametrize("engine", ENGINES)
def test_aggregate_keeps_names_and_ids(engine):
    names = ["surv.time", "^e.*$", 'a "b"', "*", "Count"]
    df = pd.DataFrame(dict(zip(names, [2.0, 1, pd.array(IDS, "Int64"), "a", 0], strict=True))).assign(extra=DF["x"])
    table = elsurv.aggregate(ENGINES[engine](df), *names[:2], by=names[2:], keep_missing=True)
    assert table.columns.tolist() == [*names, "count"] and table["count"].tolist() == [10] * 3
    assert table[names[2]].tolist()[:2] == [BIG + 1, BIG + 2]
    assert table.drop(columns=names[2]).iloc[0].tolist() == [2.0, 1, "a", 0, 10]


def test_aggregate_takes_arrow_chunks_with_their_own_dictionaries():
    groups = pa.chunked_array([pa.array(chunk).dictionary_encode() for chunk in (["b", "a"], ["c", "b"])])
    table = elsurv.aggregate(pa.table({"t": [1.0] * 4, "e": [1] * 4, "g": groups}), "t", "e", by="g")
    assert table[["g", "count"]].to_numpy().tolist() == [["b", 2], ["a", 1], ["c", 1]]


@pytest.mark.parametrize("engine", ["pandas", "polars", "arrow"])
def test_a_batch_keeps_its_ids_and_time_zones(engine):
    month = pd.Timestamp("2020-01-01", tz="Asia/Tokyo")
    df = ENGINES[engine](DF.assign(id=pd.array(IDS, "Int64"), month=month))
    table = elsurv.fit_many(MEDIAN, df, "t", "e", by=["id", "month"])
    assert table["id"].tolist()[:2] == [BIG + 1, BIG + 2] and table["subjects"].tolist() == [10] * 3
    assert table["month"][0] == month and table["month"][0].utcoffset() == month.utcoffset()


def test_large_ids_are_levels_of_a_formula_and_groups_of_a_table():
    df = DF.assign(id=BIG + np.arange(30) % 3)
    assert COX.fit(df, "t", "e", formula="C(id)").params_.index.tolist() == [f"C(id)[T.{BIG + i}]" for i in (1, 2)]
    groups = pd.Series([0.5, BIG + 1] * 15, dtype=object)
    constrained = elsurv.TwoSampleQuantileELFitter().fit(DF["t"], groups=groups).test().constrained
    assert set(constrained["group"]) == {0.5, BIG + 1}


@pytest.mark.parametrize("parts", [1, 2])
def test_the_order_of_dasks_categories_is_the_users_or_else_sorted(parts):
    df = dd.from_pandas(DF[:4].assign(arm=["placebo"] * 2 + ["active"] * 2), npartitions=parts)
    for dtype, first in (("category", "active"), (pd.CategoricalDtype(["placebo", "active"]), "placebo")):
        assert elsurv.aggregate(df.astype({"arm": dtype}), "t", "e", by="arm")["arm"].cat.categories[0] == first


def test_a_small_part_of_a_categorical_column_has_only_its_own_levels():
    column = pd.Categorical(["d", None, "b"], list("edcba"))
    codes, levels = categories(column, "site", allow_missing=True)
    assert (codes.tolist(), levels) == ([0, -1, 1], ["d", "b"])
    assert categories(column[::2], "site")[0].tolist() == [0, 1]


def test_text_that_a_formula_maps_to_scores_has_one_slope():
    scores = {"low": 0, "mid": 5, "top": 20}
    expected = COX.fit(DF.assign(score=DF["dose"].map(scores)), "t", "e", formula="score")
    expected = expected.params_.item(), expected.predict_median({"score": 20})
    mapped = COX.fit(DF, "t", "e", formula=f"I(dose.map({scores}))")
    assert (mapped.params_.item(), mapped.predict_median({"dose": "top"})) == pytest.approx(expected)


def test_the_dot_is_every_column_with_no_other_job():
    fitter = COX.fit(DF.assign(w=2, x2=DF["x"] ** 2), "t", "e", formula=". - x2", weights_col="w", strata_col="dose")
    assert fitter.params_.index.tolist() == ["x"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("`Intercept` + dose", "named 'Intercept'"),
        (".", "named 'Intercept'"),
        ("dose + center", "The formula 'dose . center' does not fit"),
        ("C(dose, levels=['low', 'mid'])", "and not 'top'"),
    ],
)
def test_a_formula_loses_no_column_and_no_level(formula, message):
    with pytest.raises(ValueError, match=message):
        COX.fit(DF.rename(columns={"x": "Intercept"}), "t", "e", formula=formula)


@quiet
def test_new_rows_may_not_bring_a_new_level():
    fitter = COX.fit(DF.assign(n=np.arange(30) % 3), "t", "e", formula="C(n)")
    with pytest.raises(ValueError, match="and not 3"):
        fitter.predict_median({"n": 3})


def test_another_columns_declaration_silences_no_warning():
    df = DF.assign(dose=["1", "2"] * 13 + ["<1"] * 4, dose_group=np.arange(30) % 3)
    with pytest.warns(DataWarning, match="looks like numbers"):
        COX.fit(df, "t", "e", formula="dose + C(dose_group)")


def test_a_loop_of_formula_fits_shows_its_warning_once():
    df = DF.assign(e=1 * (DF["x"] > 0), flag=1 * (DF["x"] > 0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(3):
            COX.fit(df, "t", "e", formula="flag")
    assert len(caught) == 1


def test_a_formula_runs_under_the_users_own_filters(monkeypatch):
    seen = []
    monkeypatch.setattr(np, "tanh", lambda x: seen.append(list(warnings.filters)) or x)
    COX.fit(DF, "t", "e", formula="np.tanh(x)")
    assert seen == [warnings.filters]


def test_a_label_that_starts_with_an_underscore_is_in_the_legend():
    ax = elsurv.KaplanMeierELFitter(label="_old").fit(DF["t"]).plot(Figure().subplots())
    assert [text.get_text().lstrip("\u200b") for text in ax.get_legend().get_texts()] == ["_old"]


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: elsurv.FailureModesLRFitter().fit([1, 2, 3], ["wear", None, "seal"]), "with 'censored'"),
        (lambda: MEDIAN.fit([1, 2, 3], [1, np.nan, 1]), "as censored"),
        (lambda: MEDIAN.fit([1, np.inf, 3]), "as a censoring"),
        (lambda: MEDIAN.fit_interval_censoring([-np.inf, 1], [2, 3]), "use 0"),
        (lambda: MEDIAN.fit_interval_censoring([-1, 1], [2, 3]), "use 0"),
        (lambda: elsurv.aggregate(DF.assign(e=np.nan), "t", "e"), "as censored"),
    ],
)
def test_no_error_advises_dropping_the_survivors(call, advice):
    with pytest.raises(ValueError, match=advice) as caught:
        call()
    assert "drop those" not in str(caught.value).lower()


def test_a_remedy_names_only_a_fitter_that_serves():
    for kind, is_named in ((elsurv.TwoSampleMeanELFitter, True), (elsurv.TwoSampleQuantileELFitter, False)):
        with pytest.raises(ValueError, match="exactly two") as caught:
            kind().fit(DF, "t", "e", group_col="dose")
        assert ("KSampleELFitter" in str(caught.value)) == is_named


@pytest.mark.parametrize("name", ["by", "strata_col"])
def test_a_column_in_place_of_its_name_is_named(name):
    with pytest.raises(ValueError, match=f"`{name}` must name a column"):
        elsurv.fit_many(COX, DF, "t", "e", formula="x", **{"by": "dose", name: DF["dose"]})


def test_too_many_covariates_are_refused_before_their_matrix_is_made():
    df = pd.DataFrame({name: np.arange(2000) % 101 for name in "abc"}).assign(t=1.0)
    tracemalloc.start()
    with pytest.raises(UnsupportedError, match="300 covariates"):
        COX.fit(df, "t", formula="C(a) + C(b) + C(c)")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100 * len(df) * 8


@pytest.mark.parametrize(
    "predict",
    [
        lambda X, times: COX.fit(DF, "t", "e", formula="x").predict_survival_function(X, times),
        lambda X, times: COX.fit(DF, "t", "e", formula="x").survival_interval(times, X[:4000]),
        lambda X, times: elsurv.ParametricLRFitter().fit(DF, "t", "e", formula="x").predict_survival_function(X, times),
    ],
)
def test_too_large_a_prediction_is_refused_at_once(predict):
    with pytest.raises(UnsupportedError, match="the limit is 100,000,000"):
        predict(pd.DataFrame({"x": np.zeros(10_001)}), np.linspace(1, 9, 10_000))


@pytest.mark.parametrize("dtype", ["int8", "int64"])
@pytest.mark.parametrize("ids", [[-100, 0, 100], [5, 6, 7], [-128, -126, 127]])
def test_integer_labels_in_a_short_range_keep_their_values(ids, dtype):
    df = pd.DataFrame({"time": np.arange(1.0, 301), "site": np.array(ids[::-1] * 100, dtype=dtype)})
    table = elsurv.fit_many(elsurv.QuantileELFitter(), df, "time", by="site")
    assert table["site"].tolist() == ids and table["estimate"].tolist() == [150, 149, 148]
    assert elsurv.KSampleELFitter().fit(df, "time", group_col="site").summary.index.tolist() == ids[1:]


@pytest.mark.parametrize("labels", [[-BIG, 0, BIG], [-1, 0, 1], [4, 5, 7]])
def test_integer_labels_are_coded_in_order_however_far_apart(labels):
    codes, levels = categories(np.array(labels * 3)[::-1], "groups")
    assert levels == labels and codes.tolist() == [2, 1, 0] * 3
