"""A column that the run was told nothing of, and the one warning that each such column may get."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.inputs.survey.stray_codes import option, stride
from industrial_sae.notes import Note
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.spelling import MISSING, Labels, factorize
from industrial_sae.support.types import Floats

FEW = 12  # values, in a column of statuses or flags


@dataclass
class Unread:
    """An unread column is left aside, or is taken for a variable only for want of a word on it."""

    reader: Reader
    header: str

    @property
    def is_variable(self) -> bool:
        """Whether the run estimates it."""
        return self.header in self.reader.amounts

    @cached_property
    def variety(self) -> int:
        """About how many values it has, from a few of its rows."""
        column = self.reader.raw(self.header)
        return column.gather(stride(len(column), 1000)).n_unique()

    @property
    def has_few_values(self) -> bool:
        """Whether it could be a status or a flag."""
        return self.reader.raw(self.header).head(50).n_unique() <= FEW and self.variety <= FEW

    @cached_property
    def labels(self) -> Labels:
        """Its values as names."""
        return labels_of(self.reader.raw(self.header))

    @cached_property
    def numbers(self) -> Floats | None:
        """Its values as numbers, NaN where blank, or None if it holds anything else."""
        cells = self.reader.cells(self.header)
        values = self.reader.values(self.header) if self.is_variable else cells.either
        return values.to_numpy() if 0 < values.count() == cells.filled.sum() else None

    def mapped(self, name: str) -> str:
        """Return the flag that gives this column a standard name."""
        return option("column", f"{name}={self.header}")


def labels_of(column: pl.Series) -> Labels:
    """Return a column's values as names, of which a mark such as NA is none."""
    labels = factorize(column)
    return labels.renamed(
        [None if n.strip().lower() in MISSING else n.strip() for n in labels.names]
    )


def unread_columns(reader: Reader, known: Collection[str]) -> list[Unread]:
    """Return a table's columns, apart from those of these names and those that the user mapped."""
    taken = set(map(reader.header, [*known, *reader.headers.mapped]))
    return [
        Unread(reader, name)
        for name in reader.others(list(known))
        # A duration has no form as text, and is none of the things that are looked for.
        if reader.header(name) not in taken
        and reader.table.frame.schema[reader.header(name) or name] != pl.Duration
    ]


def statuses_line(words: Iterable[tuple[str, str]]) -> str:
    """Return the flags that declare each pair of a status and the office's word for it."""
    return " ".join(option("statuses", f"{status}={word}") for status, word in words)


def first_doubt(
    column: Unread, judges: Sequence[Callable[[Unread, Any], Note | None]], facts: Any
) -> Note | None:
    """Return what the first judge that recognises a column makes of it."""
    return next(filter(None, (judge(column, facts) for judge in judges)), None)


def tell(reader: Reader, header: str, doubt: Note | None, others: Iterable[Reader] = ()) -> None:
    """Give a column's warning, with the flag that silences it in this table and in no other."""
    if doubt:
        header = reader.raw(header).name
        is_shared = any(other is not reader and other.header(header) for other in others)
        ignore = option("ignore", f"{reader.role}.{header}" if is_shared else header)
        reader.note(doubt.name, header, **doubt.facts, ignore=ignore)


def share_of(marked: np.ndarray, labels: Labels) -> tuple[Floats, Floats]:
    """Return each name's rows, and the share of them that is marked. The blank comes last."""
    index = labels.index % (len(labels.names) + 1)
    rows = np.bincount(index, minlength=len(labels.names) + 1).astype(np.float64)
    return rows, np.bincount(index, marked, len(rows)) / np.maximum(rows, 1)
