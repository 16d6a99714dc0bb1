"""A survey's totals by cell, and every total above them with both kinds of error."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from industrial_sae.eustat.estimator import EustatEstimator
from industrial_sae.eustat.survey_estimator import SurveyEstimate
from industrial_sae.models.credibility_estimator import CredibilityEstimator
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats
from industrial_sae.survey.arrays import CellSums, Survey
from industrial_sae.survey.design import NO_CHANCE
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.names import LARGE, ROUNDING, SPARING_RULES
from industrial_sae.survey.predictor import Forecast, prasad_rao_mse
from industrial_sae.totals.assisted import AssistedTotals, assisted_totals
from industrial_sae.totals.calibration import (
    Controls,
    ModelErrors,
    Totals,
    columns_of,
    rows_of,
    survey_controls,
)
from industrial_sae.totals.direct import WeightedSums, horvitz_thompson
from industrial_sae.totals.exact_controls import ExactControls
from industrial_sae.totals.intervals import Figures, figures_for


@dataclass(frozen=True)
class Estimation:
    """All that the yearly run works out for one survey, from which its tables and notes follow."""

    eustat: EustatEstimator  # the subclasses' own fits
    estimator: Estimator  # gives the totals; by default it is the Eustat method
    reference: CredibilityEstimator  # gives the robust errors and the intervals
    terms: Floats  # [term, V, row] g1 to g4 of the estimator's own error
    mse: Floats  # [V, row] that error, before calibration
    assisted: AssistedTotals | None  # where it supplies the controls
    exact: list[ExactControls | None]  # [V]
    calibrated: Totals  # before any identity
    totals: Totals

    @property
    def survey(self) -> Survey:
        """The survey that was estimated."""
        return self.estimator.survey

    @property
    def settings(self) -> Settings:
        """The settings as they apply to its variables."""
        return self.estimator.settings


def with_assigned_errors(
    terms: Floats, mse: Floats, estimator: Estimator, reference: CredibilityEstimator
) -> tuple[Floats, Floats]:
    """Add the errors of shared and imputed values, which only the reference has a model of."""
    if estimator is reference or not reference.survey.sample.assigned:
        return terms, mse
    pairs = zip(reference.forecasts, reference.of_unobserved, strict=True)
    added = np.stack([(whole.terms - rest.terms).clip(0) for whole, rest in pairs], axis=1)
    return terms + added, mse + prasad_rao_mse(added)


def model_totals(cells: CellSums, estimator: Estimator, of_survey: SurveyEstimate) -> Totals:
    """Gather each cell's observed and predicted parts, before any calibration."""
    survey, predicted = estimator.survey, estimator.predicted.sum(axis=1)
    columns = columns_of(survey.layout, survey.calibrate_by)
    return Totals(survey, cells, predicted, of_survey, columns, None, np.zeros(predicted.shape))


def province_controls(
    totals: Totals, reference: CredibilityEstimator
) -> tuple[Controls, AssistedTotals | None]:
    """Gather the controls for the sectors and provinces that the user gave none for.

    By default they are the survey estimator's, and the ``reference`` has no part in them. It serves
    the assisted totals, which are also returned, and the sharing of an exact control's gap.
    """
    settings, errors, assisted = reference.settings, None, None
    supplied = survey_controls(totals, settings.calibration)
    if settings.is_assisted:
        assisted = assisted_totals(reference, totals.columns)
        supplied = assisted.total
    if settings.exact_controls:
        mse = np.stack([forecast.mse for forecast in reference.forecasts])
        cells, rows = totals.survey.layout.cells, rows_of(totals.survey, totals.columns)
        errors = ModelErrors(mse[:, :cells], mse[:, rows])
    return Controls(supplied, errors), assisted


@dataclass(frozen=True)
class RowEstimates:
    """The figures of the estimates table, whose rows are the layout's domains."""

    model_total: Floats  # [V, row] before calibration
    model_mse: Floats  # [V, row] the estimator's own, before calibration
    rmse: Floats  # [V, row] by the estimator's own model, with what calibration moved
    figures: list[Figures]  # [V] total, robust_rmse, lower and upper
    forecasts: list[Forecast]  # [V] the reference's


def row_estimates(
    totals: Totals,
    mse: Floats,
    reference: CredibilityEstimator,
    exact: Sequence[ExactControls | None] = (),
) -> RowEstimates:
    """Sum the cells into rows, and give each its errors. ``mse`` becomes ``model_mse``."""
    survey, cells, layout = totals.survey, totals.cells, totals.survey.layout
    # The gap is total - reference_total. It is taken by cell, since large totals would cancel.
    gap = cells.kept - cells.observed + totals.predicted + totals.shift - reference.expected
    by_cell = cells.kept + totals.predicted, totals.shift, gap, cells.observed, np.abs(cells.kept)
    by_row = in_parallel(layout.domains.add_up, by_cell, survey.is_large)
    model_total, shift, gap, observed, gross = by_row
    total, rmse, forecasts = model_total + shift, np.sqrt(mse + shift**2), list(reference.forecasts)
    if (
        reference.settings.calibration in SPARING_RULES
    ):  # gains and losses that a control of 0 cancels
        total[np.abs(total) < ROUNDING * np.abs(model_total)] = 0
    # Gains and losses that cancel leave a residue, whose CV would mean nothing.
    total[np.abs(total) < 1e-13 * (gross + np.abs(model_total))] = 0
    figures = []
    for at, controls in zip_longest(range(len(total)), exact):
        if controls:
            unobserved = layout.domains.add_up(
                survey.directory.units.sum(axis=0) - cells.sampled[at]
            )
            slots, most = (
                layout.slots_of(np.zeros(0, np.int64)),
                unobserved if survey.is_count else None,
            )
            forecasts[at] = controls.conditioned(forecasts[at], slots, np.ones(layout.cells), most)
            gap[at] -= layout.domains.add_up(controls.shift)
        if controls or survey.sample.assigned:  # whose sums leave rounding
            size = gross[at] + np.abs(total[at]) + np.abs(model_total[at])
            gap[at, np.abs(gap[at]) <= ROUNDING * size] = 0
        figures.append(
            figures_for(total[at], observed[at], forecasts[at], int(survey.sign[at]), gap[at])
        )
        if controls:  # no estimator's own error knows of them
            rmse[at] = figures[at].robust_rmse
    return RowEstimates(model_total, mse, rmse, figures, forecasts)


def weighted_sums(reference: CredibilityEstimator, variable: int) -> WeightedSums:
    """Return the Horvitz-Thompson sums for each province, and then for the region.

    No answer stands for a silent large unit, or for one that had no chance, so those are predicted.
    """
    survey = reference.survey
    design, sample, layout = survey.design, survey.sample, survey.layout
    province, provinces = layout.cell_province[sample.cell], len(layout.provinces)
    answers = design, sample.kept[variable], sample.weighed[variable] | design.closed
    total, variance = horvitz_thompson(*answers, province, provinces)
    region = horvitz_thompson(*answers, 0 * province, 1)
    units = survey.unobserved(variable)
    units = units.take(np.flatnonzero((units.stratum == LARGE) | (units.selection == NO_CHANCE)))
    total += sum_by(
        layout.cell_province[units.cell], reference.references[variable].predict(units), provinces
    )
    return WeightedSums(np.append(total, total.sum()), np.append(variance, region.variance))
