"""Notes on what the estimation found: controls, and units that stand out."""

import numpy as np
import polars as pl

from industrial_sae.diagnostics.influence import Without, influential_units
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.survey.status import variables_of
from industrial_sae.notes import Notes
from industrial_sae.support.rounding import rounding_of
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.names import ALL, SPARING_RULES, area_label
from industrial_sae.totals.calibration import Calibration, Totals
from industrial_sae.totals.estimation import Estimation

FAR = 1.5  # a robust error this many times rmse gets a warning
STRAY = 0.05  # negative answers for each positive one, up to which they may be slips
NOTICEABLE = 1e-3  # of an observed sum


def estimation_notes(
    inputs: Inputs, estimation: Estimation, without: Without | None
) -> pl.DataFrame:
    """Note controls and influential answers, as they were before any identity."""
    notes = Notes()
    if (calibration := estimation.calibrated.calibration) is not None:
        _controls(notes, inputs, estimation, calibration)
    if not estimation.survey.is_count:  # no yes or no is an outlier
        is_tied = estimation.settings.identities or estimation.settings.rules
        _influential(notes, inputs, estimation, without, refits_all=not is_tied)
    return notes.table()


def _controls(
    notes: Notes, inputs: Inputs, estimation: Estimation, calibration: Calibration
) -> None:
    survey, spares = estimation.survey, estimation.settings.calibration in SPARING_RULES

    def note(kind: str, marked: Flags, gap: Floats = calibration.on_observed) -> None:
        """``gap`` is the control less what was reported."""
        for variable, column in np.argwhere(marked):
            control = calibration.control[variable, column]
            reported = control - gap[variable, column]
            notes.add(
                kind,
                variable=survey.variables[variable],
                sector=survey.sectors.labels[calibration.columns.sector[column]],
                area=survey.layout.provinces[calibration.columns.province[column]],
                value=control,
                relative=gap[variable, column] / reported if reported else None,
                reported=reported,
            )

    if inputs.controls is not None and (calibration.given.any() or not survey.is_count):
        kind = "control_missing.uncalibrated" if spares else "control_missing"
        note("control_missing.assisted" if estimation.assisted else kind, ~calibration.given)
    moved = np.abs(calibration.on_observed) > 1e-12 * np.abs(calibration.control)
    if not spares:
        return note("observed_moved", moved)
    step = np.array(
        [
            [rounding_of(controls[given])]
            for controls, given in zip(calibration.control, calibration.given, strict=True)
        ]
    )
    beyond = moved & (np.abs(calibration.on_observed) > step / 2)
    below = survey.sign[:, None] * calibration.on_observed < 0
    note("control_below_reported", beyond & below)
    note("observed_moved.given", beyond & ~below)
    note("control_rounded", moved & ~beyond)
    # One stray negative answer is enough to let predictions fall below zero.
    negative, positive = ((side * survey.sample.values > 0).sum(axis=1) for side in (-1, 1))
    stray = (survey.sign == 0) & (negative <= np.maximum(STRAY * positive, 1))
    gap = calibration.control - calibration.reported
    negated = stray[:, None] & calibration.given & ~moved & (gap < -step / 2)
    note("control_below_reported.negated", negated, gap)


def _influential(
    notes: Notes, inputs: Inputs, estimation: Estimation, without: Without | None, refits_all: bool
) -> None:
    survey = estimation.survey
    influence = influential_units(estimation, len(variables_of(inputs.sample)), without)
    units = inputs.sample["id", "nace"][influence.unit].rows()
    for at, (unit, subclass) in enumerate(units):
        move = influence.move[at]
        notes.add(
            "influential",
            variable=survey.variables[influence.variable[at]],
            subclass=subclass,
            id=unit,
            area=survey.layout.districts[influence.district[at]],
            value=move,
            relative=influence.relative[at],
            move=abs(move),
            rises=move > 0,
            is_exact=influence.exact and refits_all,
        )


def understated_errors(estimates: pl.DataFrame) -> pl.DataFrame:
    """Warn where the estimator's own error is far below the robust one."""
    notes = Notes()
    top = estimates.filter(activity_level=ALL).select(
        "variable", "area_level", "area", "total", "rmse", "robust_rmse"
    )
    far: dict[str, list[tuple[float, str]]] = {}
    for variable, level, area, total, rmse, robust in top.rows():
        if robust > FAR * rmse + 1e-9 * abs(total):
            far.setdefault(variable, []).append((rmse / robust, area_label(level, area)))
    for variable, understated in far.items():
        areas = [area for _, area in sorted(understated)]
        notes.add("error_understated", variable=variable, times=FAR, areas=areas)
    return notes.table()


def balancing_notes(result: Totals, rule: str) -> pl.DataFrame:
    """Note the cells whose observed sums were moved by balancing.

    The rule "ratio" moves observed sums in any case, so it gets no note.
    """
    notes, cells = Notes(), result.cells
    side = result.survey.sign[:, None]
    below = side * (cells.kept - result.by_cell) * (side * result.balancing < 0)
    moved = np.where(cells.units.sum(axis=1) == 0, np.abs(result.balancing), below)
    counts = (moved > NOTICEABLE * np.abs(cells.kept)).sum(axis=1) * (rule != "ratio")
    for variable, count in zip(result.survey.variables, counts.tolist(), strict=True):
        if count:
            notes.add("observed_balanced", variable=variable, value=count)
    return notes.table()
