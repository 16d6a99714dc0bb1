"""A panel of districts' direct estimates, from yearly runs."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from industrial_sae.companions.columns import as_text, key_names
from industrial_sae.companions.direct import correlations
from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.survey.coherence import small_weights_amiss
from industrial_sae.notes import Notes
from industrial_sae.review.direct import DirectEstimator
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.record import RunRecord, find_variable
from industrial_sae.runs.store.folder import in_order_of_time, opened
from industrial_sae.survey.design import NO_CHANCE
from industrial_sae.survey.names import LARGE
from industrial_sae.survey.sums import Slots, Sums


def panel_from_runs(
    runs: Sequence[RunRecord], variable: str | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the runs' panel and its notes.

    The panel is as ``area direct`` writes one, with province and employment added.
    """
    if not runs:
        raise InputError(Fault("runs", "there are none", "Give the yearly runs."))
    ordered = list(map(opened, in_order_of_time(runs)))
    notes, name = Notes(), variable or runs[0].variables[0]
    if variable is None and len(runs[0].variables) > 1:
        notes.add("variable", name=name)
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
    """Return one run's rows of the panel, and its sampled units with their design."""
    period = str(run.settings.period)
    about = {"place": period, "variable": variable}
    direct, directory = DirectEstimator(run), run.inputs.directory
    if doubt := small_weights_amiss(directory, run.inputs.sample, run.settings):
        notes.add("weights", small=True, **doubt, **about)
    if share := direct.design.uncovered.share:
        notes.add("strata_left_out", share=share, **about)
    districts = (
        directory.group_by(pl.col("district", "province").cast(pl.String))
        .agg(pl.col("employment").sum().cast(pl.Float64), units=pl.len())
        .join(direct.districts(variable), on="district")
        .join(_predicted_part(run, variable), on="district")
        .rename({"district": "area"})
    )
    if lacking := key_names(districts.filter(pl.col("total").is_null()).sort("area"), ["area"]):
        notes.add("no_sample.in_run", names=lacking, **about)
    rows = districts.select(
        "area",
        "province",
        period=pl.lit(period),
        estimate=pl.col("total") + pl.col("without_a_chance"),
        variance=pl.col("variance") + pl.col("prediction_variance"),
        sampled="observed",
        employment="employment",
        is_census=pl.col("observed") == pl.col("units"),
    )
    # The correlations take one sampling fraction for a stratum, so like weights go together.
    stratum = pl.concat_str("stratum", "response_group", pl.col("weight") > 1, separator=" ")
    units = direct.answers(variable).select(
        "y", "weight", area="district", cluster="id", stratum=stratum, period=pl.lit(period)
    )
    return rows, units.with_columns(N=pl.sum("weight").over("stratum"))


def _predicted_part(run: RunRecord, variable: str) -> pl.DataFrame:
    """Return, by district, what the run's fit adds for the units that no answer stands for.

    That is the value of those that had no chance of selection, as in the run's ``weighted`` table,
    and the variance of those and of the silent large ones.
    """
    fitted = RunEstablishments(run)
    layout, no_chance = fitted.layout, fitted.units.selection == NO_CHANCE
    lacking = (no_chance | (fitted.units.stratum == LARGE)) & ~fitted.answered(variable)
    value = variance = np.zeros(len(layout.districts))
    if lacking.any():
        model, districts = fitted.model(variable), Sums(layout.cell_district[None], len(value))
        units, reference = model.units.take(lacking), model.reference
        slots = Slots(units.cell, np.arange(layout.cells), districts)
        value = slots.add_up(no_chance[lacking] * reference.predict(units))
        variance = reference.forecast(units, slots).mse
    return pl.DataFrame(
        {"district": layout.districts, "without_a_chance": value, "prediction_variance": variance}
    )
