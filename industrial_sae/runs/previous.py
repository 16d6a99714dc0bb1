"""Take from the previous period's run what this one will use, and keep with its inputs."""

from dataclasses import replace

import numpy as np
import polars as pl

from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.inputs.auxiliary.previous import RATE, earlier_rows, reassigned_ids
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.survey.status import variables_of
from industrial_sae.models.credibility import constants
from industrial_sae.notes import Notes
from industrial_sae.reading.periods import period_key
from industrial_sae.reading.values.keys import match_names
from industrial_sae.runs.fitted import RunEstablishments
from industrial_sae.runs.record import FOR_MODELS, FOR_REFITTING, RunSource
from industrial_sae.runs.store.earlier_fits import FirstFits
from industrial_sae.runs.store.folder import opened
from industrial_sae.settings.base import PREVIOUS
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags
from industrial_sae.survey.link import PreviousPredictions
from industrial_sae.survey.names import ROUNDING
from industrial_sae.totals.unit_values import Fit


def with_previous(inputs: Inputs, settings: Settings, source: RunSource | None) -> Inputs:
    """Add to the inputs each earlier unit's usual rate, and the values that were known."""
    if source is None:
        return inputs
    run = opened(source, (*FOR_MODELS, *[FOR_REFITTING] * settings.traits.is_frozen))
    name, variables = str(run.folder or "the previous run"), variables_of(inputs.sample)
    names = {
        now: then
        for now, then in zip(variables, match_names(variables, run.variables), strict=True)
        if then
    }
    if not names:
        problem = f"has none of this run's variables; it has: {listed(run.variables)}"
        raise InputError(Fault(name, problem, "Name the variables alike in both."))
    fitted = RunEstablishments(run)
    first = FirstFits(run) if settings.traits.is_frozen else None
    atypical = dict(zip(run.variables, fitted.status.atypical, strict=True))

    def take(variable: str) -> tuple[pl.Series, pl.DataFrame]:
        model = fitted.model(names[variable])
        earlier = (
            first.method(names[variable]).previous_predictions()
            if first and not model.is_count
            else model.previous_predictions()
        )
        return _taken(variable, model, earlier, atypical[names[variable]])

    taken = list(in_parallel(take, names, fitted.is_large))
    origin = {
        "name": name,
        "sha256": None,
        "id": run.provenance["id"],
        "period": run.settings.period,
        "folder": run.folder and str(run.folder.resolve()),
    }
    then = run.inputs.directory.select("id", "nace", "district", "employment")
    row = earlier_rows(inputs.directory["id"], then["id"], as_firms=True)
    if not (row >= 0).any():
        remedy = f"Write the ids alike in both: it has '{then['id'][0]}'."
        raise InputError(Fault(name, "has none of this sample's ids", remedy))
    ids = then["id"].clone().scatter(row[row >= 0], inputs.directory["id"].filter(row >= 0))
    revisions = {run.settings.classification, settings.classification} - {None}
    if len(revisions) > 1 and not settings.traits.is_frozen:  # a new code is then no move
        codes = then["nace"].cast(pl.String).clone()
        now = inputs.directory["nace"].cast(pl.String).filter(row >= 0)
        then = then.with_columns(nace=codes.scatter(row[row >= 0], now))
    inputs = replace(
        inputs,
        previous=then.with_columns(id=ids).hstack([rate for rate, _ in taken]),
        known=pl.concat(known for _, known in taken),
        sources=inputs.sources | {PREVIOUS: origin},
    )
    notes = Notes(inputs.notes)
    if doubt := reassigned_ids(then, inputs.directory, row):
        notes.add("ids_reassigned", **doubt)
    periods = [period_key(of_period.period or "") for of_period in (run.settings, settings)]
    if all(periods) and periods[0] >= periods[1]:
        notes.add("previous_period", then=run.settings.period, now=settings.period)
    if lacking := [now for now in variables if now not in names]:
        notes.add("previous_lacks", names=lacking)
    return replace(inputs, notes=notes.table())


def _taken(
    variable: str, model: Fit, earlier: PreviousPredictions, atypical: Flags
) -> tuple[pl.Series, pl.DataFrame]:
    """Return each unit's usual rate then, and the values of the units whose level was known."""
    usual, share = earlier.usual, np.zeros(len(model.units.x))
    share[earlier.known_row] = earlier.known_share * (earlier.known_share >= constants.FORGOTTEN)
    share[model.observed] = 1
    if assigned := model.assigned:  # an imputed value tells nothing, and a share only in part
        share[model.sampled[assigned.imputed]] = 0
        if assigned.shares:
            share[model.sampled[assigned.shares.unit]] = assigned.shares.part.clip(
                ROUNDING, 1 - ROUNDING
            )
    row = np.flatnonzero(share)
    share[model.sampled[atypical]] = 0
    value = earlier.predict(model.units.take(row))
    is_known = np.isin(model.observed, row) if model.assigned else slice(None)
    value[np.searchsorted(row, model.observed[is_known])] = model.answers[is_known]
    known = {"row": row, "value": value, "usual": usual[row], "share": share[row]}
    rate = pl.Series(variable + RATE, usual / model.units.x, pl.Float32)
    return rate, pl.DataFrame(known).insert_column(0, pl.lit(variable).alias("variable"))
