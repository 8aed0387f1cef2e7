"""From samples and estimands to the stacked rows of a hazard integral.

The conventions for jumps of 1, and for groups with no events, are applied here.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._core import Array
from elsurv._core.hazard import HazardIntegral
from elsurv._data import estimand
from elsurv._data.sample import Sample, arms, split
from elsurv._data.settings import check_independent, check_size
from elsurv._data.table import RiskTable, risk_table
from elsurv._errors import in_groups, warn
from elsurv.estimands import _RankWeight


class Cell:
    """One group within one stratum, with the estimands that weigh its jumps."""

    def __init__(self, sample: Sample, parts: Sequence[Any], stratum: int, last_as_event: bool) -> None:
        self.sample, self.parts, self.stratum = sample, parts, stratum
        self.table = risk_table(sample)
        if last_as_event:
            self.table.events[-1] = self.table.at_risk[-1]
        self.rival: RiskTable | None = None
        self.pooled = self.table
        self.widths: list[int] = []

    def _rank_weight(self, part: _RankWeight, times: Array, own: Array) -> Array:
        rival = 0.0 if self.rival is None else self.rival.at_risk_at(times)
        total = own + rival
        weight: Array = (part._weight(times, total, self.pooled) * (own * rival / total))[:, None]
        return weight

    def g(self, times: Array, at_risk: Array) -> Array:
        """Return the estimands at times in the data."""
        blocks = []
        for part in self.parts:
            if isinstance(part, _RankWeight):
                blocks.append(self._rank_weight(part, times, at_risk))
                estimand.check_finite(blocks[-1], times)
            elif len(times):
                blocks.append(estimand.evaluate(part, times))
            else:
                blocks.append(estimand.evaluate(part, self.table.time[-1:], finite=False)[:0])
        self.widths = [block.shape[1] for block in blocks]
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def unseen(self, landmark: float | None) -> "Rows":
        """Return a row with no events for each time at which one could be placed."""
        knots = estimand.horizons(self.parts)
        if self.rival is not None:
            knots = np.concatenate([knots, self.rival.time])
        times = self.table.candidates(landmark, knots)
        at_risk = self.table.at_risk_at(times)
        times, at_risk = times[at_risk > 0], at_risk[at_risk > 0]
        blocks = [
            self._rank_weight(part, times, at_risk)
            if isinstance(part, _RankWeight)
            else estimand.probe(part, times, width)
            for part, width in zip(self.parts, self.widths, strict=True)
        ]
        g = np.hstack(blocks)
        return Rows(times, np.zeros(len(times)), at_risk, g, self.stratum).take(np.isfinite(g).all(axis=1))

    def observed(self) -> "Rows":
        time, events, at_risk = self.table[:3]
        rows = events.nonzero()[0]
        if len(rows) < len(time):
            time, events, at_risk = time[rows], events[rows], at_risk[rows]
        return Rows(time, events, at_risk, self.g(time, at_risk), self.stratum)


class Rows(NamedTuple):
    time: Array
    events: Array
    at_risk: Array
    g: Array
    stratum: Any
    """One code for all the rows, or an array of them."""

    def take(self, rows: Array | slice) -> "Rows":
        stratum = self.stratum if isinstance(self.stratum, int) else self.stratum[rows]
        return Rows(self.time[rows], self.events[rows], self.at_risk[rows], self.g[rows], stratum)

    def strata(self) -> Array:
        return np.broadcast_to(self.stratum, len(self.time))


def _join(pieces: Sequence[Rows]) -> Rows:
    if len(pieces) == 1:
        return pieces[0]
    time, events, at_risk, g = (np.concatenate([piece[i] for piece in pieces]) for i in range(4))
    return Rows(time, events, at_risk, g, np.concatenate([piece.strata() for piece in pieces]))


def cheapest(gain: Array) -> set[int]:
    """Pick the candidates that move θ up and down most for their cost, and the latest among equals."""
    picks = set()
    for signed in (gain, -gain):
        if len(signed) and signed.max() > 0:
            picks.add(int(np.flatnonzero(signed >= signed.max() * (1 - 1e-14))[-1]))
    return picks


class Group:
    """One group's rows over all its strata. `rows.g` is 0 wherever a jump is not tilted."""

    def __init__(self, cells: Sequence[Cell], binomial: bool, landmark: float | None, who: str) -> None:
        rows = _join([cell.observed() for cell in cells])
        g = rows.g
        check_size(g.shape[1], "components in the estimand")
        self.offset = np.zeros(g.shape[1])
        certain = (rows.events == rows.at_risk).nonzero()[0]
        if len(certain):
            held = g[certain]
            g[certain] = 0
        idle = ~g.any(axis=0)
        if len(certain) and held.any():
            ends = {cell.stratum: cell.table.time[-1] for cell in cells}
            early = rows.time[certain] < [ends[code] for code in rows.strata()[certain].tolist()]
            if (early := early & held.any(axis=1)).any():
                when = rows.time[certain][early].max()
                warn(
                    f"Everybody at risk{who} has the event at {when:.12g}, before others have entered. "
                    f"That jump of 1 is taken as known. To start after it, pass landmark={when:.12g}."
                )
            only = idle & held.any(axis=0)
            if only.any():
                warn(f"There are no survivors{who} at the only event time that the estimand covers.")
            g[certain] = np.where(only, held, 0)
            idle &= ~only
            if not binomial:
                self.offset = np.where(only, 0, held).sum(axis=0)
        if idle.any():
            unseen = _join([cell.unseen(landmark) for cell in cells])
            picks = sorted(set().union(*(cheapest(column / unseen.at_risk) for column in unseen.g.T[idle])))
            if picks:
                warn(
                    f"There are no events{who} in the range of the estimand. "
                    "The interval allows for unseen ones, at the time where they are hardest to rule out."
                )
                rows = _join([rows, unseen.take(np.array(picks))])
        self.rows = rows


