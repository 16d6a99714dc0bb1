"""What a period's releases have shown and hidden, and which establishments each cell held."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.inputs.auxiliary.groups import group_names
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.survey.groupings import GROUP, SECOND, SECOND_NACE
from industrial_sae.inputs.survey.sectors import DIVISION, REVISIONS, standard_groupings
from industrial_sae.publishing.released.folders import Released
from industrial_sae.publishing.tables.table import (
    Level,
    Overlay,
    Recipe,
    TableAxes,
    check_digits_of,
    level_by,
    yearbook_levels,
)
from industrial_sae.reading.reader import Reader
from industrial_sae.runs.breakdowns import dimensions
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.groupings import activity_levels, groupings_of
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import opened
from industrial_sae.runs.versions import find_run
from industrial_sae.support.types import Flags, Floats

MOST_REVISED = 0.25  # of a sector's employment


def released_table(
    released: Released,
    fitted: RunEstablishments,
    groups: Reader | None,
    at_hand: Sequence[RunSource],
) -> TableAxes:
    """Rebuild a released table's groupings over this run's establishments."""
    run, groups = fitted.run, released.groups or groups
    if set(released.table["variable"]) - {EMPLOYMENT} <= set(released.unmatched(run.variables)):
        problem = f"has none of the run's variables, only {listed(released.unmatched([]))}"
        remedy = "Name the variables alike. If they are unrelated, leave this folder out."
        raise InputError(Fault(released.folder, problem, remedy))

    def level(recipe: Recipe) -> Level:
        name = recipe["name"]
        if "key" not in recipe:
            sectors = _sectors_by_name(released, name, run)
            return Level(name, "nace", dict(zip(run.inputs.sectors["nace"], sectors, strict=True)))
        if recipe["key"] == "nace" and name in run.inputs.sectors:
            today = dict(run.inputs.sectors.select("nace", name).rows())
            # Under another classification, the same digits may be another activity.
            is_other = released.origin.classification not in (None, run.settings.classification)
            then = {} if is_other and run.settings.classification else recipe.get("groups", {})
            return Level(name, "nace", today | then)
        if recipe["key"].startswith(GROUP) or recipe["key"] == SECOND_NACE:
            return _own_level(released, recipe, run)
        if recipe["key"] != "id":
            return Level(**recipe)
        if "codes_of" in recipe:
            later = find_run(run, recipe["codes_of"], at_hand)
            regrouped = yearbook_levels(run, opened(later, ())) if later else []
            if matching := [
                candidate
                for candidate in regrouped
                if candidate.name == name and candidate.codes_of
            ]:
                return matching[0]
            if later:
                return level_by(name, run, opened(later, ()))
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


def _own_level(released: Released, recipe: Recipe, run: RunRecord) -> Level:
    """Rebuild a level that goes by one of the directory's further columns."""
    name, then = recipe["name"], recipe.get("classification")
    if name in groupings_of(run) and then in (None, run.settings.second_classification):
        return level_by(name, run, run)
    if then and then == run.settings.classification:  # the two columns have changed places
        sectors = activity_levels(run)[name.removeprefix(SECOND)].group_of
        return Level(name, "nace", {code: sectors(code) for code in run.inputs.sectors["nace"]})
    problem = f"is by '{name}', which the run does not keep"
    remedy = "Run it again with that column of the directory, as it was then."
    raise InputError(Fault(released.folder, problem, remedy))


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


class PublicCells:
    """The cells of one variable that some releases have shown or hidden.

    The releases are the overlay's tables after the first.
    """

    def __init__(
        self, overlay: Overlay, released: Sequence[Released], name: str, by_twins: bool = False
    ) -> None:
        self._overlay, self._name, self._rows = overlay, name, {}
        self.shown, self.hidden = np.zeros((2, overlay.grid.size), np.bool_)
        for release, table in zip(released, overlay.tables[1:], strict=False):
            if (published := release.of_variable(name)).is_empty():
                continue
            keys, rows = release.axes.cell, overlay.rows_of(table)
            _require_known_areas(release, published, rows)
            how: Any = "left" if release.is_main else "inner"
            rows = rows.join(published.unique(keys).with_columns(listed=True), on=keys, how=how)
            self._rows[release] = rows, table
            self.shown |= self._flags(rows.drop_nulls("total"))
            self.hidden |= self._flags(rows.filter("listed", pl.col("total").is_null()))
        if by_twins:  # another classification's cells have other names
            self.shown, self.hidden = map(overlay.with_twins, (self.shown, self.hidden))

    def _flags(self, rows: pl.DataFrame) -> Flags:
        return np.bincount(rows["cell"].to_numpy(), minlength=self._overlay.grid.size) > 0

    def differences(
        self, totals: Floats, released: Sequence[Released]
    ) -> tuple[Flags, Floats, list[str]]:
        """Hold some of the releases against each cell's total of today.

        It returns the atoms that may explain their other figures, how far each cell is off, and
        the folders that differ.
        """
        grid, folders = self._overlay.grid, []
        changed, gap = np.zeros(grid.atoms, np.bool_), np.zeros(grid.size)
        for release in filter(self._rows.__contains__, released):
            rows, table = self._rows[release]
            rows = rows.with_columns(now=totals[rows["cell"].to_numpy()])
            rows = rows.with_columns(differs=_differs(release, self._name, pl.col("now")))
            if (differing := rows.filter("differs")).is_empty():
                continue
            agreeing = self._flags(rows.filter(~pl.col("differs")).drop_nulls("total"))
            finest = grid.above[:, grid.kinds[self._overlay.crossing(table.crossings[0])]]
            changed |= self._flags(differing)[grid.above].any(axis=1) & ~agreeing[finest]
            off = (differing["total"] - differing["now"]).abs().fill_null(0)
            np.maximum.at(gap, differing["cell"].to_numpy(), off.to_numpy())
            folders.append(release.folder)
        return changed, gap, folders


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
