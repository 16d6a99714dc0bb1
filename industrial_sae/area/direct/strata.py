"""Areas' totals and their variances in a stratified sample of clusters.

A cluster counts as zero in each area where it has no unit. Those zeros are never stored, so the
work grows with the rows and not with rows times areas.
"""

import polars as pl

STRATUM = ["period", "stratum"]
DOMAIN = ["period", "area"]


def strata_of(units: pl.DataFrame) -> pl.DataFrame:
    """``n`` clusters of ``N``, ``fpc`` = 1 - n/N, and whether a sampled cluster is ``alone``."""
    n = pl.col("n")
    return (
        units.group_by(STRATUM, maintain_order=True)
        .agg(pl.col("N").first(), n=pl.col("cluster").n_unique().cast(pl.Int64))
        .with_columns(fpc=(1 - n / pl.col("N")).fill_null(1))
        .with_columns(alone=(n == 1) & (pl.col("fpc") > 0))
    )


def area_totals(units: pl.DataFrame, strata: pl.DataFrame) -> pl.DataFrame:
    """``units`` has period, stratum, cluster, area, weight and y.

    ``certain`` marks the areas whose units all lie in take-all strata.
    """
    n, fpc, alone, z = pl.col("n"), pl.col("fpc"), pl.col("alone"), pl.col("z")
    periods = strata.group_by("period").agg(clusters=n.sum(), all_alone=(fpc * alone).sum())
    cells = (
        units.group_by(*STRATUM, "area", "cluster", maintain_order=True)
        .agg(z=(pl.col("weight") * pl.col("y")).sum(), sampled=pl.len())
        .group_by(*STRATUM, "area", maintain_order=True)
        .agg(z.sum(), pl.col("sampled").sum(), present=pl.len(), spread=z.var(ddof=0))
        .join(strata, on=STRATUM, maintain_order="left")
        .join(periods, on="period", maintain_order="left")
    )
    present = pl.col("present")
    squares = present * pl.col("spread") + z**2 * (n - present) / (present * n)
    grand_mean = z.sum().over(DOMAIN) / pl.col("clusters")
    part = pl.when(n > 1).then(squares * n / (n - 1)).otherwise((z - grand_mean) ** 2)
    # Single clusters outside the area are zeros, each one grand mean away from the centre.
    outside = (pl.col("all_alone").first() - (fpc * alone).sum()).clip(lower_bound=0)
    centred = (pl.col("clusters").first() > 1) | (fpc == 0).all()  # not on itself alone
    return (
        cells.with_columns(part=fpc * part, centre=grand_mean)
        .group_by(DOMAIN)
        .agg(
            estimate=z.sum(),
            variance=pl.when(centred).then(
                pl.col("part").sum() + outside * pl.col("centre").first() ** 2
            ),
            sampled=pl.col("sampled").sum().cast(pl.Int64),
            certain=(fpc == 0).all(),
        )
    )


def single_cluster_message(names: str) -> str:
    return (
        "strata with a single sampled cluster are centred on the grand mean, which tends to"
        f" overstate the variance: {names}."
    )
