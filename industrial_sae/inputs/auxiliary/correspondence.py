"""Read the table of which old activity codes went into which new ones, and check pairs by it."""

import re
from collections import defaultdict
from collections.abc import Sequence

import polars as pl

from industrial_sae.errors import counted
from industrial_sae.inputs.survey.groupings import SECOND_NACE
from industrial_sae.inputs.survey.sectors import REVISIONS
from industrial_sae.notes import Notes
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.spelling import as_text, fold
from industrial_sae.settings.yearly import Settings

OLD, NEW, SHARE = "old", "new", "share"
CODE = r"^\s*[A-Za-z]?\s*(\d{1,2}[.,]?\d+(?:\.\d+)?)\s*$"  # a class or finer, as C25.61
NOT_A_CODE = re.compile("name|title|titulo|heading|label|descri|literal|comment|note|type|tipo|uri")


def check_correspondence(reader: Reader) -> pl.DataFrame:
    """Return each pair of an ``old`` and a ``new`` code, with its ``share`` or a blank."""
    headers = _headers(reader)
    pairs = pl.DataFrame({name: _digits(reader, header) for name, header in headers.items()})
    share = reader.numbers(SHARE) if reader.header(SHARE) else pl.Series([None] * len(pairs))
    share = share.cast(pl.Float64)
    if share.count():
        reader.fault(SHARE, share < 0, "is negative", "Write 0 or more.")
    pairs = pairs.with_columns(share=share)
    # An official table also lists sections, divisions and groups, which say nothing more.
    is_class = pl.all_horizontal(pl.col(OLD, NEW).str.len_chars() >= 4).fill_null(False)
    if (classes := pairs.filter(is_class)).is_empty():
        reader.refuse("has no pair of classes", "Write the codes as 25.61 or 2561.", headers[OLD])
    elif len(classes) < len(pairs):
        reader.note("rows_skipped.no_pair", headers[OLD], count=len(pairs) - len(classes))
    return classes.unique([OLD, NEW], keep="first", maintain_order=True)


def _headers(reader: Reader) -> dict[str, str]:
    """Find the two columns: by our names, or by the revisions or years in an official table's."""
    if reader.header(OLD) and reader.header(NEW):
        return {OLD: OLD, NEW: NEW}
    dated = dict[str, str]()
    for header in reader.others([SHARE]):
        numbers = re.findall(r"\d+", header)
        is_coded = as_text(reader.raw(header)).str.contains(CODE)
        if numbers and 3 * is_coded.sum() > len(is_coded) and not NOT_A_CODE.search(fold(header)):
            # Rev. 2.1 may be written 21, and a year with two digits or four.
            digits = "".join(numbers)
            age = "2" + digits.zfill(3) if digits in ("09", "25") else digits.replace("93", "1993")
            dated.setdefault(age.replace("191993", "1993").ljust(4, "0"), header)
    if len(dated) != 2:
        reader.require(OLD, NEW)
    return dict(zip((OLD, NEW), (dated[age] for age in sorted(dated)), strict=True))


def _digits(reader: Reader, header: str) -> pl.Series:
    """Return a column's codes as digits. A number has lost its zeros, at either end."""
    column = reader.raw(header)
    if column.dtype.is_float() and (column % 1 != 0).any():
        return (column * 100).round().cast(pl.Int64).cast(pl.String).str.zfill(4)
    code = as_text(column).str.extract(CODE).str.replace(r"^(\d[.,])", "0$1")
    if not code.str.contains(r"[.,]\d0$").any():  # 25.1 is then 25.10, and no group
        code = code.str.replace(r"([.,]\d)$", "${1}0")
    code = code.str.replace_all(r"\D", "")
    is_bare = as_text(column).str.contains(r"^\d{3}$").fill_null(False)
    return code.str.zfill(4).zip_with(is_bare, code)


class Heirs:
    """The codes that a table lets each code turn into, forwards or else backwards in time."""

    def __init__(self, table: pl.DataFrame | None, backwards: bool = False) -> None:
        self._of = defaultdict[str, dict[str, float | None]](dict)
        for old, new, share in () if table is None else table.rows():
            self._of[new if backwards else old][old if backwards else new] = (
                None if backwards else share
            )

    def of(self, code: str) -> dict[str, float | None]:
        """Return a code's heirs with any shares. A subclass has those of its class."""
        prefixes = (code[:length] for length in range(len(code), 3, -1))
        if known := next((self._of[prefix] for prefix in prefixes if prefix in self._of), None):
            return known
        finer = (heirs for old, heirs in self._of.items() if old.startswith(code))
        return {heir: None for heirs in finer for heir in heirs}

    def allows(self, code: str, other: str) -> bool:
        """Say whether a code may have become the other."""
        return any(other.startswith(heir) or heir.startswith(other) for heir in self.of(code))


def heirs_for(
    table: pl.DataFrame | None, pairs: Sequence[tuple[str, str]], revisions: Sequence[str | None]
) -> Heirs:
    """Turn the table the way that these pairs run: by their revisions, or else as most fit."""
    first, second = revisions
    if first in REVISIONS and second in REVISIONS and first != second:
        return Heirs(table, REVISIONS.index(str(first)) > REVISIONS.index(str(second)))
    ways = Heirs(table), Heirs(table, backwards=True)
    return max(ways, key=lambda heirs: sum(heirs.allows(*pair) for pair in pairs))


def note_second_codes(
    directory: pl.DataFrame, table: pl.DataFrame | None, settings: Settings, notes: Notes
) -> None:
    """Note the units without a second code, and the pairs of codes that the table lacks."""
    if SECOND_NACE not in directory:
        return
    if blank := directory[SECOND_NACE].null_count():
        notes.add("second_code.blank", count=blank)
    if table is None:
        return
    coded = directory.drop_nulls(SECOND_NACE).with_columns(pl.col("nace").cast(pl.String))
    pairs = coded.group_by("nace", SECOND_NACE).agg(pl.len(), pl.min("id"))
    pairs = pairs.sort("len", "id", descending=[True, False])
    revisions = settings.classification, settings.second_classification
    heirs = heirs_for(table, pairs["nace", SECOND_NACE].rows(), revisions)
    if odd := [
        f"{code} with {second} ({counted(count, 'unit')}, such as {unit})"
        for code, second, count, unit in pairs.rows()
        if not heirs.allows(code, second)
    ]:
        notes.add("second_code.not_allowed", pairs=odd)
