"""Tables as groupings of the establishments, and several of them laid over each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from industrial_sae.confidentiality.grid import Crossing, lay_out
from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.survey.groupings import NO_GROUP, SECOND_NACE, grouping_columns
from industrial_sae.publishing.marks import SHOWN
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.spelling import Labels, factorize
from industrial_sae.runs.breakdowns import (
    SIZE_CLASS,
    Breakdown,
    breakdown_by,
    dimensions,
    size_classes,
)
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.groupings import (
    ACTIVITIES,
    activity_levels,
    classification_of,
    groupings_of,
    same_column,
)
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.versions import PLACE
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.frames import named
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.names import ALL
from industrial_sae.years.codes import match_codes

AREAS = ("district", "province")
Recipe = dict[str, Any]


@dataclass(eq=False)
class Level:
    """A level groups the establishments by one ``key``: a column of the directory, or their id."""

    name: str
    key: str
    groups: dict[str, str] = field(
        default_factory=dict
    )  # by code; without any, the codes are the groups
    limits: list[int] = field(default_factory=list)  # of size classes
    by_id: Breakdown | None = None  # which stays in the office
    codes_of: str | None = None  # the later run on whose districts and sectors this one is summed
    is_modelled: bool = True
    check_digits: list[str] = field(default_factory=list)  # by id: see check_digits_of
    group_of: Callable[[str], str] | None = None  # with by_id, for a code of an earlier release
    classification: str | None = None  # of activity codes other than the run's own

    @property
    def coding(self) -> str | None:
        """Which activity codes it goes by, if any: the run's own, its second, or a later run's."""
        if self.by_id is None or self.by_id.column not in ACTIVITIES:
            return "nace" if self.key == "nace" else None
        return "later" if self.by_id.is_carried_back else self.by_id.column

    @property
    def area_coding(self) -> str | None:
        """Which areas it goes by, if any: the run's own, or a later run's."""
        if self.codes_of and self.name in AREAS:
            return "later areas"
        return "areas" if self.key in AREAS else None

    def recipe(self) -> Recipe:
        """Return the part of the level's definition that a public folder records."""
        parts: Recipe = {"groups": self.groups, "limits": self.limits, "codes_of": self.codes_of}
        parts |= {"check_digits": self.check_digits, "classification": self.classification}
        return {"name": self.name, "key": self.key} | {k: v for k, v in parts.items() if v}

    def absorbs(self, other: "Level") -> bool:
        """Return whether the two are one grouping. If so, this one learns the other's codes."""
        same = all(
            getattr(self, k) == getattr(other, k) for k in ("name", "key", "limits", "codes_of")
        )
        if same := same and all(self.groups.get(k, v) == v for k, v in other.groups.items()):
            self.groups = other.groups | self.groups
        return same

    def dimension(self, directory: pl.DataFrame, former: pl.DataFrame) -> Breakdown:
        """Return the group of each row of the directory, and then of each ``former`` row.

        Those are establishments as an earlier release had them, with their ``:row`` today or -1.
        """
        if self.by_id is not None:
            labels, index = [*self.by_id.labels, NO_GROUP], self.by_id.of_unit
            then = np.append(index, len(labels) - 1)[former[":row"].to_numpy()]
            for at, code in (
                enumerate(former[self.key]) if self.group_of and self.key in former else ()
            ):
                if self.group_of and (code != NO_GROUP or self.key != SECOND_NACE):
                    labels += [self.group_of(code)] * (self.group_of(code) not in labels)
                    then[at] = labels.index(self.group_of(code))
            return self.by_id._replace(
                name=self.name,
                labels=labels,
                of_unit=np.append(index, then),
                is_modelled=self.is_modelled,
            )
        if self.limits:
            return size_classes(np.append(directory[self.key], former[self.key]), self.limits)
        codes = factorize(directory[self.key])
        names = list(dict.fromkeys([*codes.names, *former[self.key]]))
        index = np.append(codes.index, factorize(former[self.key]).positions_in(names))
        groups = [self.groups.get(code, NO_GROUP) for code in names] if self.groups else names
        grouped = Labels(names, index.astype(np.int32)).renamed(groups)
        return Breakdown(self.name, grouped.names, grouped.index, self.is_modelled)


def level_of(dimension: Breakdown, fitted: RunEstablishments, limits: Sequence[int]) -> Level:
    """Make a level of a grouping. One that goes by district or by activity is recorded as such."""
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
            groups = {label: dimension.labels[at] for label, at in zip(codes, group, strict=True)}
            return Level(name, key, groups, is_modelled=dimension.is_modelled)
    digits = check_digits_of(dimension, fitted.run)
    return Level(name, "id", by_id=dimension, is_modelled=False, check_digits=digits)


