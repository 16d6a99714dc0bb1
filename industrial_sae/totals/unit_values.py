"""One variable's fit laid over the directory, and the final value of each establishment."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from industrial_sae.models.credibility_estimator import CredibilityEstimator
from industrial_sae.models.logistic.model import LogisticModel
from industrial_sae.support.arrays import share_gap, sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import Units
from industrial_sae.survey.assigned import Assigned
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.link import CarryForwardState, PreviousPredictions
from industrial_sae.survey.names import TINY
from industrial_sae.survey.predictor import (
    Forecast,
    Predictor,
    Reference,
    prasad_rao_mse,
    with_shares,
)
from industrial_sae.survey.sizes import Measure
from industrial_sae.survey.sums import Slots
from industrial_sae.totals.balancing import Accounts, balance, residue_of
from industrial_sae.totals.change import PeriodTotals
from industrial_sae.totals.exact_controls import ExactControls
from industrial_sae.totals.intervals import Figures, figures_for


class KeptFit(NamedTuple):
    """The parameters that a run stores of one variable's fit."""

    measure: Measure
    predictor: Predictor  # gives the values; under the recommended preset, usually the reference
    reference: Reference  # gives the robust errors and the intervals
    carry_forward: CarryForwardState  # for the next period
    exact: ExactControls | None = None


def fit_to_keep(estimator: Estimator, reference: CredibilityEstimator, variable: int) -> KeptFit:
    """Gather the parameters of one of the fitted variables."""
    predictors = estimator.predictor(variable), reference.references[variable]
    return KeptFit(estimator.survey.measure, *predictors, reference.carry_forward(variable))


@dataclass(frozen=True)
class Fit:
    """One variable's stored fit, laid over the directory.

    It gives each establishment's value, and the error of any sum of them, by arithmetic alone.
    """

    measure: Measure
    predictor: Predictor
    reference: Reference
    carry_forward: CarryForwardState
    exact: ExactControls | None
    units: Units
    sampled: Integers  # [n] each sampled unit's row
    reported: Floats  # [n] NaN where it is unobserved
    sign: int  # 1 if the variable can't be negative, -1 if it can't be positive, else 0
    layout: Layout
    assigned: Assigned | None  # those of the reported values that are shared or imputed

    @property
    def is_count(self) -> bool:
        """Whether its values are chances, and answers of 1 or 0."""
        return isinstance(self.reference, LogisticModel)

    @property
    def has_one_error(self) -> bool:
        """Whether the robust error is the estimator's own too."""
        return isinstance(self.predictor, Reference) or self.exact is not None

    @cached_property
    def observed(self) -> Integers:
        """The rows that have an answer, or a shared or imputed value."""
        return self.sampled[~np.isnan(self.reported)]

    @cached_property
    def answers(self) -> Floats:
        """The answers of the observed rows."""
        return self.reported[~np.isnan(self.reported)]

    @cached_property
    def is_own(self) -> Flags:
        """Whether each of the observed rows gave its value itself."""
        has_value = ~np.isnan(self.reported)
        return (~self.assigned.marks if self.assigned else has_value)[has_value]

    @cached_property
    def unobserved(self) -> Units:
        """The units of every row, with the observed ones emptied."""
        return self.units.without(self.observed, self.units.x[self.observed])

    def values(self) -> Floats:
        """Return each row's answer or prediction, before calibration."""
        return self._with_answers(self.predictor.predict(self.units))

    def deviation(self) -> Floats:
        """Return each row's standard deviation about the reference, or 0 if it is observed."""
        return self.reference.deviation(self.unobserved)

    def forecast(self, slots: Slots) -> Forecast:
        """Return what the reference expects of the unobserved units of any table's rows."""
        forecast = self._unconditioned(slots)
        if self.exact is None:
            return forecast
        # A cell's shift goes to its slots by their variances, or else as its values lie.
        count = len(slots.cell)
        variance, size = (forecast.spread.deviation**2).sum(axis=0), np.abs(self.values())
        whole, size = (
            np.ones(len(self.exact.shift)),
            sum_by(slots.of_entry, size + TINY * self.units.x, count),
        )
        portion = share_gap(whole, slots.cell, variance, size)
        is_open = np.ones(len(self.units.x))
        is_open[self.observed[self.is_own]] = 0
        most = slots.add_up(is_open) if self.is_count else None
        return self.exact.conditioned(forecast, slots, portion, most)

    def _unconditioned(self, slots: Slots) -> Forecast:
        units, assigned = self.unobserved, self.assigned
        if assigned and assigned.imputed.any():
            fixed = self.sampled[~np.isnan(self.reported) & ~assigned.imputed]
            units = self.units.without(fixed, self.units.x[fixed])
        forecast = self.reference.forecast(units, slots)
        if not (assigned and assigned.shares):
            return forecast
        row = self.sampled[assigned.shares.unit]
        sums, cell = slots.sums.of(slots.of_entry[row]), self.units.cell[row]
        return with_shares(forecast, assigned.shares, sums, self.layout, cell, self.sign)

    def observed_sums(self, slots: Slots) -> Floats:
        """Sum the establishments' own answers in each row of the table that ``slots`` lays out."""
        return slots.add_up(self.answers * self.is_own, self.observed)

    def figures(self, estimate: Floats, slots: Slots) -> Figures:
        """Return the robust error and interval of the ``estimate`` of each of a table's rows."""
        return figures_for(estimate, self.observed_sums(slots), self.forecast(slots), self.sign)

    def level(self, slots: Slots) -> PeriodTotals:
        """Gather what the error of a change in a table's rows needs of this period."""
        reference = self.reference
        sums = self.observed_sums(slots), self.forecast(slots)
        return PeriodTotals(
            *sums, self.deviation(), self.reported, reference.shrunk_away, reference.inherited
        )

    def own_mse(self, slots: Slots) -> Floats:
        """Return the estimator's own mean squared error of a table's rows, before calibration."""
        left = np.flatnonzero(self.unobserved.x)
        sums = slots.sums.of(slots.of_entry[left])
        terms = self.predictor.error_terms(self.units.take(left), np.ones(len(left)), sums)
        if self.assigned:
            rest = self.reference.forecast(self.unobserved, slots)
            terms = terms + (self._unconditioned(slots).terms - rest.terms).clip(0)
        return prasad_rao_mse(terms)

    def previous_predictions(self) -> PreviousPredictions:
        """Return the predictions that the next period can take from this one."""
        reference, carry_forward = self.reference, self.carry_forward
        usual = reference.usual(self.units)
        usual[self.sampled] = carry_forward.usual_of_sampled
        return PreviousPredictions(
            usual, carry_forward.known_row, carry_forward.known_share, reference.predict
        )

    def _with_answers(self, predictions: Floats) -> Floats:
        predictions[self.observed] = self.answers
        return predictions


