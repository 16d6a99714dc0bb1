"""Totals and ratios by any groupings, with robust errors, intervals and sensitive rows."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from industrial_sae.confidentiality.contributions import contributions_of, frequencies_of
from industrial_sae.confidentiality.enterprises import find_enterprises
from industrial_sae.confidentiality.grid import lay_out
from industrial_sae.display.text import Page, figure, percent
from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.auxiliary.groups import (
    open_groups,
    require_used,
)
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, UNITS, ratio_parts
from industrial_sae.inputs.formulas.parts import shares_among
from industrial_sae.reading.table import Findings, Source
from industrial_sae.reading.values.keys import match_names
from industrial_sae.runs.breakdowns import NOT_IN_RUN, Rows, dimensions, lay_out_rows
from industrial_sae.runs.fitted import RunEstablishments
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
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.totals.intervals import Figures
from industrial_sae.totals.ratios import ratios_among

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
            logger.warning(f"warning: no row is marked as sensitive. {error}")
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
