"""Counting on each engine."""

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster

import elsurv
from elsurv import TwoSampleMeanELFitter, aggregate, fit_many
from elsurv.estimands import restricted_mean
from tests.support import quiet


@pytest.fixture(scope="module")
def cluster():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": None,
    }
    with LocalCluster(**options) as workers, Client(workers):
        yield


@pytest.fixture(params=["pandas", "polars", "arrow", "dask", "duckdb"])
def engine(request, tmp_path):
    def convert(df):
        df.to_parquet(path := str(tmp_path / "rows.parquet"))
        if request.param == "dask":
            request.getfixturevalue("cluster")
            return dd.from_pandas(df, npartitions=3)
        readers = {"pandas": pd.read_parquet, "polars": pl.scan_parquet, "duckdb": duckdb.read_parquet}
        return pa.table(df) if request.param == "arrow" else readers[request.param](path)

    return convert


def rows(n=3000):
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 3, n)
    return pd.DataFrame(
        {"t": entry + rng.integers(1, 30, n), "e": rng.random(n) < 0.7, "in": entry, "arm": rng.choice(["a", "b"], n)}
    )


def test_counts_give_the_same_fit_as_rows(engine):
    def fit(df, **options):
        return TwoSampleMeanELFitter(restricted_mean(20)).fit(
            df["t"], df["e"], groups=df["arm"], entry=df["in"], **options
        )

    table = aggregate(engine(rows()), "t", "e", entry_col="in", by="arm")
    assert list(table) == ["t", "e", "in", "arm", "count"]
    assert len(table) == len(rows().drop_duplicates())
    pd.testing.assert_frame_equal(fit(table, weights=table["count"]).summary, fit(rows()).summary)


def test_resolution_rounds_up_but_not_past_a_multiple(engine):
    df = pd.DataFrame({"t": [0, 0.01, 0.1, 0.1 + 0.2, 0.3, 0.3001, 1.1, -0.15], "e": 1})
    table = aggregate(engine(df), "t", "e", resolution=0.1)
    np.testing.assert_allclose(table["t"], [-0.1, 0, 0.1, 0.3, 0.4, 1.1])
    assert table["count"].tolist() == [1, 1, 2, 2, 1, 1]


@pytest.mark.parametrize("resolution", [None, 2])
def test_missing_values_are_reported(engine, resolution):
    df = rows().assign(t=lambda d: d["t"].mask(d.index < 3), arm=lambda d: d["arm"].mask(d.index == 9, None))
    with pytest.raises(ValueError, match=r"'t' in 3 row.*'arm' in 1 row"):
        aggregate(engine(df), "t", "e", by=["arm"], resolution=resolution)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_counts_give_the_same_table_of_many_fits_as_rows(engine):
    df = rows().assign(
        site=lambda d: (d.index % 9).where(d.index % 50 > 0), ward=lambda d: np.where(d.index % 7, "a", None)
    )
    with pytest.raises(ValueError, match="keep_missing=True"):
        aggregate(engine(df), "t", "e", by="site")
    counts = aggregate(engine(df), "t", "e", by=["site", "ward", "arm"], keep_missing=True)
    fitter, named = TwoSampleMeanELFitter(restricted_mean(4)), {"by": ["site", "ward"], "group_col": "arm"}
    found, expected = (
        fit_many(fitter, counts, "t", "e", weights_col="count", **named),
        fit_many(fitter, df, "t", "e", **named),
    )
    assert len(found) == 20
    pd.testing.assert_frame_equal(
        found.fillna({"ward": "none"}), expected.fillna({"ward": "none"}), rtol=1e-8, check_dtype=False
    )


def test_unused_categories_add_no_rows():
    df = rows().astype({"arm": pd.CategoricalDtype(["b", "z", "a"])})
    assert aggregate(df, "t", "e", by="arm")["arm"].unique().tolist() == ["b", "a"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"e": np.nan}, {}, "missing"),
        ({"t": pd.Timestamp(0)}, {}, "must be numbers"),
        ({}, {"by": "site"}, "no column 'site'"),
        ({"count": 1}, {"by": "count"}, "Rename"),
        ({}, {"resolution": 0}, "positive"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        aggregate(rows().assign(**change), "t", "e", **options)


def test_a_large_whole_time_just_past_a_step_is_rounded_up():
    table = aggregate(pd.DataFrame({"t": [10**12, 10**12 + 1], "d": 1}), "t", "d", resolution=1000)
    assert table["t"].tolist() == [10**12, 10**12 + 1000]


@quiet
def test_times_as_text_are_not_aggregated():
    with pytest.raises(TypeError, match="times must be numbers"):
        elsurv.aggregate(pd.DataFrame({"t": ["1", "10", "2"], "d": [1, 0, 1]}), "t", "d")
