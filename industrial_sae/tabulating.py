"""Totals and ratios by any groupings, with robust errors, intervals and sensitive rows."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from industrial_sae.confidentiality.contributions import contributions_of, frequencies_of
from industrial_sae.confidentiality.enterprises import find_enterprises
from industrial_sae.confidentiality.grid import lay_out
from industrial_sae.display.text import Page, figure, percent
from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.auxiliary.groups import (
    group_names,
    open_groups,
    read_groups,
    require_used,
)
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, UNITS, ratio_parts
from industrial_sae.inputs.formulas.parts import shares_among
from industrial_sae.inputs.survey.groupings import NO_GROUP, SECOND_NACE
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings, Source
from industrial_sae.reading.values.keys import match_name, match_names
from industrial_sae.reading.values.spelling import BLANK, fold
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.groupings import (
    activity_levels,
    carried_back,
    codes_in,
    groupings_of,
    same_column,
)
from industrial_sae.runs.heirs import NO_SHARES, Shares
from industrial_sae.runs.record import (
    FOR_UNIT_VALUES,
    RunRecord,
    RunSource,
    derived_anew,
    keeps_its_fit,
)
from industrial_sae.runs.store.folder import opened, with_table
from industrial_sae.runs.tables import FIGURES, figure_columns, figures_of, ratio_columns
from industrial_sae.runs.views import cv_of
from industrial_sae.settings.base import ReadSettings, as_many, validated
from industrial_sae.settings.keywords import TabulateKeywords
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.settings.yearly import TabulateSettings
from industrial_sae.support.arrays import numbered, sum_by
from industrial_sae.support.frames import named
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import ALL
from industrial_sae.survey.sums import Groups, Slots, Sums
from industrial_sae.totals.intervals import Figures
from industrial_sae.totals.ratios import ratios_among

SIZE_CLASS = "size_class"
NOT_IN_RUN = -1


class Breakdown(NamedTuple):
    """A breakdown is one of a table's groupings, with each establishment's position in it."""

    name: str
    labels: list[str]
    of_unit: NDArray[np.integer]
    is_modelled: bool  # an area or activity level, whose differences the model knows of
    shares: Shares = NO_SHARES  # of the establishments whose group is in doubt
    column: str | None = None  # of the directory, whose codes it groups
    is_carried_back: bool = False  # that column is a later run's


@dataclass(frozen=True)
class Rows:
    """A table's rows have their labels, and say how the establishments add up to them."""

    keys: pl.DataFrame
    slots: Slots
    units: Integers  # [row]
    in_run: Integers  # [row] its position among one variable's estimates, or NOT_IN_RUN
    shares: Sequence[tuple[Shares, sparse.csr_array]] = ()  # with the row of each of their entries

    def shared(self, figures: Figures, values: Floats) -> Figures:
        """Share out the establishments whose group is in doubt, and add that doubt to the error."""
        for shares, inside in self.shares:
            figures = figures.shifted(*shares.effect(inside, values))
        return figures

    @property
    def of_unit(self) -> Integers:
        """Each establishment's row."""
        return np.asarray(self.slots.sums.row[0][self.slots.of_entry])


def dimensions(
    fitted: RunEstablishments,
    by: Sequence[str],
    groups: Reader | None,
    limits: Sequence[int],
    later: RunRecord | None = None,
    borrowed: Collection[str] = (),
) -> list[Breakdown]:
    """Return the groupings that ``by`` names: levels of the run, size classes, or the user's.

    A ``later`` run supplies the directory's own groupings, and the levels that are ``borrowed``.
    """
    layout, directory, later = fitted.layout, fitted.run.inputs.directory, later or fitted.run
    own = [*groupings_of(later), *sorted(set(borrowed) - set(groupings_of(later)))]
    levels = {
        "district": (layout.districts, layout.cell_district),
        "province": (layout.provinces, layout.cell_province),
        "region": ([ALL], 0 * layout.cell_district),
    } | {
        name: (level.labels, level.of_subclass[layout.cell_subclass])
        for name, level in layout.domains.activity_levels.items()
    }
    built_in, offered = [*levels, SIZE_CLASS, *own], group_names(groups) if groups else []
    names = [_find(name, built_in, offered) for name in by]
    if len(set(names)) < len(names):
        raise InputError(Fault("by", "names a grouping twice", "Name each one once."))
    wanted = [name for name in names if name in offered]
    given, breakdowns = read_groups(groups, wanted, directory) if groups else {}, []
    for name in names:
        if name in given:
            labels = [*given[name].names, NO_GROUP]
            index = np.where(given[name].index == BLANK, labels.index(NO_GROUP), given[name].index)
            breakdowns.append(Breakdown(name, labels, index, is_modelled=False))
        elif name in own:
            breakdowns.append(breakdown_by(name, fitted.run, later))
        elif name == SIZE_CLASS:
            breakdowns.append(size_classes(directory["employment"].to_numpy(), sorted(set(limits))))
        else:
            labels, of_cell = levels[name]
            index = of_cell[fitted.units.cell]
            breakdowns.append(Breakdown(name, labels, index, is_modelled=True))
    return breakdowns


