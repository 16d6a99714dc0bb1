"""The attacker, and what must stay in doubt. The search and the verification both go by this.

The attacker is an outsider, or any one enterprise. They know

- every figure that is published, now or in an earlier release of the period, and so every sum;
- each variable's sign, where it has one. Where it has none, they know the others' figures to within
  their own size, as the p% rule assumes;
- the identities among the variables;
- their own contribution to every cell, and whether they are alone in it.

A *move* changes hidden cells and keeps every published sum. An attacker who cannot refute it cannot
tell the true table from the moved one. For each attacker, there must be moves that

- raise each sensitive cell by p% of what the others contribute to it, and lower it by as much;
- make all the figures of an enterprise with several cells p% larger at once, and p% smaller.

A sum of hidden cells that one firm dominates fails the first: its cell can rise only as far as the
others can fall, and the second firm knows how little that is. A holding's sum fails the second.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from industrial_sae.publishing.confidentiality.contributions import NOBODY, Contributions, Owned
from industrial_sae.publishing.confidentiality.grid import Grid
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Flags, Floats, Integers

LEAST_PERCENT = 0.01  # so that no setting leaves a hidden cell exactly known
FLOOR = 0.1  # of a typical unit: the least that the others' part counts as
MOST_OF_ROOM = 0.5  # what a cell can surely give, whichever of its firms is looking


class Limits(NamedTuple):
    """[variable that changes, cell] how far a move can change each cell unrefuted."""

    low: Floats  # by anyone but the cell's leader
    high: Floats
    leader: Integers
    low_led: Floats  # by the leader
    high_led: Floats


class Way(NamedTuple):
    """How the variables of an identity change along with the one to protect."""

    changes: list[tuple[Contributions, float]]  # that one first
    limits: Limits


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

    def amount(self, cell: int, direction: int, part: float = 0) -> float:
        """How far a cell must move, for an attacker who contributes ``part`` to it."""
        own, size = self.own, self.own.size[cell]
        amount = self.share * max(size - part, FLOOR * min(own.typical, size))
        if direction * own.sign > 0:
            return float(amount)
        room = own.ranking.total[cell] - part + (own.sign == 0) * FLOOR * own.typical
        amount = min(amount, 0.999 * MOST_OF_ROOM * room)
        return float(amount) if amount > 1e-9 * size else 0.0

    def is_alone(self, enterprise: int, cell: int) -> bool:
        ranking = self.own.ranking
        return bool(ranking.leader[cell] == enterprise and ranking.enterprises[cell] == 1)

    @cached_property
    def claims(self) -> list[Claim]:
        cells = np.flatnonzero(self.sensitive).tolist()
        found = [Claim(cell, way) for cell in cells for way in (1, -1) if self.amount(cell, way)]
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
    rows = [_limits(grid, each, rate, is_own=not at) for at, (each, rate) in enumerate(changes)]
    return Way(changes, Limits._make(np.array(each) for each in zip(*rows, strict=True)))


def _limits(grid: Grid, of: Contributions, rate: float, is_own: bool) -> Limits:
    """Only inner cells have any: the rest are sums of them."""
    ranking, bounds = of.ranking, list[Floats]()
    for known, free in ((ranking.second, True), (ranking.first, ranking.enterprises > 1)):
        room, endless = np.maximum(ranking.total - known, 0), np.full(grid.size, np.inf)
        if of.sign:
            fall, rise = (room, endless) if of.sign * rate > 0 else (endless, room)
        else:
            fall = rise = room + FLOOR * of.typical if is_own else endless
        for side in (-fall, rise):
            side = np.where(free, side / abs(rate), 0)
            bounds.append(np.where(grid.is_inner, side, np.inf if len(bounds) % 2 else -np.inf))
    return Limits(bounds[0], bounds[1], ranking.leader, bounds[2], bounds[3])
