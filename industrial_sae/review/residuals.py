"""The valid units behind a stored fit, with their sizes and residuals. It needs no estimator."""

import numpy as np
import polars as pl

from industrial_sae.inputs.auxiliary.covariates import covariate_arrays
from industrial_sae.inputs.survey.status import largest_small, model_employment, unit_status
from industrial_sae.runs.record import RunRecord, measure_of
from industrial_sae.runs.views import ACROSS, SIGN, with_factors
from industrial_sae.support.frames import named
from industrial_sae.survey.names import ALL, LOG_ODDS, LOGISTIC
from industrial_sae.survey.sizes import size_classes, size_names


def sizes_of(
    run: RunRecord, variable: str, employment: pl.Series, covariates: pl.DataFrame | None
) -> pl.DataFrame:
    """Return the units' ``x`` and ``size`` class, given their rows of the cleaned covariates."""
    top = largest_small(run.inputs.directory["employment"].to_numpy(), run.settings)
    x = model_employment(employment.to_numpy(), run.settings)
    size = size_classes(x, employment.to_numpy() == 0, top)
    if (measure := measure_of(run, variable)).terms:
        large = employment.to_numpy() >= run.settings.take_all_from
        arrays = covariate_arrays(covariates, x, large)
        x = measure.of(x, arrays)
        size = size_classes(x, measure.groups(arrays), top)
    names = size_names(top, run.settings.traits.coarse_sizes)
    return pl.DataFrame({"x": x, "size": named(names, size), "class": size})


def pooled_residuals(run: RunRecord, variable: str, members: pl.DataFrame) -> pl.DataFrame:
    """Add each member's ``fitted`` value under a pooled fit, and its standardised ``residual``."""
    factors, sample = run.factors.filter(variable=variable), run.inputs.sample
    sizes = sizes_of(run, variable, sample["employment"], run.inputs.sample_covariates)
    units = members.join(sizes.select("size", id=sample["id"]), on="id", maintain_order="left")
    amount = pl.col("x") * pl.col("s") * pl.col("rate") * pl.col("u")
    sums = (
        with_factors(factors, units)
        .group_by("id")
        .agg(fitted=(SIGN * amount).sum(), scale=amount.sum())
    )
    dispersion = factors.filter(factor="dispersion")
    by_division = dispersion.select("stratum", division="activity", relative="value")
    # The plain pooled model has no dispersion by division; its variance falls with x instead.
    deviation = (
        pl.col("scale") * (pl.col("value") * pl.col("relative").fill_null(1 / pl.col("x"))).sqrt()
    )
    return (
        units.with_columns(division=pl.col("subclass").str.head(2))
        .join(sums, on="id", how="left", maintain_order="left")
        .join(
            dispersion.select("stratum", "value", size="level"),
            on=["stratum", "size"],
            how="left",
            maintain_order="left",
        )
        .join(by_division, on=["stratum", "division"], how="left", maintain_order="left")
        .with_columns(residual=(pl.col("y") - pl.col("fitted")) / deviation)
        .select(*members.columns, pl.col("fitted", "residual").fill_null(0))
    )


FIT = ["fitted_on", "pool", "intercept", "slope", "sigma2_v", "sigma2_e"]


def observed_units(run: RunRecord, variable: str) -> pl.DataFrame:
    """List the sampled units that have a value: id, subclass, district, x, y and their status."""
    sample, row = run.inputs.sample, run.variables.index(variable)
    status, employment = unit_status(sample, run.settings), sample["employment"].to_numpy()
    values, sizes = status.for_fits[row], None
    if variable in run.size_measures["variable"]:
        sizes = sizes_of(run, variable, sample["employment"], run.inputs.sample_covariates)
    return (
        sample.select(pl.col("id", "district", "province").cast(pl.String))
        .with_columns(
            subclass=sample["nace"].cast(pl.String),
            stratum=pl.Series(["small", "large"])[(employment >= run.settings.take_all_from) * 1],
            employment=employment,
            x=model_employment(employment, run.settings) if sizes is None else sizes["x"],
            y=values,
            closed=status.closed,
            atypical=status.set_aside[row],
            is_marked=status.atypical[row],
        )
        .filter(~np.isnan(values))
    )


