"""The two ways in which the model borrows strength: along the size classes, and down a hierarchy.

Along the size classes it uses Whittaker's graduation, in which each band leans on its neighbours:

    minimise  sum(weight (value - mean[class])^2) + NEIGHBOURS sum((mean[band] - mean[next])^2)

A group other than the ordinary one also leans, by one unit's worth in all, on the ordinary group's
mean in the same band, or on a given prior.

Down a hierarchy it uses Jewell's credibility, which shrinks each node's mean towards its parent's
value. A node's true value is its parent's times 1 + a, with one variance tau2 of a for a level or
for several. Variances and precisions are all relative, so nothing depends on the values' unit.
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
    """Return the matrix of the sum of these pairs' squared differences."""
    matrix = np.zeros((MODEL_CLASSES, MODEL_CLASSES))
    for pair in pairs:
        matrix[np.ix_(pair, pair)] += [[1, -1], [-1, 1]]
    return matrix


NEXT_BAND = _differences((at - 1, at) for at in range(MODEL_CLASSES) if at % BANDS)
SAME_BAND = _differences((at % BANDS, at) for at in range(BANDS, MODEL_CLASSES)) / BANDS
OTHER_GROUPS = (np.arange(MODEL_CLASSES) >= BANDS) / BANDS
TO_PRIOR = np.diag(OTHER_GROUPS)


class Graduated(NamedTuple):
    """A mean that is smoothed along the size classes."""

    mean: Floats
    weight: Floats  # of each class's own answers
    sums: Floats  # and their weighted sum
    response: Floats  # [class, class] of the means to one more unit of a class's weighted sum

    @classmethod
    def empty(cls) -> "Graduated":
        """Return arrays of zeros for ``graduate`` to fill."""
        mean, weight, sums = np.zeros((3, MODEL_CLASSES))
        return cls(mean, weight, sums, np.zeros((MODEL_CLASSES, MODEL_CLASSES)))

    @property
    def leverage(self) -> Floats:
        """The leverage of a weight of 1 on its own class's mean."""
        return self.response.diagonal()


def graduated(size: Integers, weight: Floats, values: Floats | Flags) -> Graduated:
    """Return the smoothed weighted means of the answers' ``values``."""
    means = Graduated.empty()
    graduate(size, weight, np.asarray(values, np.float64), 0.0, constants.NEIGHBOURS, means)
    return means


@kernel
def graduate(
    size: Integers,
    weight: Floats,
    values: Floats,
    prior: float,
    neighbours: float,
    means: Graduated,
) -> None:
    """Smooth the weighted means of the answers' ``values`` into ``means``. A prior of 0 is none."""
    mean, weights, sums, response = means
    for at in range(MODEL_CLASSES):
        weights[at] = sums[at] = 0.0
    has_ordinary = False
    for unit in range(len(size)):
        weights[np.uint64(size[unit])] += weight[unit]
        sums[np.uint64(size[unit])] += weight[unit] * values[unit]
    for at in range(BANDS):
        has_ordinary = has_ordinary or weights[at] != 0
    prior = prior if has_ordinary else 0.0
    leaning = TO_PRIOR if prior else SAME_BAND
    for row in range(MODEL_CLASSES):
        for column in range(MODEL_CLASSES):
            response[row, column] = neighbours * NEXT_BAND[row, column] + leaning[row, column]
        response[row, row] += weights[row]
    _invert(response)
    for row in range(MODEL_CLASSES):
        mean[row] = 0.0
        for column in range(MODEL_CLASSES):
            mean[row] += response[row, column] * (sums[column] + prior * OTHER_GROUPS[column])


@kernel
def _invert(matrix: Floats) -> None:
    """Invert in place by Gauss-Jordan. Most entries are zeros to skip."""
    pivot = np.empty(MODEL_CLASSES)
    for at in range(MODEL_CLASSES - 1, -1, -1):  # the ordinary group, which all lean on, is last
        scale, matrix[at, at] = 1 / matrix[at, at], 1.0
        for column in range(MODEL_CLASSES):
            pivot[column] = scale * matrix[at, column]
        for row in range(MODEL_CLASSES):
            times = matrix[row, at]
            if times != 0:
                matrix[row, at] = 0.0
                for column in range(MODEL_CLASSES):
                    matrix[row, column] -= times * pivot[column]
        for column in range(MODEL_CLASSES):
            matrix[at, column] = pivot[column]


