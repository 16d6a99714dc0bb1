"""One period's table: which cells are hidden, and the figures of the rest.

The pattern is chosen from the true values, so it does not depend on any secret direction. The
figures come from the moved data, if noise or a revision moves any.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from industrial_sae.confidentiality.contributions import (
    Contributions,
    contributions_of,
    frequencies_of,
)
from industrial_sae.confidentiality.enterprises import find_enterprises
from industrial_sae.confidentiality.key import WIDEST
from industrial_sae.confidentiality.noise import MOVED_MUCH, moved_inputs, moving_units
from industrial_sae.confidentiality.noise_error import NoiseError
from industrial_sae.confidentiality.programme import SolverFailure
from industrial_sae.confidentiality.protection import Effort
from industrial_sae.confidentiality.verification import Outcome, Protector
from industrial_sae.display.text import stage, tracked
from industrial_sae.errors import Fault, InputError, counted
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.survey.counts import comparisons
from industrial_sae.publishing.figures.noisy import noise_factors
from industrial_sae.publishing.figures.recoding import Effect, Recoding
from industrial_sae.publishing.figures.request import GIVEN_AWAY, Protected, Request
from industrial_sae.publishing.figures.revision import Revision
from industrial_sae.publishing.figures.rounding import Exposure, rounded
from industrial_sae.publishing.figures.rows import (
    RunFigures,
    TableRows,
    VariableRows,
    shifted,
    tells_of_none,
    with_noise_error,
)
from industrial_sae.publishing.figures.ties import Ties
from industrial_sae.publishing.released.public_cells import PublicCells, released_table
from industrial_sae.publishing.tables.table import MARGIN, Overlay, control_table, table_asked_for
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.making import make_tables
from industrial_sae.runs.record import RunRecord, sign_of
from industrial_sae.support.arrays import divide
from industrial_sae.support.threads import one_ahead
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.names import ALL

# What a cell costs where another variable hides it, and where another period did.
HIDDEN_ELSEWHERE, HIDDEN_EARLIER = 0.9, 0.3
MANY_FIRMS = 100
# Moves to spend on hiding less: for a variable, and times cells over all variables.
MOST_MOVES, ALL_MOVES = 8000, 4 * 10**7


def protected_table(run: RunRecord, request: Request, today: RunRecord | None = None) -> Protected:
    """Protect the table that was asked for, by cell suppression or by noise.

    With ``today``, the table is on that later run's districts and sectors.
    """
    try:
        return _Table(run, request, today).result()
    except SolverFailure as failure:
        problem = f"the protection could not be verified: the solver stopped with '{failure}'"
        remedy = "Nothing was written. This says nothing against the tables; please report it."
        raise InputError(Fault("publish", problem, remedy)) from None


class Variable(NamedTuple):
    """All that protection knows of one variable."""

    name: str
    values: Floats  # the directory's true, final ones
    moved: Floats  # those that are published, and then the stand-ins'
    now: Contributions
    public: PublicCells
    effect: Effect | None  # of a change of classification


class _Table:
    """This protects one period's table, one group of variables after another.

    Variables go by their position. Directory employment comes after the run's own, and then the
    rules' slacks.
    """

    def __init__(self, run: RunRecord, request: Request, today: RunRecord | None) -> None:
        self.run, self.request, self.settings = run, request, request.settings
        self.names, self.deadline = [*run.variables, EMPLOYMENT], request.deadline
        with ThreadPoolExecutor(1) as pool:
            finding = pool.submit(find_enterprises, run, self.settings)
            self.true = fitted = RunEstablishments(run)
        self.enterprises, self.ties = finding.result(), Ties(run, self.deadline)

        # A yes or a no cannot be moved, and noise on public employment would show its direction.
        key, inputs, self.factor = request.key, run.inputs, np.ones(0)
        self.noisy = [name for name in run.variables if key and name not in run.settings.counts]
        if key:
            self.noisy += [EMPLOYMENT] * key.moves_employment
            values = fitted.calibrated(run.variables)
            self.factor = noise_factors(fitted, values, self.enterprises, request)
            inputs = moved_inputs(fitted, values, self.factor, key)
        self.of_period = self._made_from(inputs) if key else run
        exact = [name for name in self.names if name not in self.noisy]
        self.revision = revision = Revision(fitted, self.enterprises, self.ties, request, exact)
        blurred = revision.blurred_inputs(inputs)
        shown = self._made_from(blurred) if blurred else self.of_period
        self.shown = fitted if shown is run else RunEstablishments(shown)

        self.released = revision.versions.released if exact else []
        tables = [table_asked_for(fitted, self.settings, request.groups, today, request.later)]
        tables += [
            released_table(release, fitted, request.groups, request.at_hand)
            for release in self.deadline.timed(self.released)
        ]
        tables += [control_table(run)] * self.settings.controls_public
        former = pl.concat([revision.stand_ins, revision.versions.former])
        is_recoded = [*(release.origin.is_recoded for release in self.released), False]
        others = list(zip(tables[1:], is_recoded, strict=False))
        self.recoding = Recoding(
            run.inputs.directory, self.enterprises, tables[0], others, self.settings
        )
        self.overlay = overlay = Overlay(
            run.inputs.directory, tables, former, len(revision.stand_ins), self.recoding.extended
        )
        self.deadline.require_time()
        self.estimates = RunFigures(self.shown, overlay)
        self.rows = TableRows(run, overlay, self.estimates, self.settings)
        self.noise_error = NoiseError(
            self.shown, overlay.grid, revision.owner, self.settings.p_percent
        )

        self.compared = comparisons(run.settings, run.variables)
        moves = min(MOST_MOVES, max(ALL_MOVES // (overlay.grid.size * len(self.names)), 100))
        cells = overlay.in_table, overlay.worth
        self.protector = Protector(
            overlay.grid,
            self.ties.with_slacks(),
            *cells,
            self.settings.p_percent,
            Effort(moves, self.deadline),
        )
        self.hidden_anywhere, self.sensitive_anywhere = np.zeros((2, overlay.grid.size), np.bool_)
        self.pattern: dict[str, tuple[Flags, Flags]] = {}  # by variable: sensitive, and hidden
        self.given_away, self.identity_cost = list[tuple[str, ...]](), list[tuple[str, int, int]]()

    def _made_from(self, inputs: Inputs) -> RunRecord:
        self.deadline.require_time()
        settings = self.run.settings
        if self.settings.controls_public and settings.calibration == "none":
            settings = settings.model_copy(update={"calibration": "given"})
        with stage("Estimating from the moved data"):
            tables: dict[str, Any] = make_tables(inputs, settings)
        return replace(self.run, inputs=inputs, settings=settings, **tables)

    def result(self) -> Protected:
        overlay, revision, groups = self.overlay, self.revision, self.ties.groups
        groups = [list(chain(*groups))] if self.settings.same_cells and groups else groups
        groups = [*map(sorted, groups), [self.names.index(EMPLOYMENT)]]
        groups += [[at] for at, name in enumerate(self.names) if name in self.run.settings.counts]
        for variables in tracked(
            one_ahead(self._variables, groups), "Protecting cells", len(groups)
        ):
            is_noisy = self.names[min(variables)] in self.noisy
            (self._add_noisy if is_noisy else self._protect)(variables)
        if self.given_away and len(overlay.tables) == 1:
            problem = f"{counted(len(self.given_away), 'sensitive cell')} could not be protected"
            remedy = "Nothing was written. Calibrate by a coarser grouping, or merge districts."
            records = [f"{name}, {cell}: {why}" for name, cell, why, _ in self.given_away]
            raise InputError(Fault("publish", problem, remedy, records=records))
        linked = [[self.names[at] for at in group] for group in groups if len(group) > 1]
        return Protected(
            self.of_period,
            overlay.table,
            self.rows.shown(),
            self.rows.hidden(),
            self.rows.unrounded(),
            self.enterprises,
            pl.DataFrame(self.given_away + revision.given_away, GIVEN_AWAY, orient="row"),
            linked=[] if self.request.key else linked,
            identity_cost=self.identity_cost,
            after=revision.versions.ids if revision.versions.found or revision.unlike else [],
            unlike=list(dict.fromkeys(revision.unlike)),
            blur=revision.fingerprint,
            bare=list(dict.fromkeys(revision.bare)),
            moved_controls=revision.moved_controls,
            distances=self._distances(),
            is_recoded=self.recoding.blurs,
            is_superseded=revision.versions.has_later,
        )

    def _distances(self) -> pl.DataFrame | None:
        if self.shown.run is self.of_period:
            return None
        true, shown = (
            run.estimates.filter(activity_level=ALL, area_level="district")[
                "variable", "area", "total"
            ]
            for run in (self.of_period, self.shown.run)
        )
        both = true.filter(pl.col("total") != 0).join(shown, on=["variable", "area"])
        return both.select("variable", "area", distance=pl.col("total_right") / pl.col("total") - 1)

    def _contributions(
        self, name: str, values: Floats, among: Flags | None = None
    ) -> Contributions:
        """Rank the enterprises' contributions to each cell, or those of some establishments."""
        grid = self.overlay.grid
        units, order, part = self.recoding.contributors(grid, among)
        is_modelled = name in self.run.variables
        answered = self.true.answered(name)[order] if is_modelled else np.ones(len(order), np.bool_)
        if name in self.run.settings.counts:
            return frequencies_of(grid, units, values[order] * part, answered, self.settings)
        sign = sign_of(self.run, name) if is_modelled else 1
        return contributions_of(grid, units, values[order] * part, answered, sign, self.settings)

    def _variables(self, group: list[int]) -> dict[int, Variable]:
        names, staff = (
            [self.names[at] for at in group],
            self.run.inputs.directory[EMPLOYMENT].to_numpy(),
        )
        values = self.true.calibrated(names) | {EMPLOYMENT: staff}
        moved = dict(values) if self.shown is self.true else self.shown.calibrated(names)
        staff = staff * self.factor if EMPLOYMENT in self.noisy else staff
        moved[EMPLOYMENT] = np.append(staff, self.revision.added_employment)
        is_count, count = names[0] in self.run.settings.counts, len(self.run.inputs.directory)
        effects = self.recoding.effects(
            self.overlay.grid,
            {name: moved[name][:count] for name in names},
            None if names[0] in self.noisy else self.revision.secret,
            self.true.answered(names[0]) if is_count else None,
        )
        return {
            at: Variable(
                name,
                values[name],
                moved[name],
                self._contributions(name, values[name]),
                PublicCells(self.overlay, self.released, name, bool(self.recoding.movers)),
                effects.get(name),
            )
            for at, name in self.deadline.timed(zip(group, names, strict=True))
        }

    def _add_noisy(self, variables: dict[int, Variable]) -> None:
        """Add variables that noise protects. Only the cells with too few enterprises are hidden."""
        cells = self.overlay.cells
        for name, values, moved, now, _, effect in self.deadline.timed(variables.values()):
            moves = moving_units(self.true) | (name == EMPLOYMENT)
            carried = moved * np.pad(moves, (0, len(moved) - len(moves)))
            error = self.noise_error.of(name, moved, carried)[cells]
            figures = with_noise_error(self._estimates(name, moved, effect), error)
            shown = rounded(figures, now.sign, step_error=error if name == EMPLOYMENT else None)
            # The mark goes by the true values, so that it is the same whichever way a firm moved.
            largest = self._contributions(name, values * moves).ranking.first
            is_noisy = now.sensitive | (
                WIDEST * self.settings.p_percent / 100 * largest > MOVED_MUCH * now.ranking.total
            )
            hidden = now.few | tells_of_none(self.run, name, now)
            self.rows.add(
                name, VariableRows(shown, figures), now, hidden[cells], {}, is_noisy[cells]
            )

    def _estimates(self, name: str, moved: Floats, effect: Effect | None) -> pl.DataFrame:
        rows, cells = self.estimates.of(name, moved), self.overlay.cells
        return shifted(rows, effect.shift[cells], effect.error[cells]) if effect else rows

    def _movable(self, variables: dict[int, Variable]) -> dict[int, Contributions]:
        """Return what can change of a group's variables and slacks, in all the releases at once."""
        movable, values, stayed = {}, {}, None
        for at, variable in variables.items():
            movable[at], values[at] = variable.now, variable.values
            if common := self.revision.changes.common_share(variable.name, variable.values):
                values[at], stayed = common
                movable[at] = self._contributions(variable.name, *common)
        for at, (*weights, constant) in enumerate(self.ties.bounds, len(self.names)):
            if (terms := np.flatnonzero(weights).tolist())[0] in variables:
                slack = constant + sum(weights[term] * values[term] for term in terms)
                movable[at] = self._contributions("", np.maximum(slack, 0), stayed)
        return movable

    def _protect(self, variables: dict[int, Variable]) -> None:
        """Protect a group of variables, which share their sensitive and their public cells."""
        overlay, group = self.overlay, list(variables.values())
        is_employment, is_count = group[0].name == EMPLOYMENT, bool(group[0].now.lacking)
        sensitive = np.any(
            [v.now.sensitive | tells_of_none(self.run, v.name, v.now) for v in group], axis=0
        )
        controls = np.zeros(overlay.grid.size, np.bool_)
        is_controlled = not is_count or group[0].name in self.run.calibration["variable"]
        if self.settings.controls_public and is_controlled and not is_employment:
            controls[overlay.rows_of(overlay.tables[-1])["cell"].to_numpy()] = True
        public = np.any([controls, *(variable.public.shown for variable in group)], axis=0)
        # What this table does not hold is as good as hidden, and what was hidden stays so.
        hidden = np.any([variable.public.hidden for variable in group], axis=0)
        hidden = (hidden | ~np.isin(np.arange(len(hidden)), overlay.cells)) & ~public
        if is_employment:  # which gives a cell's other figures away, roughly
            hidden |= self.hidden_anywhere
            sensitive |= self.sensitive_anywhere & ~public & overlay.in_table
        if is_count:
            of_sensitive, of_hidden = self._as_its_amounts(group[0])
            hidden |= of_hidden & ~public
            sensitive |= of_sensitive & ~public & overlay.in_table
        worth = overlay.worth * np.where(self.hidden_anywhere, HIDDEN_ELSEWHERE, 1)
        if self.recoding.movers:  # few cells are left to choose from, so spare the large ones
            worth = worth * np.where(group[0].now.ranking.enterprises >= MANY_FIRMS, MARGIN, 1)
        protector = replace(
            self.protector, worth=worth * np.where(self._hidden_earlier(group), HIDDEN_EARLIER, 1)
        )
        now, movable = (
            {at: variable.now for at, variable in variables.items()},
            self._movable(variables),
        )
        outcome = protector.protect(
            now, dict.fromkeys(now, np.asarray(sensitive)), public, hidden, movable
        )
        if not self.request.later and len(now) > 1 and protector.identities[:, list(now)].any():
            together = int(outcome.hidden[overlay.cells].sum())
            self.identity_cost += [
                (self.names[at], together, min(int(alone[overlay.cells].sum()), together))
                for at, alone in protector.hidden_alone(now, public, hidden).items()
            ]
        outcomes = [outcome]
        failed = {
            at: np.isin(np.arange(len(hidden)), list(cells)) for at, cells in outcome.unsafe.items()
        }
        if self.released and any(cells.any() for cells in failed.values()):
            # Whatever was known before, this release must be safe by itself.
            outcomes.append(protector.protect(now, failed, controls, outcome.hidden, movable | now))
        hidden = np.any([outcomes[-1].hidden, *map(self._mostly_blur, group)], axis=0)
        for at, variable in self.deadline.timed(variables.items()):
            self._add_rows(at, variable, hidden, outcomes)
        self.pattern |= {variable.name: (np.asarray(sensitive), hidden) for variable in group}
        if not is_count:
            self.hidden_anywhere = self.hidden_anywhere | hidden
            self.sensitive_anywhere = self.sensitive_anywhere | sensitive

    def _mostly_blur(self, variable: Variable) -> Flags:
        """Mark the cells with so little left that a stand-in's sign, or its amount, would show."""
        grid, count = self.overlay.grid, len(variable.values)
        bases = self.revision.bases_of_stand_ins.get(variable.name, np.zeros(0))
        by_atom = np.bincount(grid.atom_of_unit[count : count + len(bases)], bases, grid.atoms)
        most = WIDEST * self.settings.p_percent / 100 * np.abs(grid.covers @ by_atom)
        is_mostly = np.asarray(most > variable.now.ranking.total + 1e-9 * variable.now.size)
        return is_mostly | variable.effect.is_mostly_blur if variable.effect else is_mostly

    def _as_its_amounts(self, count: Variable) -> tuple[Flags, Flags]:
        """Mark the cells that a count must protect, and those it must hide, for its amounts' sake.

        It bounds the amounts that it compares, and a count of none may even give one away.
        """
        sensitive, hidden = np.zeros((2, self.overlay.grid.size), np.bool_)
        compared = self.compared[count.name].weights if count.name in self.compared else {}
        for name, (of_sensitive, of_hidden) in self.pattern.items():
            if name in compared:
                sensitive |= of_sensitive | (of_hidden & (count.now.ranking.total <= 0.5))
                hidden |= of_hidden
        return sensitive, hidden | (self.hidden_anywhere & self.settings.same_cells)

    def _hidden_earlier(self, group: list[Variable]) -> Flags:
        """Mark the cells that the same table hid in another period."""
        axes, hidden = self.overlay.table.axes, np.zeros(self.overlay.grid.size, np.bool_)
        for release, variable in product(self.request.released, group):
            if release.axes == axes and not release.is_of(self.run.settings.period):
                rows = release.of_variable(variable.name).filter(pl.col("total").is_null())
                hidden[
                    self.overlay.rows.join(rows, on=axes.cell, how="semi")["cell"].to_numpy()
                ] = True
        return hidden

    def _add_rows(
        self, at: int, variable: Variable, hidden: Flags, outcomes: list[Outcome]
    ) -> None:
        """Round one variable's figures, with the blur's error, and note what stays unsafe."""
        (name, _, moved, now, _, effect), grid, cells = (
            variable,
            self.overlay.grid,
            self.overlay.cells,
        )
        estimates, error = self._estimates(name, moved, effect), None
        blurred = np.zeros(grid.size)
        if (carried := self.revision.moved.get(name)) is not None and carried.any():
            held = self.revision.held_controls.get(name, ())
            is_held = np.array([block in held for block in self.shown.blocks[1]])
            error = self.noise_error.of(name, moved, carried, is_held)[cells]
            estimates = with_noise_error(estimates, error)
            atom = grid.atom_of_unit[: len(carried)]
            blurred = grid.covers @ np.bincount(atom, np.abs(carried), grid.atoms)
            # A blurred total may well be below its answers, which is no fault of the controls.
            estimates = estimates.with_columns(pl.when(pl.Series(error == 0)).then("observed"))
        if effect:
            blurred, error = (
                blurred + effect.blurred,
                np.hypot(effect.error[cells], 0 if error is None else error),
            )
        moves = sparse.csr_array(sparse.vstack([outcome.moves[at] for outcome in outcomes]))
        exposure = Exposure(
            self._shift_under(variable, moves)[cells], outcomes[0].of_predictions[at][cells]
        )
        units = self.estimates.sums(np.ones(len(variable.values))) if now.lacking else None
        shown = rounded(estimates, now.sign, exposure, error if name == EMPLOYMENT else None, units)
        # The blur covers a cell's change since it was shown, and a largest firm that was moved.
        least = (1 - WIDEST * self.settings.p_percent / 100) * now.ranking.first
        is_covered = blurred > np.where(variable.public.shown, 0, least)
        if name == EMPLOYMENT and self.revision.versions.found:  # a closed firm's still counts
            is_covered |= variable.public.shown
        unsafe = outcomes[0].unsafe[at].items()
        reasons = {
            cell: why for cell, why in unsafe if now.sensitive[cell] and not is_covered[cell]
        }
        self.rows.add(name, VariableRows(shown, estimates), now, hidden[cells], reasons)
        self.given_away += [
            self._exposed(variable, cell, why)
            for cell, why in reasons.items()
            if self.overlay.in_table[cell]
        ]

    def _shift_under(self, variable: Variable, moves: sparse.csr_array) -> Floats:
        """Return the most that any move alters what calibration added to each cell.

        Calibration scales a sector and province by one factor, which the shown cells reveal. So a
        move between sectors alters a district's shift, which is part of its error.
        """
        grid, name, values = self.overlay.grid, variable.name, variable.values
        if name == EMPLOYMENT:
            return np.zeros(grid.size)
        shift, atom = values - self.true.model(name).values(), grid.atom_of_unit[: len(values)]
        # The shift as a share of each atom's answers; without any, of its scaled predictions.
        answers, of_answers, whole, of_whole = (
            np.bincount(atom, amounts * chosen, grid.atoms)
            for chosen in (
                self.true.answered(name),
                self.run.settings.for_variable(name).calibration == "ratio",
            )
            for amounts in (values, shift)
        )
        share = np.where(answers != 0, divide(of_answers, answers), divide(of_whole, whole))
        return grid.reach(sparse.csr_array(moves * share))

    def _exposed(self, variable: Variable, cell: int, why: str) -> tuple[str, ...]:
        owners = np.array([variable.now.ranking.leader[cell], variable.now.ranking.runner[cell]])
        names = self.enterprises.names(self.run.inputs.directory, owners[owners >= 0])
        return variable.name, self.overlay.describe(cell), why, ", ".join(names)
