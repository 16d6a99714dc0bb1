"""The tables for print.

Each has one axis down the page, such as the districts under their provinces.
"""

import polars as pl

from industrial_sae.estimation.data.names import ALL
from industrial_sae.publishing.formats.workbook.columns import Figures, scale_of
from industrial_sae.publishing.formats.workbook.sheet import CHANGE, Book, Column
from industrial_sae.publishing.marks import RAISED


class Yearbook:
    """One variable's tables."""

    def __init__(self, book: Book, variable: str) -> None:
        edition = book.edition
        self._book, self._say, self._periods = book, edition.say, edition.period_labels
        self._figures = Figures(edition, variable, scale_of(edition, variable))
        self._latest = edition.variables[variable][-1]
        self._axes, self._edition = edition.axes, edition
        is_whole = [pl.col(f"{name}_level") == ALL for name in edition.axes.across]
        self._whole = [rows.filter(True, *is_whole) for rows in edition.variables[variable]]
        self._flagged = (
            "caution",
            "unreliable",
            *(mark for mark in edition.marks if mark != RAISED),
        )

    def districts(self, name: str) -> None:
        figures, rows = self._figures, self._whole[-1]
        columns = [figures.total(self._periods[-1], rows, signed=True), *figures.errors(rows)]
        if len(self._whole) > 1:
            columns.append(figures.total(self._periods[-2], self._whole[-2], signed=True))
            columns += [each for each in figures.change(rows) if each.values.count()]
        self._write(
            name,
            columns,
            self._periods[-2:],
            self._flagged + (RAISED,) * (RAISED in self._edition.marks),
        )

    def sectors(self, name: str) -> None:
        down, across = self._axes.down, self._axes.across
        areas, columns = self._whole[-1].select(f"{down}_level", down), []
        flag = pl.when(pl.col("variable").is_null()).then(pl.lit("nil")).otherwise("flag")
        for own in self._latest.partition_by(*across, *(f"{name}_level" for name in across)):
            rows = areas.join(own, on=areas.columns, how="left", maintain_order="left")
            label = ", ".join(own[f"{name}_label"][0] for name in across)
            columns.append(self._figures.amounts(label, rows.with_columns(flag=flag), signed=True))
        self._write(name, columns, self._periods[-1:], (*self._flagged, "nil"))

    def series(self, name: str) -> None:
        periods, say = list(zip(self._periods, self._whole, strict=True)), self._say
        columns = [self._figures.total(period, rows, signed=True) for period, rows in periods]
        blanks = {"break": say("mark.break")}
        columns += [
            Column(
                f"{say('column.change')} {period}",
                rows["change"],
                CHANGE,
                rows["verdict"],
                signed=True,
                blanks=blanks,
            )
            for period, rows in periods[1:]
        ]
        is_tested = any(rows["significant"].count() for rows in self._whole)
        self._write(name, columns, self._periods, self._flagged + ("significant",) * is_tested)

    def _write(
        self, name: str, columns: list[Column], periods: list[str], marks: tuple[str, ...]
    ) -> None:
        rows, heading = self._whole[-1], self._figures.heading(periods, marks)
        heading = heading._replace(title=f"{name.split()[0]}  {heading.title}")  # its number
        down = self._axes.down
        areas = Column(self._edition.axis_name(down), rows[f"{down}_label"], indented=True)
        self._book.table(name, heading, [areas, *columns], rows["depth"], keys=1)
