"""A factor with a ratio in each period or stratum, and Fine and Gray's model with censoring that differs by group."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import elsurv
from elsurv import CoxPHELFitter, FineGrayELFitter
from elsurv.exceptions import NotEstimableError, UnsupportedError

DF = elsurv.datasets.load_veteran().replace({"trt": {1: "a", 2: "b"}}).assign(prior=np.resize(["no", "yes"], 137))
EARLY = DF.assign(start=0, period="early", died=DF["died"] * (DF["time"] <= 90), time=DF["time"].clip(upper=90))
LATE = DF[DF["time"] > 90].assign(start=90, period="late")
SPLIT = pd.concat([EARLY, LATE], ignore_index=True)


def fit(df, formula, **options):
    return CoxPHELFitter(calibration="chi2").fit(df, "time", "died", formula=formula, **options)


def test_each_period_has_the_ratio_of_its_own_follow_up():
    early, late = (fit(rows, "trt").interval().iloc[0] for rows in (EARLY, LATE))
    each = fit(SPLIT, "trt:period", entry_col="start")
    assert_allclose(each.interval(), [early, late], rtol=1e-6)
    for formula in ("trt * period", "period:trt"):
        change = fit(SPLIT, formula, entry_col="start").params_
        assert_allclose(change, [early["estimate"], late["estimate"] - early["estimate"]], rtol=1e-6)
    assert each.term_tests()["degrees_of_freedom"].tolist() == [2] and len(each.report().to_frame()) == 3
    ratio = each.predict_partial_hazard(pd.DataFrame({"trt": ["a", "b"], "period": "late"}))
    assert np.log(ratio[1] / ratio[0]) == pytest.approx(late["estimate"])


def test_so_has_each_stratum():
    both = fit(DF, "celltype * prior", strata_col="prior")
    first, second = (fit(rows, "celltype").params_.to_numpy() for _, rows in DF.groupby("prior"))
    assert_allclose(both.params_, [*first, *(second - first)], rtol=1e-6)
    table = elsurv.fit_many(
        both, DF.assign(all=1), "time", "died", by="all", formula="celltype * prior", strata="prior"
    )
    assert_allclose(table["estimate"], both.params_)


def test_a_term_of_its_own_that_the_strata_determine_is_still_refused():
    with pytest.raises(NotEstimableError, match=r"'prior\[T.yes\]' is constant"):
        fit(DF, "trt * karno + prior", strata_col="prior")


def competing(n):
    """The arms are alike, but the second is censored far sooner."""
    rng, arm = np.random.default_rng(0), np.arange(n) % 2
    life, stop = rng.exponential(size=n), rng.exponential(np.where(arm, 0.5, 20))
    cause = np.where(rng.random(n) < 0.4, 1, 2) * (life <= stop)
    return pd.DataFrame({"t": np.minimum(life, stop), "e": cause, "arm": arm, "x": rng.normal(size=n)})


def test_censoring_groups_remove_a_false_effect():
    df = competing(4000)
    pooled, apart = (
        FineGrayELFitter(1).fit(df, "t", "e", formula="arm", censoring_group_col=name) for name in (None, "arm")
    )
    assert pooled.test().p_value < 1e-3 and apart.test().p_value > 0.05


def test_they_give_the_cox_model_of_weighted_rows():
    """After a competing event at s, a subject stays with the weight G(t−) / G(s−), from its own group's G."""
    df = competing(60).assign(site=lambda df: np.arange(60) // 30)
    rows = [df.assign(start=0.0, w=1.0, e=df["e"] == 1)]
    for (site, _), group in df.groupby(["site", "arm"]):
        uncensored = elsurv.KaplanMeierELFitter().fit(group["t"], group["e"] == 0).survival_function_at_times
        for _, row in group[group["e"] == 2].iterrows():
            times = np.sort(df["t"][(df["e"] == 1) & (df["site"] == site) & (df["t"] > row["t"])])
            weights = uncensored(times).to_numpy() / uncensored(row["t"]).item()
            rows.append(pd.DataFrame(dict(row, t=times, e=False, start=np.append(row["t"], times)[:-1], w=weights)))
    weighted = pd.concat(piece for piece in rows if len(piece))
    options = {"formula": "arm + x", "strata_col": "site"}
    expected = CoxPHELFitter().fit(weighted, "t", "e", entry_col="start", weights_col="w", robust=False, **options)
    found = FineGrayELFitter(1).fit(df, "t", "e", censoring_group_col="arm", **options)
    assert_allclose(found.params_, expected.params_, rtol=1e-6)
    assert found.concordance_index_ == pytest.approx(expected.concordance_index_)
    assert found.score(df) == pytest.approx(found.log_likelihood_ / 60)


def test_the_cox_model_refuses_them():
    with pytest.raises(UnsupportedError, match="is for the Fine-Gray model"):
        CoxPHELFitter(cause=1).fit(competing(30), "t", "e", censoring_group_col="arm")
