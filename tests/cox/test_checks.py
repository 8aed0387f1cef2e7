"""The checks of a Cox model, against R survival 3.5, lifelines and plain loops."""

import lifelines
import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines.exceptions import ProportionalHazardAssumptionError
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from elsurv import CoxPHELFitter
from elsurv.exceptions import FewEventsWarning, NotEstimableError
from tests.cox.support import competing_risks_frame, fine_gray, written_out
from tests.oracles import cox_loops as oracle
from tests.support import C95, quiet, shaded, veteran_design

DF = veteran_design()
TRANSFORMS = ["km", "rank", "log", "identity"]
STRATIFIED = {"strata": "trt", "entry_col": "start"}


def cox(formula="karno + age", df=DF, fitter=None, **options):
    return (fitter or CoxPHELFitter()).fit(df, "time", "died", formula=formula, **options)


@pytest.mark.parametrize(
    ("transform", "plain", "stratified"),
    [
        ("km", [12.81332559, 14.5317104, 0.2063074121, 22.85968527], [10.55154112, 10.68615985, 19.92889883]),
        ("rank", [13.39389617, 14.6756808, 0.2151030616, 23.2937996], [17.26081813, 13.83462221, 26.75349807]),
        ("log", [10.07917542, 13.58573404, 0.2148610034, 21.45135677], [12.0877129, 14.33917069, 24.65284179]),
        ("identity", [6.05159506, 18.4139124, 0.004931184185, 20.87085844], [6.51492175, 19.74903157, 23.02859001]),
    ],
)
def test_proportional_hazards_against_cox_zph(transform, plain, stratified):
    """R was given each row as often as its count."""
    table = cox("karno + celltype + trt").proportional_hazards_test(transform)
    assert list(table.index) == ["karno", "celltype", "trt", "global"]
    assert_allclose(table["test_statistic"], plain, rtol=1e-6)
    assert_allclose(table["p"], stats.chi2.sf(plain, [1, 3, 1, 5]), rtol=1e-5)
    counted = cox("karno + celltype", weights_col="n", **STRATIFIED).proportional_hazards_test(transform)
    assert_allclose(counted["test_statistic"], stratified, rtol=1e-6)


def test_breslows_ties_and_a_new_origin_of_time():
    fitter = cox("karno + celltype", fitter=CoxPHELFitter("breslow"), weights_col="n", **STRATIFIED)
    assert_allclose(fitter.proportional_hazards_test()["test_statistic"], [10.48943455, 9.839530564, 18.77591865])
    moved, plain = (cox(df=DF.assign(time=DF["time"] + t)).proportional_hazards_test("identity") for t in (1e9, 0))
    assert_allclose(moved, plain, rtol=1e-6)


@pytest.mark.parametrize("cluster", ["site", None])
def test_a_robust_fit_has_the_sandwich_score_test(cluster):
    fitter = cox(fitter=CoxPHELFitter("breslow"), entry_col="start", weights_col="w", robust=True, cluster_col=cluster)
    columns = (DF[name].to_numpy() for name in ("start", "time", "died", "w", ["karno", "age"]))
    expected = oracle.slope_statistic(*columns, fitter.params_.to_numpy(), np.log, DF.get(cluster))
    statistic, _, p = fitter.proportional_hazards_test("log").loc["global"]
    assert statistic == pytest.approx(expected)
    assert p == pytest.approx(stats.f.sf(expected * 21 / 46, 2, 21) if cluster else stats.chi2.sf(expected, 2))


def test_firths_estimate_is_allowed_for():
    """The score is not 0 there, and that would otherwise count as a slope."""
    plain, firth = (cox(fitter=CoxPHELFitter(firth=flag)).proportional_hazards_test() for flag in (False, True))
    assert_allclose(firth["test_statistic"], plain["test_statistic"], rtol=0.02)


