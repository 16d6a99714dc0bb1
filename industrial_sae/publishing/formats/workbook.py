"""The public workbook: its contents, the tables for print, the full lists and the sheets of words.

Each table for print has one axis down the page, such as the districts under their provinces.
"""

import io
import json
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from textwrap import wrap
from typing import Any

import polars as pl

from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.wording.labels import VARIABLE
from industrial_sae.publishing.formats.public_content import Edition
from industrial_sae.publishing.formats.sheet import (
    BAND,
    CHANGE,
    INK,
    LINE,
    Book,
    Column,
    FigureColumns,
    percent_format,
    scale_of,
    sign_of,
)
from industrial_sae.publishing.marks import (
    CONFIDENTIAL,
    FLAGS,
    HEADER_ROW,
    INDEX,
    RAISED,
    has_mark,
    sheet_names,
)
from industrial_sae.publishing.released.folders import digests_in
from industrial_sae.support.writing import LONGEST_CELL, new_workbook, write_text
from industrial_sae.survey.names import ALL

WIDTHS: list[float] = [30, 12, 12, 12, 12, 16]


def write_method(book: Book, name: str) -> None:
    """Write the sheet on method. Its table counts what is published, so it tells nothing more."""
    edition, say = book.edition, book.edition.say
    sheet = book.titled(name, say("sheet.method"), edition.title)
    first = _paragraphs(book, sheet, edition.paragraphs) + 1
    is_district = pl.all_horizontal(
        pl.col("depth") == "district", *(pl.col(name) == ALL for name in edition.axes.across)
    )
    flags = FLAGS[:3]
    counts = (
        edition.tables[-1]
        .filter(pl.col("variable") != EMPLOYMENT)
        .group_by("variable", maintain_order=True)
        .agg(
            pl.first("variable_label").alias("label"),
            pl.len().alias("cells"),
            *(has_mark(flag).sum().alias(flag) for flag in flags),
            median_cv=pl.col("robust_cv").filter(is_district).median(),
        )
    )
    columns = [
        Column(say("column.variable"), counts["label"]),
        Column(say("column.cells"), counts["cells"], "#,##0"),
        *(Column(say(f"mark.{flag}").capitalize(), counts[flag], "#,##0") for flag in flags),
        Column(
            say("column.median_cv" if edition.axes.is_yearbook else "column.median_cv_of_rows"),
            counts["median_cv"],
            percent_format(counts["median_cv"]),
        ),
    ]
    book.header(sheet, first, columns, WIDTHS)
    for line, label in enumerate(counts["label"], first + 1):
        write_text(sheet, line, 0, label, book.style(text_wrap=True))
    for at, column in enumerate(columns[1:], 1):
        sheet.write_column(
            first + 1, at, column.values, book.style(num_format=column.number_format)
        )


def write_legend(book: Book, name: str) -> None:
    """Write the sheet that says what each sign means."""
    edition, say = book.edition, book.edition.say

    def term(mark: str) -> str:
        return f"{sign_of(edition, mark)}  {say(f'mark.{mark}')}"

    def above(limit: float) -> str:
        return say("legend.cv_above" if edition.has_one_cv else "legend.above", percent=100 * limit)

    has_ratios = bool(edition.ratios)
    keys = ["total", *["ratio"] * has_ratios, "cv", *["robust_cv"] * (not edition.has_one_cv)]
    lines = [
        *((say(f"column.{key}"), say(f"legend.{key}")) for key in keys),
        (say("legend.interval_term"), say("legend.interval")),
        (
            say("name.employment"),
            say("legend.employment_moved" if edition.is_employment_moved else "legend.employment"),
        ),
        (term("caution"), above(edition.settings.caution)),
        (
            term("unreliable"),
            above(edition.settings.unreliable) + f" {say('legend.doubtful')}" * has_ratios,
        ),
        *((term(mark), say(f"legend.{mark}")) for mark in (CONFIDENTIAL, "nil", *edition.marks)),
        (edition.status.capitalize(), say(f"legend.{edition.origins[-1].status}")),
    ]
    if len(edition.periods) > 1:
        lines += [
            (say("column.change"), say("legend.change")),
            (
                term("significant") if len(edition.periods) > 2 else say("mark.significant"),
                say("legend.significant"),
            ),
            (say("mark.break"), say("legend.break")),
        ]
    _paragraphs(book, book.titled(name, say("sheet.legend"), edition.title), lines)


