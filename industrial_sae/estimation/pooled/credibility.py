"""Positive means shrunk down a hierarchy: each node towards its parent, by its credibility.

A node's true mean is its parent's times 1 + a, where var(a) = tau2 for each level. Variances and
precisions are all relative, so nothing depends on the unit of the values.
"""

import math
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.hierarchies import Hierarchy, NodeErrors
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers

# Before any data, tau2 is half-normal with this scale: siblings may well differ by a half.
PRIOR_SCALE = 0.25
SCORING_STEPS = 4
LEAST_VALUE = 1e-12  # of the parent's: values are divided by


class Shrunk(NamedTuple):
    """A fitted hierarchy."""

    mean: Floats  # [node] of the data below it
    credibility: Floats  # [node]
    value: Floats  # [node] the parent's value, moved towards the mean by the credibility
    variance: Floats  # [node] of the value's relative error, beyond what it inherits
    tau2: Floats  # [level]
    whole_variance: Floats  # [node] with what it inherits
    precision: Floats  # [node] of the mean

    def times(self, scale: float) -> "Shrunk":
        """The same hierarchy in another unit."""
        return self._replace(mean=self.mean * scale, value=self.value * scale)

    def differ(self, leaves: slice, errors: float) -> bool:
        """Whether the leaves' chi-square is so many standard deviations above its mean."""
        precision = self.precision[leaves]
        squares = (precision * (self.mean[leaves] / self.mean[0] - 1) ** 2).sum()
        count = np.count_nonzero(precision)
        return bool(squares >= count + errors * np.sqrt(2 * count))

    @property
    def errors(self) -> NodeErrors:
        """All that the error of a total needs."""
        return NodeErrors(self.credibility, self.variance)


def shrink(tree: Hierarchy, leaf: Integers, values: Floats, precision: Floats) -> Shrunk:
    """Each observation has a leaf, a value and a relative precision. Some value is positive."""
    mean, credibility, value, variance, whole, total = np.zeros((6, len(tree.parent)))
    shrunk = Shrunk(mean, credibility, value, variance, np.zeros(len(tree.path)), whole, total)
    _shrink(tree, leaf, values, precision, shrunk)
    return shrunk


@kernel
def _shrink(
    tree: Hierarchy, leaf: Integers, values: Floats, weights: Floats, shrunk: Shrunk
) -> None:
    _, parent, start = tree
    mean, credibility, value, variance, tau2, whole, precision = shrunk
    for unit in range(len(leaf)):
        node = start[-2] + leaf[unit]
        precision[node] += weights[unit]
        mean[node] += (values[unit] - mean[node]) * (weights[unit] / precision[node])
    for level in range(len(tau2) - 1, 0, -1):
        estimate = information = 0.0
        for _ in range(SCORING_STEPS):
            at = max(estimate, 0.0)
            _gather(tree, level, at, shrunk)
            score, information = _score(tree, level, at, shrunk)
            estimate = (at * information + score) / (information + PRIOR_SCALE**-2)
        tau2[level] = _mean_above_zero(estimate, (information + PRIOR_SCALE**-2) ** -0.5)
        _gather(tree, level, tau2[level], shrunk)

    credibility[0], value[0] = 1.0, mean[0]
    variance[0] = whole[0] = 1 / precision[0]
    for level in range(1, len(tau2)):
        for node in range(start[level], start[level + 1]):
            above, odds = value[parent[node]], tau2[level] * precision[node]
            credibility[node] = odds / (1 + odds)
            value[node] = max(above + credibility[node] * (mean[node] - above), LEAST_VALUE * above)
            variance[node] = tau2[level] / (1 + odds)
            whole[node] = variance[node] + (1 - credibility[node]) ** 2 * whole[parent[node]]


@kernel
def _gather(tree: Hierarchy, level: int, tau2: float, shrunk: Shrunk) -> None:
    """The parents' means and precisions, from their children's."""
    parent, start, precision, mean = tree.parent, tree.start, shrunk.precision, shrunk.mean
    for node in range(start[level - 1], start[level]):
        precision[node] = mean[node] = 0.0
    for node in range(start[level], start[level + 1]):
        if precision[node] > 0:
            above, weight = parent[node], precision[node] / (1 + tau2 * precision[node])
            precision[above] += weight
            mean[above] += (mean[node] - mean[above]) * (weight / precision[above])


@kernel
def _score(tree: Hierarchy, level: int, tau2: float, shrunk: Shrunk) -> tuple[float, float]:
    """The REML score and information of tau2, from each family of siblings."""
    parent, start, precision, mean = tree.parent, tree.start, shrunk.precision, shrunk.mean
    squares = shrunk.variance  # free until the way down
    score = information = 0.0
    for node in range(start[level - 1], start[level]):
        squares[node] = 0.0
    for node in range(start[level], start[level + 1]):
        above = parent[node]
        if precision[node] > 0 and mean[above] > 0:
            weight = precision[node] / (1 + tau2 * precision[node])
            share = weight / precision[above]
            score += (weight * (mean[node] / mean[above] - 1)) ** 2 - weight * (1 - share)
            information += weight**2 * (1 - 2 * share)
            squares[above] += weight * share
    for node in range(start[level - 1], start[level]):
        information += squares[node] ** 2
    return score / 2, max(information, 0.0) / 2


@kernel
def _mean_above_zero(mean: float, deviation: float) -> float:
    """Of a normal cut at zero: a variance that few groups cannot show is not taken for zero."""
    z = mean / deviation
    if z < -20:
        return -deviation / z
    density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return mean + deviation * density / (math.erfc(-z / math.sqrt(2)) / 2)
