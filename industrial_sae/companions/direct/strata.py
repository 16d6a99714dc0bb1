"""Areas' totals and their variances in a stratified sample of clusters."""

import numpy as np
import polars as pl

from industrial_sae.estimation.errors.direct import Clusters, direct_variance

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
    n, lone = pl.col("n"), (pl.col("fpc") * pl.col("alone")).sum()
    periods = strata.group_by("period").agg(clusters=n.sum(), all_lone=lone)
    entries = (
        units.group_by(*STRATUM, "area", "cluster", maintain_order=True)
        .agg(z=(pl.col("weight") * pl.col("y")).sum(), sampled=pl.len().cast(pl.Int64))
        .join(strata.with_row_index("h"), on=STRATUM, maintain_order="left")
        .with_columns(numbered(DOMAIN, "domain"), numbered(["h", "cluster"], "cluster"))
    )
    areas = (
        entries.group_by("domain", *DOMAIN)
        .agg(pl.col("z", "sampled").sum(), lone=lone, certain=(pl.col("fpc") == 0).all())
        .join(periods, on="period")
        .sort("domain")
    )
    each, centre = entries.unique("cluster").sort("cluster"), areas["z"] / areas["clusters"]
    clusters = Clusters(each["h"].to_numpy().astype(np.int64), each["fpc"].to_numpy())
    cluster, domain, z = (entries[name].to_numpy() for name in ("cluster", "domain", "z"))
    inside = pl.Series(direct_variance(clusters, cluster, domain, z, centre.to_numpy()))
    # Single clusters outside the area are zeros, each one grand mean away from the centre.
    outside = (areas["all_lone"] - areas["lone"]).clip(lower_bound=0) * centre**2
    centred = (pl.col("clusters") > 1) | pl.col("certain")  # not on itself alone
    # Single clusters that happen to be equal say nothing of the spread.
    is_blind = (pl.col("lone") > 0) & (pl.lit(inside + outside) <= (1e-9 * pl.col("z")) ** 2)
    variance = pl.when(centred & ~is_blind).then(inside + outside)
    return areas.select(*DOMAIN, "sampled", "certain", estimate="z", variance=variance)


def numbered(keys: list[str], name: str) -> pl.Expr:
    """Number the distinct values of the keys from zero."""
    return (pl.struct(keys).rank("dense").cast(pl.Int64) - 1).alias(name)


def single_cluster_message(names: str) -> str:
    return (
        "strata with a single sampled cluster are centred on the grand mean, which tends to"
        f" overstate the variance; where that shows no spread, the variance is empty: {names}."
    )
