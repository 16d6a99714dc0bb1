"""A run's estimation: fit the chosen estimator, total and calibrate, and state the errors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from industrial_sae.estimation.calibration import Calibration, calibrate
from industrial_sae.estimation.cells import CellSums
from industrial_sae.estimation.estimator import Estimator
from industrial_sae.estimation.pooled.estimator import Pooled
from industrial_sae.estimation.pooled.model import fit_pooled
from industrial_sae.estimation.pooled.reference import Reference
from industrial_sae.estimation.published.control_totals import SurveyEstimate, survey_estimate
from industrial_sae.estimation.published.steps import Published, fit_published
from industrial_sae.estimation.survey import Survey
from industrial_sae.settings import Settings
from industrial_sae.support.types import Floats


@dataclass(frozen=True)
class Fits:
    """A survey's models, each fitted when it is first asked for."""

    survey: Survey
    settings: Settings

    @cached_property
    def published(self) -> Published:
        return fit_published(self.survey, self.settings)

    @cached_property
    def reference(self) -> Reference:
        shared = self.settings.model_copy(update={"aggregate_error": "shared"})
        published = replace(self.published, settings=shared)
        return Reference(published, fit_pooled(self.survey, published.tree))

    @cached_property
    def chosen(self) -> Estimator:
        if self.settings.estimator == "pooled":
            return Pooled(self.reference, self.reference.model)
        return self.published


@dataclass(frozen=True)
class Totals:
    estimator: Estimator
    survey: Survey
    cells: CellSums
    predicted: Floats  # [V, C] both strata
    own: SurveyEstimate
    calibration: Calibration | None

    @property
    def shift(self) -> Floats:
        """[V, C] what calibration adds to each cell."""
        return np.zeros_like(self.predicted) if self.calibration is None else self.calibration.shift

    @property
    def by_cell(self) -> Floats:
        return self.cells.kept + self.predicted + self.shift


def estimate_totals(estimator: Estimator) -> Totals:
    fits, predicted, calibration = estimator.published, estimator.predicted.sum(axis=1), None
    survey, cells, rule = fits.survey, fits.cells, fits.settings.calibration
    own = survey_estimate(survey, fits.tree, cells, estimator.predicted)
    if rule != "none":
        calibration = calibrate(survey, cells, predicted, own.controls, rule == "unobserved")
    return Totals(estimator, survey, cells, predicted, own, calibration)


@dataclass(frozen=True)
class RowEstimates:
    """[V, row] for the survey's domains."""

    model_total: Floats
    model_mse: Floats
    total: Floats
    rmse: Floats
    robust_rmse: Floats


def row_estimates(
    predicted: Floats, shift: Floats, mse: Floats, reference: Reference
) -> RowEstimates:
    """From the cells' predictions, what calibration adds to them, and the model's own error."""
    add_up, cells = reference.published.survey.layout.domains.add_up, reference.published.cells
    # Differences are taken by cell, since those of large totals cancel.
    model_total, row_shift = add_up(cells.kept + predicted), add_up(shift)
    gap = add_up(cells.kept - cells.observed + predicted + shift - reference.predicted.sum(axis=1))
    rmse, robust = np.sqrt(mse + row_shift**2), np.sqrt(reference.mse() + gap**2)
    return RowEstimates(model_total, mse, model_total + row_shift, rmse, robust)


def apply_method(fits: Fits) -> tuple[Totals, RowEstimates]:
    totals = estimate_totals(fits.chosen)
    return totals, row_estimates(totals.predicted, totals.shift, fits.chosen.mse(), fits.reference)
