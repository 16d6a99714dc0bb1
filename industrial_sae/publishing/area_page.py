"""One area's page for the public. It is made from the public tables, so it can show no more."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple

import polars as pl

from industrial_sae.archives.entries import Archive
from industrial_sae.archives.runs import archive_of
from industrial_sae.display.html import filled_page, require_page_name
from industrial_sae.display.text import Page, Printable
from industrial_sae.errors import Fault, InputError, suggest
from industrial_sae.inputs.formulas.parsing import ratio_parts
from industrial_sae.inputs.formulas.parts import shares_among
from industrial_sae.inputs.wording.labels import VARIABLE, Language
from industrial_sae.publishing.archived import last_yearbook
from industrial_sae.publishing.marks import CONFIDENTIAL, NOISY, NOISY_CAUTION, NOT_REVISED, UNNAMED
from industrial_sae.publishing.publish import Asked, prepared
from industrial_sae.publishing.quality import AREA
from industrial_sae.publishing.released.folders import (
    DAMAGED,
    REMEDY,
    read_public_tables,
    read_released,
)
from industrial_sae.reading.values.keys import match_name
from industrial_sae.reading.values.spelling import fold
from industrial_sae.runs.names import Names, names_of
from industrial_sae.runs.record import RunRecord, RunSource
from industrial_sae.runs.store.folder import opened, previous_folder
from industrial_sae.settings.base import validated
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.writing import new_file
from industrial_sae.survey.names import ALL

Row = dict[str, Any]
FIGURES = ("total", "lower", "upper", "change", "rounded_to")


class Cell(NamedTuple):
    """A figure in words, and a remark beneath it."""

    text: str = ""
    remark: str = ""


@dataclass(frozen=True, repr=False, eq=False)
class AreaPage(Printable):
    """An area's page holds its public figures in words.

    Print it to read it, or ``save`` it as a page. ``table`` has its rows of tables.csv.
    """

    table: pl.DataFrame
    _title: str
    _about: str
    _lead: str
    _headers: list[str]
    _lines: list[list[Cell]]
    _notes: list[str]
    _say: Language

    def page(self) -> Page:
        """Lay the page out as text for the terminal."""
        page = Page()
        page.heading(self._title)
        page.say(f"{self._about}\n\n{fill(self._lead, 100)}\n")
        lines = (
            [f"{text} ({remark})" if remark and text else text or remark for text, remark in line]
            for line in self._lines
        )
        page.table(self._headers, lines)
        page.heading(self._say("area.reading_term"))
        page.say("\n".join(fill(note, 100) for note in self._notes))
        return page

    def save(self, path: str | PathLike[str]) -> None:
        """Write the page to ``path`` as one HTML file, which prints on a sheet of A4."""
        require_page_name(Path(path))
        values = {name.lstrip("_"): value for name, value in vars(self).items()}
        page = filled_page(__package__, "area.html", **values)
        with new_file(Path(path), private=False) as draft:
            draft.write_bytes(page)


def area_page(
    source: RunSource,
    area: str,
    released: str | PathLike[str] | None = None,
    earlier: RunSource | None = None,
    language: str | PathLike[str] | None = None,
    archive: Archive | None = None,
) -> AreaPage:
    """Make the public page of one district or province, or of the region.

    Its figures come from the ``released`` folder, or from the last one in the run's archive, or
    else from the tables that the run's own settings give.
    """
    if released is None and (archive := archive or archive_of(source)):
        source, released = last_yearbook(archive, source)
    run = opened(source, ())
    level, area = _find_area(run, area)
    if released is None:
        before = list(filter(None, [earlier or previous_folder(run)]))
        edition, made = prepared(Asked(source, before, None, language, None, {"by": ()}), None)
        table, quality, names = made.table, made.quality, edition.names
        if run.provenance.get("history"):
            logging.getLogger("industrial_sae").warning(
                "warning: This run corrects an earlier one. If tables from that one are public, do"
                " not release this page: the difference could give away a firm's correction."
                " Publish the revision, and make the page from its folder with --released."
            )
    else:
        spoken = None if language is None else validated(Settings, {"language": language}).language
        table, quality = _public_tables(run, Path(released), earlier)
        names = names_of(run, None, spoken)
    rows = table.filter(activity_level=ALL)
    of_area = rows.filter(area_level=level, area=area)
    province = of_area["province"][0]
    has_neighbours = (
        level == "district"
        and rows.filter(area_level="district", province=province)["area"].n_unique() > 1
    )
    of_whole = ("province", province) if has_neighbours else ("region", ALL)
    is_region = level == "region"
    shares = quality.filter(indicator="observed_share", area_level=level, area=area)
    wholes = rows.clear() if is_region else rows.filter(area_level=of_whole[0], area=of_whole[1])
    facts = of_area.join(
        wholes.select("variable", whole="total", whole_step="rounded_to", whole_flag="flag"),
        on="variable",
        how="left",
        maintain_order="left",
    ).join(
        shares.select("variable", reported="value"),
        on="variable",
        how="left",
        maintain_order="left",
    )
    words = _Words(
        run,
        names,
        names.label(level, area),
        None if is_region else names.label(*of_whole),
        of_area["earlier_period"][0],
    )
    return words.page(of_area, facts.to_dicts())


def _find_area(run: RunRecord, name: str) -> tuple[str, str]:
    known = {
        level: run.inputs.directory[level].unique().cast(pl.String).to_list()
        for level in ("district", "province")
    }
    for level, areas in known.items():
        if area := match_name(name, areas):
            return level, area
    if fold(name) in (ALL, "region"):
        return "region", ALL
    raise InputError(
        Fault(
            "area",
            f"the run has no '{name}'",
            suggest(name, sorted(known["district"] + known["province"])),
        )
    )


def _public_tables(
    run: RunRecord, folder: Path, earlier: RunSource | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    if earlier is not None:
        remedy = "Leave it out: the page shows the earlier period that the folder has."
        raise InputError(Fault("earlier", "cannot add to a released folder", remedy))
    latest = read_released(folder)[0]
    if latest.origin.run != run.provenance["id"] or not latest.axes.is_yearbook:
        remedy = "Give the folder that publish wrote from this run, without --by."
        raise InputError(Fault(str(folder), "is not this run's yearbook", remedy))
    table, quality = read_public_tables(latest)
    verdict = pl.col("significant") == "true"
    try:
        return (
            table.with_columns(pl.col(FIGURES).cast(pl.Float64), verdict),
            quality.select("indicator", "variable", *AREA, pl.col("value").cast(pl.Float64)),
        )
    except pl.exceptions.PolarsError:
        raise InputError(Fault(str(folder), f"has a file that {DAMAGED}", REMEDY)) from None


@dataclass(frozen=True)
class _Words:
    """The wording of an area's public rows in one language."""

    run: RunRecord
    names: Names
    area: str
    whole: str | None  # its province, or the region
    then: str | None  # the period before

    @property
    def say(self) -> Language:
        return self.names.language

    def page(self, table: pl.DataFrame, rows: list[Row]) -> AreaPage:
        say, settings = self.say, self.run.settings
        columns = {
            say("column.variable"): self._name,
            say("area.estimate"): self._estimate,
            say("area.likely"): self._range,
            say("area.reported_term"): self._reported,
        }
        if self.whole:
            columns[say("area.beside", whole=self.whole)] = self._beside
        if self.then:
            columns[say("area.since", period=self._period)] = self._change
        notes = [
            say("area.estimates"),
            say("area.reported_means"),
            *[say("area.changes")] * bool(self.then),
        ]
        no_change = [row for row in rows if self.then and row["change"] is None]
        if any(row["series_break"] for row in no_change):
            notes.append(f"{say('mark.break').capitalize()}: {say('legend.break')}")
        if not all(row["series_break"] for row in no_change):
            notes.append(f"{say('column.change')}: {say('legend.change')}")
        flags = {row["flag"] for row in rows}
        notes += [say("area.withheld")] * (CONFIDENTIAL in flags)
        notes += [
            f"{say(f'mark.{flag}').capitalize()}: {say(f'legend.{flag}')}"
            for flag in (NOT_REVISED, NOISY)
            if flag in flags
        ]
        about = (
            settings.title or say("name.untitled"),
            settings.period,
            say(f"name.{rows[0]['status']}"),
        )
        first = next((row for row in rows if row["total"] is not None), None)
        return AreaPage(
            table,
            self.area,
            " · ".join(filter(None, about)),
            " ".join(self._lead(first)) if first else say("area.withheld"),
            list(columns),
            [[cell(row) for cell in columns.values()] for row in rows],
            notes,
            say,
        )

    def _lead(self, row: Row) -> Iterator[str]:
        say, (name, unit) = self.say, self._name(row)
        total = f"{self._figure(row, 'total')} {unit}".strip()
        yield say("area.lead", variable=name, area=self.area, total=total)
        if row["flag"] == NOT_REVISED:
            yield say("area.kept")
        if self._range(row).text:
            yield say(
                "area.range", lower=self._figure(row, "lower"), upper=self._figure(row, "upper")
            )
        if row["reported"] is not None and row["reported"] < 1:
            yield say("area.reported", share=self._reported(row).text)
        if (share := self._share(row)) and self.whole:
            yield say("area.part", share=share, whole=self.whole)
        if (change := row["change"]) is not None and row["significant"] is not None:
            key = "unclear" if not row["significant"] else "rose" if change > 0 else "fell"
            yield say(f"area.{key}", change=say.percent(abs(change)), period=self._period)

    @cached_property
    def _ratios(self) -> dict[str, tuple[str, str]]:
        return ratio_parts(self.run.settings.ratios, self.run.variables)

    @cached_property
    def _shares(self) -> list[str]:
        return shares_among(self._ratios, self.run.settings, self.run.inputs.sample)

    @property
    def _period(self) -> str:
        return self.say("area.period_before") if self.then in UNNAMED else str(self.then)

    def _figure(self, row: Row, name: str, step: str = "rounded_to") -> str:
        """Write a figure with the decimals that it was published with."""
        decimals = max(round(-math.log10(row[step])), 0)
        is_exact = row["lower"] == row["upper"]
        if row["variable"] in self._shares:
            return self.say.percent(row[name], "z,.1f" if decimals > 2 else "z,.0f")
        return self.say.number(row[name], "z,.9g" if is_exact and decimals else f"z,.{decimals}f")

    def _name(self, row: Row) -> Cell:
        name = row["variable"]
        return Cell(
            self.names.label(VARIABLE, name),
            self.names.unit_or_of_parts(name, self._ratios) or row["unit"] or "",
        )

    def _estimate(self, row: Row) -> Cell:
        text = "" if row["total"] is None else self._figure(row, "total")
        flag = NOISY_CAUTION if row["flag"] == NOISY and row.get("reliability") else row["flag"]
        return Cell(text, self.say(f"mark.{flag}") if flag else "")

    def _range(self, row: Row) -> Cell:
        if row["lower"] == row["upper"] or row["flag"] == NOT_REVISED:  # whose range may not hold
            return Cell()
        return Cell(
            self.say(
                "area.between", lower=self._figure(row, "lower"), upper=self._figure(row, "upper")
            )
        )

    def _reported(self, row: Row) -> Cell:
        if row["reported"] == 1 and row["lower"] != row["upper"]:  # so it was rounded up
            return Cell(self.say("area.nearly_all"))
        return Cell("" if row["reported"] is None else self.say.percent(row["reported"], ".0f"))

    def _share(self, row: Row) -> str:
        """Write the area's share of its whole, if both are totals of one release and one sign."""
        if row["variable"] not in self.run.variables or None in (row["total"], row["whole"]):
            return ""
        is_part = 0 <= row["total"] <= row["whole"] != 0 and NOT_REVISED not in (
            row["flag"],
            row["whole_flag"],
        )
        return self.say.percent(row["total"] / row["whole"]) if is_part else ""

    def _beside(self, row: Row) -> Cell:
        if share := self._share(row):
            return Cell(self.say("area.share", share=share))
        if row["whole"] is None:
            return Cell()
        remark = self.say("mark.not_revised") if row["whole_flag"] == NOT_REVISED else ""
        figure = self._figure(row, "whole", "whole_step")
        return Cell(self.say("area.against", figure=figure), remark)

    def _change(self, row: Row) -> Cell:
        if row["change"] is None:
            return Cell(remark=self.say("mark.break") if row["series_break"] else "")
        verdict = {True: "area.clear", False: "area.not_clear"}.get(row["significant"])
        return Cell(self.say.percent(row["change"], "+z,.1f"), self.say(verdict) if verdict else "")
