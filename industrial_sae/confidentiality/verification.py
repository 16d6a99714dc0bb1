"""Protect a group of variables together, and verify a pattern, trusting nothing of the search.

The search offers moves as evidence. Each is rebuilt here from its atoms, checked against the
published figures and the identities, and put to every enterprise that contributes to an atom that
it changes. No solver takes part, so none can fail here.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from industrial_sae.confidentiality.attacker import FLOOR, OUTSIDER, READER, Move, Problem
from industrial_sae.confidentiality.contributions import Contributions
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.confidentiality.identities import Ways
from industrial_sae.confidentiality.protection import Effort, Pattern, protect
from industrial_sae.display.text import tracked
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats

TOLERANCE = 1e-6  # of a claim's largest demand
TOO_NARROW = "the published sums leave too narrow a range"
BY_ANOTHER = "another enterprise can place it too closely, from its own figures"
OF_HOLDING = "an enterprise's sum over several cells can be placed too closely"


def changes_of(grid: Grid, moves: list[Move]) -> sparse.csr_array:
    """Return what each move does to the atoms, as [move, atom]."""
    cells = np.concatenate([np.zeros(0, np.int64), *(move.cells for move in moves)])
    change = np.concatenate([np.zeros(0), *(move.change for move in moves)])
    move = np.repeat(np.arange(len(moves)), [len(offered.cells) for offered in moves])
    atoms = grid.is_atom[cells]
    return sparse.csr_array((change[atoms], (move[atoms], cells[atoms])), (len(moves), grid.atoms))


def rates_of(problem: Problem, pattern: Pattern, moves: list[Move]) -> Floats:
    """Return how much each variable of the group changes with each move, as [move, variable]."""
    by_way = [[rates.get(at, 0.0) for at in problem.movable] for rates in pattern.rates]
    return np.reshape(by_way, (-1, len(problem.movable)))[[move.way for move in moves]]


class Verdict(NamedTuple):
    """A verdict names the cells that are not safe, and the moves that the errors would refute."""

    unsafe: dict[int, str]  # each sensitive cell that is not safe, and why
    shown_by_errors: list[Move]  # moves that a reader can refute, unless errors are raised


def verified(problem: Problem, pattern: Pattern) -> Verdict:
    """Put every claim's moves to every attacker."""
    public = np.flatnonzero(problem.sensitive & ~(pattern.hidden & problem.open)).tolist()
    claims, reasons, moves = problem.claims, dict[int, str](), list[Move]()
    for at, attacker in _unmet(problem, pattern) if claims else ():
        cell, _, doubts, _, demand = claims[at]
        if (pattern.hidden & problem.open)[problem.sums_around(claims[at])].all():
            continue
        if attacker == READER:  # its first move is the outsider's
            share = doubts[READER] / doubts[OUTSIDER]
            moves += [move._replace(change=share * move.change) for move in pattern.moves[at][:1]]
        else:
            reason = TOO_NARROW if attacker == OUTSIDER else BY_ANOTHER
            reasons.setdefault(cell, OF_HOLDING if demand else reason)
    return Verdict(reasons | dict.fromkeys(public, "it is public already"), moves)


def _unmet(problem: Problem, pattern: Pattern) -> list[tuple[int, int]]:
    """List each claim and attacker for whom no move is both large enough and beyond refuting."""
    claims, moves = problem.claims, [move for of_claim in pattern.moves for move in of_claim]
    of_move = np.repeat(np.arange(len(claims)), [len(of_claim) for of_claim in pattern.moves])
    slack = TOLERANCE * np.array([max(claim.doubts.values()) for claim in claims])[of_move]
    by_atom = changes_of(problem.grid, moves)
    by_cell = _entries(by_atom @ problem.grid.covers.T, slack)
    may_change = (pattern.hidden & problem.open)[by_cell["cell"].to_numpy()]
    seen = by_cell.filter(~pl.Series(may_change), pl.col("change").abs() > pl.col("slack"))
    rates = rates_of(problem, pattern, moves)
    unbalanced = np.abs(rates @ problem.identities.T).max(axis=1, initial=0) > TOLERANCE
    impossible = np.append(seen["move"].to_numpy(), np.flatnonzero(unbalanced))
    refuters = pl.concat(
        [
            pl.DataFrame({"move": impossible}).with_columns(attacker=pl.lit(OUTSIDER, pl.Int64)),
            *_refuters(problem, _entries(by_atom, slack), rates),
        ]
    )
    offers = _offers(problem, pl.DataFrame({"claim": of_move, "slack": slack}), by_cell).join(
        refuters.filter(attacker=OUTSIDER), on="move", how="anti"
    )
    named = pl.DataFrame(
        [(at, *pair) for at, claim in enumerate(claims) for pair in claim.doubts.items()],
        {"claim": pl.Int64, "attacker": pl.Int64, "needed": pl.Float64},
        orient="row",
    )
    others = (
        offers.join(refuters, on="move")
        .select("claim", "attacker")
        .unique()
        .join(named, on=["claim", "attacker"], how="anti")
    )
    doubts = [problem.doubt(claims[at], attacker) for at, attacker in others.rows()]
    others = others.with_columns(needed=pl.Series(doubts, dtype=pl.Float64))
    needs = pl.concat([named, others]).filter(pl.col("needed") > 0)
    met = (
        needs.join(offers, on="claim")
        .filter(pl.col("reach") >= pl.col("needed"))
        .join(refuters, on=["move", "attacker"], how="anti")
    )
    unmet = needs.join(met, on=["claim", "attacker"], how="anti").select("claim", "attacker")
    return unmet.sort(pl.col("attacker") != OUTSIDER, "claim", "attacker").rows()


