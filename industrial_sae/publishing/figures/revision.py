"""Protect a release and the earlier ones of its period as a whole.

The difference between two releases is itself a table: of the firms' late answers, corrections and
moves. It is protected like any other. Nothing is hidden for that, since it is enough that a figure
is not revised, or is rounded so that no protecting move shows in it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from industrial_sae.confidentiality.contributions import NET, Contributions, contributions_of, rank
from industrial_sae.confidentiality.together import Outcome, Protector
from industrial_sae.publishing.figures.exposure import Calibrated
from industrial_sae.publishing.figures.rounding import Exposure
from industrial_sae.publishing.released.public_cells import PublicCells
from industrial_sae.publishing.released.versions import State, Versions
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.types import Flags, Floats, Integers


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
        self.exposure = Exposure._make(map(np.maximum, self.exposure, (total, shift, error)))


class Revision:
    """Of a group of variables that hide the same cells."""

    def __init__(
        self,
        variables: dict[int, Variable],
        versions: Versions,
        protector: Protector,
        settings: PublishSettings,
    ) -> None:
        self._variables, self._versions, self._settings = variables, versions, settings
        self._protector, self._grid = protector, protector.grid
        self._nowhere = np.zeros(self._grid.size, np.bool_)

    def protect(self, first: Outcome, public: Flags, controls: Flags) -> dict[int, dict[int, str]]:
        """Add to each variable's exposure, and return the cells that are given away already.

        ``first`` is what hiding cells achieved beside the ``public`` ones, by moves in all
        versions.
        """
        unsafe = {at: dict(cells) for at, cells in first.unsafe.items()}
        failed = {
            at: np.isin(np.arange(self._grid.size), list(cells)) for at, cells in unsafe.items()
        }
        for at, own in self._variables.items():
            changed = self._grid.over(own.public.changed)
            own.expose(np.where(changed, np.inf, 0))
            for earlier in self._versions.earlier:
                own.expose(own.calibrated.total_under(first.moves[at], earlier))
            renewed = np.isin(own.now.ranking.leader, self._renewed_owners(own))
            unsafe[at] = {
                cell: why for cell, why in unsafe[at].items() if not (changed | renewed)[cell]
            }
        for version in range(len(self._versions.earlier)):
            for at, cell in self._protect_as_it_was(version, failed, public, first.hidden):
                unsafe[at].pop(cell, None)
            self._protect_changes(version)
        if any(cells.any() for cells in failed.values()):
            # Whatever was known before, this release must add nothing to it.
            now = {at: own.now for at, own in self._variables.items()}
            alone = self._protector.protect(now, failed, controls, first.hidden)
            for at, own in self._variables.items():
                own.expose(
                    self._grid.reach(alone.moves[at]), own.calibrated.shift_under(alone.moves[at])
                )
        return unsafe

    def _renewed_owners(self, own: Variable) -> Integers:
        """The enterprises with a value that every earlier release had otherwise, by p% or more."""
        *earlier, now = own.states
        least = self._settings.p_percent / 100 * np.abs(now.values)
        renewed = [np.abs(now.values - then.values) > least for then in earlier]
        return self._versions.owner[np.all(renewed, axis=0)] if earlier else np.zeros(0, np.int64)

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
                    [_differing(own.states[version], own.states[-1]) for own in variables.values()],
                    axis=0,
                )
            )
            > 0
        )
        if not changed.any():
            return
        then = {
            at: versions.contributions(own.name, own.states[version], self._settings)
            for at, own in variables.items()
        }
        wanted = {
            at: then[at].sensitive & ~public & (failed[at] | grid.over(changed)) for at in then
        }
        outcome = self._protector.protect(then, wanted, public, hidden)
        for at, own in variables.items():
            moves = outcome.moves[at]
            # What is no longer there cannot move along, so today's sums over it would show the
            # move.
            left = np.any(
                [(state.present & ~own.states[-1].present) for state in own.states[:-1]], axis=0
            )
            room = own.now.ranking.total[: grid.atoms] - own.now.ranking.first[: grid.atoms]
            apart = changed & ((grid.by_atom(left) > 0) | (room < grid.reach(moves)[: grid.atoms]))
            own.expose(grid.reach(sparse.csr_array(moves * apart)))
            own.expose(own.calibrated.total_under(moves, versions.earlier[version]))
            own.expose(np.where(outcome.hidden & ~hidden, grid.reach(moves), 0))
            yield from (
                (at, cell)
                for cell in np.flatnonzero(wanted[at]).tolist()
                if cell not in outcome.unsafe[at]
            )

    def _protect_changes(self, version: int) -> None:
        """Protect the differences between that version and the next."""
        variables, versions, grid = self._variables, self._versions, self._grid
        steps = {at: own.states[version : version + 2] for at, own in variables.items()}
        changed = np.any(
            [before.values != after.values for before, after in steps.values()], axis=0
        )
        if not changed.any():
            return
        # An establishment that moved is in two atoms at once, so it can give no cover in one.
        entries = np.bincount(
            versions.establishment[changed], minlength=versions.establishment.max() + 1
        )
        has_moved = changed & (entries[versions.establishment] > 1)
        order, units = versions.owned(changed & ~has_moved)
        changes = {}
        for at, (before, after) in steps.items():
            change = after.values - before.values
            # A late answer is the secret, and not only its distance from the prediction.
            is_late = after.answered & ~before.answered & (np.abs(after.values) > np.abs(change))
            secret = np.where(is_late, np.copysign(after.values, change), change)
            for amounts in (change, secret):
                self._expose_dominated(variables[at], amounts)
            changes[at] = contributions_of(
                grid, units, secret[order], np.ones(len(order), np.bool_), 0, self._settings
            )
            movers, moving = versions.owned(has_moved)
            owner = np.unique(moving.owner, return_inverse=True)[1]
            share = self._settings.p_percent / 100 * change[movers] * ~moving.waived
            self._expose_moves(
                variables[at],
                sparse.csr_array((share, (owner, moving.atom)), (len(movers), grid.atoms)),
            )
        wanted = {at: own.sensitive & (own.ranking.first > 0) for at, own in changes.items()}
        age = len(versions.earlier) - version
        fixed = np.any([own.public.revised_since(age) for own in variables.values()], axis=0)
        for public in (
            fixed,
            self._nowhere,
        ):  # a figure that was revised before may have been rounded
            if any(cells.any() for cells in wanted.values()):
                outcome = self._protector.protect(
                    changes, wanted, public, ~self._protector.in_table
                )
                for at, own in variables.items():
                    self._expose_moves(own, outcome.moves[at])
                    wanted[at] = np.isin(np.arange(grid.size), list(outcome.unsafe[at]))
        for at, own in variables.items():
            own.expose(np.where(grid.over(wanted[at] @ grid.covers > 0), np.inf, 0))

    def _expose_dominated(self, own: Variable, change: Floats) -> None:
        """Where one firm's change is most of a cell's, the figure must be the same without it."""
        order, units = self._versions.owned(change != 0)
        ranking = rank(self._grid, units, change[order], netted_too=True)[NET]
        is_sensitive = ranking.dominated(self._settings.p_percent) | ranking.few(
            self._settings.min_enterprises
        )
        own.expose(ranking.guarded * is_sensitive)

    def _expose_moves(self, own: Variable, moves: sparse.csr_array) -> None:
        """A given control may have followed the change, or have stayed and spread it."""
        spread = own.calibrated.spread_of(moves)
        reach = np.maximum(
            self._grid.reach(moves), self._grid.reach(sparse.csr_array(moves - spread))
        )
        own.expose(reach, self._grid.reach(spread))


def _differing(before: State, after: State) -> Flags:
    return np.asarray((before.values != after.values) | (before.present != after.present))
