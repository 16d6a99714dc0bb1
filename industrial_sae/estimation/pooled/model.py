"""The plain pooled model, fitted to the valid small units of all activities together.

    y = x * size(class) * rate(subclass) * area(cell) * (1 + e),    var(e) = dispersion(class) / x

Rates are shrunk along the activity tree. The area factor is shrunk from the province through the
district, which is common to all activities, and the district's division down to the cell. A
variable with losses is the difference of two such models: of its gains, and of its losses.
"""

from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.data.sizes import POOLED_CLASS, POOLED_CLASSES
from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.hierarchies import (
    Hierarchy,
    area_hierarchy,
    hierarchy,
    rate_hierarchy,
)
from industrial_sae.estimation.pooled.credibility import Shrunk, shrink
from industrial_sae.estimation.pooled.factors import (
    AREA,
    LEAST_SQUARE,
    RATE,
    SIZE,
    mean_squares,
    normalised,
)
from industrial_sae.support.types import Floats, Integers

ROUNDS = 3
LEAST_SHARE = 1e-3  # against division by zero when the model fits exactly


@dataclass(frozen=True)
class Part:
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

    parts: list[Part]
    dispersion: Floats  # [size class]
    bias: float  # the sample's summed residuals, over the size of its fitted values


def pooled_trees(layout: Layout) -> list[Hierarchy]:
    """The hierarchies of the size classes, the rates and the area factors."""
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
) -> Part:
    """Backfitting: each factor in turn, on the values divided by the other two."""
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
    return Part(sign, scaled, size, by_cell, precision.sum(), left_out, freedom)
