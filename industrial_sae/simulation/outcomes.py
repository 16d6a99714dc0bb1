"""The estimators that an evaluation compares, each before and after calibration."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.calibration import calibrate
from industrial_sae.estimation.domains import DISTRICT, Domains
from industrial_sae.estimation.method import Estimation, apply_method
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


@dataclass(frozen=True)
class Outcome:
    estimator: str
    calibrated: bool
    total: Floats  # [V, row]
    rmse: Floats  # [V, row] NaN where the estimator states none
    robust_rmse: Floats


def outcomes(survey: Survey, strata: Strata, settings: Settings) -> Iterator[Outcome]:
    analytic = {"estimator": "pooled", "mse": "analytic", "aggregate_error": "shared"}
    pooled = apply_method(survey, settings.model_copy(update=analytic))
    domains, cells, yardstick = pooled.domains, pooled.cells, pooled.yardstick
    estimates = {
        "direct": _direct(survey, strata, domains),
        "survey": _synthetic(survey, strata, pooled),
    }
    for name in ("ratio", "standard"):
        result = apply_method(survey, settings.model_copy(update={"estimator": name}), yardstick)
        estimates[name] = result.cells.kept + result.predicted, result.mse
    estimates["pooled"] = cells.kept + pooled.predicted, pooled.mse

    for name, (by_cell, mse) in estimates.items():
        shifts = {False: np.zeros_like(by_cell)}
        if settings.calibration != "none":
            unobserved, predicted = settings.calibration == "unobserved", by_cell - cells.kept
            shifts[True] = calibrate(
                survey, cells, predicted, pooled.own.controls, unobserved
            ).shift
        for calibrated, shift in shifts.items():
            total, rmse = domains.add_up(by_cell + shift), np.sqrt(mse + domains.add_up(shift) ** 2)
            robust = yardstick.rmse_of(by_cell + shift - cells.observed)
            yield Outcome(name, calibrated, total, rmse, robust)


def _direct(survey: Survey, strata: Strata, domains: Domains) -> tuple[Floats, Floats]:
    """Each cell's weighted sum, and every total's variance under stratified sampling."""
    sample, count = survey.sample, survey.layout.cells
    y = sample.values * ~sample.large
    sums, squares = sum_by(sample.cell, y, count), sum_by(sample.cell, y**2, count)
    size, n = strata.size, strata.taken
    weight = divide(size, n)
    by_cell = sum_by(sample.cell, sample.values * sample.large, count)
    by_cell += weight[strata.of_cell] * sums

    # One unit shows no spread, so its whole square counts, which errs on the safe side.
    scale = weight * (size - n) * divide(np.ones_like(n), n - 1, 1)
    centring = scale * divide(n > 1, n)
    variance = domains.add_up(scale[strata.of_cell] * squares)
    of_cells = domains.add_up(centring[strata.of_cell] * sums**2)
    of_strata = _by_row(domains, strata, centring * sum_by(strata.of_cell, sums, len(n)) ** 2)
    variance -= np.where(domains.area_level == DISTRICT, of_cells, of_strata)
    return by_cell, np.maximum(variance, 0)


def _synthetic(survey: Survey, strata: Strata, result: Estimation) -> tuple[Floats, Floats]:
    """The survey's province totals, their small units' part spread by employment."""
    sample, x = survey.sample, survey.directory.x[SMALL]
    large = sum_by(sample.cell, sample.values * sample.large, survey.layout.cells)
    small = result.own.total - sum_by(strata.of_cell, large, len(strata.size))
    rate = divide(small, sum_by(strata.of_cell, x, len(strata.size)))
    mse = _by_row(result.domains, strata, np.nan_to_num(result.own.mse))
    mse[:, result.domains.area_level == DISTRICT] = np.nan
    return large + rate[:, strata.of_cell] * x, mse


def _by_row(domains: Domains, strata: Strata, by_stratum: Floats) -> Floats:
    """Sums over whole strata; meaningful for provinces and the region."""
    return domains.add_up((by_stratum / np.bincount(strata.of_cell))[:, strata.of_cell])
