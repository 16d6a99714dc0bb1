"""The sheets of words: method and quality, and the legend."""

from collections.abc import Iterable
from textwrap import wrap
from typing import Any

import polars as pl

from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.publishing.formats.workbook.columns import sign_of
from industrial_sae.publishing.formats.workbook.sheet import LINE, Book, Column, percent_format
from industrial_sae.publishing.marks import CONFIDENTIAL, FLAGS
from industrial_sae.support.writing import write_text

WIDTHS: list[float] = [30, 12, 12, 12, 12, 16]


def write_method(book: Book, name: str) -> None:
    """Its table counts what is published, so it tells nothing more."""
    edition, say = book.edition, book.edition.say
    sheet = book.titled(name, say("sheet.method"), edition.title)
    first = _paragraphs(book, sheet, edition.paragraphs) + 1
    is_district = pl.all_horizontal(
        pl.col("depth") == "district", *(pl.col(name) == ALL for name in edition.axes.across)
    )
    flags = FLAGS[:3]
    counts = (
        edition.tables[-1]
        .filter(pl.col("variable") != EMPLOYMENT)
        .group_by("variable", maintain_order=True)
        .agg(
            pl.first("variable_label").alias("label"),
            pl.len().alias("cells"),
            *((pl.col("flag") == flag).sum().alias(flag) for flag in flags),
            median_cv=pl.col("robust_cv").filter(is_district).median(),
        )
    )
    columns = [
        Column(say("column.variable"), counts["label"]),
        Column(say("column.cells"), counts["cells"], "#,##0"),
        *(Column(say(f"mark.{flag}").capitalize(), counts[flag], "#,##0") for flag in flags),
        Column(
            say("column.median_cv" if edition.axes.is_yearbook else "column.median_cv_of_rows"),
            counts["median_cv"],
            percent_format(counts["median_cv"]),
        ),
    ]
    book.header(sheet, first, columns, WIDTHS)
    for line, label in enumerate(counts["label"], first + 1):
        write_text(sheet, line, 0, label, book.style(text_wrap=True))
    for at, column in enumerate(columns[1:], 1):
        sheet.write_column(
            first + 1, at, column.values, book.style(num_format=column.number_format)
        )


def write_legend(book: Book, name: str) -> None:
    """Write the sheet that says what each sign means."""
    edition, say = book.edition, book.edition.say

    def term(mark: str) -> str:
        return f"{sign_of(edition, mark)}  {say(f'mark.{mark}')}"

    def above(limit: float) -> str:
        return say("legend.cv_above" if edition.has_one_cv else "legend.above", percent=100 * limit)

    has_ratios = bool(edition.ratios)
    keys = ["total", *["ratio"] * has_ratios, "cv", *["robust_cv"] * (not edition.has_one_cv)]
    lines = [
        *((say(f"column.{key}"), say(f"legend.{key}")) for key in keys),
        (say("legend.interval_term"), say("legend.interval")),
        (say("name.employment"), say("legend.employment")),
        (term("caution"), above(edition.settings.caution)),
        (
            term("unreliable"),
            above(edition.settings.unreliable) + f" {say('legend.doubtful')}" * has_ratios,
        ),
        *((term(mark), say(f"legend.{mark}")) for mark in (CONFIDENTIAL, "nil", *edition.marks)),
        (edition.status.capitalize(), say(f"legend.{edition.origins[-1].status}")),
    ]
    if len(edition.periods) > 1:
        lines += [
            (say("column.change"), say("legend.change")),
            (
                term("significant") if len(edition.periods) > 2 else say("mark.significant"),
                say("legend.significant"),
            ),
            (say("mark.break"), say("legend.break")),
        ]
    _paragraphs(book, book.titled(name, say("sheet.legend"), edition.title), lines)


def _paragraphs(book: Book, sheet: Any, lines: Iterable[tuple[str, str]]) -> int:
    """Returns the next free row. Excel does not fit a merged row's height to its text."""
    for at, width in enumerate(WIDTHS):
        sheet.set_column(at, at, width)
    look, line = book.style(text_wrap=True, valign="top"), 3
    for term, text in lines:
        write_text(sheet, line, 0, term, book.style(bold=True, valign="top", text_wrap=True))
        sheet.merge_range(line, 1, line, len(WIDTHS) - 1, "", look)
        write_text(sheet, line, 1, text, look)
        sheet.set_row(line, LINE * len(wrap(text, int(sum(WIDTHS[1:])) + 6)) + 8)
        line += 1
    return line
