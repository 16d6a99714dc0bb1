"""The valid units behind a stored fit, with their residuals. Needs no estimator."""

from typing import Any

import numpy as np
import polars as pl

from industrial_sae.estimation.survey import ALL
from industrial_sae.inputs.sizes import model_employment
from industrial_sae.inputs.status import unit_status
from industrial_sae.review.explain.pooled import pooled_residuals
from industrial_sae.runs.record import RunRecord


def observed_units(run: RunRecord, variable: str) -> pl.DataFrame:
    """The sampled units that have a value: id, subclass, district, x, y and their standing."""
    sample, row = run.inputs.sample, run.variables.index(variable)
    status, employment = unit_status(sample, run.settings), sample["employment"].to_numpy()
    values = status.values[row]
    return (
        sample.select(pl.col("id", "district", "province").cast(pl.String))
        .with_columns(
            subclass=sample["nace"].cast(pl.String),
            stratum=pl.Series(["small", "large"])[(employment >= run.settings.take_all_from) * 1],
            employment=employment,
            x=model_employment(employment, run.settings),
            y=values,
            closed=status.closed,
            atypical=status.atypical[row],
        )
        .filter(~np.isnan(values))
    )


def pool_of(units: pl.DataFrame, pool: str, code: str) -> pl.DataFrame:
    """The valid units of a stratum (or both) under a code."""
    return units.filter(
        ~pl.col("atypical"),
        pl.col("subclass").str.starts_with("" if code == ALL else code),
        (pl.col("stratum") == pool) | (pool == "both"),
    )


def district_means(members: pl.DataFrame) -> pl.DataFrame:
    """By district: the count, c = sum of 1/x, and the c-weighted means."""
    c = (1 / pl.col("x")).sum()
    return members.group_by("district").agg(
        n=pl.len(), c=c, x_mean=pl.len() / c, y_mean=(pl.col("y") / pl.col("x")).sum() / c
    )


def fit_residuals(run: RunRecord, units: pl.DataFrame, fit: dict[str, Any]) -> pl.DataFrame:
    """The valid units behind a row of the fits table, with ``fitted`` and ``residual``."""
    members = pool_of(units, fit["pool"], fit["fitted_on"])
    if fit["model"] == "pooled":
        return pooled_residuals(run, fit["variable"], members)
    return with_residuals(members, fit)


def with_residuals(members: pl.DataFrame, fit: dict[str, Any]) -> pl.DataFrame:
    """Adds ``fitted``, district effect included, and ``residual`` in standard deviations."""
    sv, se = fit["sigma2_v"], fit["sigma2_e"]
    line = fit["intercept"] + fit["slope"] * pl.col("x")
    fitted = line
    if sv > 0:
        weighted = ((pl.col("y") - line) / pl.col("x")).sum().over("district")
        fitted = line + sv * weighted / (sv * (1 / pl.col("x")).sum().over("district") + se)
    residual = (pl.col("y") - fitted) / (se * pl.col("x")).sqrt() if se > 0 else pl.lit(0.0)
    return members.with_columns(fitted=fitted, residual=residual)
