"""A panel of districts' direct estimates, from yearly runs."""

from collections.abc import Sequence

import polars as pl

from industrial_sae.companions.columns import as_text, key_names
from industrial_sae.companions.direct.overlap import correlations
from industrial_sae.companions.direct.strata import area_totals, single_cluster_message, strata_of
from industrial_sae.errors import Fault, InputError, counted, listed
from industrial_sae.inputs.survey.coherence import small_weights_amiss
from industrial_sae.notes import Notes
from industrial_sae.review.residuals import observed_units
from industrial_sae.runs.record import RunRecord, find_variable
from industrial_sae.runs.store.folder import in_order_of_time, opened

CELL = ["province", "subclass", "size"]
NAME = pl.concat_str(CELL, separator=" ")


def panel_from_runs(
    runs: Sequence[RunRecord], variable: str | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A panel as area direct writes one, with province and employment; and the notes."""
    if not runs:
        raise InputError(Fault("runs", "there are none", "Give the yearly runs."))
    ordered = list(map(opened, in_order_of_time(runs)))
    notes, name = Notes(), variable or runs[0].variables[0]
    if variable is None and len(runs[0].variables) > 1:
        notes.add("info", "variable", f"took the first variable, {name}; --variable names another.")
    districts, samples = zip(
        *(_one_run(run, find_variable(run, name), notes) for run in ordered), strict=True
    )
    panel = pl.concat(districts)
    if len(runs) > 1:
        periods = pl.Enum([str(run.settings.period) for run in ordered])
        units = pl.concat(samples).with_columns(pl.col("period").cast(periods), link="cluster")
        lags = as_text(correlations(units))
        panel = panel.join(lags, on=["area", "period"], how="left", maintain_order="left")
    return panel.sort("area", maintain_order=True), notes.table()


def _one_run(run: RunRecord, variable: str, notes: Notes) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The districts' rows, and the sampled units with their design."""
    period = str(run.settings.period)

    def warn(kind: str, message: str) -> None:
        notes.add("warning", kind, f"{period}: {message}", variable)

    large = pl.col("employment") >= run.settings.take_all_from
    directory = run.inputs.directory.select(
        "employment",
        pl.col("province").cast(pl.String),
        area=pl.col("district").cast(pl.String),
        subclass=pl.col("nace").cast(pl.String),
        size=pl.when(large).then(pl.lit("large")).otherwise(pl.lit("small")),
    )
    observed = observed_units(run, variable).rename({"district": "area", "stratum": "size"})
    weighted = "weight" in run.inputs.sample
    cells = _collapsed(_cells(directory, observed), weighted)
    for kind, message in _empty_strata(cells, weighted):
        warn(kind, message)
    if doubt := small_weights_amiss(run.inputs.directory, run.inputs.sample, run.settings):
        warn("weights", f"for the small units, {doubt}")
    units = _with_design(run, observed, cells).with_columns(period=pl.lit(period))
    strata = strata_of(units)
    if alone := key_names(strata.filter("alone"), ["stratum"]):
        warn("single_cluster", single_cluster_message(listed(alone, 3)))

    districts = (
        directory.group_by("area", "province")
        .agg(pl.col("employment").sum().cast(pl.Float64), units=pl.len())
        .join(area_totals(units, strata), on="area", how="left")
        .with_columns(pl.col("sampled").fill_null(0), period=pl.lit(period))
    )
    # Take-all units alone would pass for a census, which a model leaves as it is.
    census = pl.col("sampled") == pl.col("units")
    usable = ~pl.col("certain").fill_null(True) | census
    if lacking := key_names(districts.filter(~usable), ["area"]):
        message = "no estimate where no sampled unit stands for the unobserved ones"
        warn("no_sample", f"{message}: {listed(lacking)}.")
    rows = districts.select(
        "area",
        "province",
        "period",
        pl.when(usable).then(pl.col("estimate", "variance").fill_null(0)),
        "sampled",
        "employment",
        is_census=census,
    )
    return rows, units


def _cells(directory: pl.DataFrame, observed: pl.DataFrame) -> pl.DataFrame:
    """N and n, without the units that stand for themselves alone."""
    aside = pl.col("atypical")
    seen = observed.group_by(CELL).agg(n=(~aside).sum(), aside=aside.sum())
    return (
        directory.group_by(CELL)
        .agg(N=pl.len())
        .join(seen, on=CELL, how="left")
        .fill_null(0)
        .select(*CELL, "n", N=(pl.col("N") - pl.col("aside")).cast(pl.Float64))
        .filter(pl.col("N") > 0)
        .sort(CELL)
    )


def _collapsed(cells: pl.DataFrame, weighted: bool) -> pl.DataFrame:
    """An unsampled cell joins the best sampled one of those that share most digits with it."""
    n = pl.col("n")
    cells = cells.with_columns(stratum=pl.when(n > 0).then(NAME))
    # Given weights already say which small units stand for which.
    free = (pl.col("size") == "large") | (not weighted)
    for digits in range(max(map(len, cells["subclass"]), default=0) - 1, -1, -1):
        group = ["province", "size", pl.col("subclass").str.head(digits).alias("prefix")]
        host = pl.when(free & (n.max().over(group) > 0)).then(NAME.get(n.arg_max()).over(group))
        cells = cells.with_columns(stratum=pl.coalesce("stratum", host))
    return cells


def _empty_strata(cells: pl.DataFrame, weighted: bool) -> list[tuple[str, str]]:
    joined, left = pl.col("stratum").is_not_null(), pl.col("stratum").is_null()
    by_weights = (pl.col("size") == "small") & weighted
    fates = {
        "strata_collapsed": (joined, "joined the nearest activity of their province and size"),
        "strata_by_weights": (left & by_weights, "count only if the given weights cover them"),
        "strata_left_out": (
            left & ~by_weights,
            "have none to join, and are left out of the totals",
        ),
    }
    remarks = []
    for kind, (which, fate) in fates.items():
        if len(empty := cells.filter(which, n=0)):
            names = listed(empty.select(NAME).to_series().to_list(), 3)
            units = counted(int(empty["N"].sum()), "unit")
            remarks.append((kind, f"strata with no sample ({units}) {fate}: {names}."))
    return remarks


def _with_design(run: RunRecord, observed: pl.DataFrame, cells: pl.DataFrame) -> pl.DataFrame:
    design = cells.with_columns(pl.col("N").sum().over("stratum"))
    units = observed.join(design, on=CELL, how="left", maintain_order="left")
    weight, aside, sample = pl.col("N") / pl.col("n"), pl.col("atypical"), run.inputs.sample
    if "weight" in sample:
        given = sample.select(pl.col("id").cast(pl.String), "weight")
        units = units.join(given, on="id", maintain_order="left")
        weight = pl.when(pl.col("size") == "small").then("weight").otherwise(weight)
    return units.select(
        "area",
        "y",
        cluster="id",
        stratum=pl.when(aside).then(pl.lit("atypical")).otherwise("stratum"),
        N=pl.when(aside).then(aside.sum()).otherwise("N"),
        weight=pl.when(aside).then(1.0).otherwise(weight),
    )
