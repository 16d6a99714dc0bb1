"""Write the tables that are safe to publish."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from industrial_sae.display.text import Page, Printable
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.estimation.survey import ALL
from industrial_sae.publishing.figures import CONFIDENTIAL
from industrial_sae.publishing.release import release
from industrial_sae.publishing.workbook import write_workbook
from industrial_sae.review.compare import percent_change, period_names
from industrial_sae.runs.record import RunSource
from industrial_sae.runs.store import opened
from industrial_sae.runs.views import EMPLOYMENT, KEYS, under_provinces
from industrial_sae.settings.base import validated
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.writing import new_folder, require_unused, write_csv

CSV_COLUMNS = [*KEYS, "total", "cv", "robust_cv", "flag"]


@dataclass(frozen=True, repr=False, eq=False)
class Publication(Printable):
    """``table`` is what tables.csv holds.

    ``hidden`` is confidential: each hidden cell with its ``reason``, and in ``unprotected``, why
    it is not safe if it is not.
    """

    table: pl.DataFrame
    hidden: pl.DataFrame
    linked: list[list[str]]

    def page(self) -> Page:
        page, rows = Page(), []
        for (name,), cells in self.table.group_by("variable", maintain_order=True):
            reasons = self.hidden.filter(variable=name)["reason"]
            further = (reasons == "protects another").sum()
            flags = [(cells["flag"] == flag).sum() for flag in ("caution", "unreliable")]
            whole = cells.filter(activity_level=ALL, flag=CONFIDENTIAL)
            counts = [len(cells), *flags, len(reasons) - further, further, len(whole)]
            rows.append([str(name), *(f"{count:,}" for count in counts)])
        hiding = ["sensitive", "hidden too", "hidden of all activities"]
        page.table(["variable", "cells", "caution", "unreliable", *hiding], rows)
        for group in self.linked:
            page.say(
                f"\nThese could give each other away, so hide the same cells: {listed(group)}."
            )
        unsafe = self.hidden.drop_nulls("unprotected")
        if unsafe.is_empty():
            page.say("\nVerified: every sensitive cell is protected.")
            return page
        page.heading(f"{counted(len(unsafe), 'cell')} hidden, but not protected")
        columns = ["variable", "activity", "area", "unprotected"]
        page.table([*columns[:3], "why"], unsafe.select(columns).rows(), text=range(4))
        return page


def publish(
    run: RunSource,
    out: str | PathLike[str],
    earlier: RunSource | None = None,
    **settings: Any,
) -> Publication:
    """Write tables.xlsx and tables.csv to a new folder, with confidential cells hidden.

    With an ``earlier`` run, the workbook shows both years. The keywords are the settings of
    docs/publishing.md.

    >>> import tempfile
    >>> import industrial_sae as sae
    >>> survey = sae.synthetic_survey(600)
    >>> run = sae.estimate(survey.directory, survey.sample, variables="net_sales")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = sae.publish(run, f"{folder}/tables", min_enterprises=5).table
    >>> table.filter(flag="confidential")["total"].is_null().all()
    True
    """
    asked, folder = validated(PublishSettings, settings), Path(out)
    require_unused(folder)
    later, before = opened(run), None if earlier is None else opened(earlier)
    if before is not None and not set(before.variables) & set(later.variables):
        problem = f"has none of this run's variables; it has: {listed(before.variables)}"
        raise InputError(Fault("the earlier run", problem, "Name the variables alike in both."))
    now = release(later, asked)
    table, hidden, periods = now.table, now.hidden, [later.settings.period or ""]
    if before is not None:
        then, periods = release(before, asked), list(period_names(before, later))
        table = _beside(table, then.table)
        unsafe = then.hidden.drop_nulls("unprotected")
        unsafe = unsafe.with_columns(variable=pl.col("variable") + f" ({periods[0]})")
        hidden = pl.concat([hidden, unsafe])

    order = pl.col("variable").cast(pl.Enum([*later.variables, EMPLOYMENT]))
    table = under_provinces(table, order, pl.col("activity_level") != ALL, "activity")
    figures = table.filter(pl.col("variable") != EMPLOYMENT).select(CSV_COLUMNS)
    with new_folder(folder) as draft:
        write_csv(figures, draft / "tables.csv")
        write_workbook(table, draft / "tables.xlsx", later.settings.title, periods, asked)
    return Publication(figures, hidden, now.linked)


def _beside(now: pl.DataFrame, then: pl.DataFrame) -> pl.DataFrame:
    """Last year's figure would give a hidden one away, so it is hidden too."""
    keys = ["variable", "whole", "activity", "area_level", "area"]
    whole = (pl.col("activity_level") == ALL).alias("whole")
    then = then.with_columns(whole).select(*keys, earlier="total", earlier_flag="flag")
    hidden = pl.col("flag").eq_missing(CONFIDENTIAL)
    return (
        now.with_columns(whole)
        .join(then, on=keys, how="left")
        .with_columns(
            earlier=pl.when(~hidden).then("earlier"),
            earlier_flag=pl.when(hidden).then("flag").otherwise("earlier_flag"),
        )
        .with_columns(change=percent_change(pl.col("earlier"), pl.col("total")) / 100)
    )