def breakdown_by(
    name: str, run: RunRecord, later: RunRecord, between: Sequence[RunRecord] = ()
) -> Breakdown:
    """Group a run's establishments by one of the ``later`` run's groupings or activity levels.

    That may be the run itself.
    """
    groupings = activity_levels(later) | groupings_of(later)
    name = _find(name, list(groupings), [])
    column, group_of = groupings[name]
    codes = codes_in(run, column) if run is later else carried_back(run, later, column, between)
    labels, of_unit, shares = codes.grouped(group_of)
    own = same_column(run, later, column)
    is_carried_back = own is None or (own != "nace" and run is not later and len(shares.row) > 0)
    return Breakdown(name, labels, of_unit, own == "nace", shares, own or column, is_carried_back)


def _find(name: str, built_in: list[str], offered: list[str]) -> str:
    """Return the grouping that a name means, and refuse a name that is unknown or ambiguous."""
    of_run = match_name(
        {"nace": "subclass", SECOND_NACE: "second_subclass"}.get(fold(name), name), built_in
    )
    given = match_name(name, offered)
    if of_run and given:
        problem = f"'{name}' is both a column of the groups and a level of the run"
        raise InputError(Fault("by", problem, "Rename the column."))
    if (grouping := of_run or given) is None:
        remedy = suggest(name, [*built_in, *offered])
        if not offered:
            remedy += " For others, name the directory's columns in 'groupings', or give --groups."
        raise InputError(Fault("by", f"there is no grouping '{name}'", remedy))
    return grouping


def size_classes(employment: Floats, limits: list[int]) -> Breakdown:
    """Group the establishments into classes of employment that start at each of the limits."""
    labels = [
        f"{low}-{high - 1}" if high - low > 1 else str(low) for low, high in pairwise([0, *limits])
    ]
    index = np.zeros(len(employment), np.int32)
    for limit in limits:
        index += employment >= limit
    return Breakdown(SIZE_CLASS, [*labels, f"{limits[-1]}+"], index, is_modelled=False)


def lay_out_rows(fitted: RunEstablishments, by: list[Breakdown]) -> Rows:
    """Cross the groupings, and keep the rows that have establishments, in the labels' order."""
    cell, layout = fitted.units.cell, fitted.layout
    by, doubtful = with_heirs(by)
    row, rows = np.zeros(len(by[0].of_unit) if by else len(cell), np.int64), 1
    for dimension in by:
        row, rows = numbered(
            row * len(dimension.labels) + dimension.of_unit, rows * len(dimension.labels)
        )
    row, of_heirs = row[: len(cell)], row[len(cell) :]
    slot, slots = numbered(cell * rows + row, layout.cells * rows)
    of_row, of_slot = np.empty(rows, np.int64), np.empty(slots, np.int64)  # one unit of each
    of_slot[slot] = np.arange(len(cell))
    of_row[of_heirs] = len(cell) + np.arange(len(of_heirs))
    of_row[row[of_slot]] = of_slot
    groupings = [
        Groups(
            dimension.of_unit[of_slot].astype(np.int64),
            "size" if dimension.name == SIZE_CLASS else "plain",
        )
        for dimension in by
        if not dimension.is_modelled
    ]
    if groupings and len(by) > 1:  # a group may differ in one area or activity alone
        groupings.append(Groups(row[of_slot], "crossed"))
    slotted = Slots(
        slot, cell[of_slot], Sums(row[of_slot][None], rows), groupings, slot[fitted.sampled]
    )
    keys = pl.DataFrame(
        [
            named(dimension.labels, dimension.of_unit[of_row]).alias(dimension.name)
            for dimension in by
        ]
    )
    units = np.bincount(row, minlength=rows)
    a_cell = cell[np.minimum(of_row, len(cell) - 1)]
    in_run = _positions_in_run(layout, slotted, row[of_slot], np.bincount(slot), a_cell)
    ends = np.cumsum([0, *(len(shares.row) for shares in doubtful)])
    inside = [in_rows(Sums(of_heirs[None, a:b], rows)) for a, b in pairwise(ends)]
    return Rows(keys, slotted, units, in_run, list(zip(doubtful, inside, strict=True)))


