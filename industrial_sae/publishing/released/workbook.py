"""Read back the full lists of a workbook that this or an earlier version wrote."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile, ZipFile

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.publishing.marks import FLAGS, SHOWN
from industrial_sae.publishing.sheet_places import HEADER_ROW, INDEX
from industrial_sae.publishing.tables.table import Axes
from industrial_sae.reading.formats.isolation import ParserError, isolated

Sheets = dict[str, list[list[Any]]]
MISMATCH = "it does not match tables.csv"


class Workbook(NamedTuple):
    """A published workbook's sheets, with its own account of where each table stands."""

    path: Path
    sheets: Sheets
    about: dict[str, Any]  # its periods, the latest first; their origins; the words for the flags
    places: list[dict[str, Any]]  # [variable] its sheet, and each period's columns there


def read_workbook(path: Path, remedy: str) -> Workbook:
    """Open a published workbook, or refuse it with the given remedy."""
    with _refusing(path, remedy):
        data = path.read_bytes()
        sheets = isolated("sheet_rows", data, size=30 * len(data))
        _require_whole(data)
        entries = [json.loads("".join(row)) for row in sheets.get(INDEX, ())]
        about, *places = entries or _index(sheets)
        return Workbook(path, sheets, about, places)


def _require_whole(data: bytes) -> None:
    """The parser passes over the archive's checksums, and over a part that it cannot find."""
    with suppress(BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError):
        if ZipFile(BytesIO(data)).testzip() is None:
            return
    raise ParserError("it is damaged")


@contextmanager
def _refusing(path: Path, remedy: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ParserError, LookupError, ValueError, TypeError) as error:
        is_told = isinstance(error, OSError | ParserError)
        reason = (getattr(error, "strerror", None) or error) if is_told else MISMATCH
        raise InputError(Fault(str(path), f"cannot be read: {reason}", remedy)) from None


def period_tables(
    book: Workbook, table: pl.DataFrame, axes: Axes, remedy: str
) -> list[pl.DataFrame]:
    """Each period's rows, the latest first.

    ``table`` is tables.csv, which has that one's errors.
    """
    parts = table.partition_by("variable")
    blank = {name: pl.lit(None, kind) for name, kind in SHOWN.items()}
    parts.append(parts[0].with_columns(variable=pl.lit(EMPLOYMENT), **blank))
    found, orders = list[list[pl.DataFrame]](), []
    with _refusing(book.path, remedy):
        for own, place in zip(parts, book.places, strict=True):
            header, *rows = book.sheets[place["sheet"]][HEADER_ROW:]
            orders.append([row[: len(axes.names)] for row in rows])
            # A list that was sorted and saved would put its figures in the wrong cells.
            if len(rows) != len(own) or orders[-1] != orders[0]:
                raise ParserError(MISMATCH)
            columns = dict(zip(header, zip(*rows, strict=True), strict=True))
            latest, *earlier = (
                own.with_columns(**blank).with_columns(
                    _figures(columns, book.about["flags"], *each)
                )
                for each in place["columns"]
            )
            if ((latest["total"] - own["total"]).abs() > 1e-12 * latest["total"].abs()).any():
                raise ParserError(MISMATCH)
            latest = own.with_columns(pl.coalesce(name, latest[name]) for name in ("total", "flag"))
            found.append([latest, *earlier])
    return [pl.concat(own) for own in zip(*found, strict=True)]


def _figures(
    columns: dict[str, tuple[Any, ...]], flags: dict[str, str], total: str, flag: str = ""
) -> pl.DataFrame:
    """Any text among the totals is a symbol."""
    totals = [None if isinstance(value, str) else float(value) for value in columns[total]]
    words = [flags.get(word) for word in columns[flag]] if flag else [None] * len(totals)
    return pl.DataFrame({"total": totals, "flag": words}, {"total": pl.Float64, "flag": pl.String})


def _index(sheets: Sheets) -> list[dict[str, Any]]:
    """For a workbook without one, which has only the lists, in English, and then its legend."""
    places, periods = list[dict[str, Any]](), list[str]()
    for name in list(sheets)[:-1]:
        header = sheets[name][HEADER_ROW]
        totals = [text for text in header if str(text).startswith("Total")]
        flags = [text for text in header if str(text).startswith("Flag")]
        periods = [text.removeprefix("Total").strip() for text in totals]
        columns = [[total, *flags[at : at + 1]] for at, total in enumerate(totals)]
        places.append({"sheet": name, "columns": columns})
    return [{"periods": periods, "flags": {flag: flag for flag in FLAGS}}, *places]
