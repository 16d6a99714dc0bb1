"""Find moves by linear programming, where the sums cross in too many ways to form a network."""

from itertools import product
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from industrial_sae.confidentiality.attacker import Demand, Limits
from industrial_sae.confidentiality.deadline import Deadline
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.confidentiality.network import HIDDEN, LEAST_SHARE, REFUTABLE
from industrial_sae.support.types import Flags, Floats, Integers

FURTHEST = 1e3  # times the amount to move; it keeps the programme's numbers close together
DUST = 1e-10
# A move is first looked for among the atoms of a cell that has this many, and then in wider cells.
FEWEST_ATOMS, WIDER = 30, 3
EVERYWHERE = -1
Status = highspy.HighsModelStatus


class SolverFailure(Exception):
    """The solver gave no answer, which says nothing of the table."""


class Model(NamedTuple):
    """A model has a rise and a fall of each cell. Its solver keeps its basis between moves."""

    cells: Integers  # sorted
    solver: highspy.Highs


class Programme:
    """A programme finds a move by linear programming over the atoms."""

    def __init__(
        self, grid: Grid, hidden: Flags, usable: Flags, cost: Floats, deadline: Deadline
    ) -> None:
        """The three arrays are shared with the caller, who changes them between moves."""
        self._grid, self._hidden, self._usable, self._cost = grid, hidden, usable, cost
        self._free, self._models, self._deadline = usable.copy(), dict[int, Model](), deadline

    def move(
        self, limits: Limits, demand: Demand, attacker: int, may_hide: bool
    ) -> tuple[Integers, Floats] | None:
        """Return the cells and changes of a move that the attacker cannot refute, or None.

        Most moves stay near their cell, where the programme is small, so that is tried first.
        """
        forced = demand.cells[(demand.low > 0) | (demand.high < 0)]
        if not (self._hidden | (may_hide & self._usable))[forced].all():
            return None
        scopes = self._scopes(forced)
        for hide, scope in product(sorted({False, may_hide}), scopes):
            if hide and scope != EVERYWHERE:  # the cheapest cells to hide may lie anywhere
                continue
            if move := self._solve(self._model(scope), limits, demand, attacker, hide):
                return move
        return None

    def _atoms_of(self, cell: int) -> Integers:
        covers = self._grid.covers
        return np.asarray(covers.indices[covers.indptr[cell] : covers.indptr[cell + 1]])

    def _scopes(self, cells: Integers) -> list[int]:
        """List ever wider cells that hold all of these, and last the whole grid."""
        above = self._grid.above[np.concatenate([self._atoms_of(cell) for cell in cells])]
        shared = above[0, (above == above[0]).all(axis=0)].tolist()
        scopes, least = [], FEWEST_ATOMS
        for atoms, cell in sorted((len(self._atoms_of(cell)), cell) for cell in shared):
            if least <= atoms <= self._grid.atoms / 2:
                scopes.append(cell)
                least = WIDER * atoms
        return [*scopes, EVERYWHERE]

    def _model(self, scope: int) -> Model:
        if scope not in self._models:
            grid = self._grid
            atoms = np.arange(grid.atoms) if scope == EVERYWHERE else np.sort(self._atoms_of(scope))
            atoms = atoms[self._free[atoms]]
            sums = np.unique(grid.above[atoms, 1:])
            totals = sparse.eye_array(len(sums), format="csr")[:, self._free[sums]]
            rows = sparse.hstack([grid.covers[sums][:, atoms], -totals])
            self._models[scope] = Model(np.append(atoms, sums[self._free[sums]]), balance_of(rows))
        return self._models[scope]

    def _solve(
        self, model: Model, limits: Limits, demand: Demand, attacker: int, may_hide: bool
    ) -> tuple[Integers, Floats] | None:
        cells, solver = model
        led = (limits.leader[:, cells] == attacker) & (attacker >= 0)
        low_led, high_led = limits.low_led[:, cells], limits.high_led[:, cells]
        low = np.where(led, low_led, limits.low[cells]).max(axis=0).clip(limits.low[cells], None)
        high = (
            np.where(led, high_led, limits.high[cells]).min(axis=0).clip(None, limits.high[cells])
        )
        place = np.searchsorted(cells, demand.cells).clip(0, len(cells) - 1)
        here = cells[place] == demand.cells
        low[place[here]] = np.maximum(low[place[here]], demand.low[here])
        high[place[here]] = np.minimum(high[place[here]], demand.high[here])
        if (low > high).any():
            return None
        free, scale = self._hidden[cells] | (may_hide & self._usable[cells]), demand.scale
        low, high = (np.clip(bound / scale, -FURTHEST, FURTHEST) * free for bound in (low, high))
        least, most = np.maximum(np.append(low, -high), 0), np.maximum(np.append(high, -low), 0)
        # A small cell costs as much to hide as a large one, but carries less of a move.
        cost = np.where(self._hidden[cells], 1, self._cost[cells] / HIDDEN)
        cost = np.tile(cost + REFUTABLE * (np.minimum(high_led[0], -low_led[0]) < scale), 2)
        cost = HIDDEN * cost / np.clip(most, LEAST_SHARE, 1)
        if (change := solution(solver, least, most, cost, self._deadline)) is None:
            return None
        moved = (np.abs(change) > DUST) & free
        return cells[moved], change[moved] * scale


def balance_of(rows: sparse.csr_array) -> highspy.Highs:
    """Build a programme whose rises and falls of the columns leave each row's sum at zero."""
    both, zeros = sparse.hstack([rows, -rows], "csr"), np.zeros(rows.shape[0])
    solver = highspy.Highs()
    # Presolve can call a feasible programme infeasible, and would throw the basis away.
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("output_flag", False)
    solver.addVars(both.shape[1], np.zeros(both.shape[1]), np.zeros(both.shape[1]))
    solver.addRows(len(zeros), zeros, zeros, both.nnz, both.indptr[:-1], both.indices, both.data)
    return solver


def solution(
    solver: highspy.Highs, least: Floats, most: Floats, cost: Floats, deadline: Deadline
) -> Floats | None:
    """Return the cheapest net changes, or None if the programme is infeasible.

    The arrays hold the rises, and then the falls.
    """
    columns = np.arange(len(cost), dtype=np.int32)
    solver.changeColsBounds(len(cost), columns, least, most)
    solver.changeColsCost(len(cost), columns, cost)
    for _ in range(2):  # the second time from nothing
        solver.setOptionValue("time_limit", solver.getRunTime() + deadline.require_time())
        solver.run()
        if (status := solver.getModelStatus()) == Status.kInfeasible:
            return None
        if status == Status.kTimeLimit:
            raise deadline.refusal()
        if status == Status.kOptimal:
            rise, fall = np.reshape(solver.getSolution().col_value, (2, -1))
            return np.asarray(rise - fall)
        solver.clearSolver()
    raise SolverFailure(solver.modelStatusToString(status))
