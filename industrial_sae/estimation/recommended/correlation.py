"""How far the errors of two variables' totals go together, from the units that answered both."""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.recommended.model import StratumFit
from industrial_sae.estimation.recommended.reference import Found, Reference
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats, Integers

FEWEST = 5  # pairs of residuals
FURTHEST = 0.01  # the share of the values other than 0 that are cut back, so that no giant decides


class Residuals(NamedTuple):
    """Of one stratum's fit, by sampled unit. The weight is 0 for a unit outside it."""

    standardised: Floats
    weight: Floats
    zeros: float  # their share of the answers

    def take(self, units: Integers) -> "Residuals":
        return Residuals(self.standardised[units], self.weight[units], self.zeros)


class Spread(NamedTuple):
    """Of one variable, by stratum."""

    deviation: Floats  # [stratum, slot] of the sum of its unobserved units
    residuals: list[Residuals]


def residuals_of(fit: StratumFit | None, sampled: int) -> Residuals:
    found = Residuals(np.zeros(sampled), np.zeros(sampled), fit.zeros if fit else 0.0)
    if fit:
        found.standardised[fit.members], found.weight[fit.members] = fit.residual, fit.weight
    return found


def spread_of(
    reference: Reference, variable: int, strata: list[Found], slots: int | None = None
) -> Spread:
    """``strata`` are by slot; or, without a number of ``slots``, of some cells."""
    survey = reference.survey
    deviation = np.zeros((2, slots or survey.layout.cells))
    for stratum, _, loads in strata:
        deviation[stratum, slice(None) if slots else loads.cell] = np.sqrt(loads.variance)
    return Spread(
        deviation, [residuals_of(fit, len(survey.sample.x)) for fit in reference.fits[variable]]
    )


def residual_correlation(first: Residuals, second: Residuals) -> float:
    """Each unit weighs as it does in a total. Too few pairs give 0."""
    weight = first.weight * second.weight
    both = np.flatnonzero(weight)
    if len(both) < FEWEST:
        return 0.0
    pair = np.stack([first.standardised[both], second.standardised[both]])
    size = np.abs(pair).max(axis=0)
    cut = FURTHEST * (1 - first.zeros) * (1 - second.zeros)
    pair *= np.minimum(divide(np.quantile(size, 1 - cut), size, 1), 1)
    moments = np.einsum("au,bu,u->ab", pair, pair, weight[both])
    correlation = float(divide(moments[0, 1], np.sqrt(moments[0, 0] * moments[1, 1])))
    return correlation * len(both) / (len(both) + 1)


def row_correlation(first: Spread, second: Spread, sums: Sums) -> Floats:
    """[row]. It is lower where a unit answered one of the two only."""
    pairs = zip(first.residuals, second.residuals, strict=True)
    own = np.array([[residual_correlation(*pair)] for pair in pairs])
    a, b = first.deviation, second.deviation
    shared, of_first, of_second = sums.add_up(np.stack([own * a * b, a * a, b * b]).sum(axis=1))
    return divide(shared, np.sqrt(of_first * of_second))
