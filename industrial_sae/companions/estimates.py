"""What the direct, composite and class-by-area estimators return."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from industrial_sae.companions.lags import PREFIX
from industrial_sae.display.text import Page, Printable, figure, percent

ROWS_SHOWN = 30


@dataclass(frozen=True, repr=False, eq=False)
class Estimates(Printable):
    """A table of estimates with its notes, which can be shown or saved."""

    estimates: pl.DataFrame
    notes: pl.DataFrame

    def page(self) -> Page:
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