def _entries(changes: sparse.csr_array, slack: Floats) -> pl.DataFrame:
    entries = changes.tocoo()
    places = {"move": entries.row.astype(np.int64), "cell": entries.col.astype(np.int64)}
    return pl.DataFrame(places | {"change": entries.data, "slack": slack[entries.row]})


def _offers(problem: Problem, moves: pl.DataFrame, by_cell: pl.DataFrame) -> pl.DataFrame:
    """Return how far each move takes its claim's cell.

    One that meets a holding's bounds reaches any distance.
    """
    bounds = pl.DataFrame(
        [
            (at, claim.direction, bool(claim.demand), *row)
            for at, claim in enumerate(problem.claims)
            for row in (
                zip(*(column.tolist() for column in claim.demand), strict=True)
                if claim.demand
                else [(claim.cell, 0.0, 0.0)]
            )
        ],
        ["claim", "direction", "is_holding", "cell", "low", "high"],
        orient="row",
    )
    change, slack = pl.col("change").fill_null(0), pl.col("slack")
    is_within = change.is_between(pl.col("low") - slack, pl.col("high") + slack)
    reach = pl.when("is_holding").then(pl.when(is_within).then(np.inf).otherwise(0))
    return (
        moves.with_columns(move=pl.int_range(pl.len()))
        .join(bounds, on="claim")
        .join(by_cell.drop("slack"), on=["move", "cell"], how="left")
        .group_by("claim", "move")
        .agg(reach=reach.otherwise(pl.col("direction") * change + slack).min())
    )


def _refuters(problem: Problem, moves: pl.DataFrame, rates: Floats) -> list[pl.DataFrame]:
    """Pair each move with the attackers whose knowledge of some variable rules it out."""
    move, cell = moves["move"].to_numpy(), moves["cell"].to_numpy()
    changes, holdings = list[pl.DataFrame](), list[pl.DataFrame]()
    for (at, of), of_move in zip(problem.movable.items(), rates.T, strict=True):
        # Without a sign, another variable can change by any amount.
        if at != problem.variable and not (of.sign and of_move.any()):
            continue
        rate = of_move[move]
        change, slack = rate * moves["change"].to_numpy(), np.abs(rate) * moves["slack"].to_numpy()
        touched = np.zeros(len(of.size), np.bool_)
        touched[cell[rate != 0]] = True
        units = np.flatnonzero(touched[of.units.atom])
        for side, way in ((of, 1), (of.lacking, -1))[: 1 + bool(of.lacking)]:
            assert side
            first = len(changes) * problem.grid.atoms  # each variable has atoms of its own
            gain = way * of.sign * change if of.sign else FLOOR * of.typical - np.abs(change)
            columns = {"move": move, "cell": first + cell, "gain": gain + slack}
            changes.append(
                pl.DataFrame(columns | {"moved": np.abs(change) > slack}).filter(rate != 0)
            )
            sizes = np.abs(side.values[units])
            columns = {"cell": first + of.units.atom[units], "attacker": of.units.owner[units]}
            holdings.append(
                pl.DataFrame(columns | {"own": sizes, "predicted": sizes * ~side.answered[units]})
            )
    shares = pl.concat(holdings).group_by("cell", "attacker").agg(pl.col("own", "predicted").sum())
    cells = shares.group_by("cell").agg(
        pl.col("predicted").sum(),
        total=pl.col("own").sum(),
        top=pl.col("own").max(),
        firms=pl.len(),
    )
    # What is left of an atom must still hold the part that the attacker knows.
    left = pl.col("left")
    rows = (
        pl.concat(changes)
        .join(cells, on="cell")
        .with_columns(
            left=pl.col("total") + pl.col("gain"), alone=(pl.col("firms") == 1) & pl.col("moved")
        )
    )
    by_outsiders = [
        rows.filter(left < known).select("move", attacker=pl.lit(attacker, pl.Int64))
        for attacker, known in ((OUTSIDER, pl.lit(0)), (READER, pl.col("predicted")))
    ]
    rows = rows.filter(pl.col("alone") | (left < pl.col("top")))
    least = rows.group_by("cell").agg(least=left.min(), sole=pl.col("alone").any())
    shares = shares.join(least, on="cell").filter(
        pl.col("sole") | (pl.col("own") > pl.col("least"))
    )
    rows = rows.join(shares, on="cell").filter(pl.col("alone") | (pl.col("own") > left))
    return [*by_outsiders, rows.select("move", "attacker").unique()]


