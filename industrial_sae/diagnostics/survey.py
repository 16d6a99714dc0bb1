"""Notes on how the survey's units and settings were taken."""

import json

import numpy as np
import polars as pl

from industrial_sae.diagnostics.take_all import note_sampled_large
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.formulas.completing import completed, open_answers
from industrial_sae.inputs.formulas.parsing import identity_signs, identity_text
from industrial_sae.inputs.formulas.parts import find_identities, undeclared
from industrial_sae.inputs.survey.status import unit_status, variables_of
from industrial_sae.models.credibility import constants
from industrial_sae.notes import Notes
from industrial_sae.settings.yearly import PRESETS, Settings
from industrial_sae.support.frames import named
from industrial_sae.support.types import Flags
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.names import LARGE, LOGISTIC, SPARING_RULES

FEW_VALUES, RARE = 50, 0.1  # other than zero, and their share: below both, intervals fall short
STRAY_ANSWERS = 0.05  # the share that may break an identity which is still worth declaring


def unit_notes(inputs: Inputs, settings: Settings, survey: Survey) -> pl.DataFrame:
    """Note units with no employment, closed or atypical ones, and silent large ones."""
    notes, answered = Notes(), ~np.isnan(survey.sample.values) & survey.sample.large
    _zero_employment(notes, inputs, settings)
    _closed_and_atypical(notes, inputs, settings)
    if (answered.sum(axis=1) < survey.directory.units[LARGE].sum()).any():
        _large_non_response(notes, inputs, settings, survey)
    return notes.table()


def fit_notes(
    inputs: Inputs, settings: Settings, survey: Survey, fits: pl.DataFrame
) -> pl.DataFrame:
    """Note variables that are mostly zero, thin fits, and settings that had no effect."""
    notes = Notes()
    _all_zero(notes, survey, fits.filter(pl.col("model") != LOGISTIC))
    _few_values(notes, survey, settings)
    _fits(notes, settings, fits)
    _settings(notes, inputs, settings, survey)
    note_undeclared(notes, inputs.sample, settings)
    return notes.table()


def marked_units(sample: pl.DataFrame, marked: Flags) -> pl.DataFrame:
    """Return the variable, id, subclass and area of each mark in ``marked[V, n]``."""
    variable, unit = np.nonzero(marked)
    rows = sample.select("id", area="district", subclass="nace")[unit]
    return rows.with_columns(variable=named(variables_of(sample), variable))


def _zero_employment(notes: Notes, inputs: Inputs, settings: Settings) -> None:
    if count := int((inputs.directory["employment"] == 0).sum()):
        notes.add("zero_employment", value=count, counted_as=settings.zero_employment)


def _closed_and_atypical(notes: Notes, inputs: Inputs, settings: Settings) -> None:
    status = unit_status(inputs.sample, settings)
    blank = np.isnan(status.reported)
    if (overruled := status.closed & ~blank & (status.reported != 0)).any():
        rows = marked_units(inputs.sample, overruled).with_columns(value=status.reported[overruled])
        notes.add_each("closed_with_value", rows)
    if (idle := status.marked & blank & ~status.closed).any():
        notes.add_each("atypical_without_value", marked_units(inputs.sample, idle))
    for override in settings.override:
        if absent := [unit for unit in override.atypical if unit not in inputs.sample["id"]]:
            notes.add(
                "override_unused.unsampled",
                variable=override.variable,
                subclass=override.subclass,
                ids=absent,
            )


def _large_non_response(notes: Notes, inputs: Inputs, settings: Settings, survey: Survey) -> None:
    staff = pl.col("employment")
    layout = survey.layout
    of_district = dict(
        zip(
            layout.districts,
            np.bincount(layout.cell_district, survey.directory.employment),
            strict=True,
        )
    )
    whole = pl.col("district").cast(pl.String).replace_strict(of_district, return_dtype=pl.Float64)
    large = inputs.directory.select("id", "nace", "district", staff).filter(
        staff >= settings.take_all_from
    )
    large = large.with_columns(relative=(staff / whole).round(9))
    absent = large.join(inputs.sample.select("id"), on="id", how="anti").sort("nace", "id")
    absent = absent.with_columns(subclass="nace", area="district")
    absent = absent.filter(staff >= note_sampled_large(notes, inputs, settings))
    blank = marked_units(inputs.sample, np.isnan(survey.sample.values) & survey.sample.large)
    blank = blank.join(large.select("id", "relative"), on="id", maintain_order="left")
    notes.add_each("large_non_response.absent", absent)
    notes.add_each("large_non_response.blank", blank)


