"""The limits and tests of one cumulative hazard at many times, in time that is nearly linear in their number.

**The problems.** A table has m rows, one for each event time, with d events among R at risk. The cumulative hazard at
the kth event time depends on the first k rows, which are a *prefix* of the table, of *length* k. It is θ = Σ x over the
prefix, where x is the jump h for the Poisson likelihood, and −log(1 − h) for the binomial one. When θ is constrained,
the likelihood is greatest at h = d / (R − λ), for a Lagrange multiplier λ (Thomas and Grunkemeier 1975; Pan and Zhou
2002). So θ and the likelihood-ratio statistic W, which is −2 log of the ratio, are both functions of λ:

    θ(λ) = Σ d / (s − λ)             with s = R,      for the Poisson likelihood,
    θ(λ) = Σ log(1 + d / (s − λ))    with s = R − d,  for the binomial likelihood,
    W(λ) / 2 = the integral of u dθ(u), from u = 0 to λ.

s is the row's *pole*, the λ at which its term becomes infinite. The estimate is θ(0), and θ rises with λ. A *problem*
is one equation in λ for one prefix: W(λ) = c, on one side of 0, for a confidence limit at the threshold c; or
θ(λ) = target, for a test. A whole curve has 2m problems of up to m terms each, which one by one would cost O(m²).

**The idea.** Each row's term is analytic in λ, and its Taylor coefficients about any centre have a closed form. The
running sums of those coefficients, down the table, are the power series of θ for every prefix at once, and W follows
by integrating them term by term. A series converges as far as the nearest pole among its rows. It is used only within
a fifth of that distance, where 18 terms leave a relative error below 1e-13.

**Three methods**, from the cheapest:

1. *Closed form* (`limits`). If λ is tiny beside every pole, as it is in the middle of a large sample, a limit is a
   polynomial in √(c / V), made from the first four coefficients about 0. V is the first of them, dθ/dλ at 0, which is
   also the variance of the estimate.
2. *By series* (`_by_series`). From one prefix to the next, λ usually changes little. So the series about the last λ
   that was found serves a long run of problems, which are solved together by Newton's method on their polynomials.
3. *By terms* (`_by_terms`). Where λ changes fast, as it does at the two ends of a curve, a short run of problems is
   solved by summing the terms themselves. This also gives method 2 a centre from which to start.

In methods 2 and 3, the rows that come before a run must not be summed afresh for each run, or the cost would again be
quadratic. They are summarised in blocks, each by one series about 0 (`_earlier_rows`). Only a block that has a pole
near λ is summed term by term, so the few small risk sets at the start of a study with delayed entry cost little.

**Pseudo-events.** The small-sample correction gives each problem one more row, whose term is simply added. With a
design effect, it also adds to every risk set a number δ that differs from one problem to the next. As
d / (R + δ − λ) is the table's own jump at μ = λ − δ, the same series still serve. The problem has the table's θ(μ), and

    its W / 2 = the table's W(μ) / 2 + δ θ(μ) − the integral of the table's θ from −δ to 0.

See also "Whole curves" in docs/methods.md.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import comb

from elsurv._core.hazard.tilt import (
    LIMIT_PRECISION,
    TEST_PRECISION,
    TiltSolutions,
    poles,
    search,
    series_limit,
    series_multiplier,
    taylor_coefficients,
    terms,
)
from elsurv._core.solvers import TINY, ZERO_RATIO
from elsurv._errors import report_progress
from elsurv._types import Array

SMALLEST_THRESHOLD = 1e-14
"""A smaller threshold must be raised to this. At a threshold of 0, λ is 0 and the formulas divide by it."""

# Accuracy
_CLOSED_FORM_RADIUS = 0.03  # While |λ| / pole is below this, the closed form is within 2e-10 of the interval's width.
_SERIES_RADIUS = 0.2  # A series is used within this fraction of the distance to its nearest pole,
_SERIES_TERMS = 18  # where this many terms
_SERIES_ERROR = 1e-13  # leave a relative error below this.
_FOUR_TERM_ERROR = 1e-11  # A series about 0 may stop at its fourth term if that leaves out less than this of W.
_FOUR_TERM_SHIFT = 1e-3  # Four terms are enough for a row if δ is at most this fraction of its pole.
MAX_RELATIVE_SHIFT = _SERIES_RADIUS
"""δ may be at most this fraction of the table's nearest pole, so that the series about 0 reaches μ = −δ."""

