"""What input is accepted, and what is refused with its cause."""

from decimal import Decimal

import lifelines.datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lifelines.exceptions import StatisticalWarning

import elsurv
from elsurv import CensoredMeanELFitter, HazardIntegralELFitter, TwoSampleHazardDiffELFitter, datasets
from elsurv.estimands import cumulative_hazard, gehan, logrank, restricted_mean
from tests.support import ARMS, SMALL, E, T, quiet

H7 = 1 / 8 + 1 / 7 + 1 / 5
DTYPES = ["int32", "uint8", "float32", "Int64", "Float64", "object", "category", "double[pyarrow]", "int16[pyarrow]"]
CONTAINERS = [
    list,
    pl.Series,
    pa.array,
    pd.Index,
    pd.DataFrame,
    np.ma.array,
    lambda values: pa.chunked_array([values[:3], values[3:]]),
    lambda values: np.repeat(values, 2)[::2].astype(">f8"),
    lambda values: [Decimal(int(value)) for value in values],
    *(lambda values, dtype=dtype: pd.Series(values).astype(dtype) for dtype in DTYPES),
]


def hazard(t=7, **options):
    return HazardIntegralELFitter(cumulative_hazard(t), **options)


@pytest.mark.parametrize("convert", CONTAINERS)
def test_containers_and_dtypes(convert):
    columns = {"event_observed": E, "entry": 0 * T, "weights": 1 + 0 * T}
    assert hazard().fit(
        convert(T), **{key: convert(values) for key, values in columns.items()}
    ).estimate_ == pytest.approx(H7)
    assert hazard().fit(convert(T), E).estimate_ == pytest.approx(H7)


