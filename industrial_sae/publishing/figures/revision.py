"""Protect a release and the earlier ones of its period as a whole, calibration included.

The difference between two releases is itself a table: of the firms' late answers, corrections and
moves. It is protected like any other. Nothing is hidden for that, since it is enough that a figure
is not revised, or is rounded so that no protecting move shows in it.

Calibration scales the answers of a sector and province by one factor, which the shown cells reveal.
So a move between sectors alters a district's shift, which is part of its error. It also alters the
district's total in a release with other factors, and a changed answer under a given control moves
the sector's other districts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from scipy import sparse

from industrial_sae.confidentiality.attacker import LEAST_PERCENT, MOST_OF_ROOM
from industrial_sae.confidentiality.contributions import NET, Contributions, contributions_of, rank
from industrial_sae.confidentiality.grid import Grid
from industrial_sae.confidentiality.verification import Outcome, Protector
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.publishing.figures.rounding import Exposure
from industrial_sae.publishing.released.public_cells import PublicCells
from industrial_sae.publishing.released.versions import State, Versions
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.versions import Version
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.totals.calibration import columns_of, relative_weights


class Calibrated:
    """One variable's calibration, by atom. ``values`` are the directory's final ones."""

    def __init__(
        self, fitted: RunEstablishments, grid: Grid, variable: str, values: Floats
    ) -> None:
        self._fitted, self._grid, self._values = fitted, grid, values
        self._atom, self._variable = grid.atom_of_unit[: len(values)], variable
        self._scales_all = fitted.run.settings.for_variable(variable).calibration == "ratio"
        self._is_counted = variable == EMPLOYMENT
        self._answered = (
            np.ones(len(values), np.bool_) if self._is_counted else fitted.answered(variable)
        )
        self._shift = 0 * values if self._is_counted else values - fitted.model(variable).values()
        self._table = fitted.run.calibration.filter(variable=variable)

    def _share_of(self, part: Floats) -> Floats:
        """Return ``part`` as a share of each atom's answers.

        Without any, it is a share of the predictions, if those are scaled alike.
        """
        answers, of_answers, values, of_values = (
            np.bincount(self._atom, amounts * chosen, self._grid.atoms)
            for chosen in (self._answered, self._scales_all)
            for amounts in (self._values, part)
        )
        return np.where(answers != 0, divide(of_answers, answers), divide(of_values, values))

    def shift_under(self, moves: sparse.csr_array) -> Floats:
        """Return the most that any move alters what calibration added to each cell."""
        return self._grid.reach(sparse.csr_array(moves * self._share_of(self._shift)))

    def total_under(self, moves: sparse.csr_array, earlier: Version) -> Floats:
        """Return the most that a move which keeps that version's totals alters each of today's."""
        layout, (block, blocks) = self._fitted.layout, self._fitted.blocks
        now, then = (
            {
                (sector, province): factor or 1.0
                for sector, province, factor in table.filter(variable=self._variable)
                .select("sector", "province", "factor")
                .rows()
            }
            for table in (self._table, earlier.factors)
        )
        pairs, pair = np.unique(
            layout.cell_subclass * len(layout.provinces) + layout.cell_province, return_inverse=True
        )
        sectors = (
            earlier.sector_of.get(layout.subclasses[at]) for at in pairs // len(layout.provinces)
        )
        provinces = (layout.provinces[at] for at in pairs % len(layout.provinces))
        before = np.array([then.get(place, 1.0) for place in zip(sectors, provinces, strict=True)])
        growth = (
            np.array([now.get(place, 1.0) for place in blocks])[block]
            / before[pair[self._fitted.units.cell]]
        )
        change = (growth - 1) * self._values * self._takes_shift(of_answers=True)
        return self._grid.reach(sparse.csr_array(moves * self._share_of(change)))

    def _takes_shift(self, of_answers: bool) -> Flags:
        """Mark the establishments that calibration moves.

        With ``of_answers``, mark only those in a sector and province whose answers it moves.
        """
        block, blocks = self._fitted.blocks
        is_census = (np.bincount(block, ~self._answered, len(blocks)) == 0)[block]
        return np.asarray(self._scales_all | is_census | (~self._answered & (not of_answers)))

    def spread_of(self, moves: sparse.csr_array) -> sparse.csr_array:
        """Return what given controls take back from each atom if answers make these moves."""
        return sparse.csr_array(moves @ self._spreading[0] @ self._spreading[1])

    @property
    def is_controlled(self) -> Flags:
        """The cells whose totals given controls fix, whatever the answers are."""
        any_move = sparse.csr_array(np.random.default_rng(0).uniform(1, 2, (1, self._grid.atoms)))
        return self._grid.reach(sparse.csr_array(any_move - self.spread_of(any_move))) < 1e-6

    def _by_rule(self) -> Floats | int:
        """Return how much more of a gap each establishment takes than its size would give it."""
        run, layout, cell = self._fitted.run, self._fitted.layout, self._fitted.units.cell
        if self._is_counted or run.settings.for_variable(self._variable).calibration != "relative":
            return 1
        model, is_open = self._fitted.model(self._variable), ~self._answered
        values = model.values()
        kept, predicted, x = (
            sum_by(cell, part, layout.cells)
            for part in (values * ~is_open, values * is_open, model.unobserved.x)
        )
        weight = relative_weights(
            columns_of(layout, run.calibrate_by), kept, predicted, x, model.sign
        )
        if model.exact:
            weight = model.exact.variance
        size = sum_by(cell, np.abs(self._values) * is_open, layout.cells)
        return np.where(is_open, divide(weight, size)[cell], 1)

    @cached_property
    def _spreading(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The two matrices that spread a change under given controls.

        The first says how an atom lies in the blocks, as [atom, block]. The second says how a given
        control's gap is shared, as [block, atom].
        """
        block, blocks = self._fitted.blocks
        given = set(
            self._table.filter(pl.col("source") == "given").select("sector", "province").rows()
        )
        is_given = np.array([place in given for place in blocks])[block]
        size, shape = np.abs(self._values), (self._grid.atoms, len(blocks))
        lies = divide(size, np.bincount(self._atom, size)[self._atom])
        taken = size * self._takes_shift(of_answers=False) * is_given * self._by_rule()
        taken = divide(taken, np.bincount(block, taken)[block])
        places = self._atom[is_given], block[is_given]
        return sparse.csr_array((lies[is_given], places), shape), sparse.csr_array(
            (taken[is_given], places), shape
        ).T.tocsr()


