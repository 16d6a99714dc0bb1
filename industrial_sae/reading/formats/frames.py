"""Read typed tables: polars and pandas frames, and Parquet."""

import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal
from io import BytesIO
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.reading.body import RawCells, tidy
from industrial_sae.reading.formats import limits
from industrial_sae.reading.table import ReadHints, Table

LONG = 100_000  # rows
EXACT = 2**53  # the largest integer that a float is sure to hold
Column = tuple[pl.Series, pl.Series | None]  # the cells, and any numbers stored among text


def open_frame(source: Any, request: ReadHints) -> Table:
    """Open a polars or pandas frame as a table. A named pandas index counts as a column."""
    name = request.role
    if isinstance(source, pl.LazyFrame):
        source = source.head(limits.MAX_ROWS + 1).collect()
    if isinstance(source, pl.DataFrame):
        return _open_polars(name, source, "polars frame", request)
    pandas = sys.modules.get("pandas")  # loaded already, if this is one of its frames
    if pandas is None or not isinstance(source, pandas.DataFrame):
        problem = f"is of type {type(source).__name__}, which is not a table"
        raise InputError(Fault(name, problem, "Give a path, or a polars or pandas DataFrame."))
    limits.check_shape(name, *source.shape)
    header = [_heading(label) for label in source.columns]
    columns = [_from_pandas(source.iloc[:, at]) for at in range(len(header))]
    for level, label in reversed(list(enumerate(source.index.names))):
        if label is not None:
            header.insert(0, _heading(label))
            columns.insert(0, _from_pandas(source.index.get_level_values(level).to_series()))
    return tidy(grid_of(name, header, columns, "pandas frame"), request)


def open_parquet(name: str, data: bytes, request: ReadHints) -> Table:
    """Open a Parquet file as a table, or refuse it unread if it is cut short or too large."""
    if not data.endswith(b"PAR1"):
        raise InputError(Fault(name, "is a Parquet file that is cut short", "Copy it again."))
    file = parquet_file(data)
    limits.check_shape(name, file.metadata.num_rows, len(file.schema_arrow))
    file = parquet_file(data, _repetitive(file.metadata))
    schema, rows = file.schema_arrow, file.metadata.num_rows
    indexes = [  # of pandas: consecutive numbers, which are not stored
        pl.Series(str(index["name"]), np.array(numbers))
        for index in reversed((schema.pandas_metadata or {}).get("index_columns", ()))
        if isinstance(index, dict) and index["name"]
        if len(numbers := range(index["start"], index["stop"], index["step"])) == rows
    ]
    if not any(map(_needs_pandas, schema)):
        # A group of rows at a time, so that Arrow never holds a second copy of the whole.
        groups = [
            pl.DataFrame(_valid(file.read_row_group(at))) for at in range(file.num_row_groups)
        ]
        frame = pl.concat(groups or [pl.DataFrame(schema.empty_table())], rechunk=True)
        del groups
        return _open_polars(name, pl.DataFrame([*indexes, *frame]), "Parquet", request)
    import pandas as pd

    table = _valid(file.read())
    odd = pd.read_parquet(BytesIO(data), columns=[f.name for f in table.schema if _needs_pandas(f)])
    columns = [
        _from_pandas(odd.reset_index()[field.name])
        if _needs_pandas(field)
        else _from_polars(pl.Series(column))
        for field, column in zip(table.schema, table.columns, strict=True)
    ]
    header = [*(index.name for index in indexes), *table.column_names]
    return tidy(grid_of(name, header, [*map(_from_polars, indexes), *columns], "Parquet"), request)


def _valid(table: Any) -> Any:
    table.validate(full=True)
    return table


def parquet_file(data: bytes, as_categories: Sequence[str] = ()) -> Any:
    """Open Parquet with Arrow, which refuses a damaged file where polars may abort the process."""
    from pyarrow import BufferReader, parquet

    return parquet.ParquetFile(BufferReader(data), read_dictionary=list(as_categories))


def _repetitive(about: Any) -> list[str]:
    """Return the long text columns of few values, which are far quicker to read as categories."""
    group = about.row_group(0) if about.num_rows > LONG else None
    columns = map(group.column, range(group.num_columns)) if group else ()
    return [
        column.path_in_schema
        for column in columns
        if column.physical_type == "BYTE_ARRAY"
        and column.total_uncompressed_size < 3 * column.num_values
    ]