@pytest.mark.parametrize("dtype", ["bool", "boolean", "bool[pyarrow]", "object", "category"])
def test_boolean_events(dtype):
    assert hazard().fit(T, pd.Series(E > 0).astype(dtype)).estimate_ == pytest.approx(H7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"events": E + 1}, r"`events`.*holds 2 at rows 0, 1, 3.*R's coding"),
        ({"events": E[:-1]}, "`events` has 7 rows"),
        ({"events": np.where(E, "dead", "alive")}, "`events` holds text.*'dead'"),
        ({"events": pd.array([None, *E[1:]], "boolean")}, "`events` is missing at row 0"),
        ({"event_observed": E}, "only one"),
        ({"durations": T.astype(str)}, "`durations` holds text"),
        ({"durations": pd.to_timedelta(T, unit="D")}, "`durations` holds dates or timedeltas"),
        ({"durations": pd.Series(pd.to_datetime(T, utc=True))}, "`durations` holds dates"),
        ({"durations": pd.Series([np.nan, *T[1:]], index=list("abcdefgh"))}, "`durations` is missing at row 'a'"),
        ({"durations": pl.Series([None, *T[1:]])}, "`durations` is missing"),
        ({"durations": np.ma.masked_equal(T, 5)}, "`durations` is missing at row 2"),
        ({"durations": [np.inf, *T[1:]]}, "`durations` is infinite"),
        ({"durations": T - 4}, "`durations` is negative at rows 0, 1"),
        ({"durations": np.column_stack([T, T])}, "one column"),
        ({"durations": [], "events": []}, "empty"),
        ({"weights": 1 - 2 * E}, "`weights` is negative"),
        ({"weights": 0 * E}, "`weights` is 0 in every row"),
        ({"entry": [5, *[0] * 7]}, "`entry` is after the exit time at row 0"),
        ({"durations": pd.Series(T), "events": pd.Series(E)[::-1]}, "index of `events`"),
    ],
)
def test_refusals(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hazard().fit(**{"durations": T, "events": E} | change)


def test_risk_sets():
    assert hazard(3).fit([3, 5, 6, 8], [1, 1, 0, 1], entry=[-np.inf, 0, 3, 3]).estimate_ == 0.5
    assert hazard(1).fit([-0.0, 4, 6, 9]).estimate_ == 0.25
    assert HazardIntegralELFitter(lambda t: t < 0).fit([-2, -1, -1, 9], [1, 1, 0, 1]).estimate_ == pytest.approx(
        1 / 4 + 1 / 3
    )
    with pytest.warns(StatisticalWarning, match="row 0.*entry") as caught:
        assert hazard(4).fit([4, 4, 6, 9], [1, 1, 1, 0], entry=[4, 0, 0, 0]).estimate_ == pytest.approx(1 / 3)
    assert caught[0].filename == __file__


def test_times_that_differ_by_rounding_are_one_time():
    assert hazard(0.3).fit([0.1 + 0.2, 0.3, 1, 1], [1, 0, 0, 0]).estimate_ == 0.25
    assert hazard(0.3).fit([0.1 + 0.2, 1, 1], [1, 0, 0], entry=[0, 0.3, 0]).estimate_ == 0.5
    assert hazard(1, landmark=0.3).fit([0.1 + 0.2, 0.5, 1], [1, 1, 0]).estimate_ == 0.5
    assert hazard(0.1).fit(np.float32([0.1, 1]), [1, 0]).estimate_ == 0.5
    assert hazard(2e12).fit([1.7e12, 1.7e12 + 1, 2e12], [0, 1, 0]).estimate_ == 0.5


def test_fractional_weights_still_see_a_jump_of_one():
    with pytest.raises(ValueError, match="landmark=1"):
        CensoredMeanELFitter().fit([1, 1, 5, 6], entry=[0, 0, 2, 2], weights=[0.1, 0.2, 0.7, 0.1])


@quiet
@pytest.mark.parametrize(
    ("groups", "reference"),
    [
        (["b", "a"] * 4, "a"),
        ([True, False] * 4, False),
        (pd.Categorical(["b", "a"] * 4, categories=["z", "b", "a"]), "b"),
        (pl.Series(["b", "a"] * 4, dtype=pl.Enum(["b", "a"])), "b"),
        (pl.Series(["b", "a"] * 4, dtype=pl.Categorical), "a"),
        (pa.array(["b", "a"] * 4).dictionary_encode(), "b"),
        (pa.DictionaryArray.from_arrays([1, 0] * 4, ["a", "b"]), "a"),
        (pd.Series([10, 9] * 4, dtype="Int64"), 9),
    ],
)
def test_the_default_reference(groups, reference):
    assert TwoSampleHazardDiffELFitter().fit(T, E, groups=groups).test().constrained["group"][0] == reference


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs `groups=`"),
        ({"groups": [1] * 8}, "exactly two groups, but holds 1"),
        ({"groups": np.arange(8) % 3}, "holds 3: 0, 1, 2"),
        ({"groups": [np.nan, *"abababa"]}, "`groups` is missing at row 0"),
        ({"groups": E, "reference": "1"}, "Choose one of 0, 1"),
        ({"groups": E, "strata": E}, "both groups at risk"),
    ],
)
def test_bad_groups(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TwoSampleHazardDiffELFitter(calibration="chi2").fit(T, E, **options)


@pytest.mark.parametrize(
    "g",
    [
        lambda t: t <= 7,
        lambda t: 1 if t <= 7 else 0,
        lambda t: (t <= 7)[:, None],
        lambda t: [t <= 7, t, t**2, t**3, t**4],
    ],
)
def test_forms_of_g(g):
    assert np.ravel(HazardIntegralELFitter(g).fit(T, E).estimate_)[0] == pytest.approx(H7)


@pytest.mark.parametrize(
    ("kind", "estimand", "message"),
    [
        (HazardIntegralELFitter, restricted_mean(5), "CensoredMeanELFitter"),
        (HazardIntegralELFitter, gehan(), "TwoSampleHazardDiffELFitter"),
        (CensoredMeanELFitter, cumulative_hazard(5), "HazardIntegralELFitter"),
        (HazardIntegralELFitter, logrank, "must be called"),
        (HazardIntegralELFitter, 5, "function g"),
        (HazardIntegralELFitter, [np.sqrt, lambda t: 2 * np.sqrt(t)], "collinear.*theta_1"),
        (CensoredMeanELFitter, [restricted_mean(9), elsurv.estimands.time_lost(9)], "collinear"),
        (HazardIntegralELFitter, [np.sqrt] * 201, "limit is 200"),
        (HazardIntegralELFitter, lambda t: np.log(t - 2), "infinite at times 2.0"),
        (HazardIntegralELFitter, lambda t: t > 99, "nothing to estimate"),
        (HazardIntegralELFitter, cumulative_hazard(99), "largest valid horizon is 16"),
    ],
)
def test_bad_estimands(kind, estimand, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind(estimand).fit(T, E)


@pytest.mark.parametrize(
    ("theta", "message"),
    [(None, "needs `theta`"), (np.nan, "missing"), ([1, 2], "2 value"), ({"x": 1}, "no component")],
)
def test_bad_theta(theta, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hazard().fit(T, E).test(theta)


def test_groupby_apply_on_a_lifelines_data_set():
    df = lifelines.datasets.load_waltons()
    medians = df.groupby("group")[["T", "E"]].apply(
        lambda rows: elsurv.QuantileELFitter().fit(rows["T"], rows["E"]).interval()
    )
    with np.errstate():
        expected = [
            lifelines.KaplanMeierFitter().fit(rows["T"], rows["E"]).median_survival_time_
            for _, rows in df.groupby("group")
        ]
    assert medians["estimate"].tolist() == expected


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_frames(convert):
    df = lifelines.datasets.load_rossi()
    for options in ({}, {"formula": "age + C(fin)"}):
        found, expected = (
            elsurv.ParametricLRFitter().fit(frame, "week", "arrest", **options) for frame in (convert(df), df)
        )
        pd.testing.assert_series_equal(found.params_, expected.params_)
    found, expected = (elsurv.compare_groups(frame, "week", "arrest", "fin").summary for frame in (convert(df), df))
    pd.testing.assert_frame_equal(found, expected)


def test_each_data_set_is_a_new_frame():
    for name in datasets.__all__:
        load = getattr(datasets, name)
        load().drop(index=0, inplace=True)
        assert load().index[0] == 0


@quiet
def test_covariates_and_strata_in_any_container():
    df = pd.DataFrame({"t": T, "e": E, "x": [1.0, 0, 2, 1, 0, 3, 0, 1], "s": [0, 0, 0, 1, 1, 1, 0, 1], "u": ARMS * 0})
    expected = elsurv.CoxPHELFitter().fit(df, "t", "e", formula="x", strata="s").params_
    for frame in (df.to_records(index=False), pl.from_pandas(df), pa.table(df)):
        assert elsurv.CoxPHELFitter().fit(frame, "t", "e", formula="x", strata=["s", "u"]).params_.equals(expected)
    two = np.column_stack([df["s"], df["u"]])
    assert elsurv.CoxPHELFitter().fit(T, E, X=df["x"], strata=two).params_.equals(expected)
    assert elsurv.CoxPHELFitter().fit(T, E, X=pd.Categorical(list("ab") * 4)).params_.index.tolist() == ["x0[T.b]"]
    crossed = elsurv.TwoSampleHazardDiffELFitter().fit(T, E, groups=ARMS, strata=df[["s"]].assign(v=list("aaaabbbb")))
    assert set(crossed.test().constrained["stratum"]) == {(0, "a"), (1, "a"), (0, "b"), (1, "b")}


@quiet
def test_groups_keep_the_order_of_their_container():
    labels = ["z", "a"] * 4
    ordered = (
        pl.Series(labels, dtype=pl.Enum(["z", "a"])),
        pa.array(labels).dictionary_encode(),
        pd.Categorical(labels, ["z", "a"]),
    )
    arrow = pd.Series(ordered[1], dtype=pd.ArrowDtype(ordered[1].type))
    for groups, reference in [
        *((own, "z") for own in (*ordered, arrow, pd.DataFrame({"g": ordered[2]}))),
        (pl.Series(labels, dtype=pl.Categorical), "a"),
    ]:
        assert (
            f"reference group: {reference}"
            in elsurv.TwoSampleQuantileELFitter(**SMALL).fit(T, groups=groups).to_markdown()
        )


@quiet
def test_float32_times_tie_with_the_decimals_that_they_stand_for():
    curve = elsurv.KaplanMeierELFitter().fit(np.float32([0.1, 0.7, 123456.7, 1 / 3]))
    assert curve.timeline.tolist() == [0, 0.1, float(np.float32(1 / 3)), 0.7, 123456.7]
