"""Every total of a run, from its cells, with both kinds of error."""

from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.data.names import ROUNDING
from industrial_sae.estimation.errors.intervals import Figures, figures_for
from industrial_sae.estimation.estimators.choosing import Fits
from industrial_sae.estimation.predictor import Forecast
from industrial_sae.estimation.totals.cell_totals import Totals
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Floats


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