def with_heirs(by: list[Breakdown]) -> tuple[list[Breakdown], list[Shares]]:
    """List each heir of a doubtful code after the establishments, in every grouping."""
    doubtful = {one.column: one.shares for one in by if len(one.shares.row)}
    if not doubtful:
        return by, []

    def of_heirs(one: Breakdown) -> list[NDArray[np.integer]]:
        return [
            one.shares.code
            if column == one.column and len(one.shares.row)
            else one.of_unit[shares.row]
            for column, shares in doubtful.items()
        ]

    longer = [one._replace(of_unit=np.concatenate([one.of_unit, *of_heirs(one)])) for one in by]
    return longer, list(doubtful.values())


def in_rows(sums: Sums) -> sparse.csr_array:
    """Mark the rows that each entry of these sums counts in. [row, entry]"""
    entry = np.broadcast_to(np.arange(sums.row.shape[1]), sums.row.shape)
    places = sums.row.ravel(), entry.ravel()
    return sparse.csr_array((np.ones(entry.size), places), (sums.rows, sums.row.shape[1]))


def _positions_in_run(
    layout: Layout, slots: Slots, row: Integers, units: Integers, a_cell: Integers
) -> Integers:
    """Return each row's position among the run's estimates, or NOT_IN_RUN.

    A row is the run's if it lies within that one, and has as many establishments.

    ``row`` and ``units`` are by slot, and ``a_cell`` is any cell of each row.
    """
    domains, position = layout.domains, np.full(slots.sums.rows, NOT_IN_RUN)
    in_run, in_table = (
        domains.add_up(sum_by(slots.cell, units, layout.cells)),
        slots.sums.add_up(units),
    )
    for row_of_cell in domains.sums.row:
        around = row_of_cell[a_cell]
        outside = slots.sums.add_up((row_of_cell[slots.cell] != around[row]).astype(np.int64))
        position = np.where((outside == 0) & (in_run[around] == in_table), around, position)
    return position


MOST_ROWS = 60  # of a variable


def tabulation_page(table: pl.DataFrame) -> Page:
    """Return the first rows of each variable's table as text for the terminal."""
    page, keys = Page(), table.columns[: table.columns.index("variable")]
    for (name,), rows in table.group_by("variable", maintain_order=True):
        page.heading(f"{name} (not protected)")
        shown = rows.head(MOST_ROWS).with_columns(cv=cv_of("estimate", pl.col("robust_rmse")))
        lines = (
            [
                *(row[key] for key in keys),
                *(f"{row[count]:,}" for count in ("units", "sampled")),
                figure(row["estimate"]),
                percent(row["cv"]),
                row["reason"] or f"{figure(row['lower'])} to {figure(row['upper'])}",
                "sensitive" if row["sensitive"] else "",
            ]
            for row in shown.to_dicts()
        )
        page.table(
            [*keys, "units", "sampled", "estimate", "robust CV", "95% interval", ""],
            lines,
            text=range(len(keys)),
        )
        page.more(len(shown), len(rows), "; --out writes them all")
    return page


