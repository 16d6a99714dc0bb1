"""Choose the further cells to hide, so that every claim has its moves against every attacker.

Claims are met one by one, the largest first, each at the least further cost. Then cells that later
choices made needless are shown again, and dear ones are exchanged for cheaper ones.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from industrial_sae.confidentiality.attacker import (
    OUTSIDER,
    READER,
    Claim,
    Demand,
    Limits,
    Move,
    Problem,
)
from industrial_sae.confidentiality.contributions import NOBODY
from industrial_sae.confidentiality.deadline import Deadline
from industrial_sae.confidentiality.identities import Ways
from industrial_sae.confidentiality.network import DUST, Network
from industrial_sae.confidentiality.programme import Programme
from industrial_sae.display.text import tracked
from industrial_sae.support.arrays import divide
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers

MARGIN = 1 + 1e-5  # so that rounding never leaves a range short
MOST_STRETCH = 100  # of a reused move, whose rounding errors grow with it
VALUE = 3  # hiding a mean atom's worth of value costs as much as hiding this many cells
LESSER = (0.8, 0.4, 0.1)  # shares of a range, to keep what an earlier release has left of it
SLOWER = 20  # how many moves in a network take as long as one linear programme
REMEMBERED = 8  # moves of a cell


class Engine(Protocol):
    """An engine finds a move for a claim, in a network or by linear programming."""

    def move(
        self, limits: Limits, demand: Demand, attacker: int, may_hide: bool
    ) -> tuple[Integers, Floats] | None:
        """Return the cells and changes of the cheapest move that this attacker cannot refute."""


@dataclass(frozen=True)
class Effort:
    """What the searches in one grid may spend, and what they have learnt of it."""

    moves: int  # for each variable, on hiding less
    deadline: Deadline
    solved: dict[int, list[Move]] = field(default_factory=lambda: defaultdict(list))  # by cell


@dataclass
class Pattern:
    """The cells to hide, and the moves that show each claim to be safe."""

    hidden: Flags
    moves: list[list[Move]]  # [claim]
    rates: list[dict[int, float]]  # of each way, which the moves name by position


def protect(problem: Problem, ways: Ways, start: Flags, worth: Floats, effort: Effort) -> Pattern:
    """Find a pattern of secondary suppressions that meets the problem's claims.

    ``start`` is hidden in any case, and ``worth`` scales the cost of hiding each cell.
    """
    search = _Search(problem, ways, (start | problem.sensitive) & problem.open, worth, effort)
    claims, size = problem.claims, problem.contributions.size.tolist()
    order = sorted(
        range(len(claims)), key=lambda at: (bool(claims[at].demand), -size[claims[at].cell])
    )
    for at in tracked(order, "Finding cells to hide", len(order)):
        if not search.secure(at, may_hide=True, keep_part=True):
            search.hide_around(at)
    search.spent = 0
    # Where there is no time to try every cell, those that few claims use are quickest to show.
    search.release(np.flatnonzero(search.hidden), effort.moves, len(claims) > effort.moves / 4)
    search.exchange(effort.moves)
    return Pattern(
        search.hidden | problem.sensitive, search.moves, [way.rates for way in search.ways]
    )


class _Search:
    """A search holds the cells hidden so far, and the moves that each claim relies on."""

    def __init__(
        self, problem: Problem, ways: Ways, hidden: Flags, worth: Floats, effort: Effort
    ) -> None:
        self.problem, self.hidden, self.fixed, grid = problem, hidden, hidden.copy(), problem.grid
        self.finder, self.ways = ways, ways.usual.copy()
        self.fitted: dict[int, list[int]] = defaultdict(list)  # by cell: the ways made for it
        self.moves: list[list[Move]] = [[] for _ in problem.claims]
        self.users: dict[int, dict[int, None]] = defaultdict(dict)  # claims that have used a cell
        self.usable, self.spent, self.effort = problem.open.copy(), 0, effort
        total, count = (
            problem.contributions.ranking.total,
            problem.contributions.ranking.enterprises,
        )
        mean = total[grid.is_atom].sum() / max(np.count_nonzero(count[grid.is_atom]), 1)
        self.cost = worth * (1 + VALUE * divide(total, np.array(mean)))
        arrays = grid, self.hidden, self.usable, self.cost
        self.is_slow = grid.hierarchies is None
        self.engine: Engine = (
            Programme(*arrays, effort.deadline) if self.is_slow else Network(*arrays)
        )

    def secure(self, at: int, may_hide: bool, keep_part: bool = False) -> bool:
        """Look for a claim's moves against every attacker, and return whether all are found.

        If not, it keeps those that it had, or with ``keep_part`` takes as much as can be had.
        """
        self.effort.deadline.require_time()
        claim, moves, is_met = self.problem.claims[at], list[Move](), True
        waiting = sorted(
            claim.doubts
        )  # the reader, an outsider, any enterprise, and the named ones
        for attacker in waiting:
            amount = MARGIN * self.problem.doubt(claim, attacker)
            if not amount:
                continue
            if attacker == READER:
                # Raising errors answers a reader too. So it has a say in which cell is hidden, but
                # no cell is hidden for its sake alone.
                full = MARGIN * claim.doubts[OUTSIDER]
                must_hide = may_hide and not self._meeting(at, moves, full, OUTSIDER, False)
                self._meeting(at, moves, amount, READER, must_hide)
                continue
            move = self._meeting(at, moves, amount, attacker, may_hide)
            is_met &= move is not None
            for share in LESSER if keep_part and not claim.demand else ():
                move = move or self._meeting(at, moves, share * amount, attacker, may_hide)
            if not move and not keep_part:
                return False
            if move and attacker == NOBODY:
                limits = self.ways[move.way].limits[NOBODY]
                waiting += sorted(set(_objectors(limits, move, 1e-9 * amount)) - {*waiting})
        self.moves[at] = moves
        for move in moves:
            for cell in move.cells[~self.fixed[move.cells]].tolist():
                self.users[cell].setdefault(at)
        return is_met

    def hide_around(self, at: int) -> None:
        """Hide every sum that holds a part of a claim, as the last resort if it has no moves."""
        problem, claim = self.problem, self.problem.claims[at]
        if problem.contributions.sensitive[claim.cell]:
            around = problem.sums_around(claim)
            if problem.open[around].all():
                self.hidden[around] = self.fixed[around] = True

    def release(self, cells: Integers, effort: float = np.inf, in_haste: bool = False) -> None:
        """Show again each of these that is needless: the dearest first, or the least used."""
        order = self._dearest_first(cells)
        for cell in sorted(order, key=lambda cell: len(self.users[cell])) if in_haste else order:
            if self.spent >= effort:
                return
            self.hidden[cell] = False
            self.hidden[cell] = not all(self.secure(at, False) for at in self._using(cell))

    def exchange(self, effort: int) -> None:
        """Show a dear cell, hide what that takes, and keep the result if it is cheaper."""
        gained = True
        while gained:
            gained = False
            for cell in self._dearest_first(np.flatnonzero(self.hidden)):
                if self.spent >= effort:
                    return
                gained |= bool(self.hidden[cell]) and self._exchange(cell)

    def _dearest_first(self, cells: Integers) -> list[int]:
        """Sort by cost those of the cells that the search has hidden, and so may show again."""
        cells = cells[self.hidden[cells] & ~self.fixed[cells]]
        return cells[np.argsort(-self.cost[cells], kind="stable")].tolist()

    def _exchange(self, cell: int) -> bool:
        hidden, moves = self.hidden.copy(), self.moves.copy()
        self.hidden[cell] = self.usable[cell] = False
        users = list(self._using(cell))
        if done := all(self.secure(at, True) for at in users):
            near = [move.cells for at in users for move in (*moves[at], *self.moves[at])]
            self.release(np.unique(np.concatenate([[cell], *near])))
        self.usable[cell] = True
        added, saved = (
            self.cost[a & ~b].sum() for a, b in ((self.hidden, hidden), (hidden, self.hidden))
        )
        if done and added < 0.999 * saved:
            return True
        self.hidden[:], self.moves = hidden, moves
        return False

    def _using(self, cell: int) -> Iterator[int]:
        """Yield the claims whose moves change this cell.

        The claim that hid the cell comes first, as the likeliest to need it still.
        """
        users = list(self.users[cell])
        return (at for at in users if any(cell in move.cells.tolist() for move in self.moves[at]))

    def _meeting(
        self, at: int, moves: list[Move], amount: float, attacker: int, may_hide: bool
    ) -> Move | None:
        """Reuse or find a move of this amount that the attacker cannot refute.

        A new one is added to ``moves``.
        """
        claim, ways = self.problem.claims[at], self.ways
        change, kind = claim.direction * amount, min(attacker, NOBODY)
        known = [*moves, *self.moves[at], *self.effort.solved.get(claim.cell, ())]
        for place, move in enumerate([] if claim.demand else known):
            way = min(move.way, len(ways) - 1)  # it may have been found for another variable
            share = _scaling(
                ways[way].limits[kind], self.hidden, move, claim.cell, change, attacker
            )
            if share == 1 and place < len(moves):
                return move
            if share:
                moves.append(Move(move.cells, share * move.change, way))
                return moves[-1]
        if new_move := self._new_move(claim, change, attacker, may_hide):
            moves.append(new_move)
        return new_move

    def _new_move(self, claim: Claim, change: float, attacker: int, may_hide: bool) -> Move | None:
        bounds = np.array([change, np.inf] if change > 0 else [-np.inf, change])
        demand = claim.demand or Demand(np.array([claim.cell]), bounds[:1], bounds[1:])
        ways = [*range(len(self.finder.usual)), *self.fitted[claim.cell]]
        move = None
        if len(ways) > 1 or not may_hide:
            move = next(self._moves(ways, demand, attacker, False), None)
        if not move and may_hide:
            moves = list(self._moves(ways, demand, attacker, True))
            if not moves and (way := self._fit_way(claim.cell, demand, attacker)):
                moves = list(self._moves([way], demand, attacker, True))
            move = min(moves, key=self._further_cost, default=None)
        if move:
            self.hidden[move.cells] = True
            for cell in move.cells.tolist() if self.is_slow else ():
                solved = self.effort.solved[cell]
                if cell == claim.cell or len(solved) < REMEMBERED:
                    solved.insert(0, move)
        return move

    def _moves(
        self, ways: list[int], demand: Demand, attacker: int, may_hide: bool
    ) -> Iterator[Move]:
        """Yield a move for each of these ways that has one."""
        for way in self.effort.deadline.timed(ways):
            self.spent += SLOWER if self.is_slow else 1
            limits = self.ways[way].limits[min(attacker, NOBODY)]
            if move := self.engine.move(limits, demand, attacker, may_hide):
                yield Move(*move, way)

    def _further_cost(self, move: Move) -> float:
        return float(self.cost[move.cells] @ ~self.hidden[move.cells])

    def _fit_way(self, cell: int, demand: Demand, attacker: int) -> int | None:
        """Add a way that has room in the demand's own atoms, where the usual ones have none."""
        if attacker == READER or not len(self.problem.identities):
            return None
        limits, grid = self.finder.alone.limits[min(attacker, NOBODY)], self.problem.grid
        if not (move := self.engine.move(limits, demand, attacker, True)):
            return None
        cells, change = move
        inside = grid.is_atom[cells] & (np.abs(change) > DUST * demand.scale)
        inside[inside] = np.isin(grid.above[cells[inside]], demand.cells).any(axis=1)
        way = self.finder.fitted(cells[inside], change[inside], attacker)
        if way is None:
            return None
        self.fitted[cell].append(len(self.ways))
        self.ways.append(way)
        return len(self.ways) - 1


