"""Write files and folders whole or not at all, and keep users' text as text."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import polars as pl

from industrial_sae.errors import Fault, InputError

FORMULA_START = r"^[=+\-@\t\r]"


def write_csv(frame: pl.DataFrame, path: Path) -> None:
    """An apostrophe goes before any text that a spreadsheet would run as a formula."""
    columns = [_as_plain_text(column) for column in frame.get_columns()]
    headers = _as_plain_text(pl.Series(frame.columns, dtype=pl.String))
    with path.open("wb") as file:
        pl.DataFrame(dict(zip(headers, columns, strict=True))).write_csv(file)


def _as_plain_text(column: pl.Series) -> pl.Series:
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return column
    text = column.cast(pl.String)
    # Comparing is much quicker than matching, and clears nearly every column.
    suspect = (text < ".").any() or ((text >= "=") & (text < "A")).any()
    return text.str.replace(FORMULA_START, "'$0") if suspect else text


def require_no_input(path: Path, *inputs: Path | None) -> None:
    if path.resolve() in [given.resolve() for given in inputs if given]:
        raise InputError(Fault(str(path), "is one of the inputs", "Choose another name."))


def require_table_name(path: Path, *inputs: Path | None) -> None:
    require_no_input(path, *inputs)
    if path.suffix.lower() not in (".csv", ".txt", ".parquet"):
        problem = "is not a kind of file that this table is written as"
        raise InputError(Fault(str(path), problem, "End the name in .csv or .parquet."))


def save_table(frame: pl.DataFrame, path: Path) -> None:
    """As Parquet if the name ends so, and as CSV if it ends in .csv or .txt."""
    require_table_name(path)
    with new_file(path) as draft:
        if path.suffix.lower() == ".parquet":
            frame.write_parquet(draft)
        else:
            write_csv(frame, draft)


def require_unused(folder: Path) -> None:
    if folder.is_symlink() or (folder.exists() and (not folder.is_dir() or any(folder.iterdir()))):
        remedy = "Choose a new folder: results are never overwritten."
        raise InputError(Fault(str(folder), "already exists", remedy))


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """A private draft, renamed to ``folder`` when the block ends well and removed otherwise."""
    with _reporting(folder):
        require_unused(folder)
        target = folder.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        prefix = f".{target.name}.partial-"
        _remove_abandoned(target.parent, prefix)
        draft = Path(tempfile.mkdtemp(prefix=prefix, dir=target.parent))
        try:
            with _held(draft):
                yield draft
                for path in (*draft.rglob("*"), draft):
                    path.chmod(0o700 if path.is_dir() else 0o600)
                    flush(path)
                with suppress(OSError):
                    target.rmdir()  # succeeds only on an empty folder
                try:
                    draft.rename(target)
                except OSError:
                    require_unused(folder)  # another process got there first
                    raise
            flush(target.parent)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """A private draft that replaces ``path`` when the block ends well."""
    with _reporting(path):
        _protect_runs(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        handle, name = tempfile.mkstemp(prefix=f".{path.name}.partial-", dir=path.parent)
        os.close(handle)
        draft = Path(name)
        try:
            yield draft
            flush(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _protect_runs(path: Path) -> None:
    in_run = any((folder / "estimates.parquet").exists() for folder in path.resolve().parents[:2])
    if in_run and path.exists() and path.suffix != ".html":
        raise InputError(Fault(str(path), "is part of a stored run", "Choose another name."))


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.ComputeError) as error:  # polars wraps a failed write
        problem = f"cannot be written: {getattr(error, 'strerror', None) or error}"
        remedy = "Nothing was kept. Check the path, its permissions and the free space."
        raise InputError(Fault(str(path), problem, remedy)) from None


def flush(path: Path) -> None:
    if path.is_dir() and sys.platform == "win32":
        return
    handle = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


@contextmanager
def _held(draft: Path) -> Iterator[bool]:
    """Lock a draft, if it can be locked. The system frees the lock when its process dies."""
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    handle, locked = os.open(draft, os.O_RDONLY), False
    try:
        with suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            locked = True
        yield locked
    finally:
        os.close(handle)


def _remove_abandoned(parent: Path, prefix: str) -> None:
    """A killed process leaves its draft behind, with microdata in it."""
    for draft in parent.iterdir():
        if draft.name.startswith(prefix):
            with suppress(OSError):
                # An empty one may be so new that its owner has yet to lock it.
                if any(draft.iterdir()):
                    with _held(draft) as abandoned:
                        if abandoned:
                            shutil.rmtree(draft)