@quiet
def test_what_cannot_be_tested():
    df = pd.DataFrame({"time": [1, 1, 1, 2, 3, 4, 5], "died": [1, 1, 0, 1, 1, 1, 0], "x": [1, 3, 2, 5, 2, 4, 3]})
    early = cox("x + first", df.assign(first=[1, 0, 1, 0, 0, 0, 0]))
    with pytest.warns(FewEventsWarning, match="too few event times or clusters to test 'first'"):
        table = early.proportional_hazards_test()
    assert table["degrees_of_freedom"].tolist() == [1, 0, 1] and table["p"].isna().tolist() == [False, True, False]
    assert table.loc["global", "p"] == pytest.approx(table.loc["x", "p"])
    assert early.plot_proportional_hazards()[1].get_title() == "first"
    with pytest.warns(FewEventsWarning, match="'global'"):
        table = cox("karno + age + trt", DF.assign(site=DF.index % 3), cluster_col="site").proportional_hazards_test()
    assert table["degrees_of_freedom"].tolist() == [1, 1, 1, 3] and table["p"].isna().tolist() == [0, 0, 0, 1]
    with pytest.raises(NotEstimableError, match="at one time"):
        cox("x", df.assign(died=df["died"] * (df["time"] == 1))).proportional_hazards_test()
    with pytest.raises(NotEstimableError, match="no logarithm"):
        cox("x", df.assign(time=df["time"] - 1)).proportional_hazards_test("log")
    with pytest.raises(NotEstimableError, match="infinite"):
        cox("x + first", df.assign(first=[1, 1, 0, 0, 0, 0, 0])).proportional_hazards_test()
    with pytest.raises(NotEstimableError, match="no pairs"):
        cox("x", df.assign(time=1, died=1)).score(scoring_method="concordance_index")


def test_the_plot_shows_residuals_and_their_least_squares_spline():
    fitter = cox()
    ax = fitter.plot_proportional_hazards("log", columns=["karno"], color="red")
    points, constant, smooth = ax.lines
    scaled = fitter.compute_residuals(DF, "scaled_schoenfeld")["karno"] + fitter.params_["karno"]
    g = np.log(DF.loc[scaled.index, "time"].to_numpy())
    assert_allclose(sorted(zip(*points.get_data(), strict=True)), sorted(zip(g, scaled, strict=True)), atol=1e-12)
    assert constant.get_ydata()[0] == fitter.params_["karno"]

    knots = np.quantile(np.unique(g), [0, 1 / 3, 2 / 3, 1])

    def basis(x):  # A natural spline, by truncated powers.
        d = [(np.maximum(x - k, 0) ** 3 - np.maximum(x - knots[3], 0) ** 3) / (knots[3] - k) for k in knots[:3]]
        return np.column_stack([x**0, x, d[0] - d[2], d[1] - d[2]])

    weights = basis(smooth.get_xdata()) @ np.linalg.pinv(basis(g))
    assert_allclose(smooth.get_ydata(), weights @ scaled, atol=1e-10)
    margin = np.sqrt(C95 * 128 * (weights**2).sum(axis=1)) * fitter.standard_errors_["karno"]
    assert_allclose(shaded(ax), np.sort(np.append(weights @ scaled - margin, weights @ scaled + margin)), atol=1e-8)
    times = [float(label.get_text()) for label in ax.get_xticklabels()]
    assert_allclose(ax.get_xticks(), np.log(times), atol=0.02)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "log hazard ratio")
    assert cox(df=DF.loc[DF.index.repeat(3)]).plot_proportional_hazards()[0].get_title() == "karno\np <0.0001"
    assert len(times) == 5 and smooth.get_color() == "red"
    assert ax.get_title() == f"karno\np = {fitter.proportional_hazards_test('log').loc['karno', 'p']:.4f}"


