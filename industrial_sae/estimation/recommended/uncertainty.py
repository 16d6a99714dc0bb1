"""The error and the 95% bounds of sums of predicted units.

The bulk of the error is normal: that of the factors, and of as many outliers as a sum of that
size usually holds. On each side that has a tail, a jump is added: the one outlier that such a sum
holds with a chance of 2.5%, and what the tail may hold beyond the sample's sight. A variable
with many zeros gets a jump too, since its few other values are like a Poisson count.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.names import NORMAL_95
from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.pooled.credibility import NodeErrors
from industrial_sae.estimation.pooled.factors import AREA, RATE, factor_variance
from industrial_sae.estimation.predictor import mean_squared_error
from industrial_sae.estimation.recommended.model import Frame
from industrial_sae.estimation.recommended.tail import Tail
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats, Integers

CHANCE = 0.025
LUMPS = NORMAL_95**2  # as in the score interval of a count, whose bound for none seen is this
ESTIMATED_VARIANCES = 1 / 4  # g3 over g1 + g2: the factors' own variances are estimates too


class Errors(NamedTuple):
    """What the error of a sum needs of one stratum's fit."""

    signs: list[int]  # [part]
    of_areas: list[NodeErrors]  # [part]
    of_rates: list[NodeErrors]  # [part]
    precision: list[float]  # [part]
    sides: list[int]  # [tail]
    tails: list[Tail]
    level_variance: float
    zeros: float
    widening: float


class Loads(NamedTuple):
    """Of the units of one stratum, by entry, with any weights applied."""

    cell: Integers
    amounts: Floats  # [part, entry] the prediction, before the sign of losses
    deviation: Floats  # the sum of the units' standard deviations
    variance: Floats  # and of their variances

    def take(self, entries: Integers) -> "Loads":
        return Loads._make(each.take(entries, axis=-1) for each in self)


class Uncertainty(NamedTuple):
    """[row]. Those of independent strata add, field by field."""

    terms: Floats  # [term, row]
    bulk: Floats  # its variance
    jumps: Floats  # [side, row] squared; below, then above

    def bounds(self) -> Floats:
        """[side, row] from the prediction."""
        # A jump and the bulk add like errors with a tail between the normal and Cauchy's.
        both = (NORMAL_95**2 * self.bulk) ** 0.75 + self.jumps**0.75
        return np.array([[-1], [1]]) * np.cbrt(both) ** 2


def certain(rows: int) -> Uncertainty:
    return Uncertainty(np.zeros((4, rows)), np.zeros(rows), np.zeros((2, rows)))


def add_uncertainty(
    whole: Uncertainty, frame: Frame, fit: Errors, subclass: Integers, loads: Loads, sums: Sums
) -> None:
    """``subclass`` is that of each entry."""
    rows: Integers | slice = slice(None)
    if sums.row.size < sums.rows:  # a few non-respondents reach few rows
        rows, position = np.unique(sums.row, return_inverse=True)
        sums = Sums(position.reshape(sums.row.shape), len(rows))
    totals, (deviation, variance) = sums.add_up(loads.amounts), sums.add_up(np.stack(loads[2:]))
    overall = sum(t**2 / precision for precision, t in zip(fit.precision, totals, strict=True))
    terms = np.zeros((4, sums.rows))
    for term, which, leaf in ((0, AREA, frame.area_of_cell[loads.cell]), (1, RATE, subclass)):
        factors = fit.of_areas if which == AREA else fit.of_rates
        found = factor_variance(frame.trees[which], leaf, factors, loads.amounts, sums)
        terms[term] = np.maximum(found - overall, 0)  # the overall level is counted once, below
    unknown_excess = sum(tail.excess_variance for tail in fit.tails)
    terms[1] += fit.level_variance * totals.sum(axis=0) ** 2 + unknown_excess * deviation**2
    terms[2], terms[3] = ESTIMATED_VARIANCES * (terms[0] + terms[1]), variance
    bulk = mean_squared_error(terms)

    # The row counts as so many units of one size.
    typical = divide(variance, deviation)
    units = divide(deviation, typical)
    for sign, tail in zip(fit.sides, fit.tails, strict=True):
        bulk += tail.variance(tail.depth(units, 1)) * variance
        rare = tail.depth(units, CHANCE)
        terms[3] += tail.variance(rare) * variance
        outlier, unseen = tail.beyond(rare) * typical, tail.unseen * deviation
        whole.jumps[int(sign > 0), rows] += outlier**2 + unseen**2
    # Among zeros, values come in lumps: the row may hold a few more, and the sample a few too few.
    amount = totals.sum(axis=0)
    lumps = divide(variance, amount) ** 2 + (fit.level_variance * amount) ** 2
    for sign, total in zip(fit.signs, totals, strict=True):
        share = fit.zeros * divide(total, amount)
        whole.jumps[int(sign > 0), rows] += (LUMPS * share) ** 2 * lumps
    whole.terms[:, rows] += fit.widening * terms
    whole.bulk[rows] += fit.widening * bulk
