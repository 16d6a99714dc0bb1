"""Every total that is published, as a set of cells: activity levels crossed with area levels."""

from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.sums import Sums
from industrial_sae.estimation.survey import ALL, Grouping, Layout
from industrial_sae.support.arrays import renumber
from industrial_sae.support.types import Floats, Integers

AREA_LEVELS = ("district", "province", "region")
DISTRICT, PROVINCE = 0, 1


@dataclass(frozen=True)
class Domains:
    """Rows run by activity level, area level, activity and area; the cells come first."""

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
        return Sums(self.row_of_cell.reshape(-1, self.row_of_cell.shape[-1]), len(self))

    def add_up(self, by_cell: Floats | Integers) -> Floats:
        return self.sums.add_up(by_cell)


def list_domains(layout: Layout) -> Domains:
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
