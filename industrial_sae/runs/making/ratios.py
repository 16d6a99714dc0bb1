"""Ratios as rows of a table, from the rows of their two parts."""

from collections.abc import Callable

import numpy as np
import polars as pl

from industrial_sae.estimation.totals.ratios import Figures, ratio_of
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.runs.views import KEYS, RATIOS_SCHEMA
from industrial_sae.support.types import Floats

IS_ZERO, MAY_BE_ZERO = "the denominator is zero", "the denominator may be zero"


def figures_of(rows: pl.DataFrame) -> Figures:
    """Of rows of the estimates."""
    names = "total", "robust_rmse", "lower", "upper", "reference_total"
    return Figures(*(rows[name].to_numpy() for name in names))


def ratio_columns(top: Figures, bottom: Figures, correlation: Floats) -> pl.DataFrame:
    figures = ratio_of(top, bottom, correlation)
    found = pl.DataFrame(figures._asdict(), nan_to_null=True).drop("reference")
    reason = pl.when(pl.col("estimate").is_null()).then(pl.lit(IS_ZERO))
    return found.with_columns(
        correlation=correlation,
        reason=reason.when(pl.col("lower").is_null()).then(pl.lit(MAY_BE_ZERO)),
    )


def ratios_table(
    estimates: pl.DataFrame,
    ratios: dict[str, tuple[str, str]],
    correlation: Callable[[str, str], Floats],
) -> pl.DataFrame:
    """``correlation`` is that of two variables' references, for each of one variable's rows."""
    tables = [pl.DataFrame(schema=RATIOS_SCHEMA)]
    for name, parts in ratios.items():
        rows = [estimates.filter(variable=part) for part in parts if part != EMPLOYMENT]
        wanted = rows[0]["activity_level"] != "subclass"
        rows = [each.filter(wanted) for each in rows]
        figures, shared = [figures_of(each) for each in rows], np.zeros(len(rows[0]))
        if EMPLOYMENT in parts:
            figures.insert(parts.index(EMPLOYMENT), Figures.exact(rows[0][EMPLOYMENT].to_numpy()))
        else:
            shared = correlation(*parts)[wanted.to_numpy()]
        keys = rows[0].select(*KEYS, "province").with_columns(variable=pl.lit(name))
        tables.append(keys.hstack(ratio_columns(figures[0], figures[1], shared)))
    return pl.concat(tables)
