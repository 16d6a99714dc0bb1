"""Notes on what the estimation found: controls, and units that stand out."""

import numpy as np
import polars as pl

from industrial_sae.diagnostics.influence import Without, influential_units
from industrial_sae.display.text import figure
from industrial_sae.errors import counted, listed
from industrial_sae.inputs.cleaned import Inputs
from industrial_sae.inputs.survey.status import variables_of
from industrial_sae.notes import Notes, Severity
from industrial_sae.support.arrays import divide
from industrial_sae.support.frames import named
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

    def note(
        severity: Severity,
        kind: str,
        marked: Flags,
        text: str,
        gap: Floats = calibration.on_observed,
    ) -> None:
        """``gap`` is the control less what was reported."""
        variable, column = np.nonzero(marked)
        rows = pl.select(
            variable=named(survey.variables, variable),
            sector=named(survey.sectors.labels, calibration.columns.sector[column]),
            area=named(survey.layout.provinces, calibration.columns.province[column]),
            value=calibration.control[marked],
            relative=divide(gap, calibration.control - gap, np.nan)[marked],
            control=pl.Series([figure(n, 7) for n in calibration.control[marked]], dtype=pl.String),
            reported=pl.Series(
                [figure(n, 7) for n in (calibration.control - gap)[marked]], dtype=pl.String
            ),
        )
        notes.add_each(severity, kind, rows.fill_nan(None), "Sector {sector} in {area} " + text)

    if inputs.controls is not None and (calibration.given.any() or not survey.is_count):
        instead = "is not calibrated" if spares else "takes the survey's own estimate"
        note("warning", "control_missing", ~calibration.given, f"has no control; it {instead}.")
    moved = np.abs(calibration.on_observed) > 1e-12 * np.abs(calibration.control)
    if not spares:
        text = "has nothing predicted, so calibration moved observed values."
        return note("warning", "observed_moved", moved, text)
    step = np.array(
        [
            [rounding_of(controls[given])]
            for controls, given in zip(calibration.control, calibration.given, strict=True)
        ]
    )
    beyond = moved & (np.abs(calibration.on_observed) > step / 2)
    below = survey.sign[:, None] * calibration.on_observed < 0
    scaled = (
        "Nothing is predicted there, and the control is still met: each cell's total is its"
        " reported sum, scaled to it. No answer is changed."
    )
    under = "has a control of {control}, below the {reported} that was reported. "
    against = "has a control of {control}, against the {reported} that was reported. "
    note("warning", "control_below_reported", beyond & below, under + scaled)
    note("warning", "observed_moved", beyond & ~below, against + scaled)
    text = "is scaled to its control, which is the reported sum rounded."
    note("info", "control_rounded", moved & ~beyond, text)
    # One stray negative answer is enough to let predictions fall below zero.
    negative, positive = ((side * survey.sample.values > 0).sum(axis=1) for side in (-1, 1))
    stray = (survey.sign == 0) & (negative <= np.maximum(STRAY * positive, 1))
    gap = calibration.control - calibration.reported
    text = (
        "A few answers are negative, so the other units are predicted below zero to meet it."
        " If they can't be, list the variable in non_negative."
    )
    negated = stray[:, None] & calibration.given & ~moved & (gap < -step / 2)
    note("warning", "control_below_reported", negated, under + text, gap)


def _influential(
    notes: Notes, inputs: Inputs, estimation: Estimation, without: Without | None, refits_all: bool
) -> None:
    survey = estimation.survey
    influence = influential_units(estimation, len(variables_of(inputs.sample)), without)
    by = "by" if influence.exact and refits_all else "by about"
    messages = [
        f"Marking it atypical would move the total of {survey.layout.districts[district]}"
        f" {by} {'+' if move > 0 else '-'}{figure(abs(move))} ({relative:+.1%})."
        for district, move, relative in zip(
            influence.district, influence.move, influence.relative, strict=True
        )
    ]
    rows = inputs.sample.select("id", subclass="nace")[influence.unit].with_columns(
        variable=named(survey.variables, influence.variable),
        area=named(survey.layout.districts, influence.district),
        value=influence.move,
        relative=influence.relative,
        message=pl.Series(messages, dtype=pl.String),
    )
    notes.add_each("info", "influential", rows, "{message}")


def understated_errors(estimates: pl.DataFrame) -> pl.DataFrame:
    """Warnings where the estimator's own error is far below the robust one."""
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
        message = (
            f"The robust error is over {FAR:g} times rmse in {listed(areas, 5)}: there, cv is"
            " too hopeful. Go by lower and upper."
        )
        notes.add("warning", "error_understated", message, variable)
    return notes.table()


def balancing_notes(result: Totals, rule: str) -> pl.DataFrame:
    """The rule "ratio" moves observed sums in any case."""
    notes, cells = Notes(), result.cells
    side = result.survey.sign[:, None]
    below = side * (cells.kept - result.by_cell) * (side * result.balancing < 0)
    moved = np.where(cells.units.sum(axis=1) == 0, np.abs(result.balancing), below)
    counts = (moved > NOTICEABLE * np.abs(cells.kept)).sum(axis=1) * (rule != "ratio")
    for variable, count in zip(result.survey.variables, counts.tolist(), strict=True):
        if count:
            message = (
                "No prediction could meet the identities with the controls, so the observed sums"
                f" of {counted(count, 'cell')} were moved."
            )
            notes.add("warning", "observed_balanced", message, variable, value=count)
    return notes.table()
