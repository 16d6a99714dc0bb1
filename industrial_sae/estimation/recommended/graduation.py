"""Whittaker's graduation of a mean along the size classes: each band leans on its neighbours.

    minimise  sum(weight (value - mean[class])^2) + NEIGHBOURS sum((mean[band] - mean[next])^2)

A group other than the ordinary one also leans, by one unit's worth in all, on the ordinary group's
mean in the same band, or on a given prior.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.sizes import BANDS, MODEL_CLASSES
from industrial_sae.estimation.recommended import constants
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers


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
