"""This is a plan as users meet it, with the writing and opening of its folder."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from textwrap import fill
from typing import Any

import polars as pl

from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.notes.kinds import kinds_with
from industrial_sae.support.writing import (
    MOST_SHEET_ROWS,
    new_folder,
    save_table,
    sha256_of,
    write_csv,
)
from industrial_sae.survey.names import ALL

FORMAT, MANIFEST = 1, "plan.json"
TABLES = ("sample", "units", "expected", "curve", "notes")
MOST_BARS = 40


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Printable):
    """A plan is next period's sample, with the errors that it should give.

    ``sample`` is the list for the field work, and ``units`` has every unit's chance.
    ``expected`` has each published figure's CV, beside that under the current design. ``curve`` has
    the districts' mean and worst CV at other sizes. ``summary`` has the counts, and the ``floor``.
    """

    sample: pl.DataFrame
    units: pl.DataFrame
    expected: pl.DataFrame
    curve: pl.DataFrame
    notes: pl.DataFrame
    summary: dict[str, Any]
    folder: Path | None = None  # where it is kept: in its archive, or where it was opened

    @property
    def _levels(self) -> pl.DataFrame:
        cvs = pl.col("current_cv", "expected_cv")
        whole = self.expected.filter(activity_level=ALL)
        districts = whole.filter(area_level="district").group_by("variable", maintain_order=True)
        region = whole.filter(area_level="region").select("variable", cvs.name.prefix("region_"))
        return districts.agg(cvs.mean(), worst=pl.max("expected_cv")).join(
            region, on="variable", maintain_order="left"
        )

    def _sentences(self) -> list[str]:
        summary = self.summary
        drawn = f"{summary['drawn']:,} that are drawn"
        if summary["drawn"]:
            floor = (
                percent(summary["floor"])
                if summary["floor"] >= 0.001
                else f"{figure(100 * summary['floor'], 1)}%"
            )
            drawn += f", each with a chance of {floor} at least"
        sentences = [
            f"The sample has {counted(len(self.sample), 'establishment')} of {len(self.units):,}:"
            f" {summary['large']:,} large ones, {summary['certain']:,} small ones that are taken"
            f" with certainty, and {drawn}.",
            *self._comparison(),
            "Expected errors are rough: a real one may be under half or over twice as large.",
        ]
        if summary["renewed"] is not None:
            sentences.append(f"Of the drawn units, {summary['renewed']:.0%} are new.")
        if len(self.sample) >= MOST_SHEET_ROWS:
            sentences.append("The sample passes Excel's last row, so there is no sample.xlsx.")
        return sentences

    def _comparison(self) -> Iterator[str]:
        """Compare the districts' errors with today's, for the variables that have one today."""
        levels, design = self._levels, self.summary["compared_with"]
        with_error = levels.filter(pl.col("current_cv") > 0)
        if len(gains := (with_error["expected_cv"] / with_error["current_cv"]).to_numpy()):
            yield f"The districts' errors should be about {gains.mean():.0%} of those of {design}."
            if (least := f"{gains.min():.0%}") != (most := f"{gains.max():.0%}"):
                yield f"By variable, that is from {least} to {most}."
        elif levels["current_cv"].count():
            yield f"The districts have no error under {design}."
        if empty := levels.filter(pl.col("expected_cv").is_null())["variable"].to_list():
            yield f"A total of zero has no CV, so there is none for {listed(empty)}."

    def page(self) -> Page:
        page = Page(fill(" ".join(self._sentences()), 100))
        page.heading("Expected CVs, roughly")
        page.table(
            ["variable", "mean district now", "planned", "worst district", "region now", "planned"],
            ([name, *map(percent, cvs)] for name, *cvs in self._levels.rows()),
        )
        return page

    def save(self, path: str | PathLike[str]) -> None:
        """Write the plan to the new folder ``path``, whole or not at all."""
        blanks = [pl.lit(None, pl.Float64).alias(name) for name in self.summary["questions"]]
        form = self.sample.with_columns(*blanks, closed=pl.lit(None, pl.String))
        with new_folder(Path(path)) as draft:
            for name in TABLES:
                getattr(self, name).write_parquet(draft / f"{name}.parquet")
                write_csv(form if name == "sample" else getattr(self, name), draft / f"{name}.csv")
            if len(form) < MOST_SHEET_ROWS:
                save_table(form, draft / "sample.xlsx")
            self._write_page(draft / "plan.html")
            files = {f"{name}.parquet": sha256_of(draft / f"{name}.parquet") for name in TABLES}
            manifest = {"format": FORMAT, "summary": self.summary, "files": files}
            (draft / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", "ascii")

    def _write_page(self, path: Path) -> None:
        from industrial_sae.display.charts import lines_chart, pairs_chart  # which load matplotlib
        from industrial_sae.display.html import write_page

        labels, sections = self.summary.get("labels", {}), []
        for name in self._levels.drop_nulls("expected_cv")["variable"]:
            curve = self.curve.filter(variable=name)
            rows = self.expected.filter(variable=name, activity_level=ALL, area_level="district")
            rows = rows.sort("current_cv", descending=True, nulls_last=True, maintain_order=True)
            lines = {
                "Mean district": 100 * curve["mean_cv"],
                "Worst district": 100 * curve["worst_cv"],
            }
            shown = rows.head(MOST_BARS)
            bars = {"Now": 100 * shown["current_cv"], "Planned": 100 * shown["expected_cv"]}
            sections.append(
                {
                    "name": labels.get(name, name),
                    "curve": lines_chart(
                        curve["size"], lines, len(self.sample), "Sample size", "CV, %"
                    ),
                    "districts": pairs_chart(shown["area"].to_list(), bars, "CV, %"),
                    "count": len(rows),
                }
            )
        warnings = self.notes.filter(pl.col("kind").is_in(kinds_with("of_whole_plan")))[
            "message"
        ].to_list()
        levels = [(labels.get(name, name), *cvs) for name, *cvs in self._levels.rows()]
        values = {"sentences": self._sentences(), "levels": levels, "shown": MOST_BARS}
        write_page(path, __package__, "plan.html", sections=sections, warnings=warnings, **values)


PlanSource = Plan | str | PathLike[str]  # a plan, or its folder


def opened_plan(source: PlanSource) -> Plan:
    """Return a plan as it is, or open its folder.

    The CSV files and the workbook are not read, so they may have been filled in.
    """
    if isinstance(source, Plan):
        return source
    folder, restore = Path(source), "Restore the folder from a backup."
    if not (folder / MANIFEST).exists():
        raise InputError(
            Fault(str(folder), "is not a plan's folder", "Give the one that plan wrote.")
        )
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        is_newer = manifest["format"] > FORMAT
        changed = [
            name
            for name in TABLES
            if not is_newer
            and sha256_of(folder / f"{name}.parquet") != manifest["files"][f"{name}.parquet"]
        ]
        summary = dict(manifest["summary"])
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(Fault(str(folder), "is damaged, or lacks a file", restore)) from None
    if is_newer:
        problem = f"has format {manifest['format']}, and this version reads up to {FORMAT}"
        raise InputError(Fault(str(folder), problem, "Install a newer industrial-sae."))
    if changed:
        problem = "does not match its hash: it changed after the plan was written"
        raise InputError(Fault(str(folder / f"{changed[0]}.parquet"), problem, restore))
    tables = {name: pl.read_parquet((folder / f"{name}.parquet").read_bytes()) for name in TABLES}
    return Plan(**tables, summary=summary, folder=folder)