class HazardRows:
    """The problem for the core, and the labels that its rows need in a result."""

    def __init__(
        self, cells: Sequence[Sequence[Cell]], groups: Sequence[Any], binomial: bool, landmark: float | None
    ) -> None:
        for own in cells:
            estimand.check_horizons(own[0].parts, estimand.largest_horizon([cell.table for cell in own]), landmark)
        whos = in_groups(groups)
        stacked = [Group(own, binomial, landmark, who) for own, who in zip(cells, whos, strict=True)]
        self.by_group = [group.rows for group in stacked]
        self.names = estimand.component_names(cells[-1][0].parts, cells[-1][0].widths)
        events, at_risk, g = self.by_group[-1][1:4]
        offset = stacked[-1].offset
        if len(stacked) == 2:
            reference = self.by_group[0]
            if reference.g.shape[1] != g.shape[1]:
                raise ValueError(
                    f"`reference_estimand` has {reference.g.shape[1]} component(s) but `estimand` has {g.shape[1]}. "
                    "Give the same number in each."
                )
            events, at_risk = np.concatenate([reference.events, events]), np.concatenate([reference.at_risk, at_risk])
            g, offset = np.concatenate([-reference.g, g]), offset - stacked[0].offset
        if not (moves := g.any(axis=0)).all():
            raise ValueError(
                f"{self.names[int(moves.argmin())]} is 0 wherever subjects are at risk, so there is nothing to "
                "estimate. Check its times against those of the data; a rank weight needs both groups at risk at once."
            )
        used = np.flatnonzero(g[:, 0] != 0 if g.shape[1] == 1 else g.any(axis=1))
        # The rows in use are often one run, such as all those up to a horizon, and then need no copy.
        self.used = slice(used[0], used[-1] + 1) if used[-1] - used[0] + 1 == len(used) else used
        g = g[self.used]
        check_independent(g, self.names, "estimands")
        self.problem = HazardIntegral(events[self.used], at_risk[self.used], g, offset, binomial)
        if binomial and np.isnan(self.problem.estimate).any():
            raise ValueError(
                "Nobody survives in either group, so the binomial estimate is ∞ − ∞. "
                "Use likelihood='poisson', or an earlier horizon."
            )

    def jumps(self, x: Array) -> Array:
        """Return the jumps of all the rows, given the solution for those that are tilted."""
        jumps = np.concatenate([rows.events / rows.at_risk for rows in self.by_group])
        jumps[self.used] = self.problem.jumps(x)
        return jumps


def two_sample_cells(sample: Sample, parts: Sequence[Sequence[Any]], last_as_event: bool) -> list[list[Cell]]:
    """Split rows by stratum and group, and tell each cell what its rank weights need to know."""
    pools = any(isinstance(part, _RankWeight) and part._pools for own in parts for part in own)
    cells: list[list[Cell]] = [[], []]
    for stratum, rows in (split(sample, "strata") if "strata" in sample.extra else {0: sample}).items():
        pair = {i: Cell(arm, parts[i], stratum, last_as_event) for i, arm in enumerate(arms(rows)) if len(arm.time)}
        pooled = None
        if pools:
            pooled = risk_table(rows)
            for cell in pair.values() if last_as_event else ():
                last = int(pooled.time.searchsorted(cell.table.time[-1], side="right")) - 1
                pooled.events[last] += cell.table.at_risk[-1] - risk_table(cell.sample).events[-1]
        for i, cell in pair.items():
            cell.rival = pair[1 - i].table if len(pair) == 2 else None
            cell.pooled = cell.table if pooled is None else pooled
            cells[i].append(cell)
    return cells
