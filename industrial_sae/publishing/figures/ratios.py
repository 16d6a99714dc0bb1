"""Published ratios, made from their parts as published, so that they tell nothing more."""

from typing import NamedTuple

import numpy as np
import polars as pl

from industrial_sae.estimation.errors.intervals import Figures
from industrial_sae.estimation.errors.ratios import ratio_of
from industrial_sae.publishing.figures.rounding import rounded
from industrial_sae.publishing.marks import RAISED
from industrial_sae.runs.ratios import figures_of
from industrial_sae.support.types import Floats


class Part(NamedTuple):
    """One variable's rows."""

    shown: pl.DataFrame
    estimates: pl.DataFrame


def published_ratio(top: Part, bottom: Part, correlation: Floats, is_share: bool) -> pl.DataFrame:
    """The columns of SHOWN. A ratio that has no interval is flagged as unreliable."""
    # Where a part's errors were raised, its reference and correlation would undo that.
    is_raised = (top.shown[RAISED] | bottom.shown[RAISED]).fill_null(False).to_numpy()
    ratio = ratio_of(_as_shown(top), _as_shown(bottom), correlation * ~is_raised, is_share).figures
    columns = {"total": ratio.estimate, "robust_rmse": ratio.robust_rmse}
    columns |= {"reference_lower": ratio.lower, "reference_upper": ratio.upper}
    columns |= dict.fromkeys(("rmse", "model_total", "reference_total"), np.nan * ratio.estimate)
    # A ratio of exact totals has no end to its digits.
    error = np.nan_to_num(np.fmax(ratio.robust_rmse, 1e-9 * np.abs(ratio.estimate)))
    has_interval = pl.Series(~np.isnan(ratio.lower))
    return rounded(pl.DataFrame(columns), 0, step_error=error).with_columns(
        pl.when(has_interval).then(pl.col("lower", "upper")),
        pl.Series(RAISED, is_raised),
        flag=pl.when(~has_interval).then(pl.lit("unreliable")),
    )


def _as_shown(part: Part) -> Figures:
    total, gap = pl.col("total"), part.estimates["total"] - part.estimates["reference_total"]
    rows = part.shown.select(
        total,
        pl.col("lower", "upper").fill_null(total),
        robust_rmse=pl.coalesce(
            pl.col("robust_cv") * total.abs(), part.estimates["robust_rmse"], 0
        ),
        reference_total=total - pl.when(~pl.col(RAISED)).then(gap).fill_null(0),
    )
    return figures_of(rows)
