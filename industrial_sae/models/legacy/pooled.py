"""The plain pooled model, fitted to the valid small units of all activities together.

    y = x * size(class) * rate(subclass) * area(cell) * (1 + e),    var(e) = dispersion(class) / x

Rates are shrunk along the activity tree. The area factor is shrunk from the province through the
district, which is common to all activities, and the district's division down to the cell. A
variable with losses is the difference of two such models: of its gains, and of its losses.

Each node's positive mean is shrunk towards its parent, by its credibility. A node's true mean is
its parent's times 1 + a, where var(a) = tau2 for each level. Variances and precisions are all
relative, so nothing depends on the unit of the values.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Survey, Units
from industrial_sae.survey.hierarchies import (
    Hierarchy,
    NodeErrors,
    area_hierarchy,
    factor_variance,
    hierarchy,
    rate_hierarchy,
)
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import LARGE, SMALL
from industrial_sae.survey.predictor import Predictor
from industrial_sae.survey.sizes import POOLED_CLASS, POOLED_CLASSES
from industrial_sae.survey.sums import Sums

# Before any data, tau2 is half-normal with this scale: siblings may well differ by a half.
PRIOR_SCALE = 0.25
SCORING_STEPS = 4
LEAST_VALUE = 1e-12  # of the parent's: values are divided by


class Shrunk(NamedTuple):
    """The mean, credibility, shrunk value and error of each node of a fitted hierarchy."""

    mean: Floats  # [node] of the data below it
    credibility: Floats  # [node]
    value: Floats  # [node] the parent's value, moved towards the mean by the credibility
    variance: Floats  # [node] of the value's relative error, beyond what it inherits
    tau2: Floats  # [level]
    whole_variance: Floats  # [node] with what it inherits
    precision: Floats  # [node] of the mean

    def times(self, scale: float) -> "Shrunk":
        """Return the same hierarchy in another unit."""
        return self._replace(mean=self.mean * scale, value=self.value * scale)

    def differ(self, leaves: slice, errors: float) -> bool:
        """Say whether the leaves' chi-square is so many standard deviations above its mean."""
        precision = self.precision[leaves]
        squares = (precision * (self.mean[leaves] / self.mean[0] - 1) ** 2).sum()
        count = np.count_nonzero(precision)
        return bool(squares >= count + errors * np.sqrt(2 * count))

    @property
    def errors(self) -> NodeErrors:
        """The nodes' credibilities and variances, which are all that a total's error needs."""
        return NodeErrors(self.credibility, self.variance)


def shrink(tree: Hierarchy, leaf: Integers, values: Floats, precision: Floats) -> Shrunk:
    """Shrink the observations' means down a hierarchy.

    Each observation has a leaf, a value and a relative precision. Some value must be positive.
    """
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
    """Work out the parents' means and precisions from their children's."""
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
    """Return the REML score and information of tau2, from each family of siblings."""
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
    """Return the mean of a normal that is truncated at zero.

    So a variance that few groups cannot show is not taken for zero.
    """
    z = mean / deviation
    if z < -20:
        return -deviation / z
    density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return mean + deviation * density / (math.erfc(-z / math.sqrt(2)) / 2)


FACTORS = ("size", "rate", "area")
SIZE, RATE, AREA = range(3)
LEAST_SQUARE = 1e-20  # against division by zero when the model fits exactly


def mean_squares(tree: Hierarchy, leaf: Integers, squares: Floats) -> Floats:
    """Return each leaf's mean square, shrunk since squares of skewed values say little singly."""
    spread = max(squares.var() / squares.mean() ** 2, 2.0)  # 2 for normal errors
    return shrink(tree, leaf, squares, np.full(len(leaf), 1 / spread)).value[tree.leaves]


def normalised(factors: Sequence[Shrunk]) -> list[Shrunk]:
    """Rescale the factors so that the rates carry the unit, and the others are 1 at their root."""
    size, area = factors[SIZE].value[0], factors[AREA].value[0]
    return list(map(Shrunk.times, factors, (1 / size, size * area, 1 / area)))


ROUNDS = 3
LEAST_SHARE = 1e-3  # against division by zero when the model fits exactly