ByVariable = dict[int, Contributions]


class Outcome(NamedTuple):
    """The cells that a group of variables hides, and what stays unsafe for each variable."""

    hidden: Flags  # [cell]
    moves: dict[int, sparse.csr_array]  # by variable: what each of the moves does to its atoms
    of_predictions: dict[int, Floats]  # by variable and cell: how much the errors must leave open
    unsafe: dict[int, dict[int, str]]  # by variable and cell: why it is not safe


@dataclass(frozen=True)
class Protector:
    """A protector holds what the searches for one group of variables have in common."""

    grid: Grid
    identities: Floats  # [identity, variable]
    in_table: Flags  # [cell] is a row of some table
    worth: Floats  # [cell] how dear it is to hide
    p_percent: float
    effort: Effort

    def protect(
        self,
        variables: ByVariable,
        sensitive: dict[int, Flags],
        public: Flags,
        hidden: Flags,
        movable: ByVariable | None = None,
    ) -> Outcome:
        """Hide more than ``hidden``, until the ``sensitive`` cells are safe beside the ``public``.

        Moves change only what is ``movable``, which by default is the whole of the ``variables``.
        """
        movable, deadline = movable or variables, self.effort.deadline
        is_open = (next(iter(movable.values())).ranking.enterprises > 0) & ~public
        searches = []
        for at in tracked(deadline.timed(variables), "Protecting variables", len(variables)):
            ways = Ways(self.grid, self.identities, movable, at, deadline)
            cells = is_open, sensitive[at], self.in_table
            problem = Problem(
                self.grid,
                variables[at],
                at,
                movable,
                ways.identities,
                *cells,
                self.p_percent,
            )
            pattern = protect(problem, ways, hidden, self.worth, self.effort)
            hidden = hidden | pattern.hidden
            searches.append((problem, pattern))
        nothing = sparse.csr_array((0, self.grid.atoms))
        moves, refuted = ({at: [nothing] for at in movable} for _ in range(2))
        unsafe = {}
        for problem, pattern in tracked(deadline.timed(searches), "Verifying", len(searches)):
            unsafe[problem.variable], by_reader = verified(problem, replace(pattern, hidden=hidden))
            offered = [move for of_claim in pattern.moves for move in of_claim]
            for gathered, some in ((moves, offered), (refuted, by_reader)):
                changes = changes_of(self.grid, some)
                for at, rate in zip(movable, rates_of(problem, pattern, some).T, strict=True):
                    if rate.any():
                        gathered[at].append(sparse.csr_array(changes * rate[:, None])[rate != 0])
        return Outcome(
            hidden,
            {at: sparse.vstack(moves[at], "csr") for at in variables},
            {
                at: self._of_predictions(sparse.vstack(refuted[at], "csr"), movable[at])
                for at in variables
            },
            unsafe,
        )

    def hidden_alone(self, variables: ByVariable, public: Flags, hidden: Flags) -> dict[int, Flags]:
        """Return about what each variable would hide if no identity tied it to the others.

        It is only for comparison, so the variables share the effort that one would get.
        """
        effort, patterns = Effort(self.effort.moves // len(variables), self.effort.deadline), {}
        for at, of in tracked(
            variables.items(), "Counting what the identities cost", len(variables)
        ):
            ways = Ways(self.grid, self.identities[:0], {at: of}, at, effort.deadline)
            cells = (of.ranking.enterprises > 0) & ~public, of.sensitive, self.in_table
            problem = Problem(self.grid, of, at, {at: of}, ways.identities, *cells, self.p_percent)
            patterns[at] = protect(problem, ways, hidden, self.worth, effort).hidden
        return patterns

    def _of_predictions(self, moves: sparse.csr_array, variable: Contributions) -> Floats:
        """Return the largest share of each cell's predicted part that a move takes."""
        taken = moves.copy()
        taken.data = np.maximum(
            -variable.sign * moves.data - variable.answers.total[moves.indices], 0
        )
        return divide(self.grid.reach(taken), variable.ranking.total - variable.answers.total).clip(
            0, 1
        )
