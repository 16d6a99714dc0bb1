"""The changes of ratios, from those of their parts."""

import polars as pl

from industrial_sae.inputs.formulas.parsing import ratio_parts
from industrial_sae.inputs.survey.counts import comparisons
from industrial_sae.reading.values.spelling import fold
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import KEYS

REDEFINED = "the definition changed"


def redefined(earlier: RunRecord, later: RunRecord) -> list[str]:
    """The ratios and counts that have one name in both runs, and mean something else."""
    then, now = _definitions(earlier), _definitions(later)
    return sorted(name for name in then.keys() & now.keys() if then[name] != now[name])


def _definitions(run: RunRecord) -> dict[str, object]:
    meaning: dict[str, object] = {name: fold(name) for name in run.variables}
    for name, own in comparisons(run.settings, run.variables).items():
        terms = {fold(each): weight for each, weight in own.weights.items()}
        meaning[name] = terms, own.constant, own.test
    for name, parts in ratio_parts(run.settings.ratios, run.variables).items():
        meaning[name] = [meaning.get(part, part) for part in parts]
    return meaning


def ratio_changes(rows: pl.DataFrame, top: pl.DataFrame, bottom: pl.DataFrame) -> pl.DataFrame:
    """A ratio's rows in both runs, completed from those of its parts.

    Its errors in the two periods are taken to go together as far as those of both its parts do.
    """
    before, after = pl.col("earlier_robust_rmse"), pl.col("robust_rmse")
    shared = (before**2 + after**2 - pl.col("change_robust_rmse") ** 2) / (2 * before * after)
    for name, part in (("top", top), ("bottom", bottom)):
        of_part = part.select(
            *KEYS[1:],
            pl.col("earlier_total", "series_break").name.prefix(f"{name}_"),
            pl.when(before * after > 0).then(shared.clip(-1, 1)).alias(name),
        )
        rows = rows.join(of_part, on=KEYS[1:], how="left", maintain_order="left")
    correlation = pl.min_horizontal("top", "bottom").fill_null(0)
    # The parts are on today's codes, where those were asked for.
    earlier = (pl.col("top_earlier_total") / pl.col("bottom_earlier_total")).fill_nan(None)
    return rows.with_columns(
        earlier_total=pl.when(pl.col("earlier_total").is_not_null() & earlier.is_finite()).then(
            earlier
        ),
        change_robust_rmse=(before**2 + after**2 - 2 * correlation * before * after).clip(0).sqrt(),
        series_break=pl.coalesce("top_series_break", "bottom_series_break", "series_break"),
    )
