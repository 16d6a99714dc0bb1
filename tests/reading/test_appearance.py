"""Hidden rows, and currencies that only the cells' formats show."""

import pytest
import xlsxwriter
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P

from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings
from industrial_sae.settings.base import ReadSettings


def notes_of(path):
    reader = Reader(path, "sample", ["id"], ReadSettings(), Findings())
    assert reader.numbers("sales").to_list() == [10, 20, 30]
    return dict(reader.findings.notes.table().filter(severity="warning")["kind", "message"].rows())


def workbook(path, formats=("0",) * 3, hidden=()):
    """The table is on a second sheet, away from its corner and below a title."""
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("about").set_row(4, options={"hidden": True})
        sheet = book.add_worksheet("sample")
        sheet.write(1, 2, "Survey")
        sheet.write_row(2, 2, ["id", "sales", "price"])
        for at, code in enumerate(formats):
            sheet.write(3 + at, 2, at + 1)
            sheet.write(3 + at, 3, 10 * (at + 1), book.add_format({"num_format": code}))
            sheet.write(3 + at, 4, 1, book.add_format({"num_format": "0 [$¥-411]"}))
        for row in hidden:
            sheet.set_row(row - 1, options={"hidden": True})
    return path


@pytest.mark.parametrize(
    "other", ["#,##0 [$zł-415]", '0 "CHF"', "\\£0", '_("$"* #,##0_)', "0\\ kr"]
)
def test_cells_formatted_as_another_currency_are_named(tmp_path, other):
    path = workbook(tmp_path / "s.xlsx", ["0 [$€-407]", other, '0.00 "EUR"'])
    message = notes_of(path)["currency_formats"]
    assert "'sales': is formatted as EUR" in message and "in rows 5." in message


def test_one_currency_in_several_formats_is_no_mixture(tmp_path):
    assert not notes_of(workbook(tmp_path / "s.xlsx", ["0 [$€-407]", "[$€-2] 0.0", "0"]))


def test_hidden_rows_are_read_and_named_only_within_the_table(tmp_path):
    assert not notes_of(workbook(tmp_path / "s.xlsx", hidden=[2, 9]))
    assert (
        "2 hidden rows (4, 6)"
        in notes_of(workbook(tmp_path / "s.xlsx", hidden=[4, 6]))["hidden_rows"]
    )


def test_an_open_document_shows_both(tmp_path):
    book, sheet = OpenDocumentSpreadsheet(), Table(name="sample")
    for at, currency in enumerate([None, "EUR", "EUR", "PLN"]):
        row = TableRow(visibility="filter" if at == 1 else "visible")
        amount = {"valuetype": "currency", "currency": currency, "value": 10 * at}
        row.addElement(TableCell())
        for text, kind in ((at or "id", {}), (10 * at or "sales", amount if at else {})):
            row.addElement(cell := TableCell(**kind or {"valuetype": "string"}))
            cell.addElement(P(text=str(text)))
        sheet.addElement(row)
    book.spreadsheet.addElement(sheet)
    book.save(tmp_path / "s.ods")
    notes = notes_of(tmp_path / "s.ods")
    assert "(2)" in notes["hidden_rows"] and "as PLN in rows 4" in notes["currency_formats"]
