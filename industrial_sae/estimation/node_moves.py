"""What a model across activities would predict without one unit, to first order."""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.hierarchies import Hierarchy
from industrial_sae.support.arrays import end_to_end, sum_by
from industrial_sae.support.types import Floats, Integers

LEAST_FREEDOM = 1e-3
DISTRICT_LEVEL = 2  # of a hierarchy of areas, below the region and the provinces


class Pull(NamedTuple):
    """Sampled units, as one part of the model saw them."""

    units: Integers
    precision: Floats
    ratio: Floats  # to the fitted value


class NodeVariances(NamedTuple):
    """One fitted hierarchy, by node."""

    tree: Hierarchy
    credibility: Floats
    variance: Floats  # beyond what it inherits
    whole_variance: Floats


def first_order_moves(
    survey: Survey,
    rates: NodeVariances,
    areas: NodeVariances,
    area_of_cell: Integers,
    answers: Pull,
    predicted: Floats,
) -> Floats:
    """How ``predicted[C]`` moves by district, in the unit's activity and others. [2, unit, D]"""
    layout, path = survey.layout, areas.tree.path[:, area_of_cell]
    near, beyond = moves = np.zeros((2, len(answers.units), len(layout.districts)))
    cell, subclass = survey.sample.cell[answers.units], survey.sample_subclass[answers.units]
    of_rate = rates.whole_variance[rates.tree.leaves][subclass]
    leverage = answers.precision * np.maximum(of_rate, areas.whole_variance[path[-1, cell]])
    pull = answers.precision * (1 - answers.ratio) / np.maximum(1 - leverage, LEAST_FREEDOM)

    row, sibling = end_to_end(layout.cell_start[subclass], layout.cell_start[subclass + 1])
    near[row, layout.cell_district[sibling]] += (
        np.maximum(pull * of_rate, -1)[row] * predicted[sibling]
    )
    # A node passes on to its parent the share that its own credibility leaves.
    home = np.arange(len(cell)), layout.cell_district[cell]
    for level in range(len(path) - 1, DISTRICT_LEVEL - 1, -1):
        node, into = path[level, cell], beyond if level == DISTRICT_LEVEL else near
        below = sum_by(path[level], predicted, len(areas.variance))[node]
        into[home] += np.maximum(pull * areas.variance[node], -1) * below
        predicted = predicted * (1 - areas.credibility[path[level]])
        pull = pull * (1 - areas.credibility[node])
    return moves
