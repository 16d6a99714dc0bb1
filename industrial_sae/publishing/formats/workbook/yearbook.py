"""The tables for print. Each has the districts under their provinces, in a rounded unit."""

import polars as pl

from industrial_sae.estimation.data.names import ALL
from industrial_sae.publishing.formats.workbook.columns import Figures, scale_of
from industrial_sae.publishing.formats.workbook.sheet import CHANGE, Book, Column

FLAGGED = ("caution", "unreliable")


class Yearbook:
    """One variable's tables."""

    def __init__(self, book: Book, variable: str) -> None:
        edition = book.edition
        self._book, self._say, self._periods = book, edition.say, edition.period_labels
        self._figures = Figures(edition, variable, scale_of(edition, variable))
        self._latest = edition.variables[variable][-1]
        self._whole = [rows.filter(activity_level=ALL) for rows in edition.variables[variable]]

    def districts(self, name: str) -> None:
        figures, rows = self._figures, self._whole[-1]
        columns = [figures.total(self._periods[-1], rows, signed=True), *figures.errors(rows)]
        if len(self._whole) > 1:
            columns.append(figures.total(self._periods[-2], self._whole[-2], signed=True))
            columns += [each for each in figures.change(rows) if each.values.count()]
        self._write(name, columns, self._periods[-2:], FLAGGED)

    def sectors(self, name: str) -> None:
        areas, columns = self._whole[-1].select("area_level", "area"), []
        cells = self._latest.select(
            *areas.columns, "activity_level", "activity", "activity_label", "total", "flag"
        )
        flag = pl.when(pl.col("activity").is_null()).then(pl.lit("nil")).otherwise("flag")
        for own in cells.partition_by("activity_level", "activity"):
            rows = areas.join(own, on=areas.columns, how="left", maintain_order="left")
            label = own["activity_label"][0]
            columns.append(self._figures.amounts(label, rows.with_columns(flag=flag), signed=True))
        self._write(name, columns, self._periods[-1:], (*FLAGGED, "nil"))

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
        self._write(name, columns, self._periods, FLAGGED + ("significant",) * is_tested)

    def _write(
        self, name: str, columns: list[Column], periods: list[str], marks: tuple[str, ...]
    ) -> None:
        rows, heading = self._whole[-1], self._figures.heading(periods, marks)
        heading = heading._replace(title=f"{name.split()[0]}  {heading.title}")  # its number
        areas = Column(self._say("column.area"), rows["area_label"], indented=True)
        self._book.table(name, heading, [areas, *columns], rows["area_level"], keys=1)
