"""One run's publishable figures: flagged, and with the hidden cells emptied."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import polars as pl

from industrial_sae.display.progress import tracked
from industrial_sae.errors import Fault, InputError, counted
from industrial_sae.publishing.confidentiality.contributions import Contributors
from industrial_sae.publishing.confidentiality.protection import Problem, protect
from industrial_sae.publishing.confidentiality.verification import unprotected
from industrial_sae.publishing.figures import shown, with_blurred_errors
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import EMPLOYMENT, KEYS, ROBUST_COLUMNS
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.types import Flags, Floats


@dataclass(frozen=True)
class Release:
    table: pl.DataFrame  # safe to show; directory employment is its last variable
    hidden: pl.DataFrame  # confidential: each hidden cell, and why
    linked: list[list[str]]  # variables that hide the same cells


def release(run: RunRecord, settings: PublishSettings) -> Release:
    contributors = Contributors(run)
    rows = {name: _rows(run, contributors, name) for name in (*run.variables, EMPLOYMENT)}
    problems = {name: _problem(run, contributors, name, rows[name], settings) for name in rows}
    groups = [run.variables] if settings.same_cells else linked_variables(run)

    anywhere = np.zeros(contributors.grid.size, np.bool_)
    tables, reasons = {}, {}
    for group in tracked([*groups, [EMPLOYMENT]], "Protecting cells", len(groups) + 1):
        # A cell's employment gives its other figures away, roughly.
        sources = list(problems) if group == [EMPLOYMENT] else group
        sensitive = np.any([problems[name].sensitive for name in sources], axis=0)
        hidden = anywhere if group == [EMPLOYMENT] else sensitive
        unsafe = {}
        for name in group:
            problem = replace(problems[name], sensitive=sensitive)
            pattern = protect(problem, hidden, anywhere)
            hidden, unsafe[name] = pattern.hidden, unprotected(problem, pattern)
        anywhere = anywhere | hidden
        for name in group:
            blurred = with_blurred_errors(rows[name], contributors.grid, hidden)
            tables[name] = shown(blurred, hidden, np.isfinite(problems[name].room), settings)
            few = contributors.enterprises < settings.min_enterprises
            reasons[name] = _reasons(
                rows[name], hidden, few, problems[name].sensitive, unsafe[name]
            )

    hidden_cells = pl.concat(reasons[name] for name in rows)
    if not settings.controls_public:
        _refuse_unsafe(hidden_cells.drop_nulls("unprotected"))
    linked = [group for group in groups if len(group) > 1]
    return Release(pl.concat(tables[name] for name in rows), hidden_cells, linked)


def linked_variables(run: RunRecord) -> list[list[str]]:
    """Groups in which one variable is the sum of two others for nearly every sampled unit."""
    sample = run.inputs.sample
    values = sample.select(run.variables).gather_every(len(sample) // 5000 + 1).to_numpy().T
    group = list(range(len(values)))
    for trio in combinations(range(len(values)), 3):
        a, b, c = filled = values[list(trio)][:, (np.abs(values[list(trio)]) > 0).all(axis=0)]
        slack = 0.005 * np.abs(filled).sum(axis=0)
        gaps = np.abs([a + b - c, a - b + c, b + c - a])
        if len(a) >= 5 and ((gaps <= slack).mean(axis=1) >= 0.8).any():
            merged = {group[at] for at in trio}
            group = [min(merged) if own in merged else own for own in group]
    names = np.array(run.variables)
    return [names[np.equal(group, own)].tolist() for own in dict.fromkeys(group)]


def _rows(run: RunRecord, contributors: Contributors, name: str) -> pl.DataFrame:
    """A row for every cell of the grid; one without units has no total."""
    keys = contributors.grid.keys
    rows = run.estimates.filter(
        pl.col("activity_level").is_in(keys["activity_level"].unique().implode()),
        variable=run.variables[0] if name == EMPLOYMENT else name,
    )
    if name == EMPLOYMENT:
        none = dict.fromkeys(("rmse", *ROBUST_COLUMNS), pl.lit(None, pl.Float64))
        rows = rows.with_columns(variable=pl.lit(name), total=EMPLOYMENT, **none)
    return keys.join(rows, on=keys.columns, how="left", maintain_order="left")


def _problem(
    run: RunRecord,
    contributors: Contributors,
    name: str,
    rows: pl.DataFrame,
    settings: PublishSettings,
) -> Problem:
    grid, exists = contributors.grid, contributors.enterprises > 0
    totals: Floats = rows["total"].fill_null(0).to_numpy()
    directory = run.inputs.directory
    values = directory[EMPLOYMENT].to_numpy() if name == EMPLOYMENT else contributors.values(name)
    dominated, largest = contributors.dominance(values, settings.p_percent)
    sensitive = exists & (dominated | (contributors.enterprises < settings.min_enterprises))

    # A zero must not be exactly known either: it gets the range of a typical unit.
    size = np.maximum(np.abs(totals), largest)
    size[size == 0] = np.median(np.abs(values[values != 0])) if values.any() else 1
    signed = (
        name != EMPLOYMENT
        and name not in run.settings.non_negative
        and (run.inputs.sample[name] < 0).any()
    )
    public = settings.controls_public and name != EMPLOYMENT
    return Problem(
        grid,
        totals,
        open=exists & grid.is_district if public else exists,
        room=np.full(grid.size, np.inf) if signed else np.maximum(totals, 0),
        sensitive=sensitive,
        need=size * max(settings.p_percent, 0.01) / 100,
        sole=contributors.sole,
    )


def _reasons(
    rows: pl.DataFrame, hidden: Flags, few: Flags, sensitive: Flags, unsafe: dict[int, str]
) -> pl.DataFrame:
    why = np.select([few, sensitive], ["few enterprises", "p% rule"], "protects another")
    failed = pl.Series([unsafe.get(cell) for cell in range(len(rows))], dtype=pl.String)
    return rows.select(*KEYS, reason=pl.Series(why), unprotected=failed).filter(hidden)


def _refuse_unsafe(cells: pl.DataFrame) -> None:
    if len(cells):
        records = [
            f"{row['variable']}, {row['activity']}, {row['area']}: {row['unprotected']}"
            for row in cells.iter_rows(named=True)
        ]
        problem = f"{counted(len(cells), 'sensitive cell')} could not be protected"
        remedy = "Nothing was written. Calibrate by a coarser grouping, or merge districts."
        raise InputError(Fault("publish", problem, remedy, records=records))
