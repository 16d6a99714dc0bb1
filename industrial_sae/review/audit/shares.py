"""The calibration rule, worked out again from a run's stored estimates.

It shares no code with the estimator's calibration, so that the audit is a second opinion.
"""

import polars as pl

from industrial_sae.runs.record import RunRecord, signs

CONTROL = ["variable", "sector", "province"]
DISTRICT = [*CONTROL, "district"]


def calibration_shares(
    run: RunRecord, variable: str | None = None, sector: str | None = None
) -> pl.DataFrame:
    """Each cell's share of its gap: its district's share, times its own share of that."""
    cells = _cells(run, variable, sector)
    size, x = pl.col("model_total"), pl.col("x")
    if run.settings.calibration == "unobserved":
        left = pl.col("small_employment") + pl.col("large_employment")
        predicts = left.sum().over(CONTROL) > 0
        size = pl.when(predicts).then("predicted").otherwise(size)
        x = pl.when(predicts).then(left).otherwise(x)
    size_sum, x_sum = (pl.col(name).sum().over(DISTRICT) for name in ("size", "x"))
    return (
        cells.with_columns(size=size, x=x, leads=pl.int_range(pl.len()).over(DISTRICT) == 0)
        .with_columns(district_size=size_sum.abs(), district_x=x_sum)
        .with_columns(
            weight=_size_or_else(pl.col("size").abs(), "x", DISTRICT),
            district_weight=_size_or_else(pl.col("district_size"), "district_x", CONTROL),
        )
        .with_columns(
            cell_weights=pl.col("weight").sum().over(DISTRICT),
            district_weights=(pl.col("district_weight") * pl.col("leads")).sum().over(CONTROL),
        )
        .with_columns(
            share=(
                pl.col("district_weight") / pl.col("district_weights")
                * (pl.col("weight") / pl.col("cell_weights"))
            ).fill_nan(0)
        )
    )  # fmt: skip


def sparing_shift(run: RunRecord) -> pl.Expr:
    """Each cell's shift under the rule "given", from its shares' columns and its ``gap``."""
    sign, gap, predicted = signs(run), pl.col("gap"), pl.col("predicted")
    left = pl.col("small_employment") + pl.col("large_employment")
    all_predicted = predicted.sum().over(CONTROL)
    exhausted = (sign != 0) & (sign * (all_predicted + gap) <= 0)
    wanted = pl.when(exhausted).then(-all_predicted).otherwise(gap)
    taken = pl.when(left.sum().over(CONTROL) > 0).then(wanted).otherwise(0)

    def share(size: pl.Expr, x: pl.Expr) -> pl.Expr:
        whole, all_x = size.abs().sum().over(CONTROL), x.sum().over(CONTROL)
        return pl.when(whole > 0).then(size.abs() / whole).otherwise(x / all_x).fill_nan(0)

    count_rises = pl.col("variable").is_in(list(run.settings.counts)) & (gap > 0)
    size = pl.when(count_rises).then(pl.col("unobserved") - predicted).otherwise(sign * predicted)
    moved = pl.when(exhausted).then(-predicted).otherwise(taken * share(size, left))
    return moved + (gap - taken) * share(pl.col("kept"), pl.col("x"))


def _size_or_else(size: pl.Expr, x: str, whole: list[str]) -> pl.Expr:
    return pl.when(size.max().over(whole) > 0).then(size).otherwise(x)


def _cells(run: RunRecord, variable: str | None, sector: str | None) -> pl.DataFrame:
    sectors = run.inputs.sectors.select(subclass="nace", sector=run.calibrate_by)
    estimates, details = run.estimates, run.cells
    if variable is not None:
        estimates, details = estimates.filter(variable=variable), details.filter(variable=variable)
    if sector is not None:
        sectors = sectors.filter(sector=sector)
    employment = pl.col("employment")
    x = (
        run.inputs.directory.group_by("nace", "province", "district")
        .agg(x=employment.sum() + (employment == 0).sum() * run.settings.zero_employment)
        .select(
            pl.col("province", "district").cast(pl.String),
            "x",
            subclass=pl.col("nace").cast(pl.String),
        )
        .join(sectors, on="subclass")
    )
    keys = ["variable", "subclass", "district"]
    return (
        estimates.filter(activity_level="subclass", area_level="district")
        .select("variable", "model_total", "total", subclass="activity", district="area")
        .join(x, on=keys[1:], maintain_order="left")
        .join(
            details.select(
                *keys,
                "kept",
                "predicted",
                "small_employment",
                "large_employment",
                "balancing",
                unobserved=pl.col("small_units") + pl.col("large_units"),
            ),
            on=keys,
            maintain_order="left",
        )
    )