def level_by(name: str, run: RunRecord, later: RunRecord) -> Level:
    """Make a level of one of a run's groupings, over its own or an earlier run's establishments."""
    groups, own = breakdown_by(name, run, later), groupings_of(run)
    column = (activity_levels(later) | groupings_of(later))[groups.name].column
    level = Level(groups.name, "id", by_id=groups, is_modelled=False)
    if groups.name in own and not groups.is_carried_back and groups.column == column:
        level.key, level.group_of = own[groups.name]
    else:
        level.codes_of = later.provenance["id"]
    level.classification = classification_of(later, column) if column in ACTIVITIES else None
    return level


def own_groupings(run: RunRecord) -> list["TableAxes"]:
    """Define a table for each of the directory's further columns, in which any move shows."""
    columns = grouping_columns(run.inputs.directory)
    names = [
        name
        for name, one in groupings_of(run).items()
        if one.group_of is str and one.column in columns
    ]
    return [TableAxes(Axes((name,), False), [[level_by(name, run, run)]]) for name in names]


def check_digits_of(dimension: Breakdown, run: RunRecord) -> list[str]:
    """Digest the directory's ids, and their groups: enough to notice a change, not to list them."""
    groups = pl.Series(dimension.labels).gather(dimension.of_unit)
    rows = run.inputs.directory.select("id", group=groups).sort("id")
    return [sha256(column.str.join("\n").item().encode()).hexdigest()[:4] for column in rows]


def yearbook_levels(run: RunRecord, today: RunRecord | None = None) -> list[Level]:
    """Return the run's sectors, districts and provinces, or those of ``today`` if they differ."""
    sectors = dict(run.inputs.sectors.select("nace", run.calibrate_by).rows())
    levels = [Level(run.calibrate_by, "nace", sectors), *(Level(name, name) for name in AREAS)]
    if today is not None:
        codes = match_codes(run, today)
        for at, (name, coding) in enumerate(
            zip((codes.levels[0], *AREAS), codes[1:4], strict=True)
        ):
            if (coding.today != coding.earlier).any():
                regrouped = Breakdown(name, coding.labels, coding.today, True)
                levels[at] = Level(name, "id", by_id=regrouped, codes_of=today.provenance["id"])
        if codes.is_reclassified:
            levels[0] = level_by(today.calibrate_by, run, today)
    return levels


# How many times as dear a cell is to hide: above the districts, over all activities, and for each
# margin of another table.
ABOVE_DISTRICT, ALL_ACTIVITIES, MARGIN = 1.5, 1e3, 30
TAKEN = (
    *(*SHOWN, "variable", "period", "status", "unit", "change", "significant", "series_break"),
    *("verdict", "cell", "row", "depth", "reason", "unprotected", "observed", "rmse", "contents"),
    *("robust_rmse", "model_total", "correlation", "shortfall"),
)


class Axes(NamedTuple):
    """The axes name what a table is by. Each has a column of its name, and one for its level."""

    names: tuple[str, ...]
    is_yearbook: bool
    nested: tuple[str, ...] = ()  # axes that each lie within the one before, and print as one

    @property
    def cell(self) -> list[str]:
        """The columns that tell one cell from another."""
        return [column for name in self.names for column in (f"{name}_level", name)]

    @property
    def keys(self) -> list[str]:
        """The columns that identify a row: its variable and its cell."""
        return ["variable", *self.cell]

    @property
    def public_keys(self) -> list[str]:
        """The keys that the files have. Where an axis has one level, its label says enough."""
        return self.keys if self.is_yearbook else ["variable", *self.names]

    @property
    def down(self) -> str:
        """The axis that runs down a printed page."""
        return self.nested[0] if self.nested else self.names[-1 if self.is_yearbook else 0]

    @property
    def across(self) -> list[str]:
        """The axes that run across a printed page."""
        return [name for name in self.names if name not in (self.down, *self.nested)]

    def whole(self, name: str) -> str:
        """Return what an axis calls the level of its total."""
        return "region" if self.is_yearbook and name == self.down else ALL


YEARBOOK = Axes(("activity", "area"), is_yearbook=True)


