"""The one order of gravity, for a run's notes, the audit's causes and the report's list."""

from collections.abc import Sequence

import polars as pl

from industrial_sae.notes import SCHEMA
from industrial_sae.notes.kinds import Trait, kinds_with, traits_of
from industrial_sae.survey.names import ALL


def gravity(traits: Sequence[Trait], effect: float | None) -> tuple[int, float]:
    """Return a key that sorts the gravest first.

    What is surely wrong leads, and what is routine comes last. Otherwise the ``effect`` decides,
    which is the share of a total that is at stake. Where nobody can know it, all is at stake.
    """
    at_stake = 1.0 if effect is None or "grave" in traits else effect
    return ("routine" in traits) - ("surely_wrong" in traits), -at_stake


def ranked(notes: pl.DataFrame, estimates: pl.DataFrame | None = None) -> pl.DataFrame:
    """Rank the notes, with one warning for each cause and the gravest first.

    A cause's worst note stays a warning, and its other notes stand beneath it as info of the same
    rank. Amounts count as shares of their area's total, where ``estimates`` tell.
    """
    is_warning, kind = pl.col("severity") == "warning", pl.col("kind")
    sizes = pl.LazyFrame(schema={"variable": pl.String, "area": pl.String, "size": pl.Float64})
    if estimates is not None:
        totals = estimates.lazy().filter(activity_level=ALL)
        sizes = totals.group_by("variable", "area").agg(size=pl.col("total").abs().min())
    effect = pl.coalesce(
        pl.when(kind.is_in(kinds_with("by_amount"))).then(pl.col("value") / pl.col("size")),
        pl.when(kind.is_in(kinds_with("by_share"))).then(pl.col("relative").clip(-1, 1)),
        pl.when(kind.is_in(kinds_with("by_impact"))).then("relative"),
        0.0,
    )
    has_subject = pl.any_horizontal(pl.col("variable", "subclass", "id", "sector").is_not_null())
    warnings = (
        notes.lazy()
        .filter(is_warning)
        .join(sizes, on=["variable", "area"], how="left", maintain_order="left")
        .with_columns(
            effect=effect.abs().fill_nan(0).round(9),
            cause=pl.when(has_subject).then(kind).otherwise("message"),
        )
        .sort("effect", descending=True, maintain_order=True)
        .collect()
    )
    leads = warnings["cause"].is_first_distinct()
    worst = warnings["cause", "kind", "effect"].filter(leads).rows()
    order = sorted((gravity(traits_of(name), share), cause) for cause, name, share in worst)
    ranks = {cause: rank for rank, (_, cause) in enumerate(order, 1)}
    placed = warnings.lazy().with_columns(
        rank=pl.col("cause").replace_strict(ranks, default=None, return_dtype=pl.Int64),
        severity=pl.when(leads).then("severity").otherwise(pl.lit("info")),
    )
    placed = placed.sort("rank", maintain_order=True).select(list(SCHEMA))
    return pl.concat([placed, notes.lazy().filter(~is_warning)]).collect()


def unranked(notes: pl.DataFrame) -> pl.DataFrame:
    """Return each note with the severity that it has by itself."""
    return notes.with_columns(
        severity=pl.when(pl.col("rank").is_null()).then("severity").otherwise(pl.lit("warning")),
        rank=pl.lit(None, pl.Int64),
    )
