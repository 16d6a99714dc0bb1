"""A survey's totals by cell, and every total above them with both kinds of error."""

from dataclasses import dataclass, replace

import numpy as np

from industrial_sae.eustat.survey_estimator import SurveyEstimate, survey_estimate
from industrial_sae.models.choosing import Fits
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats
from industrial_sae.survey.arrays import CellSums, Survey
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.names import ROUNDING
from industrial_sae.survey.predictor import Forecast
from industrial_sae.totals.calibration import Calibration, calibrate
from industrial_sae.totals.intervals import Figures, figures_for


@dataclass(frozen=True)
class Totals:
    """The totals of one estimator, by variable and cell."""

    estimator: Estimator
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


def estimate_totals(fits: Fits) -> Totals:
    """The chosen estimator's totals, calibrated as the settings say, before any identity."""
    survey, cells, by_stratum = fits.survey, fits.published.cells, fits.chosen.predicted
    of_survey = survey_estimate(survey, fits.published.tree, cells, by_stratum)
    predicted = by_stratum.sum(axis=1)
    totals = Totals(
        fits.chosen, survey, cells, predicted, of_survey, None, np.zeros(predicted.shape)
    )
    return calibrated(totals, fits.settings.calibration)


def calibrated(totals: Totals, rule: str, survey_controls: Floats | None = None) -> Totals:
    """The same predictions under this rule, with other controls for those that were not given."""
    if rule == "none":
        return replace(totals, calibration=None)
    rule = "given" if totals.survey.is_count else rule
    controls = totals.of_survey.controls if survey_controls is None else survey_controls
    return replace(
        totals, calibration=calibrate(totals.survey, totals.cells, totals.predicted, controls, rule)
    )


@dataclass(frozen=True)
class RowEstimates:
    """The figures of the estimates table, whose rows are the layout's domains."""

    model_total: Floats  # [V, row] before calibration
    model_mse: Floats  # [V, row] the estimator's own, before calibration
    rmse: Floats  # [V, row] by the estimator's own model, with what calibration moved
    figures: list[Figures]  # [V] total, robust_rmse, lower and upper
    forecasts: list[Forecast]  # [V] the reference's


def row_estimates(fits: Fits, totals: Totals, mse: Floats) -> RowEstimates:
    """Sum the cells into rows, and give each its errors. ``mse`` becomes ``model_mse``."""
    survey, cells, references = fits.survey, totals.cells, fits.references
    # The gap is total - reference_total. It is taken by cell, since large totals would cancel.
    gap = cells.kept - cells.observed + totals.predicted + totals.shift - references.expected
    by_cell = cells.kept + totals.predicted, totals.shift, gap, cells.observed, np.abs(cells.kept)
    by_row = in_parallel(survey.layout.domains.add_up, by_cell, survey.is_large)
    model_total, shift, gap, observed, gross = by_row
    total = model_total + shift
    if fits.settings.calibration == "given":  # gains and losses that a control of 0 makes cancel
        total[np.abs(total) < ROUNDING * np.abs(model_total)] = 0
    # Gains and losses that cancel leave a residue, whose CV would mean nothing.
    total[np.abs(total) < 1e-13 * (gross + np.abs(model_total))] = 0
    figures = [
        figures_for(total[at], observed[at], forecast, survey.sign[at], gap[at])
        for at, forecast in enumerate(references.forecasts)
    ]
    return RowEstimates(model_total, mse, np.sqrt(mse + shift**2), figures, references.forecasts)
