"""What the largest enterprises contribute to each cell, observed or predicted."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from industrial_sae.confidentiality.grid import Grid
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.compiled import inlined, kernel
from industrial_sae.support.types import Flags, Floats, Integers

NOBODY = -1
FEW = 10  # below so many enterprises, an estimated count may be taken for what each answered
TOTAL, FIRST, SECOND, LEADER, GUARDED, COUNT, THIRD, RUNNER = range(8)  # as in a Ranking
GROSS, NET = 0, 1  # an enterprise's gains and losses taken apart, or netted


class Owned(NamedTuple):
    """Establishments with their atoms, owners and waivers, in the order of their owners."""

    atom: Integers
    owner: Integers
    waived: Flags

    def take(self, chosen: Flags | Integers) -> "Owned":
        """Return the chosen establishments."""
        return Owned(self.atom[chosen], self.owner[chosen], self.waived[chosen])


class Ranking(NamedTuple):
    """A ranking holds the sizes of the largest enterprises' contributions, each as [cell]."""

    total: Floats
    first: Floats
    second: Floats
    leader: Integers  # whose the first is
    guarded: Floats  # the largest without a waiver; -1 if all have one
    enterprises: Integers
    third: Floats
    runner: Integers  # whose the second is

    def dominated(self, p_percent: float) -> Flags:
        """Mark the cells that fail the p% rule.

        In those, the best informed of the others would place a firm too closely.
        """
        attacker = np.where(self.guarded == self.first, self.second, self.first)
        return 100 * (self.total - self.guarded - attacker) < p_percent * self.guarded

    def few(self, least: int) -> Flags:
        """Mark the cells that fail the threshold rule, with fewer than ``least`` enterprises."""
        return (self.enterprises < least) & (self.guarded >= 0)


@dataclass(frozen=True)
class Contributions:
    """One variable's values, and how they are concentrated in each cell."""

    units: Owned
    sign: int  # 1 if it is known not to be negative, -1 not to be positive, else 0
    values: Floats  # [unit] calibrated, and of that sign
    answered: Flags  # [unit]
    ranking: Ranking  # of the values
    answers: Ranking  # of those that were answered
    size: Floats  # [cell] the larger of its total and its largest contribution; never zero
    typical: float  # a unit's size
    dominated: Flags  # [cell] by the p% rule; for a count, by the rule for frequencies
    few: Flags  # [cell] has too few enterprises
    lacking: "Contributions | None" = None  # for a count: one less each value

    @property
    def sensitive(self) -> Flags:
        """The cells that are dominated or have too few enterprises."""
        return self.dominated | self.few


