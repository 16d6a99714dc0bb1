"""What a run keeps of the chances. These records are part of the stored format."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from industrial_sae.models.credibility.model import CredibilityModel
from industrial_sae.models.credibility.uncertainty import (
    CHANCE,
    Loads,
    StratumModel,
    Uncertainty,
    add_uncertainty,
    with_groupings,
)
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats
from industrial_sae.survey.arrays import Units
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import SMALL, STRATA
from industrial_sae.survey.predictor import AmountModel, Forecast, Reference, Residuals, Spread
from industrial_sae.survey.sums import Slots


@dataclass(frozen=True)
class LogisticModel(Reference):
    """A count's fit. Each entry that it is asked about is one row of the directory."""

    layout: Layout
    chance: NDArray[np.float32]  # [row]
    errors: StratumModel  # of the log odds, for both strata together

    def of(self, units: Units) -> Floats:
        """Return each entry's chance of a value other than zero."""
        return self.chance[units.row].astype(np.float64)

    def predict(self, units: Units) -> Floats:
        return self.of(units) * _number(units)

    def deviation(self, units: Units) -> Floats:
        chance = self.of(units)
        return np.asarray(np.sqrt(chance * (1 - chance)) * np.abs(_number(units)))

    def forecast(self, units: Units, slots: Slots) -> Forecast:
        forecast, most = self.linear_forecast(units, slots), slots.add_up(np.abs(_number(units)))
        expected = forecast.expected.clip(0, most)
        return forecast._replace(
            expected=expected, bounds=_ends(expected, forecast.mse, most) - expected
        )

    def linear_forecast(self, units: Units, slots: Slots) -> Forecast:
        """Forecast with errors to first order in the log odds, and bounds that are not clipped."""
        model, chance, deviation = self.errors, self.of(units), self.deviation(units)
        by_unit = (
            self.predict(units) * (1 - chance),
            deviation,
            deviation**2,
            deviation * model.extrapolation[units.selection],
        )
        sums = np.stack([sum_by(slots.of_entry, figure, len(slots.cell)) for figure in by_unit])
        whole, slot = Uncertainty.none(slots.sums.rows), np.flatnonzero(sums[1])
        if len(slot):
            loads = Loads(slot, sums[:1, slot], *sums[1:, slot])
            if slots.groupings:
                with_groupings(whole, model, loads, slots)
            moved = whole.expected.copy()
            add_uncertainty(whole, self.layout, model, loads, slots)
            whole.expected[:] = moved + slots.add_up(self.predict(units))
        by_stratum, nothing = np.zeros((len(STRATA), len(slots.cell))), np.zeros(0)
        by_stratum[SMALL] = np.sqrt(sums[2])
        residuals = [model.residuals, Residuals(nothing.astype(np.int32), nothing, nothing)]
        return whole.forecast(Spread(by_stratum, residuals, slots.sums))

    @property
    def shrunk_away(self) -> float:
        return CredibilityModel(self.layout, [self.errors]).shrunk_away


def _number(units: Units) -> Floats:
    return np.asarray(units.number * (units.x != 0))


def _ends(mean: Floats, variance: Floats, most: Floats) -> Floats:
    """Return a count's 95% bounds, in whole units, from the beta law of this mean and variance."""
    from scipy.special import betaincinv  # which a run without counts need not load

    share = divide(mean, most).clip(1e-12, 1 - 1e-12)
    size = (divide(share * (1 - share) * most**2, variance) - 1).clip(1e-3, 1e7)
    chances = np.array([[CHANCE], [1 - CHANCE]])
    lower, upper = np.round(most * betaincinv(share * size, (1 - share) * size, chances))
    return np.stack([np.minimum(lower, mean), np.maximum(upper, mean)])


@dataclass(frozen=True)
class TwoPartModel(AmountModel):
    """An amount that is mostly zero: the chance of any, times the amount of those that have one."""

    chances: LogisticModel
    amounts: CredibilityModel

    def predict(self, units: Units) -> Floats:
        return self.chances.of(units) * self.amounts.predict(units)

    def scale(self, units: Units) -> Floats:
        return self.chances.of(units) * self.amounts.scale(units)

    def deviation(self, units: Units) -> Floats:
        chance, amounts = self.chances.of(units), self.amounts
        squares = amounts.deviation(units) ** 2 + (1 - chance) * amounts.predict(units) ** 2
        return np.asarray(np.sqrt(chance * squares))

    def forecast(self, units: Units, slots: Slots) -> Forecast:
        """Forecast the sums, with independent errors of how much each has and of which have any."""
        chance = self.chances.of(units)
        whole, spread = self.amounts.uncertainty(
            units.times(chance)._replace(concentration=1 / chance), slots
        )
        which = self.chances.linear_forecast(
            units._replace(number=self.amounts.predict(units)), slots
        )
        # A table's own groupings may move the chances.
        whole.expected[:] += which.expected - slots.add_up(self.predict(units))
        whole.terms[:] += which.terms
        deviation = np.hypot(spread.deviation, which.spread.deviation)
        return whole.forecast(spread._replace(deviation=deviation))

    @property
    def shrunk_away(self) -> float:
        return self.amounts.shrunk_away
