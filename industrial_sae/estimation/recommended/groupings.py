"""The reference for rows that cut across cells, by groupings that the model does not know.

Each grouping gets a factor of its own from the sample's residuals, shrunk like the model's. It
moves the reference, and so shows in the error of any estimate that leaves it out.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.sums import Slots, Sums
from industrial_sae.estimation.pooled.credibility import (
    PRIOR_SCALE,
    hierarchy,
    shrink,
)
from industrial_sae.estimation.recommended.fitting import WEIGHT_CAP
from industrial_sae.estimation.recommended.uncertainty import (
    Loads,
    Uncertainty,
)
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats, Integers

ROUNDS = 3
CUT = 0.2  # times the root of the number of units: how many outliers are cut back
EVIDENT = 1.5  # standard deviations of a chi-square
LEAST_CUT = 4.0  # standard deviations


class Factor(NamedTuple):
    """[group] of one grouping, for one part of a fit."""

    value: Floats
    variance: Floats  # relative


def with_groupings(
    whole: Uncertainty,
    loads: Loads,
    factors: list[list[Factor]],
    groups: list[Integers],
    sums: Sums,
) -> Loads:
    """The loads times each part's factors, whose variance is added to ``whole``."""
    amounts = loads.amounts.copy()
    for amount, of_part in zip(amounts, factors, strict=True):
        for factor, group in zip(of_part, groups, strict=True):
            amount *= factor.value[group]
        for factor, group in zip(of_part, groups, strict=True):
            variance = _variance(factor, group, amount, sums)
            whole.terms[0] += variance
            whole.bulk[:] += variance
    times = divide(amounts.sum(axis=0), loads.amounts.sum(axis=0), 1)
    return Loads(loads.cell, amounts, times * loads.deviation, times**2 * loads.variance)


def _variance(factor: Factor, group: Integers, amount: Floats, sums: Sums) -> Floats:
    """[row], each of which lies in one group. The overall level has its own term."""
    share = divide(own := sum_by(group, amount, len(factor.value)), own.sum())
    apart = (1 - 2 * share) * factor.variance + (share**2 * factor.variance).sum()
    return sums.add_up(amount * np.sqrt(np.maximum(apart, 0))[group]) ** 2


def group_factors(
    values: Floats, predicted: Floats, cv: Floats, members: Integers, slots: Slots
) -> list[Factor]:
    """Of one part, each in turn. Units weigh as in a total, and few outliers are cut back."""
    found = [
        Factor(*np.outer([1.0, 0.0], np.ones(each.of_slot.max() + 1))) for each in slots.groupings
    ]
    if not values.any():
        return found
    weight = np.minimum(predicted, np.quantile(predicted[values > 0], WEIGHT_CAP))
    leaves = [each.of_slot[slots.of_sampled[members]] for each in slots.groupings]
    for _ in range(ROUNDS):
        for which, leaf in enumerate(leaves):
            fitted = np.prod(
                [each.value[own] for each, own in zip(found, leaves, strict=True)], axis=0
            )
            residual = (values / fitted - 1) / cv
            furthest = np.quantile(residual[values > 0], 1 - CUT / np.sqrt(len(values)))
            residual = np.minimum(residual, max(furthest, LEAST_CUT))
            spread = max(np.average(residual**2, weights=(weight * cv) ** 2), 1)
            ratio = np.maximum(1 + residual * cv, 0) * found[which].value[leaf]
            sums = weight * np.stack([np.ones(len(cv)), ratio, spread * weight * cv**2])
            found[which] = _shrunk(
                sum_by(leaf, sums, len(found[which].value)), slots.groupings[which].kind
            )
    return found


def _shrunk(sums: Floats, kind: str) -> Factor:
    """From each group's weight, its weighted sum and that sum's variance. The mean is 1."""
    weight, total, variance = sums
    tree, seen = hierarchy(len(weight)), np.flatnonzero(weight)
    found = shrink(tree, seen, total[seen] / weight[seen], weight[seen] ** 2 / variance[seen])
    value, credibility, precision = (
        each[tree.leaves] for each in (found.value, found.credibility, found.precision)
    )
    own = found.variance[tree.leaves]
    if kind == "crossed" and not found.differ(tree.leaves, EVIDENT):
        return Factor(np.ones(len(weight)), np.zeros(len(weight)))
    if kind == "size":
        own, credibility = np.maximum(own, 1 / (precision + 1 / PRIOR_SCALE)), np.sign(precision)
    # As far as a group rests on its own mean, its sample may hide the skew: up to twice as much.
    return Factor(value / np.average(value, weights=weight), own * (1 + credibility**2))