def test_the_plots_axes_and_counts():
    fitter = cox("karno + celltype", weights_col="n", **STRATIFIED)
    panels = fitter.plot_proportional_hazards()
    assert len(panels) == 4 and panels[3].get_title() == "celltype[T.squamous]\ncelltype: p = 0.014"
    assert (np.diff(panels[0].lines[0].get_xdata()) >= 0).all()
    repeated = cox("karno + celltype", DF.loc[DF.index.repeat(DF["n"])], **STRATIFIED).plot_proportional_hazards()
    assert_allclose(shaded(panels[2]), shaded(repeated[2]), atol=1e-7)
    _, axes = pyplot.subplots(3)
    assert list(fitter.plot_proportional_hazards(columns="celltype", ax=axes, ci_show=False)) == list(axes)
    assert not axes[0].collections
    with pytest.raises(ValueError, match="3 axes for 4 coefficient"):
        fitter.plot_proportional_hazards(ax=axes)


def test_check_assumptions(capsys):
    fitter = cox("karno + celltype + trt")
    assert fitter.check_assumptions(DF) == []
    printed = capsys.readouterr().out
    assert "(p < 0.01) for: karno, celltype." in printed and "`strata`" in printed and "0.0023" in printed
    with pytest.raises(ProportionalHazardAssumptionError, match=r"\['celltype'\]"):
        fitter.check_assumptions(advice=False, columns=["celltype[T.large]"], raise_on_fail=True)
    assert "`strata`" not in capsys.readouterr().out
    fitter.check_assumptions(p_value_threshold=0.0003)  # Only the rank transform's p is below this.
    assert "for: karno." in capsys.readouterr().out
    fitter.check_assumptions(DF.head(20), raise_on_fail=True)
    assert capsys.readouterr().out == "No term shows a change with time at p < 0.01.\n"
    for count in (15, 0):
        ((ax,),) = fitter.check_assumptions(DF, show_plots=True, columns=["trt"], plot_n_bootstraps=count)
        assert ax.get_title() == "trt\np = 0.650" and len(ax.collections) == bool(count)
    with pytest.raises(ValueError, match="from 0 to 1"):
        fitter.check_assumptions(p_value_threshold=5)


@pytest.mark.parametrize("frame", [DF, pl.from_pandas(DF), None], ids=["pandas", "polars", "fitted"])
def test_residuals_and_scores_against_r_with_strata_entry_and_weights(frame):
    fitter = cox(weights_col="w", robust=True, **STRATIFIED)
    for kind, column, expected in [
        ("martingale", "martingale", [0.1604377179, -0.9603410949, -0.7040631232, 0.9001338718]),
        ("deviance", "deviance", [0.1699229108, -0.7579216434, -1.186644954, 1.675583979]),
        ("score", "karno", [-7.032112368, -22.21437667, -9.027867337, 33.24506736]),
        ("delta_beta", "karno", [-7.901634086e-05, -0.0005367449756, -0.0005801386096, 0.001590657063]),
    ]:
        assert_allclose(fitter.compute_residuals(frame, kind).loc[[0, 1, 9, 99], column], expected, rtol=1e-6)
    assert_allclose((fitter.compute_residuals(frame, "schoenfeld") ** 2).sum(), [32290.50503, 12775.21453])
    assert fitter.score(frame, "concordance_index") == fitter.concordance_index_ == pytest.approx(0.6713362826)
    assert fitter.score(frame) == pytest.approx(-886.9076262 / DF["w"].sum())


def test_plain_and_stratified_values_against_r():
    assert_allclose((cox().compute_residuals(DF, "scaled_schoenfeld") ** 2).sum(), [0.4182698743, 1.528125551])
    assert cox().concordance_index_ == pytest.approx(0.7103021354)
    assert cox(strata="celltype").concordance_index_ == pytest.approx(0.6988661143)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["martingale", "deviance", "schoenfeld", "scaled_schoenfeld"])
def test_residuals_are_laid_out_as_in_lifelines(kind):
    """Its score residuals, and so its delta_beta, are not R's, and do not sum to 0."""
    df = DF[["time", "died", "karno", "age"]].assign(time=DF["time"] + DF.index / 1000).rename(index=str)
    theirs = lifelines.CoxPHFitter().fit(df, "time", "died", fit_options={"precision": 1e-12})
    ours, expected = cox(df=df).compute_residuals(df, kind), theirs.compute_residuals(df, kind)
    pd.testing.assert_frame_equal(ours, expected, check_names=False, rtol=1e-4, atol=1e-6)


