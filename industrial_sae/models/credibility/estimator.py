"""The credibility model, fitted to every variable of a survey."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.eustat.rules import Rule
from industrial_sae.eustat.subclasswise import subclass_moves
from industrial_sae.models.across_activities import (
    FACTORS_SCHEMA,
    Overridden,
    fits_across,
    labelled,
    with_gap,
)
from industrial_sae.models.credibility.leave_one_out import (
    Exposure,
    exposure_of,
    moves_without,
    reach_of,
)
from industrial_sae.models.credibility.linking import fit_weights_of_past
from industrial_sae.models.credibility.model import CredibilityModel
from industrial_sae.models.credibility.strata import StratumFits, finished, fit_both_strata
from industrial_sae.models.credibility.tables import chance_table, factor_table, usual_rate
from industrial_sae.models.credibility.uncertainty import Doubted
from industrial_sae.models.logistic.fitting import ChanceFit, fit_chances
from industrial_sae.models.logistic.model import TwoPartModel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Survey, Units
from industrial_sae.survey.design import CERTAIN
from industrial_sae.survey.estimator import Estimator
from industrial_sae.survey.link import Handover, Linked, LinkedReference, LinkFit
from industrial_sae.survey.names import LARGE, SMALL, STRATA
from industrial_sae.survey.predictor import AmountModel, Forecast, Predictor, Reference


@dataclass(frozen=True)
class References:
    """Fitted when first asked for, since some work needs no error."""

    survey: Survey
    min_units: int

    @cached_property
    def fits(self) -> list[StratumFits]:
        """Each variable's small and large fit, as their last rounds left them."""
        survey, least = self.survey, self.min_units
        if survey.is_count:
            return [(None, None)]
        return survey.each_variable(lambda at: fit_both_strata(survey, at, least))

    @cached_property
    def chances(self) -> list[ChanceFit]:
        """One for each variable if they are counts or mostly zero, and else none."""
        alone = (
            np.array([at]) for at in range(len(self.survey.variables) if self.survey.trait else 0)
        )
        return [fit_chances(self.survey.of_variables(variable)) for variable in alone]

    @cached_property
    def unlinked(self) -> list[AmountModel]:
        """Each variable's model of an amount, from this period's sample alone."""
        if self.chances:
            return [
                TwoPartModel(fit.model, own)
                for fit, own in zip(self.chances, self.amounts, strict=True)
            ]
        return list(self.amounts)

    @cached_property
    def amounts(self) -> list[CredibilityModel]:
        """Each variable's finished model, with level and tails."""
        survey, by_variable = self.survey, self.fits

        def model_of(variable: int) -> CredibilityModel:
            fits, uncovered = enumerate(by_variable[variable]), survey.design.uncovered.share
            strata = [finished(survey.layout, at, fit, uncovered) for at, fit in fits if fit]
            model = CredibilityModel(survey.layout, strata)
            if (units := survey.if_not_doubted) is None:
                return model
            more = model.predict(units) - model.predict(survey.directory.entries.take(units.row))
            return replace(model, doubted=Doubted(units.row, more))

        return survey.each_variable(model_of)

    @cached_property
    def link_fits(self) -> list[LinkFit]:
        """One for each variable, or none without a previous period."""
        survey, link_fits = self.survey, []
        for at in range(len(survey.variables) if survey.past else 0):
            alone, small = survey.of_variables(np.array([at])), self.fits[at][SMALL]
            informative = small.weights.informative if small else 0.0
            link_fits.append(
                fit_weights_of_past(alone, self.unlinked[at], self.left_out(at), informative)
            )
        return link_fits

    def left_out(self, variable: int) -> Floats:
        """Each sampled unit's prediction, nearly as it would be without its own answer.

        One that answered counts as selected by chance, as it may be in the next period.
        """
        survey, sample = self.survey, self.survey.sample
        is_silent = survey.design.certain & ~sample.large & np.isnan(sample.values[variable])
        selection = is_silent * np.int8(CERTAIN)
        units = Units.single(sample.cell, sample.large, sample.size, sample.x, selection)
        usual, sign = self.amounts[variable].predict(units), survey.sign[variable]
        for stratum, fit in enumerate(self.fits[variable]):
            if fit:
                pull = fit.last.scale * fit.last.error * (1 / fit.last.freedom - 1)
                usual[fit.members.position] -= pull * (
                    sample.large[fit.members.position] == stratum
                )
        if self.chances:
            usual = self.chances[variable].model.chance[survey.sampled_rows] * (
                usual + survey.is_count
            )
        return sign * np.maximum(sign * usual, 0) if sign else usual

    @cached_property
    def predictors(self) -> list[Reference]:
        """The references that the run keeps."""
        if self.survey.is_count:
            return [fit.model for fit in self.chances]
        if not (past := self.survey.past):
            return list(self.unlinked)
        pairs = zip(self.unlinked, self.link_fits, strict=True)
        return [LinkedReference(model, fit.link, past.rate) for model, fit in pairs]

    def has_converged(self, variable: int) -> bool:
        """Whether the rounds of both its fits came to rest."""
        return all(
            fit.has_converged for fit in (*self.fits[variable], *self.chances[variable:][:1]) if fit
        )

    def with_outliers(self, variable: int) -> float:
        """A factor on the units' variances, for the outliers that were cut and those not seen."""
        if not (strata := self.amounts[variable].strata):
            return 1.0
        (_, residuals, weight), tail = strata[0].residuals, strata[0].parts[0].tail
        unseen = tail.share * (tail.scale * tail.tail_index / (1 - tail.tail_index)) ** 2
        return max(float(np.average(residuals**2, weights=weight**2)), 1) * (1 + unseen)

    def handover(self, variable: int) -> Handover:
        """What the next period needs of this fit."""
        survey = self.survey
        if self.link_fits:
            fit = self.link_fits[variable]
            return Handover(fit.usual[survey.sample.entry], fit.link.known_row, fit.share)
        return Handover(self.left_out(variable), np.zeros(0, np.int64), np.zeros(0))

    @cached_property
    def forecasts(self) -> list[Forecast]:
        """Each variable's prediction, error terms and bounds, for every total of the run."""
        survey, predictors = self.survey, self.predictors
        slots = survey.layout.slots_of(survey.directory.entries.cell)
        return survey.each_variable(
            lambda at: predictors[at].forecast(survey.unobserved(at), slots)
        )

    @property
    def expected(self) -> Floats:
        """The predicted total of each cell's unobserved units. [V, C]"""
        cells = self.survey.layout.cells
        return np.stack([forecast.expected[:cells] for forecast in self.forecasts])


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


@dataclass(frozen=True)
class Counting(Estimator):
    """It fits nothing: ``references`` has the model, and its error."""

    references: References

    def unlinked(self, variable: int) -> Predictor:
        return self.references.predictors[variable]

    @property
    def terms(self) -> Floats:
        return self.references.forecasts[0].terms[:, None]

    def moves_without(self, variable: int, units: Integers) -> Floats:
        """No yes or no is an outlier, so none is looked for."""
        return np.zeros((3, len(units), len(self.survey.layout.districts)))

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        survey, (fit,) = self.survey, self.references.chances
        pool = np.zeros((1, len(STRATA), len(survey.sample.x)), np.bool_)
        pool[..., fit.members] = True
        no_rates = np.zeros((1, len(STRATA), len(survey.layout.subclasses)))
        fits = fits_across(self.published, Rule.LOGISTIC, no_rates, pool).with_columns(
            pl.col("intercept", "slope") * None, pool=pl.lit("both")
        )
        return fits, labelled(chance_table(survey, fit), survey.variables[0], SMALL)
