"""Verify a pattern by arithmetic, trusting nothing of the search.

The search offers moves as evidence. Each is rebuilt here from its inner cells, checked against the
published figures, and put to every enterprise that contributes to a cell that it changes. No solver
takes part, so none can fail here.
"""

from collections import defaultdict

import numpy as np
import polars as pl
from scipy import sparse

from industrial_sae.publishing.confidentiality.attacker import FLOOR, Claim, Demand, Move, Problem
from industrial_sae.publishing.confidentiality.contributions import NOBODY
from industrial_sae.publishing.confidentiality.grid import Grid
from industrial_sae.publishing.confidentiality.protection import Pattern
from industrial_sae.support.types import Floats, Integers

TOLERANCE = 1e-6  # of a move's largest demand


def changes_of(grid: Grid, moves: list[Move]) -> sparse.csr_array:
    """[move, cell] of the inner cells alone."""
    cells = np.concatenate([np.zeros(0, np.int64), *(move.cells for move in moves)])
    change = np.concatenate([np.zeros(0), *(move.change for move in moves)])
    move = np.repeat(np.arange(len(moves)), [len(each.cells) for each in moves])
    inner = grid.is_inner[cells]
    return sparse.csr_array((change[inner], (move[inner], cells[inner])), (len(moves), grid.size))


def unprotected(problem: Problem, pattern: Pattern) -> dict[int, str]:
    """Each sensitive cell that is not safe, and why."""
    grid, claims, moves = problem.grid, problem.claims, [m for own in pattern.moves for m in own]
    of_move = np.repeat(np.arange(len(claims)), [len(own) for own in pattern.moves])
    scales = [c.demand.scale if c.demand else problem.range(c.cell, c.direction) for c in claims]
    slack, inner = TOLERANCE * np.array(scales)[of_move], changes_of(grid, moves)
    whole = sparse.csr_array(inner @ grid.covers.T)

    entries = whole.tocoo()
    shows = ~(pattern.hidden & problem.open)[entries.col] & (
        np.abs(entries.data) > slack[entries.row]
    )
    refuters = _refuters(problem, inner, np.array([move.way for move in moves]), slack)
    for move in entries.row[shows].tolist():
        refuters[move].add(NOBODY)
    target = np.array([claim.cell for claim in claims], np.int64)[of_move]
    reach = np.zeros(len(moves))
    hits = entries.col == target[entries.row]
    reach[entries.row[hits]] = entries.data[hits]

    reasons, first = dict[int, str](), 0
    for claim, own in zip(claims, pattern.moves, strict=True):
        valid = [at for at in range(first, first + len(own)) if NOBODY not in refuters[at]]
        first += len(own)
        if claim.demand:
            valid = [
                at for at in valid if _meets(whole[[at]].toarray()[0], claim.demand, slack[at])
            ]
        offers = [(claim.direction * reach[at] + slack[at], refuters[at]) for at in valid]
        if reason := _shortfall(problem, claim, offers):
            reasons.setdefault(claim.cell, reason)
    shown = np.flatnonzero(problem.sensitive & ~(pattern.hidden & problem.open))
    return reasons | dict.fromkeys(shown.tolist(), "it is public already")


def _meets(change: Floats, demand: Demand, slack: float) -> bool:
    own = change[demand.cells]
    return bool(((own >= demand.low - slack) & (own <= demand.high + slack)).all())


def _shortfall(problem: Problem, claim: Claim, offers: list[tuple[float, set[int]]]) -> str | None:
    """``offers`` are how far each move takes the claim's cell, and who refutes it."""
    cell, direction = claim.cell, claim.direction
    if claim.demand:
        if offers and not set.intersection(*(own for _, own in offers)) - {claim.holding}:
            return None
        return "an enterprise's sum over several cells can be placed too closely"
    full = [own for reach, own in offers if reach >= problem.range(cell, direction)]
    if not full:
        return "the published sums leave too narrow a range"
    for attacker in set.intersection(*full):
        needed = problem.doubt(cell, direction, attacker)
        if needed and not any(reach >= needed and attacker not in who for reach, who in offers):
            return "another enterprise can place it too closely, from its own figures"
    return None


def _refuters(
    problem: Problem, inner: sparse.csr_array, way_of: Integers, slack: Floats
) -> dict[int, set[int]]:
    """By move: the enterprises whose own figures rule it out; NOBODY where the signs alone do."""
    entries, units = inner.tocoo(), problem.units
    moves = pl.DataFrame(
        {"move": entries.row, "cell": entries.col.astype(np.int64), "change": entries.data}
    )
    moves = moves.with_columns(slack=slack[entries.row], way=way_of[entries.row].astype(np.int64))
    touched = np.flatnonzero(np.isin(np.arange(problem.grid.size), entries.col)[units.cell])
    found: dict[int, set[int]] = defaultdict(set)
    for number, way in enumerate(problem.ways):
        for at, (of, rate) in enumerate(way.changes):
            shares = pl.DataFrame(
                {
                    "cell": units.cell[touched],
                    "owner": units.owner[touched],
                    "own": np.abs(of.values[touched]),
                }
            )
            shares = shares.group_by("cell", "owner").agg(pl.col("own").sum())
            cells = shares.group_by("cell").agg(
                total=pl.col("own").sum(), top=pl.col("own").max(), firms=pl.len()
            )
            change, slack_of = rate * pl.col("change"), abs(rate) * pl.col("slack")
            if of.sign:
                left = pl.col("total") + of.sign * change
            else:
                left = (
                    pl.col("total") + FLOOR * of.typical - change.abs()
                    if not at
                    else pl.lit(np.inf)
                )
            alone = (pl.col("firms") == 1) & (change.abs() > slack_of)
            # What is left of the cell must still hold the enterprise's own contribution.
            rows = moves.filter(way=number).join(cells, on="cell")
            rows = rows.with_columns(left=left + slack_of, alone=alone).filter(
                pl.col("alone") | (pl.col("left") < pl.col("top"))
            )
            for move in rows.filter(pl.col("left") < 0)["move"]:
                found[move].add(NOBODY)
            least = rows.group_by("cell").agg(
                least=pl.col("left").min(), sole=pl.col("alone").any()
            )
            shares = shares.join(least, on="cell").filter(
                pl.col("sole") | (pl.col("own") > pl.col("least"))
            )
            rows = rows.join(shares, on="cell").filter(
                pl.col("alone") | (pl.col("own") > pl.col("left"))
            )
            for move, owner in rows.select("move", "owner").rows():
                found[move].add(owner)
    return found
