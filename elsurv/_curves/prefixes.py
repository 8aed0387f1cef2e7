"""The hazard tilt for many prefixes of one table, in near-linear time. See "Whole curves" in docs/methods.md.

A problem has g = 1 on the first rows of the table, and perhaps on one added row of its own. Its θ is a sum of terms
that are analytic in λ, so running sums of their Taylor coefficients serve every prefix at once. A row's pole is the λ
at which its term becomes infinite, and the nearest pole is a series' radius of convergence. In order of cost:

1. Where λ is far from every pole, a limit has a closed form in the coefficients about 0.
2. A long run of problems, over which λ changes little, is solved from the coefficients about one λ.
3. A short run, where λ moves fast, is summed term by term.

In 2 and 3, blocks of earlier rows whose poles are far from λ enter through their series about 0.

A problem may also have δ more at risk in every row than the table has. Its jumps at λ are then the table's at
μ = λ − δ, so it has the table's θ(μ), and its W / 2 is the table's plus δθ, less the integral of θ from −δ to 0.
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
    taylor,
    terms,
)
from elsurv._core.solvers import TINY, VANISHED
from elsurv._types import Array

SMALLEST_THRESHOLD = 1e-14
"""At a threshold of 0, λ is 0 and the formulas divide by it."""

_CLOSED_FORM = 0.03  # λ / pole below which the closed form is within 2e-10 of the interval's width.
_RADIUS = 0.2  # A series is used within this share of the distance to its nearest pole,
_TERMS = 18  # where this many terms leave an error below 1e-13.
MOST_SHIFT = _RADIUS
_SERIES_ERROR = 1e-13
_LEFT_OUT = 1e-11  # Of W, by a series that stops at the fourth term.
_SPARE_REACH = 3.0  # A block's series is made for this many times the λ in hand, so that it is seldom made again.
_BLOCK = 256  # Earlier rows are summarised in blocks of this many.
_CACHE = 8192  # Rows handled at a time, so that temporaries stay in cache.
_SHORT_RUN = 96  # The most problems of a long table that are summed term by term at once,
_LONG_RUN = 16_000  # and the most that are solved from one series.
_WORTH_A_SERIES = 16  # A series that served fewer problems than this is not tried again at once.
_MOST_TERMS = 16_000  # Terms summed at a time, so that they stay in cache.
_SMALL_TABLE = 64_000  # Problems with no more terms than this in all are solved in one search.
_MOST_PROBLEMS = 64_000  # Solved at a time, which bounds the memory.
_SERIES_STEPS = 8
_SMALL_SHIFT = 1e-3  # Four terms carry a row this share of the way to its pole.
_POWERS = np.arange(_TERMS + 1)
# Weights that turn a series' terms into its value, its derivative and ∫ (λ − centre) dθ, each up to a factor.
_SUMS = np.array([np.ones(_TERMS), _POWERS[1:], _POWERS[1:] / (_POWERS[1:] + 1)])
_CHOOSE = comb(_POWERS, _POWERS[:, None])
_NOTHING = TiltSolutions(*np.empty((4, 0)))


class Added(NamedTuple):
    """Each problem's own row, and the δ that it adds to the table's risk sets, which is None if it adds nothing.

    δ must be at most `MOST_SHIFT` of the table's nearest pole.
    """

    events: Array
    pole: Array
    shift: Array | None = None
    area: Array | None = None
    """The integral of the table's θ from −δ to 0, which `Prefixes` fills in."""

    def take(self, which: Array | slice) -> "Added":
        return Added(*(None if column is None else column[which] for column in self))  # type: ignore[arg-type]


class _Problems(NamedTuple):
    """Problems in order of length, a place each in these arrays. Each has a threshold for W, or else a target θ."""

    length: Array
    added: Added | None
    side: Array
    threshold: Array | None
    target: Array | None

    def take(self, which: Array | slice) -> "_Problems":
        threshold, target = (None if column is None else column[which] for column in (self.threshold, self.target))
        added = None if self.added is None else self.added.take(which)
        return _Problems(self.length[which], added, self.side[which], threshold, target)

    def shift(self, which: Array | slice | int = slice(None)) -> Array | float:
        """Return δ, by which λ exceeds the table's μ."""
        return 0.0 if self.added is None or self.added.shift is None else self.added.shift[which]


def _series_at(series: Array, lam: Array | float) -> Array:
    """Return the (3, p) θ, dθ/dλ and W / 2, from θ's power series about 0."""
    powers = np.vander(np.atleast_1d(lam), _TERMS + 2, increasing=True).T
    slope = series * _POWERS
    return np.array([series @ powers[:-1], slope[1:] @ powers[:-2], (slope / (_POWERS + 1)) @ powers[1:]])


