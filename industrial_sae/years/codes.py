"""Which codes of two runs mean the same, and which rows a change of codes or scope broke."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse
from scipy.special import bdtrc

from industrial_sae.errors import counted, listed
from industrial_sae.inputs.auxiliary.correspondence import Heirs
from industrial_sae.inputs.auxiliary.previous import earlier_rows, reassigned_ids, successors
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.spelling import Labels, factorize
from industrial_sae.runs.breakdowns import Breakdown, breakdown_by, in_rows
from industrial_sae.runs.groupings import REVISED, correspondence_of, same_column
from industrial_sae.runs.heirs import NO_SHARES, Shares
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import KEYS
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.names import ALL
from industrial_sae.survey.sums import Sums

FEWEST_MOVED, LEAST_SHARE, ABOVE_CHANCE = 5, 0.05, 10  # for units that moved together
FEWEST_RECODED = 3
FOLLOWING = 0.6  # of the units go where most of their code went, unless the ids are unrelated


class Coding(NamedTuple):
    """A coding gives each unit's code in one grouping, in both runs.

    Its labels are the later run's, followed by those that only the earlier run has.
    """

    labels: list[str]
    earlier: Integers  # [earlier unit]
    later: Integers  # [later unit]
    today: Integers  # [earlier unit] where it would be, had today's codes applied then
    respelt: dict[str, str]  # each earlier label, as it is here
    # Of the earlier units on today's codes, and of the later ones: those whose code is in doubt.
    shares: tuple[Shares, Shares] = NO_SHARES, NO_SHARES

    def flows(self) -> list[str]:
        """Name the moves that units made together from one code to another, the largest first."""
        moved = self.today != self.earlier
        pairs, counts = np.unique(
            [self.earlier[moved], self.today[moved]], axis=1, return_counts=True
        )
        return [
            f"{self.labels[a]} to {self.labels[b]}"
            for a, b in pairs.T[np.argsort(-counts, kind="stable")]
        ]


class Pairs(NamedTuple):
    """These arrays give the row in each directory of every establishment that is in both."""

    earlier: Integers
    later: Integers


class Correspondence(NamedTuple):
    """A correspondence links the units that both runs have, and their sectors and areas."""

    pairs: Pairs
    sector: Coding
    district: Coding
    province: Coding
    levels: tuple[str, str]  # each run's grouping of sectors
    classifications: tuple[str, str] | None  # where both are named, and differ
    is_reclassified: bool  # the two runs' activity codes are of different classifications


def match_codes(
    earlier: RunRecord, later: RunRecord, by: tuple[Breakdown, Breakdown] | None = None
) -> Correspondence:
    """Link the two directories by id, and read off which codes mean the same.

    ``by`` has one grouping of each run's establishments, which takes the sectors' place.
    """
    then, now = earlier.inputs.directory, later.inputs.directory
    row = earlier_rows(now["id"], then["id"], as_firms=True)
    pairs = Pairs(row[row >= 0], np.flatnonzero(row >= 0))
    subclass, district, province = (
        _coding(then[name], now[name]) for name in ("nace", "district", "province")
    )
    if (
        2 * len(pairs.later) < min(len(then), len(now))
        or not any(_follows(coding, pairs) for coding in (subclass, district))
        or reassigned_ids(then, now, row)
    ):
        pairs = Pairs(row[:0], row[:0])
    first, second = earlier.settings.classification, later.settings.classification
    differing = (first, second) if first and second and first != second else None
    recoded = subclass.earlier[pairs.earlier] != subclass.later[pairs.later]
    subclass = _on_today(
        subclass,
        pairs,
        0 if differing or recoded.sum() > REVISED * len(recoded) else FEWEST_RECODED,
    )
    district = _on_today(district, pairs, 1)
    level = later.calibrate_by
    levels = (level if level in earlier.inputs.sectors else earlier.calibrate_by), level
    sector = _coding(
        *(
            run.inputs.sectors[grouping][factorize(run.inputs.directory["nace"]).index]
            for run, grouping in zip((earlier, later), levels, strict=True)
        )
    )
    is_reclassified = bool(len(pairs.later)) and same_column(earlier, later, "nace") != "nace"
    if by:
        sector, levels = _of_breakdowns(*by), (by[0].name, by[1].name)
    elif is_reclassified:
        sector = _reclassified(sector, breakdown_by(level, earlier, later))
    else:
        sector = _above(sector, subclass)
    areas = district, _above(province, district)
    return Correspondence(pairs, sector, *areas, levels, differing, is_reclassified)


def _of_breakdowns(then: Breakdown, now: Breakdown) -> Coding:
    """Code two runs' groups by one list. Those of the earlier run are on today's codes already."""
    both = _coding(*(pl.Series(one.labels) for one in (then, now)))
    positions = both.earlier, both.later
    earlier, later = (at[one.of_unit] for at, one in zip(positions, (then, now), strict=True))
    first, second = (
        one.shares._replace(code=at[one.shares.code])
        for at, one in zip(positions, (then, now), strict=True)
    )
    return Coding(both.labels, earlier, later, earlier, both.respelt, (first, second))


def _reclassified(sector: Coding, today: Breakdown) -> Coding:
    """Put each earlier unit in the sector that its code in the new classification has."""
    labels = list(dict.fromkeys([*sector.labels, *today.labels]))
    position = np.array(list(map(labels.index, today.labels)))
    shares = today.shares._replace(code=position[today.shares.code])
    return sector._replace(labels=labels, today=position[today.of_unit], shares=(shares, NO_SHARES))


def _coding(then: pl.Series, now: pl.Series) -> Coding:
    """Code both runs' labels by one list, in which labels that match count as one."""
    old, new = factorize(then), factorize(now)
    matches = match_names(old.names, new.names)
    claims = Counter(matches)
    names = [
        same if same and (claims[same] == 1 or same == label) else label
        for label, same in zip(old.names, matches, strict=True)
    ]
    labels = list(dict.fromkeys([*new.names, *names]))
    earlier = Labels(names, old.index).positions_in(labels)
    return Coding(
        labels,
        earlier,
        new.index.astype(np.int64),
        earlier,
        dict(zip(old.names, names, strict=True)),
    )


