"""Notes on what the method did with the data."""

import numpy as np
import polars as pl

from industrial_sae.display.text import figure
from industrial_sae.errors import counted, listed
from industrial_sae.estimation.influence.ranking import influential_units
from industrial_sae.estimation.method import Totals
from industrial_sae.estimation.survey import ALL, LARGE, SMALL, Survey
from industrial_sae.inputs.read import Inputs
from industrial_sae.inputs.sample import variables_of
from industrial_sae.inputs.status import unit_status
from industrial_sae.notes import Notes
from industrial_sae.runs.views import area_label
from industrial_sae.settings import Settings
from industrial_sae.support.frames import named
from industrial_sae.support.types import Flags

FAR = 1.5  # a robust error this many times rmse gets a warning


def method_notes(inputs: Inputs, result: Totals, fits: pl.DataFrame) -> pl.DataFrame:
    notes, survey, settings = (
        Notes(inputs.notes),
        result.survey,
        result.estimator.published.settings,
    )
    _zero_employment(notes, inputs, settings)
    _closed_and_atypical(notes, inputs, settings)
    if result.cells.units[:, LARGE].any():
        _large_non_response(notes, inputs, settings, survey)
    _all_zero(notes, survey, result)
    _fits(notes, settings, fits)
    _controls(notes, inputs, survey, result)
    _influential(notes, inputs, survey, result)
    return notes.table()


def marked_units(sample: pl.DataFrame, marked: Flags) -> pl.DataFrame:
    """A row for each mark in [V, n]: variable, id, subclass and area."""
    variable, unit = np.nonzero(marked)
    rows = sample.select("id", area="district", subclass="nace")[unit]
    return rows.with_columns(variable=named(variables_of(sample), variable))


def _zero_employment(notes: Notes, inputs: Inputs, settings: Settings) -> None:
    if count := int((inputs.directory["employment"] == 0).sum()):
        message = f"Employment is 0 for {counted(count, 'establishment')}; the models count it as"
        notes.add(
            "info", "zero_employment", f"{message} {settings.zero_employment:g}.", value=count
        )


def _closed_and_atypical(notes: Notes, inputs: Inputs, settings: Settings) -> None:
    status = unit_status(inputs.sample, settings)
    blank = np.isnan(status.reported)
    if (overruled := status.closed & ~blank & (status.reported != 0)).any():
        rows = marked_units(inputs.sample, overruled).with_columns(value=status.reported[overruled])
        message = "Marked closed, so its value {value} counts as 0."
        notes.add_each("warning", "closed_with_value", rows, message)
    if (idle := status.marked & blank & ~status.closed).any():
        message = "Marked atypical but blank, so it is predicted like any unobserved unit."
        notes.add_each("info", "atypical_without_value", marked_units(inputs.sample, idle), message)
    for each in settings.override:
        if absent := [unit for unit in each.atypical if unit not in inputs.sample["id"]]:
            message = f"The override marks {listed(absent)} atypical: not sampled, so no effect."
            notes.add("warning", "override_unused", message, each.variable, subclass=each.subclass)


def _large_non_response(notes: Notes, inputs: Inputs, settings: Settings, survey: Survey) -> None:
    large = inputs.directory.filter(pl.col("employment") >= settings.take_all_from)
    absent = large.join(inputs.sample.select("id"), on="id", how="anti").sort("nace", "id")
    absent = absent.with_columns(subclass="nace", area="district")
    blank = marked_units(inputs.sample, np.isnan(survey.sample.values) & survey.sample.large)
    for rows, lack in ((absent, "is not in the sample"), (blank, "has no value")):
        message = f"A large unit in {{area}} {lack}; it is predicted."
        notes.add_each("warning", "large_non_response", rows, message)


def _all_zero(notes: Notes, survey: Survey, result: Totals) -> None:
    sample = survey.sample
    varies = (sample.valid & ~sample.large & (sample.values != 0)).any(axis=1)
    for variable in np.flatnonzero(~varies & result.cells.units[:, SMALL].any(axis=1)):
        message = (
            "Every valid small unit is 0, so the others are predicted as 0 with no error at all."
            " The errors do not allow for a rare value that the sample missed."
        )
        notes.add("warning", "all_zero", message, survey.variables[variable])


def _fits(notes: Notes, settings: Settings, fits: pl.DataFrame) -> None:
    few = fits.filter(fits["units"] < settings.min_units).with_columns(value="units")
    message = "The {stratum} units' fit rests on only {units} valid units (code {fitted_on}), under"
    notes.add_each("warning", "few_units", few, f"{message} min_units = {settings.min_units}.")
    message = "Too few large units are valid, so small units help to predict the missing ones."
    notes.add_each("warning", "both_strata", fits.filter(fits["pool"] == "both"), message)
    for each in settings.override:
        if each.model is None and each.fit_digits is None:
            continue
        reached = fits.filter(subclass=each.subclass, stratum="small")["variable"]
        if reached.is_empty() or each.variable not in (None, *reached):
            message = "The override's model and level do nothing: no small unit is predicted."
            notes.add("warning", "override_unused", message, each.variable, subclass=each.subclass)


def _controls(notes: Notes, inputs: Inputs, survey: Survey, result: Totals) -> None:
    found = result.calibration
    if found is None:
        if inputs.controls is not None:
            notes.add("warning", "control_unused", "Calibration is off: the controls are not used.")
        return

    def warn(kind: str, marked: Flags, problem: str) -> None:
        variable, column = np.nonzero(marked)
        rows = pl.select(
            variable=named(survey.variables, variable),
            sector=named(survey.sectors.labels, found.sector[column]),
            area=named(survey.layout.provinces, found.province[column]),
            value=found.control[marked],
        )
        notes.add_each("warning", kind, rows, "Sector {sector} in {area} " + problem)

    if inputs.controls is None:
        message = "No controls given: the survey's estimator gives them."
        notes.add("info", "survey_controls", message)
    else:
        warn("control_missing", ~found.given, "has no control; it takes the survey's own estimate.")
    problem = "has nothing predicted, so calibration moved observed values."
    warn("observed_moved", found.moved_observed, problem)


def _influential(notes: Notes, inputs: Inputs, survey: Survey, result: Totals) -> None:
    found = influential_units(result)
    by = "by" if found.exact else "by about"
    messages = [
        f"Marking it atypical would move the total of {survey.layout.districts[district]}"
        f" {by} {'+' if move > 0 else '-'}{figure(abs(move))} ({relative:+.1%})."
        for district, move, relative in zip(found.district, found.move, found.relative, strict=True)
    ]
    rows = inputs.sample.select("id", subclass="nace")[found.unit].with_columns(
        variable=named(survey.variables, found.variable),
        area=named(survey.layout.districts, found.district),
        value=found.move,
        relative=found.relative,
        message=pl.Series(messages, dtype=pl.String),
    )
    notes.add_each("info", "influential", rows, "{message}")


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
