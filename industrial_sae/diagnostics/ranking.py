"""The one order of gravity, for a run's notes, the audit's causes and the report's list."""

import math
from collections import defaultdict
from collections.abc import Sequence

import polars as pl

from industrial_sae.notes.kinds import Trait, traits_of
from industrial_sae.survey.names import ALL


def gravity(traits: Sequence[Trait], effect: float | None) -> tuple[int, float]:
    """A key that sorts the gravest first.

    What is surely wrong leads, and what is routine comes last. Otherwise the ``effect`` decides,
    which is the share of a total that is at stake. Where nobody can know it, all is at stake.
    """
    at_stake = 1.0 if effect is None or "grave" in traits else effect
    return ("routine" in traits) - ("surely_wrong" in traits), -at_stake


def ranked(notes: pl.DataFrame, estimates: pl.DataFrame | None = None) -> pl.DataFrame:
    """One warning for each cause, with the gravest first.

    A cause's worst note stays a warning, and its other notes stand beneath it as info of the same
    rank. Amounts count as shares of their area's total, where ``estimates`` tell.
    """
    is_warning = notes["severity"] == "warning"
    warnings, sizes = notes.filter(is_warning), dict[tuple[str, str], float]()
    if warnings.is_empty():
        return notes
    if estimates is not None:
        totals = estimates["variable", "area", "total"].filter(estimates["activity_level"] == ALL)
        for variable, area, total in totals.rows():  # a district may be named like its province
            sizes[variable, area] = min(abs(total), sizes.get((variable, area), math.inf))
    causes = defaultdict(list)
    for at, note in enumerate(warnings.iter_rows(named=True)):
        traits = traits_of(note["kind"])
        effect = round(_effect(note, traits, sizes.get((note["variable"], note["area"]))), 9)
        has_subject = note["variable"] or note["subclass"] or note["id"] or note["sector"]
        causes[note["kind" if has_subject else "message"]].append((gravity(traits, effect), at))
    order = sorted(causes, key=lambda cause: (min(causes[cause])[0], cause))
    rows, ranks, severities = zip(
        *(
            (at, rank, "info" if beneath else "warning")
            for rank, cause in enumerate(order, 1)
            for beneath, (_, at) in enumerate(sorted(causes[cause]))
        ),
        strict=True,
    )
    warnings = warnings[list(rows)].with_columns(
        rank=pl.Series(ranks, dtype=pl.Int64), severity=pl.Series(severities)
    )
    return pl.concat([warnings, notes.filter(~is_warning)])


def _effect(note: dict, traits: Sequence[Trait], size: float | None) -> float:
    """The share of an area's total, of this ``size``, that a note puts at stake."""
    if "by_amount" in traits and note["value"] and size is not None:
        return abs(note["value"]) / size if size else math.inf
    relative = abs(note["relative"] or 0.0)
    if "by_share" in traits:
        return min(1.0, relative)
    return relative if "by_impact" in traits else 0.0


def unranked(notes: pl.DataFrame) -> pl.DataFrame:
    """Each note with the severity that it has by itself."""
    return notes.with_columns(
        severity=pl.when(pl.col("rank").is_null()).then("severity").otherwise(pl.lit("warning")),
        rank=pl.lit(None, pl.Int64),
    )