def _follows(coding: Coding, pairs: Pairs) -> bool:
    """Say whether enough of the linked units went where most of their code went."""
    counts = successors(
        coding.earlier[pairs.earlier], coding.later[pairs.later], len(coding.labels)
    )[1]
    return bool(counts.sum() >= FOLLOWING * len(pairs.later))


def _on_today(coding: Coding, pairs: Pairs, fewest: int) -> Coding:
    """Work out where each earlier unit would be under today's codes.

    A code that came or went needs ``fewest`` units to show it; with 0, every change counts.
    """
    old, new, size = coding.earlier[pairs.earlier], coding.later[pairs.later], len(coding.labels)
    moved = np.flatnonzero(old != new)
    keys, flow, count = np.unique(
        old[moved] * size + new[moved], return_inverse=True, return_counts=True
    )
    source, target = np.divmod(keys, size)
    of_old = np.bincount(old, minlength=size)[source]
    of_new = np.bincount(new, minlength=size)[target]
    was, is_now = (
        np.bincount(codes, minlength=size) > 0 for codes in (coding.earlier, coding.later)
    )
    by_chance = (len(moved) - count) * (of_old / max(len(old), 1)) * (of_new / max(len(old), 1))
    together = (count >= fewest) & (
        ~is_now[source] | ~was[target] | (2 * count > of_old) | (fewest == 0)
    )
    together |= (count >= np.maximum(FEWEST_MOVED, LEAST_SHARE * np.minimum(of_old, of_new))) & (
        count > ABOVE_CHANCE * by_chance
    )
    # The others, closed ones among them, go where most of their code went.
    usual, follows = successors(old, new, size)[0], np.arange(size)
    leading = together & (usual[source] == target)
    follows[source[leading]] = target[leading]
    today = follows[coding.earlier]
    stayed, went = pairs.earlier[old == new], moved[together[flow]]
    today[stayed], today[pairs.earlier[went]] = coding.earlier[stayed], new[went]
    return coding._replace(today=today)


