"""Protect and verify a group of variables that hide the same cells."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from industrial_sae.confidentiality.attacker import Problem, way_of
from industrial_sae.confidentiality.contributions import Contributions
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.confidentiality.identities import ways_to_change
from industrial_sae.confidentiality.protection import Effort, protect
from industrial_sae.confidentiality.verification import changes_of, verified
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
    """What the searches for one group of variables have in common."""

    grid: Grid
    identities: Floats  # [identity, variable]
    in_table: Flags  # [cell] is a row of some table
    worth: Floats  # [cell] how dear it is to hide
    p_percent: float
    effort: Effort

    def protect(
        self,
        own: ByVariable,
        sensitive: dict[int, Flags],
        public: Flags,
        hidden: Flags,
        movable: ByVariable | None = None,
    ) -> Outcome:
        """Hide more than ``hidden``, until the ``sensitive`` cells are safe beside the ``public``.

        Moves change only what is ``movable``, which by default is all of the variables' ``own``.
        """
        movable = movable or own
        is_open = (next(iter(movable.values())).ranking.enterprises > 0) & ~public
        tied = [at for at in own if at < self.identities.shape[1] and self.identities[:, at].any()]
        found = []
        for at in own:
            rates = ways_to_change(self.identities, at, tied) if at in tied else [{at: 1.0}]
            rates.sort(key=lambda way: sum(abs(own[each].sign) for each in way))  # the freest first
            ways = [
                way_of(self.grid, [(movable[each], rate) for each, rate in way.items()])
                for way in rates
            ]
            cells = is_open, sensitive[at], self.in_table
            problem = Problem(self.grid, own[at], ways, *cells, self.p_percent)
            pattern = protect(problem, hidden, self.worth, self.effort)
            hidden = hidden | pattern.hidden
            found.append((problem, pattern, rates))
        moves, refuted = ({at: list[sparse.csr_array]() for at in own} for _ in range(2))
        unsafe = {}
        for at, (problem, pattern, rates) in zip(own, found, strict=True):
            unsafe[at], by_reader = verified(problem, replace(pattern, hidden=hidden))
            offered = [move for of_claim in pattern.moves for move in of_claim]
            for gathered, some in ((moves, offered), (refuted, by_reader)):
                changes = changes_of(self.grid, some)
                for each, parts in gathered.items():
                    rate = np.array([rates[move.way].get(each, 0.0) for move in some])
                    parts.append(sparse.csr_array(changes * rate[:, None])[rate != 0])
        return Outcome(
            hidden,
            {at: sparse.vstack(moves[at], "csr") for at in own},
            {
                at: self._of_predictions(sparse.vstack(refuted[at], "csr"), movable[at])
                for at in own
            },
            unsafe,
        )

    def _of_predictions(self, moves: sparse.csr_array, own: Contributions) -> Floats:
        """The largest share of each cell's predicted part that a move takes."""
        taken = moves.copy()
        taken.data = np.maximum(-own.sign * moves.data - own.answers.total[moves.indices], 0)
        return divide(self.grid.reach(taken), own.ranking.total - own.answers.total).clip(0, 1)
