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
    weights = np.bincount(size, weight, MODEL_CLASSES).astype(np.float64)
    sums = np.bincount(size, weight * values, MODEL_CLASSES).astype(np.float64)
    target = sums
    if prior is None or not weights[:BANDS].any():
        matrix = np.diag(weights) + SAME_BAND
    else:
        matrix, target = np.diag(weights + OTHER_GROUPS), sums + prior * OTHER_GROUPS
    response = np.linalg.inv(matrix + constants.NEIGHBOURS * NEXT_BAND).astype(np.float64)
    return Graduated(response @ target, weights, sums, response)
