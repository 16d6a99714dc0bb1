"""What the studies on repeated samples share: the registers, the design, and the scores."""

from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

DIRECTORY = ["id", "nace", "province", "district", "employment"]
PRESETS = ("published", "recommended")


def read_register(folder: Path, name: str) -> pl.DataFrame:
    return pl.read_csv(
        folder / f"{name}.csv", schema_overrides=dict.fromkeys(DIRECTORY[:4], pl.String)
    )


def drawn(units: pl.DataFrame, numbers: np.ndarray, fraction: float = 0.2) -> pl.Series:
    """All large units, and in each subclass and province the small ones with the lowest numbers."""
    large = pl.col("employment") >= 20
    stratum = ["nace", "province", large]
    rank, wanted = pl.col("number").rank("ordinal"), (fraction * pl.len()).round().clip(1)
    return (
        units.with_columns(number=numbers)
        .select(large | (rank <= wanted).over(stratum))
        .to_series()
    )


def scored(rows: pl.DataFrame, by: list[str], keys: list[str]) -> pl.DataFrame:
    """From each draw's estimate, true, robust_rmse, lower and upper. Exact rows would flatter."""
    true, slack = pl.col("true"), 1e-9 * pl.col("true").abs()
    return (
        rows.drop_nulls(["lower", "true"])
        .group_by(*by, *keys, maintain_order=True)
        .agg(
            coverage=true.is_between(pl.col("lower") - slack, pl.col("upper") + slack).mean(),
            error=((pl.col("estimate") - true) ** 2).mean().sqrt(),
            stated=(pl.col("robust_rmse") ** 2).mean().sqrt(),
            size=true.abs().mean(),
        )
        .filter(pl.col("error") > 1e-9 * pl.col("size"))
        .group_by(by, maintain_order=True)
        .agg(
            pl.col("coverage").mean(),
            stated_over_true=(pl.col("stated") / pl.col("error")).median(),
        )
    )


def on_all_cores(work: Callable[[Any], pl.DataFrame], jobs: Iterable[Any]) -> pl.DataFrame:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return pl.concat(pool.map(work, jobs))


def show(title: str, table: pl.DataFrame) -> None:
    with pl.Config(
        tbl_rows=-1,
        tbl_cols=-1,
        tbl_width_chars=400,
        fmt_str_lengths=80,
        float_precision=3,
        tbl_formatting="MARKDOWN",
        tbl_hide_column_data_types=True,
        tbl_hide_dataframe_shape=True,
    ):
        print(f"\n{title}\n\n{table}")
