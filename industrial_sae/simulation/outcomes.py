"""The estimators that an evaluation compares, each before and after calibration."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.calibration import calibrate
from industrial_sae.estimation.direct import Clusters, direct_variance
from industrial_sae.estimation.domains import DISTRICT
from industrial_sae.estimation.method import (
    Fits,
    RowEstimates,
    Totals,
    apply_method,
    estimate_totals,
    row_estimates,
)
from industrial_sae.estimation.survey import LARGE, SMALL, Survey
from industrial_sae.settings.yearly import PRESETS, Settings
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats, Integers


@dataclass(frozen=True)
class Strata:
    """The design: subclass by province, in the order of the survey estimator's columns."""

    of_cell: Integers
    size: Floats  # [stratum] small units
    taken: Floats  # [stratum] how many of them are drawn


Outcome = tuple[str, bool, RowEstimates]  # the estimator, and whether it is calibrated


def outcomes(
    survey: Survey, of_preset: Survey, strata: Strata, settings: Settings
) -> Iterator[Outcome]:
    """The two surveys differ only where their size measures do."""

    def fits(**changes: str) -> Fits:
        return Fits(survey, settings.model_copy(update=changes))

    analytic = {"mse": "analytic", "aggregate_error": "shared"}
    best, pooled = fits(**PRESETS["recommended"], **analytic), fits(estimator="pooled", **analytic)
    totals = estimate_totals(pooled.chosen)
    designed = {"direct": _direct(survey, strata), "survey": _synthetic(survey, strata, totals)}
    estimates = {name: (total - totals.cells.kept, mse) for name, (total, mse) in designed.items()}
    for each in (fits(estimator="ratio"), fits(estimator="standard"), pooled):
        estimates[each.settings.estimator] = each.chosen.predicted.sum(axis=1), each.chosen.mse()

    # No control is given here, so that rule would leave nothing to compare.
    rule = "ratio" if settings.calibration == "given" else settings.calibration
    for name, (predicted, mse) in estimates.items():
        yield name, False, row_estimates(best, predicted, 0 * predicted, mse)
        if rule != "none":
            found = calibrate(survey, totals.cells, predicted, totals.own.controls, rule)
            yield name, True, row_estimates(best, predicted, found.shift, mse)
    own = best if of_preset is survey else Fits(of_preset, best.settings)
    yield "recommended", False, apply_method(own)[1]


def _direct(survey: Survey, strata: Strata) -> tuple[Floats, Floats]:
    """Each cell's weighted sum, and every total's variance under stratified sampling."""
    sample, sums = survey.sample, survey.layout.domains.sums.of(survey.sample.cell)
    stratum = np.where(sample.large, len(strata.size), strata.of_cell[sample.cell])
    of_large = survey.directory.units[LARGE].sum() / max(sample.large.sum(), 1)
    weight = np.append(divide(strata.size, strata.taken), of_large)[stratum]
    z, units = weight * sample.values, Clusters(stratum, 1 - 1 / weight)
    unit, row = np.indices(sums.row.shape)[1].ravel(), sums.row.ravel()
    # A single unit's whole square counts, which errs on the safe side.
    variance = [direct_variance(units, unit, row, own[unit], np.zeros(sums.rows)) for own in z]
    return sum_by(sample.cell, z, survey.layout.cells), np.stack(variance)


def _synthetic(survey: Survey, strata: Strata, totals: Totals) -> tuple[Floats, Floats]:
    """The survey's province totals, their small units' part spread by employment."""
    own, sample, x = totals.own, survey.sample, survey.directory.x[SMALL]
    large = sum_by(sample.cell, sample.values * sample.large, survey.layout.cells)
    large += totals.estimator.predicted[:, LARGE]
    small = own.total - sum_by(strata.of_cell, large, len(strata.size))
    rate = divide(small, sum_by(strata.of_cell, x, len(strata.size)))
    domains, share = survey.layout.domains, np.nan_to_num(own.mse) / np.bincount(strata.of_cell)
    mse = domains.add_up(share[:, strata.of_cell])  # right for sums of whole strata
    mse[:, domains.area_level == DISTRICT] = np.nan
    return large + rate[:, strata.of_cell] * x, mse
