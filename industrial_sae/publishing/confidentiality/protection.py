"""Choose the further cells to hide, so that every claim has its moves against every attacker.

Claims are met one by one, the largest first, each at the least further cost. Then cells that later
choices made needless are shown again, and dear ones are exchanged for cheaper ones.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from industrial_sae.estimation.data.names import ALL
from industrial_sae.publishing.confidentiality.attacker import (
    OUTSIDER,
    Demand,
    Limits,
    Move,
    Problem,
)
from industrial_sae.publishing.confidentiality.contributions import NOBODY
from industrial_sae.publishing.confidentiality.network import Network
from industrial_sae.publishing.confidentiality.programme import Programme
from industrial_sae.support.arrays import divide
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers

MARGIN = 1 + 1e-5  # so that rounding never leaves a range short
MOST_STRETCH = 100  # of a reused move, whose rounding errors grow with it
VALUE = 3  # hiding a mean cell's worth of value costs as much as hiding this many cells
ABOVE_DISTRICT, PRECIOUS = 1.5, 1e3  # how many times as dear; the second for all activities


class Engine(Protocol):
    def move(
        self, limits: Limits, demand: Demand, attacker: int, may_hide: bool
    ) -> tuple[Integers, Floats] | None:
        """The cheapest that this attacker cannot refute: its cells, and their changes."""


@dataclass
class Pattern:
    hidden: Flags
    moves: list[list[Move]]  # [claim]


def protect(problem: Problem, start: Flags, favour: Floats, effort: int) -> Pattern:
    """``start`` is hidden in any case, and ``favour`` scales each cell's cost.

    ``effort`` is how many moves may be spent on hiding less.
    """
    search = _Search(problem, (start | problem.sensitive) & problem.open, favour)
    claims, size = problem.claims, problem.own.size
    for at in sorted(
        range(len(claims)), key=lambda at: (claims[at].holding != NOBODY, -size[claims[at].cell])
    ):
        search.secure(at, may_hide=True, keep_part=True)
    search.spent = 0
    search.release(np.flatnonzero(search.hidden), effort)
    search.exchange(effort)
    return Pattern(search.hidden | problem.sensitive, search.moves)


class _Search:
    def __init__(self, problem: Problem, hidden: Flags, favour: Floats) -> None:
        self.problem, self.hidden, self.fixed, grid = problem, hidden, hidden.copy(), problem.grid
        self.moves: list[list[Move]] = [[] for _ in problem.claims]
        self.users: dict[int, dict[int, None]] = defaultdict(dict)  # claims that have used a cell
        self.demands: dict[tuple[int, int], Demand | None] = {}
        self.usable, self.spent = problem.open.copy(), 0
        total, count = problem.own.ranking.total, problem.own.ranking.enterprises
        mean = total[grid.is_inner].sum() / max(np.count_nonzero(count[grid.is_inner]), 1)
        self.cost = favour * (1 + VALUE * divide(total, np.array(mean)))
        self.cost *= np.where(grid.is_district, 1, ABOVE_DISTRICT)
        self.cost *= np.where(grid.of_level(ALL), PRECIOUS, 1)
        kind = Network if len(grid.rows_of_atom) == 2 else Programme
        self.engine: Engine = kind(grid, self.hidden, self.usable, self.cost)

    def secure(self, at: int, may_hide: bool, keep_part: bool = False) -> bool:
        """Find a claim's moves. The ones that it had stay, unless all are found."""
        claim, moves, ranking = self.problem.claims[at], list[Move](), self.problem.own.ranking
        waiting = [NOBODY] if claim.demand else [OUTSIDER, NOBODY]
        while waiting:
            attacker, move = waiting.pop(0), None
            if demand := self._demand(at, attacker):
                move = self._reused(at, moves, demand, attacker)
                if not (move := move or self._move(demand, attacker, may_hide)):
                    if not keep_part:
                        return False
                elif not any(move is each for each in moves):
                    moves.append(move)
            if attacker == NOBODY:
                named = self._objectors(move, demand.scale) if move and demand else set()
                if not claim.demand:  # who may need more than the others
                    named |= {int(ranking.leader[claim.cell]), int(ranking.runner[claim.cell])}
                waiting = sorted(named - {claim.holding, NOBODY})
        self.moves[at] = moves
        for move in moves:
            for cell in move.cells[~self.fixed[move.cells]].tolist():
                self.users[cell].setdefault(at)
        return True

    def release(self, cells: Integers, effort: float = np.inf) -> None:
        """Show again, dearest first, each of these that is needless."""
        for cell in self._dearest_first(cells):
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
        """Those of them that the search has hidden, and so may show again."""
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
        if (
            done
            and self.cost[self.hidden & ~hidden].sum()
            < 0.999 * self.cost[hidden & ~self.hidden].sum()
        ):
            return True
        self.hidden[:], self.moves = hidden, moves
        return False

    def _using(self, cell: int) -> Iterator[int]:
        """The claim that hid the cell comes first, as the likeliest to need it still."""
        users = list(self.users[cell])
        return (at for at in users if any(cell in move.cells for move in self.moves[at]))

    def _demand(self, at: int, attacker: int) -> Demand | None:
        """What this attacker must be left in doubt about."""
        if (at, attacker) not in self.demands:
            cell, way, _, demand = self.problem.claims[at]
            if not demand and (amount := MARGIN * self.problem.doubt(cell, way, attacker)):
                bounds = np.array([amount, np.inf] if way > 0 else [-np.inf, -amount])
                demand = Demand(np.array([cell]), bounds[:1], bounds[1:])
            self.demands[at, attacker] = demand
        return self.demands[at, attacker]

    def _reused(self, at: int, moves: list[Move], demand: Demand, attacker: int) -> Move | None:
        """A move that the cell has already, scaled to this demand if need be."""
        claims = self.problem.claims
        if claims[at].demand:
            return None
        cell, change = claims[at].cell, (demand.low if claims[at].direction > 0 else demand.high)[0]
        near = [each for each in (at, at - 1) if claims[each].cell == cell]
        for place, move in enumerate(moves + [move for each in near for move in self.moves[each]]):
            limits = self.problem.ways[move.way].limits_for(attacker)
            share = _scaling(limits, self.hidden, move, cell, change, attacker)
            if share == 1 and place < len(moves):
                return move
            if share:
                return Move(move.cells, share * move.change, move.way)
        return None

    def _move(self, demand: Demand, attacker: int, may_hide: bool) -> Move | None:
        ways = self.problem.ways
        for hide in (False, True) if may_hide and len(ways) > 1 else (may_hide,):
            for at, way in enumerate(ways):
                self.spent += 1
                if found := self.engine.move(way.limits_for(attacker), demand, attacker, hide):
                    self.hidden[found[0]] = True
                    return Move(*found, at)
        return None

    def _objectors(self, move: Move, scale: float) -> set[int]:
        limits, slack = self.problem.ways[move.way].limits, 1e-9 * scale
        low, high = limits.low_led[:, move.cells], limits.high_led[:, move.cells]
        refuted = (move.change < low - slack) | (move.change > high + slack)
        return set(limits.leader[:, move.cells][refuted].tolist())


@kernel
def _scaling(
    limits: Limits, hidden: Flags, move: Move, target: int, wanted: float, attacker: int
) -> float:
    """The multiple of a move that changes the target as wanted, unrefuted; 0 if none does.

    It is 1 if the move serves as it is.
    """
    (low, high, leader, low_led, high_led), (cells, changes, _) = limits, move
    least, most, reach = -np.inf, np.inf, 0.0
    for at, cell in enumerate(cells):
        if not hidden[cell]:
            return 0.0
        reach += changes[at] * (cell == target)
        for row in range(len(leader) if abs(changes[at]) > 1e-200 else 0):
            led = leader[row, cell] == attacker >= 0
            one = (low_led if led else low)[row, cell] / changes[at]
            other = (high_led if led else high)[row, cell] / changes[at]
            least, most = max(least, min(one, other)), min(most, max(one, other))
    share = wanted / reach
    if 0 < share <= 1 <= most:
        return 1.0
    return share if least <= share <= most and abs(share) < MOST_STRETCH else 0.0
