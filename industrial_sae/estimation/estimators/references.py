"""Each variable's reference: the robust model, linked to the previous period where there is one."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from industrial_sae.estimation.data.survey import Units
from industrial_sae.estimation.frozen.link.state import signed
from industrial_sae.estimation.frozen.method import FirstMethod
from industrial_sae.estimation.predictor import Forecast, Reference
from industrial_sae.estimation.previous.predictor import Handover, LinkedReference, LinkFit
from industrial_sae.estimation.published.steps import Published
from industrial_sae.estimation.recommended.fitting import fit_strata
from industrial_sae.estimation.recommended.model import Strata
from industrial_sae.estimation.recommended.reference import RobustModel, stratum_model
from industrial_sae.support.types import Floats


@dataclass(frozen=True)
class References:
    """Fitted when first asked for, since some work needs no error."""

    published: Published

    @cached_property
    def fits(self) -> list[Strata]:
        return self.published.survey.each_variable(partial(fit_strata, self.published))

    @cached_property
    def unlinked(self) -> list[RobustModel]:
        """From this period's sample alone."""
        survey = self.published.survey
        return [
            RobustModel(
                survey.layout,
                [
                    stratum_model(survey, at, stratum, fit)
                    for stratum, fit in enumerate(fits)
                    if fit
                ],
            )
            for at, fits in enumerate(self.fits)
        ]

    @cached_property
    def link_fits(self) -> list[LinkFit]:
        """One for each variable, or none without a previous period."""
        survey = self.published.survey
        return [
            FirstMethod(self.published).link_fits[at]
            for at in range(len(survey.variables) if survey.past else 0)
        ]

    @cached_property
    def predictors(self) -> list[Reference]:
        """The references that the run keeps."""
        if not (past := self.published.survey.past):
            return list(self.unlinked)
        pairs = zip(self.unlinked, self.link_fits, strict=True)
        return [LinkedReference(model, fit.link, past.rate) for model, fit in pairs]

    def handover(self, variable: int) -> Handover:
        """What the next period needs of this fit."""
        survey = self.published.survey
        if self.link_fits:
            fit = self.link_fits[variable]
            return Handover(fit.usual[survey.sample.entry], fit.link.known_row, fit.share)
        sample, sign = survey.sample, int(survey.sign[variable])
        usual = self.unlinked[variable].predict(
            Units.single(sample.cell, sample.large, sample.size, sample.x)
        )
        for stratum, own in enumerate(self.fits[variable]):
            if own:
                mine = sample.large[own.members] == stratum
                usual[own.members[mine]] = signed(usual[own.members[mine]] - own.pull[mine], sign)
        return Handover(usual, np.zeros(0, np.int64), np.zeros(0))

    @cached_property
    def forecasts(self) -> list[Forecast]:
        """Of each variable, for all of the run's totals."""
        survey, predictors = self.published.survey, self.predictors
        slots = survey.layout.slots_of(survey.directory.entries.cell)
        return survey.each_variable(
            lambda at: predictors[at].forecast(survey.unobserved(at), slots)
        )

    @property
    def expected(self) -> Floats:
        """The predicted total of each cell's unobserved units. [V, C]"""
        cells = self.published.survey.layout.cells
        return np.stack([forecast.expected[:cells] for forecast in self.forecasts])
