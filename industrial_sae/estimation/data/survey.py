"""A checked survey as integer-coded arrays: all that the estimators see.

Shapes use V variables, S subclasses, D districts, P provinces, C cells and n sampled units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from industrial_sae.estimation.data.design import Design
from industrial_sae.estimation.data.layout import Grouping, Layout
from industrial_sae.estimation.data.measure import BY_EMPLOYMENT, Covariate, Measure
from industrial_sae.estimation.data.names import LARGE
from industrial_sae.estimation.data.sizes import Classes
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats, Integers

T = TypeVar("T")
NOT_FORCED = NO_ROW = -1


class Units(NamedTuple):
    """Establishments. An entry is one, or several of one cell, stratum, size class and selection.

    ``x`` is what the models go by: employment with its zeros replaced, or a size measure.
    """

    cell: Integers
    stratum: Classes
    size: Classes
    number: Floats  # of establishments in the entry
    x: Floats  # the sum of their sizes; 0 for an entry that has been emptied
    concentration: Floats  # the sum of their squares over the square of that sum
    row: Integers  # of the directory; NO_ROW for an entry that is not one of its rows
    selection: Classes  # BY_CHANCE, CERTAIN or NO_CHANCE: see design.py

    @classmethod
    def single(
        cls,
        cell: Integers,
        large: Flags,
        size: Classes,
        x: Floats,
        selection: Classes | None = None,
    ) -> "Units":
        """An entry for each row of a table."""
        ones = np.ones(len(x))
        selection = np.zeros(len(x), np.int8) if selection is None else selection
        return cls(cell, large.astype(np.int8), size, ones, x, ones, np.arange(len(x)), selection)

    def take(self, entries: Integers | Flags | slice) -> "Units":
        """Some of the entries."""
        return Units._make(field[entries] for field in self)

    def times(self, weight: Floats) -> "Units":
        """The same entries, each counting ``weight`` times in any sum and in its error."""
        return self._replace(number=weight * self.number, x=weight * self.x)

    def without(self, entry: Integers, x: Floats) -> "Units":
        """Less some establishments, given by their entries and sizes. Emptied entries remain."""
        if self.row[0] != NO_ROW:
            left = self.x.copy()
            left[entry] = 0
            return self._replace(x=left)
        taken = sum_by(entry, np.stack([np.ones(len(x)), x, x * x]), len(self.x))
        number = self.number - taken[0]
        left = np.maximum(self.x - taken[1], 0) * (number > 0)  # a census leaves no residue
        concentration = divide(self.concentration * self.x**2 - taken[2], left**2)
        return self._replace(number=number, x=left, concentration=np.clip(concentration, 0, 1))


class Directory(NamedTuple):
    """Every establishment, summed by cell and as entries."""

    units: Integers  # [stratum, C]
    x: Floats  # [stratum, C]
    employment: Floats  # [C]
    staff: Floats  # [C] employment with its zeros replaced
    entries: Units
    largest_small: float  # employment


@dataclass(frozen=True)
class Sample:
    """The sampled units, sorted by cell."""

    cell: Integers
    entry: Integers  # of the directory
    x: Floats
    large: Flags
    size: Classes
    weight: Floats | None  # as given, which is how the survey's own estimator takes it
    values: Floats  # [V, n], NaN where unobserved
    atypical: Flags  # [V, n], observed units only

    @classmethod
    def of(
        cls, units: Units, entry: Integers, weight: Floats | None, values: Floats, atypical: Flags
    ) -> "Sample":
        """From the sampled rows of the directory, and what they answered."""
        large = units.stratum == LARGE
        return cls(units.cell, entry, units.x, large, units.size, weight, values, atypical)

    @cached_property
    def valid(self) -> Flags:
        """Whether each answer serves the fits: it is given, and not atypical. [V, n]"""
        return ~np.isnan(self.values) & ~self.atypical


class Answers(NamedTuple):
    """The sample as a kernel takes it."""

    cell: Integers
    district: Integers
    x: Floats
    large: Flags
    values: Floats
    atypical: Flags


class Choices(NamedTuple):
    """What the user decided for the small stratum of each variable and subclass."""

    ratio: Flags  # [V, S]
    digits: Integers  # [V, S], NOT_FORCED for the ordinary fallback
    non_negative: Flags  # [V]


class Known(NamedTuple):
    """The units whose own level was known: they answered then, or in an earlier period."""

    row: Integers  # of the directory
    value: Floats
    usual: Floats  # the prediction for such a unit, had nothing been known of this one
    share: Floats  # of its variance that the value accounts for: 1 for an answer
    grown: Floats  # its employment now, over that then


class Past(NamedTuple):
    """What the previous period's run knew of this period's establishments, for one variable."""

    rate: Floats  # [row] the prediction then, over the unit's size; NaN for a birth or a move
    known: Known


class Trait(NamedTuple):
    """What may tell which rows of the directory have a value other than zero."""

    is_count: bool  # else that chance multiplies an amount
    units: Units  # with their employment
    covariates: list[Covariate]
    known: Known | None


@dataclass(frozen=True)
class Survey:
    """The directory, the sample and the user's choices, for some or all variables."""

    variables: list[str]
    layout: Layout
    directory: Directory
    sample: Sample
    design: Design
    choices: Choices
    calibrate_by: str
    controls: Floats  # [V, sectors, P], NaN where the user gave none
    measure: Measure = BY_EMPLOYMENT  # what x is
    if_not_doubted: Units | None = None  # sized by covariates that were doubted, but may be right
    blind_dispersion: float = 0  # the relative variance that a lack of covariates adds to a unit
    past: Past | None = None  # a survey with one has a single variable, and an entry for each row
    trait: Trait | None = None  # likewise

    @property
    def is_count(self) -> bool:
        """Whether its variable counts establishments."""
        return bool(self.trait and self.trait.is_count)

    @property
    def is_large(self) -> bool:
        """Whether threads pay: on short arrays they only queue for the interpreter."""
        return self.layout.cells + len(self.sample.x) > 30_000

    def each_variable(self, work: Callable[[int], T]) -> list[T]:
        """The result of ``work`` for each variable's position, on all cores where that pays."""
        return list(in_parallel(work, range(len(self.variables)), self.is_large))

    def of_variables(self, chosen: Integers) -> "Survey":
        """The same survey with only these variables, which may repeat."""
        sample, choices = self.sample, self.choices
        return replace(
            self,
            variables=[self.variables[at] for at in chosen],
            sample=replace(sample, values=sample.values[chosen], atypical=sample.atypical[chosen]),
            choices=Choices._make(choice[chosen] for choice in choices),
            controls=self.controls[chosen],
        )

    def unobserved(self, variable: int) -> Units:
        """The directory's entries, less the units that have a value."""
        return self.all_but(~np.isnan(self.sample.values[variable]))

    def all_but(self, sampled: Flags) -> Units:
        """The directory's entries, less the marked units of the sample."""
        return self.directory.entries.without(self.sample.entry[sampled], self.sample.x[sampled])

    @cached_property
    def sign(self) -> Integers:
        """For each variable: 1 if it can't be negative, -1 if it can't be positive, else 0."""
        values = self.sample.values
        positive = self.choices.non_negative | ~(values < 0).any(axis=1)
        return np.where(positive, 1, (values > 0).any(axis=1) - 1)

    @property
    def sectors(self) -> Grouping:
        """The grouping whose sectors have controls."""
        return self.layout.groupings[self.calibrate_by]

    @cached_property
    def sampled_rows(self) -> Integers:
        """Each sampled unit's row of the directory, where each entry is one."""
        return self.directory.entries.row[self.sample.entry]

    @cached_property
    def sample_subclass(self) -> Integers:
        """Each sampled unit's subclass."""
        return self.layout.cell_subclass[self.sample.cell]

    @cached_property
    def sample_district(self) -> Integers:
        """Each sampled unit's district."""
        return self.layout.cell_district[self.sample.cell]

    @property
    def answers(self) -> Answers:
        """The sample, for a kernel."""
        sample, district = self.sample, self.sample_district
        return Answers(
            sample.cell, district, sample.x, sample.large, sample.values, sample.atypical
        )

    @cached_property
    def sample_start(self) -> Integers:
        """Subclass s owns the sampled units from sample_start[s] up to sample_start[s + 1]."""
        return np.searchsorted(self.sample.cell, self.layout.cell_start)
