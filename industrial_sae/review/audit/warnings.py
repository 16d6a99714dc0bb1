"""The table of the audit's findings, and the warnings: what is allowed but deserves a look."""

from collections.abc import Iterator

import polars as pl

from industrial_sae.display.text import UNDEFINED
from industrial_sae.review.audit.shares import CONTROL
from industrial_sae.runs.record import RunRecord, signs
from industrial_sae.survey.names import SPARING_RULES

TEXT = ("check", "variable", "activity", "area", "message", "subclasses")
SCHEMA = {**dict.fromkeys(TEXT, pl.String), "size": pl.Float64}


def number(column: str | pl.Expr, digits: int = 4) -> pl.Expr:
    """Write numbers as ``figure`` does: at least so many digits, with commas between thousands."""
    value = (pl.col(column) if isinstance(column, str) else column).cast(pl.Float64)
    rounded = (
        pl.when(value.abs() >= 10 ** (digits - 1))
        .then(value.round())
        .otherwise(value.round_sig_figs(digits))
    )
    text = rounded.cast(pl.String).str.strip_suffix(".0")
    whole = (
        text.str.extract(r"^(-?\d*)")
        .str.reverse()
        .str.replace_all(r"(\d{3})\B", "$1,")
        .str.reverse()
    )
    text = (whole + text.str.replace(r"^-?\d*", "")).fill_null("nothing")
    return pl.when(~value.is_finite()).then(pl.lit(UNDEFINED)).otherwise(text)


def findings(check: str, rows: pl.DataFrame, message: pl.Expr, size: pl.Expr) -> pl.DataFrame:
    """Return one finding of this check for each row, the largest first."""
    lacking = {name: pl.lit(None) for name in TEXT if name not in rows.columns}
    return (
        rows.with_columns(**lacking | {"check": pl.lit(check), "message": message, "size": size})
        .select(pl.col(name).cast(kind) for name, kind in SCHEMA.items())
        .sort("size", "variable", "activity", "area", descending=[True, False, False, False])
    )


def gathered(parts: list[pl.DataFrame]) -> pl.DataFrame:
    """Join findings into one table, which has its columns even when there are none."""
    return pl.concat([pl.DataFrame(schema=SCHEMA), *parts])


NAMED_SUBCLASSES = 3
NOTICEABLE = 1e-9


def doubts(run: RunRecord, totals: pl.DataFrame, low: float, high: float) -> Iterator[pl.DataFrame]:
    """Yield the audit's warnings, one kind after another."""
    sectors = run.inputs.sectors.select(activity="nace", sector=run.calibrate_by)
    subclasses = run.estimates.filter(activity_level="subclass").join(sectors, on="activity")
    behind = _behind_the_gap(run, subclasses.filter(area_level="province"), totals)
    cells = subclasses.filter(area_level="district").join(behind, on=CONTROL, how="left")
    districts = (
        run.estimates.filter(activity_level=run.calibrate_by, area_level="district")
        .with_columns(sector="activity")
        .join(behind, on=CONTROL, how="left")
    )
    calibrated = run.settings.calibration != "none"
    totals = totals.join(behind, on=CONTROL, how="left")
    if calibrated:
        yield _factors(totals, low, high)
        yield from _shifts(districts, cells)
    else:
        cells = cells.with_columns(subclasses="activity")
    yield _too_low(run, cells)
    if calibrated and run.inputs.controls is not None and not run.settings.is_assisted:
        whose = (
            "model's total" if run.settings.calibration in SPARING_RULES else "survey's estimate"
        )
        message = pl.format(f"no control was given; the {whose} is {{}}", number("control"))
        is_count = pl.col("variable").is_in(list(run.settings.counts))  # which seldom has any
        fell_back = totals.filter(pl.col("given").is_null(), ~is_count)
        yield findings("survey_control", fell_back, message, pl.col("control").abs())
    stale = run.notes.filter(kind="stale_control").with_columns(activity="sector")
    yield findings("stale_control", stale, pl.col("message"), pl.lit(None))


def _behind_the_gap(run: RunRecord, provinces: pl.DataFrame, totals: pl.DataFrame) -> pl.DataFrame:
    """Split each gap among the subclasses, and name those with most of it.

    The survey's estimator gives each subclass its own part of the control. A given control is
    split by employment, so a subclass stands out when its value per employee does.
    """
    of_survey = run.survey.select("variable", "province", activity="subclass", own="total")
    by_employment = pl.col("employment") / pl.col("employment").sum().over(CONTROL)
    part = (
        pl.when(pl.col("given").is_null())
        .then("own")
        .otherwise(pl.col("control") * by_employment.fill_nan(0))
    )
    direction = pl.when(pl.col("gap") < 0).then(-1).otherwise(1)
    gaps = totals.select(
        *CONTROL, "given", "control", gap=pl.col("control") - pl.col("model_total")
    )
    return (
        provinces.join(of_survey, on=["variable", "province", "activity"])
        .join(gaps, on=CONTROL)
        .with_columns(pull=(part - pl.col("model_total")) * direction)
        .filter(pl.col("pull") >= 0)
        .sort("pull", "activity", descending=[True, False])
        .group_by(CONTROL)
        .agg(subclasses=pl.col("activity").head(NAMED_SUBCLASSES).str.join(", "))
    )


def _factors(totals: pl.DataFrame, low: float, high: float) -> pl.DataFrame:
    factor = pl.col("control") / pl.col("model_total")
    moved = (pl.col("control") - pl.col("model_total")).abs() > NOTICEABLE * pl.col("magnitude")
    how = (
        pl.when(factor.is_finite())
        .then(pl.format("factor {}", number(factor, 3)))
        .otherwise(pl.lit("whole control to share out, since no factor scales a total of 0"))
    )
    message = pl.format(
        "{}: model total {}, control {}", how, number("model_total"), number("control")
    )
    # Halving is as bad as doubling; a factor at or below zero is worse than either.
    size = pl.when(factor > 0).then(factor.log().abs()).otherwise(float("inf"))
    return findings("factor", totals.filter(moved, ~factor.is_between(low, high)), message, size)


def _shifts(districts: pl.DataFrame, cells: pl.DataFrame) -> Iterator[pl.DataFrame]:
    total, model, error = pl.col("total"), pl.col("model_total"), pl.col("model_rmse")
    shift = (total - model).abs()
    moved = shift > NOTICEABLE * model.abs()
    message = pl.format("moved from {} to {}", number(model), number(total))
    yield findings(
        "shift",
        districts.filter(moved, error > 0, shift > 2 * error),
        pl.format("{}: {} model RMSEs", message, number(shift / error, 3)),
        shift / error,
    )
    flipped = [rows.filter(total * model < 0) for rows in (districts, cells)]
    yield findings("sign", pl.concat(flipped, how="diagonal"), message, shift)
    census = cells.filter(moved, pl.col("units") == pl.col("sampled"))
    yield findings("observed_moved", census, message, shift / model.abs())


def _too_low(run: RunRecord, cells: pl.DataFrame) -> pl.DataFrame:
    total, observed = pl.col("total"), pl.col("observed")
    low = cells.filter(signs(run) > 0, total < observed * (1 - NOTICEABLE))
    message = pl.format("the total is {}, and {} was observed", number(total), number(observed))
    return pl.concat(
        [
            findings("negative", low.filter(total < 0), message, -total),
            findings("below_observed", low.filter(total >= 0), message, 1 - total / observed),
        ]
    )
