"""The attackers, and what must stay in doubt. The search and the verification both go by this.

Every attacker knows each figure that is published, now or in an earlier release of the period; each
variable's sign, where it has one; and the identities among the variables. Where there is no sign,
they know the others' figures to within their own size, as the p% rule assumes. Besides,

- an *enterprise* knows its own contribution to every cell, and whether it is alone in it;
- a *reader of the errors* knows each cell's predicted part, since that is what a CV is made of.

A *move* changes hidden cells and keeps every published sum. An attacker who cannot refute it cannot
tell the true table from the moved one. There must be moves, in both directions, that

- change each sensitive cell by p%, for an outsider;
- leave its largest answer p% in doubt, for a reader of the errors, or else errors are raised;
- change it by enough to leave every other firm in it p% in doubt, for each enterprise;
- change all the figures of an enterprise with several cells by p% at once, for each other one.

A sum of hidden cells that one firm dominates fails the third: its cell can rise only as far as the
others can fall, and the second firm knows how little that is. A holding's sum fails the fourth.

The other variables of an identity change along with a move, each at a rate: that is its *way*.
Where no way has room, the cell is safe once no published figure holds any part of it.

A count must move by a whole establishment instead, away from all and from none. Every attacker
knows how many establishments a cell has.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from industrial_sae.confidentiality.contributions import NOBODY, Contributions, Ranking
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Flags, Floats, Integers

LEAST_PERCENT = 0.01  # so that no setting leaves a hidden cell exactly known
FLOOR = 0.1  # of a typical unit: the least that the others' part counts as
# Attackers beside the enterprises. NOBODY is any enterprise that is first or second in no cell.
OUTSIDER, READER = -2, -3
MOST_OF_ROOM = 0.5  # what a cell can surely give, whichever of its firms is looking


class Limits(NamedTuple):
    """Limits say how far a move can change each cell unrefuted.

    Each variable that sets a limit has two rows, for the cell's largest enterprise and its second.
    """

    low: Floats  # [cell] by anyone but those
    high: Floats
    leader: Integers  # [row, cell] the row's enterprise
    low_led: Floats  # [row, cell] by that one
    high_led: Floats


class Way(NamedTuple):
    """A way gives the rates at which an identity's variables change with the one to protect."""

    rates: dict[int, float]  # by variable, that one first
    limits: dict[int, Limits]  # for READER and OUTSIDER, and under NOBODY for every enterprise


class Demand(NamedTuple):
    """A demand bounds the change that a move must make in a few cells."""

    cells: Integers
    low: Floats
    high: Floats

    @property
    def scale(self) -> float:
        """The largest change that the demand forces on a cell."""
        return float(max(self.low.max(), -self.high.min()))


class Claim(NamedTuple):
    """A claim says how far a sensitive cell must be able to move in one direction."""

    cell: int
    direction: int
    doubts: dict[int, float]  # how far it must move for each attacker; under NOBODY, for the rest
    of_stranger: float  # for an enterprise that has no part in it
    demand: Demand | None = None  # in place of that, where all of one enterprise's figures change


class Move(NamedTuple):
    """A move changes hidden cells and leaves everything published as it is."""

    cells: Integers
    change: Floats
    way: int


