"""With covariates or a previous run, each variable is a survey of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from industrial_sae.estimation.covariates.sizing import sized_by
from industrial_sae.estimation.data.measure import Covariate, Measure
from industrial_sae.estimation.data.survey import Past, Survey, Units
from industrial_sae.estimation.frozen.size_measure import blind_dispersion, fit_measure, with_floor
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.types import Flags, Integers


@dataclass(frozen=True)
class Covariates:
    """What is known of each row of the directory, beyond its cell and employment."""

    units: Units  # with their employment
    of_variable: list[list[Covariate]]  # [V]
    sampled: Integers  # [n] each sampled unit's row
    floored: bool  # whether the subclasses' own ratios will rest on the measure
    previous: Callable[[int], Past | None] | None = None  # by variable

    def _among(self, variable: int, chosen: Flags) -> list[Covariate]:
        return [covariate.take(self.sampled[chosen]) for covariate in self.of_variable[variable]]

    def measure(self, survey: Survey, variable: int) -> Measure:
        """The variable's size measure, fitted to its valid answers."""
        sample, valid = survey.sample, survey.sample.valid[variable]
        y, small = sample.values[variable, valid], valid & ~sample.large
        measure = fit_measure(y, sample.x[valid], small[valid], self._among(variable, valid))
        if measure.terms and self.floored and small.any():
            return with_floor(measure, sample.x[small], self._among(variable, small))
        return measure

    def too_sparse(self, survey: Survey, variable: int) -> bool:
        """For a variable without a measure: whether it would have one, but for the floor."""
        return self.floored and bool(replace(self, floored=False).measure(survey, variable).terms)

    def sized(self, survey: Survey, variable: int, measure: Measure | None = None) -> Survey:
        """That variable's survey. With a measure or a past, it has an entry for each row."""
        alone = survey.of_variables(np.array([variable]))
        measure = measure or self.measure(survey, variable)
        past = self.previous(variable) if self.previous else None
        if not (measure.terms or past):
            return alone
        directory, cells = alone.directory, survey.layout.cells
        units = sized_by(measure, self.units, self.of_variable[variable], directory.largest_small)
        directory = directory._replace(entries=units)
        x, size = units.x[self.sampled], units.size[self.sampled]
        sample, blind = replace(alone.sample, entry=self.sampled, x=x, size=size), 0.0
        if measure.terms:
            place = units.stratum * np.int64(cells) + units.cell
            directory = directory._replace(x=sum_by(place, units.x, 2 * cells).reshape(2, -1))
            valid = sample.valid[0]
            blind = blind_dispersion(measure, alone.sample.x[valid], self._among(variable, valid))
        return replace(
            alone,
            directory=directory,
            sample=sample,
            measure=measure,
            past=past,
            blind_dispersion=blind,
        )
