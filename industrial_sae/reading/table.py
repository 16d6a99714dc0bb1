"""A table as it was found, before any cell is interpreted, and what its checks find."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.notes import Note, Notes
from industrial_sae.support.types import Flags, Integers

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | PathLike[str] | pl.DataFrame | pl.LazyFrame | pd.DataFrame"


@dataclass(frozen=True)
class ReadHints:
    """The hints say what is known of a table before it is opened."""

    role: str
    # For each required column, the folded headers that may stand for it. The first is the key.
    required: tuple[frozenset[str], ...] = ()
    sheet: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Table:
    """A table holds the cells under their headers, and where each row stood in the file."""

    name: str  # what messages call it
    frame: pl.DataFrame
    first_row: int = 1  # the source's own number for the first row of data
    rows: Integers | None = None  # each row's number, where rows were skipped in between
    sha256: str | None = None
    understood: dict[str, str] = field(default_factory=dict)
    # For a text column in which some cells were stored as numbers: those numbers, else null.
    stored: dict[str, pl.Series] = field(default_factory=dict)
    repeated: frozenset[str] = frozenset()  # headers that a different column also had
    notes: tuple[Note, ...] = ()
    # By header: the numbers of the rows whose cell is merged with the one above, and repeats it.
    merged: dict[str, Integers] = field(default_factory=dict)
    # By header: values that are labelled as something other than an amount, with their labels.
    labelled: dict[str, dict[float, str]] = field(default_factory=dict)
    # By header: the currencies that the cells' formats show, each with the numbers of its rows.
    currencies: dict[str, dict[str, list[int]]] = field(default_factory=dict)

    def is_merged(self, header: str) -> Flags:
        """Mark the rows whose cell in this column is merged with the one above."""
        return np.isin(self._numbers(), self.merged[header])

    def stacked(self, headers: list[str], name: str, value: str) -> "Table":
        """Stack these columns one below another as ``value``, with their headers as ``name``."""
        frame, count = self.frame, len(headers)
        numbers = {h: frame[h] for h in headers if frame[h].dtype.is_numeric()} | self.stored
        blank = pl.repeat(None, len(frame), dtype=pl.Float64, eager=True)
        stored = {header: pl.concat([column] * count) for header, column in self.stored.items()}
        stored[value] = pl.concat(numbers.get(h, blank).cast(pl.Float64) for h in headers)
        parts = (
            frame.drop(headers).with_columns(
                pl.lit(header).alias(name), frame[header].cast(pl.String).alias(value)
            )
            for header in headers
        )
        merged = [self.merged[header] for header in headers if header in self.merged]
        return replace(
            self,
            frame=pl.concat(parts),
            rows=np.tile(self._numbers(), count),
            stored=stored,
            merged=self.merged | ({value: np.concatenate(merged)} if merged else {}),
        )

    def _numbers(self) -> Integers:
        return self.first_row + np.arange(len(self.frame)) if self.rows is None else self.rows

    def row_number(self, position: int) -> int:
        """Return the source's own number for the row at this position."""
        return self.first_row + position if self.rows is None else int(self.rows[position])


class Match(NamedTuple):
    """A match counts how many of a table's ids are the directory's."""

    table: str
    rows: int
    matched: int
    covered: float  # the share of the directory's establishments


class Findings:
    """Findings gather the faults and notes of reading, so that the user sees them all at once."""

    def __init__(self) -> None:
        self.matches: list[Match] = []
        self.faults: list[Fault] = []
        self.notes = Notes()

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the faults of a step that cannot go on, so that other steps are still checked."""
        try:
            yield
        except InputError as error:
            self.faults.extend(error.faults)

    def raise_faults(self) -> None:
        """Raise one error with all the faults so far, if there are any."""
        if self.faults:
            raise InputError(*self.faults)


class Records(Sequence[str]):
    """Records describe rows on demand, since a fault may cover millions, of which ten are shown."""

    def __init__(self, positions: Integers, describe: Callable[[int], str]) -> None:
        self._positions, self._describe = positions, describe

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return [self._describe(int(position)) for position in self._positions[at]]
        return self._describe(int(self._positions[at]))

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        return list, (self[:],)