def _needs_pandas(field: Any) -> bool:
    """Return whether a type needs pandas: periods and the like, and times with an offset."""
    extension = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    extension = getattr(field.type, "extension_name", extension)
    return extension.startswith("pandas.") or bool(getattr(field.type, "tz", None))


def grid_of(name: str, header: list[str], columns: list[Column], kind: str) -> RawCells:
    """Lay typed columns out as a grid, and keep beside it the numbers stored among text."""
    frame = pl.DataFrame({str(at): cells for at, (cells, _) in enumerate(columns)})
    stored = {at: numbers for at, (_, numbers) in enumerate(columns) if numbers is not None}
    return RawCells(name, header, frame, stored=stored, understood={"format": kind})


def shortest(numbers: pl.Series) -> pl.Series:
    """Write numbers as text, and whole ones as 12 and not 12.0."""
    return numbers.cast(pl.String).str.strip_suffix(".0")


def from_objects(objects: Iterable[Any]) -> Column:
    """Make a column from Python values of any types, mixed or not."""
    values = [_plain(value) for value in objects]
    kinds = {type(value) for value in values} - {type(None)}
    if kinds <= {str}:
        return pl.Series(values, dtype=pl.String), None
    if kinds == {bool}:
        return pl.Series(values, dtype=pl.Boolean), None
    if kinds == {int} and all(value is None or abs(value) < 2**63 for value in values):
        whole = pl.Series(values, dtype=pl.Int64)
        return whole.cast(pl.Float64) if (whole.abs() <= EXACT).all() else whole, None
    # An integer too long for a float stays as its digits.
    fitting = [
        v if type(v) is float or (type(v) is int and abs(v) <= EXACT) else None for v in values
    ]
    numbers = pl.Series(fitting, dtype=pl.Float64)
    if numbers.null_count() == values.count(None):
        return numbers, None
    texts = pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)
    if numbers.null_count() == len(numbers):
        return texts, None
    return shortest(numbers).zip_with(numbers.is_not_null(), texts), numbers


def _plain(value: Any) -> Any:
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, np.floating):
        value = float(str(value))  # so that a single-precision 25.11 stays 25.11
    elif isinstance(value, np.integer | np.bool_):
        return value.item()
    elif isinstance(value, Decimal):
        whole = value.is_finite() and value.adjusted() < 40 and value == value.to_integral_value()
        value = int(value) if whole else float(value)
    elif isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("cp1252", "replace")
    if isinstance(value, float):
        return None if value != value else value
    return str(value.to_list() if isinstance(value, pl.Series) else value)


def _heading(label: Any) -> str:
    if isinstance(label, tuple):
        return " ".join(filter(None, map(_heading, label)))
    value = _plain(label)
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)


def _is_opaque(dtype: pl.DataType) -> bool:
    return dtype.is_nested() or isinstance(dtype, pl.Object | pl.Binary | pl.Null)


def _from_polars(column: pl.Series) -> Column:
    return from_objects(column.to_list()) if _is_opaque(column.dtype) else (column, None)


def _open_polars(name: str, frame: pl.DataFrame, kind: str, request: ReadHints) -> Table:
    limits.check_shape(name, *frame.shape)
    if any(map(_is_opaque, frame.dtypes)):
        columns = [_from_polars(column) for column in frame]
        return tidy(grid_of(name, frame.columns, columns, kind), request)
    return tidy(RawCells(name, frame.columns, frame, understood={"format": kind}), request)


def _from_pandas(column: Any) -> Column:
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        cells, numbers = _from_pandas(column.cat.categories.to_series())
        codes = pl.Series(column.cat.codes.to_numpy(np.int64)).replace(-1, None)
        return cells.gather(codes), None if numbers is None else numbers.gather(codes)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    typed = column.dtype.kind in "iufbM" or isinstance(column.dtype, pd.StringDtype)
    if typed and not isinstance(column.dtype, pd.SparseDtype):
        return _from_polars(pl.from_pandas(column.to_frame("cells")).to_series())
    values = column.to_numpy(object, copy=True)
    values[column.isna().to_numpy(bool)] = None
    return from_objects(values)
