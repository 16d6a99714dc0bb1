"""What a period's releases have shown and hidden, and which establishments each cell held."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.inputs.auxiliary.groups import group_names
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.survey.sectors import DIVISION, REVISIONS, standard_groupings
from industrial_sae.publishing.marks import NOT_REVISED, SHOWN
from industrial_sae.publishing.released.folders import Released
from industrial_sae.publishing.tables.table import (
    Level,
    Overlay,
    Recipe,
    TableAxes,
    check_digits_of,
    yearbook_levels,
)
from industrial_sae.reading.reader import Reader
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import opened
from industrial_sae.runs.versions import find_run
from industrial_sae.support.types import Flags, Floats
from industrial_sae.tabulating import dimensions

MOST_REVISED = 0.25  # of a sector's employment


def released_table(
    released: Released,
    fitted: RunEstablishments,
    groups: Reader | None,
    at_hand: Sequence[RunSource],
) -> TableAxes:
    """Rebuild a released table's groupings over this run's establishments."""
    run = fitted.run
    if set(released.table["variable"]) - {EMPLOYMENT} <= set(released.unmatched(run.variables)):
        problem = f"has none of the run's variables, only {listed(released.unmatched([]))}"
        remedy = "Name the variables alike. If they are unrelated, leave this folder out."
        raise InputError(Fault(released.folder, problem, remedy))

    def level(recipe: Recipe) -> Level:
        name = recipe["name"]
        if "key" not in recipe:
            sectors = _sectors_by_name(released, name, run)
            return Level(name, "nace", dict(zip(run.inputs.sectors["nace"], sectors, strict=True)))
        if recipe["key"] != "id":
            return Level(**recipe)
        if "codes_of" in recipe:
            today = find_run(run, recipe["codes_of"], at_hand)
            regrouped = yearbook_levels(run, opened(today, ())) if today else []
            if matching := [
                candidate
                for candidate in regrouped
                if candidate.name == name and candidate.codes_of
            ]:
                return matching[0]
            problem = f"shows {released.period} on the codes of a later run, which is not at hand"
            remedy = "Name the run that it was published from too, with --released."
        elif groups and name in group_names(groups):
            members = dimensions(fitted, [name], groups, ())[0]
            then, now = recipe.get("check_digits"), check_digits_of(members, run)
            if not then or then[0] != now[0] or then == now:  # other ids leave no way to tell
                return Level(name, "id", by_id=members)
            problem = f"is by '{name}', whose groups then had other members or names"
            remedy = f"Keep the column '{name}' as it was, and give the new one another name."
        else:
            problem = f"is by '{name}', whose establishments a public folder cannot list"
            remedy = f"Give --groups a table by id with the column '{name}', as it was then."
        raise InputError(Fault(released.folder, problem, remedy))

    return TableAxes(
        released.axes, [[level(recipe) for recipe in axis] for axis in released.origin.levels]
    )


def _sectors_by_name(released: Released, grouping: str, run: RunRecord) -> list[str]:
    """Find each subclass's sector, for a folder that does not record them.

    The run must know them.
    """
    sectors = run.inputs.sectors
    shown = set(released.table.filter(activity_level=grouping)["activity"])
    options = [sectors[grouping].to_list()] if grouping in sectors else []
    if grouping == DIVISION:  # whose meaning needs no table
        return options[0]
    for revision in REVISIONS:
        of_division = standard_groupings(revision).get(grouping, {})
        options.append([of_division.get(code[:2]) for code in sectors["nace"]])
    fitting = [option for option in options if None not in option and shown <= set(option)]
    if not fitting:
        problem = f"is by '{grouping}', whose sectors the run does not have"
        remedy = "Add that grouping to the run's sectors table, as it was then, and run again."
        raise InputError(Fault(released.folder, problem, remedy))
    coarsest = min(fitting, key=lambda option: len(set(option)))
    if moved := _redefined(released, grouping, run, coarsest):
        problem = f"has sectors of '{grouping}' that then held other activities"
        remedy = "Keep that grouping as it was, and give the new one another name."
        raise InputError(Fault(released.folder, problem, remedy, records=moved))
    return coarsest


def _redefined(released: Released, grouping: str, run: RunRecord, sectors: list[str]) -> list[str]:
    """List the sectors whose employment has changed by just that of some activity, or very much."""
    rows = run.estimates.filter(
        variable=run.variables[0], activity_level="subclass", area_level="region"
    )
    staff = dict(rows.select("activity", EMPLOYMENT).rows())
    of_sector, of_code = defaultdict[str, float](float), defaultdict[str, float](float)
    for code, sector in zip(run.inputs.sectors["nace"], sectors, strict=True):
        of_sector[sector] += staff[code]
        for length in range(2, len(code) + 1):
            of_code[code[:length]] += staff[code]
    then = released.table.filter(variable=EMPLOYMENT, activity_level=grouping, area_level="region")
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


NOTHING = pl.DataFrame(schema={"cell": pl.Int64, **SHOWN, "age": pl.Int64, "is_main": pl.Boolean})


class Source(NamedTuple):
    """A release, and how its run stands to this one."""

    released: Released
    age: int | None  # 0 for this run, 1 for the version before it, and so on; None if unknown
    kept_from_unknown: bool  # its figures that were not revised come from an unknown run


class PublicCells:
    """The cells of one variable or ratio that the period's releases have shown or hidden.

    The releases are the overlay's tables after the first.
    """

    def __init__(
        self, overlay: Overlay, sources: Sequence[Source], name: str, totals: Floats | None = None
    ) -> None:
        """``totals`` are each cell's now, to tell where an unknown run was different."""
        self._size, self.unlike = (
            overlay.grid.size,
            list[str](),
        )  # folders that differ unaccountably
        self.changed = np.zeros(overlay.grid.atoms, np.bool_)  # the atoms that may be the cause
        parts = [NOTHING]
        for (released, age, kept_from_unknown), table in zip(
            sources, overlay.tables[1:], strict=False
        ):
            if (published := released.of_variable(name)).is_empty():
                continue
            keys, rows = released.axes.cell, overlay.rows_of(table)
            _require_known_areas(released, published, rows)
            how: Any = "left" if released.is_main else "inner"
            rows = rows.join(published.unique(keys).with_columns(listed=True), on=keys, how=how)
            if totals is not None:
                is_kept = pl.col("flag").eq_missing(NOT_REVISED)
                differs = pl.when(is_kept).then(kept_from_unknown).otherwise(not age)
                differs &= _differs(
                    released, name, pl.lit(pl.Series(totals[rows["cell"].to_numpy()]))
                )
                age = self._note_changes(
                    overlay, table, released, rows.with_columns(differs=differs, kept=is_kept), age
                )
            rows = rows.filter("listed").with_columns(
                age=pl.lit(age, pl.Int64), is_main=released.is_main
            )
            parts.append(rows.select(NOTHING.columns))
        self._rows = pl.concat(parts)

    def _note_changes(
        self,
        overlay: Overlay,
        table: TableAxes,
        released: Released,
        rows: pl.DataFrame,
        age: int | None,
    ) -> int | None:
        """Mark the atoms that may explain a release's other figures, and return its age.

        A release that agrees throughout is as good as this run's.
        """
        grid = overlay.grid
        differing = self._flags(rows.filter("differs"))
        if differing.any():
            agreeing = self._flags(
                rows.filter(~pl.col("differs"), ~pl.col("kept")).drop_nulls("total")
            )
            finest = grid.above[:, grid.kinds[overlay.crossing(table.crossings[0])]]
            self.changed |= differing[grid.above].any(axis=1) & ~agreeing[finest]
            self.unlike.append(released.folder)
        return None if rows.filter("differs", ~pl.col("kept")).height else age or 0

    def _flags(self, rows: pl.DataFrame) -> Flags:
        return np.bincount(rows["cell"].to_numpy(), minlength=self._size) > 0

    @property
    def shown(self) -> Flags:
        """The cells whose total some release has shown."""
        return self._flags(self._rows.drop_nulls("total"))

    @property
    def hidden(self) -> Flags:
        """The cells whose total some release has hidden."""
        return self._flags(self._rows.filter(pl.col("total").is_null()))

    def revised_since(self, age: int) -> Flags:
        """Mark the cells whose figures have been shown from a version younger than ``age``."""
        rows = self._rows.drop_nulls("total").filter(pl.col("flag").ne_missing(NOT_REVISED))
        return self._flags(rows.filter(pl.col("age").fill_null(0) < age))

    def latest(self, cells: pl.Series) -> pl.DataFrame:
        """Return the last figures shown of each of these cells; ``age`` is 0 if from this run."""
        rows = self._rows.drop_nulls("total").sort(
            "age", ~pl.col("is_main"), nulls_last=True, maintain_order=True
        )
        rows = rows.unique("cell", keep="first")
        return cells.to_frame().join(rows, on="cell", how="left", maintain_order="left")


