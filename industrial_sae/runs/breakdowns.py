"""A run's establishments are grouped by any breakdowns, and these cross into a table's rows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.auxiliary.groups import (
    group_names,
    read_groups,
)
from industrial_sae.inputs.survey.groupings import NO_GROUP, SECOND_NACE
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import match_name
from industrial_sae.reading.values.spelling import BLANK, fold
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.groupings import (
    activity_levels,
    carried_back,
    codes_in,
    groupings_of,
    same_column,
)
from industrial_sae.runs.heirs import NO_SHARES, Shares
from industrial_sae.runs.record import (
    RunRecord,
)
from industrial_sae.support.arrays import numbered, sum_by
from industrial_sae.support.frames import named
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import ALL
from industrial_sae.survey.sums import Groups, Slots, Sums
from industrial_sae.totals.intervals import Figures

SIZE_CLASS = "size_class"
NOT_IN_RUN = -1


class Breakdown(NamedTuple):
    """A breakdown is one of a table's groupings, with each establishment's position in it."""

    name: str
    labels: list[str]
    of_unit: NDArray[np.integer]
    is_modelled: bool  # an area or activity level, whose differences the model knows of
    shares: Shares = NO_SHARES  # of the establishments whose group is in doubt
    column: str | None = None  # of the directory, whose codes it groups
    is_carried_back: bool = False  # that column is a later run's


@dataclass(frozen=True)
class Rows:
    """A table's rows have their labels, and say how the establishments add up to them."""

    keys: pl.DataFrame
    slots: Slots
    units: Integers  # [row]
    in_run: Integers  # [row] its position among one variable's estimates, or NOT_IN_RUN
    shares: Sequence[tuple[Shares, sparse.csr_array]] = ()  # with the row of each of their entries

    def shared(self, figures: Figures, values: Floats) -> Figures:
        """Share out the establishments whose group is in doubt, and add that doubt to the error."""
        for shares, inside in self.shares:
            figures = figures.shifted(*shares.effect(inside, values))
        return figures

    @property
    def of_unit(self) -> Integers:
        """Each establishment's row."""
        return np.asarray(self.slots.sums.row[0][self.slots.of_entry])


def dimensions(
    fitted: RunEstablishments,
    by: Sequence[str],
    groups: Reader | None,
    limits: Sequence[int],
    later: RunRecord | None = None,
    borrowed: Collection[str] = (),
) -> list[Breakdown]:
    """Return the groupings that ``by`` names: levels of the run, size classes, or the user's.

    A ``later`` run supplies the directory's own groupings, and the levels that are ``borrowed``.
    """
    layout, directory, later = fitted.layout, fitted.run.inputs.directory, later or fitted.run
    own = [*groupings_of(later), *sorted(set(borrowed) - set(groupings_of(later)))]
    levels = {
        "district": (layout.districts, layout.cell_district),
        "province": (layout.provinces, layout.cell_province),
        "region": ([ALL], 0 * layout.cell_district),
    } | {
        name: (level.labels, level.of_subclass[layout.cell_subclass])
        for name, level in layout.domains.activity_levels.items()
    }
    built_in, offered = [*levels, SIZE_CLASS, *own], group_names(groups) if groups else []
    names = [_find(name, built_in, offered) for name in by]
    if len(set(names)) < len(names):
        raise InputError(Fault("by", "names a grouping twice", "Name each one once."))
    wanted = [name for name in names if name in offered]
    given, breakdowns = read_groups(groups, wanted, directory) if groups else {}, []
    for name in names:
        if name in given:
            labels = [*given[name].names, NO_GROUP]
            index = np.where(given[name].index == BLANK, labels.index(NO_GROUP), given[name].index)
            breakdowns.append(Breakdown(name, labels, index, is_modelled=False))
        elif name in own:
            breakdowns.append(breakdown_by(name, fitted.run, later))
        elif name == SIZE_CLASS:
            breakdowns.append(size_classes(directory["employment"].to_numpy(), sorted(set(limits))))
        else:
            labels, of_cell = levels[name]
            index = of_cell[fitted.units.cell]
            breakdowns.append(Breakdown(name, labels, index, is_modelled=True))
    return breakdowns


def breakdown_by(
    name: str, run: RunRecord, later: RunRecord, between: Sequence[RunRecord] = ()
) -> Breakdown:
    """Group a run's establishments by one of the ``later`` run's groupings or activity levels.

    That may be the run itself.
    """
    groupings = activity_levels(later) | groupings_of(later)
    name = _find(name, list(groupings), [])
    column, group_of = groupings[name]
    codes = codes_in(run, column) if run is later else carried_back(run, later, column, between)
    labels, of_unit, shares = codes.grouped(group_of)
    own = same_column(run, later, column)
    is_carried_back = own is None or (own != "nace" and run is not later and len(shares.row) > 0)
    return Breakdown(name, labels, of_unit, own == "nace", shares, own or column, is_carried_back)


