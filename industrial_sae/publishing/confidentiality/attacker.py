"""The attacker, and what must stay in doubt. The search and the verification both go by this.

The attacker is an outsider, or any one enterprise. They know

- every figure that is published, now or in an earlier release of the period, and so every sum;
- each variable's sign, where it has one. Where it has none, they know the others' figures to within
  their own size, as the p% rule assumes;
- the identities among the variables;
- their own contribution to every cell, and whether they are alone in it.

A *move* changes hidden cells and keeps every published sum. An attacker who cannot refute it cannot
tell the true table from the moved one. There must be moves, in both directions, that

- change each sensitive cell by p%, for an outsider;
- change it by enough to leave every other firm in it p% in doubt, for each enterprise;
- change all the figures of an enterprise with several cells by p% at once, for each other one.

A sum of hidden cells that one firm dominates fails the second: its cell can rise only as far as the
others can fall, and the second firm knows how little that is. A holding's sum fails the third.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from industrial_sae.publishing.confidentiality.contributions import (
    NOBODY,
    Contributions,
    Owned,
    part_of,
)
from industrial_sae.publishing.confidentiality.grid import Grid
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Flags, Floats, Integers

LEAST_PERCENT = 0.01  # so that no setting leaves a hidden cell exactly known
FLOOR = 0.1  # of a typical unit: the least that the others' part counts as
OUTSIDER = -2  # as an attacker; NOBODY is any enterprise that is first or second in no cell
MOST_OF_ROOM = 0.5  # what a cell can surely give, whichever of its firms is looking


class Limits(NamedTuple):
    """[row, cell] how far a move can change each cell unrefuted.

    Each variable that changes has two rows, for the cell's largest enterprise and its second.
    """

    low: Floats  # by anyone but those two
    high: Floats
    leader: Integers  # the row's enterprise
    low_led: Floats  # by that one
    high_led: Floats


class Way(NamedTuple):
    """How the variables of an identity change along with the one to protect."""

    changes: list[tuple[Contributions, float]]  # that one first
    limits: Limits
    outside: Limits  # for an outsider

    def limits_for(self, attacker: int) -> Limits:
        return self.outside if attacker == OUTSIDER else self.limits


class Demand(NamedTuple):
    """Bounds on the change of a few cells."""

    cells: Integers
    low: Floats
    high: Floats

    @property
    def scale(self) -> float:
        return float(max(self.low.max(), -self.high.min()))


class Claim(NamedTuple):
    cell: int  # the sensitive one that it is for
    direction: int
    holding: int = NOBODY  # the enterprise whose figures all change, if any
    demand: Demand | None = None  # of that


class Move(NamedTuple):
    cells: Integers
    change: Floats
    way: int


@dataclass(frozen=True)
class Problem:
    """One variable's table."""

    grid: Grid
    units: Owned
    own: Contributions
    ways: list[Way]
    open: Flags  # has enterprises, and is not public already
    sensitive: Flags
    p_percent: float

    @property
    def share(self) -> float:
        return max(self.p_percent, LEAST_PERCENT) / 100

    def range(self, cell: int, direction: int, part: float = 0) -> float:
        """p% of what is left of a cell without ``part``, as far as the sign allows."""
        own, size = self.own, self.own.size[cell]
        amount = self.share * max(size - part, FLOOR * min(own.typical, size))
        if direction * own.sign > 0:
            return float(amount)
        room = own.ranking.total[cell] - part + (own.sign == 0) * FLOOR * own.typical
        amount = min(amount, 0.999 * MOST_OF_ROOM * room)
        return float(amount) if amount > 1e-9 * size else 0.0

    def doubt(self, cell: int, direction: int, attacker: int) -> float:
        """How far a cell must move for this attacker: never further than for an outsider.

        Away from zero, the other firms of the cell already stand between its total and the largest.
        """
        ranking, units = self.own.ranking, self.units
        if attacker == OUTSIDER:
            return self.range(cell, direction)
        if attacker == NOBODY:
            whole, part = self.range(cell, direction), ranking.third[cell]
        elif ranking.leader[cell] == attacker and ranking.enterprises[cell] == 1:
            return 0.0
        else:
            part = part_of(
                attacker, cell, units.owner, units.cell, self.own.values, self.grid.above
            )
            whole = self.range(cell, direction, part)
        first, second = ranking.first, ranking.second
        if direction * self.own.sign <= 0 or not first[cell]:
            return whole
        victim = (second if ranking.leader[cell] == attacker else first)[cell]
        others = ranking.total[cell] - victim - part
        needed = min(self.share * victim - others, whole)
        return float(needed) if needed > 1e-9 * whole else 0.0

    @cached_property
    def claims(self) -> list[Claim]:
        cells = np.flatnonzero(self.sensitive).tolist()
        found = [Claim(cell, way) for cell in cells for way in (1, -1) if self.range(cell, way)]
        return found + list(self._holdings())

    def _holdings(self) -> Iterator[Claim]:
        units, own, ranking = self.units, self.own, self.own.ranking
        exposed = self.sensitive & self.grid.is_inner & own.dominated
        owners = np.unique(units.owner[exposed[units.cell] & ~units.waived])
        starts, ends = (np.searchsorted(units.owner, owners, side) for side in ("left", "right"))
        for owner, first, end in np.stack([owners, starts, ends])[:, ends - starts > 1].T.tolist():
            cells, place = np.unique(units.cell[first:end], return_inverse=True)
            values = own.values[first:end]
            net, gross = (sum_by(place, each, len(cells)) for each in (values, np.abs(values)))
            # Whoever is the largest other firm in a cell, none of that firm's part can give way.
            other = np.where(
                ranking.leader[cells] == owner, ranking.second[cells], ranking.first[cells]
            )
            rest = np.maximum(ranking.total[cells] - gross - other, 0)
            short = np.minimum(self.share, 0.999) * np.abs(net) - rest
            if len(cells) == 1 or not (short[exposed[cells]] > 0).any():
                continue
            cell = int(cells[np.where(exposed[cells], short, -np.inf).argmax()])
            # A third firm could be larger than it is, so only a firm or two pin a cell from above.
            beyond = np.where(ranking.enterprises[cells] > 2, np.inf, 0) if own.sign else rest
            below, above = (beyond, rest) if own.sign < 0 else (rest, beyond)
            for direction in (1, -1):
                change = (
                    direction
                    * min(self.share, 0.999 * MOST_OF_ROOM if direction < 0 or not own.sign else 1)
                    * net
                )
                low, high = change - below, change + above
                if own.sign:  # further is as good
                    (high if direction * own.sign > 0 else low)[:] = direction * own.sign * np.inf
                if (demand := Demand(cells, low, high)).scale > 0:
                    yield Claim(cell, direction, owner, demand)


