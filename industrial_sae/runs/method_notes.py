"""Notes on what the method did with the data."""

import numpy as np
import polars as pl

from industrial_sae.display.text import figure
from industrial_sae.errors import counted, listed
from industrial_sae.estimation.influence.ranking import influential_units
from industrial_sae.estimation.method import Estimation
from industrial_sae.estimation.survey import ALL, LARGE, SMALL, Survey
from industrial_sae.inputs.read import Inputs
from industrial_sae.inputs.status import unit_status
from industrial_sae.notes import Notes
from industrial_sae.runs.tables import named
from industrial_sae.runs.views import area_label
from industrial_sae.settings import Settings
from industrial_sae.support.types import Flags

FAR = 1.5  # a robust error this many times rmse gets a warning


def method_notes(
    inputs: Inputs, settings: Settings, survey: Survey, result: Estimation, fits: pl.DataFrame
) -> pl.DataFrame:
    notes = Notes(inputs.notes)
    _zero_employment(notes, inputs, settings)
    _closed_and_atypical(notes, inputs, settings, survey)
    _unsampled_atypical(notes, inputs, settings)
    if result.cells.units[:, LARGE].any():
        _large_non_response(notes, inputs, settings, survey)
    _all_zero(notes, survey, result)
    _fits(notes, settings, fits)
    _controls(notes, inputs, survey, result)
    _influential(notes, inputs, settings, survey, result)
    return notes.table()


def marked_units(sample: pl.DataFrame, variables: list[str], marked: Flags) -> pl.DataFrame:
    """A row for each mark in [V, n]: variable, id, subclass and district."""
    variable, unit = np.nonzero(marked)
    return sample.select("id", "district", subclass="nace")[unit].with_columns(
        variable=named(variables, variable)
    )


def _zero_employment(notes: Notes, inputs: Inputs, settings: Settings) -> None:
    if count := int((inputs.directory["employment"] == 0).sum()):
        notes.add(
            "info",
            "zero_employment",
            f"Employment is 0 for {counted(count, 'establishment')};"
            f" the models count it as {settings.zero_employment:g}.",
        )


def _closed_and_atypical(notes: Notes, inputs: Inputs, settings: Settings, survey: Survey) -> None:
    status = unit_status(inputs.sample, settings)
    blank = np.isnan(status.reported)
    overruled = status.closed & ~blank & (status.reported != 0)
    if overruled.any():
        notes.add_each(
            "warning",
            "closed_with_value",
            marked_units(inputs.sample, survey.variables, overruled).with_columns(
                value=status.reported[overruled]
            ),
            pl.format("Marked closed, so its value {} counts as 0.", "value"),
        )
    if (idle := status.marked & blank & ~status.closed).any():
        notes.add_each(
            "info",
            "atypical_without_value",
            marked_units(inputs.sample, survey.variables, idle),
            pl.lit("Marked atypical but blank, so it is predicted like any unobserved unit."),
        )


def _unsampled_atypical(notes: Notes, inputs: Inputs, settings: Settings) -> None:
    for override in settings.override:
        if absent := [unit for unit in override.atypical if unit not in inputs.sample["id"]]:
            message = f"The override marks {listed(absent)} atypical: not sampled, so no effect."
            notes.add("warning", "override_unused", message, override.variable, override.subclass)


def _large_non_response(notes: Notes, inputs: Inputs, settings: Settings, survey: Survey) -> None:
    large = inputs.directory.filter(pl.col("employment") >= settings.take_all_from)
    absent = large.join(inputs.sample.select("id"), on="id", how="anti").sort("nace", "id")
    notes.add_each(
        "warning",
        "large_non_response",
        absent.with_columns(subclass="nace"),
        pl.format("A large unit in {} is not in the sample; it is predicted.", "district"),
    )
    blank = np.isnan(survey.sample.values) & survey.sample.large
    notes.add_each(
        "warning",
        "large_non_response",
        marked_units(inputs.sample, survey.variables, blank),
        pl.format("A large unit in {} has no value; it is predicted.", "district"),
    )


