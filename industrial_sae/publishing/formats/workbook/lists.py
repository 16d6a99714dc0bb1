"""Each variable's full list, in the data's own unit. Users' programs read these sheets."""

import json
from dataclasses import asdict, replace
from typing import Any

import polars as pl

from industrial_sae.publishing.formats.public_content import Edition
from industrial_sae.publishing.formats.workbook.columns import Figures
from industrial_sae.publishing.formats.workbook.sheet import Book, Column
from industrial_sae.publishing.marks import FLAGS, RAISED
from industrial_sae.publishing.sheet_places import HEADER_ROW, INDEX
from industrial_sae.support.writing import LONGEST_CELL


def write_lists(book: Book, names: list[str], digests: dict[str, str]) -> None:
    """A hidden sheet says how each period's table was made and where it is, for ``released``."""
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
    for line, entry in enumerate([about, *places]):
        # Escaped, so that no piece can lose a space at its end or pass for markup.
        text = (
            json.dumps(entry, separators=(",", ":")).replace(" ", "\\u0020").replace("<", "\\u003c")
        )
        for at in range(0, len(text), LONGEST_CELL):
            index.write_string(line, at // LONGEST_CELL, text[at : at + LONGEST_CELL])
    index.hide()


def _write_list(book: Book, name: str, variable: str) -> list[list[str]]:
    """Returns the headers of each period's total and flag, the latest first."""
    edition = book.edition
    figures, periods = Figures(edition, variable), edition.period_labels
    tables, flag = edition.variables[variable], edition.say("column.flag")
    blocks, has_flags = (
        list[list[Column]](),
        figures.is_estimated or bool({*edition.marks} - {RAISED}),
    )
    for period, rows in zip(periods[::-1], tables[::-1], strict=True):
        flags = figures.words(f"{flag} {period}" if blocks else flag, rows["flag"])
        blocks.append([figures.total(period, rows), *[flags] * has_flags])
    (total, *own_flag), rows = blocks[0], tables[-1]
    keys, others = _keys(edition, rows)
    columns = [*keys, total, *figures.errors(rows, for_programs=True), *own_flag]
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
    """In English, programs expect the codes first, so the names follow. Elsewhere names lead."""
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
