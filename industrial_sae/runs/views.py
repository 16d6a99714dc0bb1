"""Keys, figures and factors of a run's tables that several outputs share. It needs no numba."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from industrial_sae.display.text import Page
from industrial_sae.support.types import Floats
from industrial_sae.survey.names import ALL, NORMAL_95, area_label
from industrial_sae.survey.sizes import BY_EMPLOYMENT, Measure, Term

if TYPE_CHECKING:  # they load numba
    from industrial_sae.survey.predictor import Forecast
    from industrial_sae.totals.intervals import Figures

KEYS = ["variable", "activity_level", "activity", "area_level", "area"]
ROBUST_COLUMNS = (
    *("robust_rmse", "lower", "upper"),
    *("reference_total", "reference_rmse", "reference_lower", "reference_upper"),
)
MEASURES_SCHEMA = dict.fromkeys(("variable", "covariate", "term"), pl.String) | dict.fromkeys(
    ("coefficient", "usual", "low"), pl.Float64
)
RATIOS_SCHEMA = {
    **dict.fromkeys((*KEYS, "province"), pl.String),
    **dict.fromkeys(("estimate", "robust_rmse", "lower", "upper", "correlation"), pl.Float64),
    "reason": pl.String,
}
LINKS_SCHEMA = {
    **{"variable": pl.String, "stratum": pl.String, "pairs": pl.Int64},
    **dict.fromkeys(("prediction_weight", "prediction_growth"), pl.Float64),
    **dict.fromkeys(("answer_weight", "answer_growth", "power", "doubt"), pl.Float64),
}
WEIGHTED_SCHEMA = {
    **dict.fromkeys(("variable", "area_level", "area"), pl.String),
    **dict.fromkeys(("total", "reference_rmse", "weighted_sum", "weighted_rmse"), pl.Float64),
}
PROVINCE_TOTALS_SCHEMA = {
    **dict.fromkeys(("variable", "sector", "province"), pl.String),
    **dict.fromkeys(("total", "rmse", "cv", "lower", "upper"), pl.Float64),
}
PARAMETERS_SCHEMA: dict[str, Any] = {
    **dict.fromkeys(("variable", "name", "kind"), pl.String),
    "shape": pl.List(pl.Int64),
    "data": pl.Binary,
}
OF_NO_VARIABLE = ""
AREA_RANK = {"region": 0, "province": 1, "district": 2}


def cv_of(value: str, error: pl.Expr) -> pl.Expr:
    """Return an error over the absolute value of a column, or null where that is zero."""
    return pl.when(pl.col(value) != 0).then(error / pl.col(value).abs())


def robust_error() -> pl.Expr:
    """Work out ``robust_rmse`` again, from the stored columns of the reference."""
    gap = pl.col("total") - pl.col("reference_total")
    return (pl.col("reference_rmse") ** 2 + gap**2).sqrt()


def robust_interval(sign: pl.Expr) -> tuple[pl.Expr, pl.Expr]:
    """Work out ``lower`` and ``upper`` from the stored reference.

    The interval is symmetric in a run without the reference's bounds.
    """
    total, margin = pl.col("total"), NORMAL_95 * robust_error()
    lowest, highest = pl.col("reference_lower"), pl.col("reference_upper")
    floor = pl.when(sign > 0).then("observed").otherwise(lowest)
    ceiling = pl.when(sign < 0).then("observed").otherwise(highest)
    lower = lowest.clip(floor, None).clip(None, total)
    upper = highest.clip(None, ceiling).clip(total, None)
    return lower.fill_null(total - margin), upper.fill_null(total + margin)


def under_provinces(rows: pl.DataFrame, *before: str | pl.Expr) -> pl.DataFrame:
    """Sort the rows with the region first, and then each province followed by its districts."""
    rank = pl.col("area_level").replace_strict(AREA_RANK, return_dtype=pl.Int8)
    return rows.sort(*before, "province", rank, "area", nulls_last=False, maintain_order=True)


def all_activities(estimates: pl.DataFrame, variable: str) -> pl.DataFrame:
    """Return one variable's totals over all activities, with districts under their provinces."""
    return under_provinces(estimates.filter(activity_level=ALL, variable=variable))


def area_table(
    page: Page, headers: Iterable[str], rows: pl.DataFrame, line: Callable[[dict], Iterable[str]]
) -> None:
    """Add a table of areas to a page, with districts indented and each followed by its ``line``."""
    lines = [
        ["  " * (level == "district") + area_label(level, row["area"]), *line(row)]
        for level, row in zip(rows["area_level"], rows.to_dicts(), strict=True)
    ]
    bold = (rows["area_level"] != "district").arg_true().to_list()
    page.table(["area", *headers], lines, bold=bold)


def measure_in(rows: pl.DataFrame) -> Measure:
    """Read the size measure in one variable's rows of ``size_measures``."""
    if rows.is_empty():
        return BY_EMPLOYMENT
    terms = [Term(*row) for row in rows.select("covariate", "term", "coefficient").rows()]
    return Measure(terms, *rows.select("usual", "low").row(0))


def robust_columns(figures: "Figures", forecast: "Forecast") -> dict[str, Floats]:
    """Return one variable's ``robust_rmse``, ``lower``, ``upper`` and ``reference_*`` columns."""
    lowest, highest = figures.reference + forecast.bounds
    of_reference = figures.reference, np.sqrt(forecast.mse), lowest, highest
    columns = figures.robust_rmse, figures.lower, figures.upper, *of_reference
    return dict(zip(ROBUST_COLUMNS, columns, strict=True))


ACROSS = ["pooled", "robust"]
SIGN = pl.when(part="gains").then(1).otherwise(-1)


def with_factors(factors: pl.DataFrame, units: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each unit and part, with its factors ``s``, ``rate`` and ``u``.

    They are its size factor, its rate and its area factor.
    """
    keys = ["stratum", "part"]

    def of(factor: str, name: str, only: str | None, **by: str) -> pl.DataFrame:
        rows = factors.filter(factor=factor, **({"level": only} if only else {}))
        return rows.select(*keys, pl.col("value").alias(name), **by)

    joined = units.with_columns(_division=pl.col("subclass").str.head(2)).join(
        of("size", "s", None, size="level"), on=["stratum", "size"], maintain_order="left"
    )
    for rows in (
        of("allowance", "allowance", None, size="level"),
        of("allowance", "of_division", "division", _division="activity"),
        of("rate", "rate", "subclass", subclass="activity"),
        of("borrowed", "rate_borrowed", "subclass", subclass="activity"),
        of("area", "u", "subclass", subclass="activity", district="area"),
        of("area", "u_district", "district", district="area"),  # large units have no finer one
        of("borrowed", "u_borrowed", "district", district="area"),
    ):
        on = [name for name in rows.columns if name in joined]
        joined = joined.join(rows, on=on, how="left", maintain_order="left")
    joined = joined.with_columns(pl.col("allowance", "of_division").fill_null(1))
    return joined.with_columns(
        pl.col("allowance") * pl.col("of_division"),
        rate=pl.col("rate") * pl.col("rate_borrowed").fill_null(1),
        u=pl.coalesce("u", "u_district") * pl.col("u_borrowed").fill_null(1),
    ).drop("rate_borrowed", "u_borrowed", "u_district", "_division")