def _all_zero(notes: Notes, survey: Survey, result: Estimation) -> None:
    sample = survey.sample
    varies = (sample.valid & ~sample.large & (sample.values != 0)).any(axis=1)
    for variable in np.flatnonzero(~varies & result.cells.units[:, SMALL].any(axis=1)):
        message = (
            "Every valid small unit is 0, so the others are predicted as 0 with no error at all."
            " The errors do not allow for a rare value that the sample missed."
        )
        notes.add("warning", "all_zero", message, survey.variables[variable])


def _fits(notes: Notes, settings: Settings, fits: pl.DataFrame) -> None:
    notes.add_each(
        "warning",
        "few_units",
        fits.filter(fits["units"] < settings.min_units),
        pl.format(
            f"The {{}} units' fit rests on only {{}} valid units (code {{}}),"
            f" under min_units = {settings.min_units}.",
            "stratum",
            "units",
            "fitted_on",
        ),
    )
    notes.add_each(
        "warning",
        "both_strata",
        fits.filter(fits["pool"] == "both"),
        pl.lit("Too few large units are valid, so small units help to predict the missing ones."),
    )
    for override in settings.override:
        if override.model is None and override.fit_digits is None:
            continue
        reached = fits.filter(subclass=override.subclass, stratum="small")["variable"]
        if reached.is_empty() or override.variable not in (None, *reached):
            message = "The override's model and level do nothing: no small unit is predicted."
            notes.add("warning", "override_unused", message, override.variable, override.subclass)


def _controls(notes: Notes, inputs: Inputs, survey: Survey, result: Estimation) -> None:
    found = result.calibration
    if found is None:
        if inputs.controls is not None:
            notes.add("warning", "control_unused", "Calibration is off: the controls are not used.")
        return

    def columns(marked: Flags) -> pl.DataFrame:
        variable, column = np.nonzero(marked)
        return pl.DataFrame(
            {
                "variable": named(survey.variables, variable),
                "sector": named(survey.sectors.labels, found.sector[column]),
                "province": named(survey.layout.provinces, found.province[column]),
            }
        )

    if inputs.controls is None:
        notes.add(
            "info", "survey_controls", "No controls given: the survey's estimator gives them."
        )
    elif not found.given.all():
        message = "Sector {} in {} has no control; it takes the survey's own estimate."
        notes.add_each(
            "warning",
            "control_missing",
            columns(~found.given),
            pl.format(message, "sector", "province"),
        )
    if found.moved_observed.any():
        message = "Sector {} in {} has nothing predicted, so calibration moved observed values."
        notes.add_each(
            "warning",
            "observed_moved",
            columns(found.moved_observed),
            pl.format(message, "sector", "province"),
        )


def _influential(
    notes: Notes, inputs: Inputs, settings: Settings, survey: Survey, result: Estimation
) -> None:
    found = influential_units(survey, settings, result)
    by = "by" if found.exact else "by about"
    messages = [
        f"Marking it atypical would move the total of {survey.layout.districts[district]}"
        f" {by} {'+' if move > 0 else '-'}{figure(abs(move))} ({relative:+.1%})."
        for district, move, relative in zip(found.district, found.move, found.relative, strict=True)
    ]
    rows = inputs.sample.select("id", subclass="nace")[found.unit].with_columns(
        variable=named(survey.variables, found.variable),
        message=pl.Series(messages, dtype=pl.String),
    )
    notes.add_each("info", "influential", rows, pl.col("message"))


def note_understated_errors(notes: Notes, estimates: pl.DataFrame) -> None:
    top = estimates.filter(activity_level=ALL).select(
        "variable", "area_level", "area", "total", "rmse", "robust_rmse"
    )
    far: dict[str, list[tuple[float, str]]] = {}
    for variable, level, area, total, rmse, robust in top.rows():
        if robust > FAR * rmse + 1e-9 * abs(total):
            far.setdefault(variable, []).append((rmse / robust, area_label(level, area)))
    for variable, found in far.items():
        areas = [area for _, area in sorted(found)]
        message = (
            f"The robust error is over {FAR:g} times rmse in {listed(areas, 5)}: there, cv is"
            " too hopeful. Go by lower and upper."
        )
        notes.add("warning", "error_understated", message, variable)
