"""The largest inputs that are read, and a child process that holds a native parser to them."""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from io import BufferedIOBase
from pathlib import Path
from typing import IO, Any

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


LARGE = 2**24  # after a file of this size the child is ended, to give its memory back
_children: dict[int, subprocess.Popen[bytes]] = {}  # by parent: a fork must not share one
_lock = threading.Lock()


class ParserError(Exception):
    """The parser refused the file, or died of it."""


def isolated(job: str, *arguments: Any, size: int) -> Any:
    """Run a job of worker.py in the child process, for a file that unpacks to ``size`` bytes."""
    with _lock:
        child = _child()
        assert child.stdin and child.stdout
        worked = False
        try:
            pickle.dump((job, arguments, 2 * GIB + 40 * size, 60 + size / 1e5), child.stdin)
            child.stdin.flush()
            succeeded, answer = pickle.load(child.stdout)
            worked = True
        except (OSError, EOFError, pickle.UnpicklingError):
            raise ParserError("it is damaged, or spans too many cells") from None
        finally:
            if not worked or size > LARGE:
                _end_child()
    if not succeeded:
        raise ParserError(answer)
    return answer


def _child() -> subprocess.Popen[bytes]:
    child = _children.get(os.getpid())
    if child is None or child.poll() is not None:
        _end_child()
        paths = os.pathsep.join(filter(None, map(str, sys.path)))
        child = _children[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        )
    return child


@atexit.register
def _end_child() -> None:
    if child := _children.pop(os.getpid(), None):
        child.kill()
        with suppress(OSError), child:  # closes the pipes and waits
            pass
