"""Each variable's reference: the robust model, linked to the previous period where there is one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from industrial_sae.estimation.chances.fitting import ChanceFit, fit_chances
from industrial_sae.estimation.chances.model import TwoPartModel
from industrial_sae.estimation.data.design import CERTAIN
from industrial_sae.estimation.data.names import SMALL
from industrial_sae.estimation.data.survey import Survey, Units
from industrial_sae.estimation.predictor import AmountModel, Forecast, Reference
from industrial_sae.estimation.previous.predictor import Handover, LinkedReference, LinkFit
from industrial_sae.estimation.recommended.finishing import finished
from industrial_sae.estimation.recommended.linking import fit_weights_of_past
from industrial_sae.estimation.recommended.model import CredibilityModel
from industrial_sae.estimation.recommended.parameters import Doubted
from industrial_sae.estimation.recommended.strata import StratumFits, fit_both_strata
from industrial_sae.support.types import Floats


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
