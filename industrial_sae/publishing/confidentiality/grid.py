"""The published table of one variable, and the sums that tie its cells together.

Activities are the sectors and then all; areas are the districts, the provinces and the region.
A cell's number is ``activity * areas + area``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy import sparse

from industrial_sae.estimation.survey import ALL
from industrial_sae.support.types import Flags, Integers


@dataclass(frozen=True)
class Grid:
    grouping: str
    sectors: list[str]
    districts: list[str]
    provinces: list[str]
    district_province: Integers

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sectors) + 1, len(self.districts) + len(self.provinces) + 1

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
    def is_all_activities(self) -> Flags:
        return np.arange(self.size) >= self.size - self.shape[1]

    @cached_property
    def area_above(self) -> Integers:
        """[district or province] the area that it adds up to."""
        region = np.full(len(self.provinces), self.shape[1] - 1)
        return np.append(self.district_province + len(self.districts), region)

    def cells_above(self, sector: Integers, district: Integers) -> list[Integers]:
        """The six cells that a unit counts in."""
        areas = (district, self.area_above[district], np.full_like(district, self.shape[1] - 1))
        rows = (sector, len(self.sectors))
        return [row * self.shape[1] + area for row in rows for area in areas]

    @cached_property
    def sums(self) -> sparse.csc_array:
        """[equation, cell]: the parts less their total, which is zero."""
        activities, areas = self.shape
        by_area = np.zeros((areas, areas))
        by_area[self.area_above, np.arange(areas - 1)] = 1
        by_area = (by_area - np.eye(areas))[len(self.districts) :]
        by_activity = np.append(np.ones(activities - 1), -1)[None]
        blocks = [
            sparse.kron(sparse.eye(activities), sparse.coo_array(by_area), "coo"),
            sparse.kron(sparse.coo_array(by_activity), sparse.eye(areas), "coo"),
        ]
        return sparse.csc_array(sparse.vstack(blocks))

    @cached_property
    def keys(self) -> pl.DataFrame:
        """Each cell's keys in the estimates table."""
        counts = [len(self.districts), len(self.provinces), 1]
        activities = {
            "activity_level": [self.grouping] * len(self.sectors) + [ALL],
            "activity": [*self.sectors, ALL],
        }
        areas = {
            "area_level": np.repeat(["district", "province", "region"], counts).tolist(),
            "area": [*self.districts, *self.provinces, ALL],
        }
        return pl.DataFrame(activities).join(
            pl.DataFrame(areas), how="cross", maintain_order="left_right"
        )
