"""Choose the further cells to hide, so that no sensitive one can be worked out.

A *move* changes hidden cells only and keeps every published sum. If a move raises a cell by some
amount, nobody can rule that higher value out. A sensitive cell needs a move up and a move down,
and for each sole contributor of another cell, one that leaves that enterprise's cells alone.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from industrial_sae.publishing.confidentiality.contributions import NOBODY
from industrial_sae.publishing.confidentiality.grid import Grid
from industrial_sae.support.types import Flags, Floats, Integers

MARGIN = 1 + 1e-5  # so that the solver's rounding never leaves a range short
NEGLIGIBLE = 1e-9
# What hiding a cell costs, next to 1 to 2 for a sector in a district.
HIDDEN, ABOVE_DISTRICT, PRECIOUS = 1e-3, 2.0, 1e3


@dataclass(frozen=True)
class Problem:
    grid: Grid
    values: Floats
    open: Flags  # has units, and is not public already
    room: Floats  # how far a cell can fall: to zero, or without end
    sensitive: Flags
    need: Floats  # how far a sensitive cell must be able to move
    sole: Integers  # its only enterprise, or NOBODY

    def amount(self, cell: int, direction: int) -> float:
        return float(
            self.need[cell] if direction > 0 else min(self.need[cell], self.room[cell] * 0.999)
        )

    def insiders(self, cell: int, moves: list["Move"]) -> set[int]:
        """The enterprises that could rule all these moves out, from their own figures."""
        owners = [set(self.sole[move.cells].tolist()) for move in moves]
        return set.intersection(*owners) - {NOBODY, int(self.sole[cell])} if owners else set()


@dataclass(frozen=True)
class Move:
    direction: int
    cells: Integers


@dataclass
class Pattern:
    hidden: Flags
    moves: dict[int, list[Move]] = field(default_factory=dict)  # by sensitive cell


def protect(problem: Problem, start: Flags, favoured: Flags) -> Pattern:
    """``start`` is hidden in any case. ``favoured`` cells, hidden elsewhere, cost a little less."""
    search = _Search(problem, Pattern(start | problem.sensitive), favoured)
    pattern, cells = search.pattern, np.flatnonzero(problem.sensitive & problem.open)
    order = np.lexsort((-problem.need[cells], problem.grid.is_district[cells]))
    for cell in cells[order].tolist():
        pattern.moves[cell], _ = search.moves_for(cell, may_hide=True)
    search.release(np.flatnonzero(pattern.hidden & ~start & ~problem.sensitive))
    return pattern


class _Search:
    def __init__(self, problem: Problem, pattern: Pattern, favoured: Flags) -> None:
        self.problem, self.pattern, grid = problem, pattern, problem.grid
        size = np.abs(problem.values)
        typical = np.median(size[size > 0]) if size.any() else 1.0
        self.cost = (1 + size / (size + typical)) * np.where(favoured, 0.9, 1)
        self.cost *= np.where(grid.is_district, 1, ABOVE_DISTRICT)
        self.cost *= np.where(grid.is_all_activities, PRECIOUS, 1)
        self.province = np.append(grid.area_above, -1)[grid.area]

    def moves_for(self, cell: int, may_hide: bool) -> tuple[list[Move], bool]:
        """The moves that were found, and whether they are all that the cell needs."""
        problem = self.problem
        directions = [way for way in (1, -1) if problem.amount(cell, way) > 0]
        found = [self._move(cell, way, problem.open, may_hide) for way in directions]
        moves = [move for move in found if move]
        while insiders := problem.insiders(cell, moves):
            usable = problem.open & (problem.sole != min(insiders))
            tries = [(way, hide) for hide in sorted({False, may_hide}) for way in directions]
            move = next(filter(None, (self._move(cell, w, usable, h) for w, h in tries)), None)
            if move is None:
                return moves, False
            moves.append(move)
        return moves, all(found)

    def release(self, cells: Integers) -> None:
        """Publish again, dearest first, each cell that later choices made needless."""
        pattern, users = self.pattern, {cell: set[int]() for cell in cells.tolist()}

        def register(user: int) -> None:
            for move in pattern.moves[user]:
                for cell in users.keys() & move.cells.tolist():
                    users[cell].add(user)

        for user in pattern.moves:
            register(user)
        for cell in cells[np.argsort(-self.cost[cells], kind="stable")].tolist():
            pattern.hidden[cell] = False
            for user in sorted(users[cell]):
                if not any(cell in move.cells for move in pattern.moves[user]):
                    continue
                moves, complete = self.moves_for(user, may_hide=False)
                if not complete:
                    pattern.hidden[cell] = True
                    break
                pattern.moves[user] = moves
                register(user)

    def _move(self, cell: int, direction: int, usable: Flags, may_hide: bool) -> Move | None:
        """Looks near the cell first, since most moves stay within its province."""
        grid, hidden = self.problem.grid, self.pattern.hidden & usable
        amount, scope, cells = self.problem.amount(cell, direction) * MARGIN, hidden, None
        if grid.is_district[cell]:
            cells = self._rectangle(cell, direction, amount, hidden)
            near = self.province == self.province[cell]
            # A move can leave the province only in an activity whose total there is hidden.
            leads_out = np.repeat(hidden.reshape(grid.shape)[:, self.province[cell]], grid.shape[1])
            scope = (near & (usable if may_hide else hidden)) | (hidden & leads_out)
        if cells is None:
            cells = self._cheapest(cell, direction, amount, scope)
        if may_hide and (cells is None or (grid.is_all_activities & ~hidden)[cells].any()):
            cells = self._cheapest(cell, direction, amount, usable)
        if cells is None:
            return None
        self.pattern.hidden[cells] = True
        return Move(direction, cells)

    def _rectangle(
        self, cell: int, direction: int, amount: float, hidden: Flags
    ) -> Integers | None:
        """Two sectors in two districts of one province: the simplest move needs no solver."""
        grid = self.problem.grid
        sectors, areas = len(grid.sectors), grid.shape[1]
        row, column = divmod(cell, areas)
        if row == sectors:
            return None
        others = np.flatnonzero(grid.district_province == grid.district_province[column])
        columns = np.append(column, others[others != column])
        block = np.append(row, np.delete(np.arange(sectors), row))[:, None] * areas + columns
        rises = hidden[block]
        falls = rises & (self.problem.room[block] >= amount)
        along, against = (rises, falls) if direction > 0 else (falls, rises)
        rows, columns = np.nonzero(along[1:, 1:] & against[1:, :1] & against[:1, 1:])
        if not len(rows):
            return None
        rows, columns = rows + 1, columns + 1
        corners = np.stack([block[rows, columns], block[rows, 0], block[0, columns]])
        best = (self.problem.sole[corners] != NOBODY).sum(axis=0).argmin()
        return np.append(corners[:, best], cell)

    def _cheapest(self, cell: int, direction: int, amount: float, scope: Flags) -> Integers | None:
        """The move of least cost, in units of ``amount``, as a rise and a fall of each cell."""
        problem, cells = self.problem, np.flatnonzero(scope)
        cells = cells[cells != cell]
        if not len(cells):
            return None
        room = np.minimum(problem.room[cells] / amount, 1)
        # A small cell costs as much to hide as a large one, but carries less of a move.
        new = self.cost[cells] / np.maximum(room, 0.05)
        cost = np.where(
            self.pattern.hidden[cells], HIDDEN * (1 + 9 * (problem.sole[cells] != NOBODY)), new
        )
        sums = problem.grid.sums[:, np.append(cells, cell)].tocsr()
        sums = sums[np.flatnonzero(np.diff(sums.indptr))].tocsc()
        found = linprog(
            np.tile(cost, 2),
            A_eq=sparse.hstack([sums[:, :-1], -sums[:, :-1]]),
            b_eq=-direction * sums[:, [-1]].toarray().ravel(),
            bounds=np.column_stack(
                [np.zeros(2 * len(cells)), np.append(np.ones(len(cells)), room)]
            ),
        )
        if not found.success:
            return None
        return np.append(cells[found.x.reshape(2, -1).sum(axis=0) > NEGLIGIBLE], cell)