@dataclass(frozen=True)
class PooledPartFit:
    """The model of a variable's gains (sign 1) or of its losses (sign -1)."""

    sign: int
    factors: list[Shrunk]
    size: Floats  # [size class]
    by_cell: Floats  # [C] rate * area
    precision: float  # relative, of the overall mean
    left_out: Floats  # [valid unit] its prediction from the others, over its fitted value
    freedom: Floats  # [valid unit] 1 - leverage


@dataclass(frozen=True)
class PooledFit:
    """The model of one variable, with what the leave-one-out forecast and the tables need."""

    parts: list[PooledPartFit]
    dispersion: Floats  # [size class]
    bias: float  # the sample's summed residuals, over the size of its fitted values


def pooled_trees(layout: Layout) -> list[Hierarchy]:
    """Return the hierarchies of the size classes, the rates and the area factors."""
    tree = layout.activity_tree
    return [hierarchy(POOLED_CLASSES), rate_hierarchy(tree), area_hierarchy(layout, tree)]


def fit_pooled(survey: Survey, trees: list[Hierarchy], variable: int) -> PooledFit:
    """Fit gains and losses to the valid small units, and measure their scatter."""
    sample = survey.sample
    valid = sample.valid[variable] & ~sample.large
    y, x = sample.values[variable, valid], sample.x[valid]
    leaves = [POOLED_CLASS[sample.size[valid]], survey.sample_subclass[valid], sample.cell[valid]]
    parts = [
        _fit_part(survey.layout, trees, leaves, x, np.maximum(sign * y, 0), sign)
        for sign in (1, -1)
        if (sign * y > 0).any()
    ]
    if not parts:
        return PooledFit(parts, np.zeros(POOLED_CLASSES), 0.0)

    fitted = np.stack([p.sign * x * p.size[leaves[SIZE]] * p.by_cell[leaves[AREA]] for p in parts])
    residual, scale = y - fitted.sum(axis=0), np.abs(fitted).sum(axis=0)
    freedom = np.mean([part.freedom for part in parts], axis=0)
    dispersion = _dispersion(trees[SIZE], leaves[SIZE], x, residual / scale, freedom)

    # An extreme value raises its own fitted value, and so hides itself. Predicting each unit
    # from the others shows how much wider the errors of a total really are.
    missed = y - (fitted * np.stack([part.left_out for part in parts])).sum(axis=0)
    expected = (dispersion[leaves[SIZE]] * scale**2 / x).sum()
    widening = max(1.0, (missed**2 * freedom).sum() / expected)
    degrees = max(freedom.sum(), 3.0)
    widening *= degrees / (degrees - 2)  # the variance of Student's t
    return PooledFit(parts, dispersion * widening, residual.sum() / scale.sum())


def _dispersion(
    sizes: Hierarchy, size: Integers, x: Floats, relative_residual: Floats, freedom: Floats
) -> Floats:
    squares = x * np.maximum(relative_residual**2 / freedom, LEAST_SQUARE)
    return mean_squares(sizes, size, squares)


def _fit_part(
    layout: Layout, trees: list[Hierarchy], leaves: list[Integers], x: Floats, y: Floats, sign: int
) -> PooledPartFit:
    """Fit one part by backfitting: each factor in turn, on the values divided by the other two."""
    rate = y.sum() / x.sum()
    of_unit = [np.full(len(y), start) for start in (1.0, rate, 1.0)]
    ratio, freedom = y / x / rate, np.ones(len(y))
    factors: dict[int, Shrunk] = {}
    for _ in range(ROUNDS):
        dispersion = _dispersion(trees[SIZE], leaves[SIZE], x, ratio - 1, freedom)
        precision = x / dispersion[leaves[SIZE]]
        left_out, freedom = np.ones((2, len(y)))
        for which in (RATE, SIZE, AREA):
            node, values = trees[which].leaves.start + leaves[which], ratio * of_unit[which]
            factor = factors[which] = shrink(trees[which], leaves[which], values, precision)
            of_unit[which] = factor.value[node]
            ratio = values / of_unit[which]
            leverage = np.minimum(precision * factor.whole_variance[node], 1 - LEAST_SHARE)
            left_out *= np.maximum(1 - leverage * ratio, 0) / (1 - leverage)
            freedom *= 1 - leverage

    scaled = normalised([factors[which] for which in (SIZE, RATE, AREA)])
    size, rates, area = (f.value[tree.leaves] for f, tree in zip(scaled, trees, strict=True))
    by_cell = rates[layout.cell_subclass] * area
    return PooledPartFit(sign, scaled, size, by_cell, precision.sum(), left_out, freedom)


