"""Bring a run of an earlier format up to the current tables, changing none of its figures."""

import logging
from dataclasses import replace
from typing import Any

import polars as pl

from industrial_sae.notes import as_notes
from industrial_sae.runs.views import (
    LINKS_SCHEMA,
    MEASURES_SCHEMA,
    PARAMETERS_SCHEMA,
    PROVINCE_TOTALS_SCHEMA,
    RATIOS_SCHEMA,
    ROBUST_COLUMNS,
    WEIGHTED_SCHEMA,
    robust_columns,
)

logger = logging.getLogger(__name__)


def migrated(fields: dict[str, Any], stored_format: int) -> dict[str, Any]:
    """Return the fields of a RunRecord, with whatever later formats added."""
    if stored_format <= 2:
        fields = _with_new_columns(fields)
    if stored_format <= 3:
        fields = _with_empty_fit(fields)
    if stored_format <= 4:
        fields = _with_province_totals(fields)
    if fields["notes"].width:  # the first runs of format 4 have no rank
        fields["notes"] = as_notes(fields["notes"])
    fields["inputs"] = replace(fields["inputs"], notes=as_notes(fields["inputs"].notes))
    return _with_robust_errors(fields) if stored_format == 1 else fields


def _with_new_columns(fields: dict[str, Any]) -> dict[str, Any]:
    """Add what format 3 did. The reference's bounds stay empty: these intervals are symmetric."""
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


def _with_empty_fit(fields: dict[str, Any]) -> dict[str, Any]:
    """Add what format 4 did. The fit is recovered when it is needed: see earlier_fits.py."""

    def with_table(notes: pl.DataFrame) -> pl.DataFrame:
        table = pl.col("message").str.extract("^In the (sample|controls), ")
        return as_notes(notes.with_columns(table=table))

    return fields | {
        "provenance": fields["provenance"] | {"method": {"version": 1, "constants": {}}},
        "weighted": pl.DataFrame(schema=WEIGHTED_SCHEMA),
        "parameters": pl.DataFrame(schema=PARAMETERS_SCHEMA),
        "size_measures": fields["size_measures"].with_columns(usual=4.0, low=0.05),
        "notes": with_table(fields["notes"]),
        "inputs": replace(fields["inputs"], notes=with_table(fields["inputs"].notes)),
    }


def _with_province_totals(fields: dict[str, Any]) -> dict[str, Any]:
    """Add what format 5 did. Without exact controls, the estimates give the error that is empty."""
    terms = fields["error_terms"]
    if terms.width:
        terms = terms.with_columns(model_robust_rmse=pl.lit(None, pl.Float64))
    empty = pl.DataFrame(schema=PROVINCE_TOTALS_SCHEMA)
    return fields | {"error_terms": terms, "province_totals": empty}


def _with_robust_errors(fields: dict[str, Any]) -> dict[str, Any]:
    """Derive robust errors for the stored totals of format 1, which has none."""
    # These load numba, which reading a later format does not need.
    from industrial_sae.eustat.estimator import FACTORS_SCHEMA
    from industrial_sae.inputs.encode import encode
    from industrial_sae.models.credibility_estimator import fit_credibility
    from industrial_sae.totals.intervals import figures_for

    logger.warning(
        f"warning: {fields['folder']} is from before runs had robust errors and intervals, so"
        " those are derived anew, by today's method. Its other figures are its own."
    )
    survey, blocks = encode(fields["inputs"], fields["settings"]).survey, []
    forecasts = fit_credibility(survey, fields["settings"]).forecasts
    for variable, forecast, sign in zip(survey.variables, forecasts, survey.sign, strict=True):
        rows = fields["estimates"].filter(variable=variable).drop(ROBUST_COLUMNS, strict=False)
        figures = figures_for(rows["total"].to_numpy(), rows["observed"].to_numpy(), forecast, sign)
        blocks.append(rows.with_columns(**robust_columns(figures, forecast)))
    return fields | {"estimates": pl.concat(blocks), "factors": pl.DataFrame(schema=FACTORS_SCHEMA)}
