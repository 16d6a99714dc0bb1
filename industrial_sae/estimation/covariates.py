"""A survey with covariates is one survey for each variable, with that variable's size measure."""

from dataclasses import dataclass, replace

import numpy as np

from industrial_sae.estimation.size_measure import Covariate, Term, fit_measure, measured
from industrial_sae.estimation.survey import Survey, Units
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Integers


@dataclass(frozen=True)
class Covariates:
    """By row of the directory."""

    units: Units  # with their employment
    of_variable: list[list[Covariate]]  # [V]
    sampled: Integers  # [n] each sampled unit's row

    def terms(self, survey: Survey, variable: int) -> list[Term]:
        sample, valid = survey.sample, survey.sample.valid[variable]
        own = [each.take(self.sampled[valid]) for each in self.of_variable[variable]]
        return fit_measure(
            sample.values[variable, valid], sample.x[valid], ~sample.large[valid], own
        )

    def sized(self, survey: Survey, variable: int) -> tuple[Survey, list[Term]]:
        """That variable's survey, in which the directory's entries are its rows."""
        alone, terms = survey.of_variables(np.array([variable])), self.terms(survey, variable)
        if not terms:
            return alone, terms
        units, cells, directory = self.units, survey.layout.cells, survey.directory
        x, size = measured(terms, units.x, self.of_variable[variable], directory.largest_small)
        by_cell = sum_by(units.stratum * np.int64(cells) + units.cell, x, 2 * cells).reshape(2, -1)
        directory = directory._replace(
            x=by_cell, entries=units._replace(size=size, x=x, squares=x * x)
        )
        sample = replace(alone.sample, x=x[self.sampled], size=size[self.sampled])
        return replace(alone, directory=directory, sample=sample), terms