# Speed and memory
_MAX_NEWTON_STEPS = 8  # On a series. A problem that has not converged by then ends its run.
_BLOCK_ROWS = 256  # Earlier rows are summarised in blocks of this many.
_SPARE_REACH = 3.0  # A block's series is made for this many times the λ in hand, so that it is seldom made again.
_CHUNK_ROWS = 8192  # Rows that are handled at a time, so that temporary arrays stay in the processor's cache.
_CHUNK_TERMS = 16_000  # Terms that are summed at a time, for the same reason.
_CHUNK_PROBLEMS = 64_000  # Problems that are solved at a time, which bounds the memory.
_SMALL_TABLE_TERMS = 64_000  # Problems with no more terms than this in all are solved by terms, in one search.
_MAX_RUN_BY_TERMS = 96  # In a larger table, the most problems that are solved by terms at once,
_MAX_RUN_BY_SERIES = 16_000  # and the most that are solved from one series.
_MIN_RUN_BY_SERIES = 16  # If a series served fewer problems than this, the next run is solved by terms.

_POWERS = np.arange(_SERIES_TERMS + 1)
# The weights 1, p and p / (p + 1), for p from 1. They turn the terms of a series about a centre into its value, its
# derivative and ∫ (λ − centre) dθ, each up to a factor.
_TERM_WEIGHTS = np.array([np.ones(_SERIES_TERMS), _POWERS[1:], _POWERS[1:] / (_POWERS[1:] + 1)])
_BINOMIAL_COEFFICIENTS = comb(_POWERS, _POWERS[:, None])  # Row i and column j hold "j choose i".
_NO_SOLUTIONS = TiltSolutions(*np.empty((4, 0)))


class AddedRows(NamedTuple):
    """What the small-sample correction adds to each of p problems: a row of pseudo-events, and perhaps δ at risk."""

    events: Array
    """(p,) The d of the added row."""
    pole: Array
    """(p,) Its pole."""
    shift: Array | None = None
    """(p,) The δ that is added to the table's risk sets, or None if nothing is. See `MAX_RELATIVE_SHIFT`."""
    shift_integral: Array | None = None
    """(p,) The integral of the table's θ from −δ to 0, which `PrefixSolver` fills in."""

    def take(self, indices: Array | slice) -> "AddedRows":
        return AddedRows(*(None if column is None else column[indices] for column in self))  # type: ignore[arg-type]


class _PrefixEquations(NamedTuple):
    """The equations in λ of p problems, in order of length. Either all have a `threshold`, or all have a `target`."""

    length: Array
    """(p,) The number of the table's rows in each prefix."""
    added: AddedRows | None
    side: Array
    """(p,) The sign of λ: −1 for a θ below the estimate, and 1 for a θ above it."""
    threshold: Array | None
    """(p,) For limits, the value that W is to reach."""
    target: Array | None
    """(p,) For tests, the value that θ is to reach."""

    def take(self, indices: Array | slice) -> "_PrefixEquations":
        return _PrefixEquations(
            length=self.length[indices],
            added=None if self.added is None else self.added.take(indices),
            side=self.side[indices],
            threshold=None if self.threshold is None else self.threshold[indices],
            target=None if self.target is None else self.target[indices],
        )

    def shift(self, indices: Array | slice | int = slice(None)) -> Array | float:
        """Return δ, by which a problem's λ exceeds the table's μ."""
        return 0.0 if self.added is None or self.added.shift is None else self.added.shift[indices]


def _evaluate_series(series: Array, lam: Array | float) -> Array:
    """Return the (3, p) values of θ, dθ/dλ and W / 2 at p values of λ, from the coefficients aᵢ of θ about 0.

    They are Σ aᵢ λⁱ, Σ i aᵢ λⁱ⁻¹ and Σ i aᵢ λⁱ⁺¹ / (i + 1).
    """
    powers = np.vander(np.atleast_1d(lam), _SERIES_TERMS + 2, increasing=True).T
    slope = series * _POWERS
    return np.array([series @ powers[:-1], slope[1:] @ powers[:-2], (slope / (_POWERS + 1)) @ powers[1:]])


