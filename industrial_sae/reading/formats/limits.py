"""Limit the size of the inputs, so that a larger one is refused before it can exhaust memory."""

from io import BufferedIOBase
from typing import IO

from industrial_sae.errors import Fault, InputError

GIB = 2**30
MAX_ROWS = 50_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 2_000_000_000
MAX_SHEET_CELLS = 100_000_000
MAX_FILE_BYTES = 8 * GIB
MAX_UNPACKED_BYTES = 2 * GIB
# A small file can describe a vast empty grid: beyond this many cells, it must hold a byte for each.
SPARSE_CELLS = 10_000_000
BLOCK = 2**20
SMALLER = "Keep only the rows and columns that the estimates need."


def check_file(name: str, size: int) -> None:
    """Refuse a file of too many bytes."""
    if size > MAX_FILE_BYTES:
        problem = f"is larger than the limit of {MAX_FILE_BYTES / GIB:g} GiB"
        raise InputError(Fault(name, problem, SMALLER))


def check_shape(name: str, rows: int, columns: int) -> None:
    """Refuse a table of too many rows, columns or cells."""
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(Fault(name, f"has more than the limit of {limit:,} {what}", SMALLER))


def cells_allowed(size: int) -> int:
    """Return how many cells a sheet may span, given its size in bytes."""
    return max(SPARSE_CELLS, size)


def too_sparse(name: str, rows: int, columns: int) -> InputError:
    """Return the error for a sheet that stray cells stretch far beyond its table."""
    problem = f"spans {rows:,} rows by {columns:,} columns, which is too many cells"
    return InputError(Fault(name, problem, "Delete stray cells below and beside the table."))


def count_unpacked(name: str, stream: IO[bytes] | BufferedIOBase, size: int = 0) -> int:
    """Add a stream's length to ``size`` by reading it: a declared size may be false."""
    while block := stream.read(BLOCK):
        size += len(block)
        if size > MAX_UNPACKED_BYTES:
            problem = f"unpacks to more than the limit of {MAX_UNPACKED_BYTES / GIB:g} GiB"
            raise InputError(Fault(name, problem, "Save it as plain CSV or as Parquet."))
    return size
