"""What the models across activities share: a size factor, a rate and an area factor, each shrunk.

A node's own error passes to each leaf below it, damped by 1 - credibility at each step. The
errors of different nodes are independent, so a total's variance is a sum of squares over nodes.
"""

from collections.abc import Sequence

import numpy as np

from industrial_sae.estimation.data.activity_tree import ActivityTree
from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.pooled.credibility import (
    Hierarchy,
    NodeErrors,
    Shrunk,
    hierarchy,
    shrink,
)
from industrial_sae.support.types import Floats, Integers

FACTORS = ("size", "rate", "area")
SIZE, RATE, AREA = range(3)
LEAST_SQUARE = 1e-20  # against division by zero when the model fits exactly


def rate_hierarchy(tree: ActivityTree) -> Hierarchy:
    """From all activities, through ever longer codes, to the subclass."""
    return hierarchy(len(tree.chain), *tree.chain.T[-2:0:-1])


def area_hierarchy(layout: Layout, tree: ActivityTree) -> Hierarchy:
    """From the region, through the province, the district and its division, to the cell."""
    division = tree.chain[layout.cell_subclass, -2]
    return hierarchy(layout.cells, layout.cell_province, layout.cell_district, division)


def mean_squares(tree: Hierarchy, leaf: Integers, squares: Floats) -> Floats:
    """Each leaf's mean square. It is shrunk too: squares of skewed values say little one by one."""
    spread = max(squares.var() / squares.mean() ** 2, 2.0)  # 2 for normal errors
    return shrink(tree, leaf, squares, np.full(len(leaf), 1 / spread)).value[tree.leaves]


def normalised(factors: Sequence[Shrunk]) -> list[Shrunk]:
    """The rates alone carry the unit; the other two factors are 1 at their root."""
    size, area = factors[SIZE].value[0], factors[AREA].value[0]
    return list(map(Shrunk.times, factors, (1 / size, size * area, 1 / area)))


def factor_variance(
    tree: Hierarchy, leaf: Integers, factors: Sequence[NodeErrors], amounts: Floats, sums: Sums
) -> Floats:
    """Each row's variance from one factor's errors, in each part of ``amounts[part, entry]``."""
    order = np.argsort(tree.path[-2, leaf] * tree.path.shape[1] + leaf, kind="stable")
    nodes = tree.path.take(leaf[order], axis=1)
    ordered = sums.of(order)
    variance = np.zeros(sums.rows)
    for factor, amount in zip(factors, amounts, strict=True):
        variance += ordered.variance(nodes, factor.loads(nodes, amount[order])).sum(axis=0)
    return variance
