"""Activities and areas; their cells; and every total of a run, as a set of those cells."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from industrial_sae.support.arrays import renumber
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.names import ALL
from industrial_sae.survey.sums import Slots, Sums

SHORTEST_CODE = 2


@dataclass(frozen=True)
class ActivityTree:
    """The tree of activity codes, in which each node is a code.

    Subclasses are sorted, so those that begin with a code form one range.
    """

    codes: list[str]
    digits: Integers  # [node], 0 for all activities
    first: Integers  # [node] first subclass
    end: Integers  # [node] one past the last subclass
    chain: Integers  # [S, level] longest code first; a short subclass repeats its own node

    def sum_nodes(self, by_subclass: Floats) -> Floats:
        """Sum over each node's subclasses, along the last axis."""
        padded = np.concatenate([by_subclass, np.zeros((*by_subclass.shape[:-1], 1))], axis=-1)
        bounds = np.column_stack([self.first, self.end]).ravel()
        return np.add.reduceat(padded, bounds, axis=-1)[..., ::2]

    def first_with(self, counts: Floats, enough: int) -> Integers:
        """Find the first node of each subclass's chain that has enough units, or else the root."""
        suffices = counts[..., self.chain] >= enough
        suffices[..., -1] = True
        return self.chain[np.arange(len(self.chain)), suffices.argmax(axis=-1)]


def activity_tree(subclasses: list[str]) -> ActivityTree:
    """Build the tree over sorted activity codes."""
    lengths = [*range(max(map(len, subclasses)), SHORTEST_CODE - 1, -1), 0]
    prefixes = np.concatenate([np.array(subclasses, f"U{n}") for n in lengths[:-1]])
    codes, node = np.unique(np.append(prefixes, [""] * len(subclasses)), return_inverse=True)
    names = codes.tolist()
    return ActivityTree(
        codes=[code or ALL for code in names],
        digits=np.strings.str_len(codes).astype(np.int64),
        first=np.array([bisect_left(subclasses, code) for code in names]),
        end=np.array([bisect_left(subclasses, code + ":") for code in names]),  # ':' follows '9'
        chain=node.reshape(len(lengths), -1).T,
    )


T = TypeVar("T")
AREA_LEVELS = ("district", "province", "region")
DISTRICT, PROVINCE = 0, 1


@dataclass(frozen=True)
class Grouping:
    """A partition of the subclasses into sectors."""

    labels: list[str]
    of_subclass: Integers


@dataclass(frozen=True)
class Layout:
    """Activities, areas, and the cells that have units, sorted by subclass and district."""

    subclasses: list[str]
    districts: list[str]
    provinces: list[str]
    district_province: Integers
    groupings: dict[str, Grouping]
    cell_subclass: Integers
    cell_district: Integers
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def derived(self, make: "Callable[[Layout], T]") -> T:
        """Return what a model builds on the layout, which is made once for all its variables."""
        if make not in self._derived:
            self._derived[make] = make(self)
        return self._derived[make]

    @property
    def cells(self) -> int:
        """How many pairs of subclass and district have units."""
        return len(self.cell_subclass)

    @cached_property
    def cell_province(self) -> Integers:
        """Each cell's province."""
        return self.district_province[self.cell_district]

    @cached_property
    def cell_start(self) -> Integers:
        """Where each subclass's cells start: subclass s has those up to cell_start[s + 1]."""
        return np.searchsorted(self.cell_subclass, np.arange(len(self.subclasses) + 1))

    @cached_property
    def division(self) -> Integers:
        """Each subclass's position among the two-digit codes."""
        return np.unique([code[:2] for code in self.subclasses], return_inverse=True)[1]

    @cached_property
    def activity_tree(self) -> ActivityTree:
        """Each subclass's chain of shorter codes."""
        return activity_tree(self.subclasses)

    @cached_property
    def domains(self) -> "Domains":
        """Every total that a run gives."""
        return list_domains(self)

    def slots_of(self, units_cell: Integers) -> Slots:
        """Return the run's own totals, as sums of entries in these cells."""
        return Slots(units_cell, np.arange(self.cells), self.domains.sums)


@dataclass(frozen=True)
class Domains:
    """The domains of estimation, with a row for each total of a run.

    Rows run by activity level, area level, activity and area; the cells come first.
    """

    activity_levels: dict[str, Grouping]
    row_of_cell: Integers  # [activity level, area level, C]
    activity_level: Integers  # [row]
    area_level: Integers  # [row]
    activity: Integers  # [row] position among its level's labels
    area: Integers  # [row]

    def __len__(self) -> int:
        return len(self.area)

    @property
    def sums(self) -> Sums:
        """The rows, as sums of cells."""
        return Sums(self.row_of_cell.reshape(-1, self.row_of_cell.shape[-1]), len(self))

    def add_up(self, by_cell: Floats | Integers) -> Floats:
        """Sum each row's cells, along the last axis."""
        return self.sums.add_up(by_cell)


def list_domains(layout: Layout) -> Domains:
    """Cross each activity level with each area level, keeping the rows that have units."""
    count = len(layout.subclasses)
    activity_levels = {
        "subclass": Grouping(layout.subclasses, np.arange(count)),
        **layout.groupings,
        ALL: Grouping([ALL], np.zeros(count, np.int64)),
    }
    areas = [
        (layout.cell_district, len(layout.districts)),
        (layout.cell_province, len(layout.provinces)),
        (np.zeros(layout.cells, np.int64), 1),
    ]
    row_of_cell = np.empty((len(activity_levels), len(areas), layout.cells), np.int64)
    blocks, rows = [], 0
    for level, grouping in enumerate(activity_levels.values()):
        activity = grouping.of_subclass[layout.cell_subclass]
        for area_level, (area, size) in enumerate(areas):
            keys, position = renumber(activity * size + area, len(grouping.labels) * size)
            row_of_cell[level, area_level] = rows + position
            blocks.append(np.broadcast_arrays(level, area_level, keys // size, keys % size))
            rows += len(keys)
    return Domains(activity_levels, row_of_cell, *np.concatenate(blocks, axis=1))