def _sum_terms(events: Array, pole: Array, n_rows: Array, lam: Array, binomial: bool) -> Array:
    """Return the (3, p) values of θ, dθ/dλ and W / 2, where problem i sums the first `n_rows[i]` rows at `lam[i]`."""
    stops = np.add.accumulate(n_rows)
    if stops[-1] > _CHUNK_TERMS and len(n_rows) > 1:
        split = min(max(int(stops.searchsorted(stops[-1] // 2)), 1), len(n_rows) - 1)
        halves = slice(split), slice(split, None)
        return np.hstack([_sum_terms(events, pole, n_rows[half], lam[half], binomial) for half in halves])
    # The problems' rows are laid end to end, so that one call computes every term.
    starts = stops - n_rows
    row = np.arange(stops[-1]) - starts.repeat(n_rows)
    row_terms = terms(events[row], pole[row], lam.repeat(n_rows), binomial)
    return np.array([np.add.reduceat(term, starts) for term in row_terms])


def _times_powers(coefficients: list[Array], z: Array) -> Array:
    """Return a row for each of the (p,) `coefficients`, in which the ith of them, counted from 0, is times zⁱ."""
    products = np.empty((len(coefficients), len(z)))
    power = np.ones(len(z))
    for coefficient, product in zip(coefficients, products, strict=True):
        np.multiply(coefficient, power, out=product)
        power *= z
    return products


def _terms_needed(ratio: float, fraction_of_lam: float = 1.0) -> int:
    """Return how many terms a series needs if it is used up to `ratio` of the way from its centre to its nearest pole.

    The relative error after n terms is about ratioⁿ. If the step from the centre is only a `fraction_of_lam`, the
    error matters that much less.
    """
    return min(_SERIES_TERMS, max(math.ceil(math.log(_SERIES_ERROR / fraction_of_lam) / math.log(ratio)), 2))


def _count_leading(mask: Array) -> int:
    """Count the true values before the first false one."""
    return len(mask) if mask.all() else int(mask.argmin())


class PrefixSolver:
    """The solver of the limits and tests of many prefixes of one table. Its entry points are `limits` and `statistics`.

    It is made from the (m,) `events` d and risk sets `at_risk` R, and whether the likelihood is `binomial` or Poisson.

    Attributes
    ----------
    unit : float
        A typical risk set. Counts are divided by it, which keeps their high powers within the range of floats. That
        divides λ and W by it too, and leaves θ as it is. All the private methods work in these units.
    events, pole : (m,) arrays
        Each row's d and s.
    nearest_pole : (m + 1,) array
        The smallest pole in the prefix of each length, from 0.
    """

    def __init__(self, events: Array, at_risk: Array, binomial: bool) -> None:
        self.unit = math.sqrt(at_risk.min()) * math.sqrt(at_risk.max()) if len(events) else 1.0
        self.events = events / self.unit
        self.pole = poles(events, at_risk, binomial) / self.unit
        self.binomial = binomial
        self.nearest_pole = np.minimum.accumulate(np.append(np.inf, self.pole))

    def limits(self, length: Array, threshold: Array, added: AddedRows | None = None) -> Array:
        """Return the (2, p) lower and upper limits of θ, where W is `threshold`, for prefixes in order of `length`."""
        threshold = threshold / self.unit
        added = self._in_units(added)
        limits = np.empty((2, len(length)))
        needs_search = np.empty(len(length), dtype=bool)
        for start in range(0, len(length), _CHUNK_ROWS):
            report_progress()
            chunk = slice(start, start + _CHUNK_ROWS)
            series, nearest_pole = self._short_series(length[chunk], None if added is None else added.take(chunk))
            estimate, variance = series[:2]
            first_order_lam = np.sqrt(threshold[chunk] / variance)
            needs_search[chunk] = ~(first_order_lam < _CLOSED_FORM_RADIUS * nearest_pole)
            if needs_search[chunk].all():
                continue
            # The closed form is θ̂ + V × (even ± odd), in the even and odd powers of √(c / V).
            odd, even = series_limit(first_order_lam, *(series[2:] / variance))
            middle = estimate + variance * even
            odd *= variance
            np.subtract(middle, odd, out=limits[0, chunk])
            np.add(middle, odd, out=limits[1, chunk])
        unsolved = np.flatnonzero(needs_search)
        for start in range(0, len(unsolved), _CHUNK_PROBLEMS):
            indices = unsolved[start : start + _CHUNK_PROBLEMS]
            limits[:, indices] = self._search_for_limits(
                length[indices], threshold[indices], None if added is None else added.take(indices)
            )
        return limits

    def statistics(self, length: Array, target: Array, added: AddedRows | None = None) -> tuple[Array, Array]:
        """Return the (p,) values of W at θ = `target` > 0, and the (p,) estimates, for prefixes in order of length."""
        added = self._in_units(added)
        estimate = self._short_series(length, added)[0][0]  # The constant term of the series.
        side = np.where(target > estimate, 1.0, -1.0)
        problems = _PrefixEquations(
            length=length, added=self._with_shift_integral(length, added), side=side, threshold=None, target=target
        )
        return self._solve(problems).at_target(target) * self.unit, estimate

    # The division of the problems into runs

    def _search_for_limits(self, length: Array, threshold: Array, added: AddedRows | None) -> Array:
        """Return (2, p) limits that have no closed form.

        A small table has both sides solved in one search. A large one is solved a side at a time, so that neighbouring
        problems have nearly the same λ.
        """
        upper = _PrefixEquations(
            length=length,
            added=self._with_shift_integral(length, added),
            side=np.ones(len(length)),
            threshold=threshold,
            target=None,
        )
        if 2 * length.sum() <= _SMALL_TABLE_TERMS:
            both = upper.take(np.arange(len(length)).repeat(2))
            both.side[::2] = -1
            limits = self._solve(both).at_threshold(threshold.repeat(2)).reshape(-1, 2).T
        else:
            lower = upper._replace(side=-upper.side)
            limits = np.array([self._solve(problems).at_threshold(threshold) for problems in (lower, upper)])
        return np.maximum(limits, 0.0)

    def _solve(self, problems: _PrefixEquations) -> TiltSolutions:
        """Solve the problems in order, a run at a time.

        The first run is solved by terms. Each later one is tried by series, about the μ at which the last one ended,
        and may be four times as long as the last. If a series serves only a few problems, the next run is by terms.
        """
        is_small = problems.length.sum() <= _SMALL_TABLE_TERMS
        run_by_terms = len(problems.length) if is_small else _MAX_RUN_BY_TERMS
        run_by_series = 0  # How many problems to try by series next.
        runs: list[TiltSolutions] = []
        n_solved = 0
        while n_solved < len(problems.length):
            report_progress()
            length = problems.length[n_solved]
            # If the next prefix is long, and is the first or is far longer than the last, no known λ is near its own.
            is_isolated = (
                not is_small
                and length > _MAX_RUN_BY_TERMS
                and (not n_solved or length > problems.length[n_solved - 1] + _BLOCK_ROWS)
            )
            if run_by_series and not is_isolated:
                centre = float(runs[-1].lam[-1] - problems.shift(n_solved - 1))
                run = self._by_series(problems.take(slice(n_solved, n_solved + run_by_series)), centre)
                run_by_series = min(4 * len(run.lam), _MAX_RUN_BY_SERIES) if len(run.lam) >= _MIN_RUN_BY_SERIES else 0
            else:
                # Deep in the table, one problem is enough to give a series its centre.
                run = self._by_terms(problems.take(slice(n_solved, n_solved + (1 if is_isolated else run_by_terms))))
                run_by_series = 8 * _MAX_RUN_BY_TERMS
            if len(run.lam):
                runs.append(run)
                n_solved += len(run.lam)
        return runs[0] if len(runs) == 1 else TiltSolutions(*map(np.concatenate, zip(*runs, strict=True)))

    # Solving a run by terms

    def _by_terms(self, problems: _PrefixEquations, margin: float = 3.0) -> TiltSolutions:
        """Solve the first problem, and as many of the next as are cheap, by a bracketed search on sums of their terms.

        The earlier rows enter through a series that holds up to `margin` times the largest first guess of |λ|.
        """
        first_length = int(problems.length[0])
        short_series, nearest_pole = self._short_series(problems.length, problems.added)
        guess = self._first_guess(problems, short_series, nearest_pole)
        reach = margin * float(guess.max())
        earlier_series, earlier_rows = self._earlier_rows(first_length, reach + float(np.max(problems.shift())))
        n_rows = len(earlier_rows) + problems.length - first_length
        total_rows = np.add.accumulate(n_rows)
        if total_rows[-1] > _SMALL_TABLE_TERMS or earlier_series is not None:
            kept = slice(max(int(total_rows.searchsorted(_CHUNK_TERMS, side="right")), 1))
            problems, guess, nearest_pole = problems.take(kept), guess[kept], nearest_pole[kept]

        # Each problem sums the first few of these rows. A row with no events is put first, so that no sum is empty.
        rows = np.append(earlier_rows, np.arange(first_length, problems.length[-1]))
        events = np.append(0.0, self.events[rows])
        pole = np.append(np.finfo(float).max, self.pole[rows])

        def evaluate(lam: Array, indices: Array) -> tuple[Array, Array, Array]:
            """Return θ, dθ/dλ and W for some of the problems."""
            mu = lam - problems.shift(indices)
            sums = _sum_terms(events, pole, n_rows[indices] + 1, mu, self.binomial)
            if earlier_series is not None:
                sums += _evaluate_series(earlier_series, mu)
            return self._with_added_rows(None if problems.added is None else problems.added.take(indices), mu, sums)[1:]

        # All the poles are positive, so only a positive λ is bounded by one.
        bound = np.where(problems.side > 0, nearest_pole, np.inf)
        if earlier_series is not None:
            bound = np.minimum(bound, reach)
        if problems.target is None:
            solutions = search(evaluate, problems.side, bound, guess, threshold=problems.threshold)
        else:
            solutions = search(evaluate, problems.side, bound, guess, target=problems.target, precision=TEST_PRECISION)
        # If some λ has stopped at the edge of the series' reach, its root lies beyond. Try again with a longer reach.
        if earlier_series is not None and np.abs(solutions.lam).max() > 0.999 * reach:
            return self._by_terms(problems, 8 * margin)
        return solutions

    def _first_guess(self, problems: _PrefixEquations, short_series: Array, nearest_pole: Array) -> Array:
        """Return a starting value of |λ| for each problem, from the results of `_short_series`."""
        estimate, variance = short_series[:2]
        if problems.threshold is not None:
            # Near 0, W is Vλ². The higher terms improve on that only within their radius of convergence.
            first_order_lam = np.sqrt(problems.threshold / variance)
            series_lam = series_multiplier(problems.side * first_order_lam, *(short_series[2:] / variance))
            return np.asarray(np.where(first_order_lam < nearest_pole, np.abs(series_lam), first_order_lam))
        # For a test, take the λ of a single row with the same estimate and variance. With no censoring it is exact.
        target = problems.target
        assert target is not None
        if self.binomial:
            lam_times_variance = np.expm1(-estimate) * (1 - np.expm1(estimate) / np.expm1(target))
        else:
            lam_times_variance = estimate * (1 - estimate / target)
        return np.asarray(
            np.maximum(np.fmin(np.abs(lam_times_variance), 1 / ZERO_RATIO), ZERO_RATIO * target) / variance
        )

    # Solving a run by series

    def _by_series(self, problems: _PrefixEquations, centre: float) -> TiltSolutions:
        """Solve the first few problems by their series about μ = `centre`, for as long as their μ stays near it.

        The result may have fewer solutions than there are problems, or none. The caller goes on from where it ends.
        """
        # 1. A series exists only if the centre is below every pole. Keep the problems up to the first that has none.
        first_length = int(problems.length[0])
        is_usable = self.nearest_pole[problems.length] > centre
        is_usable &= problems.length < first_length + _MAX_RUN_BY_SERIES
        if problems.added is not None:
            is_usable &= problems.added.pole > centre + problems.shift()
        problems = problems.take(slice(_count_leading(is_usable)))
        if not first_length or not len(problems.length):
            return _NO_SOLUTIONS

        # 2. Summarise the earlier rows. Their series must hold within `max_offset` of the centre, which is half the
        # centre's own size plus the λ at which W is about 4. Each problem then has `rows` up to its `last_row`.
        max_offset = 0.5 * abs(centre) + 2 / math.sqrt(self._running_series[1, first_length] * self.unit)
        earlier_series, earlier_rows = self._earlier_rows(first_length - 1, abs(centre) + max_offset)
        rows = np.append(earlier_rows, np.arange(first_length - 1, problems.length[-1]))
        last_row: Array = len(earlier_rows) + problems.length - first_length

        # 3. Take one Newton step from θ, dθ/dλ and W / 2 at the centre. It shows roughly each μ's `offset` from the
        # centre, and so which problems the series can reach, and how many terms they need.
        row_terms = terms(self.events[rows], self.pole[rows], np.array(centre), self.binomial)
        at_centre = np.array([np.add.accumulate(term).take(last_row) for term in row_terms])
        if earlier_series is not None:
            at_centre += _evaluate_series(earlier_series, centre)
        offset = self._newton_step(
            problems, self._with_added_rows(problems.added, np.full(len(last_row), centre), at_centre)
        )
        pole_distance = self.nearest_pole[problems.length] - centre
        n_kept = _count_leading(1.3 * np.abs(offset) <= np.minimum(_SERIES_RADIUS * pole_distance, max_offset))
        if not n_kept:
            return _NO_SOLUTIONS
        problems = problems.take(slice(n_kept))
        offset, pole_distance, last_row = offset[:n_kept], pole_distance[:n_kept], last_row[:n_kept]
        theta, _, half_statistic = at_centre[:, :n_kept]
        radius = min(_SERIES_RADIUS, 2 * float(np.abs(offset / pole_distance).max()) + 1e-7)
        n_terms = _terms_needed(radius, min(radius * pole_distance[0] / (abs(centre) + TINY), 1.0))

        # 4. Sum the rows' Taylor coefficients in z = offset / z_unit. With the smallest distance to a pole as the
        # unit, no power can overflow. The earlier rows' series is moved from 0 to the centre by the binomial theorem.
        z_unit = float(pole_distance[-1])
        rows = rows[: last_row[-1] + 1]
        row_coefficients = taylor_coefficients(
            self.events[rows], self.pole[rows] - centre, z_unit, self.binomial, n_terms
        )
        coefficients = [np.add.accumulate(coefficient).take(last_row) for coefficient in row_coefficients]
        if earlier_series is not None:
            recentring = _BINOMIAL_COEFFICIENTS * centre ** np.maximum(_POWERS - _POWERS[:, None], 0)
            recentred = recentring @ earlier_series * z_unit**_POWERS
            for coefficient, earlier_coefficient in zip(coefficients, recentred[1:], strict=False):
                coefficient += earlier_coefficient

        # 5. Solve all the polynomials together by Newton's method.
        for _ in range(_MAX_NEWTON_STEPS):
            z = offset / z_unit
            # These are (θ − θ(centre)) / z, then dθ/dz, and then ∫ (μ − centre) dθ divided by z × offset.
            rise, slope, integral = _TERM_WEIGHTS[:, :n_terms] @ _times_powers(coefficients, z)
            sums = np.array(
                [theta + rise * z, slope / z_unit, half_statistic + (centre * rise + integral * offset) * z]
            )
            solutions = self._with_added_rows(problems.added, centre + offset, sums)
            step = self._newton_step(problems, solutions)
            # A step must be small beside λ itself, and beside the distance to any pole.
            scale = np.minimum(np.abs(solutions.lam) + 1e-4 * max_offset, pole_distance)
            if problems.added is not None:
                scale = np.minimum(scale, problems.added.pole - solutions.lam)
            has_converged = np.abs(step) <= (TEST_PRECISION if problems.threshold is None else LIMIT_PRECISION) * scale
            if has_converged.all():
                break
            offset = np.where(has_converged, offset, offset + step)

        # 6. Keep the solutions up to the first that has not converged, is out of reach, or is on the wrong side.
        is_in_reach = np.abs(solutions.lam - problems.shift() - centre) <= np.minimum(
            radius * pole_distance, max_offset
        )
        n_kept = _count_leading(has_converged & is_in_reach & (solutions.lam * problems.side >= 0))
        return TiltSolutions(*(column[:n_kept] for column in solutions))

    @staticmethod
    def _newton_step(problems: _PrefixEquations, current: TiltSolutions) -> Array:
        """Return Newton's step in λ towards the target θ, or towards the threshold.

        A threshold is approached on the scale of √W, which is nearly linear in λ and has the slope λ (dθ/dλ) / √W.
        """
        if problems.threshold is None:
            return np.asarray((problems.target - current.theta) / current.slope)
        root = np.sqrt(current.statistic)
        return np.asarray((np.sqrt(problems.threshold) - root) * root / (current.lam * current.slope))

    # Series about λ = 0

    def _row_coefficients(self, events: Array | float, pole: Array, n_terms: int) -> list[Array]:
        """Return each row's term x at λ = 0, and then its Taylor coefficients of λ, λ², … up to the power `n_terms`."""
        ratio = events / pole
        return [
            np.log1p(ratio) if self.binomial else ratio,
            *taylor_coefficients(events, pole, 1.0, self.binomial, n_terms),
        ]

    @functools.cached_property
    def _running_series(self) -> Array:
        """The (5, m + 1) coefficients of 1, λ, …, λ⁴ in θ, for the prefix of each length.

        The first is the estimate, and the others are the V, Vt, Vu and Vz of `series_limit`.
        """
        series = np.zeros((5, len(self.events) + 1))
        for start in range(0, len(self.events), _CHUNK_ROWS):
            chunk = slice(start, start + _CHUNK_ROWS)
            coefficients = self._row_coefficients(self.events[chunk], self.pole[chunk], 4)
            for running_sum, coefficient in zip(series, coefficients, strict=True):
                coefficient[0] += running_sum[start]  # This carries the sum on from the chunk before.
                np.add.accumulate(coefficient, out=running_sum[start + 1 : start + 1 + _CHUNK_ROWS])
        return series

    def _short_series(self, length: Array, added: AddedRows | None) -> tuple[Array, Array]:
        """Return the (5, p) coefficients of 1, λ, …, λ⁴ in each problem's θ, and the (p,) nearest poles.

        Both allow for the added row and for δ.
        """
        if added is None:
            return self._running_series.take(length, axis=1), self.nearest_pole[length]
        if added.shift is None:
            series, nearest_pole = self._short_series(length, None)
        else:
            series, nearest_pole = self._long_series(length, added.shift), self.nearest_pole[length] + added.shift
            # Horner's rule moves the centre from μ = 0 to μ = −δ, which is λ = 0. Each pass completes one coefficient.
            for power in range(len(self._running_series)):
                for higher in range(_SERIES_TERMS, power, -1):
                    series[higher - 1] -= added.shift * series[higher]
            series = series[: len(self._running_series)]
        series += self._row_coefficients(added.events, added.pole, 4)
        return series, np.minimum(nearest_pole, added.pole)

    def _long_series(self, length: Array, shift: Array) -> Array:
        """Return the (19, p) coefficients of the table's θ about μ = 0, which are enough to reach μ = −δ.

        Only the rows whose poles are small beside δ contribute to the powers above the fourth.
        """
        near_rows = np.flatnonzero(self.pole[: length[-1]] * _FOUR_TERM_SHIFT < shift.max())
        coefficients = self._row_coefficients(self.events[near_rows], self.pole[near_rows], _SERIES_TERMS)
        higher = np.cumsum(coefficients[len(self._running_series) :], axis=1)
        higher = np.column_stack([np.zeros(len(higher)), higher])
        return np.vstack(
            [self._running_series.take(length, axis=1), higher.take(near_rows.searchsorted(length), axis=1)]
        )

    # The rows before a run

    def _earlier_rows(self, stop: int, reach: float) -> tuple[Array | None, Array]:
        """Summarise as many as possible of the first `stop` rows by one series about 0 that holds while |μ| ≤ `reach`.

        Return its (19,) coefficients, or None if it would have no rows, and the indices of the rows that are left to
        be summed term by term. Those are the blocks that have a pole too near, and the rows after the last whole block.
        """
        n_blocks = stop // _BLOCK_ROWS
        if not n_blocks:
            return None, np.arange(stop)
        n_easy = self._count_four_term_blocks(n_blocks, reach)

        # The other blocks need a longer series each. These are views of the cache, so writing to them fills it.
        block_series, block_reach, nearest_pole = (column[n_easy:n_blocks] for column in self._block_cache)
        is_far = nearest_pole * _SERIES_RADIUS > reach
        missing = np.flatnonzero(is_far & (block_reach < reach))
        for start in range(0, len(missing), _CHUNK_ROWS // _BLOCK_ROWS):
            blocks = missing[start : start + _CHUNK_ROWS // _BLOCK_ROWS]
            rows = (n_easy + blocks[:, None]) * _BLOCK_ROWS + np.arange(_BLOCK_ROWS)
            radius = min(_SPARE_REACH * reach / nearest_pole[blocks].min() + _SERIES_ERROR, _SERIES_RADIUS)
            block_reach[blocks] = radius * nearest_pole[blocks]
            n_terms = _terms_needed(radius)
            for power, coefficient in enumerate(self._row_coefficients(self.events[rows], self.pole[rows], n_terms)):
                block_series[blocks, power] = coefficient.sum(axis=1)
            # A series that overflows gets a reach of NaN, so that it is neither used nor made again.
            block_reach[blocks[~np.isfinite(block_series[blocks].sum(axis=1))]] = np.nan
        is_far &= block_reach >= reach

        near_rows = (n_easy + np.flatnonzero(~is_far)[:, None]) * _BLOCK_ROWS + np.arange(_BLOCK_ROWS)
        remaining_rows = np.append(near_rows, np.arange(n_blocks * _BLOCK_ROWS, stop))
        series = block_series.compress(is_far, axis=0).sum(axis=0)
        series[: len(self._running_series)] += self._running_series[:, n_easy * _BLOCK_ROWS]
        return (series if n_easy or is_far.any() else None), remaining_rows

    def _count_four_term_blocks(self, n_blocks: int, reach: float) -> int:
        """Count the leading blocks for which the four terms of `_running_series` are enough while |μ| ≤ `reach`.

        The fifth term would add less than Vμ² (μ / pole)⁴ to W.
        """
        block_ends = slice(_BLOCK_ROWS, n_blocks * _BLOCK_ROWS + 1, _BLOCK_ROWS)
        ratio = reach / self.nearest_pole[block_ends]
        error = self.unit * self._running_series[1, block_ends] * (reach * ratio * ratio) ** 2
        return _count_leading((error < _FOUR_TERM_ERROR) & (ratio < _CLOSED_FORM_RADIUS))

    @functools.cached_property
    def _block_cache(self) -> tuple[Array, Array, Array]:
        """The series of the b whole blocks, which `_earlier_rows` fills in as it needs them.

        It holds the (b, 19) coefficients about 0, the (b,) values of |μ| up to which those are enough, which are −1 at
        first, and the (b,) nearest poles.
        """
        n_blocks = len(self.events) // _BLOCK_ROWS
        nearest_pole = self.pole[: n_blocks * _BLOCK_ROWS].reshape(-1, _BLOCK_ROWS).min(axis=1)
        return np.zeros((n_blocks, _SERIES_TERMS + 1)), np.full(n_blocks, -1.0), nearest_pole

    # Pseudo-events

    def _in_units(self, added: AddedRows | None) -> AddedRows | None:
        if added is None:
            return None
        shift = None if added.shift is None else added.shift / self.unit
        return AddedRows(events=added.events / self.unit, pole=added.pole / self.unit, shift=shift)

    def _with_shift_integral(self, length: Array, added: AddedRows | None) -> AddedRows | None:
        """Fill in the integral of θ = Σ aᵢ μⁱ from −δ to 0, which is δ Σ aᵢ (−δ)ⁱ / (i + 1)."""
        if added is None or added.shift is None:
            return added
        coefficients = self._long_series(length, added.shift) / (_POWERS[:, None] + 1)
        return added._replace(shift_integral=added.shift * polyval(-added.shift, coefficients, tensor=False))

    def _with_added_rows(self, added: AddedRows | None, mu: Array, sums: Array) -> TiltSolutions:
        """Turn the table's (3, p) `sums`, which are θ, dθ/dμ and W / 2 at μ, into each problem's λ, θ, dθ/dλ and W."""
        if added is None:
            return TiltSolutions(lam=mu, theta=sums[0], slope=sums[1], statistic=2 * sums[2])
        lam, half_statistic = mu, sums[2]
        if added.shift is not None:
            lam = mu + added.shift
            half_statistic = np.maximum(half_statistic + (added.shift * sums[0] - added.shift_integral), 0.0)
        added_theta, added_slope, added_half = terms(added.events, added.pole, lam, self.binomial)
        return TiltSolutions(
            lam=lam,
            theta=sums[0] + added_theta,
            slope=sums[1] + added_slope,
            statistic=2 * (half_statistic + added_half),
        )