@dataclass(frozen=True)
class TableAxes:
    """What a published table is broken down by, and the levels of each axis."""

    axes: Axes
    levels: list[list[Level]]  # [axis] the finest first; its total comes above them

    @property
    def crossings(self) -> list[tuple[Level | None, ...]]:
        """Each kind of cell, as a level of each axis. None stands for the axis's total."""
        nested = [self.axes.names.index(name) for name in self.axes.nested]
        return [
            crossing
            for crossing in product(*([*levels, None] for levels in self.levels))
            if all(crossing[wider] or not crossing[finer] for wider, finer in pairwise(nested))
        ]

    def worth(self, crossing: tuple[Level | None, ...]) -> float:
        """Return how dear that kind of cell is to hide."""
        if not self.axes.is_yearbook:
            return float(MARGIN ** crossing.count(None))
        is_district = crossing[1] is self.levels[1][0]
        return (1 if crossing[0] else ALL_ACTIVITIES) * (1 if is_district else ABOVE_DISTRICT)


def yearbook(run: RunRecord, today: RunRecord | None = None) -> TableAxes:
    """Define the yearbook table: sectors and all activities, by district, province and region."""
    sectors, *areas = yearbook_levels(run, today)
    return TableAxes(YEARBOOK, [[sectors], areas])


def table_asked_for(
    fitted: RunEstablishments,
    settings: PublishSettings,
    groups: Reader | None,
    today: RunRecord | None,
    later: RunRecord | None = None,
) -> TableAxes:
    """Define the table that ``by`` names, with all its margins; without ``by``, the yearbook.

    An earlier period takes the groupings of the ``later`` run, which is the one to publish.
    """
    if not settings.by:
        return yearbook(fitted.run, today)
    run, later = fitted.run, later or fitted.run
    borrowed = set(groupings_of(later))
    if today and same_column(run, today, "nace") != "nace":
        borrowed |= set(activity_levels(today))
    asked = dimensions(fitted, settings.by, groups, settings.size_classes, later, borrowed)
    for name, labels, *_ in asked:
        if (
            name in TAKEN
            or name.endswith(("_level", "_label"))
            or name.startswith(("earlier_", "reference_"))
        ):
            problem = f"'{name}' is the name of a column of figures"
            raise InputError(Fault("by", problem, "Rename that grouping."))
        if ALL in labels:
            problem = f"'{name}' has a group called '{ALL}', which is what a margin is called"
            raise InputError(Fault("by", problem, "Leave that grouping out, or rename the group."))
    regrouped = {
        level.name: level for level in yearbook_levels(fitted.run, today) if level.codes_of
    }
    levels = [
        level_by(breakdown.name, run, later)
        if breakdown.name in borrowed
        else regrouped.get(breakdown.name) or level_of(breakdown, fitted, settings.size_classes)
        for breakdown in asked
    ]
    axes = Axes(tuple(breakdown.name for breakdown in asked), False, _nested(asked, levels, run))
    return TableAxes(axes, [[level] for level in levels])


def _nested(asked: list[Breakdown], levels: list[Level], run: RunRecord) -> tuple[str, ...]:
    """Name a table's areas, and then its grouping that lies within districts, if it has one."""
    areas = [name for name in AREAS[::-1] if name in (one.name for one in asked)]
    district = factorize(run.inputs.directory["district"]).index
    for breakdown, level in zip(asked, levels, strict=True) if areas else ():
        if level.by_id is not None and not level.coding and level.name not in AREAS:
            is_grouped = np.not_equal(breakdown.labels, NO_GROUP)[breakdown.of_unit]
            group, home = breakdown.of_unit[is_grouped], np.zeros(len(breakdown.labels), np.int64)
            home[group] = district[is_grouped]
            if (home[group] == district[is_grouped]).all():
                return *areas, breakdown.name
    return ()


def control_table(run: RunRecord) -> TableAxes:
    """Define the table of the totals that a run is calibrated to: its sectors by province."""
    sectors, _, provinces = yearbook_levels(run)
    return TableAxes(Axes(("activity", "area"), False), [[sectors], [provinces]])


NO_FORMER = pl.DataFrame(schema=PLACE | {"id": pl.String, ":row": pl.Int64})


