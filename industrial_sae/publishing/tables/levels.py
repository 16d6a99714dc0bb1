"""A grouping of the establishments, in a form that a public folder can record."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.inputs.auxiliary.groups import NO_GROUP
from industrial_sae.reading.values.labels import Labels, factorize
from industrial_sae.runs.fitted import FittedRun
from industrial_sae.runs.record import RunRecord
from industrial_sae.support.types import Integers
from industrial_sae.tabulating.rows import SIZE_CLASS, Dimension, size_classes
from industrial_sae.years.codes import match_codes

AREAS = ("district", "province")
Recipe = dict[str, Any]


@dataclass(eq=False)
class Level:
    """A grouping by one ``key``: a column of the directory, or the establishment's id."""

    name: str
    key: str
    groups: dict[str, str] = field(
        default_factory=dict
    )  # by code; without any, the codes are the groups
    limits: list[int] = field(default_factory=list)  # of size classes
    by_id: Dimension | None = None  # which stays in the office
    codes_of: str | None = None  # the later run on whose districts and sectors this one is summed
    is_modelled: bool = True
    check_digits: list[str] = field(default_factory=list)  # by id: see check_digits_of

    def recipe(self) -> Recipe:
        """What is public of it."""
        parts: Recipe = {"groups": self.groups, "limits": self.limits, "codes_of": self.codes_of}
        parts["check_digits"] = self.check_digits
        return {"name": self.name, "key": self.key} | {k: v for k, v in parts.items() if v}

    def absorbs(self, other: "Level") -> bool:
        """Whether the two are one grouping. If so, this one learns the other's codes."""
        same = all(
            getattr(self, k) == getattr(other, k) for k in ("name", "key", "limits", "codes_of")
        )
        if same := same and all(self.groups.get(k, v) == v for k, v in other.groups.items()):
            self.groups = other.groups | self.groups
        return same

    def dimension(self, directory: pl.DataFrame, former: pl.DataFrame) -> Dimension:
        """The group of each row of the directory, and then of each ``former`` row.

        Those are establishments as an earlier release had them, with their ``:row`` today or -1.
        """
        if self.by_id is not None:
            labels, index = [*self.by_id.labels, NO_GROUP], self.by_id.of_unit
            index = np.append(index, np.append(index, len(labels) - 1)[former[":row"].to_numpy()])
            return Dimension(self.name, labels, index, self.is_modelled)
        if self.limits:
            return size_classes(np.append(directory[self.key], former[self.key]), self.limits)
        codes = factorize(directory[self.key])
        names = list(dict.fromkeys([*codes.names, *former[self.key]]))
        index = np.append(codes.index, factorize(former[self.key]).positions_in(names))
        groups = [self.groups.get(code, NO_GROUP) for code in names] if self.groups else names
        grouped = Labels(names, index.astype(np.int32)).renamed(groups)
        return Dimension(self.name, grouped.names, grouped.index, self.is_modelled)


def level_of(dimension: Dimension, fitted: FittedRun, limits: Sequence[int]) -> Level:
    """A grouping that goes by district or by activity is recorded as such."""
    name, layout = dimension.name, fitted.layout
    if name in AREAS:
        return Level(name, name)
    if name == SIZE_CLASS:
        return Level(name, "employment", limits=sorted(set(limits)))
    keys = {
        "nace": (layout.subclasses, layout.cell_subclass),
        "district": (layout.districts, layout.cell_district),
    }
    for key, (codes, of_cell) in keys.items():
        code: Integers = of_cell[fitted.units.cell]
        group = np.zeros(len(codes), np.int64)
        group[code] = dimension.of_unit
        if (group[code] == dimension.of_unit).all():
            groups = {own: dimension.labels[at] for own, at in zip(codes, group, strict=True)}
            return Level(name, key, groups, is_modelled=dimension.is_modelled)
    digits = check_digits_of(dimension, fitted.run)
    return Level(name, "id", by_id=dimension, is_modelled=False, check_digits=digits)


def check_digits_of(dimension: Dimension, run: RunRecord) -> list[str]:
    """Of the directory's ids, and of their groups: enough to notice a change, not to list them."""
    groups = pl.Series(dimension.labels).gather(dimension.of_unit)
    rows = run.inputs.directory.select("id", group=groups).sort("id")
    return [sha256(column.str.join("\n").item().encode()).hexdigest()[:4] for column in rows]


def yearbook_levels(run: RunRecord, today: RunRecord | None = None) -> list[Level]:
    """The run's sectors, districts and provinces; or those of ``today``, where they differ."""
    sectors = dict(run.inputs.sectors.select("nace", run.calibrate_by).rows())
    levels = [Level(run.calibrate_by, "nace", sectors), *(Level(name, name) for name in AREAS)]
    if today is not None:
        codes = match_codes(run, today)
        for at, (name, coding) in enumerate(
            zip((codes.levels[0], *AREAS), codes[1:4], strict=True)
        ):
            if (coding.today != coding.earlier).any():
                regrouped = Dimension(name, coding.labels, coding.today, True)
                levels[at] = Level(name, "id", by_id=regrouped, codes_of=today.provenance["id"])
    return levels
