"""Write a blur into a run's inputs, where it counts only in the totals or only in the fits.

Both use what an enterprise's share already has: one value for the totals, and another for the fits.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.survey.directory import REQUIRED
from industrial_sae.inputs.survey.status import (
    CERTAIN,
    ENTERPRISE,
    ORDER,
    SHARED_FOR,
    shared_column,
    unit_status,
    variables_of,
)
from industrial_sae.reading.values.spelling import factorize
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Floats, Integers


def _fitted_as(sample: pl.DataFrame, variable: str, unit: Integers, values: Floats) -> pl.DataFrame:
    """Let the fits take these values for these units, whose own stay in the totals."""
    whole = np.ones(len(unit))
    column = shared_column(
        len(sample), unit, {"by_model": values, "part": whole, "part_by_model": whole}
    )
    mark, is_marked = SHARED_FOR + variable, column.is_not_null()
    owner = sample.get_column(ENTERPRISE, default=sample["id"].set(is_marked | True, None))
    return sample.with_columns(
        (column.zip_with(is_marked, sample[mark]) if mark in sample else column).alias(mark),
        pl.coalesce(owner, pl.when(is_marked).then(":" + sample["id"])).alias(ENTERPRISE),
        pl.coalesce(pl.col(f"^{CERTAIN}$"), False).alias(CERTAIN),
    )


def with_fit_moved(
    sample: pl.DataFrame,
    places: pl.DataFrame,
    noise: Floats,
    base: Floats,
    settings: Settings,
    most: float,
) -> pl.DataFrame:
    """Add the ``noise[V, place]`` of answers that have left a fit to one that is still in it.

    That is the largest of the subclass and stratum, if it can take ``most`` of their ``base``.
    """
    if not noise.any():
        return sample
    status, variables = unit_status(sample, settings), variables_of(sample)
    fit = pl.format("{} {}", "nace", pl.col("employment") >= settings.take_all_from).alias("fit")
    is_plain = (
        ~status.set_aside.any(axis=0) & ~sample["id"].is_in(places["id"].implode()).to_numpy()
    )
    if ENTERPRISE in sample:
        is_plain &= sample[ENTERPRISE].is_null().to_numpy()
    carriers = sample.with_row_index("unit").filter(is_plain & ~np.isnan(status.values).all(axis=0))
    carriers = carriers.sort("employment", "id").select("unit", fit).unique("fit", keep="last")
    unit = places.select(fit).join(carriers, on="fit", how="left", maintain_order="left")["unit"]
    chosen = unit.is_not_null().to_numpy()
    added, size = (
        sum_by(unit.drop_nulls().to_numpy(), amounts[:, chosen], len(sample))
        for amounts in (noise, np.abs(base))
    )
    for name, values, amounts, needed in zip(variables, status.values, added, size, strict=True):
        if len(taken := np.flatnonzero((amounts != 0) & (most * needed < np.abs(values)))):
            sample = _fitted_as(sample, name, taken, (values + amounts)[taken])
    return sample


def with_stand_ins(inputs: Inputs, places: pl.DataFrame, values: Floats) -> Inputs:
    """Add a row at each of these places, whose ``values[V, place]`` count only in the totals."""
    if places.is_empty():
        return inputs
    text, variables = pl.col(REQUIRED[1:-1]).cast(pl.String), variables_of(inputs.sample)
    rows = places.select(REQUIRED).with_columns(
        id=pl.format(":stand-in {}", pl.int_range(pl.len()))
    )
    directory = pl.concat([inputs.directory.with_columns(text), rows], how="diagonal")
    directory = directory.with_columns(
        factorize(directory[name]).series().alias(name) for name in REQUIRED[1:-1]
    )
    rows = (
        directory.tail(len(rows))
        .select(REQUIRED)
        .with_columns(**dict(zip(variables, values, strict=True)), atypical=True)
    )
    for name in variables:
        rows = _fitted_as(rows, name, np.arange(len(rows)), np.zeros(len(rows)))
    rows = rows.with_columns(
        pl.lit(True).alias(CERTAIN), *[pl.lit(1.0).alias("weight")] * ("weight" in inputs.sample)
    )
    answers = inputs.sample.with_columns(text).cast(rows.select(REQUIRED).schema)
    sample = pl.concat([answers, rows], how="diagonal").sort(ORDER)
    covariates = inputs.covariates
    if covariates is not None:
        covariates = pl.concat([covariates, covariates[places[":row"].clip(0)]])
    return replace(
        inputs,
        directory=directory,
        sample=sample.with_columns(pl.col(pl.Boolean).fill_null(False)),
        covariates=covariates,
    )
