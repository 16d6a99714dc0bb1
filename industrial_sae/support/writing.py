"""Write files and folders whole or not at all, and keep users' text as text."""

import codecs
import errno
import hashlib
import io
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.support.csv_style import CsvStyle

PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)  # seconds
LONGEST_WAIT = 30  # seconds, for another writer
LOCK, FINISHED = ".lock-", ".finished-"
MOST_SHEET_ROWS, MOST_SHEET_COLUMNS, LONGEST_CELL = 2**20, 2**14, 2**15 - 1  # Excel's limits
FORMULA_START = r"^[=+\-@\t\r]"


def write_csv(frame: pl.DataFrame, path: Path) -> None:
    """Write CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""
    # Notes are for people to read, so their accents are always marked.
    prose = frame.get_column("message", default=pl.Series([""]))
    has_accents = prose.dtype == pl.String and prose.str.contains(r"[^\x00-\x7f]").any()
    with path.open("wb") as file:
        file.write(codecs.BOM_UTF8 if CsvStyle.for_excel or has_accents else b"")
        write_lines(frame, file, with_header=True)


def write_lines(frame: pl.DataFrame, file: BinaryIO, with_header: bool = False) -> None:
    """Add the table's rows to an open CSV file."""
    columns = [_as_plain_text(column) for column in frame.get_columns()]
    headers = _as_plain_text(pl.Series(frame.columns, dtype=pl.String))
    file.flush()  # polars writes past Python's buffer
    plain = pl.DataFrame(dict(zip(headers, columns, strict=True)))
    plain.write_csv(file, include_header=with_header, batch_size=8192)


def _as_plain_text(column: pl.Series) -> pl.Series:
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return column
    text = column.cast(pl.String)
    # Comparing is much quicker than matching, and clears nearly every column.
    suspect = (text < ".").any() or ((text >= "=") & (text < "A")).any()
    return text.str.replace(FORMULA_START, "'$0") if suspect else text


def require_no_input(path: Path, *inputs: Path | None) -> None:
    """Refuse to write over one of the command's own inputs."""
    if path.resolve() in [given.resolve() for given in inputs if given]:
        raise InputError(Fault(str(path), "is one of the inputs", "Choose another name."))


def require_table_name(path: Path, *inputs: Path | None) -> None:
    """Refuse a name that is an input's, or that ends in no format that we write."""
    require_no_input(path, *inputs)
    if path.suffix.lower() not in (".csv", ".txt", ".parquet", ".xlsx"):
        problem = "is not a kind of file that this table is written as"
        raise InputError(Fault(str(path), problem, "End the name in .csv, .parquet or .xlsx."))


def save_table(frame: pl.DataFrame, path: Path) -> None:
    """Write a table as Parquet, as a workbook or as CSV (.csv or .txt), by the end of its name."""
    require_table_name(path)
    with new_file(path) as draft:
        if path.suffix.lower() == ".parquet":
            frame.write_parquet(draft)
        elif path.suffix.lower() == ".xlsx":
            draft.write_bytes(_as_workbook(frame, path))
        else:
            write_csv(frame, draft)


def _as_workbook(frame: pl.DataFrame, path: Path) -> bytes:
    """Return the table as the bytes of a workbook.

    There a label such as 10-19 stays text; Excel would read it from CSV as a date.
    """
    require_sheet_room(path.name, len(frame) + 1, frame.width, "Write it as .csv or .parquet.")
    data = io.BytesIO()
    with new_workbook(data) as book:
        sheet = add_sheet(book)
        sheet.write_row(0, 0, frame.columns, book.add_format({"bold": True}))
        for line, row in enumerate(frame.iter_rows(), 1):
            sheet.write_row(line, 0, row)
        sheet.freeze_panes(1, 0)
        sheet.autofilter(0, 0, len(frame), frame.width - 1)
        sheet.set_column(0, frame.width - 1, 16)
    return data.getvalue()


@contextmanager
def new_workbook(data: io.BytesIO) -> Iterator[Any]:
    """Yield an xlsxwriter workbook, which goes into ``data`` if the block ends well."""
    import xlsxwriter

    book = xlsxwriter.Workbook(data, {"in_memory": True, "nan_inf_to_errors": True})
    yield book
    book.close()


def add_sheet(book: Any, name: str | None = None) -> Any:
    """Add a sheet on which every string is written by ``write_text``."""
    sheet = book.add_worksheet(name)
    sheet.add_write_handler(str, write_text)
    return sheet


def require_sheet_room(name: str, rows: int, columns: int, remedy: str) -> None:
    """Refuse a table that passes Excel's last row or column, where xlsxwriter would cut it."""
    sides = (rows, MOST_SHEET_ROWS, "rows"), (columns, MOST_SHEET_COLUMNS, "columns")
    for needed, most, word in sides:
        if needed > most:
            problem = f"needs {needed:,} {word}, and a sheet of Excel has {most:,}"
            raise InputError(Fault(name, problem, remedy))


def write_text(sheet: Any, line: int, at: int, text: str, style: Any = None) -> int:
    """Write a cell whole and as plain text, even where it looks like a formula or like markup."""
    # xlsxwriter takes a string between <r> and </r> for its own markup.
    text += " " * text.endswith("</r>")
    if len(text.encode("utf-16-le", "replace")) > 2 * LONGEST_CELL:  # as Excel counts
        place = f"sheet '{sheet.name}', row {line + 1}, column {at + 1}"
        problem = f"has a text longer than the {LONGEST_CELL:,} characters that a cell holds"
        raise InputError(Fault(place, problem, f"Shorten the text that begins '{text[:40]}'."))
    return sheet.write_string(line, at, text, style)


