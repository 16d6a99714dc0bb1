"""Find the table among the titles, blanks and footers that surround it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.errors import listed
from industrial_sae.notes import Note
from industrial_sae.reading.table import ReadHints, Table
from industrial_sae.reading.values.spelling import MISSING, fold, header_key
from industrial_sae.support.types import Integers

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
    """Count the last rows that are not data. The columns are given by position."""
    count = _below_a_note(frame)
    while count < min(MAX_FOOTERS, frame.height):
        last = frame.height - count - 1
        cells = [(cell or "").strip() for cell in frame.row(last)]
        if not _is_footer(cells, frame.head(last), required, key):
            break
        count += 1
    return count


def _below_a_note(frame: pl.DataFrame) -> int:
    """Count a source line and the lone cells that follow it, such as a date or a web address."""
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


HEAD_ROWS = 100  # how far down a header is sought
UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__")
UNIT_KEY = re.compile(r"_?|\W?(units?|unidad(es)?|unitatea)\W?")
NUMBER = re.compile(r"[-+(−]?[0-9][0-9.,\s]*([eE][-+]?[0-9]+)?\)?")
Cells = Sequence[str | None]


@dataclass
class RawCells:
    """Cells below a header that may have gaps and repeats; columns go by position."""

    name: str
    header: list[str]
    frame: pl.DataFrame
    first_row: int = 1
    rows: Integers | None = None
    stored: dict[int, pl.Series] = field(default_factory=dict)
    understood: dict[str, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    merged: dict[int, Integers] = field(default_factory=dict)
    labelled: dict[int, dict[float, str]] = field(default_factory=dict)
    currencies: dict[int, dict[str, list[int]]] = field(default_factory=dict)

    def numbers(self) -> Integers:
        """Return each row's number in the source."""
        return np.arange(self.frame.height) + self.first_row if self.rows is None else self.rows

    def note(self, kind: str, /, **facts: Any) -> None:
        """Add a note about this table."""
        self.notes.append(Note(kind, facts | {"place": self.name}))

    def skip_titles(self, above: Sequence[Cells]) -> None:
        """Note the filled rows above the header, which are not read."""
        if titles := [row for row in above if _filled(row)]:
            # A row as wide as the table may be data that was sorted above its header.
            wide = max(len(_filled(row)) for row in titles) >= max(len(_filled(self.header)), 3)
            kind = "rows_skipped.wide_titles" if wide else "rows_skipped.titles"
            self.note(kind, count=len(titles), cells=_quoted(titles))

    def drop(self, positions: Integers, what: str) -> None:
        """Remove these rows, with a note that says ``what`` they were."""
        if not len(positions):
            return
        numbers = self.numbers()
        where = listed(numbers[positions].tolist())
        self.note("rows_skipped", count=len(positions), where=where, what=what)
        keep = np.ones(len(numbers), bool)
        keep[positions] = False
        mask = pl.Series(keep)
        self.frame, self.rows = self.frame.filter(mask), numbers[keep]
        self.stored = {at: column.filter(mask) for at, column in self.stored.items()}


def matches(row: Cells, request: ReadHints) -> int:
    """Count the required columns that a row names."""
    folded = {fold(cell) for cell in row if cell}
    return sum(not names.isdisjoint(folded) for names in request.required)


def find_header(rows: Sequence[Cells], request: ReadHints) -> int | None:
    """Return the header's position, or None if every row is empty.

    It is the first row that names most required columns and is not much narrower than its rivals.
    """
    scores = {
        at: (matches(row, request), len(cells))
        for at, row in enumerate(rows)
        if (cells := _filled(row))
    }
    if not scores:
        return None
    most, widest = max(scores.values())
    return next(at for at, (named, width) in scores.items() if named == most and width > widest / 2)


def tidy(grid: RawCells, request: ReadHints, laid_out: bool = False) -> Table:
    """Skip what is not data. A grid laid out for people is all text, and may have footers."""
    if grid.frame.width and grid.frame.height:
        folded = [fold(cell) for cell in grid.header]
        places = [
            next((at for at, cell in enumerate(folded) if cell in names), None)
            for names in request.required
        ]
        required = [at for at in places if at is not None]
        first_named = next((at for at, cell in enumerate(folded) if cell), 0)
        key = first_named if not places or places[0] is None else places[0]
        if laid_out:
            _skip_furniture(grid, key)
            _skip_units(grid, key)
            _skip_footers(grid, required, key)
        else:
            _skip_empty_rows(grid)
    return _name_columns(grid)


def _filled(row: Cells) -> list[str]:
    return [text for cell in row if cell and (text := cell.strip())]


def _quoted(rows: Sequence[Cells]) -> str:
    texts = [" ".join(" ".join(_filled(row)).split()) for row in rows]
    return listed([f"'{text[:80]}{'...' * (len(text) > 80)}'" for text in texts], 5)


def _is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def _blank(column: pl.Series) -> pl.Series:
    if not _is_text(column.dtype):
        return column.is_null()
    return column.cast(pl.String).str.strip_chars().fill_null("") == ""


