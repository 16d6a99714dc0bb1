import datetime
from dataclasses import replace

import openpyxl
import polars as pl
import pytest
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P

from industrial_sae.errors import InputError
from industrial_sae.reading.formats.files import open_table
from industrial_sae.reading.table import ReadHints

REQUEST = ReadHints("sample", (frozenset({"id"}), frozenset({"district"})))

ROWS = [
    [],
    ["Survey"],
    ["id", "district", "x"],
    ["007", "a", 1 / 3],
    [8, "b", 2],
    ["Total", "", "-"],
]


def xlsx(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def xls(path, data):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate(data):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(path)


def ods(path, data):
    book, sheet = OpenDocumentSpreadsheet(), Table(name="data")
    for cells in data:
        sheet.addElement(row := TableRow())
        for value in cells:
            text = isinstance(value, str)
            cell = (
                TableCell(valuetype="string") if text else TableCell(valuetype="float", value=value)
            )
            cell.addElement(P(text=str(value)))
            row.addElement(cell)
    book.spreadsheet.addElement(sheet)
    book.save(str(path))


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_numbers_are_told_from_text(tmp_path, write):
    write(tmp_path / "book", data=ROWS)
    table = open_table(tmp_path / "book", REQUEST)
    assert table.frame.rows() == [("007", "a", 1 / 3), ("8", "b", 2.0)]
    assert table.frame["x"].dtype == pl.Float64
    assert {name: column.to_list() for name, column in table.stored.items()} == {"id": [None, 8]}
    assert table.row_number(0) == 4


def test_errors_dates_and_formulas_stay_visible(tmp_path):
    cells = ["#DIV/0!", "#N/A", datetime.date(2020, 1, 2), True, "1.234", "=1+1"]
    rows = [[], [None, "id", "x"], *([None, at, cell] for at, cell in enumerate(cells))]
    table = open_table(xlsx(tmp_path / "book", data=rows), REQUEST)
    shown = ["#DIV/0!", "#N/A", "2020-01-02 00:00:00", "true", "1.234", None]
    assert table.frame["x"].to_list() == shown
    assert not table.stored and table.notes[0].kind == "formulas"


def test_choice_of_sheet(tmp_path):
    def chosen(asked=None, **sheets):
        path = xlsx(tmp_path / "book", **sheets)
        return open_table(path, replace(REQUEST, sheet=asked)).understood["sheet"]

    assert chosen(hidden=ROWS, a=ROWS) == "a"
    assert chosen(a=ROWS, Sample=ROWS) == "Sample"
    assert chosen(about=[["text"]], b=ROWS) == "b"
    assert chosen("ano", a=ROWS, Año=ROWS) == chosen("3", a=ROWS, Año=ROWS) == "Año"
    for asked in (None, "c"):
        with pytest.raises(InputError, match=r"a, b\n.*--sheet"):
            chosen(asked, a=ROWS, b=ROWS)