def _leading_sums(events: Array, pole: Array, size: Array, lam: Array, binomial: bool) -> Array:
    """Return the (3, p) θ, dθ/dλ and W / 2 of p problems, each of which has its λ and the first `size` rows."""
    stops = np.add.accumulate(size)
    if stops[-1] > _MOST_TERMS and len(size) > 1:
        split = min(max(int(stops.searchsorted(stops[-1] // 2)), 1), len(size) - 1)
        halves = slice(split), slice(split, None)
        return np.hstack([_leading_sums(events, pole, size[half], lam[half], binomial) for half in halves])
    starts = stops - size
    row = np.arange(stops[-1]) - starts.repeat(size)
    parts = terms(events[row], pole[row], lam.repeat(size), binomial)
    return np.array([np.add.reduceat(part, starts) for part in parts])


def _times_powers(coefficients: list[Array], z: Array) -> Array:
    """Multiply the pth of some (k,) coefficients, counted from 0, by zᵖ."""
    products = np.empty((len(coefficients), len(z)))
    power = np.ones(len(z))
    for coefficient, product in zip(coefficients, products, strict=True):
        np.multiply(coefficient, power, out=product)
        power *= z
    return products


def _order(ratio: float, proportion: float = 1.0) -> int:
    """Return the terms that a series needs this far towards its nearest pole, if it covers a `proportion` of λ."""
    return min(_TERMS, max(math.ceil(math.log(_SERIES_ERROR / proportion) / math.log(ratio)), 2))


def _leading(good: Array) -> int:
    """Count the true values before the first false one."""
    return len(good) if good.all() else int(good.argmin())


class Prefixes:
    """A table of m rows."""

    def __init__(self, events: Array, at_risk: Array, binomial: bool) -> None:
        # Counts are in units of a typical risk set, which keeps their high powers in range.
        self.unit = math.sqrt(at_risk.min()) * math.sqrt(at_risk.max()) if len(events) else 1.0
        self.events = events / self.unit
        self.pole = poles(events, at_risk, binomial) / self.unit
        self.binomial = binomial
        self.nearest = np.minimum.accumulate(np.append(np.inf, self.pole))

    @functools.cached_property
    def _running(self) -> Array:
        """(5, m + 1) The estimate, and V, Vt, Vu and Vz of `series_limit`, for each length of prefix."""
        sums = np.zeros((5, len(self.events) + 1))
        for start in range(0, len(self.events), _CACHE):
            part = slice(start, start + _CACHE)
            for row, term in zip(sums, self._coefficients(self.events[part], self.pole[part], 4), strict=True):
                term[0] += row[start]
                np.add.accumulate(term, out=row[start + 1 : start + 1 + _CACHE])
        return sums

    def _coefficients(self, events: Array | float, pole: Array, count: int) -> list[Array]:
        """Return each row's x, and its first `count` Taylor coefficients about λ = 0."""
        odds = events / pole
        return [np.log1p(odds) if self.binomial else odds, *taylor(events, pole, 1.0, self.binomial, count)]

    def _expansion(self, length: Array, added: Added | None) -> tuple[Array, Array]:
        """Return what the rows of `_running` are for some problems, and each one's nearest pole."""
        if added is None:
            return self._running.take(length, axis=1), self.nearest[length]
        if added.shift is None:
            sums, nearest = self._expansion(length, None)
        else:
            sums, nearest = self._long_series(length, added.shift), self.nearest[length] + added.shift
            for power in range(len(self._running)):  # Horner's rule moves the series' centre from 0 to −δ.
                for higher in range(_TERMS, power, -1):
                    sums[higher - 1] -= added.shift * sums[higher]
            sums = sums[: len(self._running)]
        sums += self._coefficients(added.events, added.pole, 4)
        return sums, np.minimum(nearest, added.pole)

    def _long_series(self, length: Array, shift: Array) -> Array:
        """Return θ's power series about 0 for some prefixes, with terms enough to reach μ = −δ."""
        near = np.flatnonzero(self.pole[: length[-1]] * _SMALL_SHIFT < shift.max())
        higher = np.array(self._coefficients(self.events[near], self.pole[near], _TERMS)[len(self._running) :])
        higher = np.column_stack([np.zeros(len(higher)), higher.cumsum(axis=1)])
        return np.vstack([self._running.take(length, axis=1), higher.take(near.searchsorted(length), axis=1)])

    def _in_units(self, added: Added | None) -> Added | None:
        if added is None:
            return None
        shift = None if added.shift is None else added.shift / self.unit
        return Added(added.events / self.unit, added.pole / self.unit, shift)

    def _with_area(self, length: Array, added: Added | None) -> Added | None:
        if added is None or added.shift is None:
            return added
        mean_terms = self._long_series(length, added.shift) / (_POWERS[:, None] + 1)
        return added._replace(area=added.shift * polyval(-added.shift, mean_terms, tensor=False))

    @functools.cached_property
    def _blocks(self) -> tuple[Array, Array, Array]:
        """Each whole block's power series about 0, the |λ| up to which it has terms enough, and its nearest pole."""
        count = len(self.events) // _BLOCK
        nearest = self.pole[: count * _BLOCK].reshape(-1, _BLOCK).min(axis=1)
        return np.zeros((count, _TERMS + 1)), np.full(count, -1.0), nearest

    def _served_by_running_sums(self, blocks: int, reach: float) -> int:
        """Count the first blocks for which four terms are enough. The next adds under Vλ² (λ / pole)⁴ to W."""
        ends = slice(_BLOCK, blocks * _BLOCK + 1, _BLOCK)
        ratio = reach / self.nearest[ends]
        error = self.unit * self._running[1, ends] * (reach * ratio * ratio) ** 2
        return _leading((error < _LEFT_OUT) & (ratio < _CLOSED_FORM))

    def _earlier(self, stop: int, reach: float) -> tuple[Array | None, Array]:
        """Split the rows before `stop` into one series, good while |λ| ≤ `reach`, and the rows that are left."""
        whole = stop // _BLOCK
        if not whole:
            return None, np.arange(stop)
        served = self._served_by_running_sums(whole, reach)
        series, good_to, nearest = (part[served:whole] for part in self._blocks)
        far = nearest * _RADIUS > reach
        missing = np.flatnonzero(far & (good_to < reach))
        for start in range(0, len(missing), _CACHE // _BLOCK):
            blocks = missing[start : start + _CACHE // _BLOCK]
            rows = (served + blocks[:, None]) * _BLOCK + np.arange(_BLOCK)
            ratio = min(_SPARE_REACH * reach / nearest[blocks].min() + _SERIES_ERROR, _RADIUS)
            good_to[blocks] = ratio * nearest[blocks]
            for power, term in enumerate(self._coefficients(self.events[rows], self.pole[rows], _order(ratio))):
                series[blocks, power] = term.sum(axis=1)
            good_to[blocks[~np.isfinite(series[blocks].sum(axis=1))]] = np.nan  # It overflows, and is never used.
        far &= good_to >= reach
        near = (served + np.flatnonzero(~far)[:, None]) * _BLOCK + np.arange(_BLOCK)
        rest = np.append(near, np.arange(whole * _BLOCK, stop))
        total = series.compress(far, axis=0).sum(axis=0)
        total[: len(self._running)] += self._running[:, served * _BLOCK]
        return total if served or far.any() else None, rest

    def _guess(self, problems: _Problems, sums: Array, nearest: Array) -> Array:
        """Return a first |λ| for each problem, from its `_expansion`."""
        estimate, variance = sums[:2]
        if problems.threshold is not None:
            x = np.sqrt(problems.threshold / variance)
            by_series = series_multiplier(problems.side * x, *(sums[2:] / variance))
            return np.asarray(np.where(x < nearest, np.abs(by_series), x))
        # This is the λ of one row with the same estimate and variance, which with no censoring is exact.
        target = problems.target
        assert target is not None
        if self.binomial:
            reach = np.expm1(-estimate) * (1 - np.expm1(estimate) / np.expm1(target))
        else:
            reach = estimate * (1 - estimate / target)
        return np.asarray(np.maximum(np.fmin(np.abs(reach), 1 / VANISHED), VANISHED * target) / variance)

    def _by_terms(self, problems: _Problems, margin: float = 3.0) -> TiltSolutions:
        """Solve the first problem, and as many more as are cheap, by summing their terms."""
        first = int(problems.length[0])
        sums, nearest = self._expansion(problems.length, problems.added)
        guess = self._guess(problems, sums, nearest)
        reach = margin * float(guess.max())
        series, earlier = self._earlier(first, reach + float(np.max(problems.shift())))
        sizes = len(earlier) + problems.length - first
        total = np.add.accumulate(sizes)
        if total[-1] > _SMALL_TABLE or series is not None:
            kept = slice(max(int(total.searchsorted(_MOST_TERMS, side="right")), 1))
            problems, guess, nearest = problems.take(kept), guess[kept], nearest[kept]
        # Each problem sums a leading part of these rows. The first is empty, so that no part is.
        rows = np.append(earlier, np.arange(first, problems.length[-1]))
        events = np.append(0.0, self.events[rows])
        pole = np.append(np.finfo(float).max, self.pole[rows])

        def evaluate(lam: Array, which: Array) -> tuple[Array, Array, Array]:
            mu = lam - problems.shift(which)
            sums = _leading_sums(events, pole, sizes[which] + 1, mu, self.binomial)
            if series is not None:
                sums += _series_at(series, mu)
            return self._with_added(None if problems.added is None else problems.added.take(which), mu, sums)[1:]

        bound = np.where(problems.side > 0, nearest, np.inf)
        if series is not None:
            bound = np.minimum(bound, reach)
        if problems.target is None:
            found = search(evaluate, problems.side, bound, guess, threshold=problems.threshold)
        else:
            found = search(evaluate, problems.side, bound, guess, target=problems.target, precision=TEST_PRECISION)
        if series is not None and np.abs(found.lam).max() > 0.999 * reach:  # λ wants to go where the series fails.
            return self._by_terms(problems, 8 * margin)
        return found

    def _by_series(self, problems: _Problems, centre: float) -> TiltSolutions:
        """Solve the leading problems by series about μ = `centre`, for as long as μ stays near it."""
        first = int(problems.length[0])
        usable = (self.nearest[problems.length] > centre) & (problems.length < first + _LONG_RUN)
        if problems.added is not None:
            usable &= problems.added.pole > centre + problems.shift()
        problems = problems.take(slice(_leading(usable)))
        if not first or not len(problems.length):
            return _NOTHING
        leeway = 0.5 * abs(centre) + 2 / math.sqrt(self._running[1, first] * self.unit)
        series, earlier = self._earlier(first - 1, abs(centre) + leeway)
        rows = np.append(earlier, np.arange(first - 1, problems.length[-1]))
        last_row: Array = len(earlier) + problems.length - first

        # θ, dθ/dλ and W / 2 at the centre show how far each λ is from it, and so how many terms are needed.
        at_centre = terms(self.events[rows], self.pole[rows], np.array(centre), self.binomial)
        base = np.array([np.add.accumulate(part).take(last_row) for part in at_centre])
        if series is not None:
            base += _series_at(series, centre)
        delta = self._newton_step(problems, self._with_added(problems.added, np.full(len(last_row), centre), base))
        distance = self.nearest[problems.length] - centre
        count = _leading(1.3 * np.abs(delta) <= np.minimum(_RADIUS * distance, leeway))
        if not count:
            return _NOTHING
        problems = problems.take(slice(count))
        delta, distance, last_row = delta[:count], distance[:count], last_row[:count]
        theta, _, half = base[:, :count]
        ratio = min(_RADIUS, 2 * float(np.abs(delta / distance).max()) + 1e-7)
        order = _order(ratio, min(ratio * distance[0] / (abs(centre) + TINY), 1.0))

        unit = float(distance[-1])
        rows = rows[: last_row[-1] + 1]
        own = taylor(self.events[rows], self.pole[rows] - centre, unit, self.binomial, order)
        coefficients = [np.add.accumulate(part).take(last_row) for part in own]
        if series is not None:
            recentred = (_CHOOSE * centre ** np.maximum(_POWERS - _POWERS[:, None], 0)) @ series * unit**_POWERS
            for part, earlier_part in zip(coefficients, recentred[1:], strict=False):
                part += earlier_part

        for _ in range(_SERIES_STEPS):
            z = delta / unit
            # θ's rise from the centre over z; dθ/dz; and ∫ (λ − centre) dθ over z delta.
            rise, slope, area = _SUMS[:, :order] @ _times_powers(coefficients, z)
            sums = np.array([theta + rise * z, slope / unit, half + (centre * rise + area * delta) * z])
            found = self._with_added(problems.added, centre + delta, sums)
            step = self._newton_step(problems, found)
            scale = np.minimum(np.abs(found.lam) + 1e-4 * leeway, distance)
            if problems.added is not None:
                scale = np.minimum(scale, problems.added.pole - found.lam)
            settled = np.abs(step) <= (TEST_PRECISION if problems.threshold is None else LIMIT_PRECISION) * scale
            if settled.all():
                break
            delta = np.where(settled, delta, delta + step)
        within = np.abs(found.lam - problems.shift() - centre) <= np.minimum(ratio * distance, leeway)
        count = _leading(settled & within & (found.lam * problems.side >= 0))
        return TiltSolutions(*(values[:count] for values in found))

    def _with_added(self, added: Added | None, mu: Array, sums: Array) -> TiltSolutions:
        """Turn the table's θ, dθ/dμ and W / 2 at μ into each problem's own."""
        if added is None:
            return TiltSolutions(mu, sums[0], sums[1], 2 * sums[2])
        lam, half = mu, sums[2]
        if added.shift is not None:
            lam, half = mu + added.shift, np.maximum(half + (added.shift * sums[0] - added.area), 0.0)
        theta, slope, own_half = terms(added.events, added.pole, lam, self.binomial)
        return TiltSolutions(lam, sums[0] + theta, sums[1] + slope, 2 * (half + own_half))

    @staticmethod
    def _newton_step(problems: _Problems, at: TiltSolutions) -> Array:
        """Return the step in λ toward the target θ, or toward the threshold on the scale of √W."""
        if problems.threshold is None:
            return np.asarray((problems.target - at.theta) / at.slope)
        root = np.sqrt(at.statistic)
        return np.asarray((np.sqrt(problems.threshold) - root) * root / (at.lam * at.slope))

    def _solve(self, problems: _Problems) -> TiltSolutions:
        """Solve the problems in order, each run starting from the λ at which the last one ended."""
        is_small = problems.length.sum() <= _SMALL_TABLE
        short_run = len(problems.length) if is_small else _SHORT_RUN
        pieces: list[TiltSolutions] = []
        done = 0
        run = 0  # How many problems to try by series next.
        while done < len(problems.length):
            first = problems.length[done]
            jumped = not is_small and first > _SHORT_RUN and (not done or first > problems.length[done - 1] + _BLOCK)
            if run and not jumped:
                centre = float(pieces[-1].lam[-1] - problems.shift(done - 1))
                piece = self._by_series(problems.take(slice(done, done + run)), centre)
                run = min(4 * len(piece.lam), _LONG_RUN) if len(piece.lam) >= _WORTH_A_SERIES else 0
            else:  # Deep in the table, one problem is enough to give a series its centre.
                piece = self._by_terms(problems.take(slice(done, done + (1 if jumped else short_run))))
                run = 8 * _SHORT_RUN
            if len(piece.lam):
                pieces.append(piece)
                done += len(piece.lam)
        return pieces[0] if len(pieces) == 1 else TiltSolutions(*map(np.concatenate, zip(*pieces, strict=True)))

    def limits(self, length: Array, threshold: Array, added: Added | None = None) -> Array:
        """Return the (2, p) lower and upper limits of p problems, whose lengths do not decrease."""
        threshold = threshold / self.unit
        added = self._in_units(added)
        limits = np.empty((2, len(length)))
        hard = np.empty(len(length), dtype=bool)
        for start in range(0, len(length), _CACHE):
            part = slice(start, start + _CACHE)
            sums, nearest = self._expansion(length[part], None if added is None else added.take(part))
            estimate, variance = sums[:2]
            x = np.sqrt(threshold[part] / variance)
            hard[part] = ~(x < _CLOSED_FORM * nearest)
            if hard[part].all():
                continue
            odd, even = series_limit(x, *(sums[2:] / variance))
            middle = estimate + variance * even
            odd *= variance
            np.subtract(middle, odd, out=limits[0, part])
            np.add(middle, odd, out=limits[1, part])
        hard = np.flatnonzero(hard)
        for start in range(0, len(hard), _MOST_PROBLEMS):
            own = hard[start : start + _MOST_PROBLEMS]
            limits[:, own] = self._solved_limits(
                length[own], threshold[own], None if added is None else added.take(own)
            )
        return limits

    def _solved_limits(self, length: Array, threshold: Array, added: Added | None) -> Array:
        """Solve a small table in one batch, and a large one a side at a time."""
        upper = _Problems(length, self._with_area(length, added), np.ones(len(length)), threshold, None)
        if 2 * length.sum() <= _SMALL_TABLE:
            both = upper.take(np.arange(len(length)).repeat(2))
            both.side[::2] = -1
            limits = self._solve(both).at_threshold(threshold.repeat(2)).reshape(-1, 2).T
        else:
            sides = upper._replace(side=-upper.side), upper
            limits = np.array([self._solve(own).at_threshold(threshold) for own in sides])
        return np.maximum(limits, 0.0)

    def statistics(self, length: Array, target: Array, added: Added | None = None) -> tuple[Array, Array]:
        """Return the W of each problem at its positive θ, and its estimate."""
        added = self._in_units(added)
        estimate = self._expansion(length, added)[0][0]
        side = np.where(target > estimate, 1.0, -1.0)
        problems = _Problems(length, self._with_area(length, added), side, None, target)
        return self._solve(problems).at_target(target) * self.unit, estimate
