"""The errors and intervals of any sums, given controls that have no error.

A cell has the share f of its control's variance, and takes that share of the gap. A row with the
variances v and the shares f in its controls keeps this part of its error:

    kept = 1 - sum(v f) / sum(v)

So a controlled total keeps none. A gap that is larger than the model's error is evidence of a
giant, of size G = sqrt(gap^2 - mse), which lies in the row with the chance f. That adds the
variance sum(G^2 f (1 - f)), and takes the place of the tail that the model could not see.
See "Exact controls" in docs/methods/calibration.md.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from industrial_sae.models.credibility_estimator import CredibilityEstimator
from industrial_sae.support.arrays import divide, share_gap, sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import sum_observed
from industrial_sae.survey.names import NORMAL_95, ROUNDING, TINY
from industrial_sae.survey.predictor import Forecast
from industrial_sae.survey.sums import Slots
from industrial_sae.totals.calibration import (
    Totals,
    by_predictions,
    move_predictions,
    within_floors,
)


class ExactControls(NamedTuple):
    """What one variable's exact controls tell of its cells. It is part of the stored format."""

    control: Integers  # [C] the cell's column of the calibration
    is_exact: Flags  # [column]
    variance: Floats  # [C] before the controls are known
    shift: Floats  # [C] the move of the reference's total
    giant: Floats  # [column] G
    sign: int  # of the variable

    def conditioned(
        self, forecast: Forecast, slots: Slots, portion: Floats, most: Floats | None = None
    ) -> Forecast:
        """Condition a forecast of the slots' rows on the controls.

        ``portion`` is each slot's part of its cell. ``most`` is, for a count, each row's number of
        unobserved units.
        """
        order = np.argsort(self.control[slots.cell], kind="stable")
        cell, sums, portion = slots.cell[order], slots.sums.of(order), portion[order]
        control, variance = self.control[cell], self.variance[cell] * portion
        whole = sum_by(self.control, self.variance, len(self.giant))[control]
        share, giant = divide(variance, whole) * self.is_exact[control], self.giant[control]
        loads = np.stack([share * np.sqrt(whole), share * giant])
        explained, known_giant = sums.variance(np.stack([control, control]), loads)
        by_slot = variance, variance * ~self.is_exact[control], share * giant, share * giant**2
        before, uncontrolled, giant_mean, giant_square = sums.add_up(np.stack(by_slot))
        kept = _beyond_rounding(before - explained, before)
        kept, uncontrolled = divide(kept, before, 1), divide(uncontrolled, before, 1)
        of_giant = _beyond_rounding(giant_square - known_giant, giant_square)

        # The nearer bound has no tail. Only what has no exact control keeps the other one's.
        squares = forecast.bounds**2
        bulk = squares.min(axis=0)
        squares = kept * (bulk + uncontrolled * (squares - bulk))
        untailed = np.minimum(divide(bulk / NORMAL_95**2, forecast.mse), 1)
        terms = forecast.terms * kept * (untailed + uncontrolled * (1 - untailed))
        terms[3] += of_giant
        reach = np.stack([of_giant, of_giant])
        if self.sign:  # a row that lacks the giant loses only what it was given for it
            reach[int(self.sign < 0)] = np.minimum(of_giant, giant_mean**2)
        bounds = np.sqrt(squares + NORMAL_95**2 * reach) * [[-1], [1]]
        expected = forecast.expected + sums.add_up(self.shift[cell] * portion)
        if most is not None:
            expected = expected.clip(0, most)
            bounds = (expected + bounds).clip(0, most) - expected
        return Forecast(expected, terms, bounds, forecast.spread)


def _beyond_rounding(difference: Floats, whole: Floats) -> Floats:
    return np.where(difference > ROUNDING * whole, difference, 0)


def exact_controls(totals: Totals, reference: CredibilityEstimator) -> list[ExactControls | None]:
    """Work out what the exact controls tell of each variable, or None where it has none."""
    survey, calibration, columns = totals.survey, totals.calibration, totals.columns
    if not calibration or not (errors := calibration.controls.errors):
        return [None] * len(survey.variables)
    # The reference keeps every answer, and predicts only the unobserved units.
    cells = sum_observed(survey, projective=False)
    prior = replace(
        totals, cells=cells, predicted=reference.expected - (cells.known - cells.observed)
    )
    model_total = columns.add_up(cells.kept + prior.predicted)
    control = np.where(calibration.given, calibration.control, model_total)

    def by_variance(gap: Floats) -> Floats:
        return within_floors(prior, gap, errors.of_cell, np.zeros(errors.of_cell.shape))

    share = partial(by_predictions, prior) if survey.is_count else by_variance
    shift, on_observed = move_predictions(prior, control, calibration.given, share)
    gap, sign = control - model_total, survey.sign[:, None]
    giant = np.sqrt(np.maximum(gap**2 - errors.of_column, 0)) * (sign * gap >= 0)
    # What the answers had to take is likely one answer's slip, and the largest is the likeliest.
    whole = errors.of_column + TINY * on_observed**2
    by_answers = share_gap(whole, columns.of_cell, cells.kept, cells.valued)
    variance = np.where(on_observed[:, columns.of_cell] != 0, by_answers, errors.of_cell)
    giant = np.where(on_observed != 0, np.abs(on_observed), giant)
    return [
        ExactControls(columns.of_cell, given, variance[at], shift[at], giant[at], int(sign[at, 0]))
        if given.any()
        else None
        for at, given in enumerate(calibration.given)
    ]
