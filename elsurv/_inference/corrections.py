"""Which small-sample correction a result gets. This is the rule of `calibration="auto"`.

Every choice here is made from the data alone, and never from the level α or the hypothesis θ. So intervals nest, they
agree with their tests, and one quantity has one interval whichever fitter gives it. `calibration="small_sample"` takes
the same corrections at any sample size, and refuses where a method has none. The other calibrations take none.

A cell is one group within one stratum, and a batch has several data sets that are fitted together.
The constants were chosen by simulation. See "Small samples" in docs/methods.md, and docs/coverage.md.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from elsurv._data.sample import Sample
from elsurv._data.subjects import check_recurrent_events_have_clusters, cluster_totals, effective_size
from elsurv._data.tables import Tables, count
from elsurv._data.times import after
from elsurv._errors import NotEstimableError, Refusal, UnsupportedError, WeightsWarning, collected_warnings, warn
from elsurv._inference.calibration import Calibration, FewClusters, StudentT
from elsurv._types import Array

# The corrections, in the words that summaries use.
PSEUDO_EVENTS = "fractional pseudo-events"
PSEUDO_EVENTS_IN_PART = "fractional pseudo-events, wherever there are few events or few at risk"
PSEUDO_OBSERVATIONS = "fractional pseudo-observations at the extreme values"
EXACT_WITHOUT_EVENTS = "the exact limit for no events or no survivors"
SHARED_THRESHOLD = "the threshold is shared between the two samples"
MODIFIED_ROOT = "the modified signed root r*, or for a joint test a Bartlett-type factor"
MODIFIED_ROOT_OF_MODES = "the modified signed root r*, for each mode's own parameters"
MODIFIED_ROOT_OF_GROUPS = "the modified signed root r* in each group"
MODIFIED_ROOT_IF_WIDER = "limits widened by the modified signed root r*"
LESSER_STATISTIC = "the lesser of the likelihood ratio and the score statistic"
JACKKNIFE = "the statistic is scaled by the jackknife variance"
SHRINKAGE = "shrinkage towards no effect"
LEVERAGE = "a larger sandwich variance for high leverage"
BARTLETT = "a Bartlett-type factor in joint tests"
BARTLETT_OF_SLOPES = "a Bartlett-type factor"
SATTERTHWAITE = "Satterthwaite's degrees of freedom"

LARGE_SAMPLE = 20
"""From this value of m, which `needs_pseudo_events` defines, the χ² distribution is accurate with no correction."""
_ROUNDING = 1e-9  # So that an m of exactly 20, or a risk set that has not changed, is the same by every calculation.
_NEGLIGIBLE_BIAS = 1 / 50  # Cox's coefficients need no shrinkage while their relative bias is below this.
_LEAST_LEVERAGE = 1 / 200  # A regression in which no event has this much leverage needs no score test.
_MANY_FAILURES = 5000  # A parametric model with so many in every level needs no r*.
# Case weighting is refused beyond these limits, for a mean and for a quantile. `check_case_weighting` has the units.
_MOST_CENSORED = {"mean": 0.3, "quantile": 0.6}
_MOST_CENSORED_AT_END = {"mean": 0.2, "quantile": 0.4}
_MOST_SURVIVING = {"mean": 1.0, "quantile": math.inf}
_FEW_EFFECTIVE = 50  # With sampling weights, a group of fewer effective subjects gets Student's t.
_FEWEST_DEGREES = 2  # With fewer, the threshold is so high that the limits stop at the edge of what is possible.


def applies(calibration: Calibration, unavailable: Refusal | None = None) -> bool:
    """Say whether a method takes its correction. `unavailable` is the reason, if it has none for this fit.

    The automatic calibration then does without, and `"small_sample"` refuses.
    """
    if not calibration.allows_correction:
        return False
    if unavailable is not None and not calibration.is_automatic:
        raise unavailable
    return unavailable is None


# Variances that are estimated from few subjects


def for_design(calibration: Calibration, sample: Sample) -> Calibration:
    """Return the calibration for a sample's clusters or sampling weights.

    With sampling weights and few effective subjects (Kish's number) in some group, W is referred to Student's t. It
    has Welch's degrees of freedom for groups of those sizes and one variance, which for one group are n − 1.
    """
    calibration = calibration.for_sample(sample)
    if not calibration.allows_correction or not sample.robust or sample.cluster is not None:
        return calibration
    groups = sample.partition(sample.group, len(sample.groups))
    sizes = np.array([effective_size(sample.subsample(rows)) for rows in groups])
    if sizes.min() >= _FEW_EFFECTIVE:
        return calibration
    variances = 1 / sizes
    return StudentT(calibration, float(variances.sum() ** 2 / (variances**2 / np.maximum(sizes - 1, 1)).sum()))


def check_rows_are_independent(calibration: Calibration, sample: Sample | None) -> None:
    """Refuse a model of the hazard for recurrent events that have no clusters. "chi2" takes the rows as independent."""
    if calibration.name != "chi2":
        check_recurrent_events_have_clusters(sample)


def for_unequal_rates(calibration: Calibration, degrees: float) -> Calibration:
    """Lower the degrees of freedom of recurrent events to Satterthwaite's `degrees`, if those are fewer."""
    assert isinstance(calibration, FewClusters)
    if not applies(calibration) or degrees >= calibration.degrees:
        return calibration
    with collected_warnings():  # Any warning of few subjects has been given.
        lowered = FewClusters(calibration.base, calibration.clusters, calibration.fitted, degrees)
    return lowered.corrected(calibration.correction).also_corrected(SATTERTHWAITE)


def satterthwaite_degrees(residuals: Sequence[Array]) -> float:
    """Return the degrees of freedom of a variance that sums the squares of each group's residuals r.

    They are 2 (Σ r²)² / Σ (r² − s²)², where s² is the mean of r² in its group (Satterthwaite 1946). That is about n
    for normal residuals. It is far less if a few subjects have most of the events, and the variance rests on them.
    """
    total = sum(float(group @ group) for group in residuals)
    variation = sum(len(group) * float(np.var(group**2)) for group in residuals)
    return 2 * total**2 / variation if variation > _ROUNDING * total**2 else math.inf


# Means, hazard integrals, curves and single quantiles


def has_common_end(calibration: Calibration) -> bool:
    """Say whether censored means with no horizon stop at one time in all groups and strata.

    The published method has no such time. It puts the mass beyond each group's last time at that time.
    """
    return calibration.name != "chi2"


def pseudo_events(groups: int) -> float:
    """Return the fraction of an event that each of so many groups is given.

    The signed root of W is biased by a sixth of the estimate's skewness, which a sixth of an event removes.
    """
    return 1 / 6 if groups < 2 else 1 / 12


def needs_pseudo_events(calibration: Calibration, shape: tuple[int, ...], sample_size: Callable[[], Array]) -> Array:
    """Say which estimates get pseudo-events. `sample_size` returns the m of each, in an array of this shape.

    m is the fewest subjects at risk anywhere in the estimand's range of time, multiplied by the estimated proportion
    who have the event in that range. With no censoring it is the binomial variance n S (1 − S). A count of events
    would not do, as many early events say nothing of a later stretch in which few are at risk.
    """
    if not calibration.is_automatic:
        return np.full(shape, calibration.allows_correction)
    return np.asarray(~(sample_size() >= LARGE_SAMPLE * (1 - _ROUNDING)))


def is_exact_without_events(calibration: Calibration, groups: int) -> bool:
    """Say whether an estimate that rests on no events, or on no survivors, gets the exact limit."""
    return calibration.is_automatic and groups == 1


def stratum_factor(tables: Tables) -> Array:
    """Return what each data set's W is divided by for a stratified mean, as a t test allows for each cell's own mean.

    It is (n − groups) / (n − cells), where a cell is one group in one stratum, and n sums their largest risk sets.
    """
    by_dataset = tables.cells.by_dataset
    subjects = by_dataset.sum(tables.rows.max(tables.at_risk))
    cells = by_dataset.sum(np.ones(len(tables.cells)))
    return np.asarray(np.maximum(subjects - tables.cells.n_groups, 1.0) / np.maximum(subjects - cells, 1.0))


def start_of_observation(tables: Tables) -> Array:
    """Return the time from which each cell's risk sets count. It is the origin, unless the risk set grows from there.

    With delayed entry the first few subjects may be alone for so short a time that no event could be expected. So if
    more are at risk halfway to the first event than at the origin, the risk sets count from that halfway point.
    """
    if tables.entries is None:
        return tables.origin
    first_event = tables.rows.first(tables.events > 0)
    halfway = np.where(first_event < 0, tables.origin, (tables.origin + tables.time[first_event]) / 2)
    cells = np.arange(len(tables.cells))
    has_grown = tables.at_risk_after(cells, halfway) > tables.at_risk_after(cells, tables.origin) * (1 + _ROUNDING)
    return np.where(has_grown, halfway, tables.origin)


def earliest_pseudo_event(tables: Tables, has_events: Array) -> Array:
    """Return each cell's earliest time for a pseudo-event. With no events in range, that is the origin."""
    return np.where(has_events, start_of_observation(tables), tables.origin)


def fewest_at_risk(tables: Tables, cell: Array | int, times: Array, since: Array | float = -math.inf) -> Array:
    """Return the fewest subjects still at risk in a cell, at any time after `since` and up to each of these times."""
    at_the_end = tables.survivors_past(cell, times)
    if tables.entries is None:  # Then the risk set never grows.
        return at_the_end
    start = np.maximum(start_of_observation(tables), since)
    at_the_start = tables.at_risk_after(np.arange(len(tables.cells)), start)[cell]
    after_exits = np.minimum(tables.survivors_past_exits, tables.at_risk - tables.events)
    after_exits[tables.time <= tables.rows.spread(after(start))] = np.inf
    last_exit = tables.times.search(cell, after(times), "right") - 1
    so_far = tables.rows.running(np.minimum, after_exits)[last_exit]
    in_between = np.where(last_exit >= tables.rows.starts[cell], so_far, np.inf)
    return np.asarray(np.minimum(np.minimum(at_the_start, in_between), at_the_end))


# Models with covariates


def cox_shrinkage(calibration: Calibration, tables: Tables, coefficients: int, ties: str) -> Array:
    """Return 1 + κ for each data set's Cox model, with κ = max(p / √(N d) − 1/50, 0) for p coefficients.

    The estimates, and the spread of the signed root of W, are both too large by about this factor. d counts the events
    with two or more at risk. N counts the subjects who are compared: in each stratum, those at risk at the first event
    less one, and every later net arrival. With sampling weights both are scaled down to Kish's effective numbers.

    Breslow's method for ties has the opposite bias. It counts all the e events at a time among the R at risk, though
    on average (e − 1) / 2 have already happened. So κ is reduced by the mean of (e − 1) / 2R over the events.
    """
    if not calibration.allows_correction:
        return np.ones(tables.cells.n_datasets)
    efficiency = 1.0
    sample = tables.sample
    if sample is not None and sample.robust:
        subjects = cluster_totals(sample, np.ones(len(sample.time))).sum()
        weights = sample.counts[sample.event]
        efficiency = effective_size(sample) / subjects * weights.mean() ** 2 / np.mean(weights**2)
        tables = count(replace(sample, weight=None, robust=False))
    event_rows = np.flatnonzero(tables.events > 0)
    by_stratum = tables.rows.among(event_rows)
    events, at_risk = tables.events[event_rows], tables.at_risk[event_rows]
    arrivals = np.maximum(at_risk - by_stratum.lagged(at_risk - events, 1.0), 0.0)
    by_dataset = by_stratum.merged(tables.cells.by_dataset)
    size = efficiency * by_dataset.sum(arrivals) * by_dataset.sum(events * (at_risk >= 2))
    bias = coefficients / np.sqrt(np.maximum(size, 1.0))
    if ties == "breslow":
        overcounted = by_dataset.sum(events * np.maximum(events - 1, 0.0) / (2 * at_risk))
        bias -= overcounted / np.maximum(by_dataset.sum(events), 1.0)
    return np.asarray(1 + np.maximum(bias - _NEGLIGIBLE_BIAS, 0.0))


def needs_modified_root(calibration: Calibration, failures: float, leverage: Callable[[], float]) -> bool:
    """Say whether a parametric model that can have r* takes it. `leverage` returns the largest of any of its failures.

    r* differs from r by about 1 / √k, where k failures bear on a quantity. A failure's leverage among the failures is
    1 / k in a level that has k of them. With thousands in every level, r* would move a limit by under 1% of the width.
    """
    if not calibration.is_automatic or failures < _MANY_FAILURES:
        return True
    return leverage() > 1 / _MANY_FAILURES


def largest_leverage(x: Array, counts: Array) -> float:
    """Return the largest xᵢ′ (Σ cⱼ xⱼ xⱼ′)⁻¹ xᵢ, over the columns of the (p, n) `x`, which have the `counts` c."""
    return float((np.linalg.solve((x * counts) @ x.T, x) * x).sum(axis=0).max())


def joint_test_factor(parameters: int, subjects: float, failures: float) -> float:
    """Return 1 + k / √(n d), by which a parametric model with k parameters divides W when it tests several at once."""
    return 1 + parameters / math.sqrt(subjects * failures)


def needs_score_test(calibration: Calibration, leverage: float) -> bool:
    """Say whether a rank or Buckley–James regression takes the lesser of its likelihood ratio and its score statistic.

    The likelihood ratio sees only the events' covariates, and is too large if few events bear on a coefficient. An
    event's leverage among the events measures that: it is 1 / k in a level that has k of them.
    """
    if calibration.is_automatic:
        return leverage >= _LEAST_LEVERAGE
    return calibration.allows_correction


def check_case_weighting(subjects: float, censored: float, at_end: float, surviving: float, is_quantile: bool) -> None:
    """Refuse a case-weighted regression that no scaling of W makes reliable.

    Of the `subjects`, some are `censored`, and `at_end` of those at the last time. The Kaplan–Meier curve takes
    `surviving` of the censored to reach that time, where the method cuts their lives short. The bias from that is in
    proportion to their number divided by n, and the standard error to 1 / √n. So both counts are divided by √n.
    """
    target = "quantile" if is_quantile else "mean"
    remedy = "Use BuckleyJamesELTest or RankRegELTest. For the uncorrected numbers, pass calibration='chi2'."
    if censored / subjects > _MOST_CENSORED[target]:
        raise NotEstimableError(
            f"{censored / subjects:.1%} of the subjects are censored. Beyond {_MOST_CENSORED[target]:.0%} a few "
            "late events carry much of the weight, and a case-weighted regression's intervals cannot be trusted.",
            remedy,
        )
    scale = math.sqrt(subjects)
    if at_end - 1 > _MOST_CENSORED_AT_END[target] * scale or surviving > _MOST_SURVIVING[target] * scale:
        raise NotEstimableError(
            f"Follow-up ends while an estimated {surviving:.0f} subjects are still event-free. Case weighting takes "
            "them to fail there, which biases its coefficients.",
            remedy,
        )


def jackknife_degrees(effective_events: float, coefficients: int) -> float:
    """Return the degrees of freedom of a case-weighted regression's t, from Kish's effective number of events."""
    if effective_events - coefficients < _FEWEST_DEGREES - _ROUNDING:
        raise NotEstimableError(
            f"The events count as {effective_events:.3g}, which is too few to estimate the variance of {coefficients} "
            "coefficients.",
            "Use fewer covariates, or ParametricLRFitter. For the uncorrected numbers, pass calibration='chi2'.",
        )
    return effective_events - coefficients


def check_weights_are_counts(calibration: Calibration, weights: Array | None) -> None:
    """Refuse fractional weights in a method that has no form for sampling weights. "chi2" takes them as counts."""
    if weights is None or not (weights % 1).any():
        return
    cause = "Some `weights` are not whole numbers, as sampling weights are, and this method can take only counts."
    others = "The curve, hazard, mean, quantile and Cox fitters take sampling weights for right-censored data."
    if calibration.allows_correction:
        raise UnsupportedError(cause, f"{others} If these weights are counts, pass calibration='chi2'.")
    warn(WeightsWarning, f"{cause} The intervals take them as counts.", others)
