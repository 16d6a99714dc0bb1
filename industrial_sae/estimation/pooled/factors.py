"""What the pooled and the first robust model share: a size factor, a rate and an area factor."""

from collections.abc import Sequence

import numpy as np

from industrial_sae.estimation.hierarchies import Hierarchy
from industrial_sae.estimation.pooled.credibility import Shrunk, shrink
from industrial_sae.support.types import Floats, Integers

FACTORS = ("size", "rate", "area")
SIZE, RATE, AREA = range(3)
LEAST_SQUARE = 1e-20  # against division by zero when the model fits exactly


def mean_squares(tree: Hierarchy, leaf: Integers, squares: Floats) -> Floats:
    """Each leaf's mean square. It is shrunk too: squares of skewed values say little one by one."""
    spread = max(squares.var() / squares.mean() ** 2, 2.0)  # 2 for normal errors
    return shrink(tree, leaf, squares, np.full(len(leaf), 1 / spread)).value[tree.leaves]


def normalised(factors: Sequence[Shrunk]) -> list[Shrunk]:
    """The rates alone carry the unit; the other two factors are 1 at their root."""
    size, area = factors[SIZE].value[0], factors[AREA].value[0]
    return list(map(Shrunk.times, factors, (1 / size, size * area, 1 / area)))