def _above(wider: Coding, finer: Coding) -> Coding:
    """Put each earlier unit in the wider group that holds its finer code today."""
    home = np.full(len(finer.labels), -1)
    home[finer.later] = wider.later
    return wider._replace(today=np.where(home[finer.today] >= 0, home[finer.today], wider.earlier))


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

    def inside(self, which: str) -> tuple[Shares, sparse.csr_array]:
        """Return one run's units whose sector is in doubt, and the rows that each heir is in."""
        sector, district, province = self.codes[1:4]
        shares = (
            NO_SHARES
            if which == "earlier" and sector.today is not sector.earlier
            else sector.shares[which == "later"]
        )
        areas = [getattr(coding, which)[shares.row] for coding in (district, province)]
        places = (shares.code * self.width + areas[0]) * self.width + areas[1]
        return shares, in_rows(self.sums(places))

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
UNUSUAL = 1e-3  # the chance that so many of a code close, or are born, where a table foretold it
SMALLEST = 0.02  # of the units, below the other directory's least employment


def scope_breaks(rows: SharedRows, runs: Sequence[RunRecord]) -> tuple[Flags, list[str]]:
    """Mark the rows that a change of scope has broken, and return the warnings too.

    The scope has changed where only one directory covers the smallest units, or a whole district,
    division or subclass, or where a new classification takes activities in or out. A row is broken
    if such units hold a material share of its employment.
    """
    broken, warnings = np.zeros(rows.size, np.bool_), []
    sides = zip(("earlier", "later"), runs, runs[::-1], rows.codes.pairs, strict=True)
    for which, run, other_run, continuing in sides if len(rows.codes.pairs.later) else ():
        directory, other = run.inputs.directory, other_run.inputs.directory
        alone, employment = np.ones(len(directory), np.bool_), directory["employment"].to_numpy()
        alone[continuing] = False
        outside, names = np.zeros(len(directory), np.bool_), []
        least = other["employment"].to_numpy().min()
        below = alone & (employment < least)
        if least > 0 and below.mean() > SMALLEST:
            outside, names = below, [f"employment under {least:g}"]
        if rows.codes.is_reclassified:
            crossed = _crossed_the_border(run, other_run, alone, which == "later")
            outside, names = (
                outside | crossed,
                names + sorted(set(directory["nace"].filter(crossed))),
            )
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
            if which == "earlier" and rows.codes.is_reclassified:
                places, place = np.unique(rows.places("today"), return_inverse=True)
                sizes = rows.sums(places).add_up(sum_by(place, staff, len(places)))
                broken |= sizes[0] > MATERIAL * sizes.sum(axis=0)
            warnings.append(
                f"Only the {which} directory covers {listed(names)}:"
                f" {counted(int(outside.sum()), 'establishment')}, with"
                f" {staff[0].sum() / staff.sum():.1%} of its employment. That is taken as a change"
                " of scope, so no change is given for the totals that it bears on."
            )
    return broken, warnings


def _crossed_the_border(run: RunRecord, other: RunRecord, alone: Flags, is_later: bool) -> Flags:
    """Mark the units that only this run has because its classification counts them as industry.

    Their other code, or every heir of their code, lies in a division that neither directory has.
    Where only some heirs do, so many of the code's units must be alone that chance is ruled out.
    """
    directory, codes = run.inputs.directory, factorize(run.inputs.directory["nace"])
    covered = {code[:2] for one in (run, other) for code in one.inputs.sectors["nace"]}
    table = Heirs(correspondence_of(run, other), backwards=is_later)
    beyond = [[heir[:2] not in covered for heir in table.of(code)] for code in codes.names]
    counts, lone = np.bincount(codes.index), np.bincount(codes.index, alone).astype(np.int64)
    is_many = bdtrc(lone - 1, counts, alone.mean()) < UNUSUAL
    crossed = codes.where(
        [any(out) and (all(out) or many) for out, many in zip(beyond, is_many, strict=True)]
    )
    if (column := same_column(run, other, "nace")) and column != "nace":
        is_beyond = ~directory[column].str.head(2).is_in(list(covered))
        crossed = is_beyond.fill_null(pl.Series(crossed)).to_numpy()
    return np.asarray(crossed & alone)
