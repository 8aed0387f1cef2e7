"""The report under `adjustment="cox"`, against `CoxPHELFitter.marginal`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from elsurv import CoxPHELFitter, compare_groups
from elsurv.estimands import incidence_at, restricted_mean, survival_at, time_lost
from elsurv.exceptions import NotEstimableError, UnsupportedError
from tests.cox.support import cohort
from tests.support import quiet, shaded

pytestmark = quiet
DF = cohort(0, n=120)
NUMBERS = ["estimate", "lower", "upper"]


def report(df=DF, **options):
    return compare_groups(df, "time", "cause", "a", **{"covariates": "x", "adjustment": "cox"} | options)


def marginal(df, estimand, contrast="difference", settings=(), **options):
    cox = CoxPHELFitter(**dict(settings)).fit(df, "time", "cause", formula="C(a) + x", **options)
    return cox.marginal(estimand, df, "a", contrast=contrast)


@pytest.mark.parametrize(
    ("levels", "causes", "settings", "columns"),
    [
        (2, 1, {"ties": "breslow", "calibration": "chi2"}, {"strata_col": "stratum", "weights_col": "w"}),
        (3, 1, {"landmark": 2}, {"cluster_col": "site", "weights_col": "sampling"}),
        (2, 3, {"cause": 2, "alpha": 0.1}, {"entry_col": "entry"}),
    ],
)
def test_adjusted_rows_are_those_of_marginal(levels, causes, settings, columns):
    df, cause = cohort(1, n=120, causes=causes, levels=levels), settings.get("cause")
    summary = report(df, tau=9, times=[6], **settings, **columns).summary
    estimands = {"survival": survival_at(6), "rmst": restricted_mean(9)}
    if cause:
        estimands = {"incidence": incidence_at(6, cause), "time_lost": time_lost(9, cause)}
    for measure, estimand in estimands.items():
        rows = summary[summary["measure"] == measure].set_index("kind")
        for contrast in ("difference", "ratio"):
            expected = marginal(df, estimand, contrast, settings, **columns).summary.to_numpy()
            assert_allclose(rows.loc[[f"adjusted {contrast}"], [*NUMBERS, "p"]], expected[levels:, :4], rtol=1e-6)
        since = settings.get("landmark", 0) * (measure == "rmst")
        assert_allclose(rows.loc["adjusted arm", NUMBERS], expected[:levels, :3] - since, rtol=1e-6)
        assert rows.loc["adjusted arm", "p"].isna().all()
    assert not summary.query("measure == 'average_hazard'")["kind"].str.startswith("adjusted").any()


def test_one_sided_rows():
    summary = report(tau=9, measures="rmst", alternative="benefit").summary.set_index("kind")
    for contrast in ("difference", "ratio"):
        result = marginal(DF, restricted_mean(9), contrast)
        expected = [
            *result.interval(alternative="greater").iloc[2, :2],
            np.inf,
            result.test(alternative="greater").p_value,
        ]
        assert_allclose(summary.loc[f"adjusted {contrast}", [*NUMBERS, "p"]].astype(float), expected, rtol=1e-6)
    assert_allclose(summary.loc["adjusted arm", NUMBERS], result.interval()[:2], rtol=1e-6)


@pytest.mark.parametrize("levels", [2, 3])
def test_the_page_says_what_it_shows(levels):
    page = report(cohort(0, n=120, levels=levels), tau=9, measures="rmst", strata_col="stratum")
    table = page.to_frame()
    assert (table.loc["  adjusted"].iloc[:levels] != "").all()
    lines = (
        ["  adjusted", "  adjusted difference", "  adjusted ratio", "  adjusted p"] if levels > 2 else ["  adjusted"]
    )
    assert table.index[-len(lines) :].tolist() == lines and (table.loc[lines[-1]] != "").sum() == (
        5 if levels == 2 else 2
    )
    for words in ["standardised from a Cox model", "stratified and adjusted rows", "causal only if no confounder"]:
        assert words in str(page)
    assert "randomisation" not in str(page) and "causal" not in str(report(adjustment="balance"))


@pytest.mark.parametrize("contrast", ["difference", "ratio"])
def test_subgroups_are_each_standardised_to_their_own_subjects(contrast):
    page = report(tau=9, by="stratum", measures=["rmst", "hazard_ratio"])
    results = [marginal(part, restricted_mean(9), contrast) for _, part in DF.groupby("stratum")]
    rows = page.summary.query(f"measure == 'rmst' and kind == 'adjusted {contrast}'")
    assert_allclose(rows[NUMBERS], [result.interval().iloc[2] for result in results], rtol=1e-6)
    least = optimize.minimize_scalar(
        lambda theta: sum(result.test(theta).test_statistic for result in results), bounds=sorted(rows["estimate"])
    )
    assert page.interactions("rmst", contrast)["p"].item() == pytest.approx(stats.chi2.sf(least.fun, 1), rel=1e-4)
    assert "estimates = standardised for x" in repr(page.subgroup_table("rmst", contrast))
    assert "estimates = adjusted for x" in repr(page.subgroup_table())


def test_clusters_that_span_subgroups_make_their_effects_dependent():
    """The second subgroup is nearly a copy of the first, so their difference is known far better than either is."""
    copies = DF.loc[np.tile(DF.index, 2)].assign(part=np.repeat([0, 1], 120))
    copies["time"] += 1.0 * ((copies["part"] == 1) & (copies["a"] == 1))
    p = [
        report(copies.assign(site=site), tau=9, by="part", measures="rmst", cluster_col="site")
        .interactions("rmst", "difference")["p"]
        .item()
        for site in (copies["site"], copies["site"] + 100 * copies["part"])
    ]
    assert p[0] < 0.05 < p[1] and p[0] < p[1] / 50


def test_a_subgroup_that_cannot_be_standardised_loses_only_its_own_rows():
    df = DF.assign(cause=DF["cause"] * ~((DF["stratum"] == 1) & (DF["a"] == 1)))
    rows = report(df, tau=9, by="stratum", measures="rmst").summary.query("kind == 'adjusted difference'")
    assert rows["estimate"].isna().tolist() == [False, True] and "monotone" in rows["note"].iloc[1]
    page = report(DF.query("stratum == 0 or a == 0"), tau=9, by="stratum", measures="rmst")
    assert "no subjects in group 1" in page.summary.query("kind == 'adjusted arm'")["note"].iloc[2]
    with pytest.raises(NotEstimableError, match="no subjects in group 1"):
        page.plot(subgroup=1)


def test_a_subgroup_may_lack_some_strata():
    page = report(tau=9, by="stratum", strata_col="stratum", measures="rmst")
    expected = [marginal(part, restricted_mean(9)).interval().iloc[2] for _, part in DF.groupby("stratum")]
    assert_allclose(page.summary.query("kind == 'adjusted difference'")[NUMBERS], expected, rtol=1e-6)


def test_the_default_horizon_is_within_every_stratum():
    df = DF.assign(cause=1)
    page = report(df, strata_col="stratum", measures="rmst")
    assert page.tau == df.groupby("stratum")["time"].max().min() < df["time"].max()
    assert page.summary.query("kind == 'adjusted ratio'")["estimate"].notna().all()


@pytest.mark.parametrize("cause", [None, 1])
def test_the_figure_has_the_standardised_curves(cause, ax):
    df = cohort(0, n=120, causes=2 if cause else 1)
    report(df, cause=cause, by="stratum").plot(ax, subgroup=1, annotate=True)
    assert ax.get_legend().get_title().get_text() == "Hazard ratio (95% CI)\nadjusted for x"
    part = df[df["stratum"] == 1]
    expected = CoxPHELFitter(cause=cause).fit(part, "time", "cause", formula="a + x")
    expected = expected.plot_marginal(part, "a", ax=ax.figure.add_subplot())
    for arm in (0, 1):
        assert_allclose(ax.lines[arm].get_xydata(), expected.lines[arm].get_xydata(), rtol=1e-6)
        assert_allclose(shaded(ax, arm), shaded(expected, arm), atol=1e-6)
    assert ax.get_ylabel().endswith("\nstandardised for x") and ax.texts[0].get_text() == "At risk"


def test_the_figures_options(ax):
    report(measures="rmst").plot(ax, ci_show=False, cumulative=True, color=["red", "blue"])
    assert not ax.collections and [line.get_color() for line in ax.lines] == ["red", "blue"]
    assert ax.lines[0].get_ydata()[0] == 0 and ax.lines[0].get_drawstyle() == "steps-post"


@pytest.mark.parametrize(("weights", "ylabel"), [("sampling", "Survival, weighted by sampling"), ("w", "Survival")])
def test_a_figure_that_is_adjusted_by_weighting_says_so(weights, ylabel, ax):
    assert (
        compare_groups(DF, "time", "cause", "a", weights_col=weights, measures="rmst").plot(ax).get_ylabel() == ylabel
    )


def test_bad_arguments():
    with pytest.raises(ValueError, match="adjustment='cox' needs `covariates`"):
        report(covariates=None)
    with pytest.raises(ValueError, match="`adjustment` must be one of"):
        report(adjustment="weights")
    with pytest.raises(ValueError, match="`covariates` is for"):
        report(measures="average_hazard")
    with pytest.raises(UnsupportedError, match="no limits with Firth's penalty"):
        report(firth=True)
    assert report(measures="rmst", ties="breslow").tau > 0


@pytest.mark.parametrize(("shift", "message"), [(0, "same value of 'ax'"), (1, "'x' is a linear function of 'ax'")])
def test_a_covariate_that_was_computed_from_the_arm_leaves_the_adjusted_rows_empty(shift, message):
    result = report(DF.assign(ax=(DF["a"] + shift) * DF["x"]), covariates=["ax", "x"], tau=9)
    rows = result.summary.query("measure == 'rmst'").set_index("kind")
    assert rows.loc[["adjusted arm", "adjusted difference", "adjusted ratio"], NUMBERS].isna().all(axis=None)
    assert rows.loc["difference", NUMBERS].notna().all()
    assert message in " ".join(str(result).split())
