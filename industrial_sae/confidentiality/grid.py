"""Any number of tables, as sums of the same establishments.

An *atom* holds the establishments that no table tells apart. A *kind* of cell, such as "sector by
district" or "province", divides the atoms among its cells. The atoms themselves are the first
kind, whether or not a table shows them. Tables that share a kind share its cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from industrial_sae.support.arrays import numbered, sum_by
from industrial_sae.support.types import Flags, Floats, Integers

Crossing = tuple[int, ...]  # the groupings that a kind of cell is by


@dataclass(frozen=True)
class Grid:
    """The cells of all tables over their atoms: the sets of units that no cell splits."""

    atom_of_unit: Integers
    groups: Integers  # [grouping, atom]
    above: Integers  # [atom, kind] every cell that an atom counts in, itself first
    kinds: dict[Crossing, int]

    @property
    def atoms(self) -> int:
        """The number of atoms."""
        return len(self.above)

    @cached_property
    def size(self) -> int:
        """The number of cells. The atoms are the first of them."""
        return int(self.above.max()) + 1

    @cached_property
    def is_atom(self) -> Flags:
        """The cells that are atoms."""
        return np.arange(self.size) < self.atoms

    @cached_property
    def covers(self) -> sparse.csr_array:
        """The matrix [cell, atom] that has a 1 for each atom of a cell."""
        places = self.above.ravel(), np.repeat(np.arange(self.atoms), self.above.shape[1])
        return sparse.csr_array((np.ones(self.above.size), places), (self.size, self.atoms))

    def by_atom(self, by_unit: Floats | Flags) -> Floats:
        """Sum the establishments' values by atom."""
        return sum_by(self.atom_of_unit, by_unit, self.atoms)

    def over(self, atoms: Flags) -> Flags:
        """Mark the cells that hold any of these atoms."""
        return np.asarray(self.covers @ atoms > 0)

    def reach(self, moves: sparse.csr_array) -> Floats:
        """Return the most that any of ``moves[move, atom]`` changes each cell."""
        changes, reach = (moves @ self.covers.T).tocoo(), np.zeros(self.size)
        np.maximum.at(reach, changes.col, np.abs(changes.data))
        return reach

    def cells_of(self, crossing: Crossing) -> tuple[Integers, Integers]:
        """Return the cells of one kind, and an atom of each."""
        cells, atoms = np.unique(self.above[:, self.kinds[crossing]], return_index=True)
        return cells, atoms

    @cached_property
    def hierarchies(self) -> tuple[list[int], list[int]] | None:
        """The kinds above the atoms as two nested sequences, the finest first.

        It is None if they take more than two. With two, the sums form a network (Cox, 1995). One
        table of two axes has two.
        """
        cells = {kind: self.above[:, kind] for kind in range(1, self.above.shape[1])}
        kinds = sorted(cells, key=lambda kind: -np.ptp(cells[kind]))
        crossed: dict[int, list[int]] = {kind: [] for kind in kinds}
        for at, finer in enumerate(kinds):
            for wider in kinds[at + 1 :]:
                parent = np.zeros(self.size, np.int64)
                parent[cells[finer]] = cells[wider]
                if (parent[cells[finer]] != cells[wider]).any():
                    crossed[finer].append(wider)
                    crossed[wider].append(finer)
        side: dict[int, bool] = {}
        for start in kinds:
            waiting = [] if start in side else [(start, False)]
            for kind, wanted in waiting:
                if kind not in side:
                    side[kind] = wanted
                    waiting += [(other, not wanted) for other in crossed[kind]]
                elif side[kind] != wanted:
                    return None
        return [kind for kind in kinds if not side[kind]], [kind for kind in kinds if side[kind]]


def lay_out(groupings: Sequence[NDArray[np.integer]], crossings: Sequence[Crossing]) -> Grid:
    """Divide the establishments into atoms, and number the cells above those.

    ``groupings`` give each establishment's group, and ``crossings`` the kinds of cell.
    """
    atom_of_unit, atoms = _crossed(groupings, len(groupings[0]))
    a_unit = np.empty(atoms, np.int64)
    a_unit[atom_of_unit] = np.arange(len(atom_of_unit))
    groups = np.array([grouping[a_unit] for grouping in groupings], np.int64)
    above, size, kinds = [np.arange(atoms)], atoms, {}
    known = {above[0].tobytes(): 0}
    for crossing in crossings:
        cell, cells = _crossed([groups[at] for at in crossing], atoms)
        first_atom = np.unique(cell, return_index=True)[1][cell].astype(above[0].dtype)
        kinds[crossing] = known.setdefault(first_atom.tobytes(), len(above))
        if kinds[crossing] == len(above):
            above.append(size + cell)
            size += cells
    return Grid(atom_of_unit, groups, np.column_stack(above), kinds)


def _crossed(groupings: Sequence[NDArray[np.integer]], length: int) -> tuple[Integers, int]:
    """Return each entry's position among the combinations of groups that occur, and how many do."""
    position, count = np.zeros(length, np.int64), 1
    for grouping in groupings:
        width = int(grouping.max()) + 1
        position, count = numbered(position * width + grouping, count * width)
    return position, count
