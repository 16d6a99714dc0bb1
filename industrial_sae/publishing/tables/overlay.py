"""Several tables laid over the same establishments."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.confidentiality.grid import Crossing, lay_out
from industrial_sae.estimation.data.names import ALL
from industrial_sae.publishing.tables.levels import Level
from industrial_sae.publishing.tables.table import Table
from industrial_sae.runs.versions import PLACE
from industrial_sae.support.frames import named
from industrial_sae.support.types import Flags, Floats, Integers

NO_FORMER = pl.DataFrame(schema=PLACE | {"id": pl.String, ":row": pl.Int64})


class Overlay:
    """The first table is the one to publish.

    The establishments are the directory's, followed by the ``former`` ones of ``Level.dimension``.
    """

    def __init__(
        self, directory: pl.DataFrame, tables: Sequence[Table], former: pl.DataFrame = NO_FORMER
    ) -> None:
        self.tables, self.table, self.current = tables, tables[0], len(directory)
        distinct, self._number = list[Level](), dict[Level, int]()
        for level in (level for table in tables for axis in table.levels for level in axis):
            same = next(
                (at for at, own in enumerate(distinct) if own.absorbs(level)), len(distinct)
            )
            distinct[same:] = distinct[same:] or [level]
            self._number[level] = same
        self.dimensions = [level.dimension(directory, former) for level in distinct]
        crossings = [self.crossing(each) for table in tables for each in table.crossings]
        self.grid = lay_out([each.of_unit for each in self.dimensions], crossings)

    def crossing(self, levels: tuple[Level | None, ...]) -> Crossing:
        """The positions of these levels among the ``dimensions``."""
        return tuple(self._number[level] for level in levels if level)

    def rows_of(self, table: Table) -> pl.DataFrame:
        """Each row's keys and ``cell``. A total comes before its parts."""
        axes, grid, blocks = table.axes, self.grid, []
        for crossing in table.crossings:
            cells, atoms = grid.cells_of(self.crossing(crossing))
            columns, order = dict[str, Any](), dict[str, list[Integers]]()
            for name, levels, level in zip(axes.names, table.levels, crossing, strict=True):
                # An area is sorted by its province first.
                wider = levels[levels.index(level) :] if level else []
                groups = [grid.groups[self._number[each], atoms] for each in wider]
                labels = [
                    named(self.dimensions[self._number[each]].labels, own)
                    for each, own in zip(wider, groups, strict=True)
                ]
                columns[f"{name}_level"] = pl.lit(level.name if level else axes.whole(name))
                columns[name] = labels[0] if level else pl.lit(ALL)
                order[name] = [
                    *groups[::-1],
                    *[np.full(len(cells), -1)] * (len(levels) - len(groups)),
                ]
            if axes.is_yearbook:
                columns["province"] = labels[-1] if labels else pl.lit(None, pl.String)
            places = np.array([own for name in (*axes.across, axes.down) for own in order[name]])
            blocks.append((pl.DataFrame({"cell": cells}).with_columns(**columns), places))
        frames, orders = zip(*blocks, strict=True)
        return pl.concat(frames)[np.lexsort(np.hstack(orders)[::-1])]

    @cached_property
    def rows(self) -> pl.DataFrame:
        """Those of the table to publish that have an establishment."""
        rows, atoms = self.rows_of(self.table), self.grid.atom_of_unit[: self.current]
        exists = self.grid.over(np.bincount(atoms, minlength=self.grid.atoms) > 0)
        return rows.filter(exists[rows["cell"].to_numpy()])

    @cached_property
    def cells(self) -> Integers:
        """Each of those rows' cell."""
        return self.rows["cell"].to_numpy()

    @cached_property
    def in_table(self) -> Flags:
        """The cells that are a row of any of the tables."""
        kinds = sorted(set(self.grid.kinds.values()))
        return np.bincount(self.grid.above[:, kinds].ravel(), minlength=self.grid.size) > 0

    @cached_property
    def worth(self) -> Floats:
        """How dear each cell is to hide."""
        worth = np.ones(self.grid.size)
        for crossing in self.table.crossings:
            cells = self.grid.cells_of(self.crossing(crossing))[0]
            worth[cells] = np.maximum(worth[cells], self.table.worth(crossing))
        return worth

    def describe(self, cell: int) -> str:
        """A cell in words, also one where tables only overlap."""
        atom, kind = np.argwhere(self.grid.above == cell)[0]
        crossings = [crossing for crossing, own in self.grid.kinds.items() if own == kind]
        parts = (
            f"{self.dimensions[at].name} {self.dimensions[at].labels[self.grid.groups[at, atom]]}"
            for at in (crossings[0] if crossings else range(len(self.dimensions)))
        )
        return ", ".join(parts) or "the region"
