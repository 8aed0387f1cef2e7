"""Whole curves: against the scalar fitter, against lifelines, and as bands."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from lifelines.plotting import add_at_risk_counts, rmst_plot
from lifelines.utils import median_survival_times, restricted_mean_survival_time
from scipy import linalg, stats

from elsurv import HazardIntegralELFitter, KaplanMeierELFitter, NelsonAalenELFitter, QuantileELFitter
from elsurv._curves.band import critical_value
from elsurv.datasets import load_channing, load_pbc
from elsurv.estimands import cumulative_hazard
from tests.support import C95, E, T, awkward_rows, dies_out_early, g_test, limits_of, quiet

PAIRS = [
    (KaplanMeierELFitter, lifelines.KaplanMeierFitter, {}),
    (NelsonAalenELFitter, lifelines.NelsonAalenFitter, {"nelson_aalen_smoothing": False}),
]


def check_against_scalar(rows, times):
    survival, hazard = KaplanMeierELFitter().fit(**rows), NelsonAalenELFitter().fit(**rows)
    for time in times:
        scalar = HazardIntegralELFitter(cumulative_hazard(time))
        for table in hazard.confidence_interval_.asof(time), hazard.cumulative_hazard_interval(time).iloc[0, 1:]:
            np.testing.assert_allclose(table, limits_of(scalar.fit(**rows)), rtol=1e-9)
        if survival.predict(time) > 0:
            expected = np.exp(-limits_of(scalar.set_params(likelihood="binomial").fit(**rows))[::-1])
            np.testing.assert_allclose(survival.confidence_interval_.asof(time), expected, rtol=1e-9)
            assert survival.test(expected[0], at=time).test_statistic == pytest.approx(C95, rel=1e-6)


@quiet
@pytest.mark.seeds(30)
def test_small_curves_match_the_scalar_fitter(seed):
    rows = awkward_rows(np.random.default_rng(seed))
    check_against_scalar(rows, np.unique(rows["durations"]))


@quiet
@pytest.mark.parametrize(
    ("kind", "n"),
    [
        *((kind, 4000) for kind in ("plain", "entry", "queue", "ties", "heavy", "light")),
        ("plain", 10**6),
        ("entry", 10**6),
        ("heavy", 10**5),
        ("ties", 10**6),
    ],
)
def test_large_curves_match_the_scalar_fitter(kind, n):
    rng = np.random.default_rng(1)
    rows = {"durations": rng.exponential(size=n), "events": rng.random(n) < 0.8}
    if kind in ("entry", "queue"):
        rows["entry"] = rng.uniform(0, 1 if kind == "entry" else n / 40, n)
        rows["durations"] += rows["entry"]
    if kind == "ties":
        rows["durations"] = np.ceil(rows["durations"] * 300)
    if kind in ("heavy", "light"):
        rows["weights"] = np.ceil(10 ** rng.uniform(0, 7, n)) if kind == "heavy" else rng.uniform(0.01, 0.3, n)
    times = np.unique(rows["durations"][rows["events"]])
    ranks = np.geomspace(1, len(times) / 2, 4 if n > 10**5 else 12).astype(int)
    check_against_scalar(rows, times[np.r_[ranks - 1, -ranks]])


def test_uncensored_limits_are_binomial_at_every_time():
    n = 3000
    limits = KaplanMeierELFitter(calibration="chi2").fit(np.arange(1, n + 1)).confidence_interval_.to_numpy()
    alive = np.arange(n, -1, -1)
    np.testing.assert_allclose(g_test(alive[:-1], n, limits[:-1, 0]), C95, atol=1e-8)
    np.testing.assert_allclose(g_test(alive[1:], n, limits[1:, 1]), C95, atol=1e-8)
    assert (limits[0, 1], limits[-1, 0]) == (1, 0)


@quiet
@pytest.mark.seeds(20)
def test_quantile_limits_invert_the_curve(seed):
    rng = np.random.default_rng(seed)
    while dies_out_early(rows := awkward_rows(rng, entry=False)):
        pass
    curve = KaplanMeierELFitter().fit(**rows)
    times = np.append(0, np.unique(rows["durations"]))
    table = curve.survival_interval(times + 1e-6)
    for share in (0.1, 0.5, 0.8):
        expected = [times[reached].min(initial=np.inf) for reached in (table.to_numpy() <= 1 - share + 1e-12).T]
        assert curve.quantile_interval(share).iloc[0].tolist() == expected
        assert QuantileELFitter(share).fit(**rows).interval().iloc[0].tolist() == expected


def lifelines_script(fitter, ax):
    df = load_channing().query("exit > entry and sex == 'Female'")
    fitter.fit(df["exit"], df["died"], None, df["entry"], "women", 0.1)
    # Plots are not compared, and lifelines 0.30.0 cannot draw its own at-risk table on recent numpy.
    ours = isinstance(fitter, (KaplanMeierELFitter, NelsonAalenELFitter))
    fitter.plot(ax=ax, show_censors=True, ci_show=True, at_risk_counts=ours)
    results = [fitter.event_table, fitter.timeline, fitter.predict(900), fitter.predict([900, 1000]), fitter.label]
    results += [list(fitter.confidence_interval_), fitter.durations, fitter.subtract(fitter)]
    if isinstance(fitter, lifelines.NelsonAalenFitter):
        fitter.plot_cumulative_hazard(ax=ax, loc=slice(800, 1000))
        fitter.plot_hazard(bandwidth=50, ax=ax)
        return [
            *results,
            fitter.cumulative_hazard_,
            fitter.cumulative_hazard_at_times([950]),
            fitter.smoothed_hazard_(50),
        ]
    for plot in fitter.plot_survival_function, fitter.plot_cumulative_density, fitter.plot_loglogs:
        plot(ax=ax)
    rmst_plot(fitter, t=1000, ax=ax)
    results += [
        fitter.survival_function_,
        fitter.cumulative_density_,
        fitter.median_survival_time_,
        fitter.percentile(0.7),
    ]
    results += [median_survival_times(fitter), restricted_mean_survival_time(fitter, t=1000)]
    results += [fitter.survival_function_at_times([900, 950]), fitter.cumulative_density_at_times(900)]
    results += [list(fitter.confidence_interval_cumulative_density_), fitter.conditional_time_to_event_]
    fitter.fit(T, E, timeline=np.arange(20), ci_labels=["a", "b"], label="again", weights=np.arange(1, 9))
    return [*results, fitter.survival_function_, list(fitter.confidence_interval_), fitter.event_table]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("ours", "theirs", "options"), PAIRS)
def test_a_lifelines_script_runs_unchanged(ours, theirs, options, ax):
    with np.errstate():
        pairs = zip(lifelines_script(ours(**options), ax), lifelines_script(theirs(**options), ax), strict=True)
    for found, expected in pairs:
        if isinstance(expected, pd.DataFrame):
            pd.testing.assert_frame_equal(found, expected, check_index_type=False)
        elif isinstance(expected, pd.Series):
            pd.testing.assert_series_equal(found, expected)
        else:
            assert found == pytest.approx(expected)


@pytest.mark.parametrize("kind", [KaplanMeierELFitter, NelsonAalenELFitter])
def test_lifelines_own_at_risk_counts_accept_a_curve(kind, ax):
    fitter = kind().fit(T, E)
    add_at_risk_counts(fitter, ax=fitter.plot(ax), xticks=[4, 12], rows_to_show=["At risk"])
    assert [label.get_text().split()[-1] for label in ax.figure.axes[1].get_xticklabels()] == ["6", "2"]


def test_a_timeline_changes_no_estimate():
    full, coarse = KaplanMeierELFitter().fit(T, E), KaplanMeierELFitter().fit(T, E, timeline=[0, 10])
    assert (coarse.median_survival_time_, coarse.predict(7)) == (8, full.predict(7))
    np.testing.assert_allclose(coarse.interval(), full.survival_interval([0, 10]))


def test_a_landmark_restarts_the_curve():
    curve = KaplanMeierELFitter(landmark=7).fit(T, E)
    assert curve.survival_function_.iloc[:, 0].to_dict() == {7: 1, 8: 0.75, 11: 0.75, 13: 0.375, 16: 0.375}


def test_one_sided_limits_and_the_cumulative_density():
    curve = KaplanMeierELFitter().fit(T, E)
    assert curve.survival_interval(7, alternative="greater").iloc[0, 1:].tolist() == [
        curve.survival_interval(7, alpha=0.1).iloc[0, 1],
        1,
    ]
    np.testing.assert_allclose(
        curve.confidence_interval_cumulative_density_, 1 - curve.confidence_interval_.iloc[:, ::-1]
    )


@pytest.mark.parametrize(
    ("low", "high", "published"),
    [(0.02, 0.98, 3.2428), (0.10, 0.98, 3.1622), (0.02, 0.68, 3.0726), (0.10, 0.88, 3.0384), (0.20, 0.88, 2.9674)],
)
def test_critical_values_match_nairs_table(low, high, published):
    assert critical_value(high / (1 - high) * (1 - low) / low, stats.norm.isf(0.025)) == pytest.approx(
        published, rel=0.01
    )


@pytest.mark.parametrize(("ratio", "alpha"), [(1.5, 0.05), (50, 0.2), (1e6, 0.001)])
def test_critical_values_match_a_finite_difference_solution(ratio, alpha):
    z = critical_value(ratio, stats.norm.isf(alpha / 2))
    x, h = np.linspace(-z, z, 802, retstep=True)
    x = x[1:-1]
    generator = (
        np.diag(1 / h**2 - x[:-1] / (2 * h), 1) + np.diag(1 / h**2 + x[1:] / (2 * h), -1) - 2 * np.eye(800) / h**2
    )
    staying = h * stats.norm.pdf(x) @ linalg.expm(generator * np.log(ratio) / 2).sum(axis=1)
    assert 1 - staying == pytest.approx(alpha, rel=2e-3)


def test_a_band_is_the_pointwise_limits_at_its_critical_value(ax):
    df = load_pbc()
    curve = KaplanMeierELFitter().fit(df["time"], df["died"])
    band = curve.confidence_band(365, 3000)
    assert (band.index[0], band.index[-1]) == (365, 3000)
    z = band.attrs["critical_value"]
    assert 1.96 < z < curve.confidence_band().attrs["critical_value"]
    np.testing.assert_allclose(band, curve.survival_interval(band.index, alpha=2 * stats.norm.sf(z)))
    np.testing.assert_allclose(curve.plot(ax, band=(365, 3000)).lines[-1].get_ydata(), band["upper"])
    with pytest.raises(ValueError, match="overlaps 41 to 4191"):
        curve.confidence_band(1, 20)
