"""A run's fits as one table, and back. docs/stored-runs.md describes it.

Each row is a record, a list, a text or an array, named by its path from the variable's fit. The
classes below are part of the stored format: they keep their names, fields and arithmetic for good.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.data.measure import Measure, Term
from industrial_sae.estimation.data.sizes import Classes
from industrial_sae.estimation.estimators.across import Overridden
from industrial_sae.estimation.fit import Fit
from industrial_sae.estimation.pooled.credibility import NodeErrors
from industrial_sae.estimation.pooled.predictor import PooledModel, PooledPart, WithoutBias
from industrial_sae.estimation.predictor import Residuals
from industrial_sae.estimation.previous.predictor import Handover, Link, Linked, LinkedReference
from industrial_sae.estimation.published.predictor import (
    Coefficients,
    DistrictEffects,
    SubclassModels,
)
from industrial_sae.estimation.recommended.reference import RobustModel, StratumModel
from industrial_sae.estimation.recommended.tail import Tail
from industrial_sae.estimation.recommended.uncertainty import Errors
from industrial_sae.runs.views import OF_NO_VARIABLE, PARAMETERS_SCHEMA
from industrial_sae.support.types import Floats, Integers

RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(Fit, Handover, Measure, Term, Overridden, Link, Linked, LinkedReference),
        *(SubclassModels, Coefficients, DistrictEffects),
        *(PooledModel, PooledPart, WithoutBias, NodeErrors),
        *(RobustModel, StratumModel, Errors, Residuals, Tail),
    )
}
SAME, LIST, TEXT, NOTHING = "same as", "list", "text", "nothing"
Row = tuple[str, str, list[int], bytes]


class Places(NamedTuple):
    """Where units lie in the directory, which all variables share."""

    sampled: Integers  # [n] each sampled unit's row
    selection: Classes  # [row] as the run read its design
    earlier: NDArray[np.int32]  # [row] its row in the previous run, if it was alike there; or -1


RECORDS[Places.__name__] = Places


def places_table(places: Places) -> pl.DataFrame:
    """The rows that belong to no variable."""
    return _table(OF_NO_VARIABLE, _rows(places, "places", {}))


def fit_table(variable: str, fit: Fit, layout: Layout, rate: Floats | None) -> pl.DataFrame:
    """The layout and the previous period's rates follow from the inputs, so they are only named."""
    seen = {id(layout): "layout", id(rate): "earlier rates"}
    return _table(variable, _rows(fit, "fit", seen))


def read_places(parameters: pl.DataFrame) -> Places:
    """The inverse of ``places_table``."""
    return _read("places", _rows_of(parameters, OF_NO_VARIABLE), {})


def read_fit(parameters: pl.DataFrame, variable: str, layout: Layout, rate: Floats | None) -> Fit:
    """The inverse of ``fit_table``."""
    return _read("fit", _rows_of(parameters, variable), {"layout": layout, "earlier rates": rate})


def _table(variable: str, rows: Iterable[Row]) -> pl.DataFrame:
    return pl.DataFrame([(variable, *row) for row in rows], PARAMETERS_SCHEMA, orient="row")


def _rows_of(parameters: pl.DataFrame, variable: str) -> dict[str, Row]:
    return {row[0]: row for row in parameters.filter(variable=variable).drop("variable").rows()}


def _field_names(record: Any) -> Sequence[str]:
    return [field.name for field in fields(record)] if is_dataclass(record) else record._fields


def _rows(thing: Any, name: str, seen: dict[int, str]) -> Iterator[Row]:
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
            yield from _rows(item, f"{name}.{at}", seen)
    elif (kind := type(thing).__name__) in RECORDS:
        seen[id(thing)] = name
        yield name, kind, [], b""
        for field in _field_names(thing):
            yield from _rows(getattr(thing, field), f"{name}.{field}", seen)
    else:
        array = np.asarray(thing)
        if array.dtype.kind not in "bif" or isinstance(thing, tuple):
            raise TypeError(f"{name} is a {kind}, which the stored format does not have")
        yield name, array.dtype.str, list(array.shape), array.tobytes()


def _read(name: str, rows: dict[str, Row], done: dict[str, Any]) -> Any:
    _, kind, shape, data = rows[name]
    if kind == NOTHING:
        return None
    if kind == TEXT:
        return data.decode()
    if kind == SAME:
        return done[data.decode()]
    if kind == LIST:
        return [_read(f"{name}.{at}", rows, done) for at in range(shape[0])]
    if record := RECORDS.get(kind):
        done[name] = record(
            *(_read(f"{name}.{field}", rows, done) for field in _field_names(record))
        )
        return done[name]
    array = np.frombuffer(data, kind).reshape(shape)
    return array.copy() if shape else array.item()
