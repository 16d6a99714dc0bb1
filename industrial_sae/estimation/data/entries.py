"""Sum like establishments into entries, so that a model's work does not grow with the directory."""

import math

import numpy as np

from industrial_sae.estimation.data.names import STRATA
from industrial_sae.estimation.data.sizes import BANDS, SIZE_CLASSES
from industrial_sae.estimation.data.survey import NO_ROW, Directory, Units
from industrial_sae.support.arrays import renumber, sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers

KINDS = (SIZE_CLASSES, len(STRATA), 3)  # size class, stratum and selection


def summed(
    units: Units, cells: int, largest_small: float, sampled: Integers
) -> tuple[Directory, Integers]:
    """The directory of these single units, and the entry of each sampled one."""
    code = (units.size * np.int16(KINDS[1]) + units.stratum) * np.int16(KINDS[2]) + units.selection
    codes, kind = renumber(code, math.prod(KINDS))
    sums = np.zeros((cells, len(codes), 3))
    _add_up(units.cell, kind, units.x, sums)
    keys = np.flatnonzero(sums[..., 0])
    number, x, squares = np.ascontiguousarray(sums.reshape(-1, 3)[keys].T)
    cell, kind_of_entry = np.divmod(keys, len(codes))
    size, stratum, selection = np.array(np.unravel_index(codes[kind_of_entry], KINDS), np.int8)
    entries = Units(
        cell, stratum, size, number, x, squares / x**2, np.full(len(x), NO_ROW), selection
    )
    place = stratum * np.int64(cells) + cell
    counts, by_cell = sum_by(place, np.stack([number, x]), 2 * cells).reshape(2, 2, cells)
    employment = sum_by(cell, x * (size < BANDS), cells)
    directory = Directory(
        counts.astype(np.int64), by_cell, employment, by_cell.sum(axis=0), entries, largest_small
    )
    return directory, np.searchsorted(keys, units.cell[sampled] * len(codes) + kind[sampled])


@kernel
def _add_up(cell: Integers, kind: Integers, x: Floats, sums: Floats) -> None:
    for unit in range(len(cell)):
        sums[cell[unit], kind[unit], 0] += 1
        sums[cell[unit], kind[unit], 1] += x[unit]
        sums[cell[unit], kind[unit], 2] += x[unit] ** 2
