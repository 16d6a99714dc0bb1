"""Find the ways in which variables that add up can change together.

A way is a vector in the null space of the identities. Only a variable with a sign can run out of
room, so the best way leans least on those that are small. It is the vector of the least weighted
1-norm (basis pursuit), which also changes few variables.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from industrial_sae.confidentiality.attacker import OUTSIDER, Way, way_of
from industrial_sae.confidentiality.contributions import Contributions, Ranking
from industrial_sae.confidentiality.deadline import Deadline
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.confidentiality.programme import balance_of, solution
from industrial_sae.inputs.formulas.parts import slack_of, undeclared
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats, Integers

MOST_WAYS = 4  # that are tried for every claim
# The first way has room for a move of this share of a cell, in all but the narrowest atoms.
USUAL_MOVE, NARROW = 0.25, 0.1
ANY_CHANGE = 1e-3  # what changing a variable costs, where one without room costs 1
USED = 10  # how many times dearer a variable is once a way leans on it
MOST_OF_ROOM = 0.999  # so that the solver's tolerance never takes a way past a limit
DUST = 1e-9


def known_identities(
    declared: Floats, found: Floats, answers: Floats, deadline: Deadline
) -> Floats:
    """Return the declared identities, and those found in the answers that are no mere accident.

    Most firms' turnover may be their products alone. Taken as exact, that would fix all services
    at zero. So the best obeyed come first, and each must then say more than that a line is empty.
    """
    values, is_blank = np.nan_to_num(answers), np.isnan(answers)
    slack = np.reshape([slack_of(signs, answers) for signs in found], (len(found), len(answers)))
    misses = np.abs(found @ values.T)
    known = declared
    for at in deadline.timed(np.argsort(divide(misses, slack).sum(axis=1), kind="stable")):
        identity, asked = found[[at]], slack[at] > 0
        if not len(undeclared(known, identity)):
            continue
        obeys, lead = (misses[at] <= slack[at])[asked], 0
        has_line = is_blank[asked] | (np.abs(values[asked]) > slack[at, asked, None])
        for lines, units in zip(
            *np.unique(has_line[obeys], axis=0, return_counts=True), strict=True
        ):
            lead += units * len(undeclared(known[:, lines], identity[:, lines]))
            if lead > np.count_nonzero(~obeys):
                known = np.vstack([known, identity])
                break
    return known


class Ways:
    """This finds how the other variables of a group can make up for a change in one."""

    def __init__(
        self,
        grid: Grid,
        identities: Floats,
        group: dict[int, Contributions],
        variable: int,
        deadline: Deadline,
    ) -> None:
        self._grid, self._group, self._deadline = grid, group, deadline
        self._place, identities = list(group).index(variable), identities[:, list(group)]
        self.alone = way_of(grid, group, {variable: 1.0})
        self.usual, self.identities = [self.alone], identities[:0]
        if not identities[:, self._place].any():
            return
        self._solver = balance_of(sparse.csr_array(identities))
        self._signs = np.array([firms.sign * (at != variable) for at, firms in group.items()])
        totals = np.array([firms.ranking.total[: grid.atoms] for firms in group.values()])
        # [variable, atom] the rate at which a usual move would take all that the atom has.
        room = totals / (USUAL_MOVE * group[variable].size[: grid.atoms])
        self._cost = ANY_CHANGE + np.abs(self._signs) * (1 / (1 + room)).mean(axis=1)
        # A variable that the identities fix is known beforehand, and tells nothing of the others.
        if usual := self._usual(np.where(self._signs, np.quantile(room, NARROW, axis=1), np.inf)):
            self.usual, self.identities = usual, identities

    def _usual(self, room: Floats) -> list[Way]:
        """Find the best way within this room, the best of all, and others that spare its lines."""
        cost, endless = self._cost.copy(), np.full(len(room), np.inf)
        tried = [self._rates(cost, room, room)]
        for _ in range(2 * MOST_WAYS):
            tried.append(rates := self._rates(cost, endless, endless))
            if rates is None or not (leant_on := rates * self._signs != 0).any():
                break
            cost[leant_on] *= USED
        distinct = {rates.round(6).tobytes(): rates for rates in tried if rates is not None}
        return [self._way(rates) for rates in list(distinct.values())[:MOST_WAYS]]

    def fitted(self, atoms: Integers, change: Floats, attacker: int) -> Way | None:
        """Find the best way that has room for these changes, as far as this attacker knows."""
        ranking = Ranking._make(figures[:, atoms] for figures in self._rankings)
        known = np.where(ranking.runner == attacker, ranking.second, ranking.third)
        known = np.where(ranking.leader == attacker, ranking.first, known) * (attacker != OUTSIDER)
        room = MOST_OF_ROOM * np.maximum(ranking.total - known, 0) / np.abs(change)
        growth = self._signs[:, None] * change
        rise, fall = (room.min(1, initial=np.inf, where=way * growth < 0) for way in (1, -1))
        rates = self._rates(self._cost, rise, fall)
        return None if rates is None else self._way(rates)

    @cached_property
    def _rankings(self) -> Ranking:
        """The largest contributors to every variable of the group. [variable, cell]"""
        return Ranking._make(
            map(np.array, zip(*(firms.ranking for firms in self._group.values()), strict=True))
        )

    def _rates(self, cost: Floats, rise: Floats, fall: Floats) -> Floats | None:
        """Find the cheapest changes within these bounds that go with a rise of 1."""
        least, most = np.zeros((2, len(cost))), np.array([rise, fall])
        least[:, self._place] = most[:, self._place] = 1, 0
        rates = solution(
            self._solver, least.ravel(), most.ravel(), np.tile(cost, 2), self._deadline
        )
        return None if rates is None else np.where(np.abs(rates) > DUST, rates, 0)

    def _way(self, rates: Floats) -> Way:
        variables = list(self._group)
        changing = [self._place, *np.flatnonzero(rates)]
        return way_of(self._grid, self._group, {variables[at]: rates[at] for at in changing})
