"""The figures that show whether one variable's model is sound."""

import polars as pl

from industrial_sae.estimation.data.names import ALL
from industrial_sae.review.residuals import fit_residuals, fitted_digits
from industrial_sae.runs.record import RunRecord


def against_direct(districts: pl.DataFrame, direct: pl.DataFrame) -> pl.DataFrame:
    """The districts with a sampling error. ``model`` and ``direct`` are less the fixed part,
    which both totals share and which would make any model look right."""
    of_districts = direct.filter("is_covered", pl.col("variance") > 0).select(
        "sampled", "variance", "fixed", area="district", whole="total"
    )
    return (
        districts.select("area", "total", "robust_rmse", "robust_cv")
        .join(of_districts, on="area", maintain_order="left")
        .with_columns(
            model=pl.col("total") - pl.col("fixed"),
            direct=pl.col("whole") - pl.col("fixed"),
            direct_cv=pl.col("variance").sqrt() / pl.col("whole").abs(),
        )
    )


def small_residuals(run: RunRecord, variable: str, units: pl.DataFrame) -> pl.DataFrame:
    """Each valid small unit's standardised residual, under the fit that its subclass uses."""
    fits = run.fits.filter(pl.col("sigma2_e").ne_missing(0), variable=variable, stratum="small")
    residuals = fit_residuals(run, variable, units, fits).filter("own", stratum="small")
    return residuals.filter(pl.col("fitted") != 0, pl.col("residual").is_finite()).sort("id")


def model_shares(run: RunRecord, variable: str) -> pl.DataFrame:
    """By model and level: the shares of subclasses, and of the small employment predicted."""
    predicted = (
        run.cells.lazy()
        .filter(variable=variable)
        .group_by("subclass")
        .agg(employment=pl.col("small_employment").sum())
        .collect()
    )
    is_own_fit = pl.col("fitted_on") == pl.col("subclass")
    level = (
        pl.when(pl.col("fitted_on") == ALL)
        .then(pl.lit("all activities"))
        .when(is_own_fit)
        .then(pl.lit("the subclass"))
        .otherwise(pl.format("{}-digit code", fitted_digits()))
    )
    sizes = pl.col("subclasses", "employment")
    return (
        run.fits.filter(variable=variable, stratum="small")
        .join(predicted, on="subclass")
        .group_by("model", level=level)
        .agg(
            pl.col("employment").sum(),
            subclasses=pl.len(),
            digits=(fitted_digits() + is_own_fit).max(),
        )
        .with_columns((sizes / sizes.sum()).name.suffix("_share"))
        .sort("model", "digits", "level", descending=[False, True, False])
    )