def _paragraphs(book: Book, sheet: Any, lines: Iterable[tuple[str, str]]) -> int:
    """Write terms beside their texts, and return the next free row.

    Each row is given a height, since Excel does not fit a merged row to its text.
    """
    for at, width in enumerate(WIDTHS):
        sheet.set_column(at, at, width)
    look, line = book.style(text_wrap=True, valign="top"), 3
    for term, text in lines:
        write_text(sheet, line, 0, term, book.style(bold=True, valign="top", text_wrap=True))
        sheet.merge_range(line, 1, line, len(WIDTHS) - 1, "", look)
        write_text(sheet, line, 1, text, look)
        sheet.set_row(line, LINE * len(wrap(text, int(sum(WIDTHS[1:])) + 6)) + 8)
        line += 1
    return line


def write_lists(book: Book, names: list[str], digests: dict[str, str]) -> None:
    """Write each variable's full list on a sheet of its own.

    A hidden sheet says how each period's table was made and where it is, for ``released``.
    """
    edition = book.edition
    places = [
        {"sheet": name, "columns": _write_list(book, name, variable)}
        for name, variable in zip(names, edition.variables, strict=True)
    ]
    flags = {edition.say(f"mark.{flag}"): flag for flag in FLAGS}
    index = book.add_sheet(INDEX)
    about: dict[str, Any] = {"periods": edition.periods[::-1], "flags": flags}
    about["origins"] = [asdict(origin) for origin in edition.origins[::-1]]
    about["digests"] = digests
    about["by"] = [] if edition.axes.is_yearbook else edition.axes.names
    about["nested"] = edition.axes.nested
    for line, entry in enumerate([about, *places]):
        # Escaped, so that no piece can lose a space at its end or pass for markup.
        text = (
            json.dumps(entry, separators=(",", ":")).replace(" ", "\\u0020").replace("<", "\\u003c")
        )
        for at in range(0, len(text), LONGEST_CELL):
            index.write_string(line, at // LONGEST_CELL, text[at : at + LONGEST_CELL])
    index.hide()


def _write_list(book: Book, name: str, variable: str) -> list[list[str]]:
    """Write a variable's list, and return each period's total and flag headers, latest first."""
    edition = book.edition
    figures, periods = FigureColumns(edition, variable), edition.period_labels
    tables, flag = edition.variables[variable], edition.say("column.flag")
    blocks, has_flags = (
        list[list[Column]](),
        figures.is_estimated or bool({*edition.marks} - {RAISED}),
    )
    for period, rows in zip(periods[::-1], tables[::-1], strict=True):
        flags = figures.words(f"{flag} {period}" if blocks else flag, rows["flag"])
        blocks.append([figures.total(period, rows), *[flags] * has_flags])
    (total, *latest_flag), rows = blocks[0], tables[-1]
    keys, others = _keys(edition, rows)
    columns = [*keys, total, *figures.errors(rows, for_programs=True), *latest_flag]
    if len(blocks) > 1:
        columns += [*blocks[1], *figures.change(rows)]
    columns += others
    columns += [replace(column, printed=False) for block in blocks[2:] for column in block]
    sheet = book.table(
        name,
        figures.heading(periods[-2:], [RAISED] * (RAISED in edition.marks)),
        columns,
        rows["depth"],
        keys=len(keys),
    )
    sheet.autofilter(HEADER_ROW, 0, HEADER_ROW + len(rows), len(columns) - 1)
    return [[column.header for column in block] for block in blocks]


def _keys(edition: Edition, rows: pl.DataFrame) -> tuple[list[Column], list[Column]]:
    """Return the columns that name a row: those before the figures, and those after them.

    In English, programs expect the codes first, so the names follow. Elsewhere names lead.
    """
    say, axes, first, last = edition.say, edition.axes, [], []
    for axis in axes.names:
        is_whole, labels = rows[f"{axis}_level"] == axes.whole(axis), rows[f"{axis}_label"]
        word = (
            {"activity": "all_activities", "area": "region"}[axis] if axes.is_yearbook else "total"
        )
        codes, header = rows[axis].set(is_whole, say(f"name.{word}")), edition.axis_name(axis)
        first.append(
            Column(header, codes if say.code == "en" else labels, indented=axis == axes.down)
        )
        if (labels != codes).any():
            is_printed = (labels != codes).filter(~is_whole).any()
            name, code = (
                say(f"column.{axis}_{part}")
                if axes.is_yearbook
                else say(f"column.{part}_of", grouping=header)
                for part in ("name", "code")
            )
            last.append(
                Column(name, labels, printed=is_printed)
                if say.code == "en"
                else Column(code, rows[axis], printed=False)
            )
    return first, sorted(last, key=lambda column: not column.printed)


class Yearbook:
    """A yearbook writes one variable's tables for print."""

    def __init__(self, book: Book, variable: str) -> None:
        edition = book.edition
        self._book, self._say, self._periods = book, edition.say, edition.period_labels
        self._figures = FigureColumns(edition, variable, scale_of(edition, variable))
        self._latest = edition.variables[variable][-1]
        self._axes, self._edition = edition.axes, edition
        is_whole = [pl.col(f"{name}_level") == ALL for name in edition.axes.across]
        self._whole = [rows.filter(True, *is_whole) for rows in edition.variables[variable]]
        self._flagged = (
            "caution",
            "unreliable",
            *(mark for mark in edition.marks if mark != RAISED),
        )

    def districts(self, name: str) -> None:
        """Write the totals down the page, with their errors and any change since last period."""
        figures, rows = self._figures, self._whole[-1]
        columns = [figures.total(self._periods[-1], rows, signed=True), *figures.errors(rows)]
        if len(self._whole) > 1:
            columns.append(figures.total(self._periods[-2], self._whole[-2], signed=True))
            columns += [column for column in figures.change(rows) if column.values.count()]
        self._write(
            name,
            columns,
            self._periods[-2:],
            self._flagged + (RAISED,) * (RAISED in self._edition.marks),
        )

    def sectors(self, name: str) -> None:
        """Write the latest period's cross-table, with a column for each sector or other group."""
        down, across = self._axes.down, self._axes.across
        areas, columns = self._whole[-1].select(f"{down}_level", *self._axes.nested or [down]), []
        flag = pl.when(pl.col("variable").is_null()).then(pl.lit("nil")).otherwise("flag")
        for part in self._latest.partition_by(*across, *(f"{name}_level" for name in across)):
            rows = areas.join(part, on=areas.columns, how="left", maintain_order="left")
            label = ", ".join(part[f"{name}_label"][0] for name in across)
            columns.append(self._figures.amounts(label, rows.with_columns(flag=flag), signed=True))
        self._write(name, columns, self._periods[-1:], (*self._flagged, "nil"))

    def series(self, name: str) -> None:
        """Write the totals of every period, and the changes between them."""
        periods, say = list(zip(self._periods, self._whole, strict=True)), self._say
        columns = [self._figures.total(period, rows, signed=True) for period, rows in periods]
        blanks = {"break": say("mark.break")}
        columns += [
            Column(
                f"{say('column.change')} {period}",
                rows["change"],
                CHANGE,
                rows["verdict"],
                signed=True,
                blanks=blanks,
            )
            for period, rows in periods[1:]
        ]
        is_tested = any(rows["significant"].count() for rows in self._whole)
        self._write(name, columns, self._periods, self._flagged + ("significant",) * is_tested)

    def _write(
        self, name: str, columns: list[Column], periods: list[str], marks: tuple[str, ...]
    ) -> None:
        rows, heading = self._whole[-1], self._figures.heading(periods, marks)
        heading = heading._replace(title=f"{name.split()[0]}  {heading.title}")  # its number
        down = self._axes.nested or (self._axes.down,)
        finest = (pl.when(pl.col(axis) != ALL).then(f"{axis}_label") for axis in down[:0:-1])
        labels = rows.select(pl.coalesce(*finest, f"{down[0]}_label")).to_series()
        areas = Column(", ".join(map(self._edition.axis_name, down)), labels, indented=True)
        self._book.table(name, heading, [areas, *columns], rows["depth"], keys=1)


def write_workbook(edition: Edition, path: Path) -> None:
    """Write the public workbook.

    The CSV files must be there first, since it keeps their digests.
    """
    say, variables = edition.say, list(edition.variables)
    parts = {"districts": Yearbook.districts}
    if edition.axes.across:
        parts["sectors"] = Yearbook.sectors
    if len(edition.periods) > 2:
        parts["series"] = Yearbook.series
    # The lists are named first, so that each keeps its variable's name.
    wanted = {("notes", "legend"): say("sheet.legend")} | {("lists", v): v for v in variables}
    wanted |= {("notes", key): say(f"sheet.{key}") for key in ("contents", "method")}
    wanted |= {
        (part, variable): f"{number}.{at} {edition.names.label(VARIABLE, variable)}"
        for number, part in enumerate(parts, 1)
        for at, variable in enumerate(variables, 1)
    }
    names = dict(zip(wanted, sheet_names(list(wanted.values())), strict=True))
    contents = {
        part: {names[part, variable]: edition.heading(variable) for variable in variables}
        for part in parts
    }
    contents["notes"] = {names["notes", key]: say(f"sheet.{key}") for key in ("method", "legend")}
    contents["lists"] = {names["lists", name]: edition.heading(name) for name in variables}

    data = io.BytesIO()
    with new_workbook(data) as workbook:
        book = Book(workbook, edition)
        _write_contents(book, names["notes", "contents"], contents)
        tables = {variable: Yearbook(book, variable) for variable in variables}
        for part, write in parts.items():
            for variable, yearbook in tables.items():
                write(yearbook, names[part, variable])
        write_method(book, names["notes", "method"])
        write_legend(book, names["notes", "legend"])
        write_lists(book, list(contents["lists"]), digests_in(path.parent))
    path.write_bytes(data.getvalue())


def _write_contents(book: Book, name: str, contents: dict[str, dict[str, str]]) -> None:
    edition, line = book.edition, 3
    sheet = book.titled(
        name, edition.title, ", ".join(filter(None, [*edition.period_labels, edition.status]))
    )
    sheet.set_column(0, 0, 32)
    sheet.set_column(1, 1, 66)
    band = book.style(bold=True, font_color=INK, bg_color=BAND)
    link = book.style(font_color=INK, underline=1, indent=1)
    for part, entries in contents.items():
        write_text(sheet, line, 0, _title(edition, part), band)
        sheet.write_blank(line, 1, None, band)
        for at, (target, title) in enumerate(entries.items(), line + 1):
            quoted = target.replace("'", "''")
            sheet.write_url(at, 0, f"internal:'{quoted}'!A1", link, target)
            write_text(sheet, at, 1, title, book.style(text_wrap=True))
        line += len(entries) + 2


def _title(edition: Edition, part: str) -> str:
    if edition.axes.is_yearbook or part in ("notes", "lists"):
        return edition.say(f"sheet.{part}")
    axes = edition.axes.names if part == "sectors" else edition.axes.nested or [edition.axes.down]
    groupings = " × ".join(map(edition.axis_name, axes))
    return edition.say(
        "sheet.series_by" if part == "series" else "sheet.totals_by", groupings=groupings
    )
