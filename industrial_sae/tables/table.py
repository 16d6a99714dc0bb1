"""A table as it was found, before any cell is interpreted."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import polars as pl

from industrial_sae.notes import Severity
from industrial_sae.support.types import Flags, Integers

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | PathLike[str] | pl.DataFrame | pl.LazyFrame | pd.DataFrame"
TableNote: TypeAlias = tuple[Severity, str, str]  # severity, kind, message


@dataclass(frozen=True)
class Request:
    """What is known of a table before it is opened."""

    role: str
    # For each required column, the folded headers that may stand for it. The first is the key.
    required: tuple[frozenset[str], ...] = ()
    sheet: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Table:
    name: str  # what messages call it
    frame: pl.DataFrame
    first_row: int = 1  # the source's own number for the first row of data
    rows: Integers | None = None  # each row's number, where rows were skipped in between
    sha256: str | None = None
    understood: dict[str, str] = field(default_factory=dict)
    # For a text column in which some cells were stored as numbers: those numbers, else null.
    stored: dict[str, pl.Series] = field(default_factory=dict)
    repeated: frozenset[str] = frozenset()  # headers that a different column also had
    notes: tuple[TableNote, ...] = ()
    # By header: the numbers of the rows whose cell is merged with the one above, and repeats it.
    merged: dict[str, Integers] = field(default_factory=dict)

    def is_merged(self, header: str) -> Flags:
        numbers = self.first_row + np.arange(len(self.frame)) if self.rows is None else self.rows
        return np.isin(numbers, self.merged[header])

    def row_number(self, position: int) -> int:
        return self.first_row + position if self.rows is None else int(self.rows[position])
