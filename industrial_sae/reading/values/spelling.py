"""Spellings that people take for the same, and columns of few values that are cleaned once each."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from industrial_sae.support.types import Flags

GAPS = re.compile(r"[\s_\-‐-―]+")
# In lower case. SAS also writes .A to .Z and ._ for its special missing values.
MISSING = [
    *("na", "n/a", "#n/a", "n.a.", "nd", "n/d", "#n/d", "n.d.", "nan", "null", "none", "<na>"),
    *(".", "..", "...", "…", "\\n", "(null)", *(f".{c}" for c in "abcdefghijklmnopqrstuvwxyz_")),
]
YES = (
    *("1", "1.0", "1,0", "1.00", "1,00", "true", "t", "verdadero", "vrai", "wahr"),
    *("yes", "y", "si", "s", "bai", "oui", "ja", "j", "jah", "sim", "da", "x"),
)
NO = (
    *("0", "0.0", "0,0", "0.00", "0,00", "false", "f", "falso", "faux", "falsch"),
    *("no", "n", "ez", "non", "nein", "nee", "nej", "ei", "nao", "ne"),
)


@lru_cache(maxsize=2**14)
def fold(text: str) -> str:
    """Drop case, accents and invisible marks, and make spaces, hyphens and underscores all one.

    >>> fold(" Álava"), fold("Value  added") == fold("VALUE_ADDED")
    ('alava', True)
    """
    if not text.isascii():
        parts = unicodedata.normalize("NFKD", text)
        text = "".join(c for c in parts if unicodedata.category(c) not in ("Mn", "Cf"))
    return GAPS.sub("_", text.strip().casefold())


def header_key(text: str) -> str:
    """Fold a header, but keep N apart from n: they are a population's size and its sample's."""
    return "N" if text.strip() == "N" else fold(text)


def unwrapped(text: str) -> str:
    """Remove the ="007" or '007 that keeps a spreadsheet from changing a cell."""
    text = text.strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1].strip()
    return text.removeprefix("'")


BLANK = -1


@dataclass(frozen=True)
class Labels:
    """Labels hold a column as its distinct names, and each row's position among them."""

    names: list[str]  # all in use; sorted, unless they are periods
    index: NDArray[np.int32]  # [row] position among the names, or BLANK

    def renamed(self, names: Sequence[str | None]) -> "Labels":
        """Give each name a new one: equal names merge, and None or "" makes it blank."""
        return _labels(names, self.index)

    def where(self, marked: Sequence[bool]) -> Flags:
        """Return the rows whose name is marked."""
        return np.append(marked, False).astype(np.bool_)[self.index]

    def positions_in(self, known: Sequence[str]) -> NDArray[np.int64]:
        """Return each row's position among the known names, or BLANK."""
        position = {name: at for at, name in enumerate(known)}
        return np.array([*(position.get(name, BLANK) for name in self.names), BLANK])[self.index]

    def series(self) -> pl.Series:
        """Return the column as a polars Enum, null where it is blank."""
        return pl.Series([*self.names, None], dtype=pl.Enum(self.names))[self.index]


def _labels(names: Sequence[str | None], index: NDArray[np.integer]) -> Labels:
    distinct = sorted(dict.fromkeys(filter(None, names)))
    if distinct == names:
        return Labels(distinct, index.astype(np.int32, copy=False))
    position = {name: at for at, name in enumerate(distinct)}
    moved = [*(position[name] if name else BLANK for name in names), BLANK]
    return Labels(distinct, np.array(moved, np.int32)[index])


def factorize(column: pl.Series) -> Labels:
    """Split a column into its distinct names and their positions."""
    if isinstance(dtype := column.dtype, pl.Enum):
        index, names = _codes(column), dtype.categories.to_list()
        used = np.zeros(len(names) + 1, np.bool_)  # the last is for BLANK
        used[index] = True
        pairs = zip(names, used.tolist(), strict=False)
        return _labels([name if is_used else None for name, is_used in pairs], index)
    if isinstance(dtype, pl.Categorical):
        distinct = column.unique().drop_nulls()
        name_of = dict(zip(distinct.to_physical().to_list(), distinct.to_list(), strict=True))
        codes = range(max(name_of, default=BLANK) + 1)
        return _labels([name_of.get(at) for at in codes], _codes(column))
    text = as_text(column)
    names = sorted(name for name in text.unique().to_list() if name is not None)
    return _labels(names, _codes(text.cast(pl.Enum(names))))


def _codes(categories: pl.Series) -> NDArray[np.int32]:
    codes = categories.to_physical().cast(pl.Int32)
    return (codes.fill_null(BLANK) if codes.has_nulls() else codes).to_numpy()


def as_text(column: pl.Series) -> pl.Series:
    """Return a column as text, in which whole numbers lose the ".0" that a float gives them."""
    if column.dtype.is_float():
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if column.dtype.is_decimal():
        return column.cast(pl.String).str.replace(r"\.0+$", "")
    return column.cast(pl.String)


def pairs_in_use(first: Labels, second: Labels) -> NDArray[np.int64]:
    """Return the pairs of labels that occur, [pair, 3]: two positions, and the number of rows."""
    width = len(second.names) + 1
    key = (first.index + 1).astype(np.int64) * width + (second.index + 1)
    if (len(first.names) + 1) * width <= 16 * len(key):
        counts = np.bincount(key)
        keys = np.flatnonzero(counts)
        counts = counts[keys]
    else:
        keys, counts = np.unique(key, return_counts=True)
    pairs = np.column_stack([keys // width - 1, keys % width - 1, counts])
    return pairs[(pairs != BLANK).all(axis=1)]
