"""The hazard tilt for every prefix of a risk table, in near-linear time. See "Whole curves" in docs/methods.md.

Prefix k is the problem with g = 1 on the first k rows. Its θ is a sum of terms that are analytic in λ, and λ changes
little from one prefix to the next. So a long run of prefixes is solved from running sums of Taylor coefficients about
one λ, and only short runs, where λ moves fast, term by term. Blocks of earlier rows whose poles are far from λ enter
either method through their power series about 0.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import comb

from elsurv._core import Array
from elsurv._core.tilt import room, search_many, terms

_BLOCK = 256
_RADIUS = 0.2  # Series are used within this share of the distance to their nearest pole,
_TERMS = 18  # where this many terms leave an error below 1e-13.
_SHORT, _LONG = 96, 16384  # The longest runs solved term by term, and by series.
_POWERS = np.arange(_TERMS + 1)
_CHOOSE = comb(_POWERS, _POWERS[:, None])


class _Goal(NamedTuple):
    """For each prefix from `first`, a threshold for W on one side, or else one target for θ."""

    first: int
    side: int
    thresholds: Array | None
    target: float

    def on(self, start: int, stop: int) -> Array | None:
        return None if self.thresholds is None else self.thresholds[start - self.first : stop - self.first]


def _coefficients(events: Array, slack: Array, unit: float, binomial: bool) -> Iterator[Array]:
    """Yield each row's Taylor coefficients of x in (λ − λ₀) / unit, from the first power on."""
    near = unit / slack
    if not binomial:
        term = events / slack
        while True:
            term = term * near
            yield term
    # These are (slack⁻ᵖ − (slack + d)⁻ᵖ) / p, by a recurrence that does not cancel.
    far = unit / (slack + events)
    term = carry = near * events / (slack + events)
    for power in range(1, _TERMS + 1):
        yield term / power
        carry = carry * far
        term = term * near + carry


def _series_at(series: Array, lam: Array | float) -> tuple[Array, Array, Array]:
    """Return θ, its derivative and W / 2, from θ's power series about 0."""
    slope = series * _POWERS
    return polyval(lam, series), polyval(lam, slope[1:]), lam * polyval(lam, slope / (_POWERS + 1))


