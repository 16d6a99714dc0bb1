"""The pooled model as an estimator. Its error is the reference's, and its distance from that."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.estimation.estimator import Estimator, Units
from industrial_sae.estimation.pooled.describe import factors_table, pooled_fits
from industrial_sae.estimation.pooled.leave_one_out import first_order_moves
from industrial_sae.estimation.pooled.model import EVERY, PooledModel, employment_left
from industrial_sae.estimation.pooled.reference import Reference
from industrial_sae.estimation.published.steps import Published
from industrial_sae.estimation.sums import Sums
from industrial_sae.estimation.survey import LARGE, NOT_FORCED, SMALL
from industrial_sae.support.types import Floats, Integers


@dataclass(frozen=True)
class Pooled(Estimator):
    reference: Reference
    model: PooledModel
    effort, roughness = 8, 2

    @cached_property
    def published(self) -> Published:
        choices = self.reference.published.survey.choices
        overridden = choices.ratio | (choices.digits != NOT_FORCED)
        return replace(self.reference.published, serves=overridden)

    def predict(self, variable: int, units: Units) -> Floats:
        subclass = self.published.survey.layout.cell_subclass[units.cell]
        pooled = self.model.fits[variable].by_part(units.cell, units.size, units.x).sum(axis=0)
        served = self.published.serves[variable, subclass] | (units.stratum == LARGE)
        return np.where(served, self.published.predict(variable, units), pooled)

    def error_terms(self, variable: int, units: Units, weight: Floats, sums: Sums) -> Floats:
        terms = self.reference.error_terms(variable, units, weight, sums)
        gap = self.predict(variable, units) - self.reference.predict(variable, units)
        terms[1] += sums.add_up(weight * gap) ** 2
        return terms

    @cached_property
    def predicted(self) -> Floats:
        own, predicted = self.published, self.published.predicted.copy()
        sample, projective = own.survey.sample, own.settings.prediction == "projective"
        kept = sample.atypical if projective else ~np.isnan(sample.values)
        for variable, fit in enumerate(self.model.fits):
            small = fit.by_part(EVERY, EVERY, employment_left(own.survey, kept[variable]))
            taken = ~own.serves[variable, own.survey.layout.cell_subclass]
            predicted[variable, SMALL, taken] = small.sum(axis=0)[taken]
        return predicted

    @cached_property
    def terms(self) -> Floats:
        cells, terms = self.published.cells, self.reference.terms.copy()
        gap = cells.kept - cells.observed + (self.predicted - self.reference.predicted).sum(axis=1)
        terms[1] += self.published.survey.layout.domains.add_up(gap) ** 2
        return terms

    def moves_without(self, variable: int, units: Integers) -> Floats:
        moves = self.published.moves_without(variable, units)
        moves[::2] += first_order_moves(self, variable, units)
        return moves

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        own = self.published
        return pooled_fits(own, self.model), factors_table(own, self.model)
