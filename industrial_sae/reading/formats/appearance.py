"""Find what a sheet shows beside its values: hidden rows, and the currencies of cell formats."""

import posixpath
import re
import zipfile
from collections import defaultdict
from io import BytesIO
from typing import NamedTuple
from xml.etree.ElementTree import fromstring, iterparse

from industrial_sae.reading.values.numbers import unit_of

ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
ODS_CURRENCY = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}currency"
HIDDEN = re.compile(rb"""hidden=["'](?:1|true)""")
ROW = re.compile(rb"<(?:\w+:)?row\b([^>]*)>")
FILLED_CELL = re.compile(rb"<(?:\w+:)?c\b([^>]*)(?<!/)>(?!</)")
PLACE, STYLE = re.compile(rb"""\br=["']([A-Z]*)(\d+)"""), re.compile(rb"""\bs=["'](\d+)""")
SIGN = re.compile(r"[$£¥₠-⃀]|zł|Kč|лв|\b(?:Ft|kr|lei|kn|Fr)\b")
Currencies = dict[str, list[int]]  # the numbers of the rows in each


class Appearance(NamedTuple):
    """A sheet's appearance has its hidden rows, and the currencies of each column in use."""

    hidden: list[int]
    currencies: dict[int, Currencies]


def appearance_of(data: bytes, kind: str, sheet: int) -> Appearance:
    """Return one sheet's appearance. The binary formats, xls and xlsb, do not tell it."""
    if kind not in ("xlsx", "ods"):
        return Appearance([], {})
    archive = zipfile.ZipFile(BytesIO(data))
    return _of_xlsx(archive, sheet) if kind == "xlsx" else _of_ods(archive, sheet)


def _of_xlsx(archive: zipfile.ZipFile, sheet: int) -> Appearance:
    content, signs = _sheet_content(archive, sheet), _currency_styles(archive)
    hidden = [
        int(place[2])
        for row in (ROW.findall(content) if b"hidden=" in content else ())
        if HIDDEN.search(row) and (place := PLACE.search(row))
    ]
    columns: dict[int, Currencies] = defaultdict(lambda: defaultdict(list))
    for cell in FILLED_CELL.finditer(content) if len(set(signs.values())) > 1 else ():
        if place := PLACE.search(cell[1]):
            column = sum((letter - 64) * 26**at for at, letter in enumerate(place[1][::-1]))
            style = STYLE.search(cell[1])
            columns[column][signs.get(int(style[1]) if style else 0, "")].append(int(place[2]))
    return Appearance(hidden, _among_those_in_use(columns))


def _sheet_content(archive: zipfile.ZipFile, sheet: int) -> bytes:
    entry = fromstring(archive.read("xl/workbook.xml")).findall("{*}sheets/{*}sheet")[sheet]
    keys = [value for name, value in entry.items() if name.endswith("}id")]
    for link in fromstring(archive.read("xl/_rels/workbook.xml.rels")):
        part = posixpath.normpath(posixpath.join("/xl", link.get("Target", "")))[1:]
        if link.get("Id") in keys and part in archive.namelist():
            return archive.read(part)
    return b""


def _currency_styles(archive: zipfile.ZipFile) -> dict[int, str]:
    """Return the currency of each style of cell that shows one."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = fromstring(archive.read("xl/styles.xml"))
    formats = {
        entry.get("numFmtId"): _currency(entry.get("formatCode", ""))
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    used = (formats.get(style.get("numFmtId")) for style in styles.iterfind("{*}cellXfs/{*}xf"))
    return {at: sign for at, sign in enumerate(used) if sign}


def _currency(number_format: str) -> str:
    """Return the currency that a number format shows, or "".

    >>> [_currency(code) for code in ("0.00 [$€-407]", '0 "EUR"', "0 [$zł-415]", "[$-409]d-mmm")]
    ['EUR', 'EUR', 'PLN', '']
    """
    tagged = re.search(r"\[\$([^\]-]+)", number_format)
    text = tagged[1] if tagged else re.sub(r'\[.*?\]|[_*].|[\\"]', "", number_format)
    text = re.sub(r"[#0?.,;()@-]+", " ", text).replace("zł", "PLN").replace("Kč", "CZK")
    if (unit := unit_of(text)).is_money:
        return unit.name.upper()
    return text.strip() if tagged else "".join(SIGN.findall(text)[:1])


def _of_ods(archive: zipfile.ZipFile, sheet: int) -> Appearance:
    content, hidden = archive.read("content.xml"), list[int]()
    is_mixed = len(set(re.findall(rb'office:currency="(\w+)"', content))) > 1
    if not is_mixed and not re.search(rb'table:visibility="(collapse|filter)', content):
        return Appearance([], {})
    columns: dict[int, Currencies] = defaultdict(lambda: defaultdict(list))
    table, row = 0, 1
    for _, element in iterparse(BytesIO(content)):
        if element.tag == ODS + "table":
            table += 1
        elif element.tag == ODS + "table-row" and table == sheet:
            rows, column = range(row, row + int(element.get(ODS + "number-rows-repeated", 1))), 0
            if element.get(ODS + "visibility", "visible") != "visible" and any(map(len, element)):
                hidden += rows
            for cell in element:
                width = int(cell.get(ODS + "number-columns-repeated", 1))
                for at in (
                    range(column, column + width) if len(cell) or cell.get(ODS_CURRENCY) else ()
                ):
                    columns[at][cell.get(ODS_CURRENCY, "")] += rows
                column += width
            row = rows.stop
            element.clear()
    return Appearance(hidden, _among_those_in_use(columns))


def _among_those_in_use(columns: dict[int, Currencies]) -> dict[int, Currencies]:
    """Count the columns from the first filled one, as the parser does, and keep the currencies."""
    first = min(columns, default=0)
    return {
        column - first: {sign: rows for sign, rows in signs.items() if sign}
        for column, signs in columns.items()
    }
