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


class Places(NamedTuple):
    """Where units lie in the directory, which all variables share."""

    sampled: Integers  # [n] each sampled unit's row
    selection: Classes  # [row] as the run read its design
    earlier: NDArray[np.int32]  # [row] its row in the previous run, if it was alike there; or -1


def places_table(places: Places) -> pl.DataFrame:
    """The rows of the table of parameters that belong to no variable."""
    return packed(OF_NO_VARIABLE, places, [Places], {})


def read_places(parameters: pl.DataFrame) -> Places:
    """The inverse of ``places_table``."""
    return unpacked(parameters, OF_NO_VARIABLE, [Places], {})


def packed(
    variable: str, thing: Any, records: Sequence[type], given: dict[str, Any]
) -> pl.DataFrame:
    """``thing`` as rows. ``records`` are the classes it may hold; the ``given`` are only named."""
    rows = _rows(thing, ROOT, records, {id(value): name for name, value in given.items()})
    return pl.DataFrame([(variable, *row) for row in rows], PARAMETERS_SCHEMA, orient="row")


def unpacked(
    parameters: pl.DataFrame, variable: str, records: Sequence[type], given: dict[str, Any]
) -> Any:
    """The inverse of ``packed``."""
    rows = {row[0]: row for row in parameters.filter(variable=variable).drop("variable").rows()}
    return _read(ROOT, rows, {record.__name__: record for record in records}, dict(given))


def _field_names(record: Any) -> Sequence[str]:
    return [field.name for field in fields(record)] if is_dataclass(record) else record._fields


def _rows(thing: Any, name: str, records: Sequence[type], seen: dict[int, str]) -> Iterator[Row]:
    """``seen`` names what is written already, so that a shared model is written once."""
    if thing is None:
        yield name, NOTHING, [], b""
    elif isinstance(thing, str):
        yield name, TEXT, [], thing.encode()
    elif id(thing) in seen:
        yield name, SAME, [], seen[id(thing)].encode()
    elif isinstance(thing, list):
        yield name, LIST, [len(thing)], b""
        for at, item in enumerate(thing):
            yield from _rows(item, f"{name}.{at}", records, seen)
    elif type(thing) in records:
        seen[id(thing)] = name
        yield name, type(thing).__name__, [], b""
        for field in _field_names(thing):
            yield from _rows(getattr(thing, field), f"{name}.{field}", records, seen)
    else:
        array = np.asarray(thing)
        if array.dtype.kind not in "bif" or isinstance(thing, tuple):
            raise TypeError(f"{name} is a {type(thing)}, which the stored format does not have")
        yield name, array.dtype.str, list(array.shape), array.tobytes()


def _read(name: str, rows: dict[str, Row], records: dict[str, type], done: dict[str, Any]) -> Any:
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
        done[name] = record(
            *(_read(f"{name}.{field}", rows, records, done) for field in _field_names(record))
        )
        return done[name]
    array = np.frombuffer(data, kind).reshape(shape)
    return array.copy() if shape else array.item()


def read_chances(parameters: pl.DataFrame, variable: str) -> NDArray[np.float32]:
    """Each establishment's chance of a value, for a variable whose model has one."""
    rows = parameters.filter(pl.col("name").str.ends_with(".chance"), variable=variable)
    return np.frombuffer(rows["data"][0], rows["kind"][0])
