"""The cells of one variable's tables, and the sums that tie them together.

Areas are the districts, the provinces and the region. Rows begin with the *atoms*, the finest
activities that the groupings tell apart, and end with all activities. With one grouping, the atoms
are its sectors. A cell's number is ``row * areas + area``; *inner* cells are atoms in districts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy import sparse

from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.data.names import ALL
from industrial_sae.support.types import Flags, Integers

ATOM = "overlap"  # the level of atoms that are no grouping's sectors


@dataclass(frozen=True)
class Grid:
    activities: list[tuple[str, str]]  # [row] its level and label
    rows_of_atom: Integers  # [grouping, atom], from the atom's own row to all activities
    atom_of_subclass: Integers
    districts: list[str]
    provinces: list[str]
    district_province: Integers

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.activities), len(self.districts) + len(self.provinces) + 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def area(self) -> Integers:
        return np.arange(self.size) % self.shape[1]

    @cached_property
    def is_district(self) -> Flags:
        return self.area < len(self.districts)

    @cached_property
    def is_inner(self) -> Flags:
        return self.is_district & (
            np.arange(self.size) < self.rows_of_atom.shape[1] * self.shape[1]
        )

    def of_level(self, level: str) -> Flags:
        return np.repeat([own == level for own, _ in self.activities], self.shape[1])

    @cached_property
    def area_above(self) -> Integers:
        """[district or province] the area that it adds up to."""
        region = np.full(len(self.provinces), self.shape[1] - 1)
        return np.append(self.district_province + len(self.districts), region)

    @cached_property
    def above(self) -> Integers:
        """[cell, kind] every cell that an inner one counts in, itself first; 0 for the others."""
        inner, width = np.flatnonzero(self.is_inner), self.shape[1]
        atom, district = np.divmod(inner, width)
        areas = (district, self.area_above[district], np.full_like(district, width - 1))
        found = np.zeros((self.size, len(self.rows_of_atom) * len(areas)), np.int64)
        found[inner] = np.transpose([r[atom] * width + a for r in self.rows_of_atom for a in areas])
        return found

    @cached_property
    def covers(self) -> sparse.csr_array:
        """[cell, cell]: 1 for each inner cell beneath a cell."""
        inner, kinds = np.flatnonzero(self.is_inner), self.above.shape[1]
        places = self.above[inner].ravel(), np.repeat(inner, kinds)
        return sparse.csr_array((np.ones(len(inner) * kinds), places), (self.size, self.size))

    @cached_property
    def keys(self) -> pl.DataFrame:
        """Each cell's keys in the estimates table."""
        counts = [len(self.districts), len(self.provinces), 1]
        areas = {
            "area_level": np.repeat(["district", "province", "region"], counts).tolist(),
            "area": [*self.districts, *self.provinces, ALL],
        }
        activities = pl.DataFrame(self.activities, ["activity_level", "activity"], orient="row")
        return activities.join(pl.DataFrame(areas), how="cross", maintain_order="left_right")


def lay_out(layout: Layout, groupings: dict[str, list[str]]) -> Grid:
    """``groupings`` gives each subclass's sector, by level."""
    sectors = list(zip(*groupings.values(), strict=True))
    atoms = sorted(set(sectors))
    levels = {name: [atom[at] for atom in atoms] for at, name in enumerate(groupings)}
    finest = next((name for name, own in levels.items() if len(set(own)) == len(atoms)), ATOM)
    levels = {finest: levels.get(finest) or [" and ".join(atom) for atom in atoms]} | levels
    levels[ALL] = [ALL] * len(atoms)
    rows = [[(level, label) for label in own] for level, own in levels.items()]
    place = {row: at for at, row in enumerate(dict.fromkeys(row for own in rows for row in own))}
    number = {atom: at for at, atom in enumerate(atoms)}
    return Grid(
        list(place),
        np.array([[place[row] for row in own] for own in rows]),
        np.array([number[own] for own in sectors]),
        layout.districts,
        layout.provinces,
        layout.district_province,
    )
