"""Bring a run of an earlier format up to the current tables, changing none of its figures."""

from dataclasses import replace
from typing import Any

import polars as pl

from industrial_sae.estimation.survey import NORMAL_95
from industrial_sae.notes import as_notes
from industrial_sae.runs.views import robust_error


def migrated(fields: dict[str, Any], stored_format: int) -> dict[str, Any]:
    # Format 1's step estimates again, and so needs the later formats' inputs.
    for step in (_from_format_2, _from_format_1)[: max(3 - stored_format, 0)]:
        fields = step(fields)
    return fields


def _from_format_2(fields: dict[str, Any]) -> dict[str, Any]:
    """Its notes have their figures only in their sentences, whose wording is fixed for good."""
    move = (
        r"^Marking it atypical would move the total of (?s)(.+) by (?:about )?(\S+) \((\S+)%\)\.$"
    )
    area, value, percent = (pl.col("message").str.extract(move, group) for group in (1, 2, 3))
    value, relative = value.str.replace_all(",", ""), percent.cast(pl.Float64) / 100
    notes = fields["notes"].with_columns(area=area, value=value, relative=relative)
    inputs = replace(fields["inputs"], notes=as_notes(fields["inputs"].notes))
    return fields | {"notes": as_notes(notes), "inputs": inputs}


def _from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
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
