"""The headings and columns that several kinds of sheet share."""

from collections.abc import Iterable
from dataclasses import replace

import polars as pl

from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.wording.labels import SCALES
from industrial_sae.publishing.formats.public_content import Edition
from industrial_sae.publishing.formats.workbook.sheet import (
    CHANGE,
    NIL_SIGN,
    Column,
    Heading,
    amount_format,
    percent_format,
)
from industrial_sae.publishing.marks import CONFIDENTIAL, RAISED, RAISED_SIGN, SIGNS

MOST_DIGITS = 8


def scale_of(edition: Edition, variable: str) -> int:
    """What a variable's figures are divided by in the printed tables."""
    if variable in edition.ratios:
        return 1
    largest = max(edition.variables[variable][-1]["total"].abs().drop_nulls().top_k(1), default=0)
    fitting = (scale for scale in SCALES.values() if largest / scale < 10**MOST_DIGITS)
    return edition.names.scale(variable) or next(fitting, max(SCALES.values()))


def sign_of(edition: Edition, mark: str) -> str:
    """The sign that stands for a mark in this edition."""
    return {
        **SIGNS,
        CONFIDENTIAL: edition.settings.confidential_symbol,
        "nil": NIL_SIGN,
        RAISED: RAISED_SIGN,
    }[mark]


class Figures:
    """One variable's columns, at one scale."""

    def __init__(self, edition: Edition, variable: str, scale: int = 1) -> None:
        self._edition = edition
        self._variable = variable
        self._scale = scale
        self._say = edition.say
        self._format = amount_format(edition.decimals(variable, scale))
        self.is_estimated = variable != EMPLOYMENT

    def heading(self, periods: list[str], marks: Iterable[str]) -> Heading:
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
        values = rows[name].cast(pl.Float64) / self._scale
        return Column(header, values, self._format, rows["flag"], signed, {"nil": NIL_SIGN})

    def total(self, period: str, rows: pl.DataFrame, signed: bool = False) -> Column:
        header = f"{self._edition.figure_word(self._variable)} {period}".strip()
        return self.amounts(header, rows, signed=signed)

    def errors(self, rows: pl.DataFrame, for_programs: bool = False) -> list[Column]:
        """The CVs and the interval.

        Of two CVs that are one, a list keeps the second out of sight.
        """
        say, edition = self._say, self._edition
        marks = rows.select(pl.when(RAISED).then(pl.lit(RAISED)).otherwise("flag")).to_series()
        own, robust = (
            Column(say(f"column.{name}"), rows[name], percent_format(rows[name]), marks)
            for name in ("cv", "robust_cv")
        )
        is_ratio = self._variable in edition.ratios
        is_one = edition.has_one_cv or self._variable in edition.names.counts
        if for_programs:
            columns = [robust] if is_ratio else [own, replace(robust, hidden=is_one)]
        else:
            columns = (
                [replace(robust, header=own.header)]
                if is_one
                else [robust]
                if is_ratio
                else [own, robust]
            )
        columns += [self.amounts(say(f"column.{end}"), rows, end) for end in ("lower", "upper")]
        return columns if self.is_estimated else []

    def words(self, header: str, marks: pl.Series) -> Column:
        words = {mark: self._say(f"mark.{mark}") for mark in marks.drop_nulls().unique()}
        return Column(header, marks.replace(words), None, marks)

    def change(self, rows: pl.DataFrame) -> list[Column]:
        """The change, and whether it is significant or why there is none."""
        change = Column(self._say("column.change"), rows["change"], CHANGE, rows["verdict"])
        return [change, self.words(self._say("column.verdict"), rows["verdict"])]