def _find(name: str, built_in: list[str], offered: list[str]) -> str:
    """Return the grouping that a name means, and refuse a name that is unknown or ambiguous."""
    of_run = match_name(
        {"nace": "subclass", SECOND_NACE: "second_subclass"}.get(fold(name), name), built_in
    )
    given = match_name(name, offered)
    if of_run and given:
        problem = f"'{name}' is both a column of the groups and a level of the run"
        raise InputError(Fault("by", problem, "Rename the column."))
    if (grouping := of_run or given) is None:
        remedy = suggest(name, [*built_in, *offered])
        if not offered:
            remedy += " For others, name the directory's columns in 'groupings', or give --groups."
        raise InputError(Fault("by", f"there is no grouping '{name}'", remedy))
    return grouping


def size_classes(employment: Floats, limits: list[int]) -> Breakdown:
    """Group the establishments into classes of employment that start at each of the limits."""
    labels = [
        f"{low}-{high - 1}" if high - low > 1 else str(low) for low, high in pairwise([0, *limits])
    ]
    index = np.zeros(len(employment), np.int32)
    for limit in limits:
        index += employment >= limit
    return Breakdown(SIZE_CLASS, [*labels, f"{limits[-1]}+"], index, is_modelled=False)


def lay_out_rows(fitted: RunEstablishments, by: list[Breakdown]) -> Rows:
    """Cross the groupings, and keep the rows that have establishments, in the labels' order."""
    cell, layout = fitted.units.cell, fitted.layout
    by, doubtful = with_heirs(by)
    row, rows = np.zeros(len(by[0].of_unit) if by else len(cell), np.int64), 1
    for dimension in by:
        row, rows = numbered(
            row * len(dimension.labels) + dimension.of_unit, rows * len(dimension.labels)
        )
    row, of_heirs = row[: len(cell)], row[len(cell) :]
    slot, slots = numbered(cell * rows + row, layout.cells * rows)
    of_row, of_slot = np.empty(rows, np.int64), np.empty(slots, np.int64)  # one unit of each
    of_slot[slot] = np.arange(len(cell))
    of_row[of_heirs] = len(cell) + np.arange(len(of_heirs))
    of_row[row[of_slot]] = of_slot
    groupings = [
        Groups(
            dimension.of_unit[of_slot].astype(np.int64),
            "size" if dimension.name == SIZE_CLASS else "plain",
        )
        for dimension in by
        if not dimension.is_modelled
    ]
    if groupings and len(by) > 1:  # a group may differ in one area or activity alone
        groupings.append(Groups(row[of_slot], "crossed"))
    slotted = Slots(
        slot, cell[of_slot], Sums(row[of_slot][None], rows), groupings, slot[fitted.sampled]
    )
    keys = pl.DataFrame(
        [
            named(dimension.labels, dimension.of_unit[of_row]).alias(dimension.name)
            for dimension in by
        ]
    )
    units = np.bincount(row, minlength=rows)
    a_cell = cell[np.minimum(of_row, len(cell) - 1)]
    in_run = _positions_in_run(layout, slotted, row[of_slot], np.bincount(slot), a_cell)
    ends = np.cumsum([0, *(len(shares.row) for shares in doubtful)])
    inside = [in_rows(Sums(of_heirs[None, a:b], rows)) for a, b in pairwise(ends)]
    return Rows(keys, slotted, units, in_run, list(zip(doubtful, inside, strict=True)))


def with_heirs(by: list[Breakdown]) -> tuple[list[Breakdown], list[Shares]]:
    """List each heir of a doubtful code after the establishments, in every grouping."""
    doubtful = {one.column: one.shares for one in by if len(one.shares.row)}
    if not doubtful:
        return by, []

    def of_heirs(one: Breakdown) -> list[NDArray[np.integer]]:
        return [
            one.shares.code
            if column == one.column and len(one.shares.row)
            else one.of_unit[shares.row]
            for column, shares in doubtful.items()
        ]

    longer = [one._replace(of_unit=np.concatenate([one.of_unit, *of_heirs(one)])) for one in by]
    return longer, list(doubtful.values())


def in_rows(sums: Sums) -> sparse.csr_array:
    """Mark the rows that each entry of these sums counts in. [row, entry]"""
    entry = np.broadcast_to(np.arange(sums.row.shape[1]), sums.row.shape)
    places = sums.row.ravel(), entry.ravel()
    return sparse.csr_array((np.ones(entry.size), places), (sums.rows, sums.row.shape[1]))


def _positions_in_run(
    layout: Layout, slots: Slots, row: Integers, units: Integers, a_cell: Integers
) -> Integers:
    """Return each row's position among the run's estimates, or NOT_IN_RUN.

    A row is the run's if it lies within that one, and has as many establishments.

    ``row`` and ``units`` are by slot, and ``a_cell`` is any cell of each row.
    """
    domains, position = layout.domains, np.full(slots.sums.rows, NOT_IN_RUN)
    in_run, in_table = (
        domains.add_up(sum_by(slots.cell, units, layout.cells)),
        slots.sums.add_up(units),
    )
    for row_of_cell in domains.sums.row:
        around = row_of_cell[a_cell]
        outside = slots.sums.add_up((row_of_cell[slots.cell] != around[row]).astype(np.int64))
        position = np.where((outside == 0) & (in_run[around] == in_table), around, position)
    return position
