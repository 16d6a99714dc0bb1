"""The estimators that an evaluation compares, each before and after calibration."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.calibration import calibrate
from industrial_sae.estimation.direct import Clusters, direct_variance
from industrial_sae.estimation.domains import DISTRICT
from industrial_sae.estimation.method import Fits, RowEstimates, estimate_totals, row_estimates
from industrial_sae.estimation.published.control_totals import SurveyEstimate
from industrial_sae.estimation.survey import SMALL, Survey
from industrial_sae.settings import Settings
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats, Integers


@dataclass(frozen=True)
class Strata:
    """The design: subclass by province, in the order of the survey estimator's columns."""

    of_cell: Integers
    size: Floats  # [stratum] small units
    taken: Floats  # [stratum] how many of them are drawn


Outcome = tuple[str, bool, RowEstimates]  # the estimator, and whether it is calibrated


def outcomes(survey: Survey, strata: Strata, settings: Settings) -> Iterator[Outcome]:
    def fits(**changes: str) -> Fits:
        return Fits(survey, settings.model_copy(update=changes))

    pooled = fits(estimator="pooled", mse="analytic", aggregate_error="shared")
    totals, calibrated = estimate_totals(pooled.chosen), settings.calibration != "none"
    designed = {"direct": _direct(survey, strata), "survey": _synthetic(survey, strata, totals.own)}
    estimates = {name: (total - totals.cells.kept, mse) for name, (total, mse) in designed.items()}
    for each in (fits(estimator="ratio"), fits(estimator="standard"), pooled):
        estimates[each.settings.estimator] = each.chosen.predicted.sum(axis=1), each.chosen.mse()

    for name, (predicted, mse) in estimates.items():
        yield name, False, row_estimates(predicted, 0 * predicted, mse, pooled.reference)
        if calibrated:
            unobserved = settings.calibration == "unobserved"
            found = calibrate(survey, totals.cells, predicted, totals.own.controls, unobserved)
            yield name, True, row_estimates(predicted, found.shift, mse, pooled.reference)


def _direct(survey: Survey, strata: Strata) -> tuple[Floats, Floats]:
    """Each cell's weighted sum, and every total's variance under stratified sampling."""
    sample, sums = survey.sample, survey.layout.domains.sums.of(survey.sample.cell)
    stratum = np.where(sample.large, len(strata.size), strata.of_cell[sample.cell])
    weight = np.append(divide(strata.size, strata.taken), 1)[stratum]
    z, units = weight * sample.values, Clusters(stratum, 1 - 1 / weight)
    unit, row = np.indices(sums.row.shape)[1].ravel(), sums.row.ravel()
    # A single unit's whole square counts, which errs on the safe side.
    variance = [direct_variance(units, unit, row, own[unit], np.zeros(sums.rows)) for own in z]
    return sum_by(sample.cell, z, survey.layout.cells), np.stack(variance)


def _synthetic(survey: Survey, strata: Strata, own: SurveyEstimate) -> tuple[Floats, Floats]:
    """The survey's province totals, their small units' part spread by employment."""
    sample, x = survey.sample, survey.directory.x[SMALL]
    large = sum_by(sample.cell, sample.values * sample.large, survey.layout.cells)
    small = own.total - sum_by(strata.of_cell, large, len(strata.size))
    rate = divide(small, sum_by(strata.of_cell, x, len(strata.size)))
    domains, share = survey.layout.domains, np.nan_to_num(own.mse) / np.bincount(strata.of_cell)
    mse = domains.add_up(share[:, strata.of_cell])  # right for sums of whole strata
    mse[:, domains.area_level == DISTRICT] = np.nan
    return large + rate[:, strata.of_cell] * x, mse
