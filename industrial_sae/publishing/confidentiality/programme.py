"""Moves in tables with several groupings, by linear programming. It also serves any other table."""

from itertools import product
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from industrial_sae.estimation.data.names import ALL
from industrial_sae.publishing.confidentiality.attacker import Demand, Limits
from industrial_sae.publishing.confidentiality.grid import Grid
from industrial_sae.publishing.confidentiality.network import HIDDEN, LEAST_SHARE
from industrial_sae.support.types import Flags, Floats, Integers

FURTHEST = 1e3  # times the amount to move; it keeps the programme's numbers close together
DUST = 1e-10
Status = highspy.HighsModelStatus


class SolverFailure(Exception):
    """The solver gave no answer, which says nothing of the table."""


class Model(NamedTuple):
    """A rise and a fall of each cell. The solver keeps its basis between moves."""

    cells: Integers
    solver: highspy.Highs


class Programme:
    def __init__(self, grid: Grid, hidden: Flags, usable: Flags, cost: Floats) -> None:
        """The last three are shared with the caller, who changes them between moves."""
        self._grid, self._hidden, self._usable, self._cost = grid, hidden, usable, cost
        self._free, self._models = usable.copy(), dict[int, Model]()
        homes = np.append(grid.district_province, np.full(len(grid.provinces) + 1, -1))
        self._province = homes[grid.area]

    def move(
        self, limits: Limits, demand: Demand, attacker: int, may_hide: bool
    ) -> tuple[Integers, Floats] | None:
        """Looks within the province first, where most moves stay."""
        forced = demand.cells[(demand.low > 0) | (demand.high < 0)]
        if not (self._hidden | (may_hide & self._usable))[forced].all():
            return None
        homes = set(self._province[forced].tolist())
        scopes = [*homes, -1] if len(homes) == 1 and homes != {-1} else [-1]
        for hide, scope in product(sorted({False, may_hide}), scopes):
            found = self._solve(self._model(scope), limits, demand, attacker, hide)
            # A total over all activities is worth a wider search.
            if found and (
                scope < 0 or self._hidden[found[0][self._grid.of_level(ALL)[found[0]]]].all()
            ):
                return found
        return None

    def _model(self, province: int) -> Model:
        if province not in self._models:
            cells = np.flatnonzero(self._free & ((self._province == province) | (province < 0)))
            sums = (self._grid.covers - sparse.eye_array(self._grid.size)).tocsc()[:, cells].tocsr()
            sums.eliminate_zeros()
            sums = sums[np.flatnonzero(np.diff(sums.indptr))]
            both, zeros = sparse.hstack([sums, -sums], "csr"), np.zeros(sums.shape[0])
            solver = highspy.Highs()
            # Presolve can call a feasible programme infeasible, and would throw the basis away.
            solver.setOptionValue("presolve", "off")
            solver.setOptionValue("output_flag", False)
            solver.addVars(2 * len(cells), np.zeros(2 * len(cells)), np.zeros(2 * len(cells)))
            solver.addRows(
                len(zeros), zeros, zeros, both.nnz, both.indptr[:-1], both.indices, both.data
            )
            self._models[province] = Model(cells, solver)
        return self._models[province]

    def _solve(
        self, model: Model, limits: Limits, demand: Demand, attacker: int, may_hide: bool
    ) -> tuple[Integers, Floats] | None:
        (cells, solver), led = model, (limits.leader == attacker) & (attacker >= 0)
        low = np.where(led, limits.low_led, limits.low).max(axis=0)
        high = np.where(led, limits.high_led, limits.high).min(axis=0)
        low[demand.cells] = np.maximum(low[demand.cells], demand.low)
        high[demand.cells] = np.minimum(high[demand.cells], demand.high)
        if (low > high).any():
            return None
        free = (self._hidden | (may_hide & self._usable))[cells]
        low, high = (
            np.clip(each[cells] / demand.scale, -FURTHEST, FURTHEST) * free for each in (low, high)
        )
        least, most = np.maximum(np.append(low, -high), 0), np.maximum(np.append(high, -low), 0)
        # A small cell costs as much to hide as a large one, but carries less of a move.
        cost = np.tile(np.where(self._hidden[cells], HIDDEN, self._cost[cells]), 2)
        columns = np.arange(len(cost), dtype=np.int32)
        solver.changeColsBounds(len(cost), columns, least, most)
        solver.changeColsCost(len(cost), columns, cost / np.clip(most, LEAST_SHARE, 1))
        for _ in range(2):  # the second time from nothing
            solver.run()
            if (status := solver.getModelStatus()) == Status.kInfeasible:
                return None
            if status == Status.kOptimal:
                rise, fall = np.reshape(solver.getSolution().col_value, (2, -1))
                moved = np.abs(rise - fall) > DUST
                return cells[moved & free], (rise - fall)[moved & free] * demand.scale
            solver.clearSolver()
        raise SolverFailure(solver.modelStatusToString(status))
