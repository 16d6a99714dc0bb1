"""Write the tables that are safe to publish."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.display.text import Page, Printable
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.estimation.survey import ALL
from industrial_sae.inputs.formulas import EMPLOYMENT
from industrial_sae.publishing.figures import CONFIDENTIAL
from industrial_sae.publishing.knowledge import rows_to_publish
from industrial_sae.publishing.release import Release, release
from industrial_sae.publishing.released import Released, read_released
from industrial_sae.publishing.workbook import write_workbook
from industrial_sae.review.compare import percent_change, period_names
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store import opened
from industrial_sae.runs.views import KEYS, under_provinces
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
    _account: str
    _verified: str
    _ratios: list[str]

    def page(self) -> Page:
        page, rows = Page(fill(self._account, 100), ""), []
        for (name,), cells in self.table.group_by("variable", maintain_order=True):
            if name in self._ratios:
                continue
            reasons = self.hidden.filter(variable=name)["reason"]
            further = (reasons == "protects another").sum()
            flags = [(cells["flag"] == flag).sum() for flag in ("caution", "unreliable")]
            whole = cells.filter(activity_level=ALL, flag=CONFIDENTIAL)
            counts = [len(cells), *flags, len(reasons) - further, further, len(whole)]
            rows.append([str(name), *(f"{count:,}" for count in counts)])
        hiding = ["sensitive", "hidden too", "hidden of all activities"]
        page.table(["variable", "cells", "caution", "unreliable", *hiding], rows)
        if self._ratios:
            page.say(f"\nRatios are hidden wherever a part is: {listed(self._ratios)}.")
        for group in self.linked:
            page.say(
                f"\nThese could give each other away, so hide the same cells: {listed(group)}."
            )
        unsafe = self.hidden.drop_nulls("unprotected")
        if unsafe.is_empty():
            page.say(f"\nVerified: every sensitive cell is protected.\n{self._verified}")
            return page
        page.say(
            f"\nVerified: every sensitive cell but those below is protected.\n{self._verified}"
        )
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
    folder = Path(out)
    require_unused(folder)
    later, before = opened(run), None if earlier is None else opened(earlier)
    if before is not None and not set(before.variables) & set(later.variables):
        problem = f"has none of this run's variables; it has: {listed(before.variables)}"
        raise InputError(Fault("the earlier run", problem, "Name the variables alike in both."))
    asked = validated(PublishSettings, later.settings.publish | settings)
    released = [each for path in asked.released for each in read_released(Path(path))]
    now = release(later, asked, released)
    table, hidden, periods = now.table, now.hidden, [later.settings.period or ""]
    if before is not None:
        then, periods = _as_released(before, asked, released), list(period_names(before, later))
        table = _beside(table, then.table)
        unsafe = then.hidden.drop_nulls("unprotected")
        unsafe = unsafe.with_columns(variable=pl.col("variable") + f" ({periods[0]})")
        hidden = pl.concat([hidden, unsafe])

    order = pl.col("variable").cast(pl.Enum([*later.variables, *later.settings.ratios, EMPLOYMENT]))
    table = under_provinces(table, order, pl.col("activity_level") != ALL, "activity")
    figures = table.filter(pl.col("variable") != EMPLOYMENT).select(CSV_COLUMNS)
    with new_folder(folder, private=False) as draft:
        write_csv(figures, draft / "tables.csv")
        write_workbook(table, draft / "tables.xlsx", later.settings.title, periods, asked)
    verified = _statement(asked, released, later, before)
    return Publication(
        figures, hidden, now.linked, now.enterprises, verified, list(later.settings.ratios)
    )


def _as_released(run: RunRecord, settings: PublishSettings, released: list[Released]) -> Release:
    """An earlier period shows what it showed then. If it has changed, it is protected anew."""
    own = [each for each in released if each.is_of(run.settings.period)]
    public = [each.table for each in own if each.grouping == run.calibrate_by and each.period]
    if not public or not run.settings.period:
        return release(run, settings, own)
    names = [*run.variables, EMPLOYMENT]
    totals = pl.concat(
        [
            *(rows_to_publish(run, name).select(*KEYS, "total") for name in names),
            run.ratios.select(*KEYS, total="estimate"),
        ]
    )
    for then in reversed(public):
        shown = then.drop_nulls("total").select(*KEYS, "flag", then="total")
        table = totals.join(shown, on=KEYS, how="left")
        both = table.drop_nulls("then")
        is_same = np.allclose(both["total"], both["then"], rtol=1e-9, atol=0)
        if is_same and set(both["variable"]) >= set(run.variables):
            is_shown = pl.col("then").is_not_null()
            table = table.with_columns(
                total=pl.when(is_shown).then("total"),
                flag=pl.when(is_shown).then("flag").otherwise(pl.lit(CONFIDENTIAL)),
            )
            hidden = pl.DataFrame(schema=dict.fromkeys([*KEYS, "reason", "unprotected"], pl.String))
            return Release(table, hidden, [], "")
    return release(run, settings, own)


def _statement(
    settings: PublishSettings,
    released: list[Released],
    run: RunRecord,
    earlier: RunRecord | None,
) -> str:
    same = list(dict.fromkeys(each.folder for each in released if each.is_of(run.settings.period)))
    known = (
        "these tables"
        + ", the controls" * settings.controls_public
        + "".join(f", {name}" for name in same)
    )
    others = "other releases" if same else "any other release of this period (see --released)"
    lines = [
        f"From {known}, the variables' signs and the sums among them, an outsider cannot place it"
        f" within {settings.p_percent:g}% either way. Nor can any one enterprise, with its own"
        " figures, place another that closely, there or summed over its cells. The CVs and"
        " intervals of sums are rounded up where their calibration would narrow that.",
        f"Not verified: enterprises that pool their figures, outside knowledge, or {others}.",
    ]
    for each in released:
        if each.folder not in same:
            lines.append(f"{each.folder} was taken as of another period, {each.period}.")
        elif each.is_of(run.settings.period) and (
            unknown := each.unmatched([*run.variables, *run.settings.ratios])
        ):
            lines.append(f"Nor what {each.folder} shows of {listed(unknown)}, which the run lacks.")
    if earlier and not any(
        each.period and each.is_of(earlier.settings.period) for each in released
    ):
        lines.append(
            "The earlier figures were protected on their own. If they are public already, name"
            " their folder with --released, so that no cell that it hid is shown here."
        )
    return "\n".join(fill(line, 100) for line in lines)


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