class Sensitivity:
    """This applies the rules of confidentiality to the rows of one table."""

    def __init__(self, run: RunRecord, rows: Rows) -> None:
        self._settings = validated(PublishSettings, run.settings.publish)
        # A row that holds only shares of other rows' establishments still needs its place.
        self._grid = lay_out([np.append(rows.of_unit, np.arange(len(rows.units)))], [])
        try:
            enterprises = find_enterprises(run, self._settings)
        except InputError as error:
            logging.getLogger(__name__).warning(f"warning: no row is marked as sensitive. {error}")
            self._order = None
        else:
            self._order, self._units = enterprises.order, enterprises.owned(self._grid.atom_of_unit)

    def of(self, values: Floats, of_count: Flags | None = None) -> Flags | None:
        """Mark the rows that are sensitive for these values; give None if the owners are in doubt.

        ``of_count`` marks those that answered, if the variable is a count.
        """
        if (order := self._order) is None:
            return None
        if of_count is not None:
            return frequencies_of(
                self._grid, self._units, values[order], of_count[order], self._settings
            ).sensitive
        answered = np.ones(len(order), np.bool_)
        return contributions_of(
            self._grid, self._units, values[order], answered, 0, self._settings
        ).sensitive


class Tabulated(NamedTuple):
    """This holds one variable's figures for each row of a table, and which rows are sensitive."""

    sampled: Integers  # [row] units that answered for themselves
    figures: Figures
    sensitive: Flags | None  # [row]


def tabulated(
    fitted: RunEstablishments,
    rows: Rows,
    group: list[str],
    correlated: Collection[str],
    sensitivity: Sensitivity,
) -> dict[str, Tabulated]:
    """Tabulate a group of variables that identities tie.

    A row that the run has keeps the run's figures.

    Those that are ``correlated`` get their spread, which a ratio of two of them needs.
    """
    models, is_in_run = {name: fitted.model(name) for name in group}, rows.in_run != NOT_IN_RUN
    values = fitted.final_values(models)
    columns = {}
    for name, model in models.items():
        figures = _stored(fitted, name, rows)
        if not is_in_run.all() or name in correlated:
            estimate = rows.slots.add_up(values[name])
            worked_out = model.figures(estimate, rows.slots)
            figures = Figures(*np.where(is_in_run, figures.columns, worked_out.columns))
            figures = replace(figures, spread=worked_out.spread if name in correlated else None)
        figures = rows.shared(figures, values[name])
        sampled = rows.slots.add_up(model.is_own.astype(np.float64), model.observed)
        sensitive = sensitivity.of(values[name], fitted.answered(name) if model.is_count else None)
        columns[name] = Tabulated(sampled.astype(np.int64), figures, sensitive)
    return columns


def _stored(fitted: RunEstablishments, variable: str, rows: Rows) -> Figures:
    """Return the run's figures where it has the row. Those of other rows mean nothing."""
    if (rows.in_run == NOT_IN_RUN).all():
        return Figures.exact(np.zeros(len(rows.units)))
    return figures_of(fitted.run.estimates.filter(variable=variable)[np.maximum(rows.in_run, 0)])


logger = logging.getLogger(__name__)
NOT_PROTECTED = "not protected"
COLUMNS = (
    "variable",
    "units",
    "sampled",
    *FIGURES,
    "reason",
    "disclosure",
    "derived_anew",
    "sensitive",
)


