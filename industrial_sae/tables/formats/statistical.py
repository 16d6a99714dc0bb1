"""The files of SAS, SPSS and Stata."""

import re
from typing import Any

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.tables.formats import limits
from industrial_sae.tables.formats.encodings import guessed_western
from industrial_sae.tables.formats.frames import Column, from_objects, grid_of
from industrial_sae.tables.formats.isolation import ParserError, isolated
from industrial_sae.tables.layout.body import tidy
from industrial_sae.tables.table import Request, Table

FORMATS = {
    "SAS": ("read_sas7bdat", rb"\x00{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf"),
    "SAS transport": ("read_xport", rb"HEADER RECORD\*{7}LIB"),
    "SPSS": ("read_sav", rb"\$FL[23]"),
    "Stata": ("read_dta", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
}
RECORD = 80  # a transport file is made of punched cards
MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB")
OBSERVATIONS = re.compile(rb"HEADER RECORD\*{7}OBS")
UNDECODED = re.compile(r"codec|byte sequence|encoding|character set", re.IGNORECASE)


def statistical_format(data: bytes) -> str | None:
    return next((kind for kind, (_, magic) in FORMATS.items() if re.match(magic, data)), None)


def open_statistical(name: str, data: bytes, kind: str, request: Request) -> Table:
    notes = []
    try:
        found = _read(name, data, kind, None)
    except ParserError as error:
        if not UNDECODED.search(str(error)):
            raise
        found = _read(name, data, kind, request.encoding or "WINDOWS-1252")
        notes = [] if request.encoding else [guessed_western(name)]
    columns = [
        _column(values, found["types"].get(header), found["labels"].get(header))
        for header, values in found["columns"].items()
    ]
    grid = grid_of(name, [header or "" for header in found["columns"]], columns, kind)
    grid.notes = notes
    limits.check_shape(name, *grid.frame.shape)
    if kind == "SAS transport":
        _check_transport(name, data, grid.frame.height * sum(found["widths"].values()))
    elif grid.frame.height < (found["rows"] or 0):
        raise _cut_short(name)
    return tidy(grid, request)


def _read(name: str, data: bytes, kind: str, encoding: str | None) -> dict[str, Any]:
    def parse(size: int, **options: Any) -> dict[str, Any]:
        options["encoding"] = encoding
        return isolated("statistical", data, FORMATS[kind][0], options, size=size)

    about = parse(len(data), metadataonly=True)
    rows, width = max(about["rows"] or 0, 0), about["width"] or 0
    limits.check_shape(name, rows, width)
    # A compressed file needs memory for its cells, yet a damaged one may claim any number.
    found = parse(max(len(data), min(4 * rows * width, 100 * len(data))))
    return {**found, "rows": rows}


def _cut_short(name: str) -> InputError:
    return InputError(Fault(name, "is cut short", "Copy or export it again."))


def _check_transport(name: str, data: bytes, used: int) -> None:
    """The format has no count of rows, but only blanks may follow the last one."""
    if len(MEMBER.findall(data)) > 1:
        raise InputError(Fault(name, "holds several data sets", "Export each to its own file."))
    start = OBSERVATIONS.search(data)
    if len(data) % RECORD or not start or data[start.start() + RECORD + used :].strip(b" \0"):
        raise _cut_short(name)


def _column(values: Any, storage: str | None, labels: dict[Any, str] | None) -> Column:
    cells, stored = from_objects(values)
    if storage != "string" and cells.null_count() == len(cells):
        return cells.cast(pl.Float64), None
    if labels:
        present = [value for value in cells.drop_nulls().unique() if value != ""]
        names = {value: labels.get(value) for value in present}
        # Two codes with one label would be merged.
        if present and all(names.values()) and len(set(names.values())) == len(names):
            texts = cells.replace_strict(names, default=None, return_dtype=pl.String)
            return texts, cells.cast(pl.Float64) if cells.dtype.is_numeric() else None
    if storage == "float" and cells.dtype.is_float():
        # Stata's usual type is single precision, in which 25.11 is 25.110000610351562.
        short = cells.cast(pl.Float32).cast(pl.String).cast(pl.Float64)
        cells = cells.zip_with(cells == cells.floor(), short)
    return cells, stored
