"""`aggregate` on Spark, which needs Java and a large download. `.ci/run spark` runs it."""

import pandas as pd
import pytest

import elsurv

sql = pytest.importorskip("pyspark.sql")


def test_spark_counts_what_pandas_counts():
    df = elsurv.datasets.load_veteran()[["time", "died", "trt"]]
    builder = sql.SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    with builder.config("spark.driver.host", "127.0.0.1").getOrCreate() as spark:
        frame = spark.createDataFrame(df.to_numpy().tolist(), list(df))
        found = elsurv.aggregate(frame, "time", "died", by="trt", resolution=30)
    expected = elsurv.aggregate(df, "time", "died", by="trt", resolution=30)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
