"""Each refusal names its cause and the right rows, group or time, in fitters of every family."""

import math

import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv import estimands as e
from elsurv.exceptions import NotEstimableError, UnsupportedError, WeightsWarning
from tests.support import ARMS, CHI2, TEN, E, T, quiet, veteran_design

FRAME = pd.DataFrame({"t": T, "d": E, "arm": ARMS})

REFUSED = {
    "frame` must be": lambda: elsurv.aggregate([1, 2], "t", "d"),
    "is empty": lambda: elsurv.KaplanMeierELFitter().fit([]),
    "cannot be sorted": lambda: elsurv.KSampleELFitter().fit([1, 2], groups=np.array([1j, 2j], dtype=object)),
    "finite number": lambda: e.restricted_mean(math.inf),
    "`landmark` must be a finite": lambda: elsurv.QuantileELFitter(landmark=math.nan).fit(T),
    "must be a function": lambda: elsurv.wilks_interval(3, 0),
    "list of estimands is empty": lambda: elsurv.CensoredMeanELFitter([]).fit(T),
    "must be called": lambda: elsurv.CensoredMeanELFitter(e.restricted_mean).fit(T),
    "An estimand is a function": lambda: elsurv.CensoredMeanELFitter(3).fit(T),
    "0 in every row": lambda: elsurv.QuantileELFitter().fit(T, weights=0 * T),
    "sum overflows": lambda: elsurv.QuantileELFitter().fit(T, weights=1e299 * T),
    "equals the exit time in every row": lambda: elsurv.QuantileELFitter().fit(T, entry=T),
    "two names for one": lambda: elsurv.QuantileELFitter().fit(T, E, event_observed=E),
    "needs `groups=`": lambda: elsurv.KSampleELFitter().fit(T, E),
    "once rows with no weight": lambda: elsurv.KSampleELFitter().fit(T, groups=ARMS, weights=ARMS),
    "are both set": lambda: elsurv.CensoredMeanELFitter().fit_double_censoring(T, E, ARMS),
    "compares nothing": lambda: elsurv.KSampleELFitter(contrasts={"a": {0: 1, 1: 1}}).fit(T, groups=ARMS),
    "'a' compares nothing": lambda: elsurv.KSampleELFitter(np.sqrt, contrasts={"a": {0: 0}}).fit(T, groups=ARMS),
    "which is not a group": lambda: elsurv.KSampleELFitter(contrasts={"a": {2: 1}}).fit(T, groups=ARMS),
    "all rank weights": lambda: elsurv.KSampleELFitter([e.logrank(), np.sqrt]).fit(T, groups=ARMS),
    "not negative": lambda: elsurv.TwoSampleQuantileELFitter(contrast="ratio").fit(T - 4, groups=ARMS),
    "is not reached in either": lambda: elsurv.TwoSampleQuantileELFitter().fit(T, T < 4, groups=ARMS),
    "is 0 in either": lambda: elsurv.TwoSampleQuantileELFitter(contrast="ratio").fit(T * (T > 12), groups=ARMS),
    "0 / 0": lambda: elsurv.TwoSampleMeanELFitter(e.time_lost(1), contrast="ratio").fit(T, E, groups=ARMS),
    "No time is lived": lambda: elsurv.CensoredMeanELFitter(e.average_hazard(1)).fit([0, 0]),
    "∞ − ∞": lambda: elsurv.TwoSampleHazardDiffELFitter(np.ones_like, likelihood="binomial").fit([1, 2], groups=[0, 1]),
    "ends before landmark": lambda: elsurv.HazardIntegralELFitter(e.cumulative_hazard(3), landmark=4).fit(T, E),
    "`values` is constant": lambda: elsurv.CensoredMeanELFitter().fit(T, E, values=np.ones(8)),
    "`tau` must be positive": lambda: elsurv.compare_groups(FRAME, "t", "d", "arm", tau=0),
    "`times` must not be negative": lambda: elsurv.compare_groups(FRAME, "t", "d", "arm", times=[3, -1]),
    "`cause` must be": lambda: elsurv.compare_groups(FRAME, "t", "d", "arm", cause=0),
    "`calibration`": lambda: elsurv.compare_groups(FRAME, "t", "d", "arm", calibration="bootstrap"),
    "`decimals`": lambda: elsurv.compare_groups(FRAME, "t", "d", "arm").to_html(decimals=-1),
    "`contrast`": lambda: elsurv.compare_groups(FRAME, "t", "d", "arm").interactions(contrast="odds"),
    "`measure`": lambda: elsurv.compare_groups(FRAME, "t", "d", "arm").interactions("logrank"),
    "`likelihood`": lambda: elsurv.HazardIntegralELFitter(likelihood="normal"),
    "`last_as_event`": lambda: elsurv.HazardIntegralELFitter(last_as_event="yes"),
    "`transform`": lambda: elsurv.RankRegELTest(transform="sqrt"),
    "`distribution`": lambda: elsurv.ParametricLRFitter("gamma"),
    "`random_state`": lambda: elsurv.CensoredMeanELFitter(random_state=-1),
    "`alternative`": lambda: elsurv.QuantileELFitter().fit(T).test(3, alternative="up"),
    "`lam` has 2": lambda: elsurv.HazardIntegralELFitter().fit(T).tilt([0, 1]),
    "`ci_labels`": lambda: elsurv.KaplanMeierELFitter().fit(T, ci_labels=["only"]),
    "`contrasts` must be": lambda: elsurv.KSampleELFitter(contrasts={"a": [1, -1]}),
    "is missing or infinite at times": lambda: elsurv.KSampleELFitter(lambda t: np.where(t > 9, np.inf, t)).fit(
        T, groups=ARMS
    ),
}
VETERAN = veteran_design()
VETERAN_ROWS = VETERAN["time"], VETERAN["died"]


