"""Ratios as rows of a table, from the rows of their two parts."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import polars as pl

from industrial_sae.inputs.formulas.parsing import EMPLOYMENT, UNITS
from industrial_sae.runs.views import KEYS, RATIOS_SCHEMA
from industrial_sae.survey.predictor import Spread
from industrial_sae.totals.intervals import Figures
from industrial_sae.totals.ratios import Ratio, ratios_among

FIGURES = ("estimate", "robust_rmse", "lower", "upper")
IS_ZERO, MAY_BE_ZERO = "the denominator is zero", "the denominator may be zero"


def figures_of(rows: pl.DataFrame) -> Figures:
    """Return the figures in some rows of a run's estimates."""
    names = "total", "robust_rmse", "lower", "upper", "reference_total"
    return Figures(*rows.select(names).to_numpy().T)


def ratio_columns(ratio: Ratio) -> pl.DataFrame:
    """Return a ratio's figures, its correlation, and the reason for whatever is empty."""
    reason = pl.when(pl.col("estimate").is_null()).then(pl.lit(IS_ZERO))
    return figure_columns(ratio.figures).with_columns(
        correlation=ratio.correlation,
        reason=reason.when(pl.col("lower").is_null()).then(pl.lit(MAY_BE_ZERO)),
    )


def figure_columns(figures: Figures) -> pl.DataFrame:
    """Return the estimate, its robust error and its interval as columns."""
    return pl.DataFrame({name: getattr(figures, name) for name in FIGURES}, nan_to_null=True)


def ratios_table(
    estimates: pl.DataFrame,
    spreads: Mapping[str, Spread],
    parts: Mapping[str, tuple[str, str]],
    shares: Collection[str],
) -> pl.DataFrame:
    """Tabulate a run's ratios above the subclasses.

    ``spreads`` has each variable that is a part of one.
    """
    tables = [pl.DataFrame(schema=RATIOS_SCHEMA)]
    if parts:
        rows = {name: estimates.filter(variable=name) for name in spreads}
        totals = {name: replace(figures_of(rows[name]), spread=spreads[name]) for name in spreads}
        keys = next(iter(rows.values()))
        totals = {
            name: Figures.exact(keys[name].to_numpy() * 1.0) for name in (EMPLOYMENT, UNITS)
        } | totals
        wanted = keys["activity_level"] != "subclass"
        keys = keys.filter(wanted).select(*KEYS, "province")
        for name, ratio in ratios_among(totals, parts, shares, wanted.to_numpy()).items():
            tables.append(keys.with_columns(variable=pl.lit(name)).hstack(ratio_columns(ratio)))
    return pl.concat(tables)
