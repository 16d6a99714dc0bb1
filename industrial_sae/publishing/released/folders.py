"""Read back the folders that publish wrote before, and that are public now."""

import codecs
import hashlib
import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile, ZipFile

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.publishing.marks import FLAGS, HEADER_ROW, INDEX, RAISED, SHOWN, UNNAMED
from industrial_sae.publishing.tables.table import AREAS, YEARBOOK, Axes, Recipe
from industrial_sae.reading.formats.limits import ParserError, isolated
from industrial_sae.reading.periods import may_be_one
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import match_name
from industrial_sae.runs.record import RunRecord
from industrial_sae.support.writing import FORMULA_START
from industrial_sae.survey.names import ALL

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
    """Refuse a damaged archive: the parser passes over its checksums, and over a missing part."""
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
    """Read each period's rows from the workbook, the latest first.

    ``table`` is tables.csv, which has the latest period's errors.
    """
    parts = table.partition_by("variable")
    blank = {name: pl.lit(None, kind) for name, kind in SHOWN.items()}
    parts.append(parts[0].with_columns(variable=pl.lit(EMPLOYMENT), **blank))
    by_variable, orders = list[list[pl.DataFrame]](), []
    with _refusing(book.path, remedy):
        for part, place in zip(parts, book.places, strict=True):
            header, *rows = book.sheets[place["sheet"]][HEADER_ROW:]
            orders.append([row[: len(axes.names)] for row in rows])
            # A list that was sorted and saved would put its figures in the wrong cells.
            if len(rows) != len(part) or orders[-1] != orders[0]:
                raise ParserError(MISMATCH)
            columns = dict(zip(header, zip(*rows, strict=True), strict=True))
            latest, *earlier = (
                part.with_columns(**blank).with_columns(
                    _figures(columns, book.about["flags"], *headers)
                )
                for headers in place["columns"]
            )
            if ((latest["total"] - part["total"]).abs() > 1e-12 * latest["total"].abs()).any():
                raise ParserError(MISMATCH)
            latest = part.with_columns(
                pl.coalesce(name, latest[name]) for name in ("total", "flag")
            )
            by_variable.append([latest, *earlier])
    return [pl.concat(of_period) for of_period in zip(*by_variable, strict=True)]


def _figures(
    columns: dict[str, tuple[Any, ...]], flags: dict[str, str], total: str, flag: str = ""
) -> pl.DataFrame:
    """Read one period's totals and flags. Any text among the totals is a symbol."""
    totals = [None if isinstance(value, str) else float(value) for value in columns[total]]
    words = [flags.get(word) for word in columns[flag]] if flag else [None] * len(totals)
    return pl.DataFrame({"total": totals, "flag": words}, {"total": pl.Float64, "flag": pl.String})


def _index(sheets: Sheets) -> list[dict[str, Any]]:
    """Rebuild the index of a workbook that has none.

    Such a workbook has only the lists, in English, and then its legend.
    """
    places, periods = list[dict[str, Any]](), list[str]()
    for name in list(sheets)[:-1]:
        header = sheets[name][HEADER_ROW]
        totals = [text for text in header if str(text).startswith("Total")]
        flags = [text for text in header if str(text).startswith("Flag")]
        periods = [text.removeprefix("Total").strip() for text in totals]
        columns = [[total, *flags[at : at + 1]] for at, total in enumerate(totals)]
        places.append({"sheet": name, "columns": columns})
    return [{"periods": periods, "flags": {flag: flag for flag in FLAGS}}, *places]


REMEDY = "Give a folder that publish wrote, with its files as they were."
READ_BACK = ("tables.csv", "quality.csv")
DAMAGED = "is cut short, or is not as publish wrote it"


@dataclass(frozen=True)
class Origin:
    """What a folder records of how one period's table was made. None of it is confidential."""

    levels: list[list[Recipe]]
    run: str | None = None  # its id; None in a folder from before that was recorded
    after: Sequence[str | None] = ()  # the runs behind the releases that it was protected against
    key: str | None = None  # under noise, the edition of the key
    status: str | None = None
    blur: str | None = None  # in a blurred revision, a check on its secret
    classification: str | None = None
    is_recoded: bool = False  # it blurred the firms that another classification's table would show


@dataclass(frozen=True, eq=False)
class Released:
    """A release is one period's table as it was published. A hidden cell has no total."""

    folder: str
    period: str | None
    axes: Axes
    origin: Origin
    table: pl.DataFrame  # its keys, and the columns of SHOWN
    is_main: bool  # an earlier period has only totals, and only for the main one's rows
    digests: Mapping[str, str]  # of the folder's CSV files; earlier versions kept none
    groups: Reader | None = None  # its groups by id, where an archive has kept them

    def is_revised_by(self, run: RunRecord) -> bool:
        """Say whether a run's table has the same cells: its period, and no other classification."""
        named = {self.origin.classification, run.settings.classification} - {None}
        return self.is_of(run.settings.period) and len(named) < 2

    def is_of(self, period: str | None) -> bool:
        """Return whether the release may be of this period.

        Where a period is unknown, or is part of the other, it is safer to take them for one.
        """
        return may_be_one(self.period, period)

    def unmatched(self, variables: Sequence[str]) -> list[str]:
        """List the release's variables that are neither among these nor employment."""
        names = self.table["variable"].unique(maintain_order=True).to_list()
        known = {match_name(name, names) for name in (*variables, EMPLOYMENT)}
        return [name for name in names if name not in known]

    def of_variable(self, name: str) -> pl.DataFrame:
        """Return one variable's rows, however the release spells its name."""
        spelling = match_name(name, self.table["variable"].unique().to_list())
        return self.table.filter(pl.col("variable").eq_missing(spelling))


