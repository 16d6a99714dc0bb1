"""Each variable's full list, in the data's own unit. Users' programs read these sheets."""

import json
from dataclasses import replace

import polars as pl

from industrial_sae.estimation.data.names import ALL
from industrial_sae.publishing.figures.flags import FLAGS
from industrial_sae.publishing.formats.public_content import Edition
from industrial_sae.publishing.formats.workbook.columns import Figures
from industrial_sae.publishing.formats.workbook.sheet import Book, Column
from industrial_sae.publishing.sheet_places import HEADER_ROW, INDEX


def write_lists(book: Book, names: list[str]) -> None:
    """A hidden sheet says where each period's totals are, for reading them in any language."""
    edition = book.edition
    places = [
        {"sheet": name, "columns": _write_list(book, name, variable)}
        for name, variable in zip(names, edition.variables, strict=True)
    ]
    flags = {edition.say(f"mark.{flag}"): flag for flag in FLAGS}
    index = book.add_sheet(INDEX)
    for line, entry in enumerate([{"periods": edition.periods[::-1], "flags": flags}, *places]):
        index.write_string(line, 0, json.dumps(entry))
    index.hide()


def _write_list(book: Book, name: str, variable: str) -> list[list[str]]:
    """Returns the headers of each period's total and flag, the latest first."""
    edition = book.edition
    figures, periods = Figures(edition, variable), edition.period_labels
    tables, flag = edition.variables[variable], edition.say("column.flag")
    blocks = list[list[Column]]()
    for period, rows in zip(periods[::-1], tables[::-1], strict=True):
        flags = figures.words(f"{flag} {period}" if blocks else flag, rows["flag"])
        blocks.append([figures.total(period, rows), *[flags] * figures.is_estimated])
    (total, *own_flag), rows = blocks[0], tables[-1]
    keys, others = _keys(edition, rows)
    columns = [*keys, total, *figures.errors(rows), *own_flag]
    if len(blocks) > 1:
        columns += [*blocks[1], *figures.change(rows)]
    columns += others
    columns += [replace(column, printed=False) for block in blocks[2:] for column in block]
    sheet = book.table(name, figures.heading(periods[-2:], ()), columns, rows["area_level"], keys=2)
    sheet.autofilter(HEADER_ROW, 0, HEADER_ROW + len(rows), len(columns) - 1)
    return [[column.header for column in block] for block in blocks]


def _keys(edition: Edition, rows: pl.DataFrame) -> tuple[list[Column], list[Column]]:
    """In English, programs expect the codes first, so the names follow. Elsewhere names lead."""
    say, first, last = edition.say, [], []
    for key, whole, word in (("activity", ALL, "all_activities"), ("area", "region", "region")):
        is_whole, labels = rows[f"{key}_level"] == whole, rows[f"{key}_label"]
        codes = rows[key].set(is_whole, say(f"name.{word}"))
        leading = codes if say.code == "en" else labels
        first.append(Column(say(f"column.{key}"), leading, indented=key == "area"))
        if (labels != codes).any():
            is_printed = (labels != codes).filter(~is_whole).any()
            name = Column(say(f"column.{key}_name"), labels, printed=is_printed)
            code = Column(say(f"column.{key}_code"), rows[key], printed=False)
            last.append(name if say.code == "en" else code)
    return first, sorted(last, key=lambda column: not column.printed)
