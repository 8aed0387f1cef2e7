"""`aggregate` on Spark, which needs Java and a large download, and is run by `.ci/run spark`."""

import pandas as pd
import pytest

import elsurv

sql = pytest.importorskip("pyspark.sql")


@pytest.fixture(scope="module")
def spark():
    builder = sql.SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    with builder.config("spark.driver.host", "127.0.0.1").getOrCreate() as session:
        yield session


def test_spark_counts_what_pandas_counts(spark):
    df = elsurv.datasets.load_veteran()[["time", "died", "trt"]].astype(float)
    df["entry"] = (df["time"] / 3).where(df["trt"] == 1, -float("inf"))
    frames = spark.createDataFrame(df.to_numpy().tolist(), list(df)), df
    tables = [elsurv.aggregate(frame, "time", "died", entry_col="entry", by="trt", resolution=30) for frame in frames]
    pd.testing.assert_frame_equal(*tables, check_dtype=False)


def test_a_missing_time_is_an_error_when_rounding_too(spark):
    frame = spark.createDataFrame([[1.5, 1], [float("nan"), 1]], ["time", "died"])
    with pytest.raises(ValueError, match="missing"):
        elsurv.aggregate(frame, "time", "died", resolution=1)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_spark_counts_give_the_same_table_of_many_fits(spark):
    df = elsurv.datasets.load_veteran()[["time", "died", "trt"]].astype(float)
    df.loc[:19, "trt"] = None
    counts = elsurv.aggregate(
        spark.createDataFrame(df.to_numpy().tolist(), list(df)), "time", "died", by="trt", keep_missing=True
    )
    found = elsurv.fit_many(elsurv.QuantileELFitter(), counts, "time", "died", by="trt", weights_col="count")
    pd.testing.assert_frame_equal(found, elsurv.fit_many(elsurv.QuantileELFitter(), df, "time", "died", by="trt"))


def test_a_name_with_a_dot_is_not_read_as_sql(spark):
    frame = spark.createDataFrame([[2.0, 1, "a"]] * 3, ["surv.time", "died", "ph.ecog"])
    table = elsurv.aggregate(frame, "surv.time", "died", by="ph.ecog")
    assert table.to_dict("records") == [{"surv.time": 2.0, "died": 1, "ph.ecog": "a", "count": 3}]
