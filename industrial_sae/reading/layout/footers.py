"""Tell the lines that people put below a table from its last rows of data."""

import re
from collections.abc import Sequence

import polars as pl

from industrial_sae.reading.values.spelling import fold

MAX_FOOTERS = 50
# The colon matters: Fuente Álamo is a place.
NOTE = re.compile(r"(source|fuente|iturria|font|fonte|note|nota|oharra|oharrak)s?_?(\(?\d\)?)?_?:")
ROW_COUNT = re.compile(
    r"\(?[\d.,]+_(rows?|filas?|registros?)(_(selected|affected|(seleccionad|afectad)[ao]s?))?\)?\.?"
)
TOTAL = re.compile(
    r"((grand|gran|suma)_)?(total|totals|totales|sum|suma|sumas|guztira|guztia)"
    r"(_(general|generales|nacional|orokorra))?[_:.]*"
)
WORDS = re.compile(r"[^\W\d_]{2}.*\s.*[^\W\d_]{2}")


def count_footers(frame: pl.DataFrame, required: Sequence[int], key: int) -> int:
    """How many of the last rows are not data. The columns are given by position."""
    count = _below_a_note(frame)
    while count < min(MAX_FOOTERS, frame.height):
        last = frame.height - count - 1
        cells = [(cell or "").strip() for cell in frame.row(last)]
        if not _is_footer(cells, frame.head(last), required, key):
            break
        count += 1
    return count


def _below_a_note(frame: pl.DataFrame) -> int:
    """A source line and whatever lone cells follow it, such as a date or a web address."""
    count = 0
    for height, row in enumerate(reversed(frame.tail(MAX_FOOTERS).rows()), 1):
        filled = [text for cell in row if cell and (text := cell.strip())]
        if len(filled) > 1:
            break
        if filled and NOTE.match(fold(filled[0])):
            count = height
    return count


def _is_footer(cells: list[str], above: pl.DataFrame, required: Sequence[int], key: int) -> bool:
    filled = [cell for cell in cells if cell]
    if not filled:
        return True
    if NOTE.match(fold(filled[0])) and (filled[0] in (cells[0], cells[key]) or not cells[key]):
        return True
    if len(filled) == 1 and ROW_COUNT.fullmatch(fold(filled[0])):
        return True
    totals = {at for at, cell in enumerate(cells) if TOTAL.fullmatch(fold(cell))}
    if key in totals or (totals and not cells[key]):
        return True
    # A row with a key of its own may belong to a firm called Total.
    if totals.intersection(required) and not all(cells[at] for at in required):
        return True
    if len(filled) == 1 and len(cells) > 1 and WORDS.search(filled[0]):
        # Where keys are names, a name alone is a unit that gave no answers.
        return not cells[key] or not _has_worded_keys(above, key)
    if cells[key]:
        return fold(cells[key]).startswith("total_") and _adds_up(cells, above, key)
    return _adds_up(cells, above, key)


def _has_worded_keys(above: pl.DataFrame, key: int) -> bool:
    # The rows just above may be more lines of the same footer.
    others = pl.any_horizontal(pl.exclude(above.columns[key]).str.strip_chars() != "")
    keys = above.filter(others).to_series(key)
    return keys.is_empty() or bool(keys.str.contains(r"\p{L}{2}.*\s.*\p{L}{2}").any())


def _adds_up(cells: list[str], above: pl.DataFrame, key: int) -> bool:
    places = [at for at, cell in enumerate(cells) if cell and at != key]
    if above.height < 2 or not places:
        return False
    return all(_is_sum(cells[at], above.to_series(at)) for at in places)


def _is_sum(cell: str, column: pl.Series) -> bool:
    texts = pl.concat([column, pl.Series([cell])]).str.replace_all(r"[\s€$£]", "")
    texts = texts.str.replace(r"^\((.*)\)$|^(.*)-$|^−(.*)$", "-${1}${2}${3}")
    for thousands in ",.":
        plain = texts.str.replace_all(thousands, "", literal=True).str.replace(",", ".")
        numbers = plain.cast(pl.Float64, strict=False)
        if (total := numbers[-1]) is None:
            continue
        # Printed figures are rounded, and their errors add up.
        decimals = len(plain[-1].partition(".")[2])
        slack = 10.0**-decimals * len(column) ** 0.5 if decimals else 0.5
        if abs(float(numbers[:-1].sum()) - total) <= slack + 1e-9 * abs(total):
            return True
    return False