@dataclass
class Variable:
    """All that protection knows of one variable."""

    name: str
    values: Floats  # the directory's final ones
    states: list[State]  # in each version of the run, this one last
    now: Contributions
    calibrated: Calibrated
    public: PublicCells
    exposure: Exposure  # [cell] which grows as moves are found

    def expose(
        self, total: Floats | int = 0, shift: Floats | int = 0, error: Floats | int = 0
    ) -> None:
        """Raise each cell's exposure to at least these amounts."""
        self.exposure = Exposure._make(map(np.maximum, self.exposure, (total, shift, error)))


class Revision:
    """A revision protects the changes in a group of variables that hide the same cells."""

    def __init__(
        self,
        variables: dict[int, Variable],
        versions: Versions,
        protector: Protector,
        settings: PublishSettings,
    ) -> None:
        self._variables, self._versions, self._settings = variables, versions, settings
        self._protector, self._grid = protector, protector.grid
        self._timed = protector.effort.deadline.timed
        self._nowhere = np.zeros(self._grid.size, np.bool_)
        # By variable and atom: how far its change must stay in doubt, for a sensitive cell's sake.
        self._doubt = {at: np.zeros(self._grid.atoms) for at in variables}

    def protect(self, first: Outcome, public: Flags, controls: Flags) -> dict[int, dict[int, str]]:
        """Add to each variable's exposure, and return the cells that are given away already.

        ``first`` is what hiding cells achieved beside the ``public`` ones, by moves in all
        versions.
        """
        unsafe = {at: dict(cells) for at, cells in first.unsafe.items()}
        failed = {
            at: np.isin(np.arange(self._grid.size), list(cells)) for at, cells in unsafe.items()
        }
        for at, variable in self._timed(self._variables.items()):
            changed = self._grid.over(variable.public.changed)
            variable.expose(np.where(changed, np.inf, 0))
            for earlier in self._versions.earlier:
                variable.expose(variable.calibrated.total_under(first.moves[at], earlier))
            is_safe = changed | np.isin(variable.now.ranking.leader, self._renewed_owners(variable))
            is_safe |= self._protect_newly_sensitive(at, failed[at])
            unsafe[at] = {cell: why for cell, why in unsafe[at].items() if not is_safe[cell]}
        for version in self._timed(range(len(self._versions.earlier))):
            for at, cell in self._protect_as_it_was(version, failed, public, first.hidden):
                unsafe[at].pop(cell, None)
            self._protect_changes(version)
        if any(cells.any() for cells in failed.values()):
            # Whatever was known before, this release must add nothing to it.
            now = {at: variable.now for at, variable in self._variables.items()}
            alone = self._protector.protect(now, failed, controls, first.hidden)
            for at, variable in self._timed(self._variables.items()):
                variable.expose(
                    self._grid.reach(alone.moves[at]),
                    variable.calibrated.shift_under(alone.moves[at]),
                )
        return unsafe

    def _renewed_owners(self, variable: Variable) -> Integers:
        """Return the enterprises with a value that is over p% off that of every earlier release."""
        *earlier, now = variable.states
        least = self._settings.p_percent / 100 * np.abs(now.values)
        renewed = [np.abs(now.values - then.values) > least for then in earlier]
        return self._versions.owner[np.all(renewed, axis=0)] if earlier else np.zeros(0, np.int64)

    def _protect_newly_sensitive(self, at: int, failed: Flags) -> Flags:
        """Keep it in doubt how far a sensitive cell has come from its public figure.

        Returns the cells that were not sensitive then, and so are safe.
        """
        versions, grid, variable = self._versions, self._grid, self._variables[at]
        (*earlier, now), ranking = variable.states, variable.now.ranking
        differs = np.any([_differing(then, now) for then in earlier], axis=0)
        if not earlier or not (cells := failed & grid.over(grid.by_atom(differs) > 0)).any():
            return self._nowhere
        others = ranking.total - ranking.first - ranking.second
        short = np.maximum(self._settings.p_percent / 100 * ranking.first - others, 0)
        doubt = (short * cells)[grid.above].max(axis=1) * (grid.by_atom(differs) > 0)
        # An establishment that left the cell shows its value where it arrived.
        atom, establishment = grid.atom_of_unit[differs], versions.establishment[differs]
        carried = np.zeros(establishment.max() + 1)
        np.maximum.at(carried, establishment, doubt[atom])
        np.maximum.at(doubt, atom, carried[establishment])
        self._doubt[at] = np.minimum(doubt, self._gross_change(variable))
        for then in earlier:
            cells &= ~versions.contributions(variable.name, then, self._settings).sensitive
        return cells

    def _protect_as_it_was(
        self, version: int, failed: dict[int, Flags], public: Flags, hidden: Flags
    ) -> Iterator[tuple[int, int]]:
        """Keep an earlier release's sensitive cells safe, where firms in or near them have changed.

        Yields each variable and cell that is so.
        """
        variables, versions, grid = self._variables, self._versions, self._grid
        changed = (
            grid.by_atom(
                np.any(
                    [
                        _differing(variable.states[version], variable.states[-1])
                        for variable in variables.values()
                    ],
                    axis=0,
                )
            )
            > 0
        )
        if not changed.any():
            return
        then = {
            at: versions.contributions(variable.name, variable.states[version], self._settings)
            for at, variable in variables.items()
        }
        wanted = {
            at: then[at].sensitive & ~public & (failed[at] | grid.over(changed)) for at in then
        }
        outcome = self._protector.protect(then, wanted, public, hidden)
        for at, variable in self._timed(variables.items()):
            moves = outcome.moves[at]
            apart = self._beyond_today(variable, then[at], moves) * changed
            self._doubt[at] = np.maximum(self._doubt[at], apart)
            variable.expose(variable.calibrated.total_under(moves, versions.earlier[version]))
            variable.expose(np.where(outcome.hidden & ~hidden, grid.reach(moves), 0))
            yield from (
                (at, cell)
                for cell in np.flatnonzero(wanted[at]).tolist()
                if cell not in outcome.unsafe[at]
            )

    def _gross_change(self, variable: Variable) -> Floats:
        """Sum by atom each establishment's largest distance from an earlier version, up or down."""
        *earlier, now = variable.states
        return self._grid.by_atom(np.max([np.abs(now.values - then.values) for then in earlier], 0))

    def _beyond_today(
        self, variable: Variable, then: Contributions, moves: sparse.csr_array
    ) -> Floats:
        """Return the largest part of an earlier release's moves that each atom cannot make now."""
        grid, now, (*earlier, today) = self._grid, variable.now.ranking, variable.states
        left = grid.by_atom(np.any([state.present & ~today.present for state in earlier], axis=0))
        beyond, atom, size = moves.copy(), moves.indices, np.abs(moves.data)
        # A move that the largest firm could refute even then was not meant for that firm.
        is_for_another = (size > (then.ranking.total - then.ranking.first)[atom]) & (
            then.ranking.leader == now.leader
        )[atom]
        room = now.total[atom] - np.where(is_for_another, now.second[atom], now.first[atom])
        short = (size - room).clip(0, self._gross_change(variable)[atom])
        beyond.data = np.where(left[atom] > 0, size, short * (variable.now.sign * moves.data <= 0))
        return np.asarray(beyond.max(axis=0).toarray()) if beyond.nnz else np.zeros(grid.atoms)

    def _protect_changes(self, version: int) -> None:
        """Protect the differences between that version and the next."""
        variables, versions, grid = self._variables, self._versions, self._grid
        steps = {at: variable.states[version : version + 2] for at, variable in variables.items()}
        changed = np.any(
            [before.values != after.values for before, after in steps.values()], axis=0
        )
        # An establishment that moved is in two atoms at once, so it can give no cover in one.
        entries = np.bincount(
            versions.establishment[changed], minlength=versions.establishment.max() + 1
        )
        has_moved = changed & (entries[versions.establishment] > 1)
        order, units = versions.owned(changed & ~has_moved)
        changes, claimed, wanted = {}, {}, {}
        for at, (before, after) in self._timed(steps.items()):
            change = after.values - before.values
            # A late answer is the secret, and not only its distance from the prediction.
            is_late = after.answered & ~before.answered & (np.abs(after.values) > np.abs(change))
            secret = np.where(is_late, np.copysign(after.values, change), change)
            for amounts in (change, secret):
                self._expose_dominated(variables[at], amounts)
            changes[at] = contributions_of(
                grid, units, secret[order], np.ones(len(order), np.bool_), 0, self._settings
            )
            claimed[at], wanted[at] = self._with_doubt(at, changes[at])
            movers, moving = versions.owned(has_moved)
            owner = np.unique(moving.owner, return_inverse=True)[1]
            share = self._settings.p_percent / 100 * change[movers] * ~moving.waived
            self._expose_moves(
                variables[at],
                sparse.csr_array((share, (owner, moving.atom)), (len(movers), grid.atoms)),
            )
        age = len(versions.earlier) - version
        fixed = np.any(
            [variable.public.revised_since(age) for variable in variables.values()], axis=0
        )
        # A figure that was revised before may have been rounded, so it is the second resort.
        for public in (fixed, self._nowhere):
            if any(cells.any() for cells in wanted.values()):
                outcome = self._protector.protect(
                    claimed, wanted, public, ~self._protector.in_table, changes
                )
                for at, variable in self._timed(variables.items()):
                    self._expose_moves(variable, outcome.moves[at])
                    wanted[at] = np.isin(np.arange(grid.size), list(outcome.unsafe[at]))
        for at, variable in variables.items():
            variable.expose(np.where(grid.over(wanted[at] @ grid.covers > 0), np.inf, 0))

    def _with_doubt(self, at: int, changes: Contributions) -> tuple[Contributions, Flags]:
        """Return the table of changes with the doubts asked of it, and its sensitive cells.

        Other firms' changes can make up for a doubt. Where none can, it must not show in any sum.
        """
        grid, ranking = self._grid, changes.ranking
        doubt = np.pad(self._doubt[at], (0, grid.size - grid.atoms))
        has_room = self._protector.in_table & (doubt <= ranking.total)
        alone = (doubt * ~has_room)[: grid.atoms]
        self._expose_moves(self._variables[at], sparse.diags_array(alone).tocsr()[alone > 0])
        doubt *= has_room
        size = np.maximum(changes.size, 100 * doubt / max(self._settings.p_percent, LEAST_PERCENT))
        total = np.maximum(ranking.total, doubt / MOST_OF_ROOM)
        claimed = replace(changes, size=size, ranking=ranking._replace(total=total))
        return claimed, (changes.sensitive & (ranking.first > 0)) | (doubt > 0)

    def _expose_dominated(self, variable: Variable, change: Floats) -> None:
        """Expose cells whose change is mostly one firm's: they must look the same without it."""
        order, units = self._versions.owned(change != 0)
        ranking = rank(self._grid, units, change[order], netted_too=True)[NET]
        is_sensitive = ranking.dominated(self._settings.p_percent) | ranking.few(
            self._settings.min_enterprises
        )
        variable.expose(ranking.guarded * is_sensitive)

    def _expose_moves(self, variable: Variable, moves: sparse.csr_array) -> None:
        """Expose each cell to what these moves would change in it.

        A given control may have followed the change, or have stayed and spread it.
        """
        spread = variable.calibrated.spread_of(moves)
        reach = np.maximum(
            self._grid.reach(moves), self._grid.reach(sparse.csr_array(moves - spread))
        )
        variable.expose(reach, self._grid.reach(spread))


def _differing(before: State, after: State) -> Flags:
    return np.asarray((before.values != after.values) | (before.present != after.present))
