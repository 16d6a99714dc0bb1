"""Indicators of the published figures. All but the observed share follow from public tables."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from industrial_sae.estimation.data.names import ALL
from industrial_sae.inputs.formulas.parsing import EMPLOYMENT
from industrial_sae.inputs.survey.directory import directory_rows
from industrial_sae.inputs.survey.status import unit_status
from industrial_sae.publishing.figures.request import Protected, Request
from industrial_sae.publishing.marks import CONFIDENTIAL, NOISY, NOT_REVISED, RAISED
from industrial_sae.publishing.quality.collection import AREA, in_each_area
from industrial_sae.publishing.tables.table import Axes
from industrial_sae.reading.values.keys import match_name
from industrial_sae.runs.record import sign_of

STEPS = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1])  # to which a share may be rounded
OF_REGION = {"area_level": pl.lit("region"), "area": pl.lit(ALL)}


def area_totals(table: pl.DataFrame, axes: Axes) -> pl.DataFrame:
    """The areas' totals that are shown and up to date; of a table on request, the region's."""
    rows = table.filter(
        *(pl.col(name) == ALL for name in (axes.across if axes.is_yearbook else axes.names))
    )
    rows = rows.filter(pl.col("total").is_not_null(), pl.col("flag").ne_missing(NOT_REVISED))
    return rows.with_columns(**{} if axes.is_yearbook else OF_REGION).select(
        "variable", *AREA, "total"
    )


def observed_shares(now: Protected, request: Request) -> Iterator[pl.DataFrame]:
    """What the answers add up to, over the published total.

    That sum is a figure of its own, so it is rounded until it leaves the area's largest answer p%
    in doubt. No difference between areas, tables or releases can then place any answer closer.
    """
    run, settings = now.run, request.settings
    sample, totals = run.inputs.sample, area_totals(now.rows, now.table.axes)
    owner = now.enterprises.owner[directory_rows(run.inputs.directory, sample["id"])]
    status = unit_status(sample, run.settings)
    places = sample.select(pl.col("province", "district").cast(pl.String), owner=owner)
    for name, values in zip(run.variables, status.values, strict=True):
        answers = places.with_columns(value=values).filter(~np.isnan(values) & ~status.closed)
        rows = (
            in_each_area(answers)
            .group_by(*AREA, "owner")
            .agg(pl.sum("value"), size=pl.col("value").abs().sum())
            .group_by(AREA)
            .agg(observed=pl.sum("value"), largest=pl.max("size"), firms=pl.len())
            .join(totals.filter(pl.col("total") != 0, variable=name), on=AREA)
            .filter(pl.col("firms") >= settings.min_enterprises)
        )
        observed, largest, total = rows["observed", "largest", "total"].to_numpy().T
        doubt = (
            np.maximum(largest, 1)
            if name in run.settings.counts
            else largest * settings.p_percent / 100
        )
        step = np.append(STEPS, np.nan)[np.searchsorted(STEPS, 2 * doubt / np.abs(total))]
        share = np.round(observed / total / step) * step
        # With gains and losses, the answers may add up to more than the total, or to another sign.
        is_share = (share >= 0) & (share <= 1 + (sign_of(run, name) != 0))
        share = np.where(is_share, np.minimum(share, 1), np.nan)
        yield rows.select(
            "variable", *AREA, observed_share=share, predicted_share=1 - share, rounded_to=step
        )


def table_shares(table: pl.DataFrame, axes: Axes) -> pl.DataFrame:
    """By variable: the spread of the CVs that are shown, and the shares of the cells by mark."""
    cv, flag = pl.col("robust_cv"), pl.col("flag")
    marked = {"hidden": CONFIDENTIAL} | {
        name: name for name in (NOT_REVISED, NOISY, "caution", "unreliable")
    }
    is_district = pl.all_horizontal(
        pl.col("depth") == "district", *(pl.col(name) == ALL for name in axes.across)
    )
    return (
        table.filter(pl.col("variable") != EMPLOYMENT)
        .group_by("variable")
        .agg(
            **OF_REGION,
            median_district_cv=cv.filter(is_district & axes.is_yearbook).median(),
            lower_quartile_cv=cv.quantile(0.25, "linear"),
            median_cv=cv.median(),
            upper_quartile_cv=cv.quantile(0.75, "linear"),
            **{f"{name}_share": flag.eq_missing(mark).mean() for name, mark in marked.items()},
            districts_not_revised_share=flag.eq_missing(NOT_REVISED)
            .filter(is_district & axes.is_yearbook)
            .mean(),
            error_raised_share=pl.col(RAISED).fill_null(False).mean(),
            break_share=pl.when(pl.col("verdict").count() > 0).then(
                pl.col("series_break").is_not_null().mean()
            ),
        )
    )


def revisions(now: Protected, request: Request) -> Iterator[pl.DataFrame]:
    """Each total against the first release of the period that had it, as both were published."""
    axes, run = now.table.axes, now.run
    earlier = [
        each
        for each in request.released
        if each.is_of(run.settings.period) and each.origin.run != run.provenance["id"]
    ]
    if not earlier:
        return
    first = min(earlier, key=lambda each: (len(each.origin.after), not each.axes.is_yearbook))
    names = {
        match_name(name, first.table["variable"].unique().to_list()): name
        for name in now.rows["variable"].unique()
    }
    then = area_totals(first.table, first.axes).with_columns(
        pl.col("variable").replace_strict(
            {old: new for old, new in names.items() if old}, default=None
        )
    )
    rows = area_totals(now.rows, axes).join(then, on=["variable", *AREA], suffix="_then")
    rows = rows.filter(pl.col("variable") != EMPLOYMENT, pl.col("total_then") != 0)
    change, size = pl.col("total") - pl.col("total_then"), pl.col("total_then").abs()
    yield rows.select("variable", *AREA, revision=change / size)
    yield (
        rows.filter(area_level="district")
        .group_by("variable")
        .agg(**OF_REGION, mean_absolute_revision=change.abs().sum() / pl.col("total").abs().sum())
    )