def _skip_empty_rows(grid: RawCells) -> None:
    columns = sorted(grid.frame.get_columns(), key=lambda column: _is_text(column.dtype))
    if any(not _is_text(column.dtype) and not column.null_count() for column in columns):
        return
    positions = _blank(columns[0]).arg_true()
    for column in columns[1:]:
        if positions.is_empty():
            return
        positions = positions.filter(_blank(column.gather(positions)))
    grid.drop(positions.to_numpy().astype(np.int64), "with nothing in them")


def _skip_furniture(grid: RawCells, key: int) -> None:
    """Skip empty rows, rules of dashes, and the header again at the top of each page."""
    keys = grid.frame.to_series(key)
    # Comparing is cheap, and blanks, spaces and dashes all sort before the full stop.
    suspect = (keys < ".") | (keys == grid.header[key]) | (keys == "\xa0")
    positions = suspect.fill_null(True).arg_true()
    if positions.is_empty():
        return
    cells = grid.frame[positions].select(pl.all().str.strip_chars().fill_null(""))
    headings = zip(cells.columns, grid.header, strict=True)
    kinds = cells.select(
        empty=pl.all_horizontal(pl.all() == ""),
        rule=pl.all_horizontal(pl.all().str.contains(r"^[-+ ]*$")),
        header=pl.all_horizontal(pl.col(name) == text.strip() for name, text in headings),
    )
    numbers = grid.numbers()[positions.to_numpy()]
    for is_skipped, what in (
        (kinds["empty"], "with nothing in them"),
        (kinds["rule"] & ~kinds["empty"], "of dashes"),
        (kinds["header"] & ~kinds["rule"], "repeating the header"),
    ):
        grid.drop(np.searchsorted(grid.numbers(), numbers[is_skipped.to_numpy()]), what)


def _skip_units(grid: RawCells, key: int) -> None:
    """Skip a row of units below the header.

    It has no key like the others, and only words above columns of numbers.
    """
    if grid.frame.height < 2:
        return
    first, *below = (
        [(cell or "").strip() for cell in row] for row in grid.frame.head(HEAD_ROWS).rows()
    )
    places = [at for at, cell in enumerate(first) if cell and at != key]
    is_odd = not re.search("[0-9]", first[key]) and all(row[key].isdecimal() for row in below[:5])
    if not places or not (is_odd or UNIT_KEY.fullmatch(fold(first[key]))):
        return
    for at in places:
        is_unit = first[at].lower() not in MISSING and not NUMBER.fullmatch(first[at])
        if not is_unit or not any(NUMBER.fullmatch(row[at]) for row in below):
            return
    grid.drop(np.array([0]), f"of units below the header: {_quoted([first])}")


def _skip_footers(grid: RawCells, required: list[int], key: int) -> None:
    if count := count_footers(grid.frame, required, key):
        what = f"below the data: {_quoted(grid.frame.tail(count).rows())}"
        grid.drop(np.arange(grid.frame.height - count, grid.frame.height), what)


def _name_columns(grid: RawCells) -> Table:
    columns: dict[str, pl.Series] = {}
    stored: dict[str, pl.Series] = {}
    seen: dict[str, tuple[str, int]] = {}
    repeated, empty = set(), 0
    given = grid.frame.get_columns()
    for at, (text, column) in enumerate(zip(grid.header, given, strict=True)):
        header, folded = text.strip(), header_key(text)
        if not folded or UNNAMED.fullmatch(header):
            if _blank(column).all():
                empty += 1
            else:
                _skip_unnamed(grid, at, column)
        elif folded in seen:
            first, place = seen[folded]
            if not _as_text(given[place]).equals(_as_text(column)):
                repeated.add(first)
        else:
            seen[folded] = header, at
            columns[header] = column
            if at in grid.stored:
                stored[header] = grid.stored[at]
    if empty:
        grid.note("column_skipped.blank", count=empty)
    frame = grid.frame if list(columns) == grid.frame.columns else pl.DataFrame(columns)
    return Table(
        grid.name,
        frame,
        first_row=grid.first_row,
        rows=grid.rows,
        understood=grid.understood,
        stored=stored,
        repeated=frozenset(repeated),
        notes=tuple(grid.notes),
        merged={name: grid.merged[at] for name, at in seen.values() if at in grid.merged},
        labelled={name: grid.labelled[at] for name, at in seen.values() if at in grid.labelled},
        currencies={
            name: grid.currencies[at] for name, at in seen.values() if at in grid.currencies
        },
    )


def _as_text(column: pl.Series) -> pl.Series:
    return column.cast(pl.String).str.strip_chars().fill_null("")


def _skip_unnamed(grid: RawCells, at: int, column: pl.Series) -> None:
    texts = _as_text(column)
    numbers = texts.cast(pl.Int64, strict=False)
    placed = not any(cell.strip() for cell in grid.header[:at]) or "index" in grid.header[at]
    if placed and not numbers.null_count():
        grid.note("column_skipped.row_numbers")
    else:
        example = _quoted([[texts.filter(texts != "")[0]]])
        grid.note("column_skipped.unnamed", number=at + 1, example=example)
