"""Read Excel and OpenDocument workbooks: choose a sheet, and tell stored numbers from text."""

import re
import zipfile
from collections import defaultdict
from dataclasses import replace
from io import BytesIO
from typing import Any
from xml.etree.ElementTree import iterparse

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.notes import Note
from industrial_sae.reading.body import HEAD_ROWS, RawCells, find_header, matches, tidy
from industrial_sae.reading.formats import limits
from industrial_sae.reading.formats.appearance import ODS, appearance_of
from industrial_sae.reading.formats.frames import Column, shortest
from industrial_sae.reading.formats.limits import ParserError, isolated
from industrial_sae.reading.table import ReadHints, Table
from industrial_sae.reading.values.spelling import fold
from industrial_sae.support.types import Integers

Merge = tuple[int, int, int]  # first row, last row, and the column among those in use


def find_merges(data: bytes, kind: str, sheet: int, size: int) -> list[Merge]:
    """Return the merged ranges of one sheet."""
    if kind == "xls":
        return isolated("merged_ranges", data, sheet, size=size)
    archive = zipfile.ZipFile(BytesIO(data))
    if kind == "ods":
        content = archive.read("content.xml")
        return _of_ods(content, sheet) if re.search(rb'rows-spanned="(?!1")', content) else []
    sheets = (part for part in archive.namelist() if part.startswith("xl/worksheets/"))
    has_merges = any(b"mergeCell " in archive.read(part) for part in sheets)
    return isolated("merged_ranges", data, sheet, size=size) if has_merges else []


def _of_ods(content: bytes, sheet: int) -> list[Merge]:
    merges, table, row, used = [], 0, 0, []
    for _, element in iterparse(BytesIO(content)):
        if element.tag == ODS + "table":
            table += 1
        elif element.tag == ODS + "table-row" and table == sheet:
            column = 0
            for cell in element:
                used += [column] * (len(cell) > 0)
                if (rows := int(cell.get(ODS + "number-rows-spanned", 1))) > 1:
                    merges.append((row, row + rows - 1, column))
                column += int(cell.get(ODS + "number-columns-repeated", 1))
            row, used = row + int(element.get(ODS + "number-rows-repeated", 1)), sorted(used)[:1]
            element.clear()
    return [(first, last, column - sum(used)) for first, last, column in merges]


def fill_merges(grid: RawCells, merges: list[Merge]) -> None:
    """Give each merged cell below the header the value that it shows."""
    source: dict[int, Integers] = {}
    for first, last, column in merges:
        first, last = first + 1 - grid.first_row, last + 1 - grid.first_row
        if 0 <= first < grid.frame.height and 0 <= column < grid.frame.width:
            source.setdefault(column, np.arange(grid.frame.height))[first : last + 1] = first
    for column, rows in source.items():
        grid.frame = grid.frame.with_columns(grid.frame.to_series(column).gather(rows))
        if column in grid.stored:
            grid.stored[column] = grid.stored[column].gather(rows)
        grid.merged[column] = grid.numbers()[rows != np.arange(len(rows))]


