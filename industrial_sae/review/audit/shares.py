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
    """Return each cell's share of its gap: its district's share, times its own share of that."""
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
    """Return each cell's shift under a rule that spares answers, from its shares and ``gap``."""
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
    shared = taken * share(size, left)
    if run.settings.calibration == "relative":
        is_count = pl.col("variable").is_in(list(run.settings.counts))
        shared = pl.when(is_count).then(shared).otherwise(_relative_shift(run, taken))
    moved = pl.when(exhausted).then(-predicted).otherwise(shared)
    return moved + (gap - taken) * share(pl.col("kept"), pl.col("x"))


def relative_shares(run: RunRecord, variable: str | None = None) -> pl.DataFrame:
    """Give each cell its ``weight`` under the rule "relative", and the sizes behind that."""
    left, size = pl.col("small_employment") + pl.col("large_employment"), pl.col("sector_size")
    gross, district = pl.col("kept").abs() + pl.col("predicted").abs(), ["variable", "district"]
    part = _size_or_else((signs(run) * pl.col("predicted")).clip(0), "left", DISTRICT)
    whole = 1 / (pl.col("sectors") / pl.col("district_size") ** 2 + 1 / size**2)
    return (
        _cells(run, variable, None)
        .with_columns(
            left=left,
            sector_size=gross.sum().over(DISTRICT),
            district_size=gross.sum().over(district),
            sectors=pl.col("sector").n_unique().over(district),
        )
        .with_columns(part=part)
        .with_columns((pl.col("part") / pl.col("part").sum().over(DISTRICT)).fill_nan(0))
        .with_columns(weight=whole * pl.col("part"))
    )


def _relative_shift(run: RunRecord, gap: pl.Expr) -> pl.Expr:
    """Return each cell's shift under the rule "relative".

    The cells that stand at their floors say what is left for the others to share by weight.

    An exact control's gap goes by the stored fit's variances, so only its floors are checked.
    """
    sign, left = signs(run), pl.col("left")
    floor = -sign * (sign * pl.col("predicted")).clip(0)
    stored = pl.col("total") - pl.col("model_total") - pl.col("balancing")
    is_free = (left > 0) & ((sign == 0) | (sign * (stored - floor) > 1e-12 * pl.col("magnitude")))
    rest = gap - (floor * ~is_free).sum().over(CONTROL)
    weights, all_left = ((part * is_free).sum().over(CONTROL) for part in (pl.col("weight"), left))
    by_weight = pl.when(weights > 0).then(pl.col("weight") / weights).otherwise(left / all_left)
    shift = pl.when(all_left > 0).then(rest * by_weight).otherwise(floor)
    is_exact = pl.col("given").is_not_null() & run.settings.exact_controls
    shift = pl.when(is_exact).then(stored * (left > 0)).otherwise(shift)
    return pl.when(sign * (shift - floor) < 0).then(floor).otherwise(shift)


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