def test_residuals_name_the_rows_that_were_kept():
    df = DF.set_axis(DF.index + 1000).assign(n=lambda d: d["n"] - 1)
    kept = df.query("time > 30 and n > 0")
    expected = cox(df=kept, weights_col="n", strata="trt").compute_residuals()
    assert list(expected.index) == list(kept.sort_values(["trt", "time", "died"], kind="stable").index)
    late = CoxPHELFitter(landmark=30)
    for frame in (df, None):
        assert cox(df=df, fitter=late, weights_col="n", strata="trt").compute_residuals(frame).equals(expected)
    columns = {"X": df[["karno", "age"]], "weights": df["n"].to_numpy(), "strata": df["trt"].to_numpy()}
    found = late.fit(df["time"].to_numpy(), df["died"].to_numpy(), **columns).compute_residuals()
    assert found.equals(expected.rename(columns={"time": "durations", "died": "events"}))
    with pytest.raises(ValueError, match="separate columns"):
        late.score(df)


def test_new_rows_are_scored_as_in_lifelines():
    df = DF[["time", "died", "karno", "age"]]
    theirs, ours = lifelines.CoxPHFitter().fit(df[::2], "time", "died"), cox(df=df[::2])
    for method in ("log_likelihood", "concordance_index"):
        assert ours.score(df[1::2], method) == pytest.approx(theirs.score(df[1::2], method), rel=1e-5)
    far = pd.concat([df[1::2], pd.DataFrame({"time": [0.1], "died": [False], "karno": [-1e9], "age": [50]})])
    assert ours.score(far) == pytest.approx(ours.score(df[1::2]) * 68 / 69)
    assert len(lifelines.utils.k_fold_cross_validation(CoxPHELFitter(), df, "time", "died", k=2, seed=0)) == 2
    for data, method, kind, words in [
        (df.drop(columns="age"), "log_likelihood", ValueError, "lacks 'age'"),
        (df.drop(columns="died"), "log_likelihood", ValueError, "not 'died'"),
        (df.to_numpy(), "log_likelihood", TypeError, "frame"),
        (df, "brier", ValueError, "scoring_method"),
    ]:
        with pytest.raises(kind, match=words):
            ours.score(data, method)


@pytest.mark.seeds(3)
def test_fine_gray_has_the_checks_of_its_rows_written_out(seed):
    df = competing_risks_frame(seed)
    ours, theirs = fine_gray(df, "breslow", weights_col="w", cluster_col="site"), written_out(df, "site")
    assert_allclose(ours.proportional_hazards_test("log"), theirs.proportional_hazards_test("log"), rtol=1e-6)
    rows = oracle.expanded(df)
    risk = rows["a"] * ours.params_["a"] + rows["b"] * ours.params_["b"]
    columns = [rows[name].to_numpy() for name in ("start", "time", "died", "w", "stratum")]
    expected = oracle.concordance(*columns, risk.to_numpy())
    assert_allclose([ours.concordance_index_, theirs.concordance_index_], expected)
    summed = theirs.compute_residuals(kind="delta_beta").groupby(rows["id"]).sum()
    assert_allclose(ours.compute_residuals(df, "delta_beta").sort_index(), summed, atol=1e-8)


def test_fine_gray_counts_and_plain_rows():
    df = competing_risks_frame(5).assign(stratum=0)
    counted, repeated = fine_gray(df, weights_col="w"), fine_gray(df.loc[df.index.repeat(df["w"])])
    assert_allclose(counted.proportional_hazards_test(), repeated.proportional_hazards_test())
    assert counted.concordance_index_ == pytest.approx(repeated.concordance_index_)
    assert counted.score() == pytest.approx(repeated.score())
