"""The recommended preset's estimator: the reference itself, but for overridden subclasses."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.estimation.data.names import LARGE, SMALL, STRATA
from industrial_sae.estimation.estimators.across import Overridden, with_gap
from industrial_sae.estimation.estimators.base import Estimator
from industrial_sae.estimation.estimators.published import subclass_moves
from industrial_sae.estimation.estimators.references import References
from industrial_sae.estimation.estimators.robust_factors import (
    chance_table,
    factor_table,
    usual_rate,
)
from industrial_sae.estimation.estimators.tables import (
    FACTORS_SCHEMA,
    fits_across,
    labelled,
)
from industrial_sae.estimation.predictor import Predictor, Reference
from industrial_sae.estimation.previous.predictor import Linked
from industrial_sae.estimation.published.rules import Rule
from industrial_sae.estimation.recommended.leave_one_out import (
    Exposure,
    exposure_of,
    moves_without,
    reach_of,
)
from industrial_sae.support.types import Floats, Integers


@dataclass(frozen=True)
class Robust(Estimator):
    """It fits nothing: ``references`` has the models. Its own error is the reference's."""

    references: References
    _exposures: dict[tuple[int, int], Exposure] = field(default_factory=dict)
    effort = 16

    def unlinked(self, variable: int) -> Predictor:
        return self._overridden(variable, self.references.unlinked[variable], linked=False)

    def predictor(self, variable: int) -> Predictor:
        return self._overridden(variable, self.references.predictors[variable], linked=True)

    def _overridden(self, variable: int, reference: Reference, linked: bool) -> Predictor:
        served = self.published.serves[variable, self.survey.layout.cell_subclass]
        if not served.any():
            return reference
        own_fits: Predictor = self.published.predictor(variable)
        if linked and self.survey.past:
            own_fits = Linked(own_fits, self.links[variable], self.survey.past.rate)
        return Overridden(reference, own_fits, served, reference)

    @cached_property
    def terms(self) -> Floats:
        terms = np.stack([forecast.terms for forecast in self.references.forecasts], axis=1)
        gap = self.predicted.sum(axis=1) - self.references.expected
        return with_gap(terms, self.published, gap)

    def moves_without(self, variable: int, units: Integers) -> Floats:
        moves, survey = subclass_moves(self.published, variable, units), self.survey
        moves[LARGE] = 0
        for stratum, fit in enumerate(self.references.fits[variable]):
            if fit:
                moves[::2] += moves_without(survey, fit, self._exposure(variable, stratum), units)
        return moves

    def suspects(self, variable: int, per_size: Floats) -> Floats:
        score = np.zeros(len(self.survey.sample.x))
        for stratum, fit in enumerate(self.references.fits[variable]):
            if fit:
                exposure = self._exposure(variable, stratum)
                score[fit.members.position] += reach_of(self.survey.layout, fit, exposure, per_size)
        return score

    def _exposure(self, variable: int, stratum: int) -> Exposure:
        if (variable, stratum) not in self._exposures:
            layout, units = self.survey.layout, self.survey.unobserved(variable)
            if chances := self.references.chances:
                units = units.times(chances[variable].model.of(units))
            served = self.published.serves[variable, layout.cell_subclass]
            fit = self.references.fits[variable][stratum]
            assert fit
            self._exposures[variable, stratum] = exposure_of(layout, fit, stratum, units, served)
        return self._exposures[variable, stratum]

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        survey, frames = self.survey, [pl.DataFrame(schema=FACTORS_SCHEMA)]
        rates = np.zeros((len(survey.variables), len(STRATA), len(survey.layout.subclasses)))
        pool = np.zeros(self.published.levels.pool.shape, np.bool_)
        for at, reference in enumerate(self.references.amounts):
            for model in reference.strata:
                fit = self.references.fits[at][model.stratum]
                assert fit
                rows = factor_table(survey, fit, model)
                frames.append(labelled(rows, survey.variables[at], model.stratum))
                pool[at, model.stratum, fit.members.position] = True
                for part, kept in zip(fit.parts, model.parts, strict=True):
                    rates[at, model.stratum] += part.sign * usual_rate(part) * kept.rate
        for name, chances in zip(survey.variables, self.references.chances, strict=False):
            frames.append(labelled(chance_table(survey, chances), name, SMALL))
        pool = np.where(pool.any(axis=-1, keepdims=True), pool, self.published.levels.pool)
        return fits_across(self.published, Rule.ROBUST, rates, pool), pl.concat(frames)
