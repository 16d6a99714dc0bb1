"""Open a file or a frame as a table."""

import hashlib
from os import PathLike
from pathlib import Path

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.reading.table import Source, Table


def open_table(source: Source, role: str) -> Table:
    if isinstance(source, str | PathLike):
        return _open_file(Path(source))
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if not isinstance(source, pl.DataFrame):
        source = pl.from_pandas(source)
    return Table(role, source)


def _open_file(path: Path) -> Table:
    name = str(path)
    try:
        data = path.read_bytes()
        sha256 = hashlib.sha256(data).hexdigest()
        if data.startswith(b"PAR1"):
            return Table(name, pl.read_parquet(data), sha256=sha256)
        # Text is read as text: type inference would turn the code 0510 into 510.
        return Table(name, pl.read_csv(data, infer_schema=False), first_row=2, sha256=sha256)
    except OSError as error:
        raise InputError(
            Fault(name, f"cannot be read: {error.strerror}", "Check the path.")
        ) from None
    except pl.exceptions.PolarsError as error:
        problem = f"is not a table: {str(error).splitlines()[0]}"
        raise InputError(Fault(name, problem, "Save it as CSV in UTF-8, or Parquet.")) from None
