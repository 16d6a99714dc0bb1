"""The diagnostics page of an area-level model."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.display import charts
from industrial_sae.display.html import write_page
from industrial_sae.reading.periods import period_key
from industrial_sae.survey.names import NORMAL_95

MOST_SERIES = 24


def write_diagnostics(path: Path, rows: pl.DataFrame, values: dict[str, Any]) -> None:
    """Write the page that compares the model's estimates with the direct ones."""
    direct, eblup = rows["direct"].to_numpy(), rows["eblup"].to_numpy()
    direct_cv = (rows["variance"].sqrt() / rows["direct"].abs()).to_numpy()
    if rows["sampled"].count():
        size, size_label = rows["sampled"].to_numpy(), "Sample size"
    else:
        size, size_label = (1 / rows["variance"]).to_numpy(), "Precision (1 / variance)"
    both = {"Model": rows["cv"].to_numpy(), "Direct": direct_cv}
    cvs = {name: (size, 100 * np.minimum(cv, 1)) for name, cv in both.items()}
    residual = rows["residual"].to_numpy()
    images = {
        "against": charts.scatter(
            {"": (eblup, direct)}, "Model", "Direct", diagonal=True, log_x=True, log_y=True
        ),
        "cv": charts.scatter(cvs, size_label, "CV, % (cut at 100)", levels=[20], log_x=True),
        "residuals": charts.scatter(
            {"": (size, residual)}, size_label, "Standardised residual", levels=[-2, 2], log_x=True
        ),
        "normal": charts.normal_plot(residual),
    }
    write_page(
        path,
        __package__,
        "diagnostics.html",
        images=images,
        series=_series(rows),
        areas=rows["area"].n_unique(),
        **values,
    )


def _series(rows: pl.DataFrame) -> dict[str, str]:
    """Chart the series of the areas whose residuals are largest."""
    periods = sorted(rows["period"].drop_nulls().unique(), key=period_key)
    if len(periods) < 2:
        return {}
    misfit = rows.group_by("area").agg((pl.col("residual") ** 2).mean())
    worst = misfit.sort("residual", "area", descending=[True, False], nulls_last=True)["area"]
    images = {}
    for area in worst.head(MOST_SERIES):
        by_period = pl.DataFrame({"period": periods}).join(
            rows.filter(area=area), on="period", how="left", maintain_order="left"
        )
        margin = NORMAL_95 * np.sqrt(by_period["mse"].to_numpy())
        images[area] = charts.series_chart(periods, by_period["direct"], by_period["eblup"], margin)
    return images
