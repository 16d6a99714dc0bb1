"""The figures that show whether one variable's model is sound."""

import polars as pl

from industrial_sae.estimation.survey import ALL
from industrial_sae.review.explain.pooled import pooled_residuals
from industrial_sae.runs.record import RunRecord

FIT = ["fitted_on", "pool", "intercept", "slope", "sigma2_v", "sigma2_e"]


def against_direct(districts: pl.DataFrame, direct: pl.DataFrame) -> pl.DataFrame:
    """The districts with a sampling error. ``model`` and ``direct`` are less the fixed part,
    which both totals share and which would make any model look right."""
    own = direct.select("sampled", "variance", "fixed", area="district", whole="total")
    return (
        districts.select("area", "total", "robust_rmse", "robust_cv")
        .join(own.filter(pl.col("variance") > 0), on="area", maintain_order="left")
        .with_columns(
            model=pl.col("total") - pl.col("fixed"),
            direct=pl.col("whole") - pl.col("fixed"),
            direct_cv=pl.col("variance").sqrt() / pl.col("whole").abs(),
        )
    )


def small_residuals(run: RunRecord, variable: str, units: pl.DataFrame) -> pl.DataFrame:
    """Each valid small unit's standardised residual, under the fit that its subclass uses."""
    valid = units.filter(~pl.col("atypical"))
    fits = run.fits.filter(variable=variable, stratum="small")
    parts = [pl.DataFrame(schema={"id": pl.String, "x": pl.Float64, "residual": pl.Float64})]
    if len(pooled := fits.filter(model="pooled")):
        members = valid.filter(stratum="small").join(pooled, on="subclass", how="semi")
        parts.append(pooled_residuals(run, variable, members).filter(pl.col("fitted") != 0))
    separate = fits.filter(pl.col("model") != "pooled", pl.col("sigma2_e") > 0)
    separate = separate.with_columns(digits=_digits(), fit=pl.struct(FIT).rank("dense"))
    for (digits,), own in separate.group_by("digits"):
        code = pl.col("subclass").str.head(digits) if digits else pl.lit(ALL)
        parts.append(_residuals(valid.with_columns(fitted_on=code), own))
    found = pl.concat(part.select("id", "x", "residual") for part in parts)
    return found.filter(pl.col("residual").is_finite()).sort("id")


def _digits() -> pl.Expr:
    code = pl.col("fitted_on")
    return pl.when(code == ALL).then(0).otherwise(code.str.len_chars()).cast(pl.Int64)


def _residuals(units: pl.DataFrame, fits: pl.DataFrame) -> pl.DataFrame:
    """``with_residuals`` for many fits at once. A district's effect needs the fit's whole pool."""
    x, sv, se = pl.col("x"), pl.col("sigma2_v"), pl.col("sigma2_e")
    gap, group = pl.col("y") - pl.col("intercept") - pl.col("slope") * x, ["fit", "district"]
    effect = sv * (gap / x).sum().over(group) / (sv * (1 / x).sum().over(group) + se)
    return (
        units.lazy()
        .join(fits.lazy().select("fit", *FIT).unique("fit"), on="fitted_on")
        .filter((pl.col("stratum") == pl.col("pool")) | (pl.col("pool") == "both"))
        .with_columns(residual=(gap - effect) / (se * x).sqrt())
        .filter(stratum="small")
        .join(fits.lazy(), on=["subclass", "fit"], how="semi")
        .select("id", "x", "residual")
        .collect()
    )


def model_shares(run: RunRecord, variable: str) -> pl.DataFrame:
    """By model and level: the shares of subclasses, and of the small employment predicted."""
    predicted = (
        run.cells.lazy()
        .filter(variable=variable)
        .group_by("subclass")
        .agg(employment=pl.col("small_employment").sum())
        .collect()
    )
    own = pl.col("fitted_on") == pl.col("subclass")
    level = (
        pl.when(pl.col("fitted_on") == ALL)
        .then(pl.lit("all activities"))
        .when(own)
        .then(pl.lit("the subclass"))
        .otherwise(pl.format("{}-digit code", _digits()))
    )
    sizes = pl.col("subclasses", "employment")
    return (
        run.fits.filter(variable=variable, stratum="small")
        .join(predicted, on="subclass")
        .group_by("model", level=level)
        .agg(pl.col("employment").sum(), subclasses=pl.len(), digits=(_digits() + own).max())
        .with_columns((sizes / sizes.sum()).name.suffix("_share"))
        .sort("model", "digits", "level", descending=[False, True, False])
    )
