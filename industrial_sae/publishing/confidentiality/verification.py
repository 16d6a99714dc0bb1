"""Verify a pattern of hidden cells by linear programming, trusting nothing of the search.

For each sensitive cell, a linear programme finds how far it can move under the published sums.
The search only says which hidden cells to let vary. Holding the others fixed can only narrow a
range, so what is found is a lower bound, and thousands of programmes can be solved as one.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from industrial_sae.publishing.confidentiality.protection import Move, Pattern, Problem
from industrial_sae.support.types import Flags

TOLERANCE = 1e-7
AT_ONCE = 2000


def unprotected(problem: Problem, pattern: Pattern) -> dict[int, str]:
    """Each sensitive cell that is not safe, and why."""
    unknown = pattern.hidden & problem.open
    claims = [
        (cell, Move(move.direction, move.cells[unknown[move.cells]]))
        for cell, moves in pattern.moves.items()
        for move in moves
        if unknown[cell] and cell in move.cells
    ]
    proven: dict[int, list[Move]] = {}
    for first in range(0, len(claims), AT_ONCE):
        batch = claims[first : first + AT_ONCE]
        for (cell, move), holds in zip(batch, _reached(problem, batch), strict=True):
            if holds:
                proven.setdefault(cell, []).append(move)

    reasons = {}
    for cell in np.flatnonzero(problem.sensitive).tolist():
        moves = proven.get(cell, [])
        needed = {way for way in (1, -1) if problem.amount(cell, way) > 0}
        if not problem.open[cell]:
            reasons[cell] = "the controls give it"
        elif not pattern.hidden[cell] or needed - {move.direction for move in moves}:
            reasons[cell] = "the published sums leave too narrow a range"
        elif problem.insiders(cell, moves):
            reasons[cell] = "the sole contributor of another cell can work it out"
    return reasons


def _reached(problem: Problem, claims: list[tuple[int, Move]]) -> Flags:
    """Whether each cell can move by its whole amount; changes are in units of that amount."""
    cells = np.concatenate([move.cells for _, move in claims])
    claim = np.repeat(np.arange(len(claims)), [len(move.cells) for _, move in claims])
    target, direction = np.array([(cell, move.direction) for cell, move in claims]).T
    amount = np.array([problem.amount(cell, move.direction) for cell, move in claims])

    entries = problem.grid.sums[:, cells].tocoo()
    rows = claim[entries.col] * entries.shape[0] + entries.row
    sums = sparse.coo_array((entries.data, (np.unique(rows, return_inverse=True)[1], entries.col)))
    is_target = cells == target[claim]
    limit = np.where(is_target, 1, np.inf)
    bounds = np.column_stack([-np.minimum(problem.room[cells] / amount[claim], limit), limit])
    objective = -1.0 * is_target * direction[claim]
    found = linprog(objective, A_eq=sums, b_eq=np.zeros(sums.shape[0]), bounds=bounds)
    if not found.success:
        return np.zeros(len(claims), np.bool_)
    return np.asarray(found.x[is_target] * direction >= 1 - TOLERANCE)
