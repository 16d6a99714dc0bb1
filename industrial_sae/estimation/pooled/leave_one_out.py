"""What a model across activities would predict without one unit, to first order."""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.pooled.credibility import Hierarchy, Shrunk
from industrial_sae.estimation.pooled.factors import AREA, RATE
from industrial_sae.support.arrays import end_to_end, sum_by
from industrial_sae.support.types import Floats, Integers

LEAST_FREEDOM = 1e-3


class Pull(NamedTuple):
    """Sampled units, as one part of the model saw them."""

    units: Integers
    precision: Floats
    ratio: Floats  # to the fitted value


def first_order_moves(
    survey: Survey, trees: list[Hierarchy], factors: list[Shrunk], answers: Pull, predicted: Floats
) -> Floats:
    """The change in ``predicted[C]`` by district: in the unit's activity, and in others. [2, unit,
    D]"""
    layout, area, path = survey.layout, factors[AREA], trees[AREA].path
    near, beyond = moves = np.zeros((2, len(answers.units), len(layout.districts)))
    cell, subclass = survey.sample.cell[answers.units], survey.sample_subclass[answers.units]
    of_rate = factors[RATE].whole_variance[trees[RATE].leaves][subclass]
    leverage = answers.precision * np.maximum(of_rate, area.whole_variance[path[-1, cell]])
    pull = answers.precision * (1 - answers.ratio) / np.maximum(1 - leverage, LEAST_FREEDOM)

    row, sibling = end_to_end(layout.cell_start[subclass], layout.cell_start[subclass + 1])
    near[row, layout.cell_district[sibling]] += (
        np.maximum(pull * of_rate, -1)[row] * predicted[sibling]
    )
    # A node passes on to its parent the share that its own credibility leaves.
    home = np.arange(len(cell)), layout.cell_district[cell]
    for level, into in ((-1, near), (-2, near), (-3, beyond)):
        node = path[level, cell]
        below = sum_by(path[level], predicted, len(area.value))[node]
        into[home] += np.maximum(pull * area.variance[node], -1) * below
        predicted = predicted * (1 - area.credibility[path[level]])
        pull = pull * (1 - area.credibility[node])
    return moves
