"""The workbook's sheets in their order, and its contents page."""

import io
from pathlib import Path

from industrial_sae.inputs.wording.labels import VARIABLE
from industrial_sae.publishing.formats.public_content import Edition
from industrial_sae.publishing.formats.workbook.lists import write_lists
from industrial_sae.publishing.formats.workbook.notes import write_legend, write_method
from industrial_sae.publishing.formats.workbook.sheet import BAND, INK, Book
from industrial_sae.publishing.formats.workbook.yearbook import Yearbook
from industrial_sae.publishing.released.folders import digests_in
from industrial_sae.publishing.sheet_places import sheet_names
from industrial_sae.support.writing import new_workbook, write_text


def write_workbook(edition: Edition, path: Path) -> None:
    """Write it after the CSV files, whose digests it keeps."""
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
            for variable, own in tables.items():
                write(own, names[part, variable])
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
    axes = edition.axes.names if part == "sectors" else [edition.axes.down]
    groupings = " × ".join(map(edition.axis_name, axes))
    return edition.say(
        "sheet.series_by" if part == "series" else "sheet.totals_by", groupings=groupings
    )
