"""What a published row shows: its figures and flag, or nothing if it is hidden."""

from typing import Any

import numpy as np
import polars as pl

from industrial_sae.estimation.survey import NORMAL_95
from industrial_sae.publishing.confidentiality.grid import Grid
from industrial_sae.runs.views import KEYS, cv_of
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.types import Flags

CONFIDENTIAL = "confidential"
FIGURES = ["total", "cv", "robust_cv", "lower", "upper"]


def with_blurred_errors(rows: pl.DataFrame, grid: Grid, hidden: Flags) -> pl.DataFrame:
    """Round CVs up to a whole percent where they would give hidden cells away.

    A fully observed cell's only error is its calibration shift, a known share of its total. The
    error of a sum over such cells, each with another share, is thus a second equation for them.
    """
    shifted = hidden & (rows["total"] != rows["model_total"]).fill_null(False).to_numpy()
    unsure = hidden & (rows["model_rmse"] > 1e-3 * rows["rmse"]).fill_null(False).to_numpy()
    shifted, unsure = shifted.reshape(grid.shape), unsure.reshape(grid.shape)
    provinces = slice(len(grid.districts), -1)
    telling = np.zeros(grid.shape, np.bool_)
    telling[:, -1] = shifted[:, provinces].any(axis=1) & ~unsure[:, provinces].any(axis=1)
    telling[-1] |= shifted[:-1].any(axis=0) & ~unsure[:-1].any(axis=0)

    step = pl.col("total").abs() / 100
    blur = pl.when(pl.lit(pl.Series(telling.ravel())) & (step > 0))
    rows = rows.with_columns(
        blur.then((pl.col(name) / step).ceil() * step).otherwise(name).alias(name)
        for name in ("rmse", "robust_rmse")
    )
    total, margin = pl.col("total"), NORMAL_95 * pl.col("robust_rmse")
    # The run's own bounds stop at the observed sum, which may be one firm's answer.
    lower, upper = (
        pl.col("reference_lower").clip(None, total),
        pl.col("reference_upper").clip(total, None),
    )
    plain = pl.when(~pl.lit(pl.Series(telling.ravel())))
    return rows.with_columns(
        lower=plain.then(lower).fill_null(total - margin),
        upper=plain.then(upper).fill_null(total + margin),
    )


def shown(
    rows: pl.DataFrame, hidden: Flags, floored: Flags, settings: PublishSettings
) -> pl.DataFrame:
    size, is_hidden = pl.col("total").abs(), pl.lit(pl.Series(hidden))
    error = pl.max_horizontal("rmse", "robust_rmse")
    flag: Any = pl.when(is_hidden).then(pl.lit(CONFIDENTIAL))
    for name in ("unreliable", "caution"):
        flag = flag.when((error > 0) & (error / size > getattr(settings, name) + 1e-12)).then(
            pl.lit(name)
        )
    return (
        rows.with_columns(
            cv=cv_of("total", pl.col("rmse")),
            robust_cv=cv_of("total", pl.col("robust_rmse")),
            flag=flag,
            lower=pl.when(
                pl.lit(pl.Series(floored)) & (pl.col("lower") < 0) & (pl.col("total") >= 0)
            )
            .then(0.0)
            .otherwise("lower"),
        )
        .select(*KEYS, "province", *(pl.when(~is_hidden).then(name) for name in FIGURES), "flag")
        .drop_nulls("variable")
    )