FASTER = 1.5  # how the step of tau2 grows while it keeps its direction; the solution is the same


class Nodes(NamedTuple):
    """The value, credibility and error of each node of a fitted hierarchy."""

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
        """The nodes' credibilities and variances, which are all that a total's error needs."""
        return NodeErrors(self.credibility, self.variance)


class Shrinkage(NamedTuple):
    """One hierarchy, whose variances are settled a step at a time while the values change."""

    tree: Hierarchy
    node: Integers  # [answer] its leaf
    variance_of: Integers  # [level] its position in tau2
    prior: Floats  # of each tau2
    tau2: Floats
    step: Floats  # the last one of each tau2, in its log
    pace: Floats
    nodes: Nodes

    @classmethod
    def start(cls, tree: Hierarchy, leaf: Integers, separate_levels: int) -> "Shrinkage":
        """Begin a fit in which the first levels below the root have a variance each.

        ``separate_levels`` counts those, and the other levels share one variance.
        """
        variance_of = np.minimum(np.arange(len(tree.path)) - 1, separate_levels)
        prior, tau2, step = np.zeros((3, separate_levels + 1))
        nodes = Nodes(*np.zeros((6, len(tree.parent))))
        return cls(
            tree,
            tree.leaves.start + leaf,
            variance_of,
            prior,
            tau2,
            step,
            np.ones(len(step)),
            nodes,
        )


@kernel
def shrink(fit: Shrinkage, values: Floats, precision: Floats) -> None:
    """Shrink these values of the answers, and move each tau2 towards its estimate."""
    if not fit.tau2[0]:
        for at in range(len(fit.tau2)):
            fit.tau2[at] = fit.prior[at]
    by_level = np.zeros((2, len(fit.variance_of)))
    _up_and_down(fit, values, precision, by_level)
    _move_variances(fit, by_level)


@kernel
def _move_variances(fit: Shrinkage, by_level: Floats) -> None:
    """Take one step of each tau2 in the log, at a pace that grows until the direction turns."""
    _, _, variance_of, prior, tau2, steps, pace, _ = fit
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
def _up_and_down(fit: Shrinkage, values: Floats, weights: Floats, by_level: Floats) -> None:
    """Go up the tree and down again. ``by_level`` gets the squared effects and their freedom."""
    parent, start, leaf, levels = fit.tree.parent, fit.tree.start, fit.node, len(fit.variance_of)
    precision, weighted_sum, credibility, value, variance, whole = fit.nodes
    for node in range(len(parent)):
        precision[node] = weighted_sum[node] = 0.0
    # Unsigned positions spare the test for a negative one at every step.
    for unit in range(len(leaf)):
        precision[np.uint64(leaf[unit])] += weights[unit]
        weighted_sum[np.uint64(leaf[unit])] += weights[unit] * values[unit]
    for level in range(levels - 1, 0, -1):
        tau2 = fit.tau2[fit.variance_of[level]]
        for node in range(np.uint64(start[level]), np.uint64(start[level + 1])):
            above, passed_on = np.uint64(parent[node]), 1 / (1 + tau2 * precision[node])
            credibility[node], variance[node] = 1 - passed_on, tau2 * passed_on
            precision[above] += passed_on * precision[node]
            weighted_sum[above] += passed_on * weighted_sum[node]
    credibility[0], value[0] = 1.0, weighted_sum[0] / precision[0]
    variance[0] = whole[0] = 1 / precision[0]
    for level in range(1, levels):
        squares = degrees = 0.0
        for node in range(np.uint64(start[level]), np.uint64(start[level + 1])):
            above, inherited = np.uint64(parent[node]), 1 - credibility[node]
            of_parent, its_variance = value[above], whole[above]
            shrunk = inherited * of_parent + variance[node] * weighted_sum[node]
            shrunk = max(shrunk, 1e-12 * of_parent)
            squares += (2 * (shrunk - of_parent) / (shrunk + of_parent)) ** 2
            degrees += credibility[node] * (1 - inherited * precision[node] * its_variance)
            value[node], whole[node] = shrunk, variance[node] + inherited**2 * its_variance
        by_level[0, level], by_level[1, level] = squares, degrees