def _differs(released: Released, name: str, now: pl.Expr) -> pl.Expr:
    """Mark the released totals that differ from today's by more than their rounding.

    A cell that was not listed had no establishment.
    """
    total, step = pl.col("total"), pl.col("rounded_to").fill_null(0)
    if not released.is_main and released.origin.run and name != EMPLOYMENT:
        # Its rounding is not recorded, but shows in its digits.
        steps = [10 ** (total.abs().log10().floor() - digits + 1) for digits in range(3, 7)]
        step = pl.coalesce(
            *(
                pl.when((total / candidate - (total / candidate).round()).abs() < 1e-6).then(
                    candidate
                )
                for candidate in steps
            ),
            0,
        )
    gap = (total - now).abs() > step / 2 + 1e-8 * total.abs() + 1e-12 * now.abs().max()
    return pl.col("listed").is_null() | gap.fill_null(False)


def _require_known_areas(released: Released, published: pl.DataFrame, rows: pl.DataFrame) -> None:
    for axis in released.axes.names:
        for level in ("district", "province"):
            then, now = (
                set(table.filter(pl.col(f"{axis}_level") == level)[axis])
                for table in (published.drop_nulls("total"), rows)
            )
            if unknown := sorted(then - now):
                problem = (
                    f"has a {level} that the run lacks, so what it gives away cannot be worked out"
                )
                remedy = (
                    "Name the run that it was published from too, with --released. If it is of"
                    " another period, give both runs their period."
                )
                raise InputError(Fault(released.folder, problem, remedy, records=unknown))
