"""A weight as the slope of a regression, held to a prior where the data are few."""

import numpy as np

from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats

FEWEST = 10  # units that answered twice, for a growth and a power of their own
ROUNDS = 3
LIMITED = 0.02  # the share of the residuals that are cut back


def robust_slope(
    y: Floats, x: Floats, deviation: Floats, prior: tuple[float, float], cut: float
) -> tuple[float, Floats]:
    """Through the origin, with outliers cut back; and its residuals in standard deviations."""
    y, x, slope = y / deviation, x / deviation, prior[0]
    for _ in range(ROUNDS):
        residual = limited(y - slope * x, cut)
        variance = np.mean(residual**2) + np.finfo(float).eps
        # No single unit's own distance may decide.
        lever = limited(x, cut)
        information = (lever * x).sum() ** 2 / ((lever**2).sum() * variance + np.finfo(float).tiny)
        step = slope + divide((lever * residual).sum(), (lever * x).sum())
        slope = float((information * step + prior[0] * prior[1]) / (information + prior[1]))
    return slope, limited(y - slope * x, cut)


def limited(values: Floats, cut: float) -> Floats:
    """The values, with this share of those that are not zero cut back."""
    limit = np.quantile(np.abs(values[values != 0]), 1 - cut) if values.any() else 0
    return np.clip(values, -limit, limit)
