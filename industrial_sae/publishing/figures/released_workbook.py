"""Read back the full lists of a workbook that this or an earlier version wrote."""

import json
from pathlib import Path
from typing import Any

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.publishing.figures.flags import FLAGS, UNNAMED
from industrial_sae.publishing.sheet_places import HEADER_ROW, INDEX
from industrial_sae.reading.formats.isolation import ParserError, isolated
from industrial_sae.runs.views import KEYS

Sheets = dict[str, list[list[Any]]]
MISMATCH = "it does not match tables.csv"


def read_totals(
    path: Path, table: pl.DataFrame, remedy: str
) -> list[tuple[str | None, pl.DataFrame]]:
    """Each period, the latest first, with its totals and flags. ``table`` is tables.csv."""
    try:
        data = path.read_bytes()
        return _periods(isolated("sheet_rows", data, size=30 * len(data)), table)
    except (OSError, ParserError) as error:
        reason = getattr(error, "strerror", None) or error
    except (LookupError, ValueError, TypeError):
        reason = MISMATCH
    raise InputError(Fault(str(path), f"cannot be read: {reason}", remedy))


def _periods(sheets: Sheets, table: pl.DataFrame) -> list[tuple[str | None, pl.DataFrame]]:
    about, *places = (
        [json.loads(row[0]) for row in sheets[INDEX]] if INDEX in sheets else _index(sheets)
    )
    parts = table.partition_by("variable")
    parts.append(parts[0].with_columns(variable=pl.lit(EMPLOYMENT), total=None, flag=None))
    found, orders = list[list[pl.DataFrame]](), []
    for own, place in zip(parts, places, strict=True):
        header, *rows = sheets[place["sheet"]][HEADER_ROW:]
        orders.append([row[:2] for row in rows])
        # A list that was sorted and saved would put its figures in the wrong cells.
        if len(rows) != len(own) or orders[-1] != orders[0]:
            raise ParserError(MISMATCH)
        columns = dict(zip(header, zip(*rows, strict=True), strict=True))
        latest, *earlier = (
            own.select(KEYS).hstack(_figures(columns, about["flags"], *each))
            for each in place["columns"]
        )
        if ((latest["total"] - own["total"]).abs() > 1e-12 * latest["total"].abs()).any():
            raise ParserError(MISMATCH)
        latest = latest.with_columns(pl.coalesce(own[name], name) for name in ("total", "flag"))
        found.append([latest, *earlier])
    return [
        (None if period in ("", *UNNAMED) else period, pl.concat(own))
        for period, own in zip(about["periods"], zip(*found, strict=True), strict=True)
    ]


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
