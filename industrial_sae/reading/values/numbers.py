"""Read numbers and units as people write them, and find the decimal mark that a table uses."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from industrial_sae.reading.values.spelling import MISSING, fold

POINT, COMMA = ".", ","
MARK_NAMES = {POINT: "decimal point", COMMA: "decimal comma"}
CURRENCY = r"(?:[€$£¥₧]|(?i:eur|euros?|usd|gbp|ptas?))"
SIGNS = {"eur": "€", "usd": "$", "gbp": "£", "pta": "₧", "ptas": "₧"}
EITHER_WAY = r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"
# One or two odd cells among this many times as many like 1.234 may be typing slips.
FEW, OUTNUMBERED = 2, 30


@dataclass(frozen=True)
class NumberCells:
    """A column read under each decimal mark. A reading is null where it does not apply."""

    read: dict[str, pl.Series]
    filled: pl.Series  # neither blank nor a mark for missing
    evidence: dict[str, int]  # cells that only this mark can read
    ambiguous: int = 0  # cells that the marks read differently
    marked_missing: int = 0
    currency: pl.Series | None = None  # each cell's, where it is written with one

    @property
    def either(self) -> pl.Series:
        """Each cell's number under a decimal point, or else under a decimal comma."""
        point, comma = self.read[POINT], self.read[COMMA]
        return point if point is comma else point.fill_null(comma)

    def looks_grouped(self, mark: str) -> bool:
        """Return whether ``mark`` seems to separate thousands in this column, and not decimals.

        Such a column has whole numbers under 1,000 beside cells like 1.234. One column can be
        formatted unlike the rest, so their evidence does not settle this one.
        """
        odd = sum(self.evidence.values())
        if odd > FEW or self.ambiguous <= 2 * odd:
            return False
        as_marked, other = self.read[mark], self.read[COMMA if mark == POINT else POINT]
        whole = as_marked.filter((as_marked == other) & (as_marked != 0)).abs()
        enough = len(whole) >= 10 * odd + (3 if self.ambiguous >= 3 else 20)
        return enough and not (whole >= 1000).any() and (as_marked.abs() < other.abs()).any()


def number_cells(column: pl.Series, stored: pl.Series | None = None) -> NumberCells:
    """Read each cell under either decimal mark, before the table's mark is known."""
    if column.dtype.is_numeric():
        # Through text, a single-precision 0.1 stays 0.1.
        exact = column.cast(pl.String) if column.dtype == pl.Float32 else column
        values = exact.cast(pl.Float64)
        # A copy, since a caller's frame may share its memory with an array that is changed later.
        if not column.dtype.is_integer():
            values = pl.Series(column.name, values.to_numpy(writable=True), nan_to_null=True)
        return NumberCells({POINT: values, COMMA: values}, values.is_not_null(), {})
    text = column.cast(pl.String)
    if stored is not None:
        return _written(text.set(stored.is_not_null(), None), stored)
    values = text.cast(pl.Float64, strict=False)
    if values.null_count() > text.null_count() or values.is_nan().any():
        return _written(text, None)
    return _plain(text, values)


def _plain(text: pl.Series, values: pl.Series) -> NumberCells:
    """Read a column that a program wrote, which is the quick case."""
    dotted = text.str.contains(POINT, literal=True)
    if not (with_point := int(dotted.sum())):
        return NumberCells({POINT: values, COMMA: values}, values.is_not_null(), {})
    either_way = text.str.contains(EITHER_WAY)
    ambiguous = int(either_way.sum())
    as_comma = values.set(dotted.fill_null(False), None)
    if ambiguous:
        as_comma = (values * 1000).round().zip_with(either_way, as_comma)
    evidence = {POINT: with_point - ambiguous}
    return NumberCells({POINT: values, COMMA: as_comma}, values.is_not_null(), evidence, ambiguous)


def _written(text: pl.Series, stored: pl.Series | None) -> NumberCells:
    """Read numbers as people write them: with thousands marks, currencies, brackets or signs."""
    cell, body = pl.col("cell"), pl.col("body")
    tidy = (
        cell.str.replace_all(r"[\s\u200b\ufeff]+", " ")
        .str.strip_chars()
        .str.replace(r"""^="(.*)"$|^'(.*)$""", "${1}${2}")
        .str.replace_all("[−‐‑‒–—﹣－]", "-")
    )
    bare = cell.str.replace(f"^([-+(]? ?){CURRENCY} ?| ?{CURRENCY}( ?[-)]?)$", "${1}${2}")
    negative = r"^\( ?(.*?) ?\)$|^- ?(.*)$|^(.*?) ?-$"
    cells = (
        text.to_frame("cell")
        .lazy()
        .with_columns(tidy)
        .with_columns(
            bare,
            marked=cell.str.to_lowercase().is_in(MISSING),
            blank=cell == "",
            currency=cell.str.extract(f"({CURRENCY})").str.to_lowercase().replace(SIGNS),
        )
        .with_columns(
            body=cell.str.replace(rf"{negative}|^\+ ?(.*)$", "${1}${2}${3}${4}"),
            sign=pl.when(cell.str.contains(negative)).then(-1.0).otherwise(1.0),
        )
        .select(
            "marked",
            "currency",
            filled=(~pl.col("marked") & ~pl.col("blank")).fill_null(False),
            point=_reading(body, POINT, COMMA) * pl.col("sign"),
            comma=_reading(body, COMMA, POINT) * pl.col("sign"),
        )
        .collect()
    )
    point, comma, filled = cells["point"], cells["comma"], cells["filled"]
    evidence = {
        POINT: int((point.is_not_null() & comma.is_null()).sum()),
        COMMA: int((comma.is_not_null() & point.is_null()).sum()),
    }
    ambiguous = int((point != comma).sum())
    if stored is not None:
        point, comma = point.fill_null(stored), comma.fill_null(stored)
        filled |= stored.is_not_null()
    read = {POINT: point, COMMA: comma}
    currency = cells["currency"].set(point.is_null() & comma.is_null(), None)
    return NumberCells(read, filled, evidence, ambiguous, int(cells["marked"].sum()), currency)


