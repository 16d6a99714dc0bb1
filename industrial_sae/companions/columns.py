"""The columns that the companion estimators read, and the table that they return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from industrial_sae.display.text import Page, Printable, figure, percent
from industrial_sae.reading.body import TOTAL
from industrial_sae.reading.periods import period_key, read_periods
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.keys import match_names, usual_spellings
from industrial_sae.reading.values.spelling import fold
from industrial_sae.settings.base import LARGEST


def accepted_name(reader: Reader, *names: str) -> str:
    """Return the one of a column's accepted names that the table uses, or else the first."""
    return next(filter(reader.header, names), names[0])


def read_keys(reader: Reader, *names: str) -> pl.DataFrame:
    """Read the key columns that the table has, as enums that sort by name, and periods by time."""
    keys = pl.DataFrame(
        {
            name: (read_periods(reader) if name == "period" else reader.labels(name)).series()
            for name in filter(reader.header, names)
            if name != "area"
        }
    )
    if "area" in names and reader.header("area"):
        keys = _areas(reader, keys.get_column("period", default=None)).to_frame("area").hstack(keys)
    return keys.select(name for name in names if name in keys)


def _areas(reader: Reader, period: pl.Series | None) -> pl.Series:
    """Read the areas, and check that each lies in one province and none is a sum of others.

    These are the rules for a directory's districts.
    """
    province = None
    if reader.header("province"):
        province = reader.distinct("province", False)
        province = province.renamed(usual_spellings(province))
    areas = reader.labels("area", within=province)
    sums = [bool(TOTAL.fullmatch(fold(n))) or fold(n).startswith("total_") for n in areas.names]
    if not all(sums):
        reader.fault("area", areas.where(sums), "is a total of other areas", "Remove such rows.")
    if province is not None:
        rows = pl.DataFrame({"area": areas.index, "province": province.series()})
        homes = pl.col("province").drop_nulls().n_unique().over("area", "period")
        reader.fault(
            "area",
            rows.with_columns(period=period).select(homes > 1).to_series(),
            "lies in several provinces",
            "Correct the province, or make the codes distinct, as in 01-02.",
            lambda position: f" in {rows['province'][position]}",
        )
    return areas.series()


def optional_numbers(reader: Reader, name: str, largest: float = LARGEST) -> pl.Series:
    """Read a column of numbers, which is all empty if the table lacks it."""
    if reader.header(name):
        return reader.numbers(name, largest=largest)
    return pl.repeat(None, len(reader.table.frame), dtype=pl.Float64, eager=True)


def require_distinct(reader: Reader, keys: pl.DataFrame, among: pl.Series | bool = True) -> None:
    """Report the rows that repeat a key."""
    names = [name for name in keys.columns if reader.header(name)]
    reader.fault(
        names[0] if names else reader.table.frame.columns[0],
        keys.with_columns(among=among).is_duplicated() & among,
        "is repeated",
        f"Keep one row for each {' and '.join(keys.columns)}.",
        lambda position: "".join(f", {keys[name][position]}" for name in names[1:]),
    )


def require_constant(reader: Reader, name: str, values: pl.Series, keys: pl.DataFrame) -> None:
    """Report a column that varies among rows with the same key."""
    rows = keys.with_columns(value=values)
    varies = rows.select(pl.col("value").n_unique().over(keys.columns) > 1).to_series()
    group = " and ".join(filter(reader.header, keys.columns)) or "sample"
    reader.fault(name, varies, f"varies within one {group}", "Give the same in each of its rows.")


def spelt_as(reader: Reader, rows: pl.DataFrame, model: pl.DataFrame) -> pl.DataFrame:
    """Respell the rows' text keys as the columns of ``model`` spell them, where they match."""
    for name in (name for name in model.columns if name in rows):
        given, known = (
            as_text(f[[name]])[name].drop_nulls().unique().sort().to_list() for f in (rows, model)
        )
        if not given:
            continue
        by_time = {period_key(period): period for period in known if name == "period"}
        matches = (
            [by_time.get(period_key(p)) for p in given] if by_time else match_names(given, known)
        )
        pairs = [(old, new or old) for old, new in zip(given, matches, strict=True)]
        reader.note_changes("spelling", name, pairs)
        rows = rows.with_columns(pl.col(name).replace(dict(pairs)))
    return rows


def key_names(rows: pl.DataFrame, keys: Sequence[str]) -> list[str]:
    """Return each distinct key as text, for a message."""
    distinct = rows.select(keys).unique().sort(keys)
    return [" / ".join(str(part) for part in key if part is not None) for key in distinct.rows()]


def as_text(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the same rows with their categories as plain text."""
    return rows.with_columns(pl.selectors.enum().cast(pl.String))


PREFIX = "correlation"


def lag_column(lag: int) -> str:
    """Name the column that correlates a row's error with its area's ``lag`` periods before."""
    return PREFIX if lag == 1 else f"{PREFIX}_{lag}"


ROWS_SHOWN = 30


@dataclass(frozen=True, repr=False, eq=False)
class Estimates(Printable):
    """A companion estimator returns this table of estimates with its notes, to show or save."""

    estimates: pl.DataFrame
    notes: pl.DataFrame

    def page(self) -> Page:
        """Return the first rows of each table as text for the terminal."""
        page = Page()
        for heading, table in self._tables().items():
            page.heading(heading)
            names, shown = table.columns, table.head(ROWS_SHOWN).rows()
            text = [at for at, dtype in enumerate(table.dtypes) if not dtype.is_numeric()]
            page.table(names, [list(map(_cell, names, row)) for row in shown], text)
            page.more(len(shown), len(table))
        return page

    def _tables(self) -> dict[str, pl.DataFrame]:
        # A long series has too many lags for a screen.
        return {"Estimates": self.estimates.select(pl.exclude(rf"^{PREFIX}_\d+$"))}


def _cell(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else ""
    if isinstance(value, str):
        return value
    return percent(value) if name == "cv" else figure(value)
