"""The regression and parametric fitters' pages for a journal."""

import pickle

import numpy as np
import pytest

import elsurv
from elsurv.reporting._footnotes import for_reader
from tests.support import quiet, veteran_design

DF = veteran_design().assign(old=lambda df: df["age"] > 60, second=lambda df: df["trt"] - 1.0)
FANS = elsurv.datasets.load_genfan()


def written(row, places=2):
    return "{:.{p}f} ({:.{p}f}, {:.{p}f})".format(*row, p=places)


def lines(page):
    return page.to_frame().reset_index().to_numpy().tolist()


def cox(formula, df=DF, **options):
    return elsurv.CoxPHELFitter().fit(df, "time", "died", formula=formula, **options)


def test_a_cox_page():
    fitter = elsurv.CoxPHELFitter(calibration="chi2").fit(DF, "time", "died", formula="karno + celltype + trt")
    page = fitter.report(labels={"karno": "Karnofsky score, per point"}, title="Table 2")
    assert page.to_frame().columns.tolist() == ["Events/subjects", "Hazard ratio (95% CI)", "p"]
    assert lines(page) == [
        ["Karnofsky score, per point", "", "0.969 (0.959, 0.979)", "<0.0001"],
        ["celltype", "", "", f"{fitter.term_tests().loc['celltype', 'p']:.4f}"],
        ["  adeno", "26/27", "Reference", ""],
        ["  large", "26/27", "0.47 (0.26, 0.84)", ""],
        ["  smallcell", "45/48", "0.72 (0.43, 1.23)", ""],
        ["  squamous", "31/35", "0.32 (0.18, 0.56)", ""],
        ["trt, per unit", "", "1.30 (0.88, 1.93)", "0.193"],
    ]
    assert page.to_frame(1).iloc[-1, 1] == "1.3 (0.9, 1.9)"
    text = repr(pickle.loads(pickle.dumps(page)))
    assert text.startswith("Table 2\n") and text.endswith("0.193") and "137 subjects, 128 events" in text
    assert (
        "intervals and tests = profile likelihood ratio (chi-squared)\n" in text
        and "Ties: Efron's method" in page.to_markdown()
    )