class PooledPart(NamedTuple):
    """The parameters of a variable's gains (sign 1) or of its losses (sign -1)."""

    sign: int
    size: Floats  # [size class]
    by_cell: Floats  # [C] rate times area factor
    rate_errors: NodeErrors
    area_errors: NodeErrors
    precision: float  # relative, of the overall mean


@dataclass(frozen=True)
class PooledModel(Predictor):
    """One variable's pooled model, which predicts the small units.

    Large non-respondents keep their ratio model, and its error.
    """

    layout: Layout
    parts: list[PooledPart]
    dispersion: Floats  # [size class]
    bias: float  # the sample's summed residuals, over the size of its fitted values
    of_large: Predictor

    @classmethod
    def of(cls, layout: Layout, fit: PooledFit, of_large: Predictor) -> "PooledModel":
        """Take from a fit the parameters that a run keeps."""
        parts = [
            PooledPart(
                part.sign,
                part.size,
                part.by_cell,
                part.factors[RATE].errors,
                part.factors[AREA].errors,
                part.precision,
            )
            for part in fit.parts
        ]
        return cls(layout, parts, fit.dispersion, fit.bias, of_large)

    def predict(self, units: Units) -> Floats:
        small = (self._per_x(units) * units.x).sum(axis=0)
        return np.where(units.stratum == LARGE, self.of_large.predict(units), small)

    def bias_of(self, units: Units) -> Floats:
        """Return what the sample's residuals say should be added to each entry's prediction."""
        return self.bias * np.abs(self._per_x(units)).sum(axis=0) * units.x

    def error_terms(self, units: Units, weight: Floats, sums: Sums) -> Floats:
        """Return g1 from the area factors, g2 from the rates and g4 from the units.

        The model has no g3, and its bias is not among the terms.
        """
        per_x, trees = self._per_x(units), self.layout.derived(pooled_trees)
        amounts, terms = per_x * (weight * units.x), np.zeros((4, sums.rows))
        subclass = self.layout.cell_subclass[units.cell]
        of_areas = [part.area_errors for part in self.parts]
        of_rates = [part.rate_errors for part in self.parts]
        terms[0] = factor_variance(trees[AREA], units.cell, of_areas, amounts, sums).sum(axis=0)
        terms[1] = factor_variance(trees[RATE], subclass, of_rates, amounts, sums).sum(axis=0)
        # Both hierarchies count the error of the overall mean.
        for part, total in zip(self.parts, sums.add_up(amounts), strict=True):
            terms[0] -= total**2 / part.precision
        terms[0] = np.maximum(terms[0], 0)
        variance = self.dispersion[POOLED_CLASS[units.size]] * np.abs(per_x).sum(axis=0) ** 2
        terms[3] = sums.add_up(weight**2 * units.x * variance)
        large = np.flatnonzero(units.stratum == LARGE)
        return terms + self.of_large.error_terms(units.take(large), weight[large], sums.of(large))

    def _per_x(self, units: Units) -> Floats:
        """Return each entry's gains and losses per unit of x, or 0 if it is large. [part, entry]"""
        size, is_small = POOLED_CLASS[units.size], units.stratum == SMALL
        rates = [part.sign * part.by_cell[units.cell] * part.size[size] for part in self.parts]
        return np.reshape(rates, (len(self.parts), len(size))) * is_small


@dataclass(frozen=True)
class WithoutBias(Predictor):
    """The pooled model moved by the bias in its residuals, from which its error is measured."""

    model: PooledModel

    def predict(self, units: Units) -> Floats:
        return self.model.predict(units) + self.model.bias_of(units)

    def error_terms(self, units: Units, weight: Floats, sums: Sums) -> Floats:
        return self.model.error_terms(units, weight, sums)
