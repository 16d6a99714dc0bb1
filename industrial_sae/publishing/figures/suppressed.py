"""One period's table under suppression: what is hidden, what is not revised, and the rest."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np
import polars as pl

from industrial_sae.confidentiality.enterprises import find_enterprises
from industrial_sae.confidentiality.identities import known_identities
from industrial_sae.confidentiality.programme import SolverFailure
from industrial_sae.confidentiality.protection import Effort
from industrial_sae.confidentiality.verification import Protector
from industrial_sae.display.text import tracked
from industrial_sae.errors import Fault, InputError, counted
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, identity_signs
from industrial_sae.inputs.formulas.parts import find_identities, linked_groups
from industrial_sae.inputs.survey.counts import comparisons
from industrial_sae.publishing.figures.request import GIVEN_AWAY, Protected, Request
from industrial_sae.publishing.figures.revision import Calibrated, Revision, Variable
from industrial_sae.publishing.figures.rounding import Exposure, rounded
from industrial_sae.publishing.figures.rows import (
    RunFigures,
    TableRows,
    VariableRows,
    tells_of_none,
    with_public,
)
from industrial_sae.publishing.released.public_cells import PublicCells, Source, released_table
from industrial_sae.publishing.released.versions import (
    Versions,
    common_to,
    earlier_versions,
    former_units,
    run_behind,
)
from industrial_sae.publishing.tables.table import Overlay, control_table, table_asked_for
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.record import RunRecord
from industrial_sae.support.threads import one_ahead
from industrial_sae.support.types import Flags

# What a cell costs where another variable hides it, and where another period did.
HIDDEN_ELSEWHERE, HIDDEN_EARLIER = 0.9, 0.3
# Moves to spend on hiding less: for a variable, and times cells over all variables.
MOST_MOVES, ALL_MOVES = 8000, 4 * 10**7
MOST_ANSWERS = 2000  # by which an identity that was found is judged
AddAmounts = Callable[[Overlay, RunFigures, TableRows], None]


def suppressed(
    run: RunRecord,
    request: Request,
    today: RunRecord | None = None,
    add_amounts: AddAmounts | None = None,
) -> Protected:
    """Protect the table that was asked for by cell suppression.

    With ``today``, the table is on that later run's districts and sectors.

    With ``add_amounts``, only the counts are protected here.
    """
    try:
        return _Suppression(run, request, today).result(add_amounts)
    except SolverFailure as failure:
        problem = f"the protection could not be verified: the solver stopped with '{failure}'"
        remedy = "Nothing was written. This says nothing against the tables; please report it."
        raise InputError(Fault("publish", problem, remedy)) from None


class _Suppression:
    """A suppression protects one period's table, one group of variables after another.

    Variables go by their position; directory employment comes after the run's own.
    """

    def __init__(self, run: RunRecord, request: Request, today: RunRecord | None) -> None:
        self.run, self.request, self.settings = run, request, request.settings
        self.names, self.deadline = [*run.variables, EMPLOYMENT], request.deadline
        with ThreadPoolExecutor(1) as pool:
            finding = pool.submit(find_enterprises, run, self.settings)
            self.fitted = fitted = RunEstablishments(run)
        self.enterprises = finding.result()

        released = [release for release in request.released if release.is_of(run.settings.period)]
        behind = [run_behind(release, run, request.at_hand) for release in released]
        self.run_ids = [*(other for release in released for other in release.origin.after), *behind]
        earlier = earlier_versions(run, self.run_ids, request.at_hand)
        age = {run_id: at for at, run_id in enumerate([run.provenance["id"], *reversed(earlier)])}
        self.sources = [
            Source(release, age.get(run_id), not age.keys() >= set(release.origin.after))
            for release, run_id in zip(released, behind, strict=True)
        ]
        tables = [table_asked_for(fitted, self.settings, request.groups, today)]
        tables += [
            released_table(release, fitted, request.groups, request.at_hand)
            for release in self.deadline.timed(released)
        ]
        tables += [control_table(run)] * self.settings.controls_public
        former = former_units(run, list(earlier.values()))
        self.overlay = overlay = Overlay(run.inputs.directory, tables, former)
        self.versions = Versions(
            fitted, self.enterprises, overlay.grid, list(earlier.values()), former
        )
        self.deadline.require_time()
        self.estimates = RunFigures(fitted, overlay)
        self.rows = TableRows(run, overlay, self.estimates, self.settings)

        declared = identity_signs(run.settings.identities, run.variables)
        self.amounts = [
            at for at, name in enumerate(run.variables) if name not in run.settings.counts
        ]
        among_amounts = find_identities(
            run.inputs.sample, [run.variables[at] for at in self.amounts]
        )
        discovered = among_amounts @ np.eye(len(run.variables))[self.amounts]
        self.linked = linked_groups(np.vstack([declared, discovered]))
        answers = run.inputs.sample.select(run.variables)
        answers = answers.gather_every(len(answers) // MOST_ANSWERS + 1)
        identities = known_identities(declared, discovered, answers.to_numpy(), self.deadline)
        self.compared = comparisons(run.settings, run.variables)
        effort = Effort(
            min(MOST_MOVES, max(ALL_MOVES // (overlay.grid.size * len(self.names)), 100)),
            self.deadline,
        )
        cells = overlay.in_table, overlay.worth
        self.protector = Protector(
            overlay.grid,
            np.pad(identities, ((0, 0), (0, 1))),  # employment is in none
            *cells,
            self.settings.p_percent,
            effort,
        )
        self.hidden_anywhere, self.sensitive_anywhere = np.zeros((2, overlay.grid.size), np.bool_)
        self.pattern: dict[str, tuple[Flags, Flags]] = {}  # by variable: sensitive, and hidden
        self.given_away, self.unlike = list[tuple[str, ...]](), list[str]()
        self.identity_cost = list[tuple[str, int, int]]()

    def result(self, add_amounts: AddAmounts | None) -> Protected:
        overlay, amounts = self.overlay, self.amounts
        groups = [group for group in self.linked if group[0] in amounts]
        groups = [amounts] if self.settings.same_cells and amounts else groups
        groups.append([self.names.index(EMPLOYMENT)])
        if add_amounts:
            groups = []
            add_amounts(overlay, self.estimates, self.rows)
        groups += [[at] for at, name in enumerate(self.names) if name in self.run.settings.counts]
        for variables in tracked(
            one_ahead(self._variables, groups), "Protecting cells", len(groups)
        ):
            self._protect(variables)
        given_away = pl.DataFrame(self.given_away, GIVEN_AWAY, orient="row")
        if len(given_away) and len(overlay.tables) == 1:
            problem = f"{counted(len(given_away), 'sensitive cell')} could not be protected"
            remedy = "Nothing was written. Calibrate by a coarser grouping, or merge districts."
            records = [f"{name}, {cell}: {why}" for name, cell, why, _ in self.given_away]
            raise InputError(Fault("publish", problem, remedy, records=records))
        shown = self.rows.shown(
            lambda name: PublicCells(overlay, self.sources, name).latest(overlay.rows["cell"])
        )
        others = [
            run_id for run_id in dict.fromkeys(self.run_ids) if run_id != self.run.provenance["id"]
        ]
        return Protected(
            self.run,
            overlay.table,
            shown,
            self.rows.hidden(),
            self.rows.unrounded(),
            self.enterprises,
            given_away,
            self.rows.kept(),
            linked=[[self.names[at] for at in group] for group in groups if len(group) > 1],
            identity_cost=self.identity_cost,
            after=others if self.versions.earlier or self.unlike else [],
            unlike=list(dict.fromkeys(self.unlike)),
        )

    def _variables(self, group: list[int]) -> dict[int, Variable]:
        grid, variables = self.overlay.grid, {}
        values = self.fitted.calibrated([self.names[at] for at in group])
        values[EMPLOYMENT] = self.run.inputs.directory[EMPLOYMENT].to_numpy()
        for at in self.deadline.timed(group):
            name = self.names[at]
            states = self.versions.states(name, values[name])
            variables[at] = Variable(
                name,
                values[name],
                states,
                self.versions.contributions(name, states[-1], self.settings),
                Calibrated(self.fitted, grid, name, values[name]),
                PublicCells(
                    self.overlay, self.sources, name, grid.covers @ grid.by_atom(states[-1].values)
                ),
                Exposure(*np.zeros((3, grid.size))),
            )
        return variables

    def _protect(self, variables: dict[int, Variable]) -> None:
        """Protect a group of variables, which share their sensitive and their public cells."""
        overlay, group = self.overlay, list(variables.values())
        is_employment, is_count = group[0].name == EMPLOYMENT, bool(group[0].now.lacking)
        sensitive = np.any(
            [
                variable.now.sensitive | tells_of_none(self.run, variable.name, variable.now)
                for variable in group
            ],
            axis=0,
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
        protector = replace(
            self.protector, worth=worth * np.where(self._hidden_earlier(group), HIDDEN_EARLIER, 1)
        )
        movable = {
            at: self.versions.contributions(
                variable.name, common_to(variable.states), self.settings
            )
            if self.versions.earlier
            else variable.now
            for at, variable in variables.items()
        }
        now = {at: variable.now for at, variable in variables.items()}
        outcome = protector.protect(
            now, dict.fromkeys(now, np.asarray(sensitive)), public, hidden, movable, withholds=True
        )
        for at, variable in self.deadline.timed(variables.items()):
            variable.expose(
                0, variable.calibrated.shift_under(outcome.moves[at]), outcome.of_predictions[at]
            )
        if self.request.is_latest and len(now) > 1 and protector.identities[:, list(now)].any():
            together = int(outcome.hidden[overlay.cells].sum())
            self.identity_cost += [
                (self.names[at], together, min(int(alone[overlay.cells].sum()), together))
                for at, alone in protector.hidden_alone(now, public, hidden).items()
            ]
        unsafe = outcome.unsafe
        if self.sources:
            # A yes that becomes a no is in doubt as a whole, or not at all.
            asked = self.settings.model_copy(update={"p_percent": 100.0} if is_count else {})
            protector = replace(protector, p_percent=asked.p_percent)
            unsafe = Revision(variables, self.versions, protector, asked).protect(
                outcome, public, controls
            )
        hidden = self._add_rows(variables, outcome.hidden, unsafe)
        self.pattern |= {variable.name: (np.asarray(sensitive), hidden) for variable in group}
        if not is_count:
            self.hidden_anywhere = self.hidden_anywhere | hidden
            self.sensitive_anywhere = self.sensitive_anywhere | sensitive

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
        self, variables: dict[int, Variable], hidden: Flags, unsafe: dict[int, dict[int, str]]
    ) -> Flags:
        """Round the figures, keep those that cannot be revised, and return the hidden cells."""
        cells, parts, earlier = self.overlay.cells, {}, {}
        for at, variable in self.deadline.timed(variables.items()):
            estimates = self.estimates.of(variable.name, variable.values)
            exposure = Exposure(*(by_cell[cells] for by_cell in variable.exposure))
            units = (
                self.estimates.sums(np.ones(len(variable.values))) if variable.now.lacking else None
            )
            parts[at] = VariableRows(
                rounded(estimates, variable.now.sign, exposure, units=units), estimates
            )
            earlier[at] = variable.public.latest(self.overlay.rows["cell"])
        withheld = np.any([part.shown["total"].is_null() for part in parts.values()], axis=0)
        is_new = np.any([rows["total"].is_null() for rows in earlier.values()], axis=0)
        hidden = hidden.copy()
        hidden[cells[withheld & is_new]] = True
        for at, variable in self.deadline.timed(variables.items()):
            shown = parts[at].shown
            if earlier[at]["total"].count():
                is_controlled = variable.calibrated.is_controlled[cells]
                shown = with_public(
                    parts[at], earlier[at], withheld, is_controlled, variable.now.sign
                )
            reasons = {
                cell: why for cell, why in unsafe[at].items() if variable.now.sensitive[cell]
            }
            self.rows.add(
                variable.name,
                VariableRows(shown, parts[at].estimates),
                variable.now,
                hidden[cells],
                reasons,
            )
            self.given_away += [
                self._exposed(variable, cell, why)
                for cell, why in reasons.items()
                if self.overlay.in_table[cell]
            ]
            self.unlike += variable.public.unlike
        return hidden

    def _exposed(self, variable: Variable, cell: int, why: str) -> tuple[str, ...]:
        owners = np.array([variable.now.ranking.leader[cell], variable.now.ranking.runner[cell]])
        names = self.enterprises.names(self.run.inputs.directory, owners[owners >= 0])
        return variable.name, self.overlay.describe(cell), why, ", ".join(names)
