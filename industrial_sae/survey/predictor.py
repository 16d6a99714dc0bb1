"""The two duties of a fit: a value for each establishment, and the error of any weighted sum.

A predictor is one variable's fitted parameters, with the arithmetic on them. It fits nothing, so a
stored one gives the same figures for good. Totals, intervals, ratios, changes and other tables are
written once, on top of these two classes.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Units
from industrial_sae.survey.assigned import Shares
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import NORMAL_95
from industrial_sae.survey.sums import Slots, Sums

TERMS = ("g1", "g2", "g3", "g4")  # from area effects, coefficients, variances, and the units


class Predictor(ABC):
    """Any estimator's fit of one variable."""

    @abstractmethod
    def predict(self, units: Units) -> Floats:
        """Return the predicted total of each entry."""

    @abstractmethod
    def error_terms(self, units: Units, weight: Floats, sums: Sums) -> Floats:
        """Return g1 to g4 of the MSE of weighted sums of unobserved units. [term, row]"""


class Residuals(NamedTuple):
    """How far the answers behind one stratum's fit lie from it."""

    members: NDArray[np.integer]  # their positions in the sample
    standardised: Floats  # in standard deviations, with the few that weigh most cut back
    weight: Floats  # how much each counts in the error of a total


class Spread(NamedTuple):
    """What it takes to tell how far the errors of two variables go together."""

    deviation: Floats  # [stratum, slot] of the sum of its unobserved units
    residuals: list[Residuals]  # [stratum]
    sums: Sums


class Forecast(NamedTuple):
    """What the reference expects of the unobserved units of each row, and how sure it is."""

    expected: Floats  # [row] reference_total, less what was observed
    terms: Floats  # [term, row] g1 to g4, which give reference_rmse
    bounds: Floats  # [side, row] from ``expected`` to the 95% interval's ends; the lower is <= 0
    spread: Spread

    @property
    def mse(self) -> Floats:
        """The mean squared error of each row."""
        return prasad_rao_mse(self.terms)

    def of_rows(self, rows: Integers) -> "Forecast":
        """Return the figures of some rows."""
        return Forecast(self.expected[rows], self.terms[:, rows], self.bounds[:, rows], self.spread)


class Reference(Predictor):
    """The best predictor that we have, from which every estimator's robust error is measured."""

    @abstractmethod
    def forecast(self, units: Units, slots: Slots) -> Forecast:
        """Return the prediction, error and bounds of the sums of ``units`` in ``slots``."""

    @abstractmethod
    def deviation(self, units: Units) -> Floats:
        """Return each single unit's standard deviation about its prediction, outliers apart."""

    def usual(self, units: Units) -> Floats:
        """Return the prediction for such a unit, had nothing been known of this one."""
        return self.predict(units)

    @property
    @abstractmethod
    def shrunk_away(self) -> float:
        """The share of a district factor's error that is true effect, which any sample misses."""

    @property
    def inherited(self) -> float:
        """The share of the previous period's predictions, and so of their error, in these."""
        return 0.0

    def error_terms(self, units: Units, weight: Floats, sums: Sums) -> Floats:
        slots = Slots(np.arange(len(weight)), units.cell, sums)
        return self.forecast(units.times(weight), slots).terms


class AmountModel(Reference):
    """The reference of an amount, from one period's sample alone."""

    @abstractmethod
    def scale(self, units: Units) -> Floats:
        """Return each entry's fitted gains and losses together."""


def with_shares(
    forecast: Forecast, shares: Shares, sums: Sums, layout: Layout, cell: Integers, sign: int
) -> Forecast:
    """Add enterprises' shares, and the error of sharing, to a forecast of the other units.

    ``sums`` has the rows that each share counts in, and ``cell`` its cell.
    """
    places = layout.cell_subclass[cell], layout.cell_district[cell]
    variances, room = shares.errors(sums.row, sums.rows, *places)
    terms, bounds = forecast.terms.copy(), np.abs(forecast.bounds)
    terms[[0, 1, 3]] += variances
    margins = np.tile(NORMAL_95 * np.sqrt(variances.sum(axis=0)), (2, 1))
    if sign:  # no share passes its answer or crosses zero, and no prediction takes from one
        margins, near = np.minimum(margins, room[::sign]), int(sign < 0)
        bounds[near] = np.minimum(bounds[near], np.abs(forecast.expected))
    expected = forecast.expected + sums.add_up(shares.value)
    return Forecast(expected, terms, np.hypot(bounds, margins) * [[-1], [1]], forecast.spread)


def prasad_rao_mse(terms: Floats) -> Floats:
    """Add the terms up to the mean squared error, as Prasad and Rao do."""
    g1, g2, g3, g4 = terms
    return g1 + g2 + 2 * g3 + g4


def error_sources(terms: Floats) -> Floats:
    """Split the mean squared error among the areas' factors, the rates and the units. [3, row]

    The third term comes from estimating the variances of the first two, so they share it.
    """
    g1, g2, g3, g4 = terms
    widening = 1 + divide(2 * g3, g1 + g2)
    return np.stack([widening * g1, widening * g2, g4])
