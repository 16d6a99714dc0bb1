"""One run's publishable figures: flagged, and with the hidden cells emptied."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import sparse

from industrial_sae.display.progress import tracked
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.inputs.formulas.finding import linked_groups
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.publishing.confidentiality.attacker import Problem
from industrial_sae.publishing.confidentiality.programme import SolverFailure
from industrial_sae.publishing.confidentiality.protection import Pattern, protect
from industrial_sae.publishing.confidentiality.verification import changes_of, unprotected
from industrial_sae.publishing.figures.already_public import Released
from industrial_sae.publishing.figures.flags import shown, with_safe_errors
from industrial_sae.publishing.figures.knowledge import Knowledge
from industrial_sae.publishing.figures.ratios import published_ratios
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import KEYS
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.threads import one_ahead
from industrial_sae.support.types import Flags, Floats

# What a cell costs where another variable hides it, and where an earlier period did.
HIDDEN_ELSEWHERE, HIDDEN_EARLIER = 0.9, 0.3
# Moves to spend on hiding less: for a variable, and times cells over all variables.
MOST_MOVES, EFFORT, SLOWER = 5000, 10**8, 10


@dataclass(frozen=True)
class Release:
    table: pl.DataFrame  # safe to show; with directory employment and the ratios
    hidden: pl.DataFrame  # confidential: each hidden cell, and why
    linked: list[list[str]]  # variables that hide the same cells
    enterprises: str  # how many were seen, and from where


def release(
    run: RunRecord, settings: PublishSettings, released: Sequence[Released] = ()
) -> Release:
    known = Knowledge(run, settings, released)
    grid, names = known.grid, [*run.variables, EMPLOYMENT]
    groups = (
        [list(range(len(run.variables)))]
        if settings.same_cells
        else linked_groups(known.identities)
    )
    anywhere, sensitive = np.zeros((2, grid.size), np.bool_)
    tables, reasons = {}, {}
    effort = min(MOST_MOVES, EFFORT // (grid.size * len(names)))
    if len(grid.rows_of_atom) > 2:  # where each move is a linear programme
        effort //= SLOWER
    groups.append([len(run.variables)])
    work = zip(groups, one_ahead(known.problems, groups), strict=True)
    for group, problems in tracked(work, "Protecting cells", len(groups)):
        hidden = known.always_hidden(group)
        if names[group[0]] == EMPLOYMENT:  # which gives a cell's other figures away, roughly
            (staff,) = problems
            problems = [replace(staff, sensitive=(staff.sensitive | sensitive) & staff.open)]
            hidden = hidden | anywhere
        favour = np.where(anywhere, HIDDEN_ELSEWHERE, 1)
        favour = favour * np.where(known.hidden_earlier(group), HIDDEN_EARLIER, 1)
        patterns = []
        for problem in problems:
            patterns.append(_protected(problem, hidden, favour, effort))
            hidden = hidden | patterns[-1].hidden
        anywhere, sensitive = anywhere | hidden, sensitive | problems[0].sensitive
        for at, problem, pattern in zip(group, problems, patterns, strict=True):
            rows = known.rows(names[at])
            unsafe = unprotected(problem, replace(pattern, hidden=hidden))
            if names[at] == EMPLOYMENT and known.same_period:
                # Where only another variable is sensitive, a public employment breaches nothing.
                own = problem.own.dominated | problem.own.few
                unsafe = {cell: why for cell, why in unsafe.items() if own[cell]}
            rows = with_safe_errors(rows, grid, hidden, _changes(problem, problems, patterns))
            table = shown(rows, hidden, problem.own.sign, settings)
            tables[at] = table.filter(known.published).drop_nulls("variable")
            reasons[at] = _reasons(names[at], problem, hidden & known.published, unsafe)

    hidden_cells = pl.concat(reasons[at] for at in range(len(names)))
    _refuse_unsafe(run, settings, known.same_period, hidden_cells.drop_nulls("unprotected"))
    linked = [[names[at] for at in group] for group in groups if len(group) > 1]
    table = pl.concat(tables[at] for at in range(len(names)))
    table = pl.concat([table, *published_ratios(run, table, settings)])
    return Release(table, hidden_cells, linked, known.enterprises.account)


def _protected(problem: Problem, hidden: Flags, favour: Floats, effort: int) -> Pattern:
    try:
        return protect(problem, hidden, favour, effort)
    except SolverFailure as failure:
        problem_text = f"the protection could not be verified: the solver stopped with '{failure}'"
        remedy = "Nothing was written. This says nothing against the tables; please report it."
        raise InputError(Fault("publish", problem_text, remedy)) from None


def _changes(own: Problem, problems: list[Problem], patterns: list[Pattern]) -> sparse.csr_array:
    """What each of the group's moves does to this variable."""
    moves = [
        move._replace(change=rate * move.change)
        for problem, pattern in zip(problems, patterns, strict=True)
        for of_claim in pattern.moves
        for move in of_claim
        for of, rate in problem.ways[move.way].changes
        if of is own.own
    ]
    return changes_of(own.grid, moves)


def _reasons(name: str, problem: Problem, hidden: Flags, unsafe: dict[int, str]) -> pl.DataFrame:
    """Also the unprotected cells of other releases."""
    why = np.select(
        [problem.own.few, problem.own.dominated], ["few enterprises", "p% rule"], "protects another"
    )
    failed = pl.Series([None] * len(hidden), dtype=pl.String).scatter(
        list(unsafe), list(unsafe.values())
    )
    rows = problem.grid.keys.with_columns(
        variable=pl.lit(name), reason=pl.Series(why), unprotected=failed
    )
    return rows.select(*KEYS, "reason", "unprotected").filter(
        pl.Series(hidden) | failed.is_not_null()
    )


def _refuse_unsafe(
    run: RunRecord, settings: PublishSettings, released: list[Released], cells: pl.DataFrame
) -> None:
    if settings.controls_public and len(cells):  # what the controls alone give away is only listed
        given = release(run, settings).hidden.drop_nulls("unprotected") if released else cells
        cells = cells.join(given, on=KEYS, how="anti")
    if len(cells):
        records = [
            f"{row['variable']}, {row['activity']}, {row['area']}: {row['unprotected']}"
            for row in cells.iter_rows(named=True)
        ]
        problem = f"{counted(len(cells), 'sensitive cell')} could not be protected"
        remedy = "Nothing was written. Calibrate by a coarser grouping, or merge districts."
        if released:
            problem += f" against {listed(list(dict.fromkeys(each.folder for each in released)))}"
            remedy = (
                "Nothing was written. What is public already leaves too little to hide. Get waivers"
                " from those enterprises, or see which lower --p-percent can still be met."
            )
        raise InputError(Fault("publish", problem, remedy, records=records))
