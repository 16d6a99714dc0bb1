"""The robust error and the 95% interval of any estimate of any sum of establishments.

    robust_rmse^2 = the reference's mean squared error + (estimate - reference)^2

The interval is the reference's, which does not depend on the estimate. It is cut at what was
observed, and stretched to hold the estimate. See "The interval" in docs/methods/recommended.md.
"""

from dataclasses import dataclass

import numpy as np

from industrial_sae.support.types import Flags, Floats
from industrial_sae.survey.names import NORMAL_95, ROUNDING
from industrial_sae.survey.predictor import Forecast, Spread


@dataclass(frozen=True)
class Figures:
    """One variable's or ratio's figures, for the rows of a table."""

    estimate: Floats
    robust_rmse: Floats
    lower: Floats
    upper: Floats
    reference: Floats  # reference_total, which the error is measured from
    spread: Spread | None = None  # without one, its errors go together with no others

    @classmethod
    def exact(cls, values: Floats) -> "Figures":
        """Return figures without an error, such as the directory's employment."""
        return cls(values, np.zeros(len(values)), values, values, values)

    @property
    def columns(self) -> Floats:
        """The five figures of each row. [5, row]"""
        return np.stack([self.estimate, self.robust_rmse, self.lower, self.upper, self.reference])

    @property
    def gap(self) -> Floats:
        """The amount by which the estimate lies above the reference."""
        return self.estimate - self.reference

    def shifted(self, shift: Floats, error: Floats) -> "Figures":
        """Return the figures moved by an amount, whose own error is independent of theirs."""
        estimate, reference = self.estimate + shift, self.reference + shift
        below, above = (
            np.hypot(end - self.estimate, NORMAL_95 * error) for end in (self.lower, self.upper)
        )
        is_same = (shift == 0) & (error == 0)
        lower, upper = np.where(
            is_same, [self.lower, self.upper], [estimate - below, estimate + above]
        )
        return Figures(
            estimate, np.hypot(self.robust_rmse, error), lower, upper, reference, self.spread
        )

    def take(self, rows: Flags | slice) -> "Figures":
        """Return the figures of the chosen rows, without their spread."""
        return Figures(*self.columns[:, rows])

    def times(self, side: Floats | int) -> "Figures":
        """Return the figures with their sign turned in the rows where ``side`` is -1."""
        lower, upper = np.sort([side * self.lower, side * self.upper], axis=0)
        return Figures(side * self.estimate, self.robust_rmse, lower, upper, side * self.reference)


def figures_for(
    estimate: Floats, observed: Floats, forecast: Forecast, sign: int, gap: Floats | None = None
) -> Figures:
    """Return the error and interval of each row's estimate, given the sum of its answers.

    ``sign`` is 1 for a variable that can't be negative, -1 if it can't be positive, and else 0.
    ``gap`` is the estimate less the reference, where the caller knows it with less rounding.
    """
    reference = observed + forecast.expected
    if gap is None:
        is_rounding = np.abs(estimate - reference) <= ROUNDING * np.abs(estimate)
        reference = np.where(is_rounding, estimate, reference)
        gap = estimate - reference
    reference = np.where(gap == 0, estimate, reference)
    lowest, highest = reference + forecast.bounds
    # What was observed is certain, and the interval always holds the figure beside it.
    lower = np.minimum(np.maximum(lowest, observed) if sign > 0 else lowest, estimate)
    upper = np.maximum(np.minimum(highest, observed) if sign < 0 else highest, estimate)
    error = np.sqrt(forecast.mse + gap**2)
    return Figures(estimate, error, lower, upper, reference, forecast.spread)
