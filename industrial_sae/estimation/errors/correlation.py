"""How far the errors of two variables' totals go together, from the units that answered both."""

import numpy as np

from industrial_sae.estimation.predictor import Residuals, Spread
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats

FEWEST = 5  # pairs of residuals
FURTHEST = 0.01  # the share of the values other than 0 that are cut back, so that no giant decides


def residual_correlation(first: Residuals, second: Residuals) -> float:
    """Among the units in both. Each weighs as it does in a total, and too few pairs give 0."""
    _, in_first, in_second = np.intersect1d(
        first.members, second.members, assume_unique=True, return_indices=True
    )
    weight = first.weight[in_first] * second.weight[in_second]
    both = np.flatnonzero(weight)
    if len(both) < FEWEST:
        return 0.0
    pair = np.stack([first.standardised[in_first[both]], second.standardised[in_second[both]]])
    size = np.abs(pair).max(axis=0)
    cut = FURTHEST * (1 - first.zeros) * (1 - second.zeros)
    pair *= np.minimum(divide(np.quantile(size, 1 - cut), size, 1), 1)
    moments = np.einsum("au,bu,u->ab", pair, pair, weight[both])
    correlation = float(divide(moments[0, 1], np.sqrt(moments[0, 0] * moments[1, 1])))
    return correlation * len(both) / (len(both) + 1)


def row_correlation(first: Spread, second: Spread) -> Floats:
    """Of two variables' errors, in each row. It is lower where a unit answered one of the two only."""
    pairs = zip(first.residuals, second.residuals, strict=True)
    of_units = np.array([[residual_correlation(*pair)] for pair in pairs])
    a, b = first.deviation, second.deviation
    shared, of_first, of_second = first.sums.add_up(
        np.stack([of_units * a * b, a * a, b * b]).sum(axis=1)
    )
    return divide(shared, np.sqrt(of_first * of_second))
