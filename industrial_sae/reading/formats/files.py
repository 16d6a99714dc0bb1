"""Open a file or a frame as a table, going by what it holds and not by its name."""

import gzip
import hashlib
import re
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from io import BytesIO
from os import PathLike, fsdecode
from pathlib import Path

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.reading.formats import limits
from industrial_sae.reading.formats.delimited import open_delimited
from industrial_sae.reading.formats.frames import open_frame, open_parquet
from industrial_sae.reading.formats.statistical import open_statistical, statistical_format
from industrial_sae.reading.formats.workbooks import OLE, ZIP, open_workbook
from industrial_sae.reading.table import ReadHints, Source, Table

GZIP = b"\x1f\x8b"
FOREIGN = {
    "a PDF document": rb"%PDF-",
    "an RTF document": rb"\{\\rtf",
    "a compressed archive": rb"7z\xbc\xaf|Rar!\x1a|\xfd7zXZ|BZh\d1AY|\x28\xb5\x2f\xfd|\x1f\x8b",
    "an Arrow file": rb"ARROW1",
    "an SQLite database": rb"SQLite format 3",
    "an R data file": rb"RD[XA]\d\n|X\n\x00\x00",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
}
RESAVE = "Save the table as CSV, xlsx or Parquet."


def open_table(source: Source, request: ReadHints) -> Table:
    """Open the table in a file or frame. Whatever goes wrong becomes an error that names it."""
    name = request.role
    try:
        if not isinstance(source, str | PathLike):
            return open_frame(source, request)
        name = fsdecode(source)
        data = _read(name)
        with ThreadPoolExecutor(1) as pool:
            digest = pool.submit(hashlib.sha256, data)
            return replace(_open_bytes(name, data, request), sha256=digest.result().hexdigest())
    except InputError:
        raise
    except MemoryError:
        raise InputError(Fault(name, "does not fit in memory", limits.SMALLER)) from None
    # Parsers raise all manner of things on damaged input, and a panic is not an Exception.
    except (Exception, pl.exceptions.PanicException) as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        remedy = "Check that it is whole and undamaged, or export it again."
        raise InputError(Fault(name, f"cannot be read as a table: {reason}", remedy)) from error


def _read(name: str) -> bytes:
    path = Path(name)
    try:
        if path.is_dir():
            raise InputError(Fault(name, "is a folder", "Give the path of the table's file."))
        limits.check_file(name, path.stat().st_size)
        if path.is_file():
            return path.read_bytes()
        # A pipe has no size to check beforehand.
        with path.open("rb") as stream, BytesIO() as held:
            while block := stream.read(limits.BLOCK):
                held.write(block)
                limits.check_file(name, held.tell())
            return held.getvalue()
    except OSError as error:
        remedy = "Check the path."
        if isinstance(error, PermissionError):
            remedy = "Check that you may read it, and close it if it is open in Excel."
        raise InputError(Fault(name, f"cannot be read: {error.strerror}", remedy)) from None


def _open_bytes(name: str, data: bytes, request: ReadHints) -> Table:
    if data.startswith(GZIP):
        data = _gunzip(name, data)
    if data.startswith(b"PAR1") and b"\0" in data:
        return open_parquet(name, data, request)
    if data.startswith((ZIP, OLE)):
        return open_workbook(name, data, request)
    if kind := statistical_format(data):
        return open_statistical(name, data, kind, request)
    for what, magic in FOREIGN.items():
        if re.match(magic, data):
            raise InputError(Fault(name, f"is {what}, not a table that can be read", RESAVE))
    return open_delimited(name, data, request)


def _gunzip(name: str, data: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=BytesIO(data)) as stream:
            size = limits.count_unpacked(name, stream)
            stream.seek(0)
            return stream.read(size)
    except (OSError, EOFError, zlib.error):
        problem = "is a gzip file that is cut short or damaged"
        raise InputError(Fault(name, problem, "Copy or compress it again.")) from None