ZIP = b"PK\x03\x04"
OLE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
KINDS = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xlsb", "content.xml": "ods"}
LAST_ROW = {"xls": 2**16, "xlsx": 2**20, "xlsb": 2**20, "ods": 2**20}
ODS_ERROR = b' office:string-value="" calcext:value-type="error"'
RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')
DUMMY_RESULT = re.compile(rb"(</f>)<v>0</v>")
UNCALCULATED = re.compile(rb'<c r="\w+"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def open_workbook(name: str, data: bytes, request: ReadHints) -> Table:
    """Read the chosen sheet of a workbook, with its merged cells filled in."""
    kind, size = "xls", len(data)
    notes: list[Note] = []
    if data.startswith(ZIP):
        kind, size, data = _inspect_zip(name, data, notes)
    elif "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError(Fault(name, "is protected by a password", "Save a copy without one."))
    sheets = isolated("sheet_names", data, size=size)
    index = _choose_sheet(name, data, size, sheets, request)
    most = min(limits.MAX_SHEET_CELLS, limits.cells_allowed(size))
    parsed = isolated("sheet_cells", data, index, most, limits.MAX_COLUMNS, size=size)
    height, width = parsed["shape"]
    if height * width > most:
        raise limits.too_sparse(name, height, width)
    limits.check_shape(name, height - 1, width)
    if height >= LAST_ROW[kind]:
        problem = f"reaches row {LAST_ROW[kind]:,}, a sheet's last, so rows have probably been lost"
        remedy = "Export the table from its source as CSV or Parquet."
        raise InputError(Fault(name, problem, remedy))

    columns = _columns(parsed) if height * width else []
    frame = pl.DataFrame({str(at): texts for at, (texts, _) in enumerate(columns)})
    head = frame.head(HEAD_ROWS).rows()
    if (row := find_header(head, request)) is None:
        problem = f"has nothing in the first {HEAD_ROWS} rows of sheet '{sheets[index]}'"
        raise InputError(Fault(name, problem, "Choose the table's sheet with --sheet NAME."))
    grid = RawCells(name, [cell or "" for cell in head[row]], frame.slice(row + 1), row + 2)
    grid.stored = {at: n.slice(row + 1) for at, (_, n) in enumerate(columns) if n is not None}
    grid.understood = {"format": kind, "sheet": sheets[index], "header row": str(row + 1)}
    grid.notes = notes
    grid.skip_titles(head[:row])
    fill_merges(grid, find_merges(data, kind, index, size))
    hidden, grid.currencies = appearance_of(data, kind, index)
    table = _type_columns(tidy(grid, request, laid_out=True))
    if hidden and (rows := np.intersect1d(hidden, grid.numbers()).tolist()):
        note = Note("hidden_rows", {"place": name, "count": len(rows), "rows": rows})
        return replace(table, notes=(*table.notes, note))
    return table


def _inspect_zip(name: str, data: bytes, notes: list[Note]) -> tuple[str, int, bytes]:
    """Return the kind of workbook, its unpacked size, and the bytes to parse."""
    try:
        archive = zipfile.ZipFile(BytesIO(data))
    except zipfile.BadZipFile:
        problem = "is a workbook or zip file that is cut short or damaged"
        raise InputError(Fault(name, problem, "Copy or save it again.")) from None
    parts = archive.namelist()
    kind = next((kind for part, kind in KINDS.items() if part in parts), None)
    if kind is None:
        problem = f"is a zip archive of {listed(parts, 3)}, not a workbook"
        raise InputError(Fault(name, problem, "Unpack it and give the path of the table."))
    size = 0
    for member in archive.infolist():
        with archive.open(member) as stream:
            size = limits.count_unpacked(name, stream, size)
    mended, uncalculated = {}, False
    if kind == "ods" and ODS_ERROR in (content := archive.read("content.xml")):
        # The parser would take an error cell's empty value, and not the text that it shows.
        mended["content.xml"] = content.replace(ODS_ERROR, b"")
    # A program that cannot calculate stores zeros, and asks the spreadsheet to do it on opening.
    has_dummies = kind == "xlsx" and RECALCULATE.search(archive.read("xl/workbook.xml"))
    for part in (part for part in parts if part.startswith("xl/worksheets/")):
        content = archive.read(part)
        uncalculated |= bool(UNCALCULATED.search(content))
        if has_dummies and DUMMY_RESULT.search(content):
            mended[part], uncalculated = DUMMY_RESULT.sub(rb"\1", content), True
    if mended:
        with zipfile.ZipFile(buffer := BytesIO(), "w") as copy:
            for part in dict.fromkeys(parts):
                copy.writestr(part, mended.get(part) or archive.read(part))
        data = buffer.getvalue()
    if uncalculated:
        notes.append(Note("formulas", {"file": name}))
    return kind, size, data


def _choose_sheet(name: str, data: bytes, size: int, sheets: list[str], request: ReadHints) -> int:
    folded = [fold(sheet) for sheet in sheets]
    remedy = f"Choose one with --sheet NAME, or --sheet {request.role}=NAME."
    if (asked := request.sheet) is not None:
        if asked in sheets:
            return sheets.index(asked)
        if fold(asked) in folded:
            return folded.index(fold(asked))
        if asked.strip().isdecimal() and 1 <= int(asked) <= len(sheets):
            return int(asked) - 1
        raise InputError(Fault(name, f"has no sheet '{asked}', only {listed(sheets, 30)}", remedy))
    if len(sheets) == 1:
        return 0
    heads = [_head(data, at, size) for at in range(len(sheets))]
    used = [at for at, rows in enumerate(heads) if any(map(any, rows))]
    named = [at for at in used if folded[at] == fold(request.role)]
    fitting = [
        at for at in used if any(matches(r, request) == len(request.required) for r in heads[at])
    ]
    for candidates in (used, named, fitting):
        if len(candidates) == 1:
            return candidates[0]
    if not used:
        problem = f"has no visible sheet with anything in it: {listed(sheets, 30)}"
    else:
        problem = f"has several sheets: {listed([sheets[at] for at in used], 30)}"
    raise InputError(Fault(name, problem, remedy))


def _head(data: bytes, index: int, size: int) -> list[tuple[str | None, ...]]:
    """Return a sheet's first rows, or a stand-in, so that an unreadable sheet bars no other."""
    try:
        return isolated("sheet_head", data, index, HEAD_ROWS, size=size)
    except ParserError:
        return [("unreadable",)]


def _columns(parsed: dict[str, Any]) -> list[Column]:
    errors: dict[int, dict[int, str]] = defaultdict(dict)
    for row, at, shown in parsed["errors"]:
        errors[at][row] = shown
    readings = (pl.DataFrame(parsed[kind]) for kind in ("string", "float", "boolean"))
    columns: list[Column] = []
    for at, (texts, floats, truths) in enumerate(zip(*readings, strict=True)):
        # As text, numbers are rounded; as floats, text is parsed; only numbers and truth values
        # can be read as truth values.
        is_number = truths.is_not_null() & floats.is_not_null() & ~texts.is_in(["true", "false"])
        is_number = is_number.fill_null(False)
        numbers = floats.set(~is_number, None)
        texts = shortest(numbers).zip_with(is_number, texts)
        if at in errors:
            texts = texts.scatter(list(errors[at]), list(errors[at].values()))
        columns.append((texts, numbers))
    return columns


def _type_columns(table: Table) -> Table:
    columns, stored = table.frame.to_dict(), {}
    for header, numbers in table.stored.items():
        if numbers.null_count() == len(numbers):
            continue
        others = columns[header].filter(numbers.is_null())
        if (others.str.strip_chars() != "").any():
            stored[header] = numbers
        else:
            columns[header] = numbers
    return replace(table, frame=pl.DataFrame(columns), stored=stored)
