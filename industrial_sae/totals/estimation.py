"""A survey's totals by cell, and every total above them with both kinds of error."""

from dataclasses import dataclass, replace

import numpy as np

from industrial_sae.eustat.estimator import EustatEstimator
from industrial_sae.eustat.survey_estimator import SurveyEstimate, survey_estimate
from industrial_sae.models.credibility_estimator import CredibilityEstimator
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats
from industrial_sae.survey.arrays import CellSums, Survey
from industrial_sae.survey.design import NO_CHANCE
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.names import LARGE, ROUNDING
from industrial_sae.survey.predictor import Forecast
from industrial_sae.totals.calibration import Calibration, calibrate_cells
from industrial_sae.totals.direct import WeightedSums, horvitz_thompson
from industrial_sae.totals.intervals import Figures, figures_for


@dataclass(frozen=True)
class Totals:
    """The totals of one estimator by variable and cell: observed, predicted and calibrated."""

    survey: Survey
    cells: CellSums
    predicted: Floats  # [V, C] both strata
    of_survey: SurveyEstimate  # the survey's own estimator, which gives the missing controls
    calibration: Calibration | None
    balancing: Floats  # [V, C] what identities add

    @property
    def shift(self) -> Floats:
        """What calibration and identities add to each cell. [V, C]"""
        return self.balancing + (self.calibration.shift if self.calibration else 0)

    @property
    def by_cell(self) -> Floats:
        """The final totals. [V, C]"""
        return self.cells.kept + self.predicted + self.shift


@dataclass(frozen=True)
class Estimation:
    """All that the yearly run works out for one survey, from which its tables and notes follow."""

    eustat: EustatEstimator  # the subclasses' own fits
    estimator: Estimator  # gives the totals; by default it is the Eustat method
    reference: CredibilityEstimator  # gives the robust errors and the intervals
    terms: Floats  # [term, V, row] g1 to g4 of the estimator's own error
    mse: Floats  # [V, row] that error, before calibration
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


def add_up_cells(cells: CellSums, estimator: Estimator) -> Totals:
    """Put an estimator's predictions beside the observed sums and the survey's own estimate."""
    survey, by_stratum = estimator.survey, estimator.predicted
    of_survey, predicted = survey_estimate(survey, cells, by_stratum), by_stratum.sum(axis=1)
    return Totals(survey, cells, predicted, of_survey, None, np.zeros(predicted.shape))


def calibrate(totals: Totals, rule: str, survey_controls: Floats | None = None) -> Totals:
    """Move the totals to their province controls by this rule.

    Where none was given, ``survey_controls`` or else the survey's own estimate stands in.
    """
    if rule == "none":
        return replace(totals, calibration=None)
    rule = "given" if totals.survey.is_count else rule
    controls = totals.of_survey.controls if survey_controls is None else survey_controls
    return replace(
        totals,
        calibration=calibrate_cells(totals.survey, totals.cells, totals.predicted, controls, rule),
    )


@dataclass(frozen=True)
class RowEstimates:
    """The figures of the estimates table, whose rows are the layout's domains."""

    model_total: Floats  # [V, row] before calibration
    model_mse: Floats  # [V, row] the estimator's own, before calibration
    rmse: Floats  # [V, row] by the estimator's own model, with what calibration moved
    figures: list[Figures]  # [V] total, robust_rmse, lower and upper
    forecasts: list[Forecast]  # [V] the reference's


def row_estimates(totals: Totals, mse: Floats, references: CredibilityEstimator) -> RowEstimates:
    """Sum the cells into rows, and give each its errors. ``mse`` becomes ``model_mse``."""
    survey, cells = totals.survey, totals.cells
    # The gap is total - reference_total. It is taken by cell, since large totals would cancel.
    gap = cells.kept - cells.observed + totals.predicted + totals.shift - references.expected
    by_cell = cells.kept + totals.predicted, totals.shift, gap, cells.observed, np.abs(cells.kept)
    by_row = in_parallel(survey.layout.domains.add_up, by_cell, survey.is_large)
    model_total, shift, gap, observed, gross = by_row
    total = model_total + shift
    if (
        references.settings.calibration == "given"
    ):  # gains and losses that a control of 0 makes cancel
        total[np.abs(total) < ROUNDING * np.abs(model_total)] = 0
    # Gains and losses that cancel leave a residue, whose CV would mean nothing.
    total[np.abs(total) < 1e-13 * (gross + np.abs(model_total))] = 0
    figures = [
        figures_for(total[at], observed[at], forecast, survey.sign[at], gap[at])
        for at, forecast in enumerate(references.forecasts)
    ]
    return RowEstimates(model_total, mse, np.sqrt(mse + shift**2), figures, references.forecasts)


def weighted_sums(reference: CredibilityEstimator, variable: int) -> WeightedSums:
    """The Horvitz-Thompson sums for each province, and then for the region.

    No answer stands for a silent large unit, or for one that had no chance, so those are predicted.
    """
    survey = reference.survey
    design, sample, layout = survey.design, survey.sample, survey.layout
    province, provinces = layout.cell_province[sample.cell], len(layout.provinces)
    answers = design, sample.values[variable], sample.valid[variable] | design.closed
    total, variance = horvitz_thompson(*answers, province, provinces)
    region = horvitz_thompson(*answers, 0 * province, 1)
    units = survey.unobserved(variable)
    units = units.take(np.flatnonzero((units.stratum == LARGE) | (units.selection == NO_CHANCE)))
    total += sum_by(
        layout.cell_province[units.cell], reference.references[variable].predict(units), provinces
    )
    return WeightedSums(np.append(total, total.sum()), np.append(variance, region.variance))
