"""What the model would predict without one answer, to first order.

An answer reaches other units by four roads: its size class, its subclass's rate, its area, and the
level. This only chooses the few answers for which the whole method is run again.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.models.across_activities import (
    DISTRICT_LEVEL,
    LEAST_FREEDOM,
    CaseInfluence,
    NodeVariances,
    first_order_moves,
)
from industrial_sae.models.credibility.factors import PartFit
from industrial_sae.models.credibility.fitting import StratumFit
from industrial_sae.models.credibility.members import trim_count, trimmed
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import Survey, Units
from industrial_sae.survey.design import CERTAIN
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import LARGE
from industrial_sae.survey.sizes import BANDS, MODEL_CLASSES, SIZE_CLASSES


class PredictedSums(NamedTuple):
    """What one stratum's fit predicts for the unobserved units, by part."""

    by_cell: Floats  # [part, C]
    by_class: Floats  # [part, class, D]


def predicted_sums(
    layout: Layout, fit: StratumFit, stratum: int, units: Units, served: Flags
) -> PredictedSums:
    """Sum what this stratum's fit predicts of ``units``, by cell and by size class.

    It predicts no small unit in a ``served`` cell.
    """
    exposure = PredictedSums(
        np.zeros((len(fit.parts), layout.cells)),
        np.zeros((len(fit.parts), MODEL_CLASSES, len(layout.districts))),
    )
    for at, part in enumerate(fit.parts):
        rate, area = part.with_borrowed(layout)
        by_cell = rate[layout.cell_subclass] * area[part.trees.area_of_cell]
        factors = np.stack([by_cell * ~served, by_cell])
        sums = exposure.by_cell[at], exposure.by_class[at]
        _add_predictions(units, stratum, part.size, factors, layout.cell_district, *sums)
    return exposure


@kernel
def _add_predictions(
    units: Units,
    stratum: int,
    of_class: Floats,
    of_cell: Floats,
    district: Integers,
    by_cell: Floats,
    by_class: Floats,
) -> None:
    for entry in range(len(units.x)):
        is_certain, size, cell = (
            units.selection[entry] == CERTAIN,
            units.size[entry],
            np.uint64(units.cell[entry]),
        )
        if (is_certain or units.stratum[entry] == LARGE) == stratum:
            place = np.uint64(size % BANDS + SIZE_CLASSES if is_certain else size)
            amount = (
                units.x[entry] * of_class[place] * of_cell[np.uint64(units.stratum[entry]), cell]
            )
            by_cell[cell] += amount
            by_class[place, np.uint64(district[cell])] += amount


def moves_without(
    survey: Survey, fit: StratumFit, exposure: PredictedSums, units: Integers
) -> Floats:
    """Return how the districts' predictions move without each of these units.

    The moves are in the unit's own activity, and in the others. [2, unit, D]
    """
    at = np.minimum(np.searchsorted(fit.members.position, units), len(fit.members.y) - 1)
    is_member = fit.members.position[at] == units
    moves = np.zeros((2, len(units), len(survey.layout.districts)))
    for part, by_cell, by_class in zip(fit.parts, *exposure, strict=True):
        ratio = _ratio(fit, part)[at]
        rates, areas = (
            NodeVariances(
                factor.tree,
                factor.nodes.credibility,
                factor.nodes.variance,
                factor.nodes.whole_variance,
            )
            for factor in (part.rates, part.areas)
        )
        pull = CaseInfluence(units, part.answers.precision[at] * is_member, ratio)
        moves += first_order_moves(
            survey, rates, areas, part.trees.area_of_cell, pull, part.sign * by_cell
        )
        by_one = np.einsum("kl,ld->kd", part.by_class.response, by_class / part.size[:, None])
        moves[1] += (
            part.sign
            * (_class_pull(fit, part)[at] * is_member)[:, None]
            * by_one[fit.members.size[at]]
        )
    # The level makes up whatever these moves add to, so that the total moves by the answer's term.
    by_district = exposure.by_class.sum(axis=(0, 1))
    lacking = _level_pull(fit)[at] * is_member * by_district.sum() - moves.sum(axis=(0, 2))
    moves[1] += np.outer(lacking, divide(by_district, by_district.sum()))
    return moves


def reach_of(layout: Layout, fit: StratumFit, exposure: PredictedSums, per_size: Floats) -> Floats:
    """Score each member by about the largest move of a district without it, times ``per_size``."""
    members, of_cell = fit.members, per_size[layout.cell_district]
    reach = np.abs(_level_pull(fit)) * (exposure.by_class.sum(axis=(0, 1)) * per_size).max()
    for part, by_cell, by_class in zip(fit.parts, *exposure, strict=True):
        by_one = np.einsum("kl,ld->kd", part.by_class.response, by_class / part.size[:, None])
        reach += np.abs(_class_pull(fit, part)) * (by_one * per_size).max(axis=1)[members.size]
        pull = part.answers.precision * np.abs(1 - _ratio(fit, part)) / fit.last.freedom
        in_subclass = np.maximum.reduceat(by_cell * of_cell, layout.cell_start[:-1])
        reach += (
            pull * part.rates.nodes.whole_variance[part.rates.node] * in_subclass[members.subclass]
        )
        for node in part.trees.areas.path[DISTRICT_LEVEL:, part.trees.area_of_cell]:
            below = sum_by(node, by_cell * of_cell, len(part.areas.nodes.variance))
            reach += pull * (part.areas.nodes.variance * below)[node[members.cell]]
    return reach


def _ratio(fit: StratumFit, part: PartFit) -> Floats:
    """Return each answer's part, as it was cut, over the fitted one."""
    return np.maximum(part.sign * fit.last.limited, 0) / part.answers.fitted


def _class_pull(fit: StratumFit, part: PartFit) -> Floats:
    """Return what leaving each answer out adds to its class's weighted sum."""
    size = fit.members.size
    freedom = np.maximum(
        1 - part.answers.class_weight * part.by_class.leverage[size], LEAST_FREEDOM
    )
    return part.answers.class_weight * part.size[size] * (1 - _ratio(fit, part)) / freedom


def _level_pull(fit: StratumFit) -> Floats:
    """Return the relative move of the stratum's total without each answer.

    Its weight goes to the others of its band. Leaving out one of the trimmed terms also
    brings the others of them down to the next one.
    """
    weight, values = fit.weights.smoothed, int(np.count_nonzero(fit.members.y))
    terms = weight * (fit.members.y - fit.last.fitted)
    kept, count, band = trimmed(terms, values), trim_count(terms, values), fit.members.band
    others = np.maximum(np.bincount(band)[band] - 1, 1)
    pull = (np.bincount(band, kept)[band] - kept) / others - kept
    if 0 < count < len(terms) - 2:
        for side in (1, -1):
            following, limit = np.partition(side * terms, [-count - 2, -count - 1])[-count - 2 :][
                :2
            ]
            pull -= side * count * (limit - following) * (side * terms >= limit)
    return pull / (weight * fit.last.scale).sum()