@lists_settings(TabulateSettings)
def tabulate(
    run: RunSource,
    by: str | Sequence[str],
    groups: "Source | None" = None,
    ratios: Mapping[str, str] | str | Sequence[str] | None = None,
    **settings: Unpack[TabulateKeywords],
) -> pl.DataFrame:
    """Tabulate each variable and ratio by any groupings. No cell is hidden: ``publish`` does that.

    ``run`` is a run, or its folder. ``by`` names area levels, activity levels, ``size_class``, the
    run's own groupings, and columns of ``groups``: a table keyed by id, district or nace.
    ``ratios`` adds to the run's own, as {"name": "a / b"} or "name=a / b".

    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample, variables="net_sales")
    >>> table = sae.tabulate(run, ["size_class"], ratios={"per_head": "net_sales / employment"})
    >>> table.filter(variable="per_head")["size_class"].to_list()[:3]
    ['0-9', '10-19', '20-49']
    """
    record = opened(run, FOR_UNIT_VALUES)
    asked = validated(TabulateSettings, settings | {"ratios": ratios or {}})
    parts = ratio_parts(record.settings.ratios | asked.ratios, record.variables)
    shown = shown_variables(asked.variables, [*record.variables, *parts])
    parts = {name: pair for name, pair in parts.items() if name in shown}
    findings, reader = Findings(), None
    if groups is not None:
        reading = {
            key: value for key, value in settings.items() if key in ReadSettings.model_fields
        }
        reader = open_groups(groups, record.settings.with_reading(reading), findings)
    fitted = RunEstablishments(record)
    columns = dimensions(fitted, list(as_many(by)), reader, asked.size_classes)
    if reader:
        require_used(reader, list(as_many(by)))
    if taken := [breakdown.name for breakdown in columns if breakdown.name in COLUMNS]:
        raise InputError(
            Fault("by", f"'{taken[0]}' is the name of a column of figures", "Rename that grouping.")
        )
    for severity, message in findings.notes.table().select("severity", "message").rows():
        logger.log(
            logging.WARNING if severity == "warning" else logging.INFO, f"{severity}: {message}"
        )
    rows = lay_out_rows(fitted, columns)
    del columns  # each holds an array as long as the directory

    if record.estimates.is_empty() and (rows.in_run != NOT_IN_RUN).any():
        fitted.run = with_table(record, "estimates")
    for sentence in derived_anew(record, "the errors of rows that it does not hold"):
        logger.warning(f"warning: {sentence}")
    return _table(fitted, rows, shown, parts)


def _table(
    fitted: RunEstablishments, rows: Rows, shown: list[str], parts: dict[str, tuple[str, str]]
) -> pl.DataFrame:
    """Return a block of rows for each variable or ratio that is ``shown``."""
    variables, run = set(fitted.run.variables), fitted.run
    correlated = {name for pair in parts.values() if variables >= set(pair) for name in pair}
    groups = fitted.groups([*shown, *(name for pair in parts.values() for name in pair)])
    sensitivity = Sensitivity(fitted.run, rows)
    by_group = in_parallel(
        lambda group: tabulated(fitted, rows, group, correlated, sensitivity),
        groups,
        fitted.is_large,
    )
    totals = {name: column for columns in by_group for name, column in columns.items()}
    if any(EMPLOYMENT in pair for pair in parts.values()):
        staff = fitted.run.inputs.directory[EMPLOYMENT].to_numpy()
        totals[EMPLOYMENT] = Tabulated(
            rows.units,
            rows.shared(Figures.exact(rows.slots.add_up(staff)), staff),
            sensitivity.of(staff),
        )
    counts = rows.shared(
        Figures.exact(rows.units.astype(np.float64)), np.ones(len(rows.slots.of_entry))
    )
    totals.setdefault(UNITS, Tabulated(rows.units, counts, None))
    shares = shares_among(parts, run.settings, run.inputs.sample)
    ratios = ratios_among({name: column.figures for name, column in totals.items()}, parts, shares)
    blocks = []
    for name in shown:
        if name in ratios:
            block = ratio_columns(ratios[name])
        else:
            block = figure_columns(totals[name].figures).with_columns(
                reason=pl.lit(None, pl.String)
            )
        marks = [
            sensitive
            for part in parts.get(name, [name])
            if (sensitive := totals[part].sensitive) is not None
        ]
        block = block.with_columns(
            sensitive=pl.Series(np.any(marks, axis=0)) if marks else pl.lit(None, pl.Boolean),
            variable=pl.lit(name),
            units=rows.units,
            sampled=np.min([totals[part].sampled for part in parts.get(name, [name])], axis=0),
            disclosure=pl.lit(NOT_PROTECTED),
            derived_anew=((rows.in_run == NOT_IN_RUN) | (name in ratios))
            & (not keeps_its_fit(fitted.run)),
        )
        blocks.append(block.select(*rows.keys, *COLUMNS))
    return pl.concat(blocks)


def shown_variables(asked: Sequence[str], known: list[str]) -> list[str]:
    """Return the variables and ratios asked for as the run spells them, or all if none is named."""
    matches = match_names(asked, known)
    for name, match in zip(asked, matches, strict=True):
        if match is None:
            raise InputError(Fault("variable", f"the run has no '{name}'", suggest(name, known)))
    return list(dict.fromkeys(filter(None, matches))) or known
