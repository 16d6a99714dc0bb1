"""The two ways in which the model borrows strength: along the size classes, and down a hierarchy.

Whittaker's graduation of a mean along the size classes: each band leans on its neighbours.

    minimise  sum(weight (value - mean[class])^2) + NEIGHBOURS sum((mean[band] - mean[next])^2)

A group other than the ordinary one also leans, by one unit's worth in all, on the ordinary group's
mean in the same band, or on a given prior.

Jewell's hierarchical credibility: each node's mean is shrunk towards its parent's value.
A node's true value is its parent's times 1 + a, with one variance tau2 of a for a level or for
several. Variances and precisions are all relative, so nothing depends on the unit of the values.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.hierarchies import Hierarchy, NodeErrors
from industrial_sae.survey.sizes import BANDS, MODEL_CLASSES


def _differences(pairs: Iterable[tuple[int, int]]) -> Floats:
    """The matrix of the sum of these pairs' squared differences."""
    matrix = np.zeros((MODEL_CLASSES, MODEL_CLASSES))
    for pair in pairs:
        matrix[np.ix_(pair, pair)] += [[1, -1], [-1, 1]]
    return matrix


NEXT_BAND = _differences((at - 1, at) for at in range(MODEL_CLASSES) if at % BANDS)
SAME_BAND = _differences((at % BANDS, at) for at in range(BANDS, MODEL_CLASSES)) / BANDS
OTHER_GROUPS = (np.arange(MODEL_CLASSES) >= BANDS) / BANDS
TO_PRIOR = np.diag(OTHER_GROUPS)


class Graduated(NamedTuple):
    """By size class."""

    mean: Floats
    weight: Floats  # of its own answers
    sums: Floats  # and their weighted sum
    response: Floats  # [class, class] of the means to one more unit of a class's weighted sum

    @property
    def leverage(self) -> Floats:
        """The say of a weight of 1 in its own class's mean."""
        return self.response.diagonal()


def graduated(
    size: Integers, weight: Floats, values: Floats | Flags, prior: float | None = None
) -> Graduated:
    """The smoothed weighted means of the answers' ``values``."""
    weights, sums = np.zeros((2, MODEL_CLASSES))
    _add_by_class(size, weight, np.asarray(values, np.float64), weights, sums)
    leans_on_prior = prior is not None and weights[:BANDS].any()
    response = constants.NEIGHBOURS * NEXT_BAND + (TO_PRIOR if leans_on_prior else SAME_BAND)
    _invert_with(weights, response)
    target = sums + prior * OTHER_GROUPS if prior and leans_on_prior else sums
    return Graduated(response @ target, weights, sums, response)


@kernel
def _add_by_class(
    size: Integers, weight: Floats, values: Floats, weights: Floats, sums: Floats
) -> None:
    for unit in range(len(size)):
        weights[np.uint64(size[unit])] += weight[unit]
        sums[np.uint64(size[unit])] += weight[unit] * values[unit]


@kernel
def _invert_with(diagonal: Floats, matrix: Floats) -> None:
    """Add to the diagonal, and invert in place by Gauss-Jordan. Most entries are zeros to skip."""
    for at in range(len(matrix)):
        matrix[at, at] += diagonal[at]
    for at in range(len(matrix)):
        pivot, scale = matrix[at].copy(), 1 / matrix[at, at]
        pivot[at] = 1.0
        for row in range(len(matrix)):
            times = -scale if row == at else matrix[row, at] * scale
            if times:
                matrix[row, at] = 0.0
                for column in range(len(pivot)):
                    matrix[row, column] = matrix[row, column] * (row != at) - times * pivot[column]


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
