"""Every total that is published, as a set of cells: activity levels crossed with area levels."""

from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.survey import ALL, Grouping, Layout
from industrial_sae.support.arrays import renumber
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers

AREA_LEVELS = ("district", "province", "region")
DISTRICT, PROVINCE, REGION = range(3)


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

    def add_up(self, by_cell: Floats | Integers) -> Floats:
        """Totals [..., row] of values [..., C]."""
        values = np.ascontiguousarray(by_cell, np.float64).reshape(-1, by_cell.shape[-1])
        totals = np.zeros((len(values), len(self)))
        _add_up(self.row_of_cell.reshape(-1, values.shape[1]), values, totals)
        return totals.reshape(*by_cell.shape[:-1], len(self))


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


@kernel
def _add_up(row_of_cell: Integers, values: Floats, totals: Floats) -> None:
    for series in range(len(values)):
        for rows in row_of_cell:
            row, running = rows[0], 0.0  # neighbouring cells often share their row
            for cell in range(values.shape[1]):
                if rows[cell] != row:
                    totals[series, row] += running
                    row, running = rows[cell], 0.0
                running += values[series, cell]
            totals[series, row] += running
