"""What a run keeps of each variable's fit, and that fit laid over the directory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from industrial_sae.estimation.chances.model import ChanceModel
from industrial_sae.estimation.data.measure import Measure
from industrial_sae.estimation.data.sums import Slots
from industrial_sae.estimation.data.survey import Units
from industrial_sae.estimation.errors.change import Level
from industrial_sae.estimation.errors.intervals import Figures, figures_for
from industrial_sae.estimation.estimators.choosing import Fits
from industrial_sae.estimation.predictor import Forecast, Predictor, Reference, mean_squared_error
from industrial_sae.estimation.previous.predictor import Handover, Legacy
from industrial_sae.support.types import Floats, Integers


@dataclass(frozen=True)
class Fit:
    """All that it takes to give each establishment's value, and the error of any sum of them."""

    measure: Measure
    chosen: Predictor  # gives the values; under the recommended preset, usually the reference
    reference: Reference  # gives the robust errors and the intervals
    handover: Handover  # for the next period


def fit_to_keep(fits: Fits, variable: int) -> Fit:
    """The parameters of one of the fitted variables."""
    references = fits.references
    chosen, reference = fits.chosen.predictor(variable), references.predictors[variable]
    return Fit(fits.survey.measure, chosen, reference, references.handover(variable))


@dataclass(frozen=True)
class UnitModel:
    """One variable's fit, with every row of the directory as it sees them."""

    fit: Fit
    units: Units
    sampled: Integers  # [n] each sampled unit's row
    reported: Floats  # [n] NaN where it is unobserved
    sign: int  # 1 if the variable can't be negative, -1 if it can't be positive, else 0

    @property
    def is_count(self) -> bool:
        """Whether its values are chances, and answers of 1 or 0."""
        return isinstance(self.fit.reference, ChanceModel)

    @property
    def has_one_error(self) -> bool:
        """Whether the reference gives the values too, so that its error is the estimator's own."""
        return isinstance(self.fit.chosen, Reference)

    @cached_property
    def observed(self) -> Integers:
        """The rows that have an answer."""
        return self.sampled[~np.isnan(self.reported)]

    @cached_property
    def answers(self) -> Floats:
        """Those rows' answers."""
        return self.reported[~np.isnan(self.reported)]

    @cached_property
    def unobserved(self) -> Units:
        """Every row, the observed ones emptied."""
        return self.units.without(self.observed, self.units.x[self.observed])

    def values(self) -> Floats:
        """Each row's answer or prediction, before calibration."""
        return self._with_answers(self.fit.chosen.predict(self.units))

    def deviation(self) -> Floats:
        """The standard deviation of each row about the reference; 0 if it is observed."""
        return self.fit.reference.deviation(self.unobserved)

    def forecast(self, slots: Slots) -> Forecast:
        """What the reference expects of the unobserved units of any table's rows."""
        return self.fit.reference.forecast(self.unobserved, slots)

    def observed_sums(self, slots: Slots) -> Floats:
        """The sum of the answers in each of those rows."""
        return slots.add_up(self.answers, self.observed)

    def figures(self, estimate: Floats, slots: Slots) -> Figures:
        """The robust error and interval of these estimates of those rows."""
        return figures_for(estimate, self.observed_sums(slots), self.forecast(slots), self.sign)

    def level(self, slots: Slots) -> Level:
        """What the error of a change in those rows needs of this period."""
        reference = self.fit.reference
        sums = self.observed_sums(slots), self.forecast(slots)
        return Level(
            *sums, self.deviation(), self.reported, reference.shrunk_away, reference.inherited
        )

    def own_mse(self, slots: Slots) -> Floats:
        """The estimator's own mean squared error of those rows, before calibration."""
        left = np.flatnonzero(self.unobserved.x)
        sums = slots.sums.of(slots.of_entry[left])
        terms = self.fit.chosen.error_terms(self.units.take(left), np.ones(len(left)), sums)
        return mean_squared_error(terms)

    def legacy(self) -> Legacy:
        """What the next period can take from this one."""
        reference, handover = self.fit.reference, self.fit.handover
        usual = reference.usual(self.units)
        usual[self.sampled] = handover.usual_of_sampled
        return Legacy(usual, handover.known_row, handover.known_share, reference.predict)

    def _with_answers(self, predictions: Floats) -> Floats:
        predictions[self.observed] = self.answers
        return predictions
