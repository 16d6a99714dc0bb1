"""Jewell's hierarchical credibility: each node's mean is shrunk towards its parent's value.

A node's true value is its parent's times 1 + a, with one variance tau2 of a for a level or for
several. Variances and precisions are all relative, so nothing depends on the unit of the values.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.hierarchies import Hierarchy, NodeErrors
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers

FASTER = 1.5  # how the step of tau2 grows while it keeps its direction; the solution is the same


class Nodes(NamedTuple):
    """A fitted hierarchy, by node."""

    precision: Floats  # of the mean of the answers below it
    weighted_sum: Floats  # that mean times its precision
    credibility: Floats
    value: Floats  # the parent's, moved towards the mean by the credibility
    variance: Floats  # of the value's relative error, beyond what it inherits
    whole_variance: Floats  # with what it inherits

    @property
    def factor(self) -> Floats:
        """Each value over the root's."""
        return self.value / self.value[0]

    @property
    def errors(self) -> NodeErrors:
        """All that the error of a total needs."""
        return NodeErrors(self.credibility, self.variance)


class Shrinking:
    """One hierarchy, whose variances are settled a step at a time while the values change.

    The first ``own_levels`` below the root have a variance each, and the others share one.
    """

    def __init__(self, tree: Hierarchy, leaf: Integers, own_levels: int) -> None:
        self.tree, self.node = tree, tree.leaves.start + leaf
        self._variance_of = np.minimum(np.arange(len(tree.path)) - 1, own_levels)
        self.tau2, self._prior, self._step = np.zeros((3, own_levels + 1))
        self._pace = np.ones(own_levels + 1)
        self.nodes = Nodes(*np.zeros((6, len(tree.parent))))

    def refit(self, values: Floats, precision: Floats, prior: float | Floats) -> Floats:
        """Shrink these values, and move each tau2 towards its estimate. Gives each factor."""
        self._prior[:] = prior
        if not self.tau2[0]:
            self.tau2[:] = prior
        by_level = np.zeros((2, len(self._variance_of)))
        tau2 = self.tau2[self._variance_of]
        _shrink(self.tree, self.node, values, precision, tau2, self.nodes, by_level)
        _move_variances(self._variance_of, by_level, self._prior, self.tau2, self._step, self._pace)
        return self.nodes.factor[self.node]


@kernel
def _move_variances(
    variance_of: Integers,
    by_level: Floats,
    prior: Floats,
    tau2: Floats,
    steps: Floats,
    pace: Floats,
) -> None:
    """One step of each tau2 in the log, at a pace that grows until the direction turns."""
    for at in range(len(tau2)):
        squares, degrees = prior[at], 1.0  # the prior counts as one sibling
        for level in range(1, len(variance_of)):
            if variance_of[level] == at:
                squares, degrees = squares + by_level[0, level], degrees + by_level[1, level]
        step = np.log(min(squares / degrees, 1.0) / tau2[at])
        slower, faster = min(pace[at], FASTER) / FASTER**2, min(pace[at] * FASTER, 1e6)
        pace[at], steps[at] = slower if step * steps[at] < 0 else faster, step
        tau2[at] = min(tau2[at] * np.exp(min(max(step * pace[at], -1.0), 1.0)), 1.0)


@kernel
def _shrink(
    tree: Hierarchy,
    leaf: Integers,
    values: Floats,
    weights: Floats,
    tau2: Floats,
    nodes: Nodes,
    by_level: Floats,
) -> None:
    """Up the tree and down again. ``by_level`` gets the squared effects and their freedom."""
    parent, start = tree.parent, tree.start
    precision, weighted_sum, credibility, value, variance, whole = nodes
    for node in range(len(parent)):
        precision[node] = weighted_sum[node] = 0.0
    for unit in range(len(leaf)):
        precision[leaf[unit]] += weights[unit]
        weighted_sum[leaf[unit]] += weights[unit] * values[unit]
    for level in range(len(tau2) - 1, 0, -1):
        for node in range(start[level], start[level + 1]):
            passed_on = 1 / (1 + tau2[level] * precision[node])
            credibility[node], variance[node] = 1 - passed_on, tau2[level] * passed_on
            precision[parent[node]] += passed_on * precision[node]
            weighted_sum[parent[node]] += passed_on * weighted_sum[node]
    credibility[0], value[0] = 1.0, weighted_sum[0] / precision[0]
    variance[0] = whole[0] = 1 / precision[0]
    for level in range(1, len(tau2)):
        squares = degrees = 0.0
        for node in range(start[level], start[level + 1]):
            above, inherited = parent[node], 1 - credibility[node]
            value[node] = max(
                inherited * value[above] + variance[node] * weighted_sum[node], 1e-12 * value[above]
            )
            whole[node] = variance[node] + inherited**2 * whole[above]
            squares += (2 * (value[node] - value[above]) / (value[node] + value[above])) ** 2
            degrees += credibility[node] * (1 - inherited * precision[node] * whole[above])
        by_level[0, level], by_level[1, level] = squares, degrees
