"""The error and the 95% bounds of sums of predicted units.

The bulk of the error is normal. On each side that has a tail, two things are added: the one outlier
that such a sum holds with a chance of 2.5%, and what the tail may hold beyond the sample's sight.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.data.names import NORMAL_95
from industrial_sae.estimation.data.sums import Slots, Sums
from industrial_sae.estimation.hierarchies import factor_variance
from industrial_sae.estimation.predictor import Forecast, Spread, mean_squared_error
from industrial_sae.estimation.recommended.members import trees_of
from industrial_sae.estimation.recommended.parameters import StratumModel
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats, Integers

CHANCE = 0.025  # of lying beyond one end of a 95% interval


class Loads(NamedTuple):
    """What the unobserved units of one stratum add up to, in each of some slots."""

    slot: Integers
    amounts: Floats  # [part, slot] fitted, before the level and the sign of losses; they sum to M
    deviation: Floats  # S, the sum of the units' standard deviations
    variance: Floats  # Q, and of their variances
    extrapolated: Floats  # EXTRAPOLATION times U: of all those that had no chance, as one


class Uncertainty(NamedTuple):
    """By row. Those of independent strata add, field by field."""

    expected: Floats
    terms: Floats  # [term, row] of the bulk
    jump: Floats  # [side, row] squared; below, then above
    unseen: Floats  # [side, row]

    @classmethod
    def none(cls, rows: int) -> "Uncertainty":
        """Of rows with nothing to predict."""
        return cls(np.zeros(rows), np.zeros((4, rows)), np.zeros((2, rows)), np.zeros((2, rows)))

    def forecast(self, spread: Spread) -> Forecast:
        """The stated error also holds what the tails may hide, as if that were a normal margin."""
        bounds = np.sqrt(NORMAL_95**2 * mean_squared_error(self.terms) + self.jump) + self.unseen
        bounds[0] *= -1
        terms = self.terms.copy()
        terms[3] += (self.unseen.max(axis=0) / NORMAL_95) ** 2
        return Forecast(self.expected, terms, bounds, spread)


def add_uncertainty(
    whole: Uncertainty, layout: Layout, model: StratumModel, loads: Loads, slots: Slots
) -> None:
    """Add one stratum's share to every row."""
    sums, cell = slots.sums.of(loads.slot), slots.cell[loads.slot]
    rows: Integers | slice = slice(None)
    if sums.row.size < sums.rows:  # a few non-respondents reach few rows
        rows, position = np.unique(sums.row, return_inverse=True)
        sums = Sums(position.reshape(sums.row.shape), len(rows))
    signs = np.array([[part.sign] for part in model.parts])
    level = model.level[layout.division][layout.cell_subclass[cell]]
    amounts = loads.amounts * (1 + signs * level)
    predicted = sums.add_up(amounts)
    deviation, variance = sums.add_up(np.stack([loads.deviation, loads.variance]))
    whole.expected[rows] += (signs * predicted).sum(axis=0)

    trees = layout.derived(trees_of)[model.stratum]
    # Each hierarchy counts the error of the overall mean, which the level's variance replaces.
    overall = predicted**2 / [[part.precision] for part in model.parts]
    terms = np.zeros((4, sums.rows))
    for term, tree, leaf, errors in (
        (0, trees.areas, trees.area_of_cell[cell], [part.area_errors for part in model.parts]),
        (1, trees.rates, layout.cell_subclass[cell], [part.rate_errors for part in model.parts]),
    ):
        beyond = factor_variance(tree, leaf, errors, amounts, sums) - overall
        # Where more gains go with fewer losses, their errors add.
        beyond, opposed = np.maximum(beyond, 0), model.opposed if term == 0 else 1
        terms[term] = opposed * np.sqrt(beyond).sum(axis=0) ** 2 + (1 - opposed) * beyond.sum(
            axis=0
        )
    terms[1] += model.level_variance * sums.add_up(loads.amounts.sum(axis=0)) ** 2
    terms[2] = (model.estimated - 1) / 2 * (terms[0] + terms[1])
    terms[3] = variance
    terms *= model.widening
    if loads.extrapolated.any():
        terms[1] += sums.add_up(loads.extrapolated) ** 2
    whole.terms[:, rows] += terms

    # The row counts as so many units of one size.
    typical = divide(variance, deviation)
    units = divide(deviation, typical)
    for part in model.parts:
        tail, side = part.tail, int(part.sign > 0)
        largest = tail.scale * (np.maximum(units * (tail.share / CHANCE), 1) ** tail.tail_index - 1)
        whole.jump[side, rows] += (typical * largest) ** 2
        whole.unseen[side, rows] += tail.unseen * deviation