@dataclass(frozen=True)
class Problem:
    """A suppression problem holds one variable's cells, and says which need protection."""

    grid: Grid
    contributions: Contributions
    variable: int
    movable: dict[int, Contributions]  # what can move of each variable of its group
    identities: Floats  # [identity, variable of the group] which every way must keep
    open: Flags  # has enterprises, and is not public already
    sensitive: Flags
    in_table: Flags  # of a mere overlap of tables, only the firms need protection
    p_percent: float

    @property
    def share(self) -> float:
        """The p of the p% rule as a fraction, which is never zero."""
        return max(self.p_percent, LEAST_PERCENT) / 100

    @cached_property
    def claims(self) -> list[Claim]:
        """The claims of the sensitive cells and of enterprises with several cells, both ways."""
        cells, lacking, claims = np.flatnonzero(self.sensitive), self.contributions.lacking, []
        for direction in (1, -1):
            ranking = (lacking if lacking and direction > 0 else self.contributions).ranking
            leaders = np.column_stack([ranking.runner, ranking.leader])[cells].tolist()
            doubts = self._of_count(ranking) if lacking else self._doubts(direction)
            amounts = doubts[:, cells].T.tolist()
            for cell, (runner, leader), (stranger, *needed) in zip(
                cells.tolist(), leaders, amounts, strict=True
            ):
                # A cell without a second firm has NOBODY there, whose doubt comes last.
                if any(needed):
                    attackers = READER, OUTSIDER, runner, leader, NOBODY
                    claims.append(
                        Claim(cell, direction, dict(zip(attackers, needed, strict=True)), stranger)
                    )
        return claims if lacking else claims + list(self._holdings())

    def doubt(self, claim: Claim, attacker: int) -> float:
        """Return how far a claim's cell must move for this attacker."""
        if attacker in claim.doubts or claim.of_stranger == claim.doubts[NOBODY]:
            return claim.doubts.get(attacker, claim.of_stranger)
        first, end = self.contributions.units.owner.searchsorted((attacker, attacker + 1))
        has_part = claim.cell in self.grid.above[self.contributions.units.atom[first:end]]
        return claim.doubts[NOBODY] if has_part else claim.of_stranger

    def sums_around(self, claim: Claim) -> Flags:
        """Mark every cell that shares an atom with a claim.

        With all of those hidden, nothing tells of it.
        """
        cells = claim.demand.cells if claim.demand else [claim.cell]
        return self.grid.over(self.grid.covers[cells].sum(axis=0) > 0) & (
            self.contributions.ranking.enterprises > 0
        )

    def _range(self, direction: int, part: Floats | int = 0) -> Floats:
        """Return p% of what is left of each cell without ``part``, as far as the sign allows."""
        contributions = self.contributions
        amount = self.share * np.maximum(
            contributions.size - part, FLOOR * np.minimum(contributions.typical, contributions.size)
        )
        if direction * contributions.sign > 0:
            return amount
        room = (
            contributions.ranking.total
            - part
            + (contributions.sign == 0) * FLOOR * contributions.typical
        )
        amount = np.minimum(amount, 0.999 * MOST_OF_ROOM * room)
        return np.where(amount > 1e-9 * contributions.size, amount, 0)

    def _doubts(self, direction: int) -> Floats:
        """Return how far each cell must move for each attacker, as [attacker, cell].

        The attackers are a stranger, a reader, an outsider, the second firm, the first, and any
        other.
        """
        ranking, answers, whole = (
            self.contributions.ranking,
            self.contributions.answers,
            self._range(direction),
        )

        def beyond_others(most: Floats, victim: Floats, others: Floats) -> Floats:
            """Away from zero, the other firms already stand between the total and the victim."""
            needed = np.minimum(self.share * victim - others, most)
            needed = np.where(ranking.first > 0, needed * (needed > 1e-9 * most), most)
            if direction * self.contributions.sign > 0:
                return needed
            # In an overlap it is enough that they could hold more, and the victim less.
            return np.where(
                self.in_table,
                most,
                most * (others <= 1e-9 * most) if self.contributions.sign else needed,
            )

        first, second, total = ranking.first, ranking.second, ranking.total
        answer = np.maximum(answers.guarded, 0) * abs(self.contributions.sign) * self.in_table
        by_stranger = beyond_others(whole, first, total - first)
        by_leader = beyond_others(self._range(direction, first), second, total - first - second)
        return np.stack(
            [
                by_stranger,
                beyond_others(
                    np.minimum(whole, self.share * answer), answer, answers.total - answer
                ),
                whole * self.in_table,
                beyond_others(self._range(direction, second), first, total - first - second),
                by_leader * (ranking.enterprises > 1),
                beyond_others(whole, first, total - first - ranking.third),
            ]
        )

    def _of_count(self, falling: Ranking) -> Floats:
        """Return the ``_doubts`` of a count.

        The count of yes or of no must fall, as far as the other firms' answers can.
        """
        assert self.contributions.lacking
        first, second, total = falling.first, falling.second, falling.total
        others = self.contributions.ranking.total + self.contributions.lacking.ranking.total - total
        is_needed = (others <= total) | (others <= 1.5)

        def amount(known: Floats | int, largest_other: Floats) -> Floats:
            room = np.maximum(MOST_OF_ROOM * (total - known), largest_other)
            return np.where(is_needed & (room > 1e-6), 0.999 * np.minimum(room, 1), 0)

        whole = amount(0, first)
        by_leaders, by_any = (
            (amount(second, first), amount(first, second)),
            amount(falling.third, first),
        )
        return np.stack([by_any, 0 * whole, whole * self.in_table, *by_leaders, by_any])

    def _holdings(self) -> Iterator[Claim]:
        """Yield the claims that keep an enterprise's sum over several cells in doubt."""
        units, contributions, ranking = (
            self.contributions.units,
            self.contributions,
            self.contributions.ranking,
        )
        exposed = self.sensitive & self.grid.is_atom & contributions.dominated
        owners = np.unique(units.owner[exposed[units.atom] & ~units.waived])
        starts, ends = (np.searchsorted(units.owner, owners, side) for side in ("left", "right"))
        for owner, first, end in np.stack([owners, starts, ends])[:, ends - starts > 1].T.tolist():
            cells, place = np.unique(units.atom[first:end], return_inverse=True)
            values = contributions.values[first:end]
            net, gross = (
                sum_by(place, amounts, len(cells)) for amounts in (values, np.abs(values))
            )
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
            beyond = (
                np.where(ranking.enterprises[cells] > 2, np.inf, 0) if contributions.sign else rest
            )
            below, above = (beyond, rest) if contributions.sign < 0 else (rest, beyond)
            for direction in (1, -1):
                most = 0.999 * MOST_OF_ROOM if direction < 0 or not contributions.sign else 1
                change = direction * min(self.share, most) * net
                low, high = change - below, change + above
                if contributions.sign:  # further is as good
                    (high if direction * contributions.sign > 0 else low)[:] = (
                        direction * contributions.sign * np.inf
                    )
                if (demand := Demand(cells, low, high)).scale > 0:
                    doubts = {READER: 0, OUTSIDER: 0, owner: 0, NOBODY: demand.scale}
                    yield Claim(cell, direction, doubts, demand.scale, demand)


