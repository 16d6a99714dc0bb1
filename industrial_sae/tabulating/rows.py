"""The rows of a table: which establishments each holds, and which are the run's own rows too."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.auxiliary.groups import NO_GROUP, group_names, read_groups
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import match_name
from industrial_sae.reading.values.labels import BLANK
from industrial_sae.reading.values.spelling import fold
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.support.arrays import numbered, sum_by
from industrial_sae.support.frames import named
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import ALL
from industrial_sae.survey.sums import Groups, Slots, Sums

SIZE_CLASS = "size_class"
NOT_IN_RUN = -1


class Breakdown(NamedTuple):
    """A breakdown is one of a table's groupings, with each establishment's position in it."""

    name: str
    labels: list[str]
    of_unit: NDArray[np.integer]
    is_modelled: bool  # an area or activity level, whose differences the model knows of


@dataclass(frozen=True)
class Rows:
    """A table's rows have their labels, and say how the establishments add up to them."""

    keys: pl.DataFrame
    slots: Slots
    units: Integers  # [row]
    in_run: Integers  # [row] its position among one variable's estimates, or NOT_IN_RUN

    @property
    def of_unit(self) -> Integers:
        """Each establishment's row."""
        return np.asarray(self.slots.sums.row[0][self.slots.of_entry])


def dimensions(
    fitted: RunEstablishments, by: Sequence[str], groups: Reader | None, limits: Sequence[int]
) -> list[Breakdown]:
    """Return the groupings that ``by`` names: levels of the run, size classes, or the user's."""
    layout, directory = fitted.layout, fitted.run.inputs.directory
    levels = {
        "district": (layout.districts, layout.cell_district),
        "province": (layout.provinces, layout.cell_province),
        "region": ([ALL], 0 * layout.cell_district),
    } | {
        name: (level.labels, level.of_subclass[layout.cell_subclass])
        for name, level in layout.domains.activity_levels.items()
    }
    built_in, offered = [*levels, SIZE_CLASS], group_names(groups) if groups else []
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
        elif name == SIZE_CLASS:
            breakdowns.append(size_classes(directory["employment"].to_numpy(), sorted(set(limits))))
        else:
            labels, of_cell = levels[name]
            index = of_cell[fitted.units.cell]
            breakdowns.append(Breakdown(name, labels, index, is_modelled=True))
    return breakdowns


def _find(name: str, built_in: list[str], offered: list[str]) -> str:
    """Return the grouping that a name means, and refuse a name that is unknown or ambiguous."""
    of_run = match_name("subclass" if fold(name) == "nace" else name, built_in)
    given = match_name(name, offered)
    if of_run and given:
        problem = f"'{name}' is both a column of the groups and a level of the run"
        raise InputError(Fault("by", problem, "Rename the column."))
    if (grouping := of_run or given) is None:
        remedy = suggest(name, [*built_in, *offered])
        if not offered:
            remedy += " For other groupings, give --groups."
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
    row, rows = np.zeros(len(cell), np.int64), 1
    for dimension in by:
        row, rows = numbered(
            row * len(dimension.labels) + dimension.of_unit, rows * len(dimension.labels)
        )
    slot, slots = numbered(cell * rows + row, layout.cells * rows)
    of_row, of_slot = np.empty(rows, np.int64), np.empty(slots, np.int64)  # one unit of each
    of_slot[slot] = np.arange(len(cell))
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
    return Rows(
        keys,
        slotted,
        units,
        _positions_in_run(layout, slotted, row[of_slot], np.bincount(slot), cell[of_row]),
    )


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
