"""What a published row shows: its figures and flag, or nothing if it is hidden."""

from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from industrial_sae.estimation.data.names import NORMAL_95
from industrial_sae.publishing.confidentiality.grid import Grid
from industrial_sae.runs.views import KEYS, cv_of
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags

CONFIDENTIAL = "confidential"
FLAGS = ("caution", "unreliable", CONFIDENTIAL)
FIGURES = ["total", "cv", "robust_cv", "lower", "upper"]
UNNAMED = ("earlier", "later")  # the periods of runs that have none, or the same
FINEST_STEP, CENSUS_STEP = 1e-4, 0.01  # of a total


def with_safe_errors(
    rows: pl.DataFrame, grid: Grid, hidden: Flags, changes: sparse.csr_array
) -> pl.DataFrame:
    """Coarsen the errors of a sum, where they would tell the true table from a moved one.

    Calibration shifts a cell by a share of its total, and a sum's error holds the sum of those
    shifts: a second equation for its hidden parts. ``changes[move, cell]`` are the moves that
    protect them. Each error is raised to cover them all, and then rounded up.
    """
    total, shift = (
        pl.Series(rows.select(each.fill_null(0))).to_numpy()
        for each in (pl.col("total"), pl.col("total") - pl.col("model_total"))
    )
    share = divide(shift, total) * grid.is_inner
    reach = np.zeros(grid.size)
    if changes.shape[0]:
        reach = np.abs((changes * share) @ grid.covers.T).max(axis=0).toarray().ravel()
    relative = divide(reach, np.abs(total))
    step = np.where(relative > 1e-9, 10 ** np.ceil(np.log10(np.maximum(relative, FINEST_STEP))), 0)
    # Where the hidden parts were all observed, that equation is exact.
    unsure = (
        hidden
        & grid.is_inner
        & (rows["model_rmse"] > 1e-3 * rows["rmse"]).fill_null(False).to_numpy()
    )
    step = np.where((step > 0) & (grid.covers @ unsure == 0), np.maximum(step, CENSUS_STEP), step)

    size, own = pl.Series(step * np.abs(total)), pl.col("total")

    def coarse(distance: pl.Expr) -> pl.Expr:
        return (
            pl.when(size > 0)
            .then(((distance + pl.Series(reach)) / size).ceil() * size)
            .otherwise(distance)
        )

    # The run's own bounds stop at the observed sum, which may be one firm's answer.
    margin = NORMAL_95 * pl.col("robust_rmse")
    below = (own - pl.col("reference_lower")).clip(0).fill_null(margin)
    above = (pl.col("reference_upper") - own).clip(0).fill_null(margin)
    return rows.with_columns(
        rmse=coarse(pl.col("rmse")),
        robust_rmse=coarse(pl.col("robust_rmse")),
        lower=own - coarse(below),
        upper=own + coarse(above),
    )


def shown(rows: pl.DataFrame, hidden: Flags, sign: int, settings: PublishSettings) -> pl.DataFrame:
    total, is_hidden = pl.col("total"), pl.lit(pl.Series(hidden))
    error = pl.max_horizontal("rmse", "robust_rmse")
    flag: Any = pl.when(is_hidden).then(pl.lit(CONFIDENTIAL))
    for name in ("unreliable", "caution"):
        above = (error > 0) & (error / total.abs() > getattr(settings, name) + 1e-12)
        flag = flag.when(above).then(pl.lit(name))
    bounds = pl.col("lower", "upper")
    return rows.with_columns(
        pl.when((sign * bounds < 0) & (sign * total >= 0)).then(bounds * 0 + 0.0).otherwise(bounds),
        cv=cv_of("total", pl.col("rmse")),
        robust_cv=cv_of("total", pl.col("robust_rmse")),
        flag=flag,
    ).select(*KEYS, "province", *(pl.when(~is_hidden).then(name) for name in FIGURES), "flag")
