"""Totals and ratios by any groupings, with robust errors and intervals."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.estimation.recommended.correlation import row_correlation
from industrial_sae.estimation.totals.ratios import Figures
from industrial_sae.inputs.auxiliary.groups import open_groups
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, ratio_parts
from industrial_sae.reading.findings import Findings
from industrial_sae.reading.table import Source
from industrial_sae.reading.values.keys import match_names
from industrial_sae.runs.fitted import UnitValues
from industrial_sae.runs.making.ratios import ratio_columns
from industrial_sae.runs.record import FOR_UNIT_VALUES, RunSource
from industrial_sae.runs.store.folder import opened
from industrial_sae.settings.base import ReadSettings, as_many, validated
from industrial_sae.settings.tabulating import TabulateSettings
from industrial_sae.support.threads import in_parallel
from industrial_sae.tabulating.figures import Tabulated, tabulated
from industrial_sae.tabulating.rows import Rows, dimensions, lay_out_rows

logger = logging.getLogger(__name__)
NOT_PROTECTED = "not protected"
COLUMNS = ("variable", "units", "sampled", *Figures._fields[:4], "reason", "disclosure")


def tabulate(
    run: RunSource,
    by: str | Sequence[str],
    groups: "Source | None" = None,
    ratios: Mapping[str, str] | str | Sequence[str] | None = None,
    **settings: Any,
) -> pl.DataFrame:
    """A row for each variable or ratio, and each group. No cell is hidden: do not publish it.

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
    values = UnitValues(record)
    columns = dimensions(values, list(as_many(by)), reader, asked.size_classes)
    if taken := [each.name for each in columns if each.name in COLUMNS]:
        raise InputError(
            Fault("by", f"'{taken[0]}' is the name of a column of figures", "Rename that grouping.")
        )
    for severity, message in findings.notes.table().select("severity", "message").rows():
        logger.log(
            logging.WARNING if severity == "warning" else logging.INFO, f"{severity}: {message}"
        )
    rows = lay_out_rows(values, columns)
    del columns  # each holds an array as long as the directory

    correlated = {name for pair in parts.values() if EMPLOYMENT not in pair for name in pair}
    needed = values.groups([*shown, *(name for pair in parts.values() for name in pair)])
    done = in_parallel(
        lambda group: tabulated(values, rows, group, correlated), needed, values.survey.is_large
    )
    found = {name: own for each in done for name, own in each.items()}
    staff = rows.add_up(record.inputs.directory[EMPLOYMENT].to_numpy())
    found[EMPLOYMENT] = Tabulated(rows.units, Figures.exact(staff), None)
    blocks = []
    for name in shown:
        own = [found[part] for part in parts.get(name, [name])]
        block = (
            _ratio(rows, *own)
            if name in parts
            else pl.DataFrame(own[0].figures._asdict()).with_columns(reason=pl.lit(None, pl.String))
        )
        block = block.with_columns(
            variable=pl.lit(name),
            units=rows.units,
            sampled=np.min([each.sampled for each in own], axis=0),
            disclosure=pl.lit(NOT_PROTECTED),
        )
        blocks.append(block.select(*rows.keys, *COLUMNS))
    return pl.concat(blocks)


def _shown(asked: Sequence[str], known: list[str]) -> list[str]:
    found = match_names(asked, known)
    for name, own in zip(asked, found, strict=True):
        if own is None:
            raise InputError(Fault("variable", f"the run has no '{name}'", suggest(name, known)))
    return list(dict.fromkeys(filter(None, found))) or known


def _ratio(rows: Rows, top: Tabulated, bottom: Tabulated) -> pl.DataFrame:
    shared = np.zeros(len(rows.units))
    if top.spread and bottom.spread:
        shared = row_correlation(top.spread, bottom.spread, rows.slots.sums)
    return ratio_columns(top.figures, bottom.figures, shared)
