"""Published ratios, made from their parts as published, so that they tell nothing more."""

from collections.abc import Iterator

import polars as pl

from industrial_sae.estimation.errors.ratios import ratio_of
from industrial_sae.inputs.formulas.parsing import ratio_parts
from industrial_sae.publishing.figures.flags import shown
from industrial_sae.publishing.figures.knowledge import rows_to_publish
from industrial_sae.runs.ratios import figures_of, ratio_columns
from industrial_sae.runs.record import RunRecord
from industrial_sae.runs.views import KEYS
from industrial_sae.settings.publishing import PublishSettings


def published_ratios(
    run: RunRecord, table: pl.DataFrame, settings: PublishSettings
) -> Iterator[pl.DataFrame]:
    """``table`` holds the run's variables and employment, as they are shown."""
    for name, parts in ratio_parts(run.settings.ratios, run.variables).items():
        rows = run.ratios.filter(variable=name).join(table, on=KEYS[1:], how="semi")
        top, bottom = (_as_shown(run, table, rows, part) for part in parts)
        correlation = rows["correlation"] * ~(top["coarsened"] | bottom["coarsened"])
        found = ratio_columns(ratio_of(figures_of(top), figures_of(bottom), correlation.to_numpy()))
        found = rows.select(*KEYS, "province", rmse=pl.lit(None, pl.Float64)).hstack(
            found.rename({"estimate": "total"})
        )
        hidden = top["total"].is_null() | bottom["total"].is_null()
        doubtful = found["reason"].is_not_null() & ~hidden
        flagged = shown(found, hidden.to_numpy(), 0, settings)
        yield flagged.with_columns(
            flag=pl.when(doubtful).then(pl.lit("unreliable")).otherwise("flag")
        )


def _as_shown(run: RunRecord, table: pl.DataFrame, rows: pl.DataFrame, part: str) -> pl.DataFrame:
    """Where a part's errors were coarsened, its reference and correlation would undo that."""
    own = rows_to_publish(run, part).select(*KEYS, "robust_rmse", "reference_total")
    both = rows.select(KEYS[1:]).join(
        table.join(own, on=KEYS), on=KEYS[1:], how="left", maintain_order="left"
    )
    total, error = pl.col("total"), pl.col("robust_cv") * pl.col("total").abs()
    coarsened = (error > pl.col("robust_rmse") * (1 + 1e-9)).fill_null(False)
    return both.select(
        total,
        pl.col("lower", "upper").fill_null(total),
        robust_rmse=pl.coalesce(error, "robust_rmse", 0),
        reference_total=pl.when(~coarsened).then("reference_total").fill_null(total),
        coarsened=coarsened,
    )
