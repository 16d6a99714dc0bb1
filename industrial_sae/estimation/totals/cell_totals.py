"""Each cell's total: what was observed, what is predicted, and what calibration adds."""

from dataclasses import dataclass, replace

import numpy as np

from industrial_sae.estimation.data.cells import CellSums
from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.estimators.base import Estimator
from industrial_sae.estimation.estimators.choosing import Fits
from industrial_sae.estimation.published.control_totals import SurveyEstimate, survey_estimate
from industrial_sae.estimation.totals.calibration import Calibration, calibrate
from industrial_sae.support.types import Floats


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
