"""A stored run's model across activities, read back from its factors. Needs no estimator."""

import polars as pl

from industrial_sae.review.sizes import sizes_of
from industrial_sae.runs.record import RunRecord

ACROSS = ["pooled", "robust"]
SIGN = pl.when(part="gains").then(1).otherwise(-1)


def with_factors(factors: pl.DataFrame, units: pl.DataFrame) -> pl.DataFrame:
    """A row for each unit and part, with its size factor ``s``, ``rate`` and area factor ``u``."""
    keys = ["stratum", "part"]

    def of(factor: str, name: str, only: str | None, **by: str) -> pl.DataFrame:
        rows = factors.filter(factor=factor, **({"level": only} if only else {}))
        return rows.select(*keys, pl.col("value").alias(name), **by)

    found = units.with_columns(_division=pl.col("subclass").str.head(2)).join(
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
        on = [name for name in rows.columns if name in found]
        found = found.join(rows, on=on, how="left", maintain_order="left")
    return found.with_columns(
        pl.col("allowance").fill_null(1) * pl.col("of_division").fill_null(1),
        rate=pl.col("rate") * pl.col("rate_borrowed").fill_null(1),
        u=pl.coalesce("u", "u_district") * pl.col("u_borrowed").fill_null(1),
    ).drop("rate_borrowed", "u_borrowed", "u_district", "_division", "of_division")


def pooled_residuals(run: RunRecord, variable: str, members: pl.DataFrame) -> pl.DataFrame:
    """Adds ``fitted``, and ``residual`` in standard deviations."""
    factors, sample = run.factors.filter(variable=variable), run.inputs.sample
    sizes = sizes_of(run, variable, sample["employment"], run.inputs.sample_covariates)
    units = members.join(sizes.select("size", id=sample["id"]), on="id", maintain_order="left")
    amount = pl.col("x") * pl.col("s") * pl.col("rate") * pl.col("u")
    sums = (
        with_factors(factors, units)
        .group_by("id")
        .agg(fitted=(SIGN * amount).sum(), scale=amount.sum())
    )
    dispersion = factors.filter(factor="dispersion")
    by_division = dispersion.select("stratum", division="activity", relative="value")
    # The plain pooled model has no dispersion by division; its variance falls with x instead.
    deviation = (
        pl.col("scale") * (pl.col("value") * pl.col("relative").fill_null(1 / pl.col("x"))).sqrt()
    )
    return (
        units.with_columns(division=pl.col("subclass").str.head(2))
        .join(sums, on="id", how="left", maintain_order="left")
        .join(
            dispersion.select("stratum", "value", size="level"),
            on=["stratum", "size"],
            how="left",
            maintain_order="left",
        )
        .join(by_division, on=["stratum", "division"], how="left", maintain_order="left")
        .with_columns(residual=(pl.col("y") - pl.col("fitted")) / deviation)
        .select(*members.columns, pl.col("fitted", "residual").fill_null(0))
    )