class Prefixes:
    """Row k of each result is for the prefix that ends with row k."""

    def __init__(self, events: Array, at_risk: Array, binomial: bool) -> None:
        self.scale = math.sqrt(at_risk.min() * at_risk.max())  # Keeps high powers of the counts in range.
        self.events, self.pole = events / self.scale, room(events, at_risk, binomial) / self.scale
        self.binomial = binomial
        x, slope, _ = terms(self.events, self.pole, np.zeros(1), binomial)
        self.estimate, self.variance = np.cumsum(x), np.cumsum(slope)
        self.nearest = np.minimum.accumulate(self.pole)

    @functools.cached_property
    def _blocks(self) -> tuple[Array, Array]:
        """Each whole block's power series about 0, and its nearest pole."""
        size = len(self.events) // _BLOCK * _BLOCK
        events, pole = self.events[:size].reshape(-1, _BLOCK), self.pole[:size].reshape(-1, _BLOCK)
        series = np.empty((len(events), _TERMS + 1))
        for start in range(0, len(events), 64):
            part = slice(start, start + 64)
            ratio = events[part] / pole[part]
            series[part, 0] = (np.log1p(ratio) if self.binomial else ratio).sum(axis=1)
            for power, term in zip(
                _POWERS[1:], _coefficients(events[part], pole[part], 1, self.binomial), strict=False
            ):
                series[part, power] = term.sum(axis=1)
        return series, np.where(np.isfinite(series).all(axis=1), pole.min(axis=1), 0)

    def _before(self, start: int, reach: float) -> tuple[Array | None, Array]:
        """Split the rows before `start` into one series, good while |λ| ≤ `reach`, and the rows that are left."""
        whole = start // _BLOCK
        if not whole:
            return None, np.arange(start)
        series, pole = (part[:whole] for part in self._blocks)
        far = pole * _RADIUS > reach
        rows = (np.flatnonzero(~far)[:, None] * _BLOCK + np.arange(_BLOCK)).ravel()
        return series[far].sum(axis=0) if far.any() else None, np.append(rows, np.arange(whole * _BLOCK, start))

    def _by_terms(self, start: int, stop: int, goal: _Goal, margin: float = 3.0) -> tuple[Array, Array, Array]:
        """Solve the prefixes from `start`, as far as `stop` if that is cheap."""
        stop = min(stop, start + _SHORT)
        thresholds, variance = goal.on(start, stop), self.variance[start:stop]
        if thresholds is None:
            gap = goal.target - self.estimate[start:stop]
            side, guess = np.where(gap > 0, 1.0, -1.0), np.maximum(np.abs(gap), 1e-13 * goal.target) / variance
        else:
            side, guess = np.full(stop - start, float(goal.side)), np.sqrt(thresholds / variance)
        reach = margin * float(guess.max())
        series, earlier = self._before(start, reach)
        count = min(stop - start, 1 + 50_000 // (len(earlier) + _SHORT))
        rows = np.append(earlier, np.arange(start, start + count))
        events, pole = self.events[rows], self.pole[rows]
        included = rows <= np.arange(start, start + count)[:, None]

        def evaluate(lam: Array, which: Array) -> tuple[Array, Array, Array]:
            mask = included[which]
            theta, slope, half = (a.sum(axis=1) for a in terms(events * mask, pole, lam[:, None] * mask, self.binomial))
            if series is not None:
                theta, slope, half = np.array(_series_at(series, lam)) + np.array([theta, slope, half])
            return theta, slope, 2 * half

        bound = np.where(side[:count] > 0, self.nearest[start : start + count], np.inf)
        if series is not None:
            bound = np.minimum(bound, reach)
        target = np.full(count, goal.target) if thresholds is None else None
        found = search_many(evaluate, side[:count], bound, guess[:count], thresholds, target)
        if series is not None and np.abs(found[0]).max() > 0.999 * reach:
            return self._by_terms(start, stop, goal, 8 * margin)
        return found

    def _by_series(self, start: int, stop: int, goal: _Goal, centre: float) -> tuple[Array, Array, Array]:
        """Solve the prefixes from `start` by a series about `centre`, for as long as λ stays near it."""
        stop = start + int((-self.nearest[start:stop]).searchsorted(-centre))
        if stop == start:
            return np.empty(0), np.empty(0), np.empty(0)
        leeway = 0.5 * abs(centre) + 2 / math.sqrt(self.variance[start] * self.scale)
        series, earlier = self._before(start, abs(centre) + leeway)
        events, pole = (np.append(a[earlier], a[start:stop]) for a in (self.events, self.pole))
        known = len(earlier)
        base = np.zeros(3) if series is None else _series_at(series, centre)
        parts = zip(terms(events, pole, np.array(centre), self.binomial), base, strict=True)
        theta, slope, half = (np.cumsum(part)[known:] + far for part, far in parts)
        thresholds = goal.on(start, stop)

        def newton(lam: Array | float, theta: Array, slope: Array, half: Array) -> Array:
            if thresholds is None:
                return (goal.target - theta) / slope
            root = np.sqrt(2 * half)
            step: Array = (np.sqrt(thresholds[: len(root)]) - root) * root / (lam * slope)
            return step

        delta = newton(centre, theta, slope, half)
        distance = self.nearest[start:stop] - centre
        count = _leading(np.abs(delta) * 1.3 <= np.minimum(_RADIUS * distance, leeway))
        if not count:
            return np.empty(0), np.empty(0), np.empty(0)
        delta, distance, theta, half = delta[:count], distance[:count], theta[:count], half[:count]
        ratio = min(_RADIUS, 2 * float(np.abs(delta / distance).max()) + 1e-7)
        order, unit = min(_TERMS, math.ceil(math.log(1e-13) / math.log(ratio))), float(distance[-1])
        shifted = np.zeros(_TERMS + 1)
        if series is not None:
            shifted = (_CHOOSE * centre ** np.maximum(_POWERS - _POWERS[:, None], 0)) @ series * unit**_POWERS
        rows = _coefficients(events[: known + count], pole[: known + count] - centre, unit, self.binomial)
        taylor = [np.cumsum(next(rows))[known:] + shifted[power] for power in range(1, order + 1)]
        for _ in range(8):
            z = delta / unit
            rise, slope, area = np.zeros((3, count))
            for power in range(order, 0, -1):
                term = taylor[power - 1]
                rise, slope, area = (
                    (rise + term) * z,
                    slope * z + power * term,
                    (area + term * (power / (power + 1))) * z,
                )
            lam, value, reached = centre + delta, theta + rise, half + centre * rise + area * delta
            step = newton(lam, value, slope / unit, reached)
            settled = np.abs(step) <= 1e-6 * np.minimum(np.abs(lam) + 1e-4 * leeway, distance)
            if settled.all():
                break
            delta = np.where(settled, delta, delta + step)
        good = settled & (np.abs(delta) <= np.minimum(ratio * distance, leeway)) & (lam * goal.side >= 0)
        count = _leading(good)
        return lam[:count], value[:count], 2 * reached[:count]

    def _run(self, start: int, stop: int, goal: _Goal) -> Array:
        pieces: list[tuple[Array, Array, Array]] = []
        length = 0
        while start < stop:
            if length and stop - start > 4:
                piece = self._by_series(start, min(stop, start + length), goal, float(pieces[-1][0][-1]))
                length = min(4 * len(piece[0]), _LONG) if len(piece[0]) >= 16 else 0
            else:
                # Deep in the table, one prefix is enough to give the series its centre.
                alone = not pieces and start > _SHORT // 2 and stop - start > 4
                piece, length = self._by_terms(start, start + 1 if alone else stop, goal), 8 * _SHORT
            if len(piece[0]):
                pieces.append(piece)
                start += len(piece[0])
        return np.hstack([np.array(piece) for piece in pieces])

    def _solve(self, rows: Array, side: int, thresholds: Array | None, target: float) -> Array:
        """Return λ, θ and W for increasing `rows`. Gaps between rows are filled in where that is cheaper."""
        found = []
        edges = [0, *(np.flatnonzero(np.diff(rows) > 4 * _BLOCK) + 1), len(rows)]
        for run in map(slice, edges[:-1], edges[1:]):
            own = rows[run]
            filled = None if thresholds is None else np.repeat(thresholds[run], np.diff(own, append=own[-1] + 1))
            solved = self._run(int(own[0]), int(own[-1]) + 1, _Goal(int(own[0]), side, filled, target))
            found.append(solved if len(own) == solved.shape[1] else solved[:, own - own[0]])
        return np.hstack(found)

    def limit(self, rows: Array, side: int, thresholds: Array) -> Array:
        """Return the θ on one side at which each prefix's W is its threshold."""
        thresholds = np.maximum(thresholds, 1e-14) / self.scale
        lam, theta, statistic = self._solve(rows, side, thresholds, 0.0)
        limit: Array = np.maximum(theta + (thresholds - statistic) / (2 * lam), 0)
        return limit

    def statistic(self, rows: Array, target: float) -> Array:
        """Return each prefix's W at one positive θ."""
        lam, theta, statistic = self._solve(rows, 0, None, target)
        result: Array = np.maximum(statistic + 2 * lam * (target - theta), 0) * self.scale
        return result


def _leading(good: Array) -> int:
    """Count the true values before the first false one."""
    return len(good) if good.all() else int(good.argmin())
