"""Published ratios: hidden where a part is, and widened as far as their parts' errors were."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from industrial_sae.inputs.formulas import EMPLOYMENT, ratio_parts
from industrial_sae.publishing.figures import shown
from industrial_sae.publishing.knowledge import rows_to_publish
from industrial_sae.runs.record import RunRecord, sign_of
from industrial_sae.runs.views import KEYS
from industrial_sae.settings.publishing import PublishSettings


def published_ratios(
    run: RunRecord, table: pl.DataFrame, settings: PublishSettings
) -> Iterator[pl.DataFrame]:
    """``table`` holds the run's variables and employment, as they are shown."""
    for name, parts in ratio_parts(run.settings.ratios, run.variables).items():
        top, bottom = (_widening(run, table, part) for part in parts)
        rows = (
            top.join(bottom, on=KEYS[1:], suffix="_bottom")
            .join(run.ratios.filter(variable=name), on=KEYS[1:], suffix="_own")
            .with_columns(hidden=pl.col("total").is_null() | pl.col("total_bottom").is_null())
        )
        rows = rows.with_columns(
            total="estimate",
            rmse=pl.lit(None, pl.Float64),
            robust_rmse=pl.col("robust_rmse_own") + _wider("robust_rmse", "robust_rmse"),
            lower=pl.col("lower_own") - _wider("lower", "upper"),
            upper=pl.col("upper_own") + _wider("upper", "lower"),
        )
        sign = int(np.prod([1 if part == EMPLOYMENT else sign_of(run, part) for part in parts]))
        doubtful = rows["reason"].is_not_null() & ~rows["hidden"]
        flagged = shown(rows, rows["hidden"].to_numpy(), sign, settings)
        yield flagged.with_columns(
            flag=pl.when(doubtful).then(pl.lit("unreliable")).otherwise("flag")
        )


def _wider(side: str, other: str) -> pl.Expr:
    """What the parts' widening adds to the ratio on that side."""
    of_top = pl.when(pl.col("total_bottom") > 0).then(side).otherwise(other)
    of_bottom = pl.max_horizontal(f"{side}_bottom", f"{other}_bottom")
    return (of_top + pl.col("estimate").abs() * of_bottom) / pl.col("total_bottom").abs()


def _widening(run: RunRecord, table: pl.DataFrame, part: str) -> pl.DataFrame:
    """A part's published total, and how much wider its errors are than the run's."""
    own = rows_to_publish(run, part).select(*KEYS, "robust_rmse", "lower", "upper")
    return table.join(own, on=KEYS, suffix="_own").select(
        *KEYS[1:],
        "total",
        robust_rmse=(pl.col("robust_cv") * pl.col("total").abs() - pl.col("robust_rmse")).fill_null(
            0
        ),
        lower=(pl.col("lower_own") - pl.col("lower")).fill_null(0),
        upper=(pl.col("upper") - pl.col("upper_own")).fill_null(0),
    )
