"""Cells that are merged down a column. A workbook holds their value only in the top one."""

import re
import zipfile
from io import BytesIO
from xml.etree.ElementTree import iterparse

import numpy as np

from industrial_sae.reading.formats.isolation import isolated
from industrial_sae.reading.layout.body import Grid
from industrial_sae.support.types import Integers

ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
Merge = tuple[int, int, int]  # first row, last row, and the column among those in use


def find_merges(data: bytes, kind: str, sheet: int, size: int) -> list[Merge]:
    """The merged ranges of one sheet."""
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


def fill_merges(grid: Grid, merges: list[Merge]) -> None:
    """Below the header, each merged cell gets the value that it shows."""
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
