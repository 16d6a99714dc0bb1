"""Nested records of arrays as the rows of one table, and back. Needs no numba.

Each row is a record, a list, a text or an array, named by its path.
"""

from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from industrial_sae.runs.views import OF_NO_VARIABLE, PARAMETERS_SCHEMA
from industrial_sae.support.types import Integers
from industrial_sae.survey.sizes import Classes

SAME, LIST, TEXT, NOTHING = "same as", "list", "text", "nothing"


ROOT = "fit"
Row = tuple[str, str, list[int], bytes]


class Record(NamedTuple):
    """What a folder calls one class of the code, and its fields."""

    name: str
    kind: type
    fields: str  # in the order in which the class has them


class Places(NamedTuple):
    """Where units lie in the directory, which all variables share."""

    sampled: Integers  # [n] each sampled unit's row
    selection: Classes  # [row] as the run read its design
    earlier: NDArray[np.int32]  # [row] its row in the previous run, if it was alike there; or -1


PLACES = [Record("Places", Places, "sampled selection earlier")]


def places_table(places: Places) -> pl.DataFrame:
    """Return the rows of the table of parameters that belong to no variable."""
    return packed(OF_NO_VARIABLE, places, PLACES, {})


def read_places(parameters: pl.DataFrame) -> Places:
    """Read back the places that ``places_table`` wrote."""
    return unpacked(parameters, OF_NO_VARIABLE, PLACES, {})


def packed(
    variable: str, thing: Any, records: Sequence[Record], given: dict[str, Any]
) -> pl.DataFrame:
    """Write nested records as rows of the table of parameters.

    ``records`` are the classes that ``thing`` may hold, and the ``given`` values are only named.
    """
    seen = {id(value): name for name, value in given.items()}
    names, kinds, shapes, data = zip(
        *_rows(thing, ROOT, {record.kind: record for record in records}, seen), strict=True
    )
    # Polars builds a column of lists slowly from Python's, so the shapes go in as text.
    shape = pl.Series([" ".join(map(str, shape)) for shape in shapes]).str.extract_all(r"\d+")
    return pl.DataFrame(
        [[variable] * len(names), names, kinds, shape, data], PARAMETERS_SCHEMA, orient="col"
    )


def unpacked(
    parameters: pl.DataFrame, variable: str, records: Sequence[Record], given: dict[str, Any]
) -> Any:
    """Read back one variable's records from the rows that ``packed`` wrote."""
    rows = {row[0]: row for row in parameters.filter(variable=variable).drop("variable").rows()}
    return _read(ROOT, rows, {record.name: record for record in records}, dict(given))


def _values(thing: Any) -> Sequence[Any]:
    return [getattr(thing, field.name) for field in fields(thing)] if is_dataclass(thing) else thing


def _rows(
    thing: Any, name: str, records: dict[type, Record], seen: dict[int, str]
) -> Iterator[Row]:
    """Yield the rows of a value and of all that it holds.

    ``seen`` names what is written already, so that a shared model is written once.
    """
    if thing is None:
        yield name, NOTHING, [], b""
    elif isinstance(thing, str):
        yield name, TEXT, [], thing.encode()
    elif id(thing) in seen:
        yield name, SAME, [], seen[id(thing)].encode()
    elif isinstance(thing, list):
        yield name, LIST, [len(thing)], b""
        for at, element in enumerate(thing):
            yield from _rows(element, f"{name}.{at}", records, seen)
    elif record := records.get(type(thing)):
        seen[id(thing)] = name
        yield name, record.name, [], b""
        for stored, value in zip(record.fields.split(), _values(thing), strict=True):
            yield from _rows(value, f"{name}.{stored}", records, seen)
    else:
        array = np.asarray(thing)
        if array.dtype.kind not in "bif" or isinstance(thing, tuple):
            raise TypeError(f"{name} is a {type(thing)}, which the stored format does not have")
        yield name, array.dtype.str, list(array.shape), array.tobytes()


def _read(name: str, rows: dict[str, Row], records: dict[str, Record], done: dict[str, Any]) -> Any:
    _, kind, shape, data = rows[name]
    if kind == NOTHING:
        return None
    if kind == TEXT:
        return data.decode()
    if kind == SAME:
        return done[data.decode()]
    if kind == LIST:
        return [_read(f"{name}.{at}", rows, records, done) for at in range(shape[0])]
    if record := records.get(kind):
        # A field that a later format added has a default.
        paths = filter(rows.__contains__, (f"{name}.{field}" for field in record.fields.split()))
        done[name] = record.kind(*(_read(path, rows, records, done) for path in paths))
        return done[name]
    array = np.frombuffer(data, kind).reshape(shape)
    return array.copy() if shape else array.item()


def read_chances(parameters: pl.DataFrame, variable: str) -> NDArray[np.float32]:
    """Read each establishment's chance of a value, for a variable whose model has one."""
    rows = parameters.filter(pl.col("name").str.ends_with(".chance"), variable=variable)
    return np.frombuffer(rows["data"][0], rows["kind"][0])
