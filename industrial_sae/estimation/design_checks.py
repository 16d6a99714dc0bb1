"""What the design says of a run's figures: the weighted sums, and the bias of leaving it aside."""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.design import NO_CHANCE
from industrial_sae.estimation.data.measure import Covariate
from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.data.sizes import BANDS
from industrial_sae.estimation.data.survey import Units
from industrial_sae.estimation.errors.direct import WeightedSums, horvitz_thompson
from industrial_sae.estimation.estimators.references import References
from industrial_sae.estimation.recommended import constants
from industrial_sae.estimation.recommended.trimming import TINY
from industrial_sae.estimation.recommended.weights import mean_by
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Integers


def weighted_sums(references: References, variable: int) -> WeightedSums:
    """The Horvitz-Thompson sums for each province, and then for the region.

    No answer stands for a silent large unit, or for one that had no chance, so those are predicted.
    """
    survey = references.survey
    design, sample, layout = survey.design, survey.sample, survey.layout
    province, provinces = layout.cell_province[sample.cell], len(layout.provinces)
    answers = design, sample.values[variable], sample.valid[variable] | design.closed
    total, variance = horvitz_thompson(*answers, province, provinces)
    region = horvitz_thompson(*answers, 0 * province, 1)
    units = survey.unobserved(variable)
    units = units.take(np.flatnonzero((units.stratum == LARGE) | (units.selection == NO_CHANCE)))
    total += sum_by(
        layout.cell_province[units.cell], references.predictors[variable].predict(units), provinces
    )
    return WeightedSums(np.append(total, total.sum()), np.append(variance, region.variance))


def without_a_chance(references: References, variable: int) -> float:
    """The size of what is predicted for the units that had no chance of selection."""
    survey = references.survey
    units, share = survey.unobserved(variable), survey.design.uncovered.share
    of_each = np.array([share, 0, 1])[units.selection] * (units.stratum == SMALL)
    return float((of_each * np.abs(references.predictors[variable].predict(units))).sum())


class Contrast(NamedTuple):
    """How far one mean lies from another."""

    relative: float
    z: float  # in standard errors


def unweighted_bias(references: References, variable: int) -> Contrast:
    """How much higher the open small answers are, unweighted, than the units that they predict.

    Units are compared within their size class, as multiples of their predictions. The test takes a
    bounded form of those, so that no giant decides it.
    """
    survey = references.survey
    design, sample = survey.design, survey.sample
    serves = sample.valid[variable] | design.closed
    standing = design.standing(~np.isnan(sample.values[variable]), serves).for_unselected
    units = Units.single(sample.cell, sample.large, sample.size, sample.x)._replace(
        row=survey.sampled_rows
    )
    scale = references.unlinked[variable].scale(units)
    chosen = np.flatnonzero(serves & ~sample.large & (scale > 0))
    if not len(chosen):
        return Contrast(0.0, 0.0)
    like = sample.size[chosen].astype(np.int64) * BANDS + design.band[chosen]
    is_open, standing, scale = (
        (~design.closed[chosen]).astype(np.float64),
        standing[chosen],
        scale[chosen],
    )
    say = mean_by(like, standing * scale)
    gap = say * (
        divide(is_open, mean_by(like, is_open)) - divide(standing, mean_by(like, standing))
    )
    times = np.clip(sample.values[variable, chosen] / scale, -constants.OUTLIER, constants.OUTLIER)
    bounded = times / (1 + np.abs(times))
    terms = gap * (bounded - mean_by(like, bounded))
    # Under no bias, the contrast's variance follows from the scatter within each class.
    variance = (gap**2 * mean_by(like, (bounded - mean_by(like, bounded)) ** 2)).sum()
    relative = divide((gap * (times - mean_by(like, times))).sum(), say.sum())
    return Contrast(
        float(relative), float(divide(terms.sum(), np.sqrt(variance) + TINY * say.sum()))
    )


def selected_against_rest(covariate: Covariate, is_selected: Flags, band: Integers) -> Contrast:
    """How much higher a covariate is in the selected small units than in others of their band."""
    known = np.flatnonzero(~covariate.large & ~np.isnan(covariate.value) & (covariate.typical > 0))
    times = np.minimum(np.abs(covariate.value[known]) / covariate.typical[known], constants.OUTLIER)
    band, selected = band[known], is_selected[known].astype(np.float64)
    gap, bounded = selected - mean_by(band, selected), times / (1 + times)
    bounded -= mean_by(band, bounded)
    z = divide((gap * bounded).sum(), np.sqrt((gap**2 * mean_by(band, bounded**2)).sum()) + TINY)
    return Contrast(
        float(divide((gap * times).sum(), (gap**2 * mean_by(band, times)).sum())), float(z)
    )