class Overlay:
    """An overlay lays several tables over one grid. The first table is the one to publish.

    The establishments are the directory's, followed by the ``former`` ones of ``Level.dimension``.
    The first of those are ``stand_ins``, which count in the figures. ``extend`` adds further rows
    to the groupings, and says which of those count too.
    """

    def __init__(
        self,
        directory: pl.DataFrame,
        tables: Sequence[TableAxes],
        former: pl.DataFrame = NO_FORMER,
        stand_ins: int = 0,
        extend: Callable[[list[Level], list[Breakdown]], tuple[list[Breakdown], Integers]]
        | None = None,
    ) -> None:
        self.tables, self.table, self.current = tables, tables[0], len(directory) + stand_ins
        distinct, self._number = list[Level](), dict[Level, int]()
        for level in (level for table in tables for axis in table.levels for level in axis):
            same = next(
                (at for at, known in enumerate(distinct) if known.absorbs(level)), len(distinct)
            )
            distinct[same:] = distinct[same:] or [level]
            self._number[level] = same
        self.dimensions = [level.dimension(directory, former) for level in distinct]
        self._listed, self._counting = len(directory), np.arange(self.current)
        if extend:
            self.dimensions, further = extend(distinct, self.dimensions)
            self._counting = np.append(self._counting, further)
        crossings = [self.crossing(levels) for table in tables for levels in table.crossings]
        self.grid = lay_out([dimension.of_unit for dimension in self.dimensions], crossings)

    def crossing(self, levels: tuple[Level | None, ...]) -> Crossing:
        """Return the positions of these levels among the ``dimensions``."""
        return tuple(self._number[level] for level in levels if level)

    def rows_of(self, table: TableAxes) -> pl.DataFrame:
        """Return the keys and ``cell`` of each row of a table. A total comes before its parts."""
        axes, grid, blocks = table.axes, self.grid, []
        for crossing in table.crossings:
            cells, atoms = grid.cells_of(self.crossing(crossing))
            columns, order = dict[str, Any](), dict[str, list[Integers]]()
            for name, levels, level in zip(axes.names, table.levels, crossing, strict=True):
                # An area is sorted by its province first.
                wider = levels[levels.index(level) :] if level else []
                groups = [grid.groups[self._number[wider_level], atoms] for wider_level in wider]
                labels = [
                    named(self.dimensions[self._number[wider_level]].labels, group)
                    for wider_level, group in zip(wider, groups, strict=True)
                ]
                columns[f"{name}_level"] = pl.lit(level.name if level else axes.whole(name))
                columns[name] = labels[0] if level else pl.lit(ALL)
                order[name] = [
                    *groups[::-1],
                    *[np.full(len(cells), -1)] * (len(levels) - len(groups)),
                ]
            if axes.is_yearbook:
                columns["province"] = labels[-1] if labels else pl.lit(None, pl.String)
            places = np.array(
                [
                    group
                    for name in (*axes.across, axes.down, *axes.nested[1:])
                    for group in order[name]
                ]
            )
            blocks.append((pl.DataFrame({"cell": cells}).with_columns(**columns), places))
        frames, orders = zip(*blocks, strict=True)
        return pl.concat(frames)[np.lexsort(np.hstack(orders)[::-1])]

    @cached_property
    def rows(self) -> pl.DataFrame:
        """The rows of the table to publish that have an establishment."""
        rows, atoms = self.rows_of(self.table), self.grid.atom_of_unit[self._counting]
        exists = self.grid.over(np.bincount(atoms, minlength=self.grid.atoms) > 0)
        return rows.filter(exists[rows["cell"].to_numpy()])

    @cached_property
    def cells(self) -> Integers:
        """The grid's cell for each of the ``rows``."""
        return self.rows["cell"].to_numpy()

    @cached_property
    def in_table(self) -> Flags:
        """The cells that are a row of any of the tables."""
        kinds = sorted(set(self.grid.kinds.values()))
        return np.bincount(self.grid.above[:, kinds].ravel(), minlength=self.grid.size) > 0

    def with_twins(self, marked: Flags) -> Flags:
        """Also mark each cell that has just the same establishments as a marked one."""
        # Sums of random whole numbers are equal only for the same atoms, but for a rare chance.
        numbers = np.random.default_rng(0).integers(1, 2**62 // self.grid.atoms, self.grid.atoms)
        numbers *= (
            np.bincount(self.grid.atom_of_unit[: self._listed], minlength=self.grid.atoms) > 0
        )
        sums = self.grid.covers.astype(np.int64) @ numbers
        return marked | np.isin(sums, sums[marked & (sums > 0)])

    @cached_property
    def worth(self) -> Floats:
        """How dear each cell is to hide."""
        worth = np.ones(self.grid.size)
        for crossing in self.table.crossings:
            cells = self.grid.cells_of(self.crossing(crossing))[0]
            worth[cells] = np.maximum(worth[cells], self.table.worth(crossing))
        return worth

    def describe(self, cell: int) -> str:
        """Name a cell in words, also one where tables only overlap."""
        atom, kind = np.argwhere(self.grid.above == cell)[0]
        crossings = [crossing for crossing, its_kind in self.grid.kinds.items() if its_kind == kind]
        parts = (
            f"{self.dimensions[at].name} {self.dimensions[at].labels[self.grid.groups[at, atom]]}"
            for at in (crossings[0] if crossings else range(len(self.dimensions)))
        )
        return ", ".join(parts) or "the region"