@pytest.mark.parametrize("kind", [elsurv.ParametricLRFitter, elsurv.RankRegELTest, elsurv.BuckleyJamesELTest])
def test_a_method_with_no_form_for_sampling_weights_refuses_fractions(kind):
    rows = TEN | {"X": np.arange(10) % 3, "weights": np.linspace(0.5, 2, 10)}
    with pytest.raises(UnsupportedError, match=r"not whole numbers.*calibration='chi2'"):
        kind().fit(**rows)
    with pytest.warns(WeightsWarning, match="as counts"):
        kind(**CHI2).fit(**rows)


@quiet
@pytest.mark.parametrize("words", REFUSED)
def test_a_refusal_names_its_cause(words):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=words):
        REFUSED[words]()


def test_members_that_are_left_to_lifelines_say_so():
    for fitter, name in [
        (elsurv.FineGrayELFitter(1), "predict_median"),
        (elsurv.AalenJohansenELFitter(), "percentile"),
        (elsurv.ParametricLRFitter(), "subtract"),
    ]:
        with pytest.raises(NotImplementedError, match=f"has no `{name}`"):
            getattr(fitter, name)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit(VETERAN, "time", "died", "karno"), "too many positional"),
        (lambda fit: fit(*VETERAN_ROWS, events=VETERAN["died"]), "got `events` twice"),
        (lambda fit: fit(VETERAN, "time", X=VETERAN["age"]), "`X` belongs to the other form"),
        (lambda fit: fit(*VETERAN_ROWS, formula="age"), "`formula` belongs to the other form"),
        (lambda fit: fit(*VETERAN_ROWS, other=1), "unexpected keyword argument 'other'"),
        (lambda fit: fit(VETERAN[["age"]], VETERAN["time"]), "not fit\\(X, y\\)"),
        (lambda fit: fit(np.ones((137, 2)), VETERAN["time"]), "not fit\\(X, y\\)"),
        (lambda fit: fit(3), "one column of durations"),
        (lambda fit: fit(VETERAN), "takes column names"),
        (lambda fit: fit(*VETERAN_ROWS, event_observed=VETERAN["died"]), "two names for one argument"),
        (lambda fit: fit(*VETERAN_ROWS, X=VETERAN[["age"]][1:]), "`X` has 136 rows"),
        (lambda fit: fit(*VETERAN_ROWS, X=VETERAN[["age"]][::-1]), "index of `X` differs"),
        (lambda fit: fit(*VETERAN_ROWS, X=VETERAN[["age", "age"]]), "Column names repeat"),
        (lambda fit: fit(*VETERAN_ROWS, X=np.ones((137, 201))), "201 covariates, and the limit is 200"),
        (lambda fit: fit(*VETERAN_ROWS, X=pd.DataFrame(np.ones((137, 201)))), "201 covariates, and the limit is 200"),
        (lambda fit: fit(*VETERAN_ROWS, X=np.ones((137, 0))), "has no columns"),
        (lambda fit: fit([1, 2], X=[[1], [1, 2]]), "rows of different lengths"),
        (lambda fit: fit(*VETERAN_ROWS, X=VETERAN["age"], weights=np.full(137, 1e299)), "their sum overflows"),
    ],
)
@pytest.mark.parametrize("kind", [elsurv.CoxPHELFitter, elsurv.ParametricLRFitter])
def test_bad_calls_with_covariates(kind, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(kind().fit)


@quiet
def test_a_horizon_is_checked_in_every_group_and_stratum():
    rows = {
        "durations": [1, 4, 2, 9, 1, 6, 3, 8],
        "events": [1, 1, 1, 0, 1, 0, 1, 0],
        "groups": [0, 0, 1, 1] * 2,
        "strata": list("aaaabbbb"),
    }
    for kind, estimand in [
        (elsurv.TwoSampleHazardDiffELFitter, e.cumulative_hazard),
        (elsurv.TwoSampleMeanELFitter, e.restricted_mean),
    ]:
        with pytest.raises(
            NotEstimableError, match=r"in group 0 of stratum 'b'.*horizon is 6\. Choose that, merge strata"
        ):
            kind(estimand(7)).fit(**rows)
        assert np.isfinite(kind(estimand(6)).fit(**rows).estimate_)
    own = elsurv.TwoSampleHazardDiffELFitter(e.cumulative_hazard(8), reference_estimand=e.cumulative_hazard(5))
    assert own.fit(**rows).estimate_ == pytest.approx(1 / 2 + 1 / 2 - (1 / 2 + 1) - 1 / 2)
    with pytest.raises(NotEstimableError, match="in group 0"):
        own.set_params(estimand=e.cumulative_hazard(5), reference_estimand=e.cumulative_hazard(8)).fit(**rows)
    with pytest.raises(NotEstimableError, match="ends before landmark"):
        elsurv.HazardIntegralELFitter(e.cumulative_hazard(3), landmark=4).fit(T, E)


@quiet
@pytest.mark.parametrize(
    ("fitter", "rows", "kind", "message"),
    [
        (elsurv.CensoredMeanELFitter([np.sqrt] * 201), {}, ValueError, "201 estimands"),
        (
            elsurv.CensoredMeanELFitter(lambda t: np.ones((len(t), 201))),
            {},
            ValueError,
            "201 components in the estimand",
        ),
        (elsurv.CensoredMeanELFitter([lambda t: np.ones((len(t), 101))] * 2), {}, ValueError, "202 components"),
        (elsurv.HazardIntegralELFitter([lambda t: np.ones((len(t), 101))] * 2), {}, ValueError, "202 components"),
        (elsurv.CensoredMeanELFitter(), {"values": np.ones((8, 201))}, ValueError, "201 columns in `values`"),
        (elsurv.CensoredMeanELFitter(), {"values": [[1] * 201] * 8}, ValueError, "201 columns in `values`"),
        (
            elsurv.KSampleELFitter(),
            {"durations": np.arange(201), "events": None, "groups": np.arange(201)},
            ValueError,
            "201 groups",
        ),
        (
            elsurv.KSampleELFitter(),
            {"groups": [0] * 8},
            ValueError,
            "at least two groups, but holds 1: 0. Check the column",
        ),
        (elsurv.ROCELFitter(), {"groups": ARMS, "weights": ARMS}, ValueError, "once rows with no weight"),
        (elsurv.ROCELFitter(), {"groups": np.arange(8) % 3}, ValueError, "holds 3: 0, 1, 2. Select the rows"),
        (elsurv.ROCELFitter(), {"groups": [(1,), {}] * 4}, (TypeError, ValueError), "groups"),
        (elsurv.CensoredMeanELFitter(e.restricted_mean), {}, TypeError, "must be called"),
        (elsurv.CensoredMeanELFitter(lambda t: ["a"] * len(t)), {}, TypeError, "must return a number"),
        (
            elsurv.HazardIntegralELFitter(lambda t: t > 99),
            {},
            NotEstimableError,
            "theta is 0 wherever subjects are at risk",
        ),
        (
            elsurv.HazardIntegralELFitter([np.sqrt, lambda t: 2 * np.sqrt(t)]),
            {},
            NotEstimableError,
            "'theta_1' is redundant",
        ),
        (
            elsurv.TwoSampleHazardDiffELFitter([np.sqrt] * 2, reference_estimand=np.sqrt),
            {"groups": ARMS},
            ValueError,
            "has 1 component",
        ),
        (
            elsurv.TwoSampleHazardDiffELFitter(np.ones_like, likelihood="binomial"),
            {"groups": ARMS, "durations": 1 + ARMS, "events": None},
            NotEstimableError,
            "∞ − ∞",
        ),
        (
            elsurv.QuantileELFitter(),
            {"events": 3 * E},
            ValueError,
            "holds 3 at rows 0, 1, 3, 4, 6. Compare with the code",
        ),
        (elsurv.QuantileELFitter(), {"events": E * (1 + ARMS)}, ValueError, "For competing risks"),
        (elsurv.QuantileELFitter(), {"events": list("abcabcab")}, TypeError, "For competing risks"),
        (elsurv.QuantileELFitter(), {"events": list("abababab")}, TypeError, "Compare with the code"),
        (elsurv.QuantileELFitter(), {"entry": T}, ValueError, "nobody is ever at risk"),
        (
            elsurv.QuantileELFitter(),
            {"entry": [np.nan] * 8},
            ValueError,
            r"rows 0, 1, 2, 3, 4, \.\.\. \(8 in all\)\. For a subject who",
        ),
        (
            elsurv.QuantileELFitter(),
            {"durations": np.zeros(8, dtype=[("e", bool), ("t", float)])},
            TypeError,
            r"durations\['t'\]",
        ),
        (elsurv.QuantileELFitter(), {"durations": [[1], [1, 2]]}, ValueError, "rows of different lengths"),
        (elsurv.QuantileELFitter(), {"durations": np.ma.masked_greater(T, 15)}, ValueError, "missing at row 7"),
        (elsurv.QuantileELFitter(), {"robust": "yes"}, TypeError, "True or False"),
    ],
)
def test_refusals(fitter, rows, kind, message):
    with pytest.raises(kind, match=message):
        fitter.fit(**{"durations": T, "events": E} | rows)
