"""The rows that two runs share, and which of them a change of codes or of scope has broken."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.errors import listed
from industrial_sae.reading.values.labels import factorize
from industrial_sae.runs.views import KEYS
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.names import ALL
from industrial_sae.survey.sums import Sums
from industrial_sae.years.codes import Correspondence

MATERIAL, SHIFT = 0.005, 1 / 3  # of a row's employment: a break, and the most for a mere shift
SHIFTED = "the boundary shifted"  # such a change is marked and not tested, but can be seen


class SharedRows(NamedTuple):
    """The rows of a comparison cross sectors and all activities with every area.

    The areas are the districts, the provinces and the region.
    """

    codes: Correspondence

    @property
    def width(self) -> int:
        """The number of areas, which is the number of rows for each activity."""
        return len(self.codes.district.labels) + len(self.codes.province.labels) + 1

    @property
    def size(self) -> int:
        """The number of rows."""
        return (len(self.codes.sector.labels) + 1) * self.width

    def keys(self) -> pl.DataFrame:
        """Return each row's activity and area, with their levels."""
        codes = self.codes
        activities = [*((codes.levels[1], name) for name in codes.sector.labels), (ALL, ALL)]
        areas = [
            *(("district", n) for n in codes.district.labels),
            *(("province", n) for n in codes.province.labels),
            ("region", ALL),
        ]
        return pl.DataFrame(activities, KEYS[1:3], orient="row").join(
            pl.DataFrame(areas, KEYS[3:], orient="row"), how="cross", maintain_order="left_right"
        )

    def places(self, which: str) -> Integers:
        """Return one number for each unit's sector, district and province.

        ``which`` names the field of Coding to go by.
        """
        sector, district, province = (getattr(coding, which) for coding in self.codes[1:4])
        return np.asarray((sector * self.width + district) * self.width + province)

    def sums(self, places: Integers) -> Sums:
        """Return the rows that each of these places adds to."""
        sector, district, province = np.unravel_index(
            places, (self.size // self.width, self.width, self.width)
        )
        areas = district, province + len(self.codes.district.labels), 0 * district + self.width - 1
        activities = sector * self.width, self.size - self.width
        return Sums(
            np.array([activity + area for activity in activities for area in areas]), self.size
        )


def moved_share(grid: SharedRows, employment: Floats) -> Floats:
    """Return the share of each row's earlier employment that today's codes bring in or take out."""
    then, today = grid.places("earlier"), grid.places("today")
    moved, size = np.flatnonzero(then != today), np.maximum(employment, 1)
    if not len(moved):
        return np.zeros(grid.size)
    rows = np.stack([grid.sums(of_unit[moved]).row for of_unit in (then, today)])
    kind, unit = np.nonzero(rows[0] != rows[1])
    change = sum_by(rows[:, kind, unit], size[moved][unit], grid.size)
    places, place = np.unique(then, return_inverse=True)
    return divide(change, grid.sums(places).add_up(np.bincount(place, size)), 1) * (change > 0)


def break_reasons(grid: SharedRows, share: Floats, on_today: bool) -> tuple[pl.Series, list[str]]:
    """Return each row's reason why no change can be given, if it has one, and the warnings."""
    codes, keys, warnings = grid.codes, grid.keys(), []
    whole = (keys["activity_level"] == ALL).to_numpy()
    broken = share > MATERIAL
    by_area = np.tile(broken[whole], grid.size // grid.width)
    of_sector = np.repeat(share[grid.width - 1 :: grid.width] > 0, grid.width)
    if codes.classifications:
        warnings.append("The classification changed from {} to {}.".format(*codes.classifications))
    for noun, coding in zip(("sector", "district", "province"), codes[1:4], strict=True):
        if flows := coding.flows():
            warnings.append(f"Establishments changed {noun} together: {listed(flows, 8)}.")
    if on_today and broken.any():
        warnings.append("The earlier figures are summed again on today's districts and sectors.")
    broken &= not on_today
    if not len(codes.pairs.later):
        warnings.append(
            "The two directories' ids do not match, so their errors are taken as independent, and"
            " a change of codes cannot be traced."
        )
        broken, by_area = _untraced(grid, keys, warnings)
        of_sector = ~by_area
    elif broken.any():
        warnings.append(
            "Those totals are not alike, so their changes are neither tested nor published."
            " With --todays-codes, they are given on today's districts and sectors."
        )
    reasons = np.where(whole | by_area | ~of_sector, "the area changed", "the sector changed")
    if len(codes.pairs.later):
        reasons = np.where(_only_shifted(grid, share) & (whole | ~of_sector), SHIFTED, reasons)
    return pl.Series(reasons).set(pl.Series(~broken), None), warnings


def _only_shifted(grid: SharedRows, share: Floats) -> Flags:
    """Mark the rows whose area is mostly what it was, and traded only with areas that remain."""
    remade = []
    for coding in grid.codes[2:4]:
        moved, lone = coding.today != coding.earlier, np.setxor1d(coding.earlier, coding.later)
        pairs = np.stack([coding.earlier[moved], coding.today[moved]])
        remade.append(
            np.isin(np.arange(len(coding.labels)), pairs[:, np.isin(pairs, lone).any(axis=0)])
        )
    is_shift = ~np.concatenate([*remade, [False]]) & (share[-grid.width :] < SHIFT)
    return np.tile(is_shift, grid.size // grid.width)


def _untraced(grid: SharedRows, keys: pl.DataFrame, warnings: list[str]) -> tuple[Flags, Flags]:
    """Mark the broken rows, and those broken by their area, where no ids link the two runs.

    A district that came or went may have changed any of its province's.
    """
    district, province = grid.codes.district, grid.codes.province
    lone = np.setxor1d(district.earlier, district.later)
    homes = [
        province.earlier[np.isin(district.earlier, lone)],
        province.later[np.isin(district.later, lone)],
    ]
    near = district.later[np.isin(province.later, np.concatenate(homes))]
    by_area = np.isin(np.arange(grid.size) % grid.width, near)
    if len(lone):
        names = listed([district.labels[at] for at in lone])
        warnings.append(
            f"Only one run has {names}, so no change is given for the districts around."
        )
    is_sector = (keys["activity_level"] != ALL).to_numpy()
    return by_area | (is_sector & bool(grid.codes.classifications)), by_area


FEWEST, CHANCE = 5, 1e-6  # units; and the chance that all of them close, or are born, at once
SMALLEST = 0.02  # of the units, below the other directory's least employment


def scope_breaks(rows: SharedRows, directories: Sequence[pl.DataFrame]) -> tuple[Flags, list[str]]:
    """Mark the rows that a change of scope has broken, and return the warnings too.

    The scope has changed where only one directory covers the smallest units, or a whole district,
    division or subclass. A row is broken if such units hold a material share of its employment.
    """
    broken, warnings = np.zeros(rows.size, np.bool_), []
    sides = zip(("earlier", "later"), directories, directories[::-1], rows.codes.pairs, strict=True)
    for which, directory, other, continuing in sides if len(rows.codes.pairs.later) else ():
        alone, employment = np.ones(len(directory), np.bool_), directory["employment"].to_numpy()
        alone[continuing] = False
        outside, names = np.zeros(len(directory), np.bool_), []
        least = other["employment"].to_numpy().min()
        below = alone & (employment < least)
        if least > 0 and below.mean() > SMALLEST:
            outside, names = below, [f"employment under {least:g}"]
        district, subclass = factorize(directory["district"]), factorize(directory["nace"])
        for labels in (district, subclass.renamed([code[:2] for code in subclass.names]), subclass):
            counts, lone = (
                np.bincount(labels.index, counted & ~outside)
                for counted in (np.ones_like(alone), alone)
            )
            by_chance = (alone & ~outside).mean() ** counts
            whole = (lone == counts) & (counts >= FEWEST) & (by_chance < CHANCE)
            if whole.any():
                outside = outside | whole[labels.index]
                names += [labels.names[at] for at in np.flatnonzero(whole)]
        if names:
            places, place = np.unique(rows.places(which), return_inverse=True)
            staff = np.maximum(employment, 1) * np.stack([outside, ~outside])
            sizes = rows.sums(places).add_up(sum_by(place, staff, len(places)))
            broken |= sizes[0] > MATERIAL * sizes.sum(axis=0)
            warnings.append(
                f"Only the {which} directory covers {listed(names)}. That is taken as a change of"
                " scope, so no change is given for the totals that it bears on."
            )
    return broken, warnings
