"""Notice codes among amounts that nobody declared: a value that repeats as no amount would."""

import re
from collections.abc import Callable
from functools import cache
from math import lgamma
from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.errors import counted, listed
from industrial_sae.notes import Note
from industrial_sae.reading.reader import Reader
from industrial_sae.support.types import Flags, Floats, Integers

Sizes = Callable[[], Floats]  # gives each row's employment, or NaN; seldom needed
MOST_ROWS = 20_000  # that are looked at, evenly spread over a longer column
BY_CHANCE = 1e-4
BEYOND = 5  # times every other value
COMMON = 0.02  # of a column's values
NEIGHBOURS = 15
# Lone digits are codes only with a minus. Nines may end otherwise, as in 99998 and 999000.
SHAPE = re.compile(
    r"-?(9+[6-9]|9{3,}(0+|[0-5])|7{2,}|8{2,})(\.(9+[6-9]?|8+|7+))?|-?([1-6])\5{3,}|-[1-9]|-66+"
)


@cache
def code_shapes() -> Floats:
    """Return, in order, the numbers that are shaped like the codes that offices use."""
    runs = [digit * length for digit in "123456789" for length in range(1, 16)]
    ends = (*"012345678", "00", "000", ".9", ".99", ".999", ".98")
    texts = [*runs, *("9" * length + end for length in range(1, 15) for end in ends)]
    signed = (sign + text for text in texts for sign in ("", "-"))
    return np.unique([float(text) for text in signed if SHAPE.fullmatch(text)])


def _are_shaped(values: Floats) -> Flags:
    shapes = code_shapes()
    return np.asarray(shapes.take(np.searchsorted(shapes, values), mode="clip") == values)


def written(number: float) -> str:
    """Write a number as the user would declare it."""
    return f"{number:.15g}"


def option(flag: str, value: str) -> str:
    """Write a flag with its value, in quotes if a shell needs them."""
    return f"--{flag} {value}" if re.fullmatch(r"[\w.=/+-]+", value) else f'--{flag} "{value}"'


def declaring(name: str, codes: list[str]) -> str:
    """Return the flags that declare these codes for one column."""
    return " ".join(option("missing", f"{name}={code}") for code in codes)


def stride(count: int, most: int = MOST_ROWS) -> Integers:
    """Return up to ``most`` rows, spread over the table so that no regular layout can hide."""
    if count <= most:
        return np.arange(count)
    steps = np.arange(most)
    return ((steps + steps * 0.618034 % 1) * (count / most)).astype(np.int64)


class Tally(NamedTuple):
    """A tally has a column's distinct values in order, and how often each comes."""

    values: Floats
    counts: Integers
    shaped: Flags  # like the codes that offices use


def repeated_codes(column: pl.Series, sizes: Sizes | None = None) -> list[float]:
    """Return the values that seem to be codes for no answer.

    >>> repeated_codes(pl.Series([9999.0, 1000.0] * 4 + list(range(500, 3000, 70))))
    [9999.0]
    """
    rows = stride(len(column))
    if len(rows) < len(column):  # a rare code would be missed, but is likely to be an extreme
        ends = [end for end in (column.min(), column.max()) if end in code_shapes()]
        rows = np.unique(np.concatenate([rows, *((column == e).arg_true()[:50] for e in ends)]))
        column = column.gather(rows)
    given = column.to_numpy()
    values, counts = np.unique(given[np.isfinite(given)], return_counts=True)
    tally = Tally(values, counts, _are_shaped(values))
    plain = np.abs(values[~tally.shaped])
    if counts.sum() < 10 or len(plain) < 3:
        return []
    # Most values are ruled out at once, since every run comes here for every variable.
    is_common = (counts >= max(3, COMMON * counts.sum())) & (np.abs(values) >= 10)
    suspects = np.where(
        tally.shaped,
        (values < 0) | (values > plain.max()) | (counts >= np.where(values < 1000, 3, 2)),
        (is_common & (counts >= 5)) | ((counts >= 3) & (values == values[-1])),
    )
    suspects &= is_common | (values < 0) | (values > 100) | (values >= plain.max())

    def fit(value: float) -> float:
        return _fit_to_size(given, sizes()[rows], value) if sizes else 0.0

    return [
        float(values[at]) for at in np.flatnonzero(suspects).tolist() if _is_code(tally, at, fit)
    ]


def _is_code(tally: Tally, at: int, fit: Callable[[float], float]) -> bool:
    value, count, is_shaped = (part[at] for part in tally)
    others = np.abs(tally.values[~tally.shaped & (tally.values != value)])
    digits = len(written(abs(value)).replace(".", "").strip("0"))
    is_common = count >= max(3, COMMON * tally.counts.sum())
    if value < 0 and is_shaped and _are_only_codes_negative(tally):
        return bool(count > 1 or digits > 1)
    if len(others) >= 8 and abs(value) > BEYOND * others.max():
        return bool(digits >= 4 or count > 1) if is_shaped else True
    if count < (2 if digits >= 4 else 3) or (digits < 3 and not is_shaped):
        return False
    if not _stands_out(tally, at):
        return False
    if not is_shaped:
        return is_common and len(others) >= NEIGHBOURS and fit(value) < -count / 2
    if digits < 3 or value % 10 == 0:  # true amounts heap at 99 and 99,900, just under a limit
        return bool(is_common or abs(value) > others.max()) and fit(value) < 2
    return (is_common and (count >= 5 or digits >= 4)) or fit(value) < 1


