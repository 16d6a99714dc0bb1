"""Totals and ratios by any groupings, with robust errors and intervals."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.estimation.errors.intervals import Figures
from industrial_sae.estimation.errors.ratios import ratios_among
from industrial_sae.inputs.auxiliary.groups import open_groups, require_used
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, UNITS, ratio_parts
from industrial_sae.inputs.formulas.parts import shares_among
from industrial_sae.reading.findings import Findings
from industrial_sae.reading.table import Source
from industrial_sae.reading.values.keys import match_names
from industrial_sae.runs.fitted import FittedRun
from industrial_sae.runs.ratios import FIGURES, figure_columns, ratio_columns
from industrial_sae.runs.record import FOR_UNIT_VALUES, RunSource, derived_anew, keeps_its_fit
from industrial_sae.runs.store.folder import opened, with_table
from industrial_sae.settings.base import ReadSettings, as_many, validated
from industrial_sae.settings.tabulating import TabulateSettings
from industrial_sae.support.threads import in_parallel
from industrial_sae.tabulating.figures import Tabulated, tabulated
from industrial_sae.tabulating.rows import NOT_OWN, Rows, dimensions, lay_out_rows
from industrial_sae.tabulating.sensitivity import Sensitivity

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


def tabulate(
    run: RunSource,
    by: str | Sequence[str],
    groups: "Source | None" = None,
    ratios: Mapping[str, str] | str | Sequence[str] | None = None,
    **settings: Any,
) -> pl.DataFrame:
    """A row for each variable or ratio, and each group. No cell is hidden: ``publish`` does that.

    ``by`` names area levels, activity levels, ``size_class``, and columns of ``groups``: a table
    keyed by id, district or nace. The keywords are ``variables``, ``size_classes``, and how to
    read that table.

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
    shown = _shown(asked.variables, [*record.variables, *parts])
    parts = {name: pair for name, pair in parts.items() if name in shown}
    findings, reader = Findings(), None
    if groups is not None:
        reading = {name: settings[name] for name in ReadSettings.model_fields if name in settings}
        reader = open_groups(groups, record.settings.with_reading(reading), findings)
    fitted = FittedRun(record)
    columns = dimensions(fitted, list(as_many(by)), reader, asked.size_classes)
    if reader:
        require_used(reader, list(as_many(by)))
    if taken := [each.name for each in columns if each.name in COLUMNS]:
        raise InputError(
            Fault("by", f"'{taken[0]}' is the name of a column of figures", "Rename that grouping.")
        )
    for severity, message in findings.notes.table().select("severity", "message").rows():
        logger.log(
            logging.WARNING if severity == "warning" else logging.INFO, f"{severity}: {message}"
        )
    rows = lay_out_rows(fitted, columns)
    del columns  # each holds an array as long as the directory

    if record.estimates.is_empty() and (rows.in_run != NOT_OWN).any():
        fitted.run = with_table(record, "estimates")
    for sentence in derived_anew(record, "the errors of rows that it does not hold"):
        logger.warning(f"warning: {sentence}")
    return _table(fitted, rows, shown, parts)


def _table(
    fitted: FittedRun, rows: Rows, shown: list[str], parts: dict[str, tuple[str, str]]
) -> pl.DataFrame:
    """A block of rows for each variable or ratio that is ``shown``."""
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
            rows.units, Figures.exact(rows.slots.add_up(staff)), sensitivity.of(staff)
        )
    totals.setdefault(
        UNITS, Tabulated(rows.units, Figures.exact(rows.units.astype(np.float64)), None)
    )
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
            own for part in parts.get(name, [name]) if (own := totals[part].sensitive) is not None
        ]
        block = block.with_columns(
            sensitive=pl.Series(np.any(marks, axis=0)) if marks else pl.lit(None, pl.Boolean),
            variable=pl.lit(name),
            units=rows.units,
            sampled=np.min([totals[part].sampled for part in parts.get(name, [name])], axis=0),
            disclosure=pl.lit(NOT_PROTECTED),
            derived_anew=((rows.in_run == NOT_OWN) | (name in ratios))
            & (not keeps_its_fit(fitted.run)),
        )
        blocks.append(block.select(*rows.keys, *COLUMNS))
    return pl.concat(blocks)


def _shown(asked: Sequence[str], known: list[str]) -> list[str]:
    matches = match_names(asked, known)
    for name, own in zip(asked, matches, strict=True):
        if own is None:
            raise InputError(Fault("variable", f"the run has no '{name}'", suggest(name, known)))
    return list(dict.fromkeys(filter(None, matches))) or known
