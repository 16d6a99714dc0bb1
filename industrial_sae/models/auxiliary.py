"""With covariates, a previous run or a logistic model, each variable is a survey of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility.size_measure import fit_size_measure
from industrial_sae.models.legacy.first_measure import (
    fit_measure,
    missing_covariate_variance,
    with_floor,
)
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import Past, Survey, Trait, Units
from industrial_sae.survey.names import LARGE
from industrial_sae.survey.sizes import (
    BANDS,
    BY_EMPLOYMENT,
    KINDS,
    NEGATIVE,
    TOPS,
    UNKNOWN,
    Classes,
    Covariate,
    Measure,
)


def sized_by(
    measure: Measure, units: Units, covariates: Sequence[Covariate], largest_small: float
) -> Units:
    """Put this measure in the place of single units' employment, if it has any terms."""
    if not measure.terms:
        return units
    coefficients = {(term.covariate, term.kind): term.coefficient for term in measure.terms}
    of_employment = sum(coefficients.get((None, kind), 0.0) for kind in ("employment", "floor"))
    x, signs = of_employment * units.x, np.zeros(len(units.x), np.int8)
    for covariate in measure.used(covariates):
        by_kind = np.array([coefficients.get((covariate.name, kind), 0.0) for kind in KINDS])
        limits = measure.usual, measure.low
        _add_covariate(covariate.value, covariate.typical, units.stratum, by_kind, limits, x, signs)
    _classify(coefficients.get((None, "establishment"), 0.0), TOPS * largest_small, x, signs)
    return units._replace(size=signs, x=x)


@kernel
def _add_covariate(
    values: Floats,
    typicals: Floats,
    stratum: Classes,
    by_kind: Floats,
    limits: tuple[float, float],
    x: Floats,
    signs: Classes,
) -> None:
    """Add one covariate's terms to each unit's measure.

    ``signs`` gets the bit 1 for a positive value that is not low, and 2 for a negative one.
    """
    of_value, of_excess, of_negative, of_blank, of_zero, of_low = by_kind
    for unit in range(len(x)):
        value, typical, is_large = values[unit], typicals[unit], stratum[unit] == LARGE
        if np.isnan(value):
            x[unit] += of_blank * typical
        elif value < 0:
            x[unit] -= of_negative * value
            signs[unit] |= 2
        else:
            usual = min(value, limits[0] * typical)
            x[unit] += of_value * usual + of_excess * (value - usual)
            if value <= limits[1] * typical * is_large:
                x[unit] += (of_low if is_large else of_zero) * typical
            else:
                signs[unit] |= 1


@kernel
def _classify(constant: float, tops: Floats, x: Floats, signs: Classes) -> None:
    """Add the constant, and write each unit's size class over its signs."""
    for unit in range(len(x)):
        x[unit] += constant
        size = BANDS * (NEGATIVE if signs[unit] >= 2 else UNKNOWN * (signs[unit] == 0))
        for top in tops:
            size += x[unit] > top
        signs[unit] = size


MOST_FITTED = 20  # covariates: the work of choosing among them grows with the cube


class Believed(NamedTuple):
    """The rows with a value that was doubted as too high but may be right, as if it were."""

    row: Integers
    covariates: list[Covariate]


