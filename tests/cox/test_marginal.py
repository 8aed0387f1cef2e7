"""Standardised estimates, against R, a general optimiser of the full likelihood, and the coefficient's own test."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import elsurv
from elsurv import CoxPHELFitter, FineGrayELFitter
from elsurv._cox import row_risks
from elsurv._cox.full_profile import FullProfile
from elsurv._errors import numerical
from elsurv.datasets import load_veteran
from elsurv.estimands import average_hazard, incidence_at, restricted_mean, survival_at, time_lost
from elsurv.exceptions import NotConverged, NotEstimableError, UnobservedTimeWarning, UnsupportedError
from tests.cox.support import cohort
from tests.oracles import cox as oracle
from tests.support import C95, CHI2, answers, cluster_threshold, numerical_influence, peak_megabytes, quiet, warned

DF = cohort(0)
QUANTITIES = {"difference": lambda first, second: second - first, "ratio": lambda first, second: second / first}


def fit(df=DF, formula="a + x", kind=CoxPHELFitter, settings=(), **options):
    return kind(**dict(settings)).fit(df, "time", "cause", formula=formula, **options)


def test_estimates_against_r():
    df = load_veteran()
    cox = CoxPHELFitter().fit(df, "time", "died", formula="trt * karno + age")
    survival, mean = np.array([0.468482929881, 0.417568647341]), np.array([117.991997156, 111.09580384])
    expected = {survival_at(90): survival, incidence_at(90): 1 - survival}
    for estimand, levels in (expected | {restricted_mean(365): mean, time_lost(365): 365 - mean}).items():
        for contrast, quantity in QUANTITIES.items():
            found = cox.marginal(estimand, df, "trt", contrast=contrast).estimate_
            assert_allclose(found, [*levels, quantity(*levels)], rtol=1e-8)
            assert found.index.tolist() == ["trt = 1", "trt = 2", contrast]


@quiet
@pytest.mark.seeds(4)
@pytest.mark.parametrize("causes", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_limits_are_where_a_general_optimiser_meets_the_threshold(seed, causes):
    seed = 2 * seed + causes - 1
    is_mean, contrast = seed % 4 > 1, "ratio" if seed % 3 else "difference"
    df = cohort(seed + 10, n=20 + 16 * (causes - 1), causes=causes)
    df = df.assign(stratum=df["stratum"] * (seed % 3 == 0), entry=df["entry"] * (seed % 3 == 1))
    over = df[:3].drop(columns="w") if seed % 5 == 4 else None
    settings = {"ties": "breslow", "cause": 1 if causes > 1 else None, **CHI2}
    cox = fit(df, "a * x", settings=settings, strata="stratum", entry_col="entry", weights_col="w")
    estimand = (time_lost if is_mean else incidence_at)(8.5, settings["cause"])
    result = cox.marginal(estimand, df, "a", contrast=contrast, over=over)
    level, between = result.interval().to_numpy()[1:]
    for quantity, theta, expected in [
        (lambda first, second: second, level[1 + seed % 2], C95),
        (QUANTITIES[contrast], between[1], C95),
        (QUANTITIES[contrast], between[2], C95),
        (QUANTITIES["difference"], 0.0, result.test().test_statistic),
    ]:
        assert oracle.standardised_statistic(df, 8.5, is_mean, quantity, theta, over) == pytest.approx(
            expected, abs=1e-4
        )


@quiet
@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("formula", ["C(a) + x", "a + x"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (CoxPHELFitter, {"strata": "stratum", "entry_col": "entry"}),
        (CoxPHELFitter, {"weights_col": "sampling"}),
        (CoxPHELFitter, {"cluster_col": "site"}),
        (FineGrayELFitter, {"weights_col": "w"}),
    ],
)
def test_no_effect_has_the_test_of_the_exposures_term(kind, options, formula, levels):
    cause = 1 if kind is FineGrayELFitter else None
    df = cohort(1, n=42, causes=2 if cause else 1, levels=levels)
    cox = fit(df, formula, kind, {"cause": cause}, **options)
    expected = cox.test(formula.split()[0])
    assert cox._model.shrinkage > 1 or "weights_col" in options
    for estimand, contrast in [(incidence_at(6, cause), "difference"), (time_lost(9, cause), "ratio")]:
        found = cox.marginal(estimand, df, "a", contrast=contrast).test()
        assert found.degrees_of_freedom == expected.degrees_of_freedom
        assert found.p_value == pytest.approx(expected.p_value, rel=1e-4)
        assert_allclose(found.constrained["value"], expected.constrained["value"] * cox._model.shrinkage, atol=1e-4)


@quiet
@pytest.mark.parametrize(("causes", "cluster"), [(1, None), (1, "site"), (2, "site")])
def test_robust_limits_have_the_sandwich_width(causes, cluster):
    df = cohort(2, n=36, causes=causes)
    settings = {"ties": "breslow", "cause": 1 if causes > 1 else None, **CHI2}

    def result(weights):
        options = {"weights_col": "sampling", "cluster_col": cluster, "entry_col": "entry"}
        cox = fit(df.assign(sampling=weights), settings=settings, **options)
        return cox.marginal(time_lost(9, settings["cause"]), df, "a")

    influence = numerical_influence(lambda w: result(w).estimate_, df["sampling"].to_numpy(), cluster and df[cluster])
    bound = result(df["sampling"]).interval(alpha=0.499, alternative="less")
    threshold = stats.chi2.isf(0.998, 1) if cluster is None else cluster_threshold(12, 11, 0.998)
    errors = (bound["upper"] - bound["estimate"]) / np.sqrt(threshold)
    assert_allclose(errors, np.linalg.norm(influence, axis=0), rtol=3e-3)


@quiet
@pytest.mark.parametrize("options", [{"strata": "stratum"}, {"cluster_col": "site", "weights_col": "sampling"}])
def test_one_fixed_row_has_the_limits_of_a_prediction(options):
    cox, row = fit(**options), {"x": 0.5, "stratum": 1}
    rows = pd.DataFrame([row | {"a": 0}, row | {"a": 1}])
    for estimand, expected in [
        (survival_at(8), cox.survival_interval(8, rows)),
        (incidence_at(8), cox.incidence_interval(8, rows)),
        (restricted_mean(8), cox.restricted_mean_interval(8, rows)),
    ]:
        assert_allclose(cox.marginal(estimand, DF, "a", over=row).interval()[:2], expected, rtol=1e-9)


def test_with_no_covariates_a_robust_contrast_does_not_depend_on_the_population():
    cox, theta = fit(formula="a", weights_col="sampling"), {"a = 0": 0.3, "difference": 0.25}
    random, fixed = (cox.marginal(survival_at(8), DF, "a", over=over) for over in (None, DF[:2]))
    assert_allclose(fixed.interval().iloc[2], random.interval().iloc[2], rtol=1e-6)
    assert fixed.test(theta).test_statistic == pytest.approx(random.test(theta).test_statistic, rel=1e-6)


def test_given_rows_take_the_fits_weights_and_are_fixed():
    cox, treated = fit(weights_col="w"), DF.query("a == 1")
    treated = treated.assign(w=np.where(np.arange(30) < 3, 0, treated["w"]))
    result = cox.marginal(survival_at(8), DF, "a", over=treated)
    curves = [cox.predict_survival_function(treated.assign(a=a), [8]).iloc[0] for a in (0, 1)]
    assert_allclose(result.estimate_[:2], np.average(curves, axis=1, weights=treated["w"]))
    repeated = treated.loc[treated.index.repeat(treated["w"]), ["x"]]
    assert_allclose(cox.marginal(survival_at(8), DF, "a", over=repeated).interval(), result.interval())
    assert "30 given rows, taken as fixed, weighted by w" in repr(result)
    fixed, random = (cox.marginal(survival_at(8), DF, "a", over=over).interval().iloc[0] for over in (DF, None))
    assert fixed["estimate"] == pytest.approx(random["estimate"]) and random["lower"] < fixed["lower"] - 1e-3


@quiet
def test_the_exposure_as_strata_with_no_covariate_effect_gives_each_groups_own_curve():
    """Every subject has a twin with the opposite x, so β is 0, and each curve is exp(−Nelson–Aalen)."""
    df = pd.concat([DF.assign(x=1.0), DF.assign(x=-1.0)], ignore_index=True)
    cox = fit(df, "x", settings={"ties": "breslow", **CHI2}, strata="a")
    found = cox.marginal(survival_at(8), df, "a").interval().to_numpy()
    for a in (0, 1):
        hazard = elsurv.NelsonAalenELFitter(**CHI2).fit(df[df["a"] == a], "time", "cause")
        assert_allclose(found[a], np.exp(-hazard.cumulative_hazard_interval(8).to_numpy()[0, [0, 2, 1]]), rtol=1e-3)


@quiet
def test_a_restricted_mean_is_bounded_by_the_first_events_of_its_strata():
    df = DF.assign(time=DF["time"] + 3 * DF["stratum"])
    cox = fit(df, strata="stratum")
    first = df[df["cause"] == 1].groupby("stratum")["time"].min()
    rows = df[:4]
    result = cox.marginal(restricted_mean(10), df, "a", over=rows)
    assert result.estimate_.iloc[0] == pytest.approx(
        cox.restricted_mean_interval(10, rows.assign(a=0))["estimate"].mean()
    )
    assert np.isinf(result.test({"a = 0": first.mean() - 0.01}).test_statistic)
    assert 30 < result.test({"a = 0": first.mean() + 0.2}).test_statistic < np.inf
    assert np.isinf(result.test(10.01 - first.mean()).test_statistic)
    # The fitted subjects' probabilities can all move to the stratum with the earliest event.
    result = cox.marginal(restricted_mean(10), df, "a")
    assert result.test({"a = 0": first.mean() - 0.01}).test_statistic < np.inf
    assert result.test({"a = 0": first.min()}).constrained.empty


def test_a_ratio_of_restricted_means_counts_from_the_landmark():
    later = DF.assign(time=DF["time"] + 100)
    for contrast in QUANTITIES:
        expected = fit(settings={"landmark": 0}).marginal(restricted_mean(9), DF, "a", contrast=contrast)
        found = fit(later, settings={"landmark": 100}).marginal(restricted_mean(109), later, "a", contrast=contrast)
        assert_allclose(found.interval().sub([100, 100, 0], axis=0), expected.interval(), rtol=1e-7)
        assert ("since the landmark" in repr(found)) == (contrast == "ratio")


@quiet
def test_start_stop_rows():
    whole = DF.assign(id=np.arange(60), entry=0.0, period="early")
    cut = whole["time"] > 4.5
    early = whole.assign(time=whole["time"].clip(upper=4.5), cause=whole["cause"] * ~cut)
    rows = pd.concat([whole[cut].assign(entry=4.5, period="late"), early], ignore_index=True)
    named = {"entry_col": "entry", "subject_col": "id", "weights_col": "sampling"}
    expected = fit(whole, **named).marginal(restricted_mean(9), whole, "a").interval()
    assert_allclose(fit(rows, **named).marginal(restricted_mean(9), rows, "a").interval(), expected, rtol=1e-7)

    unnamed = fit(rows, entry_col="entry")
    with pytest.raises(NotEstimableError, match=r"which rows are one subject.*subject_col.*over="):
        unnamed.marginal(survival_at(8), rows, "a")
    expected = fit().marginal(survival_at(8), DF, "a", over=DF).interval()
    assert_allclose(unnamed.marginal(survival_at(8), rows, "a", over=DF).interval(), expected, rtol=1e-7)

    # An exposure may start during follow-up, but no other covariate may change.
    switched = rows.assign(a=rows["a"] * (rows["period"] == "late"))
    cox = fit(switched, "a * x", entry_col="entry", subject_col="id")
    assert cox.marginal(survival_at(8), switched, "a").estimate_.iloc[1] == pytest.approx(
        cox.predict_survival_function(DF.assign(a=1), [8]).iloc[0].mean()
    )
    with pytest.raises(NotEstimableError, match=r"covariate 'x:period\[early\]' changes"):
        fit(rows, "a + x:period", **named).marginal(survival_at(8), rows, "a")
    with pytest.raises(NotEstimableError, match="The stratum changes"):
        fit(rows, strata="period", **named).marginal(survival_at(8), rows, "a")
    with pytest.raises(NotEstimableError, match="at risk again after an event"):
        fit(rows.assign(cause=1), **named).marginal(survival_at(8), rows, "a")


@pytest.mark.parametrize(
    "recode",
    [
        lambda a: a.map({0: "no", 1: "yes"}),
        lambda a: a.astype(bool),
        lambda a: a.astype("Int64"),
        lambda a: pd.Categorical.from_codes(a, ["z", "b", "unused"]),
    ],
)
@pytest.mark.parametrize("formula", ["a * x", "C(a) * x"])
def test_an_exposure_of_any_type_in_any_frame(recode, formula):
    expected = fit(formula="a * x").marginal(survival_at(8), DF, "a").interval().to_numpy()
    df = DF.assign(a=recode(DF["a"])).set_axis([7] * 60)
    before = df.copy()
    assert_allclose(fit(df, formula).marginal(survival_at(8), df, "a").interval(), expected, rtol=1e-7)
    pd.testing.assert_frame_equal(df, before)
    swapped = fit(df, formula).marginal(survival_at(8), df, "a", reference=df["a"].tolist()[1]).interval().to_numpy()
    assert_allclose(swapped, [expected[1], expected[0], -expected[2, [0, 2, 1]]], rtol=1e-7)


def test_polars_frames_and_separate_columns():
    expected, frame, X = fit().marginal(survival_at(8), DF, "a").interval(), pl.from_pandas(DF), DF[["a", "x"]]
    assert_allclose(fit(frame).marginal(survival_at(8), frame, "a").interval(), expected)
    cox = CoxPHELFitter().fit(DF["time"], DF["cause"], X=X.to_numpy())
    assert_allclose(cox.marginal(survival_at(8), X.to_numpy(), "x0").interval(), expected)


def test_the_result_has_a_fitters_members(ax, tmp_path):
    df = cohort(3, levels=3)
    cox = fit(df, "C(a) + x", settings={"alpha": 0.1, "label": "cohort"}, strata="stratum")
    result = cox.marginal(incidence_at(8), df, "a", contrast="ratio", reference=1)
    names = ["a = 1", "a = 0", "a = 2", "ratio, a = 0", "ratio, a = 2"]
    summary = result.summary
    assert summary.index.tolist() == names and summary.columns[1] == "lower 90%"
    assert summary["p"].isna().tolist() == [True] * 3 + [False] * 2 and "nan" not in repr(result)
    assert_allclose(summary.iloc[4, 3:], [p := result.test({names[4]: 1}).p_value, -np.log2(p)])
    assert result.test([1, 1]).p_value == result.test().p_value
    for name, row in result.interval().iterrows():
        assert_allclose([result.test({name: value}).p_value for value in row], [1, 0.1, 0.1], rtol=1e-4)
    for words in [
        "Standardised estimates: cohort",
        "standardised risk of an event by 8",
        "adjusted for = x\n",
        "strata = stratum",
        "each level divided by a = 1",
        "on 2 degrees of freedom",
        "shrinkage towards no effect",
        "causal only if no confounder is left out",
    ]:
        assert words in repr(result)
    assert [label.get_text() for label in result.plot(ax).get_yticklabels()] == names[3:]
    assert result.to_docx(tmp_path / "table.docx").tables and not hasattr(result, "set_params")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).interval(alpha=0.2), result.interval(alpha=0.2))
    cox.fit(df[:30], "time", "cause", formula="x")
    pd.testing.assert_frame_equal(result.summary, summary)

    with pytest.raises(UnsupportedError, match="depend on one another"):
        result.test({names[0]: 0.5, names[1]: 0.5, names[3]: 1})
    with pytest.raises(ValueError, match="a value for each of 'ratio, a = 0', 'ratio, a = 2'"):
        result.test(1)
    assert all(result.test({names[j]: theta}).p_value == 0 for j, theta in [(0, 1.2), (0, 0), (3, 0), (3, -1)])


def test_a_one_sided_interval_ends_at_the_natural_bound():
    for estimand, contrast, lower, upper in [
        (survival_at(8), "difference", [0, 0, -1], [1, 1, 1]),
        (time_lost(8), "difference", [0, 0, -8], [8, 8, 8]),
        (restricted_mean(8), "ratio", [0, 0, 0], [8, 8, np.inf]),
    ]:
        result = fit().marginal(estimand, DF, "a", contrast=contrast)
        two_sided = result.interval(alpha=0.1)
        assert_allclose(result.interval(alternative="less"), two_sided.assign(lower=lower))
        assert_allclose(result.interval(alternative="greater"), two_sided.assign(upper=upper))


def test_a_dummy_variable_that_the_user_made_from_the_exposure_is_refused():
    dummies = pd.get_dummies(cohort(0, levels=3), columns=["a"], drop_first=True)
    with pytest.raises(NotEstimableError, match="Every row with a_1 = True has the same value of 'a_2'"):
        fit(dummies, "a_1 + a_2 + x").marginal(survival_at(8), dummies, "a_1")


@pytest.mark.parametrize("over", [None, {"x": 1, "ax": 0}])
@pytest.mark.parametrize(
    ("shift", "message"),
    [
        (0, "Every row with a = 0 has the same value of 'ax'"),
        (-1, "Every row with a = 1 has the same value of 'ax'"),
        (1, "At each level of 'a', 'ax' is a linear function of 'x'"),
        (-0.4, "At each level of 'a', 'ax' is a linear function of 'x'"),
    ],
)
def test_a_product_that_the_user_made_with_the_exposure_is_refused_in_any_coding(shift, message, over):
    df = DF.assign(ax=((DF["a"] + shift) * DF["x"]).round(4))
    cox = fit(df, "a + x + ax")
    with pytest.raises(NotEstimableError, match=f"{message}.*formula"):
        cox.marginal(survival_at(8), df, "a", over=over)
    with pytest.raises(NotEstimableError, match=message):
        cox.plot_marginal(df, "a", over=over)


@pytest.mark.parametrize("formula", ["a * x + rare", "a + x + close", "a + x + same_if_treated"])
def test_covariates_that_only_resemble_such_columns_are_standardised(formula):
    noise = np.random.default_rng(1).normal(size=60)
    df = DF.assign(
        rare=np.arange(60) == 1, close=DF["x"] + noise / 50, same_if_treated=DF["x"].where(DF["a"] == 1, noise)
    )
    cox = fit(df, formula)
    expected = [cox.predict_survival_function(df.assign(a=a), [8]).to_numpy().mean() for a in (0, 1)]
    assert not warned(lambda: cox.marginal(survival_at(8), df, "a"))
    assert_allclose(cox.marginal(survival_at(8), df, "a").interval()["estimate"].iloc[:2], expected)


def test_two_levels_plot_the_contrasts_profile_and_have_a_joint_region(ax):
    result = fit(settings=CHI2).marginal(survival_at(8), DF, "a")
    assert result.plot(ax).get_xlabel() == "difference"
    assert result.test(0.1).p_value == result.test({"difference": 0.1}).p_value
    point = result.confidence_region(["a = 0", "a = 1"]).iloc[5]
    assert result.test(point.to_dict()).p_value == pytest.approx(0.05, rel=1e-4)


@quiet
@pytest.mark.parametrize(("causes", "options"), [(1, {"weights_col": "sampling"}), (2, {})])
def test_the_safeguarded_solver_agrees_with_newtons_method(causes, options, monkeypatch):
    df, cause = cohort(4, n=40, causes=causes, levels=3), 1 if causes > 1 else None

    def results():
        result = fit(df, "C(a) + x", settings={"cause": cause}, **options).marginal(time_lost(9, cause), df, "a")
        return [*numerical(result._model.limits)(0.05, [3])[0], result.test().test_statistic]

    stepped = [answers(monkeypatch, FullProfile, name) for name in ("_newton_limit", "_newton_test")]
    expected = results()
    assert all(found and None not in found for found in stepped)
    for name in ("_newton_limit", "_newton_test"):
        monkeypatch.setattr(FullProfile, name, lambda *_: None)
    assert_allclose(results(), expected, rtol=1e-4)
    monkeypatch.setattr(FullProfile, "_rounds_of_multipliers", lambda *_: iter([]))
    with pytest.raises(NotConverged, match="could not be maximised"):
        results()


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_slow_limit_that_its_test_contradicts_is_searched_for_again(factor, monkeypatch):
    def interval():
        return fit().marginal(survival_at(8), DF, "a").interval()

    def wrong(self, point, target, side, threshold, rescale):
        return newton(self, point, target, side, threshold * factor, rescale)._replace(n_steps=50)

    expected, newton = interval(), FullProfile._newton_limit
    monkeypatch.setattr(FullProfile, "_newton_limit", wrong)
    assert_allclose(interval(), expected, rtol=1e-6)


@pytest.mark.parametrize(("causes", "tolerance"), [(1, 1e-8), (2, 1e-6)])
def test_the_grid_agrees_with_the_direct_sums(causes, tolerance, monkeypatch):
    df, cause = cohort(5, n=1100, causes=causes), 1 if causes > 1 else None
    df = df.assign(time=df["time"] - np.random.default_rng(0).integers(20, size=1100) / 20, x=2 * df["x"])
    cox = fit(df, settings={"cause": cause})
    grids = answers(monkeypatch, row_risks, "grid_nodes")
    found = cox.marginal(time_lost(15, cause), df, "a").interval()
    assert grids and max(len(nodes.values) for nodes in grids) < 600
    monkeypatch.setattr(row_risks, "_MIN_TERMS_FOR_GRID", np.inf)
    assert_allclose(found, cox.marginal(time_lost(15, cause), df, "a").interval(), rtol=tolerance)


def test_a_rare_level_in_a_vast_cohort_is_solved_as_finely_as_in_a_small_one():
    df = DF.assign(w=np.where(DF["a"] == 1, DF.index < 10, 10**5))
    result = fit(df, weights_col="w", settings=CHI2).marginal(survival_at(8), df, "a")
    for name, (_, lower, upper) in result.interval().iterrows():
        assert_allclose([result.test({name: value}).test_statistic for value in (lower, upper)], C95, rtol=1e-6)


def test_memory_is_linear_in_the_rows():
    df = cohort(6, n=20_000)
    df = df.assign(time=df["time"] - np.random.default_rng(0).random(20_000))
    cox = fit(df)
    assert peak_megabytes(lambda: cox.marginal(restricted_mean(15), df, "a").interval()) < 30


@quiet
@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: fit().marginal(average_hazard(8), DF, "a"), UnsupportedError, r"must be survival_at\(t\)"),
        (lambda: fit().marginal([survival_at(8)], DF, "a"), UnsupportedError, r"must be survival_at\(t\)"),
        (lambda: fit().marginal(survival_at, DF, "a"), TypeError, "must be called"),
        (
            lambda: fit().marginal(incidence_at(8, 1), DF, "a"),
            UnsupportedError,
            "no competing risks.*with that `cause`",
        ),
        (lambda: fit().marginal(survival_at(8), DF, "a", contrast="odds"), ValueError, "`contrast` must be one of"),
        (lambda: fit().marginal(survival_at(8), DF, "w"), ValueError, "one of 'a', 'x', not 'w'"),
        (lambda: fit().marginal(survival_at(8), DF, "x"), UnsupportedError, "60 distinct value.*plot_effect"),
        (lambda: fit().marginal(survival_at(8), DF, "a", reference=2), ValueError, "reference=2.*0, 1"),
        (lambda: fit().marginal(survival_at(8), DF[1:], "a"), ValueError, "59 rows, and the model was fitted to 60"),
        (lambda: fit().marginal(survival_at(8), DF[::-1], "a"), ValueError, "differs from the fitted data"),
        (lambda: fit().marginal(survival_at(8), DF[::-1], "a", over=DF), ValueError, "differs from the fitted data"),
        (lambda: fit().marginal(survival_at(8), DF.drop(columns="x"), "a"), ValueError, "`df` lacks 'x'"),
        (lambda: fit().marginal(survival_at(8), DF, "a", over=DF[["a"]]), ValueError, "`over` lacks 'x'"),
        (lambda: fit().marginal(survival_at(8), DF, "a", over=DF[:0]), ValueError, "`over` has no rows"),
        (lambda: fit().marginal(survival_at(8), DF, "a", over={"x": np.nan}), ValueError, r"over\['x'\]"),
        (
            lambda: fit().marginal(survival_at(8), DF, "a", over={"x": [0, 1e4]}),
            NotEstimableError,
            "`over` has a hazard",
        ),
        (lambda: fit().marginal(survival_at(0.5), DF, "a"), NotEstimableError, "first event is at 1"),
        (lambda: fit().marginal(survival_at(1e3), DF, "a"), NotEstimableError, "largest valid horizon"),
        (lambda: fit(settings={"firth": True}).marginal(survival_at(8), DF, "a"), UnsupportedError, "Firth"),
        (lambda: CoxPHELFitter().marginal(survival_at(8), DF, "a"), ValueError, "Call `fit`"),
        (
            lambda: fit().marginal(survival_at(8), DF, "a", over={"x": 40}, contrast="ratio"),
            NotEstimableError,
            "rounds to 0",
        ),
        (
            lambda: fit(strata="stratum").marginal(survival_at(8), DF.assign(stratum=0), "a"),
            ValueError,
            "differs from the fitted data",
        ),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call()


@quiet
def test_what_the_data_cannot_support_is_named():
    def refuses(words, df, formula="a + x", error=NotEstimableError, **options):
        with pytest.raises(error, match=words):
            fit(df, formula, **options).marginal(survival_at(8), df, "a")

    in_second = DF["stratum"] == 1
    refuses(r"monotone in 'C\(a\)\[T.1\]'", DF.assign(cause=DF["cause"] * (1 - DF["a"])), "C(a) + x")
    refuses("no events in stratum 1", DF.assign(cause=DF["cause"] * ~in_second), strata="stratum")
    refuses("first event in stratum 1 is at 11", DF.assign(time=DF["time"] + 10 * in_second), strata="stratum")
    short = DF.assign(time=DF["time"].where(~in_second, DF["time"].clip(upper=5)))
    refuses("in stratum 1 ends at 5.*largest valid horizon is 5", short, strata="stratum")
    lacking = DF[~(in_second & (DF["a"] == 1))]
    words = r"With a = 1, some rows of `df` would be in the stratum \(1, 1\)"
    refuses(words, lacking, "x", ValueError, strata=["a", "stratum"])
    refuses("no distinction between a = 1 and a = 0", cohort(0, levels=3), "I(a > 1) + x")

    late = DF.assign(time=DF["time"] + 5, entry=5)
    with pytest.warns(UnobservedTimeWarning, match="from 0 to 5"):
        result = fit(late, entry_col="entry").marginal(restricted_mean(12), late, "a")
    assert "from 0 to 5" in repr(result)


@quiet
@pytest.mark.parametrize("kind", [CoxPHELFitter, FineGrayELFitter])
@pytest.mark.parametrize("estimand", [survival_at(8), incidence_at(8), time_lost(8, 2)])
def test_with_a_cause_the_estimand_must_name_it(kind, estimand):
    df = cohort(0, causes=2)
    with pytest.raises(UnsupportedError, match=r"must be incidence_at\(t, cause=1\) or time_lost\(tau, cause=1\)"):
        fit(df, kind=kind, settings={"cause": 1}).marginal(estimand, df, "a")


@quiet
@pytest.mark.parametrize("events", [DF["cause"], np.zeros(60)])
def test_a_risk_with_no_cause_is_one_minus_survival_in_a_mean_fitter(events):
    risk, survival = (
        elsurv.CensoredMeanELFitter(estimand).fit(DF["time"], events).interval().to_numpy()
        for estimand in (incidence_at(8), survival_at(8))
    )
    assert_allclose(risk, 1 - survival[:, [0, 2, 1]], atol=1e-9)
