"""Put a table on a sheet, for the screen and for A4. Text is never a formula or a link."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from textwrap import wrap
from typing import Any, NamedTuple

import polars as pl

from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.wording.labels import SCALES
from industrial_sae.publishing.formats.public_content import Edition
from industrial_sae.publishing.marks import (
    CONFIDENTIAL,
    HEADER_ROW,
    NOISY_CAUTION,
    RAISED,
    RAISED_SIGN,
    SIGNS,
)
from industrial_sae.support.writing import add_sheet, require_sheet_room, write_text

INK, BAND, GREY = "#1F3A5F", "#EAF0F7", "#475467"
COLOURS = {
    "caution": "#9A6700",
    "unreliable": "#B42318",
    CONFIDENTIAL: GREY,
    NOISY_CAUTION: "#9A6700",
}
NIL_SIGN = "–"
CHANGE = "+0.0%;-0.0%;0.0%"
# The characters across A4, upright and on its side, when 10 points shrink to about 8.
UPRIGHT, SIDEWAYS = 110, 178
WIDEST_TEXT, WIDEST_WORD, LINE = 34, 20, 13.5


class Heading(NamedTuple):
    """The lines above a table: its title, what it holds, and the key to its signs."""

    title: str
    about: str
    key: str  # what the signs mean


@dataclass(frozen=True)
class Column:
    """One column of a sheet, and how it is shown."""

    header: str
    values: pl.Series
    number_format: str | None = None  # None for text
    marks: pl.Series | None = None  # each cell's flag or verdict
    signed: bool = False  # whether a figure is followed by its mark's sign
    blanks: Mapping[str, str] = field(default_factory=dict)  # by mark: the text for no figure
    indented: bool = False  # districts under their provinces
    printed: bool = True
    hidden: bool = False  # there for programs alone


class Book:
    """An xlsxwriter workbook, with one format for each look."""

    def __init__(self, book: Any, edition: Edition) -> None:
        self.edition, self.add_sheet = edition, partial(add_sheet, book)
        plain = {"valign": "vcenter", "font_size": 10}
        self.style = cache(lambda **traits: book.add_format(plain | traits))

    def titled(self, name: str, title: str, about: str) -> Any:
        """Add a sheet with a title and a line beneath it, set up for A4."""
        sheet = self.add_sheet(name)
        write_text(sheet, 0, 0, title, self.style(bold=True, font_size=14, font_color=INK))
        write_text(sheet, 1, 0, about, self.style(font_color=INK))
        sheet.hide_gridlines(2)
        sheet.set_paper(9)  # A4
        sheet.set_margins(0.5, 0.5, 0.6, 0.7)
        sheet.fit_to_pages(1, 0)
        sheet.set_footer("&L&8&A&R&8&P / &N")
        return sheet

    def header(self, sheet: Any, line: int, columns: Sequence[Column], widths: list[float]) -> None:
        """Write the columns' headers on one row, which is made high enough for them."""
        look = {"bg_color": INK, "font_color": "white", "bold": True, "text_wrap": True}
        look |= {"left": 1, "left_color": "white"}
        for at, column in enumerate(columns):
            is_text = column.number_format is None
            side = {"align": "left" if is_text else "right", "indent": int(is_text and at > 1)}
            write_text(sheet, line, at, column.header, self.style(**look, **side))
        lines = max(len(wrap(c.header, int(w) - 1)) for c, w in zip(columns, widths, strict=True))
        sheet.set_row(line, LINE * lines + 6)

    def table(
        self, name: str, heading: Heading, columns: Sequence[Column], levels: pl.Series, keys: int
    ) -> Any:
        """Write a table on a new sheet, and return the sheet.

        ``levels`` are the rows' depths. The first ``keys`` columns stay in view.
        """
        rows, remedy = HEADER_ROW + 1 + len(levels), "Publish a table with fewer groups."
        require_sheet_room(f"sheet '{name}'", rows, len(columns), remedy)
        sheet, widths = self.titled(name, *heading[:2]), list(map(_width, columns))
        write_text(sheet, 2, 0, heading.key, self.style(italic=True, font_size=9, font_color=GREY))
        self.header(sheet, HEADER_ROW, columns, widths)
        for at, column in enumerate(columns):
            sheet.set_column(at, at, widths[at], None, {"hidden": column.hidden})
            self._fill(sheet, at, column, levels.to_list())
        sheet.freeze_panes(HEADER_ROW + 1, keys)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        widths = [
            width * (not column.hidden) for width, column in zip(widths, columns, strict=True)
        ]
        printed = [width for width, column in zip(widths, columns, strict=True) if column.printed]
        _set_pages(sheet, heading, printed, keys, HEADER_ROW + len(levels))
        return sheet

    def _fill(self, sheet: Any, at: int, column: Column, levels: list[str]) -> None:
        @cache
        def look(level: str, mark: str | None, is_figure: bool) -> Any:
            traits: dict[str, Any] = {"bold": level != "district"}
            if level == "region":
                traits |= {"bg_color": BAND, "top": 1}
            if mark in COLOURS and (column.signed or not is_figure):
                traits["font_color"] = COLOURS[mark]
            if column.number_format is None:
                indent = level == "district" if column.indented else at > 1
                return self.style(**traits, align="left", indent=int(indent), shrink=True)
            return self.style(**traits, align="right", num_format=_format(column, mark, is_figure))

        blanks = {**column.blanks, CONFIDENTIAL: self.edition.settings.confidential_symbol}
        marks = [None] * len(levels) if column.marks is None else column.marks.to_list()
        cells = zip(levels, column.values.to_list(), marks, strict=True)
        for line, (level, value, mark) in enumerate(cells, HEADER_ROW + 1):
            if isinstance(value, float):
                sheet.write_number(line, at, value, look(level, mark, True))
            elif text := value or blanks.get(mark or ""):
                write_text(sheet, line, at, text, look(level, mark, False))
            elif level == "region":  # for its band
                sheet.write_blank(line, at, None, look(level, None, False))


