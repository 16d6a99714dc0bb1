"""Write the tables that are safe to publish."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from textwrap import fill
from typing import Any

import polars as pl

from industrial_sae.display.text import Page, Printable
from industrial_sae.errors import counted, listed
from industrial_sae.estimation.survey import ALL
from industrial_sae.inputs.formulas import EMPLOYMENT
from industrial_sae.publishing.figures import CONFIDENTIAL
from industrial_sae.publishing.history import History, history
from industrial_sae.publishing.release import release
from industrial_sae.publishing.released import Released, read_released
from industrial_sae.publishing.workbook import write_workbook
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store import opened
from industrial_sae.runs.views import KEYS, under_provinces
from industrial_sae.settings.base import validated
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.writing import new_folder, require_unused, write_csv

SERIES_COLUMNS = [*KEYS, "period", "total", "flag", "change", "significant", "series_break"]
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
    warnings: list[str]  # on what is not alike in the periods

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
        for warning in self.warnings:
            page.say(f"\nwarning: {warning}")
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
    earlier: RunSource | Sequence[RunSource] | None = None,
    **settings: Any,
) -> Publication:
    """Write tables.xlsx and tables.csv to a new folder, with confidential cells hidden.

    With an ``earlier`` run, the workbook shows both periods. With several, series.csv has them
    all. The keywords are the settings of docs/publishing.md.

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
    later = opened(run)
    before = [earlier] if isinstance(earlier, str | PathLike | RunRecord) else list(earlier or ())
    asked = validated(PublishSettings, later.settings.publish | settings)
    released = [each for path in asked.released for each in read_released(Path(path))]
    now = release(later, asked, released)
    table, hidden, periods = now.table, now.hidden, [later.settings.period or ""]
    past = history(before, later, table, asked, released) if before else None
    if past:
        table, hidden, periods = (
            _beside(table, past),
            pl.concat([hidden, past.unprotected]),
            past.periods,
        )
    order = pl.col("variable").cast(pl.Enum([*later.variables, *later.settings.ratios, EMPLOYMENT]))
    table = under_provinces(table, order, pl.col("activity_level") != ALL, "activity")
    figures = table.filter(pl.col("variable") != EMPLOYMENT).select(CSV_COLUMNS)
    with new_folder(folder, private=False) as draft:
        write_csv(figures, draft / "tables.csv")
        if past and len(before) > 1:
            rows = under_provinces(past.table, order, pl.col("activity_level") != ALL, "activity")
            write_csv(rows.select(SERIES_COLUMNS), draft / "series.csv")
        write_workbook(table, draft / "tables.xlsx", later.settings.title, periods, asked)
    verified = _statement(asked, released, later, periods[:-1])
    return Publication(
        figures,
        hidden,
        now.linked,
        now.enterprises,
        verified,
        list(later.settings.ratios),
        past.warnings if past else [],
    )


def _statement(
    settings: PublishSettings,
    released: list[Released],
    run: RunRecord,
    earlier: list[str],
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
    if not all(any(each.period and each.is_of(period) for each in released) for period in earlier):
        lines.append(
            "The earlier figures were protected on their own. If they are public already, name"
            " their folder with --released, so that no cell that it hid is shown here."
        )
    return "\n".join(fill(line, 100) for line in lines)


def _beside(table: pl.DataFrame, past: History) -> pl.DataFrame:
    """Each earlier period's total and flag as columns, and the latest change."""
    latest = past.table.filter(period=past.periods[-1])
    table = table.join(latest.select(*KEYS, "change", "significant", "series_break"), on=KEYS)
    for back, period in enumerate(reversed(past.periods[:-1])):
        name = f"earlier{back or ''}"
        own = past.table.filter(period=period).select(
            *KEYS, pl.col("total").alias(name), pl.col("flag").alias(f"{name}_flag")
        )
        table = table.join(own, on=KEYS)
    return table
