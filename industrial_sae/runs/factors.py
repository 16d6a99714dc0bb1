"""A run's model across activities, read back from its table of factors. Needs no numba."""

import polars as pl

ACROSS = ["pooled", "robust"]
LOGISTIC = "logistic"  # the model of a count
SIGN = pl.when(part="gains").then(1).otherwise(-1)


def with_factors(factors: pl.DataFrame, units: pl.DataFrame) -> pl.DataFrame:
    """A row for each unit and part, with its size factor ``s``, ``rate`` and area factor ``u``."""
    keys = ["stratum", "part"]

    def of(factor: str, name: str, only: str | None, **by: str) -> pl.DataFrame:
        rows = factors.filter(factor=factor, **({"level": only} if only else {}))
        return rows.select(*keys, pl.col("value").alias(name), **by)

    joined = units.with_columns(_division=pl.col("subclass").str.head(2)).join(
        of("size", "s", None, size="level"), on=["stratum", "size"], maintain_order="left"
    )
    for rows in (
        of("allowance", "allowance", None, size="level"),
        of("allowance", "of_division", "division", _division="activity"),
        of("rate", "rate", "subclass", subclass="activity"),
        of("borrowed", "rate_borrowed", "subclass", subclass="activity"),
        of("area", "u", "subclass", subclass="activity", district="area"),
        of("area", "u_district", "district", district="area"),  # large units have no finer one
        of("borrowed", "u_borrowed", "district", district="area"),
    ):
        on = [name for name in rows.columns if name in joined]
        joined = joined.join(rows, on=on, how="left", maintain_order="left")
    joined = joined.with_columns(pl.col("allowance", "of_division").fill_null(1))
    return joined.with_columns(
        pl.col("allowance") * pl.col("of_division"),
        rate=pl.col("rate") * pl.col("rate_borrowed").fill_null(1),
        u=pl.coalesce("u", "u_district") * pl.col("u_borrowed").fill_null(1),
    ).drop("rate_borrowed", "u_borrowed", "u_district", "_division")
