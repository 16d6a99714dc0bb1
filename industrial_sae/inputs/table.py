"""A table as it was found, before any cell is interpreted."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias

import polars as pl

from industrial_sae.survey import Integers

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | PathLike[str] | pl.DataFrame | pl.LazyFrame | pd.DataFrame"


@dataclass(frozen=True)
class Table:
    name: str  # what messages call it
    frame: pl.DataFrame
    first_row: int = 1  # the source's own number for the first row of data
    rows: Integers | None = None  # each row's number, where rows were skipped in between
    sha256: str | None = None
    understood: dict[str, str] = field(default_factory=dict)

    def row_number(self, position: int) -> int:
        return self.first_row + position if self.rows is None else int(self.rows[position])