def contributions_of(
    grid: Grid, units: Owned, values: Floats, answered: Flags, sign: int, settings: PublishSettings
) -> Contributions:
    """Rank the enterprises in each cell, and apply the p% rule and the threshold rule.

    ``values`` and ``answered`` are those of the ``units``.
    """
    mixed = bool(values.min(initial=0) < 0 < values.max(initial=0))
    rankings = rank(grid, units, values, mixed)
    dominated = np.any([ranked.dominated(settings.p_percent) for ranked in rankings], axis=0)
    ranking, of_atom = rankings[GROSS], sum_by(units.atom, values, grid.atoms)
    size = np.maximum(np.abs(grid.covers @ of_atom), ranking.first)
    if sign and (sign * values).min(initial=0) < 0:
        # A model may predict below zero, which nobody would suspect; the cell's total still holds.
        values = sign * np.maximum(sign * values, 0)
        values *= np.maximum(divide(of_atom, sum_by(units.atom, values, grid.atoms)), 0)[units.atom]
        (ranking,) = rank(grid, units, values)
    answers = (
        ranking if answered.all() else rank(grid, units.take(answered), values[answered])[GROSS]
    )
    some = np.abs(values[:: len(values) // 100_000 + 1])
    typical = float(np.median(some[some > 0])) if some.any() else float(size.max() or 1)
    # A zero must not be exactly known either: it gets the range of a typical unit.
    size = np.where(size > 0, size, typical)
    few = ranking.few(settings.min_enterprises)
    return Contributions(
        units, sign, values, answered, ranking, answers, size, typical, dominated, few
    )


def frequencies_of(
    grid: Grid, units: Owned, values: Floats, answered: Flags, settings: PublishSettings
) -> Contributions:
    """Rank the contributions to a count, and apply the rule for frequencies.

    A cell is sensitive if it tells what each of its enterprises answered, or would. That is so
    where none, all, or all but one of a few have the trait. Where all have answered, it is so
    however many they are, and also where only one has it.
    """
    having, lacking = (
        contributions_of(grid, units, indicator.clip(0, 1), answered, 1, settings)
        for indicator in (values, 1 - values)
    )
    yes, no = having.ranking, lacking.ranking
    is_alike = (yes.total <= 0.5) | (no.total - np.maximum(no.first, 1) <= 0.5)
    is_known = grid.covers @ np.bincount(units.atom, ~answered, grid.atoms) == 0
    tells = np.where(
        is_known, is_alike | (yes.total == yes.first), is_alike & (yes.enterprises < FEW)
    )
    return replace(having, dominated=tells & (yes.guarded >= 0), lacking=lacking)


def rank(grid: Grid, units: Owned, values: Floats, netted_too: bool = False) -> list[Ranking]:
    """Rank the enterprises' gross contributions to each cell, and if asked, their net ones too."""
    figures = np.zeros((grid.size, 1 + netted_too, len(Ranking._fields)))
    figures[..., [LEADER, GUARDED, RUNNER]] = NOBODY
    scratch = np.full((grid.size, 3), -1.0)
    _tally(units, values, grid.above, scratch, np.empty(grid.size, np.int64), figures)
    whole = (LEADER, COUNT, RUNNER)
    return [
        Ranking._make(
            column.astype(np.int64 if at in whole else float) for at, column in enumerate(columns)
        )
        for columns in figures.transpose(1, 2, 0)
    ]


@kernel
def _tally(
    units: Owned, values: Floats, above: Integers, sums: Floats, met: Integers, figures: Floats
) -> None:
    """Sum each enterprise's values by cell, and enter the sums in ``figures``.

    ``sums[cell]`` holds one owner's gross and net sum, and which owner that is.
    """
    count, (homes, owners, waived) = 0, units
    for unit in range(len(values)):
        owner, value, home = owners[unit], values[unit], homes[unit]
        is_last = unit + 1 == len(values) or owners[unit + 1] != owner
        if is_last and not count:  # as most are: an enterprise of one establishment
            for kind in range(above.shape[1]):
                for way in range(figures.shape[1]):
                    _enter(figures, above[home, kind], way, abs(value), owner, waived[unit])
            continue
        for kind in range(above.shape[1]):
            cell = above[home, kind]
            if sums[cell, 2] != owner:
                sums[cell, GROSS], sums[cell, NET], sums[cell, 2] = 0.0, 0.0, owner
                met[count] = cell
                count += 1
            sums[cell, GROSS] += abs(value)
            sums[cell, NET] += value
        if is_last:
            for at in range(count):
                for way in range(figures.shape[1]):
                    _enter(figures, met[at], way, abs(sums[met[at], way]), owner, waived[unit])
            count = 0


@inlined
def _enter(figures: Floats, at: int, way: int, amount: float, owner: int, is_waived: bool) -> None:
    """Enter one enterprise's contribution in a cell's ranking."""
    cell = np.uint64(at)
    figures[cell, way, TOTAL] += amount
    figures[cell, way, COUNT] += 1
    if amount > figures[cell, way, GUARDED] and not is_waived:
        figures[cell, way, GUARDED] = amount
    if amount > figures[cell, way, THIRD] or figures[cell, way, COUNT] == 1:
        figures[cell, way, THIRD] = min(amount, figures[cell, way, SECOND])
        if amount > figures[cell, way, FIRST] or figures[cell, way, COUNT] == 1:
            figures[cell, way, SECOND] = figures[cell, way, FIRST]
            figures[cell, way, RUNNER] = figures[cell, way, LEADER]
            figures[cell, way, FIRST], figures[cell, way, LEADER] = amount, owner
        elif amount > figures[cell, way, SECOND]:
            figures[cell, way, SECOND], figures[cell, way, RUNNER] = amount, owner
