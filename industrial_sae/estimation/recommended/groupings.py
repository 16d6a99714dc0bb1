"""The reference for rows that cut across cells, by groupings that the model does not know.

Each grouping gets a factor of its own from the sample's residuals, shrunk like the model's. It
moves the reference, and so shows in the error of any estimate that leaves it out.
"""

from typing import Literal, NamedTuple

import numpy as np

from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.pooled.credibility import (
    PRIOR_SCALE,
    hierarchy,
    shrink,
)
from industrial_sae.estimation.recommended.fitting import WEIGHT_CAP
from industrial_sae.estimation.recommended.model import StratumFit
from industrial_sae.estimation.recommended.reference import Found, signed_amounts
from industrial_sae.estimation.recommended.uncertainty import (
    Loads,
    Uncertainty,
    add_uncertainty,
    certain,
)
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats, Integers

ROUNDS = 3
CUT = 0.2  # times the root of the number of units: how many outliers are cut back
EVIDENT = 1.5  # standard deviations of a chi-square
LEAST_CUT = 4.0  # standard deviations


class Groups(NamedTuple):
    of_slot: Integers
    # size: the model has fitted these already, so its residuals do not show their error.
    # crossed: the rows themselves, which count only where the sample shows them to differ.
    kind: Literal["plain", "size", "crossed"]


class Slots(NamedTuple):
    """A slot holds the units of one cell that count in the same row."""

    cell: Integers
    row: Integers
    rows: int
    groupings: list[Groups]
    of_sampled: Integers  # [n]

    @property
    def sums(self) -> Sums:
        return Sums(self.row[None], self.rows)


class Factor(NamedTuple):
    """[group] of one grouping, for one part of a fit."""

    value: Floats
    variance: Floats  # relative


def with_groupings(
    survey: Survey, variable: int, strata: list[Found], slots: Slots
) -> tuple[Floats, Uncertainty]:
    """[row] the prediction for the slots' unobserved units, and its uncertainty."""
    expected, whole = np.zeros(slots.rows), certain(slots.rows)
    for _, fit, loads in strata:
        left = np.flatnonzero(loads.variance)
        if not len(left):
            continue
        loads, sums = loads.take(left), slots.sums.of(left)
        amounts, groups = loads.amounts.copy(), [each.of_slot[left] for each in slots.groupings]
        for at, amount in enumerate(amounts):
            factors = _factors(survey, variable, fit, at, slots)
            for factor, group in zip(factors, groups, strict=True):
                amount *= factor.value[group]
            for factor, group in zip(factors, groups, strict=True):
                variance = _variance(factor, group, amount, sums)
                whole.terms[0] += variance
                whole.bulk[:] += variance
        times = divide(amounts.sum(axis=0), loads.amounts.sum(axis=0), 1)
        loads = Loads(loads.cell, amounts, times * loads.deviation, times**2 * loads.variance)
        add_uncertainty(whole, fit, survey.layout.cell_subclass[loads.cell], loads, sums)
        expected += sums.add_up(signed_amounts(fit, loads))
    return expected, whole


def _variance(factor: Factor, group: Integers, amount: Floats, sums: Sums) -> Floats:
    """[row], each of which lies in one group. The overall level has its own term."""
    share = divide(own := sum_by(group, amount, len(factor.value)), own.sum())
    apart = (1 - 2 * share) * factor.variance + (share**2 * factor.variance).sum()
    return sums.add_up(amount * np.sqrt(np.maximum(apart, 0))[group]) ** 2


def _factors(survey: Survey, variable: int, fit: StratumFit, at: int, slots: Slots) -> list[Factor]:
    """Of one part, each in turn. Units weigh as in a total, and few outliers are cut back."""
    sample, part, members = survey.sample, fit.parts[at], fit.members
    predicted = sample.x[members] * fit.by_cell[at, sample.cell[members]]
    predicted *= (fit.size * fit.allowance)[at, sample.size[members]]
    values = divide(np.maximum(part.sign * sample.values[variable, members], 0), predicted)
    found = [
        Factor(*np.outer([1.0, 0.0], np.ones(each.of_slot.max() + 1))) for each in slots.groupings
    ]
    if not values.any():
        return found
    weight = np.minimum(predicted, np.quantile(predicted[values > 0], WEIGHT_CAP))
    cv = part.precision**-0.5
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
