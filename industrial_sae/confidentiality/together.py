"""Protect and verify a group of variables that hide the same cells."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from industrial_sae.confidentiality.attacker import Problem
from industrial_sae.confidentiality.contributions import Contributions
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.confidentiality.identities import Ways
from industrial_sae.confidentiality.protection import Effort, protect
from industrial_sae.confidentiality.verification import changes_of, rates_of, verified
from industrial_sae.display.progress import tracked
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats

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
        withholds: bool = False,
    ) -> Outcome:
        """Hide more than ``hidden``, until the ``sensitive`` cells are safe beside the ``public``.

        Moves change only what is ``movable``, which by default is the whole of the ``variables``.
        ``withholds`` says that the hidden cells will be left out of the table.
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
                withholds,
            )
            pattern = protect(problem, ways, hidden, self.worth, self.effort)
            hidden = hidden | pattern.hidden
            searches.append((problem, pattern))
        nothing = sparse.csr_array((0, self.grid.atoms))
        moves, refuted = ({at: [nothing] for at in variables} for _ in range(2))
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
            problem = Problem(
                self.grid, of, at, {at: of}, ways.identities, *cells, self.p_percent, True
            )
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
