"""Models across activities as estimators. An override takes a subclass back to its own fit."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.data.sizes import POOLED_CLASS, POOLED_CLASSES
from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.data.survey import NOT_FORCED, Units
from industrial_sae.estimation.estimator import Estimator, Predictor
from industrial_sae.estimation.pooled.describe import (
    PARTS,
    factor_rows,
    fits_across,
    labelled,
    node_keys,
)
from industrial_sae.estimation.pooled.factors import RATE, SIZE
from industrial_sae.estimation.pooled.leave_one_out import Pull, first_order_moves
from industrial_sae.estimation.pooled.model import EVERY, PooledModel
from industrial_sae.estimation.published.rules import Rule
from industrial_sae.estimation.published.steps import Published
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats, Integers


@dataclass(frozen=True)
class AcrossActivities(Estimator):
    """Its error is that of an unbiased predictor, and its distance from that."""

    fits: Published
    unbiased: Predictor

    @abstractmethod
    def by_model(self, variable: int, units: Units) -> Floats:
        """[entry] whatever the overrides."""

    @abstractmethod
    def by_model_in_cells(self, variable: int, kept: Flags) -> Floats:
        """[stratum, C] likewise, of all units but the sampled ones that are ``kept``."""

    @cached_property
    def published(self) -> Published:
        choices = self.fits.survey.choices
        return replace(self.fits, serves=choices.ratio | (choices.digits != NOT_FORCED))

    def predict(self, variable: int, units: Units) -> Floats:
        subclass = self.fits.survey.layout.cell_subclass[units.cell]
        values = self.by_model(variable, units)
        served = self.published.serves[variable, subclass] & (units.stratum == SMALL)
        values[served] = self.fits.predict(variable, units.take(served))
        return values

    def error_terms(self, variable: int, units: Units, weight: Floats, sums: Sums) -> Floats:
        terms = self.unbiased.error_terms(variable, units, weight, sums)
        gap = self.predict(variable, units) - self.unbiased.predict(variable, units)
        terms[1] += sums.add_up(weight * gap) ** 2
        return terms

    @cached_property
    def predicted(self) -> Floats:
        survey, sample = self.fits.survey, self.fits.survey.sample
        kept = ~np.isnan(sample.values)
        if self.fits.settings.prediction == "projective":
            kept &= sample.atypical | sample.large
        found = np.stack(survey.each_variable(lambda at: self.by_model_in_cells(at, kept[at])))
        served = self.published.serves[:, survey.layout.cell_subclass]
        np.copyto(found[:, SMALL], self.fits.predicted[:, SMALL], where=served)
        return found

    @cached_property
    def terms(self) -> Floats:
        cells, terms = self.fits.cells, self.unbiased.terms.copy()
        gap = cells.kept - cells.observed + (self.predicted - self.unbiased.predicted).sum(axis=1)
        terms[1] += self.fits.survey.layout.domains.add_up(gap) ** 2
        return terms


@dataclass(frozen=True)
class Pooled(AcrossActivities):
    """Large non-respondents keep their ratio model."""

    model: PooledModel
    effort, roughness = 8, 2

    def by_model(self, variable: int, units: Units) -> Floats:
        parts = self.model.fits[variable].by_part(units.cell, POOLED_CLASS[units.size], units.x)
        return np.where(
            units.stratum == LARGE, self.fits.predict(variable, units), parts.sum(axis=0)
        )

    def by_model_in_cells(self, variable: int, kept: Flags) -> Floats:
        x = self.model.employment_left(self.fits.survey.sample.units(kept))
        small = self.model.fits[variable].by_part(EVERY, EVERY, x).sum(axis=0)
        return np.stack([small, self.fits.predicted[variable, LARGE]])

    def moves_without(self, variable: int, units: Integers) -> Floats:
        moves, survey = self.published.moves_without(variable, units), self.fits.survey
        sample, fit = survey.sample, self.model.fits[variable]
        valid, size = sample.valid[variable] & ~sample.large, POOLED_CLASS[sample.size]
        precision = divide(valid * sample.x, fit.dispersion[size])
        taken = ~self.published.serves[variable, survey.layout.cell_subclass]
        left = taken * self.fits.cells.x[variable, SMALL] / survey.directory.x[SMALL].sum()
        for part in fit.parts:
            fitted = (sample.x * part.size[size] * part.by_cell[sample.cell])[units]
            ratio = divide(np.maximum(part.sign * sample.values[variable, units], 0), fitted, 1)
            own = Pull(units, precision[units] * (part.precision / precision.sum()), ratio)
            weighted_x = (part.size * self.model.small_x.sum(axis=1)).sum()
            predicted = part.sign * part.by_cell * left * weighted_x
            moves[::2] += first_order_moves(survey, self.model.trees, part.factors, own, predicted)
            if self.fits.settings.prediction == "projective":
                home = np.arange(len(units)), survey.sample_district[units]
                moves[SMALL][home] -= (
                    part.sign * fitted * valid[units] * (left[sample.cell[units]] > 0)
                )
        return moves

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        own, trees, frames = self.published, self.model.trees, []
        names = [f"size {size}" for size in range(POOLED_CLASSES)]
        nodes = node_keys(own, trees, names)
        sizes = nodes[SIZE].tail(len(names))
        rates = np.zeros((len(own.serves), 1, len(own.tree.chain)))
        for at, fit in enumerate(self.model.fits):
            rows = []
            for part in fit.parts:
                rates[at, SMALL] += part.sign * part.factors[RATE].value[trees[RATE].leaves]
                rows.append(
                    factor_rows(nodes, part.factors).with_columns(part=pl.lit(PARTS[part.sign]))
                )
            rows.append(sizes.with_columns(factor=pl.lit("dispersion"), value=fit.dispersion))
            frames.append(labelled(rows, own.survey.variables[at], SMALL))
        return fits_across(own, Rule.POOLED, rates), pl.concat(frames)
