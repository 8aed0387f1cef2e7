"""A row is not a subject: histories in pieces, recurrent events, tables of counts and rows that say nothing."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import elsurv
from elsurv._data.histories import detect_split_rows
from elsurv.estimands import cumulative_hazard, restricted_mean
from elsurv.exceptions import NotEstimableError
from tests.support import quiet

pytestmark = quiet

RNG = np.random.default_rng(0)
LIFE, END = RNG.exponential(8, 48), RNG.uniform(5, 15, 48)
WHOLE = pd.DataFrame({"id": np.arange(48), "start": 0.0, "t": np.minimum(LIFE, END), "e": 1 * (LIFE <= END)})
WHOLE = WHOLE.assign(
    arm=WHOLE["id"] % 2, site=1 * (WHOLE["id"] % 6 > 1), x=RNG.normal(size=48), w=RNG.uniform(1, 3, 48)
)
COLUMNS = {"duration_col": "t", "event_col": "e", "entry_col": "start"}


def cut(df, is_cut=None):
    chosen = df if is_cut is None else df[is_cut]
    pieces = [df.drop(chosen.index), chosen.assign(t=chosen["t"] / 2, e=0), chosen.assign(start=chosen["t"] / 2)]
    return pd.concat(pieces, ignore_index=True)


CUT = cut(WHOLE, WHOLE["site"] == 1)
RMST_DIFFERENCE = elsurv.TwoSampleMeanELFitter(restricted_mean(5))
NEED_SUBJECTS = {
    "strata": lambda df, **own: RMST_DIFFERENCE.fit(df, **COLUMNS, group_col="arm", strata_col="site", **own).summary,
    "covariates": lambda df, **own: RMST_DIFFERENCE.fit(df, **COLUMNS, group_col="arm", covariates="x", **own).summary,
    "weights": lambda df, **own: (
        elsurv.KaplanMeierELFitter().fit(df, **COLUMNS, weights_col="w", **own).survival_interval(5)
    ),
    "weighted Cox": lambda df, **own: (
        elsurv.CoxPHELFitter().fit(df, **COLUMNS, formula="x", weights_col="w", **own).summary
    ),
    "forecast": lambda df, **own: elsurv.ParametricLRFitter().fit(df, **COLUMNS, formula="x", **own).forecast(3),
    "BIC": lambda df, **own: elsurv.ParametricLRFitter().fit(df, **COLUMNS, formula="1", **own).BIC_,
}


@pytest.mark.parametrize("name", NEED_SUBJECTS)
def test_a_result_that_needs_subjects_has_them_or_is_refused(name):
    result = NEED_SUBJECTS[name]
    assert_allclose(result(CUT, subject_col="id"), result(WHOLE), rtol=1e-6)
    with pytest.raises(NotEstimableError, match="`subject_col=`"):
        result(CUT)


def test_a_few_rows_that_adjoin_do_not_stop_a_weighted_fit():
    result = NEED_SUBJECTS["weights"]
    assert_allclose(result(cut(WHOLE, WHOLE["id"] < 6)), result(WHOLE), rtol=0.01)


@pytest.mark.parametrize("named", ["subject_col", "cluster_col"])
def test_the_report_of_cut_rows_is_that_of_whole_ones(named):
    options = COLUMNS | {"group_col": "arm", "strata_col": "site", "landmark": 1, "tau": 5, named: "id"}
    whole, pieces = (elsurv.compare_groups(df, **options) for df in (WHOLE, CUT))
    pd.testing.assert_frame_equal(pieces.to_frame(), whole.to_frame())
    assert whole.to_frame().index[0] == "Subjects"


def test_with_no_subjects_named_it_has_no_follow_up_and_no_count_of_the_censored():
    report = elsurv.compare_groups(CUT, **COLUMNS, group_col="arm")
    table = report.to_frame()
    assert table.index.tolist()[:3] == ["Rows", "Events", "Median follow-up"]
    assert table.iloc[2, 0] == "NE [1]" and "which rows are one subject" in str(report)


def test_counts_are_of_subjects():
    df = CUT.assign(n=2, late=CUT["start"] > 0)
    many = elsurv.fit_many(elsurv.QuantileELFitter(), df, **COLUMNS, by="arm", subject_col="id", weights_col="n")
    assert many["subjects"].tolist() == [48, 48]
    assert many["events"].tolist() == (2 * WHOLE.groupby("arm")["e"].sum()).tolist()
    cox = elsurv.CoxPHELFitter(firth=True).fit(df, **COLUMNS, formula="C(site) + x", subject_col="id")
    subjects = cox.report().to_frame()["Events/subjects"].str.partition("/")[2]
    assert subjects.tolist() == ["", "16", "32", ""] and "48 subjects" in str(cox.report())


def test_each_part_of_a_batch_may_number_its_own_subjects():
    df = pd.concat([CUT.assign(part=0), CUT.assign(part=1)], ignore_index=True)
    options = COLUMNS | {"group_col": "arm", "strata_col": "site", "subject_col": "id"}
    table = elsurv.fit_many(RMST_DIFFERENCE, df, **options, by="part")
    assert_allclose(table[["estimate", "lower", "upper"]], [NEED_SUBJECTS["strata"](WHOLE).iloc[0, :3]] * 2)


def test_covariates_are_balanced_as_they_were_at_baseline():
    changed = CUT.assign(x=CUT["x"] + CUT["start"])
    assert_allclose(NEED_SUBJECTS["covariates"](changed, subject_col="id"), NEED_SUBJECTS["covariates"](WHOLE))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("strata", {"site": lambda df: df["site"] * (df["start"] > 0)}, "change stratum"),
        ("covariates", {"arm": lambda df: (df["arm"] + (df["start"] > 0)) % 2}, "change arm"),
        ("covariates", {"start": lambda df: df["start"] * 1.1}, "leave and come back"),
        ("forecast", {"start": 0.0}, "overlap in time, at rows 16, 17"),
    ],
)
def test_histories_that_a_result_cannot_take(name, change, message):
    with pytest.raises(ValueError, match=message):
        NEED_SUBJECTS[name](CUT.assign(**change), subject_col="id")


def test_a_subject_has_one_cluster_and_with_no_entry_one_row():
    with pytest.raises(ValueError, match="in two clusters"):
        elsurv.QuantileELFitter().fit(CUT.assign(c=np.arange(80) % 11), **COLUMNS, subject_col="id", cluster_col="c")
    with pytest.raises(ValueError, match="overlap in time"):
        elsurv.QuantileELFitter().fit([1, 2, 3], subjects=["a", "b", "a"])


@pytest.mark.parametrize(("pairs", "unit"), [(0, "subjects"), (4, "rows"), (5, "subjects")])
def test_clusters_whose_rows_never_overlap_are_subjects_unless_that_may_be_chance(pairs, unit):
    later = WHOLE.query("e == 0")[:pairs].assign(start=20.0, t=21.0)
    fitter = elsurv.NelsonAalenELFitter().fit(pd.concat([WHOLE, later]), **COLUMNS, cluster_col="id")
    assert f"data: {48 if unit == 'subjects' else 48 + pairs} {unit}" in fitter.to_markdown()


# Recurrent events


def recurrent_rows(digits=6):
    rng, rows = np.random.default_rng(1), []
    for subject in range(30):
        times = np.unique(rng.uniform(1, 11, rng.poisson(rng.exponential(2))).round(digits))
        rows += [(subject, a, b, int(b < 12)) for a, b in zip([0, *times], [*times, 12], strict=True)]
    df = pd.DataFrame(rows, columns=["id", "start", "t", "e"])
    return df.assign(arm=df["id"] % 2)


RECURRENT = recurrent_rows()
OF_ONE_EVENT = [
    lambda df, **own: elsurv.KaplanMeierELFitter().fit(df, **COLUMNS, **own),
    lambda df, **own: elsurv.AalenJohansenELFitter().fit(df, **COLUMNS, event_of_interest=1, **own),
    lambda df, **own: elsurv.QuantileELFitter().fit(df, **COLUMNS, **own),
    lambda df, **own: elsurv.CensoredMeanELFitter(restricted_mean(5), landmark=2).fit(df, **COLUMNS, **own),
    lambda df, **own: elsurv.TwoSampleSurvivalELFitter().fit(df, **COLUMNS, group_col="arm", **own),
    lambda df, **own: elsurv.ParametricLRFitter().fit(df, **COLUMNS, formula="arm", **own),
    lambda df, **own: elsurv.TwoSampleParametricLRFitter().fit(df, **COLUMNS, group_col="arm", **own),
    lambda df, **own: (
        elsurv.CoxPHELFitter().fit(df, **COLUMNS, formula="arm", robust=False, **own).predict_median({"arm": 1})
    ),
    lambda df, **own: elsurv.compare_groups(df, **COLUMNS, group_col="arm", **own).plot(),
]


@pytest.mark.parametrize("result", OF_ONE_EVENT)
@pytest.mark.parametrize("named", [{}, {"subject_col": "id"}])
def test_recurrent_events_have_no_survival(result, named):
    with pytest.raises(NotEstimableError, match="MeanCumulativeELFitter") as caught:
        result(RECURRENT, **named)
    assert ("look like" in str(caught.value)) == (not named)


def test_their_subjects_are_clusters_and_their_cumulative_hazard_is_the_mean_count():
    hazard = elsurv.HazardIntegralELFitter(cumulative_hazard(8), calibration="chi2")
    found, clustered = (
        hazard.fit(RECURRENT, **COLUMNS, **{name: "id"}).interval() for name in ("subject_col", "cluster_col")
    )
    count = elsurv.MeanCumulativeELFitter(calibration="chi2").fit(RECURRENT, "t", "e", subject_col="id")
    assert_allclose(found, clustered)
    assert_allclose(found, count.mean_interval(8))


OF_THE_HAZARD = {
    "hazard": (elsurv.HazardIntegralELFitter, {"estimand": cumulative_hazard(8)}, {}),
    "curve": (elsurv.NelsonAalenELFitter, {}, {}),
    "log-rank": (elsurv.KSampleELFitter, {}, {"group_col": "arm"}),
    "Cox": (elsurv.CoxPHELFitter, {}, {"formula": "arm"}),
}


@pytest.mark.parametrize("name", OF_THE_HAZARD)
def test_unnamed_recurrent_events_are_taken_as_independent_only_on_request(name):
    kind, settings, roles = OF_THE_HAZARD[name]

    def limits(calibration, **options):
        return kind(**settings, calibration=calibration).fit(RECURRENT, **COLUMNS, **roles, **options).summary

    with pytest.raises(NotEstimableError, match=r"look like recurrent events.*`subject_col=`.*robust=False"):
        limits("auto")
    assert limits("auto", robust=False).equals(limits("auto", robust=False, subject_col="id"))
    assert limits("chi2").equals(limits("chi2", robust=False, subject_col="id"))


def test_they_have_no_hazards_in_a_report_or_a_batch_either():
    measures = ["rate", "logrank", "logrank_classical", "hazard_ratio", "proportional_hazards"]
    options = COLUMNS | {"group_col": "arm", "measures": measures}
    refused = elsurv.compare_groups(RECURRENT, **options).summary.query("measure in @measures")
    assert set(refused["measure"]) == set(measures) and refused[["estimate", "p"]].isna().all(axis=None)
    assert refused["note"].str.contains("look like recurrent events").all()
    for choice in ({"robust": False}, {"calibration": "chi2"}):
        assert elsurv.compare_groups(RECURRENT, **options, **choice).summary.query("kind != 'arm'")["p"].notna().all()
    two_parts = pd.concat([RECURRENT.assign(part=0), RECURRENT.assign(part=1)], ignore_index=True)
    table = elsurv.fit_many(elsurv.CoxPHELFitter(), two_parts, **COLUMNS, formula="arm", by="part")
    assert table["estimate"].isna().all() and table["note"].str.contains("look like recurrent events").all()


FREQUENT = np.linspace(0, 12, 14)
UNEQUAL = pd.DataFrame({"id": 30, "start": FREQUENT[:-1], "t": FREQUENT[1:], "e": 1 * (FREQUENT[1:] < 12), "arm": 1})
UNEQUAL = pd.concat([RECURRENT, UNEQUAL], ignore_index=True)


@pytest.mark.parametrize("formula", ["arm", "arm + I(id % 3) + I(id % 5)"])
def test_a_cox_model_of_recurrent_events_has_satterthwaites_degrees(formula):
    fitter = elsurv.CoxPHELFitter().fit(UNEQUAL, **COLUMNS, formula=formula, subject_col="id")
    x = np.column_stack([UNEQUAL["arm"], UNEQUAL["id"] % 3, UNEQUAL["id"] % 5])[:, : len(fitter.params_)]
    risk, times = np.exp(x @ fitter.params_), UNEQUAL.query("e == 1")["t"].to_numpy()
    start, stop, is_event = (UNEQUAL[[name]].to_numpy() for name in ("start", "t", "e"))
    at_risk = ((start < times) & (times <= stop)) * risk[:, None]
    at_risk /= at_risk.sum(axis=0)
    centred = x[:, None] - at_risk.T @ x
    scores = pd.DataFrame(np.einsum("it,itj->ij", is_event * (stop == times) - at_risk, centred))
    information = np.einsum("it,itj,itk->jk", at_risk, centred, centred)
    squares = (scores.groupby(UNEQUAL["id"]).sum() @ np.linalg.inv(information)) ** 2
    degrees = np.median(2 * squares.sum() ** 2 / ((squares - squares.mean()) ** 2).sum())
    result, left = fitter.test("arm"), 30 - x.shape[1]
    assert degrees < left
    assert result.p_value == pytest.approx(2 * stats.t.sf(np.sqrt(result.test_statistic * left / 31), degrees))
    all_three = "shrinkage towards no effect and a larger sandwich variance for high leverage and Satterthwaite"
    assert (all_three in fitter.to_markdown()) == (x.shape[1] > 1)


def test_it_is_not_named_where_the_subjects_give_fewer_degrees():
    fitter = elsurv.CoxPHELFitter().fit(RECURRENT, **COLUMNS, formula="arm", subject_col="id")
    assert "t on 28 degrees of freedom" in fitter.to_markdown() and "Satterthwaite" not in fitter.to_markdown()


def test_the_report_has_that_models_limits_and_names_its_correction():
    options = COLUMNS | {"subject_col": "id"}
    report = elsurv.compare_groups(UNEQUAL, **options, group_col="arm", measures=["hazard_ratio"])
    alone = elsurv.CoxPHELFitter().fit(UNEQUAL, **options, formula="arm").interval()
    assert_allclose(report.summary.query("kind == 'ratio'")[["estimate", "lower", "upper"]], np.exp(alone))
    assert "Satterthwaite" in str(report)


def test_their_report_has_hazards_and_follow_up_alone():
    table = elsurv.compare_groups(RECURRENT, **COLUMNS, group_col="arm", subject_col="id").to_frame()
    assert table.loc["Subjects"].tolist()[:2] == ["15", "15"] and "Censored" not in table.index
    assert table.loc["Median follow-up"].iloc[0].startswith("12")
    assert table.loc["Median"].iloc[0] == "NE [1]" and "NE" not in table.loc["Hazard ratio", "Ratio"]


def signs(df):
    return detect_split_rows(df["start"].to_numpy(float), df["t"].to_numpy(float), df["e"].to_numpy() == 1)


def test_rows_are_judged_by_how_they_adjoin():
    monthly = pd.concat([WHOLE[WHOLE["t"] > month].assign(start=month, t=month + 1, e=0) for month in range(9)])
    lexis = pd.DataFrame(
        {"start": [*range(40, 60), *[60] * 20], "t": [*[60] * 20, *range(61, 81)], "e": [0] * 20 + [1] * 20}
    )
    late_too = pd.concat([RECURRENT, WHOLE.assign(start=WHOLE["t"] / 3)])
    assert signs(WHOLE) == (0, False) and signs(CUT) == (32, False)
    assert signs(monthly) == (len(monthly) - 48, False)
    assert signs(pd.concat([lexis, lexis.assign(start=65.0, t=90.0)])) == (20, False)
    assert signs(recurrent_rows(0))[1] and signs(late_too)[1]
    assert not signs(RECURRENT[RECURRENT.groupby("id").cumcount() < 2][:7])[1]


@pytest.mark.parametrize(("adjoining", "expected"), [(5, 0), (6, 6)])
def test_rows_look_cut_when_more_adjoin_than_at_the_next_step_of_the_grid(adjoining, expected):
    """One entry is a step from a censoring, so chance explains up to 1.25 + 3 + 1 rows that adjoin."""
    censored = 10 * np.arange(1, 8)
    late = [*censored[:adjoining], censored[-1] + 1, 80, 90]
    df = pd.DataFrame({"start": [0] * 7 + late, "t": [*censored, *[500] * len(late)], "e": [0] * 7 + [1] * len(late)})
    assert signs(df) == (expected, False)


@pytest.mark.parametrize("grid", [12, 365])
@pytest.mark.seeds(4)
def test_late_entry_on_a_grid_does_not_look_cut(seed, grid):
    rng = np.random.default_rng(seed)
    entry, life, end = rng.uniform(0, 5, 600), rng.exponential(4, 600), rng.exponential(6, 600)
    df = pd.DataFrame({"start": entry, "t": entry + np.minimum(life, end)}).mul(grid).apply(np.ceil)
    assert signs(df.assign(e=life < end).query("t > start")) == (0, False)
    heaped = (df // 6 * 6).where(rng.random((600, 2)) < 0.8, df)
    assert not signs(heaped.assign(e=life < end).query("t > start"))[1]
    assert signs(elsurv.datasets.load_channing().rename(columns={"entry": "start", "exit": "t", "died": "e"})) == (
        0,
        False,
    )


def test_follow_up_and_a_forecast_are_refused_even_if_rows_may_adjoin_by_chance():
    df = elsurv.datasets.load_channing().query("exit > entry")
    df = df.assign(id=df.index)
    columns = {"duration_col": "exit", "event_col": "died", "entry_col": "entry"}
    options = columns | {"group_col": "sex", "measures": ["follow_up"]}
    assert elsurv.compare_groups(df, **options).summary["note"][-2:].str.contains("which rows are one subject").all()
    assert elsurv.compare_groups(df, **options, subject_col="id").summary["estimate"].notna().all()
    with pytest.raises(NotEstimableError, match=r"`subject_col=`.*`ages`"):
        elsurv.ParametricLRFitter().fit(df, **columns, formula="1").forecast(12)

    # An entry at the time of a death continues nobody.
    ages = pd.DataFrame({"entry": [0, 0, 3, 0, 7], "exit": [3, 4, 7, 6, 9], "died": [1, 1, 1, 0, 0]})
    fitter = elsurv.ParametricLRFitter().fit(ages, **columns)
    assert fitter.forecast(2).equals(fitter.forecast(2, ages=[6, 9]))


# The units in service


def test_a_mode_forecasts_for_the_units_that_no_mode_has_ended():
    modes = WHOLE["e"] * (1 + WHOLE["id"] % 2)
    wear = elsurv.FailureModesLRFitter().fit(WHOLE["t"], modes).modes_[1]
    assert wear.forecast(3).equals(wear.forecast(3, ages=WHOLE.query("e == 0")["t"]))


def test_units_that_have_only_just_entered_are_in_service():
    new = pd.DataFrame({"id": [100, 101, 101, 102, 103], "start": [0, 2, 3, 4, 4], "t": [0, 2, 3, 4, 4.0]})
    new = new.assign(e=[0, 0, 0, 1, 0], arm=[0, 1, 1, 0, 0], x=0.0, n=[5, 1, 1, 1, 0])
    again = WHOLE.query("e == 0")[:1].assign(start=lambda df: df["t"], n=1)
    df, running = pd.concat([WHOLE.assign(n=1), new, again]), WHOLE.query("e == 0")
    options = COLUMNS | {"weights_col": "n", "subject_col": "id"}
    fitter = elsurv.ParametricLRFitter().fit(df, **options, formula="1")
    assert_allclose(fitter.forecast(3), fitter.forecast(3, ages=[*running["t"], *[0] * 5, 3]))
    group = elsurv.TwoSampleParametricLRFitter().fit(df, **options, group_col="arm", reference=1).fitters_[1]
    assert_allclose(group.forecast(3), group.forecast(3, ages=[*running.query("arm == 1")["t"], 3]))
    for unknown in (elsurv.ParametricLRFitter().fit(df, **options, formula="x"), fitter.set_params(landmark=1)):
        with pytest.raises(NotEstimableError, match="`ages`"):
            unknown.fit(df, **options, formula="1" if unknown.landmark else "x").forecast(3)


# Tables of counts, and rows that say nothing

TABLE = elsurv.aggregate(WHOLE, "t", "e", by="arm", resolution=2)
SAVED = pd.read_csv(io.StringIO(TABLE.to_csv(index=False)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: elsurv.KaplanMeierELFitter().fit(TABLE["t"], TABLE["e"]),
        lambda: elsurv.QuantileELFitter().fit(TABLE.query("arm == 1")[["e", "t"]], "t", "e"),
        lambda: elsurv.CoxPHELFitter().fit(SAVED, "t", "e"),
        lambda: elsurv.compare_groups(SAVED, "t", "e", "arm"),
        lambda: elsurv.fit_many(elsurv.QuantileELFitter(), SAVED, "t", "e", by="arm"),
    ],
)
def test_a_table_of_counts_needs_its_counts(call):
    with pytest.raises(ValueError, match="weights_col='count'"):
        call()


def test_other_frames_with_a_count_do_not():
    expected = elsurv.QuantileELFitter().fit(TABLE, "t", "e", weights_col="count").summary
    assert (
        elsurv.QuantileELFitter().fit(TABLE.loc[TABLE.index.repeat(TABLE["count"])], "t", "e").summary.equals(expected)
    )
    assert elsurv.CoxPHELFitter().fit(SAVED, "t", "e", formula="count").params_.index.tolist() == ["count"]
    for other in (SAVED.assign(count=SAVED["count"] - 1), SAVED.assign(count=1), elsurv.aggregate(WHOLE, "t", "e")):
        assert elsurv.QuantileELFitter().fit(other, "t", "e").estimate_ > 0


@pytest.mark.parametrize("last_seen", [0, 1.5])
def test_subjects_who_left_before_any_event_change_no_interval_censored_test(last_seen):
    lower = np.floor(WHOLE["t"] / 2) * 2
    df = WHOLE.assign(lower=lower, upper=np.where(WHOLE["e"], lower + 2, np.inf))
    more = pd.concat([df, df[::2].assign(lower=last_seen, upper=np.inf)])
    fits = [
        elsurv.KSampleELFitter().fit_interval_censoring(own, "lower", "upper", group_col="arm") for own in (df, more)
    ]
    assert_allclose(*(fit.summary for fit in fits), rtol=1e-6)
    assert_allclose(*(fit.classical_test().p_value for fit in fits), rtol=1e-6)
    with pytest.raises(NotEstimableError, match="Nobody in group 2"):
        fits[0].fit_interval_censoring(pd.concat([df, more[-3:].assign(arm=2)]), "lower", "upper", group_col="arm")


def test_units_of_age_zero_change_no_joint_test():
    fits = [elsurv.ParametricLRFitter().fit([*WHOLE["t"], *[0] * n], [*WHOLE["e"], *[0] * n]) for n in (0, 500)]
    assert_allclose(*(fit.test([2, 1.2]).test_statistic for fit in fits))
