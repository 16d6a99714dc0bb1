"""The residuals of a stored run's model across activities. Needs no estimator."""

import polars as pl

from industrial_sae.review.sizes import sizes_of
from industrial_sae.runs.factors import SIGN, with_factors
from industrial_sae.runs.record import RunRecord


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
