"""Bring a run of an earlier format up to the current tables, changing none of its figures."""

from dataclasses import replace
from typing import Any

import polars as pl

from industrial_sae.notes import as_notes
from industrial_sae.runs.views import LINKS_SCHEMA, MEASURES_SCHEMA, RATIOS_SCHEMA, ROBUST_COLUMNS


def migrated(fields: dict[str, Any], stored_format: int) -> dict[str, Any]:
    if stored_format <= 2:
        fields = _with_new_columns(fields)
    return _with_robust_errors(fields) if stored_format == 1 else fields


def _with_new_columns(fields: dict[str, Any]) -> dict[str, Any]:
    """What format 3 added. The reference's bounds stay empty: these intervals are symmetric."""
    # Earlier notes have their figures only in their sentences, whose wording is fixed for good.
    move = (
        r"^Marking it atypical would move the total of (?s)(.+) by (?:about )?(\S+) \((\S+)%\)\.$"
    )
    area, value, percent = (pl.col("message").str.extract(move, group) for group in (1, 2, 3))
    value, relative = value.str.replace_all(",", ""), percent.cast(pl.Float64) / 100
    keys, nothing = ["variable", "subclass"], pl.lit(None, pl.Float64)
    slopes = fields["fits"].filter(stratum="large").select(*keys, large_predicted="slope")
    cells = fields["cells"].join(slopes, on=keys, how="left", maintain_order="left")
    new = {
        "notes": as_notes(fields["notes"].with_columns(area=area, value=value, relative=relative)),
        "inputs": replace(fields["inputs"], notes=as_notes(fields["inputs"].notes)),
        "estimates": fields["estimates"].with_columns(
            reference_lower=nothing, reference_upper=nothing
        ),
        "cells": cells.with_columns(
            pl.col("large_predicted").fill_null(0) * pl.col("large_employment"),
            balancing=pl.lit(0.0),
            carried=pl.lit(0.0),
        ),
        "size_measures": pl.DataFrame(schema=MEASURES_SCHEMA),
        "links": pl.DataFrame(schema=LINKS_SCHEMA),
        "ratios": pl.DataFrame(schema=RATIOS_SCHEMA),
    }
    if "factors" in fields:
        new["factors"] = fields["factors"].with_columns(stratum=pl.lit("small"))
    return fields | new


def _with_robust_errors(fields: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has none. They follow from its stored inputs."""
    from industrial_sae.runs.making.pipeline import compute_tables

    fresh = compute_tables(fields["inputs"], fields["settings"])
    estimates = fields["estimates"].with_columns(fresh["estimates"].select(ROBUST_COLUMNS))
    return fields | {
        "estimates": estimates.select(fresh["estimates"].columns),
        "factors": fresh["factors"],
    }
