"""One warning for each cause, with the gravest first.

A cause's worst note stays a warning. Its other notes stand beneath it, as info of the same rank.
"""

import polars as pl

from industrial_sae.notes import SCHEMA, SUSPECT
from industrial_sae.survey.names import ALL

# What may spoil every figure, by an amount that the run cannot know.
GRAVE = (
    *("control_unit", "weights", "size_codes", "employment_repeated"),
    *("meaning_differs", "ids_unmatched", "ids_reassigned"),
    *("covariate_unlike", "sample_unlike", "previous_unit", "not_converged", "stale_control"),
    *("covariate_shifted", "enterprise_total", "total_row", "owner_unread", "formulas"),
)
# Whose ``value`` is an amount that a total rests on, and whose ``relative`` is a share of a total.
OF_AMOUNTS = (
    *("closed_with_value", "covariate_low", "answer_repeated"),
    *("implausible_change", "previous_outlier", "weighted_sum_differs"),
)
OF_SHARES = (
    "large_non_response",
    "no_chance",
    "design_bias",
    "control_below_reported",
    "observed_moved",
)


def ranked(notes: pl.DataFrame, estimates: pl.DataFrame | None = None) -> pl.DataFrame:
    """By the largest share of an area's total that is at stake, where ``estimates`` tell."""
    is_warning, kind = pl.col("severity") == "warning", pl.col("kind")
    sizes = pl.DataFrame(schema={"variable": pl.String, "area": pl.String, "size": pl.Float64})
    if estimates is not None:
        sizes = (
            estimates.filter(activity_level=ALL)
            .group_by("variable", "area")
            .agg(size=pl.col("total").abs().min())
        )
    effect = pl.coalesce(
        pl.when(kind.is_in(GRAVE)).then(1.0),
        pl.when(kind.is_in(OF_AMOUNTS)).then((pl.col("value") / pl.col("size")).abs().fill_nan(0)),
        pl.when(kind == SUSPECT).then("relative"),
        pl.when(kind.is_in(OF_SHARES)).then(pl.col("relative").abs().clip(0, 1)),
        0.0,
    ).round(9)
    has_subject = pl.any_horizontal(pl.col("variable", "subclass", "id", "sector").is_not_null())
    warnings = (
        notes.filter(is_warning)
        .join(sizes, on=["variable", "area"], how="left", maintain_order="left")
        .with_columns(effect=effect, cause=pl.when(has_subject).then(kind).otherwise("message"))
        .with_columns(worst=pl.col("effect").max().over("cause"))
        .sort("worst", "cause", "effect", descending=[True, False, True], maintain_order=True)
    )
    leads = pl.col("cause").is_first_distinct()
    warnings = warnings.with_columns(
        rank=leads.cum_sum().cast(pl.Int64),
        severity=pl.when(leads).then("severity").otherwise(pl.lit("info")),
    )
    return pl.concat([warnings.select(list(SCHEMA)), notes.filter(~is_warning)])


def unranked(notes: pl.DataFrame) -> pl.DataFrame:
    """Each note with the severity that it has by itself."""
    return notes.with_columns(
        severity=pl.when(pl.col("rank").is_null()).then("severity").otherwise(pl.lit("warning")),
        rank=pl.lit(None, pl.Int64),
    )
