"""tables.csv and series.csv. Programs read them, so only the labels follow the language."""

import polars as pl

from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.publishing.formats.public_content import Edition
from industrial_sae.publishing.marks import FLAGS, RAISED

CHANGE = ["change", "significant", "series_break"]


def main_table(edition: Edition, period: str | None) -> pl.DataFrame:
    """Return the rows of tables.csv: the latest period, with its changes from any earlier one."""
    *earlier, table = edition.tables
    nothing = pl.lit(None, pl.String)
    return (
        table.with_columns(_flag_label(edition))
        .select(
            *(*edition.axes.public_keys, "total", "cv", "robust_cv", "flag"),
            pl.lit(period, pl.String).alias("period"),
            *["province"] * edition.axes.is_yearbook,
            *("lower", "upper"),
            (pl.lit(edition.periods[-2]) if earlier else nothing).alias("earlier_period"),
            (earlier[-1]["total"] if earlier else nothing.cast(pl.Float64)).alias("earlier_total"),
            (earlier[-1]["flag"] if earlier else nothing).alias("earlier_flag"),
            *CHANGE,
            *_labels(edition),
            *("rounded_to", RAISED),
            status=pl.lit(edition.origins[-1].status),
        )
        .filter(pl.col("variable") != EMPLOYMENT)
    )


def series_table(edition: Edition) -> pl.DataFrame:
    """Return the rows of series.csv, which has each cell's periods in turn."""
    columns = [
        "row",
        *edition.axes.public_keys,
        "period",
        "total",
        "flag",
        *CHANGE,
        *_labels(edition),
    ]
    tables = (
        table.with_row_index("row")
        .with_columns(_flag_label(edition), period=pl.lit(period))
        .select(columns)
        for period, table in zip(edition.periods, edition.tables, strict=True)
    )
    return pl.concat(tables).sort("row", maintain_order=True).drop("row")


def _labels(edition: Edition) -> list[str]:
    return [*(f"{name}_label" for name in ("variable", *edition.axes.names)), "unit", "flag_label"]


def _flag_label(edition: Edition) -> pl.Expr:
    words = {flag: edition.say(f"mark.{flag}") for flag in FLAGS}
    return pl.col("flag").replace(words).alias("flag_label")
