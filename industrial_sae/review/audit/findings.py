"""The shape that every failure and warning of the audit takes."""

import polars as pl

from industrial_sae.display.text import UNDEFINED

TEXT = ("check", "variable", "activity", "area", "message", "subclasses")
SCHEMA = {**dict.fromkeys(TEXT, pl.String), "size": pl.Float64}


def number(column: str | pl.Expr, digits: int = 4) -> pl.Expr:
    """As ``figure`` writes one: at least so many digits, with commas between thousands."""
    value = (pl.col(column) if isinstance(column, str) else column).cast(pl.Float64)
    rounded = (
        pl.when(value.abs() >= 10 ** (digits - 1))
        .then(value.round())
        .otherwise(value.round_sig_figs(digits))
    )
    text = rounded.cast(pl.String).str.strip_suffix(".0")
    whole = (
        text.str.extract(r"^(-?\d*)")
        .str.reverse()
        .str.replace_all(r"(\d{3})\B", "$1,")
        .str.reverse()
    )
    text = (whole + text.str.replace(r"^-?\d*", "")).fill_null("nothing")
    return pl.when(~value.is_finite()).then(pl.lit(UNDEFINED)).otherwise(text)


def findings(check: str, rows: pl.DataFrame, message: pl.Expr, size: pl.Expr) -> pl.DataFrame:
    """One finding for each row, largest first."""
    lacking = {name: pl.lit(None) for name in TEXT if name not in rows.columns}
    return (
        rows.with_columns(**lacking | {"check": pl.lit(check), "message": message, "size": size})
        .select(pl.col(name).cast(kind) for name, kind in SCHEMA.items())
        .sort("size", "variable", "activity", "area", descending=[True, False, False, False])
    )


def gathered(parts: list[pl.DataFrame]) -> pl.DataFrame:
    """Findings as one table, which has its columns even when there are none."""
    return pl.concat([pl.DataFrame(schema=SCHEMA), *parts])
