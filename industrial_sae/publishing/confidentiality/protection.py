"""Choose the further cells to hide, so that every claim has its moves against every attacker.

Claims are met one by one, the largest first, each at the least further cost. Then cells that later
choices made needless are shown again, and dear ones are exchanged for cheaper ones.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from industrial_sae.estimation.survey import ALL
from industrial_sae.publishing.confidentiality.attacker import (
    OUTSIDER,
    Claim,
    Demand,
    Limits,
    Move,
    Problem,
)
from industrial_sae.publishing.confidentiality.contributions import NOBODY
from industrial_sae.publishing.confidentiality.network import Network
from industrial_sae.publishing.confidentiality.programme import Programme
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats, Integers

MARGIN = 1 + 1e-5  # so that rounding never leaves a range short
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

    ``effort`` is how many moves may be spent on exchanges.
    """
    search = _Search(problem, (start | problem.sensitive) & problem.open, favour)
    claims, size = problem.claims, problem.own.size
    for at in sorted(
        range(len(claims)), key=lambda at: (claims[at].holding != NOBODY, -size[claims[at].cell])
    ):
        search.secure(at, may_hide=True, keep_part=True)
    search.release(np.flatnonzero(search.hidden))
    search.exchange(effort)
    return Pattern(search.hidden | problem.sensitive, search.moves)


class _Search:
    def __init__(self, problem: Problem, hidden: Flags, favour: Floats) -> None:
        self.problem, self.hidden, self.fixed, grid = problem, hidden, hidden.copy(), problem.grid
        self.moves: list[list[Move]] = [[] for _ in problem.claims]
        self.users: dict[int, set[int]] = defaultdict(set)  # claims that have used a cell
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
            if demand := self._demand(claim, attacker):
                move = self._shortened(moves, demand, attacker)
                if not (move := move or self._move(demand, attacker, may_hide)) and not keep_part:
                    return False
            moves += [move] if move else []
            if attacker == NOBODY:
                named = self._objectors(move, demand.scale) if move and demand else set()
                if not claim.demand:  # who may need more than the others
                    named |= {int(ranking.leader[claim.cell]), int(ranking.runner[claim.cell])}
                waiting = sorted(named - {claim.holding, NOBODY})
        self.moves[at] = moves
        for move in moves:
            for cell in move.cells[~self.fixed[move.cells]].tolist():
                self.users[cell].add(at)
        return True

    def release(self, cells: Integers) -> None:
        """Show again, dearest first, each of these that is needless."""
        cells = cells[self.hidden[cells] & ~self.fixed[cells]]
        for cell in cells[np.argsort(-self.cost[cells], kind="stable")].tolist():
            self.hidden[cell] = False
            self.hidden[cell] = not all(self.secure(at, False) for at in self._using(cell))

    def exchange(self, effort: int) -> None:
        """Show a dear cell, hide what that takes, and keep the result if it is cheaper."""
        self.spent, gained = 0, True
        while gained:
            cells, gained = np.flatnonzero(self.hidden & ~self.fixed), False
            for cell in cells[np.argsort(-self.cost[cells], kind="stable")].tolist():
                if self.spent >= effort:
                    return
                gained |= bool(self.hidden[cell]) and self._exchange(cell)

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
        return (
            at for at in sorted(self.users[cell]) if any(cell in m.cells for m in self.moves[at])
        )

    def _demand(self, claim: Claim, attacker: int) -> Demand | None:
        """What this attacker must be left in doubt about."""
        problem, cell, way = self.problem, claim.cell, claim.direction
        if claim.demand:
            return claim.demand
        amount = problem.doubt(cell, way, attacker)
        bounds = MARGIN * np.array([amount, np.inf] if way > 0 else [-np.inf, -amount])
        return Demand(np.array([cell]), bounds[:1], bounds[1:]) if amount else None

    def _shortened(self, moves: list[Move], demand: Demand, attacker: int) -> Move | None:
        """An earlier move, cut down to this demand, if the attacker cannot refute that."""
        for move in moves if len(demand.cells) == 1 else ():
            share = demand.scale / np.abs(move.change[move.cells == demand.cells[0]]).sum()
            change, cells, limits = (
                share * move.change,
                move.cells,
                self.problem.ways[move.way].limits,
            )
            led = (limits.leader[:, cells] == attacker) & (attacker >= 0)
            low = np.where(led, limits.low_led[:, cells], limits.low[:, cells])
            high = np.where(led, limits.high_led[:, cells], limits.high[:, cells])
            if share <= MARGIN and ((low <= change) & (change <= high)).all():
                return move._replace(change=change)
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
