"""Notes on what a change of method alone did to a run that is recomputed."""

import polars as pl

from industrial_sae.display.text import figure
from industrial_sae.estimation.data.names import ALL, ROUNDING
from industrial_sae.notes import Notes
from industrial_sae.runs.record import RunRecord, other_method
from industrial_sae.runs.views import KEYS, area_label

METHOD_CHANGED, METHOD_MOVED = OF_METHOD = "method_changed", "method_moved"


def method_moves(before: RunRecord, renewed: RunRecord) -> pl.DataFrame:
    """The totals over all activities, ``before`` and with the same inputs under today's method."""
    then, now = (run.estimates.filter(activity_level=ALL) for run in (before, renewed))
    return now.select(*KEYS, "province", "total", "robust_rmse").with_columns(
        total_before=then["total"],
        robust_rmse_before=then["robust_rmse"],
        move=now["total"] - then["total"],
    )


def method_notes(before: RunRecord, renewed: RunRecord) -> pl.DataFrame:
    """One warning, and for each variable the area that the method moved most."""
    notes = Notes()
    message = (
        f"The earlier run was made by {other_method(before)}. This run is made by today's, so its"
        " figures and errors may differ for that reason too."
    )
    notes.add("warning", METHOD_CHANGED, message)
    size = pl.col("total_before").abs()
    moved = method_moves(before, renewed).filter(pl.col("move").abs() > ROUNDING * size, size > 0)
    moved = moved.with_columns(relative=pl.col("move") / size)
    largest = moved.filter(
        pl.col("relative").abs().rank("ordinal", descending=True).over("variable") == 1
    )
    for row in largest.to_dicts():
        message = (
            "Today's method alone, before any correction, moves"
            f" {area_label(row['area_level'], row['area'])}"
            f" most: by {figure(row['move'])} ({row['relative']:+.1%})."
        )
        facts = {"area": row["area"], "value": row["move"], "relative": row["relative"]}
        notes.add("info", METHOD_MOVED, message, row["variable"], **facts)
    return notes.table()