def _reading(body: pl.Expr, mark: str, other: str) -> pl.Expr:
    plain = rf"([0-9]+\{mark}?[0-9]*|\{mark}[0-9]+)([eE][+-]?[0-9]+)?|(?i:inf|infinity)"
    grouped = rf"[1-9][0-9]{{0,2}}((\{other}[0-9]{{3}})+|([ '’][0-9]{{3}})+)(\{mark}[0-9]*)?"
    digits = body.str.replace_all(rf"[\{other} '’]", "").str.replace(mark, POINT, literal=True)
    valid = body.str.contains(f"^({plain}|{grouped})$")
    return pl.when(valid).then(digits.cast(pl.Float64, strict=False))


def decimal_mark(columns: Sequence[NumberCells], asked: str | None) -> str | None:
    """Return the mark to read these columns by, or None if only the user can tell."""
    votes = {mark: sum(cells.evidence.get(mark, 0) for cells in columns) for mark in MARK_NAMES}
    ambiguous = sum(cells.ambiguous for cells in columns)
    mark = max(votes, key=votes.__getitem__)
    if not ambiguous:
        return mark if votes[mark] else asked or POINT
    if asked:
        return asked
    slight = votes[mark] <= FEW and ambiguous >= OUTNUMBERED * votes[mark]
    return None if slight or any(cells.looks_grouped(mark) for cells in columns) else mark


# By ISO code: other names, in English and Spanish. The signs are spelt out first.
CURRENCIES = {
    "eur": "euros?|978",
    "cad": "canadian|canadienses?",
    "aud": "australian(os?)?",
    "usd": "dollars?|dolar(es)?|840",
    "gbp": "pounds?|sterling|libras?|826",
    "hrk": "kunas?|kn",
    "esp": "pesetas?|ptas?",
    "bgn": "leva?|levs",
    "pln": "zlotys?",
    "huf": "forints?|florines",
    "chf": "francs?|francos?",
    "jpy": "yen(es)?",
    **{
        code: code
        for code in re.findall(
            "[a-z]+", "nok sek dkk isk czk ron rsd try uah rub cny mxn brl eek ltl lvl skk"
        )
    },
    "crown": "crowns|coronas?|kron(a|or|e|er)|koruna?",  # of any country
}
SCALES = {
    10**9: "billions?|bn|mil millones|miles de millones",
    10**6: "millions?|millon(es)?|mio|mn?|1000000",
    10**3: "thousands?|miles|mil|k|th|tsd|1000|000s?",
}
CURRENCY_CODES = {"€": " eur ", "$": " usd ", "£": " gbp ", "¥": " jpy "}
FILLERS = {"of", "in", "de", "en", "x", "1"}


class Unit(NamedTuple):
    """A unit of measure says what amounts are counted in."""

    scale: int
    name: str  # a currency's code, or else the other words
    prices: str = ""  # for constant prices: their year, or "constant"

    @property
    def is_money(self) -> bool:
        """Whether the unit is a known currency."""
        return self.name in CURRENCIES


def unit_of(text: str) -> Unit:
    """Parse a unit of measure into its scale, its currency or other name, and its prices.

    >>> unit_of("Thousands of euros") == unit_of("k€") == unit_of("miles de EUR")
    True
    """
    text = re.sub(
        r"(?<=[0-9])[.,_ ](?=000)", "", fold(text.translate(str.maketrans(CURRENCY_CODES)))
    )
    text = re.sub(r"(?<![a-z])([km])(?=eur|usd)", r"\1 ", text.removesuffix(".0"))
    text, scale = " ".join(re.findall(r"[^\W_]+", text)), 1
    for size, words in SCALES.items():
        if scale == 1 and re.search(rf"\b({words})\b", text):
            text, scale = re.sub(rf"\b({words})\b", "", text), size
    for code, words in CURRENCIES.items():
        if re.search(rf"\b({code}|{words})\b", text):
            return Unit(scale, code, _prices(text))
    return Unit(scale, " ".join(w.removesuffix("s") for w in text.split() if w not in FILLERS))


def _prices(text: str) -> str:
    is_constant = re.search(r"\b(constant|chained|encadenad)", text)
    year = re.search(r"\b(19|20)[0-9]{2}\b", text)
    if re.search(r"\b(current|corrientes)\b", text):
        return ""
    if year and (is_constant or re.search(r"\b(prices|precios)\b", text)):
        return year[0]
    return "constant" if is_constant else ""
