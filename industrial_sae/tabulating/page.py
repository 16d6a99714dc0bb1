"""A table as the terminal shows it."""

import polars as pl

from industrial_sae.display.text import Page, figure, percent
from industrial_sae.runs.views import cv_of

MOST_ROWS = 60  # of a variable


def tabulation_page(table: pl.DataFrame) -> Page:
    page, keys = Page(), table.columns[: table.columns.index("variable")]
    for (name,), rows in table.group_by("variable", maintain_order=True):
        page.heading(f"{name} (not protected)")
        shown = rows.head(MOST_ROWS).with_columns(cv=cv_of("estimate", pl.col("robust_rmse")))
        lines = (
            [
                *(row[key] for key in keys),
                *(f"{row[count]:,}" for count in ("units", "sampled")),
                figure(row["estimate"]),
                percent(row["cv"]),
                row["reason"] or f"{figure(row['lower'])} to {figure(row['upper'])}",
                "sensitive" if row["sensitive"] else "",
            ]
            for row in shown.to_dicts()
        )
        page.table(
            [*keys, "units", "sampled", "estimate", "robust CV", "95% interval", ""],
            lines,
            text=range(len(keys)),
        )
        page.more(len(shown), len(rows), "; --out writes them all")
    return page
