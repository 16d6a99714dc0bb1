"""Find the cells that hold a declared code for no answer, and the names that look like one."""

import re
from collections.abc import Collection, Sequence

import polars as pl

from industrial_sae.reading.values.numbers import COMMA, POINT, number_cells
from industrial_sae.reading.values.spelling import MISSING, as_text, factorize, fold

UNKNOWN = re.compile(
    r"_*|\?+|x{2,}|z{3,}|n_?[adrs]|missing|unknown|undefined|unspecified|unassigned|blank"
    r"|not_(known|stated|available|specified|disclosed)|desconocid[oa]|no_consta|sin_(datos?|asignar)"
    r"|inconnue?|non_(renseignee?|diffusee?|diffusible)|unbekannt|k\.?_?a\.?|keine_angabe|onbekend"
    r"|sconosciut[oa]|desconhecid[oa]|ezezaguna"
)


def numbers_among(codes: Sequence[str]) -> list[float]:
    """Return the codes that are numbers, under either decimal mark."""
    return number_cells(pl.Series(codes, dtype=pl.String)).either.drop_nulls().to_list()


def coded_cells(column: pl.Series, stored: pl.Series | None, codes: Sequence[str]) -> pl.Series:
    """Mark the cells that hold one of the codes, whichever decimal mark the table has.

    >>> coded_cells(pl.Series(["9999.0", "9.999,0", "Refused", "7"]), None, ["9999", "refused"])[-2]
    True
    """
    numbers = numbers_among(codes)
    if column.dtype.is_numeric():
        return number_cells(column).either.is_in(numbers).fill_null(False)
    labels, words = factorize(column), {_word(code) for code in codes}
    names = pl.Series(labels.names, dtype=pl.String)
    read = number_cells(names).read
    point, comma = read[POINT].fill_null(read[COMMA]), read[COMMA].fill_null(read[POINT])
    marked = (point.is_in(numbers) & (point == comma)).fill_null(False) | names.is_in(list(codes))
    texts = point.is_null().arg_true()
    marked = marked.scatter(texts, [_word(text) in words for text in names.gather(texts)])
    cells = pl.Series(labels.where(marked.to_list()))
    return cells if stored is None else cells | stored.is_in(numbers).fill_null(False)


def _word(text: str) -> str:
    return fold(text) if re.search(r"[^\W_]", text) else text.strip()


def blanked(column: pl.Series, cells: pl.Series) -> pl.Series:
    """Return the column with these cells blank."""
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean):
        column = as_text(column)
    return pl.select(pl.when(~cells).then(column)).to_series().alias(column.name)


def like_missing(names: Collection[str]) -> list[str]:
    """Return the names that seem to say that the name is not known.

    >>> like_missing(["[ND]", "Nord", "Unknown", "9999", "998", "999"])
    ['[ND]', 'Unknown', '9999']
    """

    def is_mark(name: str) -> bool:
        if re.fullmatch("9{3,9}|-[19]9{0,8}", name):
            return str(int(name) - 1) not in names  # which would make it one of a series
        bare = name.strip("[]()<>{}*# ")
        return bare.lower() in MISSING or bool(UNKNOWN.fullmatch(fold(bare)))

    return list(filter(is_mark, names))
