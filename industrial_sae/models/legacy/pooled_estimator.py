"""The plain pooled model as a run's estimator."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import polars as pl

from industrial_sae.eustat.estimator import EustatEstimator
from industrial_sae.eustat.rules import Rule
from industrial_sae.models.across_activities import (
    PARTS,
    CaseInfluence,
    NodeVariances,
    Overridden,
    first_order_moves,
    fits_across,
    labelled,
    node_keys,
    node_rows,
    predicted_across,
    with_gap,
)
from industrial_sae.models.legacy.pooled import (
    AREA,
    FACTORS,
    RATE,
    PooledFit,
    PooledModel,
    Shrunk,
    WithoutBias,
    fit_pooled,
    pooled_trees,
)
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.hierarchies import Hierarchy
from industrial_sae.survey.names import ALL, SMALL
from industrial_sae.survey.sizes import POOLED_CLASS, POOLED_CLASSES


def fit_pooled_estimator(eustat: EustatEstimator) -> "PooledEstimator":
    """Fit the pooled model to each variable of the survey."""
    survey = eustat.survey
    fits = survey.each_variable(partial(fit_pooled, survey, survey.layout.derived(pooled_trees)))
    return PooledEstimator(survey=survey, settings=eustat.settings, eustat=eustat, fits=fits)


@dataclass(frozen=True, kw_only=True)
class PooledEstimator(Estimator):
    """The pooled model predicts the small units, and large non-respondents keep their ratio."""

    eustat: EustatEstimator
    fits: list[PooledFit]  # [V]

    effort, roughness = 8, 2

    @cached_property
    def _trees(self) -> list[Hierarchy]:
        return self.survey.layout.derived(pooled_trees)

    @cached_property
    def from_this_period(self) -> Floats:
        return predicted_across(self, self.eustat)

    def unlinked(self, variable: int) -> Overridden:
        layout, own_fits = self.survey.layout, self.eustat.unlinked(variable)
        model = PooledModel.of(layout, self.fits[variable], own_fits)
        served = self.eustat.serves[variable, layout.cell_subclass]
        return Overridden(model, own_fits, served, WithoutBias(model))

    def error_terms(self) -> Floats:
        layout = self.survey.layout

        def of_unbiased(variable: int) -> tuple[Floats, Floats]:
            unbiased, units = self.unlinked(variable).unbiased, self.survey.unobserved(variable)
            sums = layout.domains.sums.of(units.cell)
            terms = unbiased.error_terms(units, np.ones(len(units.x)), sums)
            return terms, sum_by(units.cell, unbiased.predict(units), layout.cells)

        terms, expected = zip(*self.survey.each_variable(of_unbiased), strict=True)
        gap = self.from_this_period.sum(axis=1) - expected
        return with_gap(np.stack(terms, axis=1), self.eustat, gap)

    def moves_without(self, variable: int, units: Integers) -> Floats:
        moves, survey = self.eustat.moves_without(variable, units), self.survey
        sample, fit = survey.sample, self.fits[variable]
        valid, size = sample.valid[variable] & ~sample.large, POOLED_CLASS[sample.size]
        if not valid.any():  # the pooled model has no part in such a survey
            return moves
        precision = divide(valid * sample.x, fit.dispersion[size])
        taken = ~self.eustat.serves[variable, survey.layout.cell_subclass]
        left = taken * self.eustat.cells.x[variable, SMALL] / survey.directory.x[SMALL].sum()
        small = survey.directory.entries.take(survey.directory.entries.stratum == SMALL)
        for part in fit.parts:
            fitted = (sample.x * part.size[size] * part.by_cell[sample.cell])[units]
            ratio = divide(np.maximum(part.sign * sample.values[variable, units], 0), fitted, 1)
            pull = CaseInfluence(
                units, precision[units] * (part.precision / precision.sum()), ratio
            )
            weighted_x = (part.size[POOLED_CLASS[small.size]] * small.x).sum()
            predicted = part.sign * part.by_cell * left * weighted_x
            rates, areas = (
                NodeVariances(self._trees[at], *_variances(part.factors[at])) for at in (RATE, AREA)
            )
            moves[::2] += first_order_moves(
                survey, rates, areas, np.arange(len(predicted)), pull, predicted
            )
            if self.eustat.settings.prediction == "projective":
                home = np.arange(len(units)), survey.sample_district[units]
                moves[SMALL][home] -= (
                    part.sign * fitted * valid[units] * (left[sample.cell[units]] > 0)
                )
        return moves

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        survey, frames = self.survey, []
        sizes = pl.DataFrame({"level": [ALL, *(f"size {size}" for size in range(POOLED_CLASSES))]})
        keys = survey.layout.derived(node_keys)
        rates = np.zeros((len(survey.variables), 1, len(survey.layout.subclasses)))
        for at, fit in enumerate(self.fits):
            rows = []
            for part in fit.parts:
                rates[at, SMALL] += part.sign * part.factors[RATE].value[self._trees[RATE].leaves]
                for name, nodes, factor in zip(
                    FACTORS, (sizes, keys.rates, keys.areas[SMALL]), part.factors, strict=True
                ):
                    figures = node_rows(nodes, name, factor.mean, factor.credibility, factor.value)
                    rows.append(figures.with_columns(part=pl.lit(PARTS[part.sign])))
            rows.append(sizes[1:].with_columns(factor=pl.lit("dispersion"), value=fit.dispersion))
            frames.append(labelled(rows, survey.variables[at], SMALL))
        return fits_across(self.eustat, Rule.POOLED, rates, self.eustat.levels.pool), pl.concat(
            frames
        )


def _variances(factor: Shrunk) -> tuple[Floats, Floats, Floats]:
    return factor.credibility, factor.variance, factor.whole_variance
