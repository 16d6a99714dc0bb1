"""Folders that publish wrote before, and that are public now."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.survey.classification import REVISIONS, standard_groupings
from industrial_sae.inputs.survey.sectors import DIVISION
from industrial_sae.publishing.confidentiality.grid import Grid
from industrial_sae.publishing.figures.released_workbook import read_totals
from industrial_sae.reading.periods import period_key
from industrial_sae.reading.values.keys import match_name
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import KEYS
from industrial_sae.support.writing import FORMULA_START

VERSION = re.compile(r"\(.*\)|(?<![a-z])(v|ver|versi[oó]n|rev\w*?)\W*[0-9.]+", re.IGNORECASE)
MOST_REVISED = 0.25  # of a sector's employment
CELL = KEYS[1:]
SCHEMA = {**dict.fromkeys(KEYS, pl.String), "total": pl.Float64, "flag": pl.String}
REMEDY = "Give a folder that publish wrote, with tables.csv and tables.xlsx as they were."


@dataclass(frozen=True, eq=False)
class Released:
    """The tables of one period and grouping. A hidden cell has no total."""

    folder: str
    period: str | None
    grouping: str
    table: pl.DataFrame

    def is_of(self, period: str | None) -> bool:
        """Where a period is unknown, or is part of the other, it is safer to take them for one."""
        if not self.period or not period:
            return True
        own, other = (period_key(VERSION.sub("", text)) for text in (self.period, period))
        return all(a == b for a, b in zip(own, other, strict=False))

    def unmatched(self, variables: Sequence[str]) -> list[str]:
        names = self.table["variable"].unique(maintain_order=True).to_list()
        known = {match_name(name, names) for name in (*variables, EMPLOYMENT)}
        return [name for name in names if name not in known]

    def of_variable(self, name: str, grid: Grid) -> pl.DataFrame:
        """A row for each cell of the grid; ``listed`` where this release has it."""
        own = match_name(name, self.table["variable"].unique().to_list())
        rows = self.table.filter(pl.col("variable").eq_missing(own)).with_columns(listed=True)
        rows = grid.keys.join(rows.unique(CELL), on=CELL, how="left", maintain_order="left")
        return rows.with_columns(pl.col("listed").fill_null(False))


def read_released(folder: Path) -> list[Released]:
    """The workbook adds employment, and may hold earlier periods too."""
    table = _read_csv(folder / "tables.csv")
    levels = set(table["activity_level"]) - {ALL}
    if len(levels) != 1:
        raise InputError(Fault(str(folder / "tables.csv"), "does not have one grouping", REMEDY))
    grouping, periods = levels.pop(), read_totals(folder / "tables.xlsx", table, REMEDY)
    return [Released(str(folder), period, grouping, own) for period, own in periods]


def _read_csv(path: Path) -> pl.DataFrame:
    try:
        table = (
            pl.read_csv(path.read_bytes(), infer_schema=False)
            .select(*SCHEMA)
            .cast(pl.Schema(SCHEMA))
        )
    except OSError as error:
        raise InputError(Fault(str(path), f"cannot be read: {error.strerror}", REMEDY)) from None
    except pl.exceptions.PolarsError:
        raise InputError(Fault(str(path), "is not as publish writes it", REMEDY)) from None
    return table.with_columns(pl.col(KEYS).str.replace(f"^'({FORMULA_START[1:]})", "$1"))


def sectors_of(released: Released, run: RunRecord) -> list[str]:
    """Each subclass's sector in that release. It must be one that the run can tell."""
    sectors, rows = run.inputs.sectors, released.table
    if set(rows["variable"]) - {EMPLOYMENT} <= set(released.unmatched(run.variables)):
        problem = f"has none of the run's variables, only {listed(released.unmatched([]))}"
        remedy = "Name the variables alike. If they are unrelated, leave this folder out."
        raise InputError(Fault(released.folder, problem, remedy))
    shown = set(rows.filter(activity_level=released.grouping)["activity"])
    options = [sectors[released.grouping].to_list()] if released.grouping in sectors else []
    for revision in REVISIONS:
        of_division = standard_groupings(revision).get(released.grouping, {})
        options.append([of_division.get(code[:2]) for code in sectors["nace"]])
    fitting = [own for own in options if None not in own and shown <= set(own)]
    if released.grouping == DIVISION:  # whose meaning needs no table
        fitting = options[:1]
    if not fitting:
        problem = f"is by '{released.grouping}', whose sectors the run does not have"
        remedy = "Add that grouping to the run's sectors table, as it was then, and run again."
        raise InputError(Fault(released.folder, problem, remedy))
    directory = run.inputs.directory
    for level in ("district", "province"):
        areas = set(rows.filter(area_level=level)["area"])
        if unknown := sorted(areas - set(directory[level].unique())):
            problem = (
                f"has a {level} that the run lacks, so what it gives away cannot be worked out"
            )
            remedy = (
                "Name the areas alike. If it is of another period, give both runs their period."
            )
            raise InputError(Fault(released.folder, problem, remedy, records=unknown))
    found = min(fitting, key=lambda own: len(set(own)))
    if released.grouping != DIVISION and (moved := _redefined(released, run, found)):
        problem = f"has sectors of '{released.grouping}' that then held other activities"
        remedy = "Keep that grouping as it was, and give the new one another name."
        raise InputError(Fault(released.folder, problem, remedy, records=moved))
    return found


def _redefined(released: Released, run: RunRecord, sectors: list[str]) -> list[str]:
    """Those whose employment has changed by just that of some activity, or very much."""
    rows = run.estimates.filter(
        variable=run.variables[0], activity_level="subclass", area_level="region"
    )
    staff = dict(rows.select("activity", EMPLOYMENT).rows())
    of_sector, of_code = defaultdict[str, float](float), defaultdict[str, float](float)
    for code, sector in zip(run.inputs.sectors["nace"], sectors, strict=True):
        of_sector[sector] += staff[code]
        for length in range(2, len(code) + 1):
            of_code[code[:length]] += staff[code]
    then = released.table.filter(
        variable=EMPLOYMENT, activity_level=released.grouping, area_level="region"
    )
    gaps = {
        sector: of_sector[sector] - total
        for sector, total in then.select("activity", "total").drop_nulls().rows()
        if not np.isclose(of_sector[sector], total)
    }
    has_moved = min(gaps.values(), default=0) < 0 < max(gaps.values(), default=0)
    return [
        sector
        for sector, gap in gaps.items()
        if abs(gap) > MOST_REVISED * of_sector[sector]
        or (has_moved and np.isclose(abs(gap), list(of_code.values())).any())
    ]
