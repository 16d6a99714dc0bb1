"""Take typed columns from a table by their standard names, recording each fault with its place."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any
from unicodedata import normalize

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.notes import Note
from industrial_sae.reading.formats.files import open_table
from industrial_sae.reading.table import Findings, ReadHints, Records, Source, Table
from industrial_sae.reading.values import codes as activity_codes
from industrial_sae.reading.values.keys import near_twins, rounded_ids, usual_spellings
from industrial_sae.reading.values.no_answer import (
    blanked,
    coded_cells,
    like_missing,
    numbers_among,
)
from industrial_sae.reading.values.numbers import (
    COMMA,
    MARK_NAMES,
    POINT,
    NumberCells,
    decimal_mark,
    number_cells,
)
from industrial_sae.reading.values.spelling import (
    BLANK,
    MISSING,
    NO,
    YES,
    Labels,
    as_text,
    factorize,
    fold,
    header_key,
)
from industrial_sae.settings.base import EVERY_TABLE, LARGEST, TABLES, ReadSettings
from industrial_sae.support.types import Flags


def mapping_for(role: str, settings: ReadSettings) -> dict[str, str]:
    """Return the user's header for each name; an entry for this table wins over a general one."""
    general = {k: v for k, v in settings.columns.items() if table_of(k) is None}
    for_this_table = {
        k.partition(".")[2]: v for k, v in settings.columns.items() if table_of(k) == role
    }
    return general | for_this_table


def table_of(key: str) -> str | None:
    """Return the table that a key such as "sample.id" is meant for; None if it is meant for all."""
    table, dot, _ = key.partition(".")
    return table if dot and table in TABLES else None


def column_named(key: str, role: str, headers: Sequence[str], settings: ReadSettings) -> str | None:
    """Return the header that a setting means by "column" or "table.column", if this table has it.

    The column may go by its header, or by the name that the user's mapping gives it.
    """
    if (table := table_of(key)) not in (None, role):
        return None
    name = header_key(key.partition(".")[2] if table else key)
    written = {header_key(header): header for header in headers}
    mapped = {header_key(n): header_key(h) for n, h in mapping_for(role, settings).items()}
    return written.get(name) or written.get(mapped.get(name, ""))


def request_for(role: str, required: Sequence[str], settings: ReadSettings) -> ReadHints:
    """Return the hints for a file: the columns that mark its header, its sheet and encoding."""
    mapped = {fold(name): fold(header) for name, header in mapping_for(role, settings).items()}
    choices = [list(map(fold, names.split("|"))) for names in required]  # a|b is either
    spellings = tuple(
        frozenset({*either, *(mapped.get(n, n) for n in either)}) for either in choices
    )
    return ReadHints(role, spellings, settings.of("sheet", role), settings.of("encoding", role))


class Headers:
    """The headers find a table's columns by their standard names, through the user's mapping."""

    def __init__(self, table: Table, role: str, settings: ReadSettings) -> None:
        self._table = table
        self._mapping = mapping_for(role, settings)
        header_of = {header_key(header): header for header in table.frame.columns}
        mapped = {
            n: header_of[header_key(h)]
            for n, h in self._mapping.items()
            if header_key(h) in header_of
        }
        self._names = {header: name for name, header in mapped.items()}
        self._by_name = header_of | {header_key(name): header for name, header in mapped.items()}
        self._as_written = header_of
        self.mapped = list(mapped)  # the names that the user gave to this table's columns

    def find(self, name: str) -> str | None:
        """Return the header that stands for a name, or None if the table has none."""
        return self._by_name.get(header_key(name))

    def others(self, names: Sequence[str]) -> list[str]:
        """Return the columns that stand for none of these names, under any mapped name."""
        taken = {self.find(name) for name in names} | {
            self._as_written.get(header_key(n)) for n in names
        }
        return [
            self._names.get(header, header)
            for header in self._table.frame.columns
            if header not in taken and (header in self._names or self.find(header) == header)
        ]

    def missing(self, name: str) -> Fault:
        """Return the fault for a missing column, with a guess at the header that was meant."""
        columns, wanted = self._table.frame.columns, self._mapping.get(name, name)
        close = get_close_matches(fold(wanted), self._as_written, n=1)
        guess = self._as_written[close[0]] if close else "YOUR_COLUMN"
        given = "" if wanted == name else f" (given for {name})"
        return Fault(
            self._table.name,
            f"has no column '{wanted}'{given}; its columns are: {listed(columns, 30)}",
            f'Name yours under [columns] in survey.toml, as {name} = "{guess}",'
            f" or with --column {name}={guess}.",
        )