def read_released(folder: Path) -> list[Released]:
    """Read a public folder's table of each period, the latest first.

    The workbook adds employment to tables.csv, and may hold earlier periods too.
    """
    path = folder / "tables.csv"
    data, book = _content(path), read_workbook(folder / "tables.xlsx", REMEDY)
    digests = book.about.get("digests", {})
    text = _checked_table(path, data, digests)
    by, nested = book.about.get("by"), book.about.get("nested", ())
    axes = Axes(tuple(by), False, tuple(nested)) if by else YEARBOOK
    table = _typed(text, axes, path)
    recorded: list[dict[str, Any]] = book.about.get("origins") or [
        {"levels": _yearbook_of(table, folder)} for _ in book.about["periods"]
    ]
    tables = period_tables(book, table, axes, REMEDY)
    releases = list[Released]()
    for period, record, rows in zip(book.about["periods"], recorded, tables, strict=True):
        origin = Origin(**record)
        if axes.is_yearbook:  # whose sectors may have had another name then
            level = pl.when(pl.col("activity_level") != ALL).then(
                pl.lit(origin.levels[0][0]["name"])
            )
            rows = rows.with_columns(activity_level=level.otherwise(pl.lit(ALL)))
        named = None if period in ("", *UNNAMED) else period
        releases.append(Released(str(folder), named, axes, origin, rows, not releases, digests))
    return releases


def _yearbook_of(table: pl.DataFrame, folder: Path) -> list[list[Recipe]]:
    """Infer the levels of a folder that records none. Its sectors are known only by name."""
    levels = set(table["activity_level"]) - {ALL}
    if len(levels) != 1:
        raise InputError(Fault(str(folder / "tables.csv"), "does not have one grouping", REMEDY))
    return [[{"name": levels.pop()}], [{"name": name, "key": name} for name in AREAS]]


def digests_in(folder: Path) -> dict[str, str]:
    """Return the digests that the workbook keeps of the files beside it, so that damage shows."""
    return {name: _digest(_content(folder / name)) for name in READ_BACK}


def read_public_tables(latest: Released) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Read all the columns of a folder's tables.csv and quality.csv, as text."""
    paths = [Path(latest.folder, name) for name in READ_BACK]
    table, quality = (_checked_table(path, _content(path), latest.digests) for path in paths)
    # Without a digest, a cut between two rows shows in a late indicator that every variable has.
    needed = {("error_raised_share", name) for name in table["variable"].unique()}
    if not needed <= {row[:2] for row in quality.rows()}:
        raise InputError(Fault(str(paths[1]), DAMAGED, REMEDY))
    return table, quality


def _content(path: Path) -> bytes:
    """Read a text file's bytes, without what an editor or a transfer may add to them."""
    try:
        return path.read_bytes().removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
    except OSError as error:
        raise InputError(Fault(str(path), f"cannot be read: {error.strerror}", REMEDY)) from None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data.rstrip(b"\n")).hexdigest()


def _checked_table(path: Path, data: bytes, digests: Mapping[str, str]) -> pl.DataFrame:
    """Parse a CSV file as text. It must match its digest, or without one end in a whole row."""
    if _digest(data) == digests[path.name] if path.name in digests else data.endswith(b"\n"):
        with suppress(pl.exceptions.PolarsError):
            table = pl.read_csv(data, infer_schema=False)
            escaped = f"^'({FORMULA_START[1:]})"
            table.columns = pl.Series(table.columns).str.replace(escaped, "$1").to_list()
            return table.with_columns(pl.all().str.replace(escaped, "$1"))
    raise InputError(Fault(str(path), DAMAGED, REMEDY))


def _typed(text: pl.DataFrame, axes: Axes, path: Path) -> pl.DataFrame:
    """Give tables.csv its types, and add the columns that earlier versions did not write."""
    later = [name for name in ("lower", "upper", "rounded_to", RAISED) if name not in text]
    levels = {
        f"{name}_level": pl.when(pl.col(name) == ALL).then(pl.lit(ALL)).otherwise(pl.lit(name))
        for name in ([] if axes.is_yearbook else axes.names)
    }
    try:
        table = text.with_columns(**levels, **dict.fromkeys(later, pl.lit(None, pl.String)))
        return table.with_columns(pl.col(RAISED) == "true").select(*axes.keys, *SHOWN).cast(SHOWN)
    except pl.exceptions.PolarsError:
        raise InputError(Fault(str(path), DAMAGED, REMEDY)) from None