def has_chances(run: RunRecord, variable: str) -> bool:
    """Tell whether the variable's totals rest on each establishment's chance of a value."""
    return not run.factors.filter(variable=variable, part=LOG_ODDS).is_empty()


def pool_of(units: pl.DataFrame, pool: str, code: str) -> pl.DataFrame:
    """Return the valid units under an activity code, of one stratum or of both."""
    return units.filter(
        ~pl.col("atypical"),
        pl.col("subclass").str.starts_with("" if code == ALL else code),
        (pl.col("stratum") == pool) | (pool == "both"),
    )


def district_means(members: pl.DataFrame) -> pl.DataFrame:
    """Return each district's count, its c = sum of 1/x, and its c-weighted means of x and y."""
    c = (1 / pl.col("x")).sum()
    return members.group_by("district").agg(
        n=pl.len(), c=c, x_mean=pl.len() / c, y_mean=(pl.col("y") / pl.col("x")).sum() / c
    )


def fitted_digits() -> pl.Expr:
    """Return the length of the code that a model was fitted on, or zero for all of industry."""
    code = pl.col("fitted_on")
    return pl.when(code == ALL).then(0).otherwise(code.str.len_chars()).cast(pl.Int64)


def fit_residuals(
    run: RunRecord, variable: str, units: pl.DataFrame, fits: pl.DataFrame
) -> pl.DataFrame:
    """List the valid units behind some rows of the fits table, with their residuals.

    Each has its ``fitted`` value and its ``residual`` in standard deviations. ``own`` says whether
    the fit is that of its own subclass, as a pooled fit always is.
    """
    valid, fits = units.filter(~pl.col("atypical")), fits.filter(pl.col("model") != LOGISTIC)
    if has_chances(run, variable):  # the rest of such a model is of the values other than zero
        valid = valid.filter(pl.col("y") != 0)
    x, sigma2_v, sigma2_e = map(pl.col, ("x", "sigma2_v", "sigma2_e"))
    parts = [units.clear().with_columns(fitted=0.0, residual=0.0, own=True)]
    if len(pooled := fits.filter(pl.col("model").is_in(ACROSS))):
        members = valid.join(pooled, on=["subclass", "stratum"], how="semi")
        parts.append(pooled_residuals(run, variable, members).with_columns(own=True))
    line, group = pl.col("intercept") + pl.col("slope") * x, ["fit", "district"]
    effect = (
        sigma2_v
        * ((pl.col("y") - line) / x).sum().over(group)
        / (sigma2_v * (1 / x).sum().over(group) + sigma2_e)
    )
    residual = (
        pl.when(sigma2_e > 0)
        .then((pl.col("y") - pl.col("fitted")) / (sigma2_e * x).sqrt())
        .otherwise(0)
    )
    separate = fits.filter(~pl.col("model").is_in(ACROSS)).with_columns(
        fit=pl.struct(FIT).rank("dense")
    )
    for (digits,), rows in separate.group_by(fitted_digits(), maintain_order=True):
        code = pl.col("subclass").str.head(digits) if digits else pl.lit(ALL)
        parts.append(
            valid.with_columns(fitted_on=code)
            .join(rows.select("fit", *FIT).unique("fit"), on="fitted_on", maintain_order="left")
            .filter((pl.col("stratum") == pl.col("pool")) | (pl.col("pool") == "both"))
            .with_columns(fitted=line + effect.fill_nan(0))
            .join(rows.select("fit", "subclass", own=True), on=["fit", "subclass"], how="left")
            .select(*units.columns, "fitted", residual=residual, own=pl.col("own").is_not_null())
        )
    return pl.concat(parts)