def way_of(grid: Grid, movable: dict[int, Contributions], rates: dict[int, float]) -> Way:
    """Work out the limits of a move in which each of these variables changes at its rate."""
    general: dict[int, list[Floats]] = {READER: [], OUTSIDER: [], NOBODY: []}
    leaders, led = [], []
    protected, *others = ((movable[at], rate) for at, rate in rates.items())
    # Without a sign, another variable can change by any amount.
    changes = [protected, *((of, rate) for of, rate in others if of.sign)]
    changes += [(of.lacking, -rate) for of, rate in changes if of.lacking]
    for at, (of, rate) in enumerate(changes):
        ranking = of.ranking
        known = ranking.total - of.answers.total, 0, ranking.third, ranking.first, ranking.second
        *bounds, first, second = (_bounds(grid, of, rate, not at, part) for part in known)
        first[:, grid.is_atom & (ranking.enterprises == 1)] = 0
        for attacker, bound in zip(general, bounds, strict=True):
            general[attacker].append(bound)
        leaders += [ranking.leader, ranking.runner]
        led += [first, second]
    low_led, high_led = np.ascontiguousarray(np.swapaxes(led, 0, 1))
    of_leaders = np.array(leaders), low_led, high_led
    limits = {
        attacker: Limits(np.max(ranges, axis=0)[0], np.min(ranges, axis=0)[1], *of_leaders)
        for attacker, ranges in general.items()
    }
    return Way(rates, limits)


def _bounds(
    grid: Grid, of: Contributions, rate: float, is_protected: bool, known: Floats | int
) -> Floats:
    """Return the least and greatest change that leaves room for a known contribution, [2, cell]."""
    room, endless = np.maximum(of.ranking.total - known, 0), np.full(grid.size, np.inf)
    if of.sign:
        fall, rise = (room, endless) if of.sign * rate > 0 else (endless, room)
    else:
        fall = rise = room + FLOOR * of.typical if is_protected else endless
    # Only atoms have any: the rest are sums of them.
    return np.where(grid.is_atom, [-fall, rise], [-endless, endless]) / abs(rate)