def amount_format(decimals: int) -> str:
    """Return Excel's format for an amount with so many decimals."""
    return "#,##0" + ("." + "0" * decimals if decimals else "")


def percent_format(fractions: pl.Series) -> str:
    """Return a format for percentages, with one decimal or enough to show the smallest error."""
    smallest = min(fractions.filter(fractions > 0).bottom_k(1), default=1.0)
    return f"0.{'0' * max(math.ceil(-math.log10(200 * smallest)), 1)}%"


def _format(column: Column, mark: str | None, is_figure: bool) -> str:
    """Return a cell's number format, with its mark's sign.

    A sign is part of the format, so the cell stays a number. Blanks keep the digits in line.
    """
    number_format = column.number_format if is_figure and column.number_format else "@"
    if mark == RAISED and is_figure:
        return f'"{RAISED_SIGN}"{number_format}'
    if not column.signed:
        return number_format
    sign = SIGNS.get(mark or "", "") if is_figure else ""
    after = (sign and f'"{sign}"') + "_0" * (2 - len(sign))
    return ";".join(part + after for part in number_format.split(";"))


def _width(column: Column) -> float:
    """Return a width that fits a column, since too narrow a one shows #### for its figures."""
    word = min(max(map(len, column.header.split()), default=0), WIDEST_WORD)
    if column.number_format is None:
        longest = max(map(len, column.values.drop_nulls().unique()), default=0)
        return max(min(0.9 * longest, WIDEST_TEXT), word) + 2.5
    largest = max(column.values.abs().drop_nulls().top_k(1), default=0)
    first = column.number_format.split(";")[0]
    whole = f"{largest * (100 if '%' in first else 1):,.0f}"
    digits = len(whole) + len(first.partition(".")[2]) + ("." in first) + 1
    blank = max(map(len, column.blanks.values()), default=0)
    return max(max(digits, blank) + 2 * column.signed, word, len(column.header) / 2.5, 6) + 1.5


def _set_pages(sheet: Any, heading: Heading, widths: list[float], keys: int, last: int) -> None:
    """Set a table up for print.

    A wide table goes on over further pages. A list, which has two keys, keeps its rows whole.
    """
    pages, fixed = 1, sum(widths[:keys])
    used = fixed
    for width in widths[keys:]:
        if used + width > SIDEWAYS:
            pages, used = pages + 1, fixed
        used += width
    if pages > 1 or used > UPRIGHT:
        sheet.set_landscape()
    sheet.fit_to_pages(pages if keys == 1 else 1, 0)
    # A heading in the cells would be cut off on further pages, and at the edge of a narrow table.
    sheet.print_area(HEADER_ROW, 0, last, len(widths) - 1)
    sheet.repeat_rows(HEADER_ROW)
    sheet.repeat_columns(0, keys - 1)
    sheet.set_margins(0.5, 0.5, 1, 0.7)
    title, about = _margin(heading.title, 110), _margin(heading.about, 115)
    sheet.set_header(
        f'&L&12&"-,Bold"{title}\n&9&"-,Regular"{about}', {"scale_with_doc": False, "margin": 0.45}
    )
    sheet.set_footer(
        f'&L&8&"-,Regular"{_margin(heading.key, 200)}&R&8&P / &N', {"scale_with_doc": False}
    )


def _margin(text: str, length: int) -> str:
    """Fit a text to a page's margin, where & starts a code and 255 characters are the limit."""
    text = re.sub(r"[\x00-\x1f]", " ", text)
    room = math.floor(length - min(text.count("&"), length / 2))
    return (text if len(text) <= room else text[: room - 1] + "…").replace("&", "&&")


