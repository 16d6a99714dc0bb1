"""How far the errors of two variables' totals go together, from the units that answered both."""

import numpy as np

from industrial_sae.estimation.predictor import Residuals, Spread
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats


def residual_correlation(first: Residuals, second: Residuals) -> tuple[float, int]:
    """Among the units in both, each weighing as it does in a total; and how many those are."""
    position = np.full(max(first.members.max(initial=0), second.members.max(initial=0)) + 1, -1)
    position[second.members] = np.arange(len(second.members))
    in_first = np.flatnonzero(position[first.members] >= 0)
    in_second, count = position[first.members[in_first]], len(in_first)
    pair = np.stack([first.standardised[in_first], second.standardised[in_second]])
    moments = np.einsum(
        "au,bu,u->ab", pair, pair, first.weight[in_first] * second.weight[in_second]
    )
    correlation = float(divide(moments[0, 1], np.sqrt(moments[0, 0] * moments[1, 1])))
    # One pair is always on a line, and a few nearly so.
    return correlation * max(count - 1, 0) / (count + 1), count


def row_correlation(first: Spread, second: Spread) -> Floats:
    """The correlation of two variables' errors by row; lower where a unit answered only one."""
    pairs = zip(first.residuals, second.residuals, strict=True)
    of_units = np.array([[residual_correlation(*pair)[0]] for pair in pairs])
    a, b = first.deviation, second.deviation
    shared, of_first, of_second = first.sums.add_up(
        np.stack([of_units * a * b, a * a, b * b]).sum(axis=1)
    )
    return divide(shared, np.sqrt(of_first * of_second))
