"""Last period's run as a predictor, which wraps this period's.

    usual = factor (model + prediction_weight ((growth * rate then + level) x - model))
    value = usual + answer_weight (carried - usual)

The first line is for units that were alike in both periods, and the second for those whose own
level was known.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Units
from industrial_sae.survey.names import SMALL
from industrial_sae.survey.predictor import Forecast, Predictor, Reference
from industrial_sae.survey.sums import Slots, Sums


class Link(NamedTuple):
    """How one variable's predictions follow the previous period."""

    sign: int  # of the variable, which no earlier prediction may cross
    prediction_weight: Floats  # [stratum]
    growth: Floats  # [stratum, C] of the earlier predictions
    level: Floats  # [stratum] added to their rates, for a variable with gains and losses
    answer_weight: Floats  # [stratum]
    known_row: Integers  # [known] of the directory
    carried: Floats  # [known] the unit's earlier value, brought up to date
    doubt: Floats  # [known] the error that it still has, over that of a unit like it
    factor: Floats  # [stratum] on the usual values

    def applied(self, model: Floats, units: Units, rate: Floats) -> Floats:
        """Write the linked values over the model's. ``rate`` is by row of the directory."""
        self.blended(model, units, rate)
        entry, known = self.known_among(units, len(rate))
        weight = self.answer_weight[units.stratum[entry]]
        count = units.number[entry] * (units.x[entry] != 0)
        model[entry] += weight * (count * self.carried[known] - model[entry])
        return model

    def blended(self, model: Floats, units: Units, rate: Floats) -> Floats:
        """Write the usual values, which blend in the earlier predictions, over the model's."""
        _blend(self, units, rate, model)
        return model

    def exposed(self, units: Units, rows: int) -> Units:
        """Return the units, with each one's size scaled to the error that it still has."""
        entry, known = self.known_among(units, rows)
        x = units.x.copy()
        x[entry] *= self.doubt[known]
        return units._replace(x=x)

    def known_among(self, units: Units, rows: int) -> tuple[Integers, Integers]:
        """Find the entries whose level is known, and their positions among the known units."""
        if len(units.row) == rows and (units.row[self.known_row] == self.known_row).all():
            return self.known_row, np.arange(len(self.known_row))
        position = np.full(rows, -1, np.int32)
        position[self.known_row] = np.arange(len(self.known_row))
        entry = np.flatnonzero(position[units.row] >= 0)
        return entry, position[units.row[entry]].astype(np.int64)


@dataclass(frozen=True)
class Linked(Predictor):
    """Any predictor, moved towards what the previous period knew.

    An estimator's own error is defined by its own model, so that takes no credit for the link.
    """

    model: Predictor
    link: Link
    rate: Floats  # [row] the prediction then, over the unit's size; NaN for a birth or a move

    def predict(self, units: Units) -> Floats:
        return self.link.applied(self.model.predict(units), units, self.rate)

    def error_terms(self, units: Units, weight: Floats, sums: Sums) -> Floats:
        return self.model.error_terms(units, weight, sums)


@dataclass(frozen=True)
class LinkedReference(Reference):
    """The reference, moved towards what the previous period knew.

    A unit whose own level is known has less error.
    """

    model: Reference
    link: Link
    rate: Floats

    def predict(self, units: Units) -> Floats:
        return self.link.applied(self.model.predict(units), units, self.rate)

    def usual(self, units: Units) -> Floats:
        return self.link.blended(self.model.predict(units), units, self.rate)

    def deviation(self, units: Units) -> Floats:
        return self.model.deviation(self.link.exposed(units, len(self.rate)))

    def forecast(self, units: Units, slots: Slots) -> Forecast:
        exposed = self.link.exposed(units, len(self.rate))
        forecast = self.model.forecast(exposed, slots)
        # That is the model's forecast of what is exposed. The link predicts the rest.
        alone = self.model.predict(units)
        entry, known = self.link.known_among(units, len(self.rate))
        unexposed = slots.add_up(alone[entry] * (1 - self.link.doubt[known]), entry)
        carried = self.link.applied(alone.copy(), units, self.rate)
        moved = slots.add_up(np.subtract(carried, alone, out=carried)) + unexposed
        return forecast._replace(expected=forecast.expected + moved)

    @property
    def shrunk_away(self) -> float:
        return self.model.shrunk_away

    @property
    def inherited(self) -> float:
        return float(self.link.prediction_weight[SMALL])


@kernel
def _blend(link: Link, units: Units, rate: Floats, values: Floats) -> None:
    for entry in range(len(values)):
        earlier, stratum = rate[np.uint64(units.row[entry])], np.uint8(units.stratum[entry])
        if not np.isnan(earlier):
            earlier = 0.0 if link.sign * earlier < 0 else earlier
            grown = (
                link.growth[stratum, np.uint64(units.cell[entry])] * earlier + link.level[stratum]
            )
            weight = link.prediction_weight[stratum]
            values[entry] += weight * (grown * units.x[entry] - values[entry])
        values[entry] *= link.factor[stratum]


class CarryForwardState(NamedTuple):
    """What the next period's link needs, beyond the reference itself."""

    usual_of_sampled: Floats  # [n] each sampled unit's prediction, without its own answer
    known_row: Integers  # the directory's rows whose earlier answers were carried into this period
    known_share: Floats  # of each one's variance, that its carried value still accounts for


class Carry(NamedTuple):
    """One stratum's row of the run's table of links."""

    pairs: int  # valid units that answered twice
    prediction_weight: float
    prediction_growth: float
    answer_weight: float
    answer_growth: float
    power: float
    doubt: float  # the error of a carried answer, over that of the model


class LinkFit(NamedTuple):
    """A link, with what the run's tables, its notes and the next period need of its fitting."""

    link: Link
    carries: list[Carry]  # [stratum]
    usual: Floats  # [row] the reference's value, without the unit's own answers
    share: Floats  # [known] as in Known, of the values that result
    scale: Floats  # [known] the usual size of the gains and losses of such a unit


class PreviousPredictions(NamedTuple):
    """What a period's fit can tell the next one about each row of its directory."""

    usual: Floats  # [row] the prediction, without the unit's own answers
    known_row: Integers
    known_share: Floats  # as in CarryForwardState
    predict: Callable[[Units], Floats]