STATES = {
    "closed": dict.fromkeys(("closed", "cerrado", "cerrada", "inactive"), "yes")
    | dict.fromkeys(("open", "abierto", "abierta", "active", "activo", "activa"), "no"),
    "confirmed": dict.fromkeys(("ok", "confirmed", "confirmado", "correct", "✓", "✔"), "yes"),
}
SMALLEST = 1e-300  # of a number other than zero: nothing can be divided by less
LARGEST_EXACT = 1e15  # spreadsheets keep 15 digits
# Their values name things, so a code for no answer applies only if it is declared for the column.
IDENTIFIERS = ("id", "enterprise", "cluster", "status")


class Reader:
    """A reader checks one table. A cell that is at fault comes back as missing."""

    def __init__(
        self,
        source: Source,
        role: str,
        required: Sequence[str],
        settings: ReadSettings,
        findings: Findings,
    ) -> None:
        self.role, self.settings, self.findings = role, settings, findings
        table = open_table(source, request_for(role, required, settings))
        self.given_headers = table.frame.columns
        needed = set(map(Headers(table, role, settings).find, required))
        named = {column_named(key, role, self.given_headers, settings) for key in settings.ignore}
        self.ignored = [header for header in self.given_headers if header in named - needed]
        self.lay_out(replace(table, frame=table.frame.drop(self.ignored)))
        self.understood = dict(self.table.understood)
        self.used: dict[str, str] = {}  # each name read so far, and its header
        self.amounts: dict[str, str] = {}  # each header read as numbers, and its name
        self.found_counts: list[str] = []  # yes/no columns that nobody declared
        self.doubts: dict[str, Note] = {}  # by header: a warning that a better one may replace
        self._mark: str | None = None
        for kind, facts in self.table.notes:
            findings.notes.add(kind, **facts)

    def lay_out(self, table: Table) -> None:
        """Take this table as the one to read, and find its headers."""
        self.table, self._cells = table, dict[str, NumberCells]()
        self._blanked: dict[str, tuple[pl.Series, pl.Series]] = {}  # a column, and its coded cells
        self.headers = Headers(table, self.role, self.settings)
        self.header, self.others = self.headers.find, self.headers.others

    def require(self, *names: str) -> None:
        """Raise an error if the table lacks any of these columns, or has no rows."""
        faults = [self.headers.missing(name) for name in names if self.header(name) is None]
        if self.table.frame.is_empty() and not faults:
            faults = [Fault(self.table.name, "has no rows", "Check the export.")]
        if faults:
            raise InputError(*faults)

    def raw(self, name: str) -> pl.Series:
        """Return a column with its declared codes blank, but not checked or counted as read."""
        column = self.table.frame.get_column(self.header(name) or name)
        if column.name not in self._blanked and (codes := self._declared_codes(column.name)):
            coded = coded_cells(column, self.table.stored.get(column.name), codes)
            self._blanked[column.name] = blanked(column, coded) if coded.any() else column, coded
        return self._blanked[column.name][0] if column.name in self._blanked else column

    def _declared_codes(self, header: str) -> list[str]:
        """Return the values that mean no answer in a column."""
        if not self.settings.missing:
            return []
        general = () if header in map(self.header, IDENTIFIERS) else (EVERY_TABLE, self.role)
        return [
            code
            for key, codes in self.settings.missing.items()
            if key in general or column_named(key, self.role, [header], self.settings)
            for code in codes
        ]

    def _coded(self, header: str) -> pl.Series | None:
        """Mark the cells that are blank because they hold a declared code, if there are any."""
        _, coded = self._blanked.get(header, (None, None))
        return coded if coded is not None and coded.any() else None

    def _stored(self, header: str) -> pl.Series | None:
        stored, coded = self.table.stored.get(header), self._coded(header)
        return stored if stored is None or coded is None else blanked(stored, coded)

    def _blank_grouped_codes(self, name: str) -> None:
        """Blank the cells such as 9.999 that are a code only under the table's decimal mark."""
        column = self.raw(name)
        if column.name in self._blanked and self.cells(name).ambiguous:
            codes = numbers_among(self._declared_codes(column.name))
            more = self.values(name).is_in(codes).fill_null(False)
            self._blanked[column.name] = blanked(column, more), self._blanked[column.name][1] | more
            del self._cells[column.name]

    def _take(self, name: str) -> pl.Series:
        column = self.raw(name)
        if name not in self.used and column.name in self.table.repeated:
            problem, remedy = "is the name of several different columns", "Rename or remove one."
            self.refuse(problem, remedy, name)
        if name not in self.used and column.name in self.table.merged:
            self.note("merged_cells", name, count=len(self.table.merged[column.name]))
        if (
            column.name not in self.used.values()
            and (coded := self._coded(column.name)) is not None
        ):
            codes = as_text(self.table.frame[column.name].filter(coded)).unique().sort().to_list()
            self.note("missing_mark.declared", name, count=int(coded.sum()), marks=codes)
        self.used[name] = column.name
        return column

    def note(self, kind: str, name: str, /, **facts: Any) -> None:
        """Note something about one column."""
        place = f"{self.table.name}, column '{self.raw(name).name}'"
        self.findings.notes.add(kind, place=place, **facts)

    def note_changes(self, kind: str, name: str, pairs: Sequence[tuple[str, ...]]) -> None:
        """Note the values of a column that were respelt, given as pairs of old and new."""
        if changed := [f"'{old}' as '{new}'" for old, new in pairs if new and old != new]:
            self.note(kind, name, changes=changed)

    def refuse(
        self, problem: str, remedy: str, name: str | None = None, records: Sequence[str] = ()
    ) -> None:
        """Record a fault of the table, or of one column."""
        column = name and (self.header(name) or name)
        self.findings.faults.append(Fault(self.table.name, problem, remedy, column, records))

    def fault(
        self,
        name: str,
        rows: Flags | pl.Series,
        problem: str,
        remedy: str,
        detail: Callable[[int], str] | None = None,
    ) -> None:
        """Record a fault of these rows, if there are any."""
        if not rows.any():
            return
        positions = np.flatnonzero(rows if isinstance(rows, np.ndarray) else rows.fill_null(False))
        column, ids = self.table.frame[self.raw(name).name], None
        if (coded := self._coded(column.name)) is not None and coded.gather(positions).any():
            problem += ", or declared as no answer,"
            remedy += (
                " A code cannot stand in for this value. If it is a true value here, declare the"
                " code only for the columns that have it, as --missing COLUMN=CODE."
            )
        if name != "id" and self.header("id"):
            ids = self.raw("id")

        def describe(position: int) -> str:
            place = f"row {self.table.row_number(position)}"
            if ids is not None and ids[position] not in (None, ""):
                place += f" (id {ids[position]})"
            value = "blank" if column[position] in (None, "") else repr(column[position])[:100]
            return f"{place}: {value}{detail(position) if detail else ''}"

        problem = f"{problem} in {counted(len(positions), 'row')}"
        self.refuse(problem, remedy, name, Records(positions, describe))

    def held_numbers(self, name: str) -> bool:
        """Return whether the source stored numbers there, which have no leading zeros."""
        return self.raw(name).dtype.is_numeric() or self.raw(name).name in self.table.stored

    def text(self, name: str) -> pl.Series:
        """Read a column as trimmed text, and refuse numbers that are too long to be exact."""
        column = self._take(name)
        if column.dtype.is_integer():
            return column.cast(pl.String)
        if column.dtype.is_float():
            largest = 2**24 if column.dtype == pl.Float32 else LARGEST_EXACT
            remedy = "A number this long has lost digits. Export the column as text."
            self.fault(name, column.fill_nan(None).abs() >= largest, "is not exact", remedy)
        text = as_text(column).str.strip_chars()
        return text.replace("", None) if (text == "").any() else text

    def optional_text(self, name: str) -> pl.Series:
        """Read a column as text, in which a mark such as NA is a blank."""
        text = self.text(name)
        short = text.filter(text.str.len_bytes() <= max(map(len, MISSING))).unique()
        if marks := [mark for mark in short if mark.lower() in MISSING]:
            self.note("missing_mark", name, marks=sorted(marks))
            return text.replace(marks, None)
        return text

    def ids(self, name: str = "id") -> pl.Series:
        """Read text that must be filled in, and different in each row."""
        ids = self.text(name)
        self.fault(name, ids.is_null(), "is blank", f"Give every row an {name}.")
        if self.refuse_rounded(name, ids):
            return ids
        hashes = np.sort(ids.hash().to_numpy())  # far quicker than comparing millions of texts
        if (hashes[1:] == hashes[:-1]).any():
            repeated = ids.is_duplicated() & ids.is_not_null()
            remedy = f"Keep one row for each {'establishment' if name == 'id' else name}."
            self.fault(name, repeated, "is repeated", remedy)
        return ids

    def refuse_rounded(self, name: str, ids: pl.Series) -> bool:
        """Refuse ids that a spreadsheet has rounded, and return whether there are any.

        Ids that have lost their last digits would pass for one firm.
        """
        remedy = "A spreadsheet has shortened these ids. Export the column as text."
        self.fault(name, rounded := rounded_ids(ids), "has lost digits", remedy)
        return bool(rounded.any())

    def distinct(self, name: str, required: bool = True, column: pl.Series | None = None) -> Labels:
        """Read the cells as labels, as they are written but for spaces around them."""
        taken = self._take(name)
        labels = factorize(taken if column is None else column)
        labels = labels.renamed([normalize("NFC", text.strip()) for text in labels.names])
        if required:
            self.fault(name, labels.index == BLANK, "is blank", "Fill it in.")
        return labels

    def labels(self, name: str, required: bool = True, within: Labels | None = None) -> Labels:
        """Read names, each in its usual spelling; see ``usual_spellings`` for ``within``."""
        labels = self.distinct(name, required)
        if markers := [f"'{text}'" for text in like_missing(labels.names)]:
            self.note("spelling.like_missing", name, names=markers)
        return self._spelt_alike(name, labels, within)

    def optional_labels(self, name: str) -> Labels:
        """Read names in their usual spelling, where a mark such as NA is a blank."""
        return self._spelt_alike(name, self.distinct(name, False, self.optional_text(name)))

    def _spelt_alike(self, name: str, labels: Labels, within: Labels | None = None) -> Labels:
        usual = usual_spellings(labels, within)
        pairs = list(zip(labels.names, usual, strict=True))
        self.note_changes("spelling.one_name", name, pairs)
        if twins := near_twins(usual):
            self.note("spelling.twins", name, names=twins)
        return labels.renamed(usual)

    def _stored_or_text(self, name: str) -> pl.Series:
        """Return a statistical file's codes, rather than their value labels."""
        column = self.raw(name)
        stored = self._stored(column.name)
        return column if stored is None else as_text(stored).fill_null(column.cast(pl.String))

    def codes(
        self,
        name: str,
        divisions: Collection[str] = (),
        covering: Sequence[str] | None = None,
        required: bool = True,
    ) -> Labels:
        """Read activity codes as digits: whole subclasses, or prefixes ``covering`` known ones."""
        column = self._stored_or_text(name)
        if not required:
            column = as_text(column).set(self.optional_text(name).is_null(), None)
        labels = self.distinct(name, required, column)
        digits, numeric = self.settings.of("digits", self.role), self.held_numbers(name)
        if covering is None:
            codes = activity_codes.full_codes(labels.names, digits, numeric, divisions)
        else:
            codes = activity_codes.prefixes(labels.names, covering, digits, numeric)

        def fault(cells: Collection[int], problem: str, remedy: str) -> None:
            if marked := set(cells):
                rows = labels.where([at in marked for at in range(len(labels.names))])
                self.fault(name, rows, problem, remedy)

        dates = activity_codes.turned_to_dates(labels.names, digits)
        remedy = "Export the codes as text from their source. If they are right, give --digits."
        fault(dates, "has codes that a spreadsheet has turned into dates", remedy)
        none = [at for at, code in enumerate(codes.digits) if code is None and at not in dates]
        fault(none, "is not an activity code", "Write one code, such as 25110 or 25.11.")
        fault(
            codes.unsure,
            "may have lost zeros",
            f"Give the codes' full length with --digits N (or --digits {self.role}=N for this"
            " table alone), or 0 to take them as written.",
        )
        fault(codes.misfit, f"cannot have {digits} digits", "Correct the code, or --digits.")
        pairs = [(labels.names[at], str(codes.digits[at])) for at in codes.restored]
        self.note_changes("zeros_restored", name, pairs)
        if not pairs:
            pairs = [(old, new or "") for old, new in zip(labels.names, codes.digits, strict=True)]
            self.note_changes("spelling.digits", name, pairs)
        return labels.renamed(codes.digits)

    def cells(self, name: str) -> NumberCells:
        """Return a column's cells as numbers under each decimal mark."""
        column = self.raw(name)
        if column.name not in self._cells:
            if column.dtype.is_numeric() and (codes := self.table.labelled.get(column.name)):
                column = column.set(column.cast(pl.Float64).is_in(list(codes)), None)
            self._cells[column.name] = number_cells(column, self._stored(column.name))
        return self._cells[column.name]

    def settle_decimal(self, names: Sequence[str], others: Sequence[str] = ()) -> None:
        """Choose one decimal mark for the columns to be read as numbers.

        The ``others`` can only vouch for a comma: their points may be codes or coordinates.
        """
        names = [name for name in names if self.header(name)]
        columns = [self.cells(name) for name in names]
        self._mark = decimal_mark(columns, self.settings.of("decimal", self.role))
        if self._mark is None:
            for cells in map(self.cells, others):
                if (cells.read[COMMA].is_not_null() == cells.filled).all():
                    columns.append(cells)
            if (mark := decimal_mark(columns, None)) == COMMA:
                self._mark = mark
        if self._mark is None:
            self._mark = POINT
            for name, cells in zip(names, columns, strict=False):
                self.fault(
                    name,
                    cells.read[POINT] != cells.read[COMMA],
                    "could have either decimals or thousands",
                    "Name the decimal mark: --decimal point or --decimal comma (or --decimal"
                    f" {self.role}=comma for this table alone).",
                )
        elif any(cells.ambiguous or any(cells.evidence.values()) for cells in columns):
            self.understood["numbers"] = MARK_NAMES[self._mark]

    def values(self, name: str) -> pl.Series:
        """Return a column's numbers under the table's decimal mark, without checking them."""
        return self.cells(name).read[self._mark or POINT]

    def unreadable(self, name: str) -> pl.Series:
        """Mark the filled cells that are no number under the table's decimal mark."""
        return self.cells(name).filled & self.values(name).is_null()

    def numbers(self, name: str, required: bool = False, largest: float = LARGEST) -> pl.Series:
        """Read a column of numbers, each of which must be smaller in size than ``largest``."""
        if self._mark is None:
            self.settle_decimal([name])
        self._blank_grouped_codes(name)
        header = self._take(name).name
        self.amounts[header] = name
        if header in self.table.merged:
            remedy = "It may be each row's figure or their sum. Unmerge it, and give each its own."
            merged = self.table.is_merged(header) & self.cells(name).filled.to_numpy()
            self.fault(name, merged, "is merged with the cell above", remedy)
        codes = self.table.labelled.get(header, {})
        if codes and not self.raw(name).dtype.is_numeric():
            if required:
                problem = f"holds categories, not amounts: {listed(list(codes.values()))}"
                self.refuse(problem, "Give the amounts themselves.", name)
            else:
                self.note("categories", name, labels=list(codes.values()))
        elif marks := [
            f"{n:g} ({text})" for n, text in codes.items() if (self.raw(name) == n).any()
        ]:
            self.note("missing_mark.labelled", name, marks=marks)
        cells, mark = self.cells(name), self._mark or POINT
        values, blank = cells.read[mark], "" if required else ", or leave the cell blank"
        if values.has_nulls():
            unreadable, no_number = self.unreadable(name), cells.either.is_null()
            self.fault(name, unreadable & no_number, "is not a number", f"Write a number{blank}.")
            self.fault(
                name,
                unreadable & ~no_number,
                f"is not a number with a {MARK_NAMES[mark]}",
                "Use one decimal mark throughout the table, and check --decimal if you gave it.",
            )
            if required:
                self.fault(name, ~cells.filled, "is missing", "Fill it in.")
            elif cells.marked_missing:
                self.note("missing_mark.marked", name, count=cells.marked_missing)
        self._require_one_currency(name, cells.currency)
        self._note_currency_formats(name)
        size = values.abs()
        if (absurd := (size >= largest) | size.is_between(0, SMALLEST, closed="none")).any():
            infinite = values.is_infinite()
            self.fault(name, infinite, "is infinite", f"Write a finite number{blank}.")
            remedy = f"It may be a code for a missing value. Write the true figure{blank}."
            self.fault(name, (size >= largest) & ~infinite, "is too large to be true", remedy)
            self.fault(name, absurd & (size < largest), "is too near zero to be true", remedy)
            values = values.clone().scatter(absurd.arg_true(), None)
        return values

    def _require_one_currency(self, name: str, signs: pl.Series | None) -> None:
        if (
            signs is not None
            and len(currencies := signs.drop_nulls().unique().sort().to_list()) > 1
        ):
            usual = signs.drop_nulls().mode().sort()[0]
            problem = f"mixes currencies ({listed(currencies)}): it is not in {usual}"
            self.fault(name, signs != usual, problem, "Convert the amounts to one currency.")

    def _note_currency_formats(self, name: str) -> None:
        """Warn of cells that show different currencies. It may be a slip, so it is no fault."""
        shown = self.table.currencies.get(self.raw(name).name, {})
        if len(shown) > 1:
            usual, *others = sorted(shown, key=lambda sign: -len(shown[sign]))
            rows = sorted(row for sign in others for row in shown[sign])
            self.note("currency_formats", name, usual=usual, others=others, rows=rows)

    def flags(self, name: str) -> pl.Series:
        """Read a yes/no column in which a blank is no."""
        return self.yes_or_no(name).fill_null(False)

    def yes_or_no(self, name: str) -> pl.Series:
        """Read a yes/no column, and keep its blanks."""
        self._take(name)
        answers, unknown = self.as_yes_or_no(name)
        self.fault(name, unknown, "is neither yes nor no", "Write 1 or 0.")
        return answers

    def as_yes_or_no(self, name: str) -> tuple[pl.Series, Flags]:
        """Return a column's answers of yes and no, and the cells that are something else."""
        if (column := self.raw(name)).dtype == pl.Boolean:
            return column, np.zeros(len(column), np.bool_)
        for cells in (column, self._stored_or_text(name)):
            labels = self.distinct(name, False, cells)
            states = STATES.get(name, {})
            words = [states.get(fold(text), fold(text)) for text in labels.names]
            words = [re.sub(r"^[0-9][\W_]+(?=[a-z]{2})", "", word) for word in words]  # "1 - yes"
            if {*words} - {*MISSING} == {"o", "n"}:  # beside anything else, O may be open, or a no
                words = ["oui" if word == "o" else word for word in words]
            unknown = [word not in (*YES, *NO, *MISSING) for word in words]
            if not any(unknown):
                break
        yes, no = (pl.Series(labels.where([word in side for word in words])) for side in (YES, NO))
        return yes.set(~(yes | no), None), labels.where(unknown)