def _all_zero(notes: Notes, survey: Survey, fits: pl.DataFrame) -> None:
    sample = survey.sample
    varies = (sample.valid & ~sample.large & (sample.values != 0)).any(axis=1)
    predicted = np.isin(
        survey.variables, fits["variable"].filter(fits["stratum"] == "small").unique().to_list()
    )
    for variable in np.flatnonzero(~varies & predicted):
        notes.add("all_zero", variable=survey.variables[variable])


def _few_values(notes: Notes, survey: Survey, settings: Settings) -> None:
    """Note variables with few values other than zero, or counts with few of either answer.

    Only the units that were drawn by chance tell of the others.
    """
    drawn = survey.sample.valid & ~survey.design.certain
    counts = (drawn & (survey.sample.values != 0)).sum(axis=1).tolist()
    for variable, count, valid in zip(survey.variables, counts, drawn.sum(axis=1), strict=True):
        if variable in settings.counts:
            if valid and (fewer := min(count, valid - count)) < constants.FEWEST:
                notes.add(
                    "few_values", variable=variable, value=fewer, valid=valid, is_yes=fewer == count
                )
        elif 0 < count < min(FEW_VALUES, RARE * valid):
            notes.add("mostly_zero", variable=variable, value=count, valid=valid)


def _fits(notes: Notes, settings: Settings, fits: pl.DataFrame) -> None:
    few = fits.filter(fits["units"] < settings.min_units).with_columns(value="units")
    notes.add_each("few_units", few, min_units=settings.min_units)
    notes.add_each("both_strata", fits.filter(pl.col("model") != LOGISTIC, pool="both"))
    for override in settings.override:
        if override.model is None and override.fit_digits is None:
            continue
        reached = fits.filter(subclass=override.subclass, stratum="small")["variable"]
        if reached.is_empty() or override.variable not in (None, *reached):
            notes.add(
                "override_unused.unpredicted",
                variable=override.variable,
                subclass=override.subclass,
            )


def _settings(notes: Notes, inputs: Inputs, settings: Settings, survey: Survey) -> None:
    for name, value in PRESETS[settings.preset].items():
        # Stored runs of the recommended preset may have the rule "given", which they keep.
        if (named := getattr(settings, name)) not in (value, "given"):
            notes.add("preset_overruled", setting=name, named=named, preset=value)
    for variable, values in zip(survey.variables, survey.sample.values, strict=True):
        if variable in settings.non_negative and (count := int((values < 0).sum())):
            notes.add("negative_answer", variable=variable, value=count)
    if settings.calibration == "none":
        if inputs.controls is not None:
            notes.add("control_unused.uncalibrated")
        if settings.survey_estimator == "assisted":
            notes.add("control_unused.assisted")
    elif inputs.controls is None and settings.is_assisted:
        notes.add("survey_controls.assisted")
    elif inputs.controls is None and settings.calibration in SPARING_RULES:
        notes.add("no_controls")
    elif inputs.controls is None:
        notes.add("survey_controls")
    if settings.exact_controls and (inputs.controls is None or settings.calibration == "none"):
        notes.add("control_unused.exact")


def note_undeclared(notes: Notes, sample: pl.DataFrame, settings: Settings) -> None:
    """Warn of each identity that the answers obey, but that the settings do not declare."""
    variables = [name for name in variables_of(sample) if name not in settings.counts]
    if not variables:
        return
    declared = identity_signs(settings.identities, variables)
    for signs in undeclared(declared, find_identities(sample, variables)):
        answers = open_answers(sample, [variables[at] for at in np.flatnonzero(signs)])
        whole = int((~np.isnan(answers)).all(axis=0).sum())
        broken = int(completed(signs[None, signs != 0], answers).broken.sum())
        text = identity_text(signs, variables)
        if broken <= STRAY_ANSWERS * whole:
            kind = "identity_undeclared.nearly" if broken else "identity_undeclared"
            line = json.dumps([*settings.identities, text], ensure_ascii=False)
            notes.add(kind, value=broken, answers=whole, identity=text, line=line)