MOST_DIGITS = 8


def scale_of(edition: Edition, variable: str) -> int:
    """Return what a variable's figures are divided by in the printed tables."""
    if variable in edition.ratios:
        return 1
    largest = max(edition.variables[variable][-1]["total"].abs().drop_nulls().top_k(1), default=0)
    fitting = (scale for scale in SCALES.values() if largest / scale < 10**MOST_DIGITS)
    return edition.names.scale(variable) or next(fitting, max(SCALES.values()))


def sign_of(edition: Edition, mark: str) -> str:
    """Return the sign that stands for a mark in this edition."""
    return {
        **SIGNS,
        CONFIDENTIAL: edition.settings.confidential_symbol,
        "nil": NIL_SIGN,
        RAISED: RAISED_SIGN,
    }[mark]


class FigureColumns:
    """One variable's columns, at one scale."""

    def __init__(self, edition: Edition, variable: str, scale: int = 1) -> None:
        self._edition = edition
        self._variable = variable
        self._scale = scale
        self._say = edition.say
        self._format = amount_format(edition.decimals(variable, scale))
        self.is_estimated = variable != EMPLOYMENT

    def heading(self, periods: list[str], marks: Iterable[str]) -> Heading:
        """Return the lines above a table of these periods, with a key to these marks."""
        edition, say = self._edition, self._say
        span = "–".join(dict.fromkeys([periods[0], periods[-1]]))
        # The unit comes first, since a long line is cut short in print.
        about = " · ".join(filter(None, (self._unit(), span, edition.status, edition.title)))
        used = [
            mark
            for mark in marks
            if self.is_estimated or mark not in ("caution", "unreliable", "significant", RAISED)
        ]
        key = "    ".join(
            f"{sign_of(edition, m)} {say(f'mark.{m}')}" for m in (CONFIDENTIAL, *used)
        )
        if self.is_estimated and self._variable not in edition.ratios:
            key += f"    {say('legend.rounded')}"
        return Heading(edition.heading(self._variable), about, key)

    def _unit(self) -> str | None:
        say, unit = self._say, self._edition.unit(self._variable)
        if self._scale > 1:
            (word,) = (word for word, scale in SCALES.items() if scale == self._scale)
            unit = say(f"unit.{word}_of", unit=unit) if unit else say(f"unit.{word}")
        elif self.is_estimated and self._variable not in self._edition.ratios:
            unit = unit or say("unit.unknown")
        return unit and say("unit.stated", unit=unit)

    def amounts(
        self, header: str, rows: pl.DataFrame, name: str = "total", signed: bool = False
    ) -> Column:
        """Return a column of totals or bounds, divided by the scale."""
        values = rows[name].cast(pl.Float64) / self._scale
        return Column(header, values, self._format, rows["flag"], signed, {"nil": NIL_SIGN})

    def total(self, period: str, rows: pl.DataFrame, signed: bool = False) -> Column:
        """Return the column of one period's totals or ratios."""
        header = f"{self._edition.figure_word(self._variable)} {period}".strip()
        return self.amounts(header, rows, signed=signed)

    def errors(self, rows: pl.DataFrame, for_programs: bool = False) -> list[Column]:
        """Return the columns of the CVs and the interval.

        Of two CVs that are one, a list keeps the second out of sight.
        """
        say, edition = self._say, self._edition
        marks = rows.select(pl.when(RAISED).then(pl.lit(RAISED)).otherwise("flag")).to_series()
        cv, robust = (
            Column(say(f"column.{name}"), rows[name], percent_format(rows[name]), marks)
            for name in ("cv", "robust_cv")
        )
        is_ratio = self._variable in edition.ratios
        is_one = edition.has_one_cv or self._variable in edition.names.counts
        if for_programs:
            columns = [robust] if is_ratio else [cv, replace(robust, hidden=is_one)]
        else:
            columns = (
                [replace(robust, header=cv.header)]
                if is_one
                else [robust]
                if is_ratio
                else [cv, robust]
            )
        columns += [self.amounts(say(f"column.{end}"), rows, end) for end in ("lower", "upper")]
        return columns if self.is_estimated else []

    def words(self, header: str, marks: pl.Series) -> Column:
        """Return a column that spells out each row's mark."""
        words = {mark: self._say(f"mark.{mark}") for mark in marks.drop_nulls().unique()}
        return Column(header, marks.replace(words), None, marks)

    def change(self, rows: pl.DataFrame) -> list[Column]:
        """Return two columns: the change, and whether it is significant or why there is none."""
        change = Column(self._say("column.change"), rows["change"], CHANGE, rows["verdict"])
        return [change, self.words(self._say("column.verdict"), rows["verdict"])]
