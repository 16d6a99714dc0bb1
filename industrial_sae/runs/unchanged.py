"""What a correction cannot have changed, and what a change of method alone has moved."""

from collections.abc import Collection
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.formulas.parsing import ratio_parts
from industrial_sae.inputs.formulas.parts import linked_groups, ties
from industrial_sae.inputs.survey.status import (
    ATYPICAL_FOR,
    CONFIRMED,
    IMPUTED_FOR,
    MARKS_FOR,
    SHARED_FOR,
)
from industrial_sae.notes import Notes
from industrial_sae.runs.record import RunRecord, new_provenance, other_method
from industrial_sae.runs.views import KEYS
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.names import ALL, ROUNDING, area_label


def _has_same_code(before: RunRecord) -> bool:
    is_same = before.provenance["versions"] == new_provenance()["versions"]
    return is_same and not other_method(before)


def has_same_answers(before: RunRecord, inputs: Inputs, settings: Settings) -> bool:
    """Say whether only models or controls were changed, so that screening would find the same."""
    then, now = (
        [(override.variable, override.atypical) for override in asked.override if override.atypical]
        for asked in (before.settings, settings)
    )
    return (
        _has_same_code(before)
        and inputs.directory is before.inputs.directory
        and inputs.sample.equals(before.inputs.sample)
        and then == now
    )


def changed_variables(before: RunRecord, inputs: Inputs, settings: Settings) -> list[str]:
    """List the variables to estimate again: those corrected or tied to them, and at least one."""
    names, old = before.variables, before.inputs
    common = [
        name
        for name in inputs.sample.columns
        if name not in (*names, CONFIRMED) and not name.startswith(MARKS_FOR)
    ]
    if not (
        _has_same_code(before)
        and inputs.directory is old.directory
        and set(common) <= set(old.sample.columns)
        and inputs.sample.select(common).equals(old.sample.select(common))
    ):
        return names

    def bearing_on(tables: Inputs, asked: Settings, name: str) -> tuple[pl.DataFrame, list[Any]]:
        controls = [] if tables.controls is None else tables.controls.filter(variable=name).rows()
        overrides = [override for override in asked.override if override.variable in (None, name)]
        columns = [mark + name for mark in ("", ATYPICAL_FOR, IMPUTED_FOR, SHARED_FOR)]
        columns = [column for column in columns if column in tables.sample]
        return tables.sample.select(columns), [tables.controls is None, controls, overrides]

    pairs = [
        (bearing_on(old, before.settings, name), bearing_on(inputs, settings, name))
        for name in names
    ]
    changed = np.array([not then[0].equals(now[0]) or then[1] != now[1] for then, now in pairs])
    changed[0] |= not changed.any()
    in_ratios = [np.isin(names, parts) for parts in ratio_parts(settings.ratios, names).values()]
    groups = linked_groups(np.vstack([ties(settings, names), *in_ratios]))
    return [
        names[at] for at in sorted(at for group in groups if changed[group].any() for at in group)
    ]


def variable_blocks(table: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """Return each variable's rows, which adjoin, without copying them."""
    runs = table["variable"].rle().struct.unnest()
    starts = runs["len"].cum_sum() - runs["len"]
    return {
        name: table.slice(start, count)
        for start, (count, name) in zip(starts, runs.rows(), strict=True)
    }


def merged(
    before: pl.DataFrame, new: pl.DataFrame, variables: list[str], changed: Collection[str]
) -> pl.DataFrame:
    """Return the new rows, and the earlier ones of unchanged variables."""
    kept = {name: rows for name, rows in variable_blocks(before).items() if name not in changed}
    kept |= variable_blocks(new)
    return pl.concat([new.clear(), *(kept[name] for name in variables if name in kept)])


def method_moves(before: RunRecord, renewed: RunRecord) -> pl.DataFrame:
    """Compare the totals over all activities, ``before`` and under today's method."""
    then, now = (run.estimates.filter(activity_level=ALL) for run in (before, renewed))
    return now.select(*KEYS, "province", "total", "robust_rmse").with_columns(
        total_before=then["total"],
        robust_rmse_before=then["robust_rmse"],
        move=now["total"] - then["total"],
    )


def method_notes(before: RunRecord, renewed: RunRecord) -> pl.DataFrame:
    """Warn that the method changed, and note the area of each variable that it moved most."""
    notes = Notes()
    notes.add("method_changed", method=other_method(before))
    size = pl.col("total_before").abs()
    moved = method_moves(before, renewed).filter(pl.col("move").abs() > ROUNDING * size, size > 0)
    moved = moved.with_columns(relative=pl.col("move") / size)
    largest = moved.filter(
        pl.col("relative").abs().rank("ordinal", descending=True).over("variable") == 1
    )
    for row in largest.to_dicts():
        facts = {"area": row["area"], "value": row["move"], "relative": row["relative"]}
        where = area_label(row["area_level"], row["area"])
        notes.add("method_moved", variable=row["variable"], where=where, **facts)
    return notes.table()
