"""With covariates or a previous run, each variable is a survey of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from industrial_sae.estimation.covariates.size_measure import (
    Covariate,
    Term,
    blind_dispersion,
    fit_measure,
    measured,
    with_floor,
)
from industrial_sae.estimation.data.survey import Known, Past, Survey, Units
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Flags, Floats, Integers


@dataclass(frozen=True)
class Covariates:
    """By row of the directory."""

    units: Units  # with their employment
    of_variable: list[list[Covariate]]  # [V]
    sampled: Integers  # [n] each sampled unit's row
    floored: bool  # whether the subclasses' own ratios will rest on the measure
    previous: Callable[[int], tuple[Floats, Known] | None] | None = None  # by variable

    def _among(self, variable: int, chosen: Flags) -> list[Covariate]:
        return [each.take(self.sampled[chosen]) for each in self.of_variable[variable]]

    def terms(self, survey: Survey, variable: int) -> list[Term]:
        sample, valid = survey.sample, survey.sample.valid[variable]
        y, small = sample.values[variable, valid], valid & ~sample.large
        terms = fit_measure(y, sample.x[valid], small[valid], self._among(variable, valid))
        if terms and self.floored and small.any():
            return with_floor(terms, sample.x[small], self._among(variable, small))
        return terms

    def too_sparse(self, survey: Survey, variable: int) -> bool:
        """For a variable without terms: whether it would have some, but for the floor."""
        return self.floored and bool(replace(self, floored=False).terms(survey, variable))

    def sized(
        self, survey: Survey, variable: int, terms: list[Term] | None = None
    ) -> tuple[Survey, list[Term]]:
        """That variable's survey. With any terms, the directory's entries are its rows."""
        alone = survey.of_variables(np.array([variable]))
        terms = self.terms(survey, variable) if terms is None else terms
        if terms:
            alone = self._measured(alone, variable, terms)
        if self.previous and (found := self.previous(variable)):
            units = alone.directory.entries if terms else self.units
            alone = replace(alone, past=Past(units, self.sampled, *found))
        return alone, terms

    def _measured(self, survey: Survey, variable: int, terms: list[Term]) -> Survey:
        units, cells, directory = self.units, survey.layout.cells, survey.directory
        x, size = measured(terms, units.x, self.of_variable[variable], directory.largest_small)
        by_cell = sum_by(units.stratum * np.int64(cells) + units.cell, x, 2 * cells).reshape(2, -1)
        directory = directory._replace(
            x=by_cell, entries=units._replace(size=size, x=x, squares=x * x)
        )
        sample = replace(survey.sample, x=x[self.sampled], size=size[self.sampled])
        valid = survey.sample.valid[0]
        blind = blind_dispersion(terms, survey.sample.x[valid], self._among(variable, valid))
        return replace(survey, directory=directory, sample=sample, blind_dispersion=blind)