def require_unused(folder: Path) -> None:
    """Refuse a folder that holds anything."""
    if folder.is_symlink() or (folder.exists() and (not folder.is_dir() or any(folder.iterdir()))):
        remedy = "Choose a new folder: results are never overwritten."
        raise InputError(Fault(str(folder), "already exists", remedy))


@contextmanager
def new_folder(folder: Path, private: bool = True) -> Iterator[Path]:
    """Yield a draft, renamed to ``folder`` when the block ends well and removed otherwise."""
    with _reporting(folder):
        require_unused(folder)
        target = folder.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        prefix = f".{target.name}.partial-"
        remove_abandoned(target.parent, re.escape(prefix))
        draft = target.with_name(prefix + secrets.token_hex(4))
        # On Windows, such a mode would replace the permissions that colleagues inherit.
        private = private and sys.platform != "win32"
        with _held(draft):
            draft.mkdir(0o700 if private else 0o777)
            try:
                yield draft
                for path in (*draft.rglob("*"), draft):
                    if private:
                        with suppress(OSError):  # some network shares have no modes
                            path.chmod(0o700 if path.is_dir() else 0o600)
                    flush(path)
                with suppress(OSError):
                    target.rmdir()  # succeeds only on an empty folder
                _move(draft, target, lambda: require_unused(folder))
            finally:
                if not _marked(draft, FINISHED).exists():
                    shutil.rmtree(draft, ignore_errors=True)
        flush(target.parent)


@contextmanager
def new_file(path: Path, private: bool = True) -> Iterator[Path]:
    """Yield a draft that replaces ``path`` when the block ends well.

    If the path is a link, the file that it leads to is replaced.
    """
    with _reporting(path):
        target = _file_behind(path)
        prefix = f".{target.name}.partial-"
        remove_abandoned(target.parent, re.escape(prefix))
        draft = target.with_name(prefix + secrets.token_hex(4))
        with _held(draft):
            draft.touch(0o600 if private else 0o666, exist_ok=False)
            try:
                yield draft
                flush(draft)
                _move(draft, target, lambda: None)
            finally:
                if not _marked(draft, FINISHED).exists():
                    draft.unlink(missing_ok=True)


@contextmanager
def one_writer(path: Path, wait: float | None = None, mode: int = 0o644) -> Iterator[None]:
    """Make other processes wait until the block ends, by whatever link they reach this file."""
    import filelock

    with _reporting(path):
        target = _file_behind(path)
        try:
            lock = target.with_name(f".{target.name}.lock")
            with filelock.FileLock(lock, wait or LONGEST_WAIT, mode):
                yield
        except filelock.Timeout:
            remedy = "Nothing was written. Let the other command end, and repeat this one."
            raise InputError(
                Fault(str(path), "is being written by another command", remedy)
            ) from None


def _file_behind(path: Path) -> Path:
    """Return the file that a name leads to, if it may be replaced."""
    # Never the folders behind a link: they may be those of a share that is not connected.
    path.parent.mkdir(parents=True, exist_ok=True)
    target = Path(os.path.realpath(path))
    in_run = any((folder / "estimates.parquet").exists() for folder in target.parents[:2])
    if in_run and target.exists() and target.suffix != ".html":
        raise InputError(Fault(str(path), "is part of a stored run", "Choose another name."))
    if os.path.lexists(target) and not (target.is_file() or target.is_dir()):
        raise InputError(Fault(str(path), "is not an ordinary file", "Choose another name."))
    return target


def _move(draft: Path, target: Path, require_free: Callable[[], None]) -> None:
    """Give a draft its name, with retries, since virus scanners hold new files for a moment.

    Finished work is kept, whatever happens.
    """
    for pause in (*PAUSES, None):
        try:
            draft.replace(target) if draft.is_file() else draft.rename(target)
            return
        except OSError as error:
            require_free()  # another process may have got there first
            if isinstance(error, IsADirectoryError):
                raise
            if pause is None:
                _marked(draft, FINISHED).touch()
                problem = f"is finished, but cannot be given its name: {error.strerror}"
                remedy = f"Close what has it open, and rename {draft} to it."
                raise InputError(Fault(str(target), problem, remedy)) from None
            time.sleep(pause)


def _marked(draft: Path, mark: str) -> Path:
    return draft.with_name(mark.join(draft.name.rsplit(".partial-", 1)))


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.ComputeError) as error:  # polars wraps a failed write
        problem = f"cannot be written: {getattr(error, 'strerror', None) or error}"
        remedy = "Nothing was kept. Check the path, its permissions and the free space."
        raise InputError(Fault(str(path), problem, remedy)) from None


def sha256_of(path: Path) -> str:
    """Return the hash by which a manifest knows a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def flush(path: Path) -> None:
    """Flush a file or folder to disk where the system can, so that a full or failing disk shows."""
    try:
        handle = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO) and not path.is_dir():
            raise


@contextmanager
def _held(draft: Path) -> Iterator[bool]:
    """Lock a file beside the draft, if that can be. The system frees it when its process dies."""
    lock, locked = _marked(draft, LOCK), False
    try:
        with lock.open("ab") as file:
            with suppress(OSError):
                if sys.platform == "win32":
                    import msvcrt

                    msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
                else:
                    import fcntl

                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                locked = True
            yield locked
    finally:
        if not draft.exists() or _marked(draft, FINISHED).exists():
            with suppress(OSError):
                lock.unlink()


def remove_abandoned(parent: Path, prefix: str) -> None:
    """Remove the drafts that killed processes left behind, since they hold microdata."""
    for draft in list(parent.iterdir()):
        if re.match(prefix, draft.name):
            with suppress(OSError), _held(draft) as abandoned:
                if abandoned and not _marked(draft, FINISHED).exists():
                    shutil.rmtree(draft) if draft.is_dir() else draft.unlink()