@quiet
def test_levels_flags_interactions_and_splines_are_named_in_words():
    df = DF.assign(**{"my group": np.where(DF["karno"] > 50, "a:b", "c]"), "k": DF["karno"] // 34})
    formula = "old * C(celltype, contr.treatment('large')) + C(k) + C(`my group`) + bs(age, df=3) + second"
    fitter = cox(formula, df, weights_col="n")
    table = fitter.report(labels={"old": "Over 60"}).to_frame()
    assert table.index.tolist() == [
        *["Over 60", "  No", "  Yes", "celltype", "  adeno", "  large", "  smallcell", "  squamous"],
        *["k", "  0", "  1", "  2", "my group", "  a:b", "  c]", "age"],
        *["second", "  0", "  1", "Over 60 × celltype", "  adeno", "  smallcell", "  squamous"],
    ]
    counts = [
        f"{(rows['n'] * rows['died']).sum()}/{rows['n'].sum()}"
        for name in ("old", "celltype", "k", "my group", "second")
        for _, rows in df.groupby(name)
    ]
    assert [cell for cell in table.iloc[:, 0] if cell] == counts
    assert np.flatnonzero(table.iloc[:, 1] == "Reference").tolist() == [1, 5, 9, 13, 17]
    assert [cell for cell in table.iloc[:, 1] if "(" in cell][-1] == written(np.exp(fitter.interval().iloc[-1]))
    assert "also in an interaction" in repr(fitter.report())


def test_the_facts_name_the_model_and_its_design():
    robust = repr(cox("old", strata="celltype", cluster_col="site", weights_col="w").report())
    assert "strata = celltype (4)" in robust and "Events/rows" in robust and "54/60" in robust
    assert "(t on 22 degrees of freedom), scaled by the sandwich" in robust
    df = elsurv.datasets.load_mgus2()
    for fitter, title, column in [
        (elsurv.FineGrayELFitter(1), "Fine-Gray model", "Subdistribution hazard ratio (95% CI)"),
        (
            elsurv.CoxPHELFitter(cause=1, firth=True, alpha=0.1),
            "Cox model of a cause-specific hazard",
            "Hazard ratio (90% CI)",
        ),
    ]:
        page = fitter.fit(df["time"], df["cause"], X=df["male"]).report()
        assert page.to_frame().loc["  1", ["Events/subjects", column]].tolist() == [
            "56/753",
            written(np.exp(fitter.interval().iloc[0])),
        ]
        assert repr(page).startswith(title) and "cause = 1, beside 860 competing" in repr(page)
        assert ("penalty = Firth's" in repr(page)) == ("Cox" in title)


@quiet
@pytest.mark.parametrize(
    ("transform", "column", "back", "places"),
    [
        ("log", "Time ratio", np.exp, 2),
        ("log10", "Time ratio", lambda b: 10**b, 2),
        ("identity", "Difference in time", np.positive, 1),
    ],
)
def test_an_accelerated_failure_page_undoes_its_transform(transform, column, back, places):
    fitter = elsurv.RankRegELTest(transform=transform).fit(DF["time"], DF["died"], X=DF[["second"]])
    table = fitter.report().to_frame(places)
    assert table.loc["  1"].to_dict() == {
        "Events/subjects": "64/68",
        f"{column} (95% CI)": written(back(fitter.interval().iloc[0]), places),
        "p": "",
    }
    assert "rank, Gehan's score" in repr(fitter.report()) and "empirical likelihood ratio" in repr(fitter.report())


def test_a_weibull_page_leads_with_its_shape_and_counts_units():
    fitter = elsurv.ParametricLRFitter().fit(FANS["hours"], FANS["failed"])
    page = fitter.report(time_unit="hours", quantiles=0.1)
    assert lines(page) == [
        ["Shape", "1.06 (0.59, 1.63)"],
        ["Scale (characteristic life), hours", written(fitter.scale_interval().iloc[0], 0)],
        ["B10 life, hours", written(fitter.quantile_interval(0.1).iloc[0], 0)],
        ["Mean life, hours", written(fitter.mean_interval().iloc[0], 0)],
    ]
    assert "70 units, 12 failures" in repr(page) and "the modified signed root r*" in repr(page)
    lognormal = elsurv.ParametricLRFitter("lognormal").fit(FANS["hours"], FANS["failed"])
    assert lines(lognormal.report())[0] == [
        "Sigma (standard deviation of log life)",
        written(lognormal.interval().loc["sigma"]),
    ]
    exponential = (
        elsurv.ParametricLRFitter("exponential", landmark=500)
        .fit(FANS["hours"], FANS["failed"])
        .report(quantiles=[0.5])
    )
    assert [line[0] for line in lines(exponential)] == [
        "Shape",
        "Scale (mean life)",
        "B50 life",
    ] and "past 500" in repr(exponential)


@quiet
def test_a_parametric_page_with_covariates_no_failures_or_inspections():
    fitter = elsurv.ParametricLRFitter(calibration="small_sample").fit(DF, "time", "died", formula="karno + celltype")
    for X, heading in ((None, "smallcell, karno 60"), ({"karno": 80, "celltype": "large"}, "large, karno 80")):
        table = fitter.report(X=X).to_frame(1)
        assert table.index[1] == f"At celltype {heading}"
        expected = fitter.quantile_interval(0.1, X or {"karno": 60, "celltype": "smallcell"}).iloc[0]
        assert table.loc["  B10 life"].iloc[1] == written(expected, 1)
    assert table.loc["    large"].tolist() == [
        "26/27",
        written(np.exp(fitter.interval().loc["celltype[T.large]"]), 1),
        "",
    ]
    assert table.loc["  celltype", "p"] == f"{fitter.test('celltype').p_value:.4f}"
    assert "one shape for all units" in repr(fitter.report())
    none = elsurv.ParametricLRFitter(shape=2).fit([1000] * 22, [0] * 22).report()
    assert lines(none)[:2] == [
        ["Shape", "2 (fixed)"],
        ["Scale (characteristic life)", f"NE ({1000 * np.sqrt(22 / np.log(40)):.0f}, NE)"],
    ]
    bounds = {"lower_bound": DF["time"], "upper_bound": np.where(DF["died"], DF["time"] + 9, np.inf)}
    inspected = elsurv.ParametricLRFitter().fit_interval_censoring(**bounds, X=DF[["old"]]).report()
    assert inspected.to_frame().loc["    No", "Failures/units"] == "54/60" and "censoring = interval" in repr(inspected)


@quiet
def test_footnotes_name_no_code():
    page = repr(cox("karno + celltype", DF.assign(died=DF["died"] * (DF["celltype"] != "large"))[::4]).report())
    assert "monotone in 'celltype large'" in page and "=" not in page.split("\n\n")[-1]
    years = DF.assign(time=DF["time"] / 365.25)
    report = repr(
        elsurv.compare_groups(years, "time", "died", "trt", by="celltype", tau=0.8, landmark=0.01, times=0.005)
    )
    assert "This measure reaches past the end" in report and "horizon is 0.282." in report
    assert "This measure ends before the landmark 0.01 is passed." in report
    assert (
        for_reader("cause='f(1.23456)' is in `events`, at 1234.5678.")
        == "The cause 'f(1.23456)' is in events, at 1235."
    )


@quiet
def test_refusals():
    plain = elsurv.ParametricLRFitter().fit(FANS["hours"], FANS["failed"])
    stressed = elsurv.ParametricLRFitter().fit(DF, "time", "died", formula="age")
    for call, message in [
        (lambda: cox("age").report(labels={"Age": "x"}), "variables are 'age'"),
        (lambda: cox("age").report(labels=["age"]), "must be a dict"),
        (lambda: cox("age").report(title=3), "must be text"),
        (lambda: plain.report(X={"age": 1}), "no covariates"),
        (lambda: plain.report(quantiles=10), "`quantiles`"),
        (lambda: stressed.report(X={"age": [1, 2]}), "one row"),
        (lambda: elsurv.CaseWeightedELTest().fit(DF["time"]).report(), "no table"),
        (elsurv.CoxPHELFitter().report, "Call `fit`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
