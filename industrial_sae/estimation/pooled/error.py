"""The plain pooled model's own error: that of its prediction, moved by its residuals' bias."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.data.sizes import POOLED_CLASS
from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.data.survey import Units
from industrial_sae.estimation.estimator import Predictor
from industrial_sae.estimation.pooled.factors import AREA, RATE, factor_variance
from industrial_sae.estimation.pooled.model import EVERY, PooledFit, PooledModel
from industrial_sae.estimation.published.steps import Published
from industrial_sae.support.types import Floats, Integers


@dataclass(frozen=True)
class Unbiased(Predictor):
    published: Published  # large non-respondents keep their ratio model, and its error
    model: PooledModel

    def predict(self, variable: int, units: Units) -> Floats:
        parts = self.model.fits[variable].by_part(units.cell, POOLED_CLASS[units.size], units.x)
        large = self.published.predict(variable, units)
        return np.where(units.stratum == LARGE, large, self._unbiased(variable, parts))

    def error_terms(self, variable: int, units: Units, weight: Floats, sums: Sums) -> Floats:
        fit, x = self.model.fits[variable], weight * units.x * (units.stratum == SMALL)
        size = POOLED_CLASS[units.size]
        parts, noise = fit.by_part(units.cell, size, x), weight * fit.noise(units.cell, size, x)
        terms = self._small_terms(fit, units.cell, parts, noise, sums)
        of_large = weight * (units.stratum == LARGE)
        return terms + self.published.error_terms(variable, units, of_large, sums)

    @property
    def predicted(self) -> Floats:
        return self._by_cell[0]

    @property
    def terms(self) -> Floats:
        return self._by_cell[1]

    @cached_property
    def _by_cell(self) -> tuple[Floats, Floats]:
        survey, predicted = self.published.survey, self.published.predicted.copy()
        cells, sums = np.arange(survey.layout.cells), survey.layout.domains.sums

        def terms_of(variable: int) -> Floats:
            fit = self.model.fits[variable]
            x = self.model.employment_left(
                survey.sample.units(~np.isnan(survey.sample.values[variable]))
            )
            parts = fit.by_part(EVERY, EVERY, x)
            predicted[variable, SMALL] = self._unbiased(variable, parts)
            terms = self._small_terms(fit, cells, parts, fit.noise(EVERY, EVERY, x), sums)
            return terms + self.published.terms_of(variable, LARGE)

        return predicted, np.stack(survey.each_variable(terms_of), axis=1)

    def _unbiased(self, variable: int, parts: Floats) -> Floats:
        return parts.sum(axis=0) + self.model.fits[variable].bias * np.abs(parts).sum(axis=0)

    def _small_terms(
        self, fit: PooledFit, cell: Integers, parts: Floats, noise: Floats, sums: Sums
    ) -> Floats:
        """In the places of g1 to g4: area factors, rates, nothing, and units."""
        terms, subclass = np.zeros((4, sums.rows)), self.published.survey.layout.cell_subclass[cell]
        for which, leaf, term in ((AREA, cell, terms[0]), (RATE, subclass, terms[1])):
            factors = [part.factors[which] for part in fit.parts]
            term += factor_variance(self.model.trees[which], leaf, factors, parts, sums)
        # Both hierarchies count the error of the overall mean.
        for part, total in zip(fit.parts, sums.add_up(parts), strict=True):
            terms[0] -= total**2 / part.precision
        terms[0], terms[3] = np.maximum(terms[0], 0), sums.add_up(noise)
        return terms