RESIDUE = 1e-12  # of a sum, relative to it


def calibrated_values(model: Fit, total: Floats, shift: Floats, spares_answers: bool) -> Floats:
    """Return each establishment's calibrated value.

    Each cell's ``shift`` from its model ``total`` goes where the run's rule puts it.
    """
    if model.is_count:
        return _chances_moved(shift, model)
    if spares_answers:
        return _brought_to(total + shift, model)
    values = _brought_to(total, model)
    _share(shift.copy(), model.units.cell, model.units.x, False, values)
    return values


def _chances_moved(shift: Floats, model: Fit) -> Floats:
    """Shift a count's chances: a rise is shared by those of no, and a fall by those of yes."""
    values, cell, is_open = model.values(), model.units.cell, model.unobserved.x != 0
    room = np.where(shift[cell] > 0, 1 - values, values) * is_open
    return np.clip(values + share_gap(shift, cell, room, 1.0 * is_open), 0, 1)


def _brought_to(total: Floats, model: Fit) -> Floats:
    """Move the predictions to each cell's total, and the answers only by what those cannot take."""
    cell, x, sign, values = model.units.cell, model.unobserved.x, model.sign, model.values()
    values[model.observed] = 0
    wanted = total - sum_by(cell[model.observed], model.answers, len(total))
    wanted[np.abs(wanted) <= RESIDUE * np.abs(total)] = 0
    if sign:  # a line with an intercept may cross zero for tiny units
        crossed = np.flatnonzero(values < 0 if sign > 0 else values > 0)
        values[crossed[sign * wanted[cell[crossed]] >= 0]] = 0
    predicted, room = sum_by(cell, values, len(total)), sum_by(cell, x, len(total))
    exhausted = (room == 0) | ((sign * predicted >= 0) & (sign * wanted <= 0) & (sign != 0))
    # A cell without answers has nothing else to take a total that crossed zero.
    exhausted &= (wanted == 0) | (np.bincount(cell[model.observed], minlength=len(total)) > 0)
    gap = wanted - predicted
    gap[exhausted | (np.abs(gap) <= RESIDUE * np.abs(wanted))] = 0
    if gap.any():
        _share(gap, cell, x, not sign, values)
    if (exhausted & (room > 0)).any():
        values[exhausted[cell]] = 0
    rest = share_gap(
        wanted * exhausted, cell[model.observed], model.answers, model.units.x[model.observed]
    )
    values[model.observed] = model.answers + rest
    return values


def balanced_values(
    identities: Floats, models: list[Fit], values: Floats, variance: Floats, cells: int
) -> Floats:
    """Move the ``values[V, row]`` within cells until each establishment obeys the identities.

    The cells' totals obey them already, and stay as they are. Each value moves by its ``variance``.
    """
    cell, sampled = models[0].units.cell, models[0].sampled
    floor = np.zeros(values.shape)
    for at, model in enumerate(models):
        floor[at, model.observed] = model.sign * np.minimum(model.sign * model.answers, 0)
    residue = np.zeros((len(identities), len(cell)))
    residue[:, sampled] = residue_of(identities, np.stack([model.reported for model in models]))
    held = np.ones((len(models), cells), np.bool_)
    sign = np.array([model.sign for model in models])
    return balance(Accounts(values, variance, floor, residue, cell), identities, sign, held)


@kernel
def _share(gap: Floats, cell: Integers, x: Floats, by_x: bool, values: Floats) -> None:
    """Add each cell's gap to its values, in proportion to their sizes, or else to x."""
    whole = np.zeros((len(gap), 2))
    for unit in range(len(cell)):
        whole[cell[unit], 0] += 0.0 if by_x else abs(values[unit])
        whole[cell[unit], 1] += x[unit]
    for unit in range(len(cell)):
        at = cell[unit]
        if gap[at]:
            share = abs(values[unit]) / whole[at, 0] if whole[at, 0] else x[unit] / whole[at, 1]
            values[unit] += gap[at] * share
