"""The errors and intervals of ratios, from those of their parts and the correlation between them.

The ratio R = A / B of two totals has the mean squared error

    mse(R) = (a^2 + R^2 b^2 - 2 correlation R a b + (gap of A - R gap of B)^2) / B^2

where a and b are the errors of the references, and a gap is an estimate less its reference. The
interval is Fieller's: every R for which A - R B may be zero. Its margins are made from the totals'
own, so it keeps their skew.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.predictor import Residuals, Spread
from industrial_sae.totals.intervals import Figures


def residual_correlation(first: Residuals, second: Residuals) -> tuple[float, int]:
    """Return the correlation of two fits' residuals over the units in both, and their number.

    Each unit weighs as it does in a total.
    """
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
    """Return the correlation of two variables' errors in each row.

    It is lower where a unit answered only one of them.
    """
    pairs = zip(first.residuals, second.residuals, strict=True)
    of_units = np.array([[residual_correlation(*pair)[0]] for pair in pairs])
    a, b = first.deviation, second.deviation
    shared, of_first, of_second = first.sums.add_up(
        np.stack([of_units * a * b, a * a, b * b]).sum(axis=1)
    )
    return divide(shared, np.sqrt(of_first * of_second))


HALVINGS = 40


class Ratio(NamedTuple):
    """A ratio's figures, with the correlation of its two parts' errors."""

    figures: Figures
    correlation: Floats


def ratios_among(
    totals: Mapping[str, Figures],
    parts: Mapping[str, tuple[str, str]],
    shares: Collection[str],
    rows: Flags | slice = slice(None),
) -> dict[str, Ratio]:
    """Work out each ratio's figures, in all rows or the chosen ones.

    ``parts`` names each ratio's numerator and denominator, and ``shares`` names the ratios that lie
    from 0 to 1.
    """
    ratios = {}
    for name, (numerator, denominator) in parts.items():
        top, bottom = totals[numerator], totals[denominator]
        correlation = np.zeros(len(top.estimate))
        if top.spread and bottom.spread:
            correlation = row_correlation(top.spread, bottom.spread)
        ratios[name] = ratio_of(
            top.take(rows), bottom.take(rows), correlation[rows], name in shares
        )
    return ratios


def ratio_of(top: Figures, bottom: Figures, correlation: Floats, is_share: bool = False) -> Ratio:
    """Return the ratio of two totals, with its error and Fieller's interval.

    Whatever is unknown because the denominator may be zero is NaN.
    """
    side = np.where(bottom.estimate < 0, -1.0, 1.0)
    top, bottom = top.times(side), bottom.times(side)
    ratio = divide(top.estimate, bottom.estimate, np.nan)
    a, b = (np.sqrt(np.maximum(part.robust_rmse**2 - part.gap**2, 0)) for part in (top, bottom))
    squares = (a - correlation * ratio * b) ** 2 + (1 - correlation**2) * (ratio * b) ** 2
    error = divide(np.sqrt(squares + (top.gap - ratio * bottom.gap) ** 2), bottom.estimate, np.nan)
    ends = np.where(bottom.lower > 0, [bottom.lower, bottom.upper], np.nan)
    of_tails = correlation * np.abs(correlation)  # outliers go together less than the bulk
    upper = _highest(top, bottom, of_tails, (top.upper / ends).max(axis=0))
    lower = 0.0 - _highest(top.times(-1), bottom, -of_tails, (-top.lower / ends).max(axis=0))
    reference = divide(top.reference, bottom.reference, np.nan)
    if is_share:  # which lies from 0 to 1, however little is known
        ratio, lower, upper = ratio.clip(0, 1), np.fmax(lower, 0), np.fmin(upper, 1)
    figures = Figures(ratio, error, np.minimum(lower, ratio), np.maximum(upper, ratio), reference)
    return Ratio(figures, correlation)


def _highest(top: Figures, bottom: Figures, correlation: Floats, far: Floats) -> Floats:
    """Find the upper end of Fieller's interval by bisection.

    The search runs from the references' ratio up to ``far``, the most that the two intervals allow.
    """
    rows, highest = np.flatnonzero(np.isfinite(far) & (bottom.upper > bottom.lower)), far.copy()
    a, b = top.reference[rows], bottom.reference[rows]
    a_up, a_down = top.upper[rows] - a, a - top.lower[rows]
    b_up, b_down = bottom.upper[rows] - b, b - bottom.lower[rows]
    near, far, correlation = a / b, far[rows], correlation[rows]
    for _ in range(HALVINGS):
        ratio = (near + far) / 2
        # The margins of -R B, and its correlation with A.
        up, down = (
            np.where(ratio > 0, ratio * one, -ratio * other)
            for one, other in ((b_down, b_up), (b_up, b_down))
        )
        together = -np.sign(ratio) * correlation
        shared = np.where(
            together > 0, a_up + up, np.maximum(np.maximum(a_up - down, up - a_down), 0)
        )
        squared = (1 - np.abs(together)) * (a_up**2 + up**2) + np.abs(together) * shared**2
        possible = (ratio * b - a) ** 2 <= squared
        near, far = np.where(possible, ratio, near), np.where(possible, far, ratio)
    highest[rows] = far
    return highest
