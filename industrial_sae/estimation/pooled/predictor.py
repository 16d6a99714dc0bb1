"""The plain pooled model's fit of one variable: its predictions, and its own error."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.data.sizes import POOLED_CLASS
from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.data.survey import Units
from industrial_sae.estimation.hierarchies import NodeErrors, factor_variance
from industrial_sae.estimation.pooled.factors import AREA, RATE
from industrial_sae.estimation.pooled.model import PooledFit, pooled_trees
from industrial_sae.estimation.predictor import Predictor
from industrial_sae.support.types import Floats


class PooledPart(NamedTuple):
    """The parameters of a variable's gains (sign 1) or of its losses (sign -1)."""

    sign: int
    size: Floats  # [size class]
    by_cell: Floats  # [C] rate times area factor
    rate_errors: NodeErrors
    area_errors: NodeErrors
    precision: float  # relative, of the overall mean


@dataclass(frozen=True)
class PooledModel(Predictor):
    """It predicts the small units. Large non-respondents keep their ratio model, and its error."""

    layout: Layout
    parts: list[PooledPart]
    dispersion: Floats  # [size class]
    bias: float  # the sample's summed residuals, over the size of its fitted values
    of_large: Predictor

    @classmethod
    def of(cls, layout: Layout, fit: PooledFit, of_large: Predictor) -> "PooledModel":
        """The parameters of a fit."""
        parts = [
            PooledPart(
                part.sign,
                part.size,
                part.by_cell,
                part.factors[RATE].errors,
                part.factors[AREA].errors,
                part.precision,
            )
            for part in fit.parts
        ]
        return cls(layout, parts, fit.dispersion, fit.bias, of_large)

    def predict(self, units: Units) -> Floats:
        small = (self._per_x(units) * units.x).sum(axis=0)
        return np.where(units.stratum == LARGE, self.of_large.predict(units), small)

    def bias_of(self, units: Units) -> Floats:
        """What the sample's residuals say should be added to each entry's prediction."""
        return self.bias * np.abs(self._per_x(units)).sum(axis=0) * units.x

    def error_terms(self, units: Units, weight: Floats, sums: Sums) -> Floats:
        """From area factors, rates, nothing, and units; the bias is not among them."""
        per_x, trees = self._per_x(units), self.layout.derived(pooled_trees)
        amounts, terms = per_x * (weight * units.x), np.zeros((4, sums.rows))
        subclass = self.layout.cell_subclass[units.cell]
        of_areas = [part.area_errors for part in self.parts]
        of_rates = [part.rate_errors for part in self.parts]
        terms[0] = factor_variance(trees[AREA], units.cell, of_areas, amounts, sums).sum(axis=0)
        terms[1] = factor_variance(trees[RATE], subclass, of_rates, amounts, sums).sum(axis=0)
        # Both hierarchies count the error of the overall mean.
        for part, total in zip(self.parts, sums.add_up(amounts), strict=True):
            terms[0] -= total**2 / part.precision
        terms[0] = np.maximum(terms[0], 0)
        variance = self.dispersion[POOLED_CLASS[units.size]] * np.abs(per_x).sum(axis=0) ** 2
        terms[3] = sums.add_up(weight**2 * units.x * variance)
        large = np.flatnonzero(units.stratum == LARGE)
        return terms + self.of_large.error_terms(units.take(large), weight[large], sums.of(large))

    def _per_x(self, units: Units) -> Floats:
        """Each small entry's gains and losses per unit of x; 0 if it is large. [part, entry]"""
        size, is_small = POOLED_CLASS[units.size], units.stratum == SMALL
        rates = [part.sign * part.by_cell[units.cell] * part.size[size] for part in self.parts]
        return np.reshape(rates, (len(self.parts), len(size))) * is_small


@dataclass(frozen=True)
class WithoutBias(Predictor):
    """The pooled model moved by the bias in its residuals, from which its error is measured."""

    model: PooledModel

    def predict(self, units: Units) -> Floats:
        return self.model.predict(units) + self.model.bias_of(units)

    def error_terms(self, units: Units, weight: Floats, sums: Sums) -> Floats:
        return self.model.error_terms(units, weight, sums)
