"""Input that is probably a mistake, times that differ by rounding, and how often a warning is shown."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import elsurv
from elsurv.exceptions import DataWarning
from tests.support import FITTERS, fit_arguments, quiet

DF = elsurv.datasets.load_veteran().set_axis(range(100, 237))
USES = {
    "formula": lambda df: elsurv.CoxPHELFitter().fit(df, "time", "died", formula="label"),
    "frame": lambda df: elsurv.ParametricLRFitter().fit(df[["time", "died", "label"]], "time", "died"),
    "groups": lambda df: elsurv.KSampleELFitter().fit(df["time"], df["died"], groups=df["label"]),
    "strata": lambda df: elsurv.CoxPHELFitter().fit(df, "time", "died", formula="age", strata="label"),
    "cluster": lambda df: elsurv.QuantileELFitter().fit(df["time"], df["died"], cluster=df["label"]),
    "causes": lambda df: elsurv.AalenJohansenELFitter().fit(df["time"], df["label"], df["label"].iloc[0]),
    "by": lambda df: elsurv.compare_groups(df, "time", "died", "trt", by="label"),
    "covariates": lambda df: elsurv.compare_groups(df, "time", "died", "trt", covariates="label"),
}


def labelled(usual, odd):
    labels = np.resize(np.array(usual, dtype=object), len(DF))
    labels[[3, 5]] = odd
    return DF.assign(label=labels)


def data_warnings(use, df):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        USES[use](df)
    return " ".join(str(warning.message) for warning in caught if warning.category is DataWarning)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("usual", "odd", "words"),
    [
        (["F", "M"], "f ", "'F' and 'f '. The rarer spellings are at rows 103, 105."),
        (["40", "50"], ".", "such as '.' at rows 103, 105"),
        (["40", "50"], "45,5", "such as '45,5' at rows 103, 105"),
    ],
)
def test_a_mistake_in_any_column_names_its_rows(use, usual, odd, words):
    assert words in data_warnings(use, labelled(usual, odd))


def test_labels_may_look_like_numbers_but_a_covariate_must_say_so():
    df = labelled(["10", "20"], "placebo")
    assert data_warnings("groups", df) == data_warnings("formula", df.astype({"label": "category"})) == ""
    assert data_warnings("formula", labelled(["a", "b"], "7")) == ""
    assert "'placebo' at rows 103, 105" in data_warnings("formula", df)
    assert "such as '10', '20' at rows 100, 101" in data_warnings("formula", labelled(["10", "20"], "10"))
    with warnings.catch_warnings(action="error"):
        elsurv.CoxPHELFitter().fit(df, "time", "died", formula="C(label)")


def test_the_warning_is_given_though_the_fit_then_fails():
    with pytest.warns(DataWarning, match="differ only"), pytest.raises(ValueError, match="exactly two"):
        elsurv.TwoSampleQuantileELFitter().fit(DF["time"], groups=labelled(["a", "b"], "A")["label"])


def test_text_among_numbers_is_an_error_that_names_only_the_rows_at_fault():
    with pytest.raises(TypeError, match="'\\.' at row 1\\."):
        elsurv.KaplanMeierELFitter().fit(["3", ".", "5"])


def test_a_missing_end_date_is_a_survivor():
    start, end = pd.Timestamp("2026-01-01"), pd.Series(pd.to_datetime(["2026-02-01", None]))
    for durations in (end, end - start, (end - start).dt.days, end.dt.date):
        with pytest.raises((TypeError, ValueError), match="datetimes_to_durations") as error:
            elsurv.KaplanMeierELFitter().fit(durations)
        assert "Drop those" not in str(error.value)
    with pytest.raises(ValueError, match="delete the survivors"):
        elsurv.aggregate(pd.DataFrame({"t": (end - start).dt.days, "e": [1, 0]}), "t", "e")


@quiet
@pytest.mark.parametrize("blank", FITTERS, ids=lambda fitter: type(fitter).__name__)
def test_durations_found_by_subtraction_keep_their_ties(blank):
    rows = fit_arguments(blank, 1, 40)
    name = "values" if "values" in rows else "durations"
    rows[name] = np.ceil(rows[name]) * 1.1
    start = 2000 + np.arange(40) * 17.3
    expected = clone(blank).fit(**rows).interval()
    subtracted = (start + rows[name]).round(1) - start.round(1)
    assert len(set(subtracted)) > len(set(rows[name]))
    np.testing.assert_allclose(clone(blank).fit(**rows | {name: subtracted}).interval(), expected, rtol=1e-6, atol=1e-9)


def test_a_quantile_found_by_subtraction_accepts_its_typed_limits():
    durations = (2010.1 + np.arange(1, 16) / 10) - 2010.1
    fitter = elsurv.QuantileELFitter().fit(durations)
    assert min(fitter.test(value).p_value for value in fitter.interval().iloc[0].round(6)) > 0.05


@pytest.mark.parametrize("start", [1e10, 1.8e12, 1e15])
def test_two_whole_numbers_are_never_one_time(start):
    df = pd.DataFrame({"t": start + np.arange(4), "e": [1, 0, 1, 0]})
    assert elsurv.KaplanMeierELFitter().fit(df["t"], df["e"]).predict(df["t"]).tolist() == [0.75, 0.75, 0.375, 0.375]
    assert elsurv.aggregate(df, "t", "e", resolution=1)["t"].tolist() == df["t"].tolist()


def test_a_loop_of_fits_warns_once_of_what_differs_only_in_its_times():
    def shown(action):
        rng = np.random.default_rng(0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter(action)
            for _ in range(20):
                entry = np.repeat([0, 5 + rng.random()], 20)
                elsurv.CensoredMeanELFitter().fit(entry + rng.random(40), np.arange(40) < 0, entry=entry)
        return [str(warning.message) for warning in caught if "Nobody is at risk" in str(warning.message)]

    assert len(set(shown("always"))) == 20 and len(shown("default")) == 1


@pytest.mark.parametrize("blank", [*FITTERS[:3], elsurv.CoxPHELFitter(), elsurv.KaplanMeierELFitter(), None])
def test_editing_a_summary_changes_no_later_one_and_no_export(blank):
    result = (
        elsurv.compare_groups(DF, "time", "died", "trt") if blank is None else clone(blank).fit(**fit_arguments(blank))
    )
    page, table = result.to_markdown(), result.summary.copy()
    edited = result.summary
    edited[edited.select_dtypes("number").columns] *= 2
    getattr(result, "timeline", np.zeros(1))[:] = 0
    assert result.to_markdown() == page
    pd.testing.assert_frame_equal(result.summary, table)


@quiet
def test_ties_are_found_in_every_block_of_a_long_column():
    exact = np.arange(1, 70_002).repeat(2)[1:] / 10
    blurred = np.where(np.arange(len(exact)) % 2, np.nextafter(exact, np.inf), exact)
    assert len(elsurv.KaplanMeierELFitter().fit(blurred).survival_function_) == 70_002