def way_of(grid: Grid, changes: list[tuple[Contributions, float]]) -> Way:
    inside, outside = [], []
    for at, (of, rate) in enumerate(changes):
        ranking = of.ranking
        nothing, first, second, third = (
            _bounds(grid, of, rate, not at, known)
            for known in (np.zeros(grid.size), ranking.first, ranking.second, ranking.third)
        )
        first[:, grid.is_inner & (ranking.enterprises == 1)] = 0
        inside += [(*third, ranking.leader, *first), (*third, ranking.runner, *second)]
        outside.append((*nothing, ranking.leader, *first))
    limits = (Limits._make(map(np.array, zip(*rows, strict=True))) for rows in (inside, outside))
    return Way(changes, *limits)


def _bounds(grid: Grid, of: Contributions, rate: float, is_own: bool, known: Floats) -> Floats:
    """[2, cell] the least and greatest change that leaves room for a known contribution."""
    room, endless = np.maximum(of.ranking.total - known, 0), np.full(grid.size, np.inf)
    if of.sign:
        fall, rise = (room, endless) if of.sign * rate > 0 else (endless, room)
    else:
        fall = rise = room + FLOOR * of.typical if is_own else endless
    # Only inner cells have any: the rest are sums of them.
    return np.where(grid.is_inner, [-fall, rise], [-endless, endless]) / abs(rate)
