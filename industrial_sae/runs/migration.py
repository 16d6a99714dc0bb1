"""Bring a run of an earlier format up to the current tables, changing none of its figures."""

from typing import Any

import polars as pl

from industrial_sae.estimation.survey import NORMAL_95
from industrial_sae.runs.views import robust_error


def from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no robust errors. They follow from its stored inputs."""
    from industrial_sae.runs.pipeline import compute_tables

    fresh = compute_tables(fields["inputs"], fields["settings"])
    pooled = fresh["estimates"].select("reference_total", "reference_rmse")
    estimates = fields["estimates"].hstack(pooled)
    robust = robust_error()
    estimates = estimates.with_columns(
        robust_rmse=robust,
        lower=pl.col("total") - NORMAL_95 * robust,
        upper=pl.col("total") + NORMAL_95 * robust,
    )
    return fields | {
        "estimates": estimates.select(fresh["estimates"].columns),
        "factors": fresh["factors"],
    }
