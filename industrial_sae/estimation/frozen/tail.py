"""The largest residuals, as a Pareto tail: what outliers add to a total, seen or not.

A share p of the standardised residuals pass the threshold, and of those a share exp(-depth) pass it
by more than scale (exp(index depth) - 1). A sum of n units reaches a depth of about log(n p).
"""

from dataclasses import dataclass

import numpy as np

from industrial_sae.support.types import Floats

HEAVIEST = 0.5  # the index from which variances are infinite: predictions go no further


@dataclass(frozen=True)
class Tail:
    """The tail on one side."""

    threshold: float
    share: float
    scale: float
    found_index: float
    count: float  # of the residuals behind it, allowing for their weights

    @property
    def index(self) -> float:
        """Hill's estimate, short of an infinite variance."""
        return min(self.found_index, HEAVIEST)

    def excess(self, index: float | None = None) -> float:
        """The mean over all units of what lies beyond the threshold."""
        index = self.index if index is None else index
        return self.share * self.scale * index / (1 - index)

    @property
    def excess_variance(self) -> float:
        """Of that estimate: from the share, and from the index."""
        return self.excess() ** 2 * (1 + 1 / (1 - self.index) ** 2) / self.count

    def depth(self, units: Floats, chance: float) -> Floats:
        """That which one of so many units passes with about this chance."""
        return np.log(np.maximum(units * (self.share / chance), 1))

    def variance(self, depth: Floats) -> Floats:
        """What the excess adds to a unit's variance, when cut at that depth."""
        slow, fast = max(1 - 2 * self.index, 1e-9), 1 - self.index
        first, second = -np.expm1(-fast * depth) / fast, -np.expm1(-slow * depth) / slow
        weight = self.share * self.scale * self.index
        return 2 * weight * (self.threshold * first + self.scale * (second - first))


def fit_tail(residual: Floats, weight: Floats, nonzero: int, cv: float) -> Tail | None:
    """Hill's estimate, each unit weighing as it does in a total. None for too few values."""
    count = int(min(2 * np.sqrt(nonzero), nonzero / 5))
    if count < 2:
        return None
    top = np.flatnonzero(residual >= np.partition(residual, -count - 1)[-count - 1])
    top = top[np.argsort(-residual[top], kind="stable")]
    threshold, top_weight = residual[top[count]], weight[top[:count]]
    if threshold <= 0:
        return None
    scale = threshold + 1 / cv  # so that value over fitted value is what follows Pareto's law
    steps = np.log1p((residual[top[:count]] - threshold) / scale)
    steps[0] = steps[1]  # one giant, or one keying error, must not decide the tail
    index = np.average(steps, weights=top_weight) * count / (count - 1)
    return Tail(
        threshold,
        top_weight.sum() / weight.sum(),
        scale,
        index,
        top_weight.sum() ** 2 / (top_weight**2).sum(),
    )
