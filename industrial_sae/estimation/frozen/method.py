"""The first method, fitted to every variable of a survey."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from industrial_sae.estimation.data.survey import Units
from industrial_sae.estimation.frozen.fitting import fit_strata
from industrial_sae.estimation.frozen.link.fit import fit_link
from industrial_sae.estimation.frozen.link.state import left_out
from industrial_sae.estimation.frozen.predictor import FirstModel
from industrial_sae.estimation.previous.predictor import Legacy, LinkFit
from industrial_sae.estimation.published.steps import Published
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Floats


@dataclass(frozen=True)
class FirstMethod:
    """Each part is fitted when it is first asked for."""

    published: Published

    @cached_property
    def models(self) -> list[FirstModel]:
        """Each variable's robust model."""
        survey = self.published.survey
        return survey.each_variable(
            lambda at: FirstModel(survey.layout, fit_strata(self.published, at))
        )

    @cached_property
    def link_fits(self) -> list[LinkFit]:
        """One for each variable, or none without a previous period."""
        survey = self.published.survey
        return [
            fit_link(survey.of_variables(np.array([at])), self.models[at])
            for at in range(len(survey.variables) if survey.past else 0)
        ]

    def predict(self, variable: int, units: Units) -> Floats:
        """With the previous period, if there is one."""
        values, past = self.models[variable].predict(units), self.published.survey.past
        return self.link_fits[variable].link.applied(values, units, past.rate) if past else values

    def deviation(self, variable: int, units: Units) -> Floats:
        """Of single units, likewise."""
        return self.models[variable].deviation(self._exposed(variable, units))

    def cell_forecast(self, variable: int) -> tuple[Floats, Floats]:
        """Each cell's prediction for its unobserved units, and its mean squared error."""
        survey = self.published.survey
        units = survey.unobserved(variable)
        expected = sum_by(units.cell, self.predict(variable, units), survey.layout.cells)
        return expected, self.models[variable].cell_mse(self._exposed(variable, units))

    def legacy(self) -> Legacy:
        """For a survey of one variable that has an entry for each row."""
        survey = self.published.survey
        predict = partial(self.predict, 0)
        if not self.link_fits:
            usual = left_out(survey, self.models[0])[1]
            return Legacy(usual, np.zeros(0, np.int64), np.zeros(0), predict)
        fit = self.link_fits[0]
        return Legacy(fit.usual, fit.link.known_row, fit.share, predict)

    def _exposed(self, variable: int, units: Units) -> Units:
        past = self.published.survey.past
        return self.link_fits[variable].link.exposed(units, len(past.rate)) if past else units
