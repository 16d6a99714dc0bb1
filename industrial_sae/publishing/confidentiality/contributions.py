"""What each enterprise contributes to each published cell, observed or predicted."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from industrial_sae.publishing.confidentiality.grid import Grid
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.unit_values import UnitValues
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.tables.values.keys import id_keys
from industrial_sae.tables.values.labels import factorize

NOBODY = -1


@dataclass(frozen=True)
class Level:
    """The enterprises of one kind of cell, such as sector by province."""

    share_of_unit: Integers  # [unit]; a share is one enterprise in one cell
    cell: Integers  # [share]


class Contributors:
    def __init__(self, run: RunRecord) -> None:
        directory = run.inputs.directory
        nace, district, province = (
            factorize(directory[n]) for n in ("nace", "district", "province")
        )
        sector = factorize(run.inputs.sectors[run.calibrate_by])
        homes = np.empty(len(district.names), np.int64)
        homes[district.index] = province.index
        self.grid = Grid(run.calibrate_by, sector.names, district.names, province.names, homes)

        owner = _owners(directory)
        owners = int(owner.max()) + 1
        self.enterprises = np.zeros(self.grid.size, np.int64)
        self.sole = np.full(self.grid.size, NOBODY)
        self._levels = []
        places = sector.index[nace.index].astype(np.int64), district.index.astype(np.int64)
        for cell in self.grid.cells_above(*places):
            shares, of_unit = np.unique(cell * owners + owner, return_inverse=True)
            self._levels.append(Level(of_unit, shares // owners))
            self.enterprises += np.bincount(shares // owners, minlength=self.grid.size)
            self.sole[cell] = owner
        self.sole[self.enterprises != 1] = NOBODY
        self.values = UnitValues(run).of

    def dominance(self, values: Floats, p_percent: float) -> tuple[Flags, Floats]:
        """The cells that fail the p% rule, and each cell's largest contribution.

        An enterprise's gains and losses are taken both apart and netted; either can fail.
        """
        fails, largest = np.zeros(self.grid.size, np.bool_), np.zeros(self.grid.size)
        for signed in (np.abs(values), values) if (values < 0).any() else (values,):
            for level in self._levels:
                shares = np.abs(np.bincount(level.share_of_unit, signed))
                first, rest = _first_and_rest(level.cell, shares, self.grid.size)
                fails |= 100 * rest < p_percent * first
                largest = np.maximum(largest, first)
        return fails, largest


def _owners(directory: pl.DataFrame) -> Integers:
    """A number for each enterprise. An establishment that names none is its own."""
    owner = directory["id"].hash(seed=1)
    if "enterprise" in directory:
        # Two spellings of one owner must not pass for two owners.
        named = id_keys(directory["enterprise"]).str.replace_all(r"[\W_]", "")
        owner = named.hash(seed=2).zip_with(named.is_not_null(), owner)
    return np.unique(owner.to_numpy(), return_inverse=True)[1]


def _first_and_rest(cell: Integers, shares: Floats, size: int) -> tuple[Floats, Floats]:
    """By cell: the largest share, and the sum of all but the two largest. Empties ``shares``."""
    tops = np.zeros((2, size))
    for top in tops:
        np.maximum.at(top, cell, shares)
        at_top = np.flatnonzero(shares == top[cell])
        shares[at_top[np.unique(cell[at_top], return_index=True)[1]]] = 0
    return tops[0], np.bincount(cell, shares, size).astype(np.float64)
