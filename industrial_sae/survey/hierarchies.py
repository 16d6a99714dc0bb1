"""The hierarchies of activities and areas, and how the errors of their nodes reach a total.

A node's own error passes to each leaf below it, damped by 1 - credibility at each step. The
errors of different nodes are independent, so a total's variance is a sum of squares over nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.layout import ActivityTree, Layout
from industrial_sae.survey.sums import Sums


class Hierarchy(NamedTuple):
    """A tree of activities, areas or sizes, with nodes numbered level by level from the root."""

    path: Integers  # [level, leaf] the leaf's node at each level
    parent: Integers  # [node]
    start: Integers  # [level + 1]

    @property
    def leaves(self) -> slice:
        """The nodes of the last level."""
        return slice(int(self.start[-2]), None)


class NodeErrors(NamedTuple):
    """How wrong each node's value may be, and how much of its parent's error it inherits."""

    credibility: Floats  # [node]
    variance: Floats  # [node] relative, beyond what it inherits

    def loads(self, nodes: Integers, amount: Floats) -> Floats:
        """Return the deviation that each node above an amount gives it. [level, entry]"""
        loads = np.sqrt(self.variance)[nodes]
        for level in reversed(range(len(nodes))):
            loads[level] *= amount
            amount = amount * (1 - self.credibility)[nodes[level]]
        return loads


def hierarchy(leaves: int, *levels: Integers) -> Hierarchy:
    """Build a tree from each leaf's group at each level between root and leaves, widest first."""
    groups = [np.zeros(leaves, np.int64)]
    for level in levels:
        width = int(level.max()) + 1
        groups.append(np.unique(groups[-1] * width + level, return_inverse=True)[1])
    groups.append(np.arange(leaves))
    start = np.cumsum([0, *(group.max() + 1 for group in groups)])
    path = np.stack(groups) + start[:-1, None]
    parent = np.zeros(start[-1], np.int64)
    parent[path[1:]] = path[:-1]
    return Hierarchy(path, parent, start)


def rate_hierarchy(tree: ActivityTree) -> Hierarchy:
    """Build the tree from all activities, through ever longer codes, to the subclass."""
    return hierarchy(len(tree.chain), *tree.chain.T[-2:0:-1])


def area_hierarchy(layout: Layout, tree: ActivityTree) -> Hierarchy:
    """Build the tree from the region, through province, district and division, to the cell."""
    division = tree.chain[layout.cell_subclass, -2]
    return hierarchy(layout.cells, layout.cell_province, layout.cell_district, division)


def factor_variance(
    tree: Hierarchy, leaf: Integers, factors: Sequence[NodeErrors], amounts: Floats, sums: Sums
) -> Floats:
    """Return each row's variance from a factor's errors, by part of ``amounts``. [part, row]"""
    order = np.argsort(tree.path[-2, leaf] * tree.path.shape[1] + leaf, kind="stable")
    nodes = tree.path.take(leaf[order], axis=1)
    ordered = sums.of(order)
    variance = np.zeros((len(amounts), sums.rows))
    for part, (factor, amount) in enumerate(zip(factors, amounts, strict=True)):
        variance[part] = ordered.variance(nodes, factor.loads(nodes, amount[order])).sum(axis=0)
    return variance


class Trees(NamedTuple):
    """The hierarchies of one stratum's rates and area factors."""

    rates: Hierarchy
    areas: Hierarchy
    area_of_cell: Integers  # [C] its leaf


def trees_of(layout: Layout) -> tuple[Trees, Trees]:
    """Build both strata's trees: small units' areas reach the cell, large ones' the district."""
    rates = rate_hierarchy(layout.activity_tree)
    districts = hierarchy(len(layout.districts), layout.district_province)
    return (
        Trees(rates, area_hierarchy(layout, layout.activity_tree), np.arange(layout.cells)),
        Trees(rates, districts, layout.cell_district),
    )
