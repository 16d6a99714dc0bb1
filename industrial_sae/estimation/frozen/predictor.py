"""The first robust model's predictions, and the errors by which identities are balanced."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.data.survey import Units
from industrial_sae.estimation.frozen.model import FirstFit, Strata
from industrial_sae.estimation.pooled.factors import AREA, RATE
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats

CHANCE = 0.025  # a cell's error holds the tail up to the outlier that it has with this chance
ESTIMATED_VARIANCES = 1 / 4  # g3 over g1 + g2: the factors' own variances are estimates too


@dataclass(frozen=True)
class FirstModel:
    """The fit of one variable."""

    layout: Layout
    strata: Strata

    def predict(self, units: Units) -> Floats:
        """The predicted total of each entry."""
        return self._by_unit(
            units, lambda fit: (fit.by_cell, _signs(fit) * fit.size * fit.allowance)
        )

    def scale(self, units: Units) -> Floats:
        """Each entry's fitted gains and losses together."""
        return self._by_unit(units, lambda fit: (fit.by_cell, fit.size))

    def deviation(self, units: Units) -> Floats:
        """The standard deviation of each single unit about its prediction, outliers apart."""
        division = self.layout.division[self.layout.cell_subclass]

        def factors(fit: FirstFit) -> tuple[Floats, Floats]:
            by_cell = fit.by_cell * np.sqrt(fit.division_dispersion)[division]
            return by_cell, fit.size * np.sqrt(fit.dispersion)

        return self._by_unit(units, factors)

    def cell_mse(self, units: Units) -> Floats:
        """The mean squared error of each cell's sum of these entries."""
        mse, cells, deviation = (
            np.zeros(self.layout.cells),
            self.layout.cells,
            self.deviation(units),
        )
        for stratum, fit in enumerate(self.strata):
            if fit:
                inside = units.stratum == stratum
                by_class = (fit.size * fit.allowance)[:, units.size] * (units.x * inside)
                amounts = fit.by_cell * sum_by(units.cell, by_class, cells)
                moments = np.stack([deviation, units.concentration * deviation**2]) * inside
                mse += self._stratum_mse(fit, amounts, *sum_by(units.cell, moments, cells))
        return mse

    def _stratum_mse(
        self, fit: FirstFit, amounts: Floats, deviation: Floats, variance: Floats
    ) -> Floats:
        overall = sum(
            a**2 / part.precision.sum() for part, a in zip(fit.parts, amounts, strict=True)
        )
        of_factors = fit.level_variance * amounts.sum(axis=0) ** 2
        of_factors += sum(tail.excess_variance for tail in fit.tails.values()) * deviation**2
        for which, leaf in ((AREA, fit.frame.area_of_cell), (RATE, self.layout.cell_subclass)):
            leaves = fit.frame.trees[which].leaves
            whole = [part.factors[which].whole_variance[leaves][leaf] for part in fit.parts]
            of_factors += np.maximum((whole * amounts**2).sum(axis=0) - overall, 0)
        units = divide(deviation, divide(variance, deviation))
        of_tails = sum(tail.variance(tail.depth(units, CHANCE)) for tail in fit.tails.values())
        return fit.widening * (
            (1 + 2 * ESTIMATED_VARIANCES) * of_factors + (1 + of_tails) * variance
        )

    def _by_unit(
        self, units: Units, factors: Callable[[FirstFit], tuple[Floats, Floats]]
    ) -> Floats:
        """``factors`` gives a fit's, by part: for each cell, and for each size class."""
        values = np.zeros(len(units.x))
        for stratum, fit in enumerate(self.strata):
            if fit:
                _add_products(units, stratum, *factors(fit), values)
        return values


def _signs(fit: FirstFit) -> Floats:
    return np.array([[float(part.sign)] for part in fit.parts])


@kernel
def _add_products(
    units: Units, stratum: int, by_cell: Floats, by_size: Floats, values: Floats
) -> None:
    for part in range(len(by_cell)):
        for unit in range(len(values)):
            if units.stratum[unit] == stratum:
                factor = by_cell[part, units.cell[unit]] * by_size[part, units.size[unit]]
                values[unit] += units.x[unit] * factor
