"""A table's axes: the yearbook's, or those that were asked for."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from industrial_sae.errors import Fault, InputError
from industrial_sae.estimation.data.names import ALL
from industrial_sae.publishing.marks import SHOWN
from industrial_sae.publishing.tables.levels import Level, level_of, yearbook_levels
from industrial_sae.reading.reader import Reader
from industrial_sae.runs.fitted import FittedRun
from industrial_sae.runs.record import RunRecord
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.tabulating.rows import dimensions

# How many times as dear a cell is to hide: above the districts, over all activities, and for each
# margin of another table.
ABOVE_DISTRICT, ALL_ACTIVITIES, MARGIN = 1.5, 1e3, 30
TAKEN = (
    *(*SHOWN, "variable", "period", "status", "unit", "change", "significant", "series_break"),
    *("verdict", "cell", "row", "depth", "reason", "unprotected", "observed", "rmse", "contents"),
    *("robust_rmse", "model_total", "correlation", "shortfall"),
)


class Axes(NamedTuple):
    """What a table is by. Each axis has a column of its name, and one for its level."""

    names: tuple[str, ...]
    is_yearbook: bool

    @property
    def cell(self) -> list[str]:
        """The columns that tell one cell from another."""
        return [column for name in self.names for column in (f"{name}_level", name)]

    @property
    def keys(self) -> list[str]:
        return ["variable", *self.cell]

    @property
    def public_keys(self) -> list[str]:
        """Those that the files have. Where an axis has one level, its label says enough."""
        return self.keys if self.is_yearbook else ["variable", *self.names]

    @property
    def down(self) -> str:
        """The axis that runs down a printed page."""
        return self.names[-1 if self.is_yearbook else 0]

    @property
    def across(self) -> list[str]:
        return [name for name in self.names if name != self.down]

    def whole(self, name: str) -> str:
        """What an axis calls the level of its total."""
        return "region" if self.is_yearbook and name == self.down else ALL


YEARBOOK = Axes(("activity", "area"), is_yearbook=True)


@dataclass(frozen=True)
class Table:
    """What a published table is broken down by, and the levels of each axis."""

    axes: Axes
    levels: list[list[Level]]  # [axis] the finest first; its total comes above them

    @property
    def crossings(self) -> list[tuple[Level | None, ...]]:
        """Each kind of cell, as a level of each axis; None for its total."""
        return list(product(*([*levels, None] for levels in self.levels)))

    def worth(self, crossing: tuple[Level | None, ...]) -> float:
        """How dear that kind of cell is to hide."""
        if not self.axes.is_yearbook:
            return float(MARGIN ** crossing.count(None))
        is_district = crossing[1] is self.levels[1][0]
        return (1 if crossing[0] else ALL_ACTIVITIES) * (1 if is_district else ABOVE_DISTRICT)


def yearbook(run: RunRecord, today: RunRecord | None = None) -> Table:
    """Sectors and all activities, by district, province and region."""
    sectors, *areas = yearbook_levels(run, today)
    return Table(YEARBOOK, [[sectors], areas])


def table_asked_for(
    fitted: FittedRun, settings: PublishSettings, groups: Reader | None, today: RunRecord | None
) -> Table:
    """The table that ``by`` names, with all its margins; without it, the yearbook."""
    if not settings.by:
        return yearbook(fitted.run, today)
    asked = dimensions(fitted, settings.by, groups, settings.size_classes)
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
    regrouped = {own.name: own for own in yearbook_levels(fitted.run, today) if own.codes_of}
    levels = [
        regrouped.get(each.name) or level_of(each, fitted, settings.size_classes) for each in asked
    ]
    return Table(Axes(tuple(each.name for each in asked), False), [[level] for level in levels])


def control_table(run: RunRecord) -> Table:
    """The totals that a run is calibrated to: its sectors by province."""
    sectors, _, provinces = yearbook_levels(run)
    return Table(Axes(("activity", "area"), False), [[sectors], [provinces]])