@dataclass(frozen=True)
class Covariates:
    """What is known of each row of the directory, beyond its cell and employment."""

    units: Units  # with their employment
    of_variable: list[list[Covariate]]  # [V]
    sampled: Integers  # [n] each sampled unit's row
    settings: Settings
    previous: Callable[[int], Past | None] | None = None  # by variable
    believed: Believed | None = None

    @property
    def _needs_floor(self) -> bool:
        """Whether few units' ratios, a subclass's or the survey estimator's, use the measure."""
        return self.settings.traits.is_frozen or (
            self.settings.calibration in ("ratio", "unobserved") and not self.settings.is_assisted
        )

    @cached_property
    def _in_order(self) -> tuple[Units, Integers]:
        """The rows sorted, so that their order moves no sum's last digit; and the sampled ones."""
        order = np.lexsort((self.units.selection, self.units.size, self.units.x, self.units.cell))
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        return self.units.take(order), position[self.sampled]

    def _among(self, variable: int, chosen: Flags) -> list[Covariate]:
        return [covariate.take(self.sampled[chosen]) for covariate in self.of_variable[variable]]

    def measure(self, survey: Survey, variable: int, floor: bool = True) -> Measure:
        """Fit the variable's size measure to its valid answers."""
        sample, valid = survey.sample, survey.sample.valid[variable]
        if is_mostly_zero(survey, variable) and not self._needs_floor:
            valid = valid & (sample.values[variable] != 0)
        y, small = sample.values[variable, valid], valid & ~sample.large
        fit = fit_measure if self.settings.traits.is_frozen else fit_size_measure
        candidates = _shortlist(y, sample.x[valid], self._among(variable, valid))
        measure = fit(y, sample.x[valid], small[valid], candidates)
        if measure.terms and floor and self._needs_floor and small.any():
            return with_floor(measure, sample.x[small], self._among(variable, small))
        return measure

    def too_sparse(self, survey: Survey, variable: int) -> bool:
        """Say whether a variable without a measure would have one, but for the floor."""
        if survey.variables[variable] in self.settings.counts:
            return False
        return self._needs_floor and bool(self.measure(survey, variable, floor=False).terms)

    def sized(self, survey: Survey, variable: int) -> Survey:
        """Return one variable's survey, with its measure, its past and what its chances go by."""
        is_count = survey.variables[variable] in self.settings.counts
        measure = BY_EMPLOYMENT if is_count else self.measure(survey, variable)
        if is_count or is_mostly_zero(survey, variable):
            return self._with_trait(survey, variable, measure, is_count)
        if measure.terms or self.previous:
            return self.by_row(survey, variable, measure)
        return survey.of_variables(np.array([variable]))

    def _with_trait(
        self, survey: Survey, variable: int, measure: Measure, is_count: bool
    ) -> Survey:
        alone, sample, valid = (
            self.by_row(survey, variable, measure),
            survey.sample,
            survey.sample.valid[variable],
        )
        among = _shortlist(
            sample.values[variable, valid], sample.x[valid], self._among(variable, valid)
        )
        names = {
            covariate.name
            for covariate in (measure.used(among) if self._needs_floor and not is_count else among)
        }
        covariates = [
            covariate for covariate in self.of_variable[variable] if covariate.name in names
        ]
        # Last period's answers reach a count by its chances, and an amount by the link.
        known, past = (alone.past.known, None) if alone.past and is_count else (None, alone.past)
        if not (measure.terms or past):
            entries, entry = self._in_order
            alone = replace(
                alone,
                directory=alone.directory._replace(entries=entries),
                sample=replace(alone.sample, entry=entry),
            )
        return replace(alone, past=past, trait=Trait(is_count, self.units, covariates, known))

    def without(self, survey: Survey, variable: int, unit: int) -> Survey:
        """Return what ``sized`` does, with one sampled unit marked atypical."""
        atypical = survey.sample.atypical.copy()
        atypical[variable, unit] = True
        return self.sized(
            replace(survey, sample=replace(survey.sample, atypical=atypical)), variable
        )

    def by_row(self, survey: Survey, variable: int, measure: Measure) -> Survey:
        """Return one variable's survey under this measure, with an entry for each row."""
        alone = survey.of_variables(np.array([variable]))
        directory, cells = alone.directory, survey.layout.cells
        units = sized_by(measure, self.units, self.of_variable[variable], directory.largest_small)
        directory = directory._replace(entries=units)
        x, size = units.x[self.sampled], units.size[self.sampled]
        sample, blind = replace(alone.sample, entry=self.sampled, x=x, size=size), 0.0
        if measure.terms:
            directory = directory._replace(x=units.sum_by_cell(units.x, cells))
        if measure.terms and self.settings.traits.is_frozen:
            valid = sample.valid[0]
            blind = missing_covariate_variance(
                measure, alone.sample.x[valid], self._among(variable, valid)
            )
        if measure.terms and self.believed:
            row, covariates = self.believed
            resized = sized_by(measure, self.units.take(row), covariates, directory.largest_small)
            alone = replace(alone, if_not_doubted=resized)
        past = self.previous(variable) if self.previous else None
        return replace(
            alone,
            directory=directory,
            sample=sample,
            measure=measure,
            past=past,
            missing_covariate_variance=blind,
        )


def needs_chances(survey: Survey, settings: Settings) -> bool:
    """Say whether any variable needs each establishment's chance of a value."""
    variables = range(len(survey.variables))
    return bool(settings.counts) or any(is_mostly_zero(survey, at) for at in variables)


def is_mostly_zero(survey: Survey, variable: int) -> bool:
    """Say whether most small units have none of an amount, and enough have some to fit it."""
    sample = survey.sample
    values = sample.values[variable, sample.valid[variable] & ~sample.large]
    return bool(constants.FEWEST <= np.count_nonzero(values) < len(values) / 2)


def _shortlist(y: Floats, x: Floats, covariates: list[Covariate]) -> list[Covariate]:
    """Keep, of very many covariates, those whose ranks per employee go best with the answers'.

    This is the screening of Fan and Lv (2008).
    """
    if len(covariates) <= MOST_FITTED:
        return covariates

    def ranks(values: Floats) -> Floats:
        ranks = np.unique(np.abs(values) / x, return_inverse=True)[1].astype(float)
        ranks -= ranks.sum() / max(len(ranks), 1)
        return ranks / (np.sqrt((ranks**2).sum()) or 1)

    of_answers = ranks(y)
    filled = (
        np.where(np.isnan(covariate.value), covariate.typical, covariate.value)
        for covariate in covariates
    )
    fits = np.array([(ranks(values) * of_answers).sum() for values in filled])
    return [covariates[at] for at in np.sort(np.argsort(-fits, kind="stable")[:MOST_FITTED])]
