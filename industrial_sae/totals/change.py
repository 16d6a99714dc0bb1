"""The robust error of a change: the two totals' errors, less what they have in common.

A firm departs from the model in much the same way in both periods. That cancels if it is unobserved
both times. If it answers both times, it misleads the two fits alike, which cancels too.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.support.arrays import divide
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.names import LARGE, ROUNDING, SMALL
from industrial_sae.survey.predictor import Forecast, Residuals, error_sources
from industrial_sae.survey.sizes import Classes
from industrial_sae.survey.sums import Slots, Sums
from industrial_sae.totals.ratios import residual_correlation


class Period(NamedTuple):
    """One run's establishments, in the rows that both runs share."""

    slots: Slots
    sampled: Integers  # [n] each sampled unit's row of the directory
    stratum: Classes  # [row of the directory]


class PeriodTotals(NamedTuple):
    """One variable's observed sums, forecast and deviations in one of the two periods."""

    observed: Floats  # [row] the sum of the answers
    forecast: Forecast
    deviation: Floats  # [unit] about the reference; 0 if it is observed
    reported: Floats  # [n]
    shrunk_away: float  # see Reference
    inherited: float  # of the previous period's predictions, if the run is linked

    @property
    def reference(self) -> Floats:
        """The reference's total of each row."""
        return self.observed + self.forecast.expected

    @property
    def squares(self) -> Floats:
        """The sum of the units' variances in each row."""
        spread = self.forecast.spread
        return spread.sums.add_up((spread.deviation**2).sum(axis=0))


class Overlap:
    """The establishments that two runs share: ``earlier`` and ``later`` are their rows in each."""

    def __init__(self, then: Period, now: Period, earlier: Integers, later: Integers) -> None:
        self._earlier, self._later = earlier, later
        # Pairs of slots, of which each of the later run's has nearly always only one.
        before, after = then.slots.of_entry[earlier], now.slots.of_entry[later]
        usual = np.zeros(len(now.slots.cell), np.int64)
        usual[after] = before
        moved = np.flatnonzero(usual[after] != before)
        others, position = np.unique([before[moved], after[moved]], axis=1, return_inverse=True)
        after[moved] = len(usual) + position.ravel()
        self._slot = 2 * after + now.stratum[later]
        row_then = then.slots.sums.row[:, np.append(usual, others[0])]
        row_now = now.slots.sums.row[:, np.append(np.arange(len(usual)), others[1])]
        rows = now.slots.sums.rows
        self._in_both = Sums(np.where(row_then == row_now, row_now, rows), rows + 1)

        positions = []
        for period, row in ((then, earlier), (now, later)):
            position = np.full(len(period.stratum), -1, np.int32)
            position[period.sampled] = np.arange(len(period.sampled))
            positions.append(position[row])
        twice = np.flatnonzero(np.minimum(*positions) >= 0)
        self._sampled = [position[twice] for position in positions]
        self._position_now = np.full(len(then.sampled), -1)
        self._position_now[self._sampled[0]] = self._sampled[1]

    def growth(self, then: PeriodTotals, now: PeriodTotals) -> float:
        """Return the median ratio of later to earlier answer, or 1 if no unit answered twice.

        Only units whose two answers have the same sign, and are not zero, count.
        """
        before, after = then.reported[self._sampled[0]], now.reported[self._sampled[1]]
        alike = before * after > 0
        return float(np.median(after[alike] / before[alike])) if alike.any() else 1.0

    def error(
        self, then: PeriodTotals, now: PeriodTotals, change: Floats, is_linked: bool, alike: Floats
    ) -> Floats:
        """Return the robust error of each row's ``change``.

        ``alike[row]`` says how alike the two periods' models are, from 0 to 1.
        """
        gap = change - (now.reference - then.reference)
        gap[np.abs(gap) <= ROUNDING * np.abs(now.reference)] = 0
        persistence, overlap = self._persistence(then, now)
        products = np.zeros(2 * self._in_both.row.shape[1])
        _add_products(
            then.deviation, self._earlier, now.deviation, self._later, self._slot, products
        )
        by_stratum = self._in_both.add_up(products.reshape(-1, 2).T)[:, :-1]
        shared = (persistence[:, None] * by_stratum).sum(axis=0)
        apart = np.maximum(1 - divide(2 * shared, then.squares + now.squares), 0)
        of_effects = divide(shared, by_stratum.sum(axis=0), persistence[SMALL]) * alike
        # A rate's error is that of the sample. An area's is in part its true effect, shrunk away.
        of_areas = of_effects * (now.shrunk_away + (1 - now.shrunk_away) * overlap)
        if is_linked:
            of_areas += (alike - of_areas) * now.inherited
        correlation = np.stack([of_areas, of_effects * overlap])
        before, after = error_sources(then.forecast.terms), error_sources(now.forecast.terms)
        a, b = np.sqrt(before[:2]), np.sqrt(after[:2])
        of_model = ((a - b) ** 2 + 2 * (1 - correlation) * a * b).sum(axis=0)
        return np.asarray(np.sqrt(of_model + apart * (before[2] + after[2]) + gap**2))

    def _persistence(self, then: PeriodTotals, now: PeriodTotals) -> tuple[Floats, float]:
        """Return each stratum's correlation of residuals between the periods, and the overlap.

        The overlap is the share of the small units' sample that is in both periods.
        """
        correlation, pairs, sizes = np.zeros((3, 2))
        for stratum in (SMALL, LARGE):
            before = then.forecast.spread.residuals[stratum]
            after = now.forecast.spread.residuals[stratum]
            position = self._position_now[before.members]
            again = position >= 0
            renumbered = Residuals(
                position[again], before.standardised[again], before.weight[again]
            )
            correlation[stratum], pairs[stratum] = residual_correlation(renumbered, after)
            sizes[stratum] = np.sqrt(len(before.members) * len(after.members))
        persistence = np.where(pairs > 1, correlation, correlation[::-1])
        return persistence, float(divide(pairs, sizes)[SMALL])


@kernel
def _add_products(
    then: Floats, earlier: Integers, now: Floats, later: Integers, slot: Integers, sums: Floats
) -> None:
    for unit in range(len(slot)):
        sums[np.uint64(slot[unit])] += then[np.uint64(earlier[unit])] * now[np.uint64(later[unit])]