def _are_only_codes_negative(tally: Tally) -> bool:
    negative = tally.values < 0
    is_a_change = {-1, -2} <= {*tally.values[negative]} and tally.values[~tally.shaped].max() < 30
    return bool(tally.shaped[negative].all() and negative.sum() <= 4 and not is_a_change)


def _stands_out(tally: Tally, at: int) -> bool:
    """Return whether a value comes far more often than those near it, which are not round."""
    values, counts, shaped = tally
    value, count = values[at], counts[at]
    gap, reach = np.abs(values - value), max(3, abs(value) / 5)
    plain = (gap > 0) & (values % 5 != 0) & (~shaped | (np.abs(values) < 10))
    expected = (counts[plain & (gap <= reach)].sum() + 1) / (1.6 * reach)
    # Where values are few and far apart, as the limits of classes are, each of them repeats.
    near = np.flatnonzero(plain & (gap <= max(3, 0.6 * abs(value))))
    near = near[np.argsort(gap[near])[:6]]
    usual = np.median(counts[near]) - 1 if len(near) else 0
    is_unlikely = count * np.log(expected) - expected - lgamma(count + 1) < np.log(BY_CHANCE)
    return bool(is_unlikely and count >= 4 * max(expected, usual))


def _fit_to_size(given: Floats, sizes: Floats, value: float) -> float:
    """Return the log of the odds that a value's holders are sized like those of values near it.

    The alternative is that they are any units at all, as those with a code are.
    """
    known = np.isfinite(given) & ~np.isnan(sizes)
    given, size = given[known], np.log1p(sizes[known].clip(0))
    held, others = size[given == value], given != value
    if others.sum() < NEIGHBOURS:
        return 0.0
    nearest = np.argsort(np.abs(np.arcsinh(given[others]) - np.arcsinh(value)), kind="stable")

    def density(among: Floats) -> Floats:
        spread = max(among.std(), 0.3)
        return np.asarray(-(((held - among.mean()) / spread) ** 2) / 2 - np.log(spread))

    near = size[others][nearest[: max(NEIGHBOURS, len(size) // 50)]]
    return float((density(near) - density(size)).clip(-3, 3).sum())


def code_doubt(reader: Reader, name: str, sizes: Sizes | None = None) -> Note | None:
    """Return the warning for a column of amounts that seems to hold codes, if it does."""
    column = reader.values(name)
    if not (codes := repeated_codes(column, sizes)):
        return None
    found = [f"{written(code)} in {counted(int((column == code).sum()), 'row')}" for code in codes]
    is_employment = reader.role != "sample" and reader.header(name) == reader.header("employment")
    kind = "code_undeclared.employment" if is_employment else "code_undeclared"
    return Note(kind, {"found": listed(found), "line": declaring(name, list(map(written, codes)))})


def note_codes(reader: Reader, name: str, sizes: Sizes | None = None) -> None:
    """Warn if a column of amounts seems to hold codes."""
    if doubt := code_doubt(reader, name, sizes):
        reader.note(doubt.name, name, **doubt.facts)


def category_doubt(reader: Reader, name: str, sizes: Sizes | None = None) -> Note | None:
    """Return the warning for a column of amounts that seems to number a question's categories.

    A true count of things grows with the unit's size, or thins out towards its highest value.
    """
    column = reader.values(name)
    if column.count() < 20 or column.head(50).n_unique() > 13:
        return None
    given = column.to_numpy()
    values, counts = np.unique(given[np.isfinite(given)], return_counts=True)
    plain = ~_are_shaped(values)
    if plain.sum() < 2 or not np.isin(values[plain], range(10)).all() or len(values) < 3:
        return None
    small, often = values[plain], counts[plain]
    peak = often.max() if small[0] == 0 else often[0] * (often[0] >= 1.5 * often[1:].max())
    ends_in_a_code = small[-1] - small[-2] > 2 and often[-1] >= 4
    if (peak >= 1.9 * often[-1] and not ends_in_a_code) or (
        sizes and goes_with(given, sizes()) > 0.3
    ):
        return None
    first = written(small[0])
    line = option("count", f"{name}_{first}={name} = {first}")
    return Note("code_undeclared.categories", {"codes": list(map(written, values)), "line": line})


def goes_with(values: Floats, sizes: Floats) -> float:
    """Return the rank correlation of values with size, or 0 if there is none to be had."""
    both = pl.DataFrame({"value": values, "size": sizes}, nan_to_null=True).drop_nulls()
    return float(
        np.nan_to_num(both.select(pl.corr("value", "size", method="spearman")).item() or 0)
    )
