"""Like with like: which codes of two runs mean the same, as the establishments in both show."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.inputs.auxiliary.previous import earlier_rows, reassigned_ids, successors
from industrial_sae.reading.values.keys import match_names
from industrial_sae.reading.values.labels import Labels, factorize
from industrial_sae.runs.record import RunRecord
from industrial_sae.support.types import Integers

FEWEST_MOVED, LEAST_SHARE, ABOVE_CHANCE = 5, 0.05, 10  # for units that moved together
FEWEST_RECODED = 3
REVISED = 0.2  # the share of changed activity codes that only a new classification explains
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


def match_codes(earlier: RunRecord, later: RunRecord) -> Correspondence:
    """Link the two directories by id, and read off which codes mean the same."""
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
    return Correspondence(
        pairs, _above(sector, subclass), district, _above(province, district), levels, differing
    )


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