@kernel
def _objectors(limits: Limits, move: Move, slack: float) -> list[int]:
    """List the enterprises that lead a cell of the move, and can refute it there."""
    return [
        limits.leader[row, cell]
        for row in range(len(limits.leader))
        for cell, change in zip(move.cells, move.change)  # noqa: B905
        if not limits.low_led[row, cell] - slack <= change <= limits.high_led[row, cell] + slack
    ]


@kernel
def _scaling(
    limits: Limits, hidden: Flags, move: Move, target: int, wanted: float, attacker: int
) -> float:
    """Return the multiple of a move that changes the target as wanted, unrefuted; 0 if none does.

    It is 1 if the move serves as it is.
    """
    (low, high, leader, low_led, high_led), (cells, changes, _) = limits, move
    least, most, reach = -np.inf, np.inf, 0.0
    for at, cell in enumerate(cells):
        if not hidden[cell]:
            return 0.0
        reach += changes[at] * (cell == target)
        down, up = low[cell], high[cell]
        for row in range(len(leader)):
            if leader[row, cell] == attacker >= 0:
                down, up = max(down, low_led[row, cell]), min(up, high_led[row, cell])
        if abs(changes[at]) > 1e-200:
            one, other = down / changes[at], up / changes[at]
            least, most = max(least, min(one, other)), min(most, max(one, other))
    share = wanted / reach
    if 0 < share <= 1 <= most:
        return 1.0
    return share if least <= share <= most and abs(share) < MOST_STRETCH else 0.0
