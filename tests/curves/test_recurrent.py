"""The mean cumulative function, against sums over subjects and a plain Poisson likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.base import clone

import elsurv
from elsurv import MeanCumulativeELFitter
from elsurv.exceptions import FewClustersWarning, UnboundedWarning, UnobservedTimeWarning
from tests.support import CHI2, cluster_threshold, quiet, shaded

VALVES = elsurv.datasets.load_valve_seat().assign(arm=lambda df: np.where(df["id"] % 2, "odd", "even"))
ONE = MeanCumulativeELFitter().fit(VALVES, "time", "status", subject_col="id")
TWO = MeanCumulativeELFitter().fit(VALVES, "time", "status", subject_col="id", group_col="arm", reference="odd")


def by_hand(df, until):
    """Return the estimate, and W as a function of θ, divided by Nelson's variance over Poisson's."""
    events = df.query("status == 1 and time <= @until")
    ends = df.groupby("id")["time"].max()
    counts = pd.crosstab(events["id"], events["time"]).reindex(ends.index, fill_value=0)
    is_at_risk = ends.to_numpy()[:, None] >= counts.columns.to_numpy()
    d, r = counts.sum().to_numpy(), is_at_risk.sum(axis=0)
    effect = (((counts.to_numpy() - is_at_risk * d / r) / r).sum(axis=1) ** 2).sum() / (d / r**2).sum()

    def statistic(theta):
        tilt = optimize.brentq(lambda x: (d / (r + x)).sum() - theta, 1e-9 - r.min(), 1e9, xtol=1e-13)
        return 2 * (stats.poisson.logpmf(d, d) - stats.poisson.logpmf(d, r * d / (r + tilt))).sum() / effect

    return (d / r).sum(), statistic


@pytest.mark.parametrize("time", [100, 400, 653])
def test_one_group(time):
    estimate, statistic = by_hand(VALVES, time)
    found, *limits = ONE.mean_interval(time).iloc[0]
    assert found == pytest.approx(estimate) and list(map(statistic, limits)) == pytest.approx(
        [cluster_threshold(41, 40)] * 2
    )
    assert ONE.test(1.2, at=time).test_statistic == pytest.approx(statistic(1.2))
    assert ONE.summary.asof(time).tolist() == pytest.approx([found, *limits])


@pytest.mark.parametrize(
    ("contrast", "combine", "other"), [("difference", np.subtract, np.add), ("ratio", np.divide, np.multiply)]
)
def test_two_groups(contrast, combine, other):
    (first, of_first), (second, of_second) = (by_hand(VALVES[VALVES["arm"] == arm], 500) for arm in ("odd", "even"))

    def statistic(theta):
        return optimize.minimize_scalar(
            lambda x: of_first(x) + of_second(other(x, theta)), bounds=(0.65, 1.3) if theta < 0 else (0.3, 1.3)
        ).fun

    estimate, *limits = TWO.contrast_interval([600, 500], contrast).loc[500]
    assert estimate == pytest.approx(combine(second, first))
    assert list(map(statistic, limits)) == pytest.approx([cluster_threshold(41, 39)] * 2, rel=1e-6)
    assert TWO.test(at=500, contrast=contrast).test_statistic == pytest.approx(
        statistic(float(contrast == "ratio")), rel=1e-5
    )
    assert TWO.test(limits[0], at=500, contrast=contrast).p_value == pytest.approx(0.05)


def test_each_group_has_its_own_fit_and_the_frames_their_difference(ax, monkeypatch):
    alone = clone(ONE).fit(VALVES.query("arm == 'even'"), "time", "status", subject_col="id")
    pd.testing.assert_frame_equal(TWO.mean_interval([200, 600]).loc["even"], alone.mean_interval([200, 600]))
    monkeypatch.setattr(elsurv._curves.recurrent, "_TIMES_PER_BATCH", 30)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(TWO)).summary.loc[[139, 653]], TWO.contrast_interval([139, 653]), rtol=1e-7
    )
    TWO.plot(ax, color=["red", "blue"])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), alone.estimate_)
    assert np.isclose(shaded(ax, 1), alone.summary.iloc[-1, 2]).any() and ax.lines[1].get_color() == "blue"
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["odd", "even"]
    assert "group even: 20 subjects, 25 events" in TWO.to_html() and "Few events" not in TWO.to_html()
    assert TWO.timeline[-1] == VALVES.groupby("arm")["time"].max().min()


@quiet
def test_jumps_of_one_and_more_ends_without_a_row_and_a_landmark():
    df = pd.DataFrame({"id": list("aaabbbbcc"), "time": [1, 1, 2, 1, 4, 4, 4, 0.1 + 0.9, 3], "status": [1] * 8 + [0]})
    fitter = MeanCumulativeELFitter().fit(df, "time", "status", subject_col="id")
    assert (
        fitter.estimate_.tolist() == pytest.approx([0, 4 / 3, 5 / 3, 5 / 3, 14 / 3])
        and "Few events (8)" in fitter.to_html()
    )
    statistic = by_hand(df, 4)[1]
    assert list(map(statistic, fitter.mean_interval(4, alpha=0.4).iloc[0, 1:])) == pytest.approx(
        [cluster_threshold(3, 2, 0.4)] * 2
    )
    late = MeanCumulativeELFitter(landmark=300).fit(VALVES, "time", "status", subject_col="id")
    np.testing.assert_allclose(
        late.mean_interval(600),
        clone(ONE).fit(VALVES.query("time > 300"), "time", "status", subject_col="id").mean_interval(600),
    )
    assert late.summary.iloc[0].tolist() == [0, 0, 0] and late.timeline[0] == 300


def test_no_events_and_unobserved_time():
    assert ONE.mean_interval([50, -1]).values.ravel() == pytest.approx([0, 0, cluster_threshold(41, 40) / 82, 0, 0, 0])
    with pytest.warns(UnobservedTimeWarning, match="ends at 761"):
        assert ONE.mean_interval(762)["upper"].item() == np.inf
    rows = {"times": [5] * 20 + [1, 2, 3], "events": [0] * 20 + [1] * 3, "subjects": [*range(20), 10, 11, 12]}
    fitter = MeanCumulativeELFitter().fit(**rows, groups=np.array(rows["subjects"]) >= 10)
    with pytest.warns(UnboundedWarning, match="no upper limit"):
        estimate, lower, upper = fitter.contrast_interval(4, "ratio").iloc[0]
    assert estimate == upper == np.inf and fitter.test(lower, at=4, contrast="ratio").p_value == pytest.approx(0.05)
    assert fitter.test(0, at=4, contrast="ratio").p_value == fitter.test(-1, at=4, contrast="ratio").p_value == 0
    with pytest.raises(ValueError, match="0 / 0"):
        fitter.contrast_interval(0.5, "ratio")


def test_bad_rows_name_their_subject_and_leave_the_fit_alone():
    fitter = clone(ONE)
    with pytest.warns(FewClustersWarning) as caught:
        before = fitter.fit([1, 2, 3, 4], subjects=list("abcd"), groups=[0, 0, 1, 1], ends_at_last_event=True).summary
    assert len(caught) == 1
    rows = {"times": [1, 2, 3, 4], "subjects": ["P1", "P1", "P2", "P2"], "ends_at_last_event": True}
    for more, message in [
        ({"ends_at_last_event": False}, "when any subject's follow-up ended"),
        ({"events": [1, 0, 0, 1]}, "after the end of their follow-up: 'P2'"),
        ({"events": [0, 0, 1, 0]}, "several rows with no event: 'P1'"),
        ({"groups": [0, 0, 0, 1]}, "in both groups: 'P2'"),
        ({"groups": [0, 0, 1, 1]}, "only one cluster in group 0"),
        ({"reference": 1}, "Give those too"),
        ({"subjects": None}, "needs `subjects=`"),
        ({"subjects": [1, 2]}, "subjects"),
        ({"times": [-1, 2, 3, 4]}, "`times` is negative"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            fitter.fit(**rows | more)
    pd.testing.assert_frame_equal(fitter.summary, before)
    for call, message in [
        (lambda: ONE.contrast_interval(5), "needs two groups"),
        (lambda: ONE.test(at=5), "needs `theta`"),
        (lambda: TWO.contrast_interval(5, "odds"), "must be one of"),
        (lambda: MeanCumulativeELFitter(landmark=9).fit(**rows), "nobody is followed past"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def repairs(counts):
    """Return the rows of subjects who have these numbers of events, and are all followed to time 2."""
    subjects = np.r_[np.arange(len(counts)).repeat(counts), np.arange(len(counts))]
    is_event = np.arange(len(subjects)) < sum(counts)
    times = np.where(is_event, np.linspace(0.1, 1, len(subjects)), 2.0)
    return {"times": times, "events": is_event, "subjects": subjects}


def satterthwaite_by_hand(*groups):
    squares = [((own - own.mean()) / len(own)) ** 2 for own in groups]
    return 2 * sum(map(np.sum, squares)) ** 2 / sum(((own - own.mean()) ** 2).sum() for own in squares)


@pytest.mark.parametrize("calibration", ["auto", "small_sample"])
@pytest.mark.parametrize("sizes", [[12], [12, 20]])
def test_a_mean_count_has_satterthwaites_degrees_when_few_subjects_have_most_events(sizes, calibration):
    groups = [np.resize([0, 1, 0, 2, 0, 1, 1, 0, 9, 0, 1, 0], size) for size in sizes]
    rows, count = repairs(np.concatenate(groups)), sum(sizes)
    rows |= {"groups": rows["subjects"] >= 12} if len(sizes) > 1 else {}
    degrees = satterthwaite_by_hand(*groups)
    result = elsurv.MeanCumulativeELFitter(calibration=calibration).fit(**rows).test(1, at=1.5)
    plain = elsurv.MeanCumulativeELFitter(**CHI2).fit(**rows).test(1, at=1.5)
    root = np.sqrt(plain.test_statistic * (count - len(sizes)) / count)
    assert degrees < count / 2
    assert plain.p_value == pytest.approx(2 * stats.t.sf(root, count - len(sizes)))
    assert result.p_value == pytest.approx(2 * stats.t.sf(root, degrees))


@pytest.mark.parametrize("counts", [[1, 2] * 6, [0, 1, 2] * 4])
def test_it_never_has_more_degrees_than_its_subjects_give(counts):
    default, plain = (elsurv.MeanCumulativeELFitter(**own).fit(**repairs(counts)) for own in ({}, CHI2))
    pd.testing.assert_frame_equal(default.mean_interval(1.5), plain.mean_interval(1.5))
