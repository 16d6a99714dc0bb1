"""A checked survey as integer-coded arrays: all that the estimators see.

Shapes use V variables, S subclasses, D districts, P provinces, C cells and n sampled units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from industrial_sae.estimation.data.layout import Grouping, Layout
from industrial_sae.estimation.data.sizes import Classes
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats, Integers

T = TypeVar("T")
NOT_FORCED = -1


class Units(NamedTuple):
    """Establishments. An entry is one, or several of one cell, stratum and size class.

    ``x`` is what the models go by: employment with its zeros replaced, or a size measure.
    """

    cell: Integers
    stratum: Classes
    size: Classes
    number: Floats
    x: Floats
    squares: Floats  # of each one's x

    @classmethod
    def single(cls, cell: Integers, large: Flags, size: Classes, x: Floats) -> "Units":
        return cls(cell, large.astype(np.int8), size, np.ones(len(x)), x, x * x)

    def take(self, entries: Integers | Flags) -> "Units":
        return Units._make(each[entries] for each in self)


class Directory(NamedTuple):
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
    x: Floats
    large: Flags
    size: Classes
    weight: Floats | None
    values: Floats  # [V, n], NaN where unobserved
    atypical: Flags  # [V, n], observed units only

    @cached_property
    def valid(self) -> Flags:
        return ~np.isnan(self.values) & ~self.atypical

    def units(self, chosen: Flags) -> Units:
        return Units.single(
            self.cell[chosen], self.large[chosen], self.size[chosen], self.x[chosen]
        )

    def take(self, units: Integers) -> "Sample":
        weight = None if self.weight is None else self.weight[units]
        values, atypical = self.values.take(units, axis=1), self.atypical.take(units, axis=1)
        own = self.cell[units], self.x[units], self.large[units], self.size[units]
        return Sample(*own, weight, values, atypical)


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
    """[entry] units whose own level was known: they answered then, or in an earlier period."""

    row: Integers  # of the directory
    value: Floats
    usual: Floats  # the prediction for such a unit, had nothing been known of this one
    share: Floats  # of its variance that the value accounts for: 1 for an answer
    grown: Floats  # its employment now, over that then


class Past(NamedTuple):
    """Of one variable."""

    units: Units  # the directory's rows
    sampled: Integers  # [n] each sampled unit's row
    rate: Floats  # [row] the prediction then, over the unit's size; NaN for a birth or a move
    known: Known


@dataclass(frozen=True)
class Survey:
    variables: list[str]
    layout: Layout
    directory: Directory
    sample: Sample
    choices: Choices
    calibrate_by: str
    controls: Floats  # [V, sectors, P], NaN where the user gave none
    blind_dispersion: float = 0  # the relative variance that a lack of covariates adds to a unit
    past: Past | None = None  # a survey that has one is of a single variable

    @property
    def is_large(self) -> bool:
        """Whether threads pay: on short arrays they only queue for the interpreter."""
        return self.layout.cells + len(self.sample.x) > 30_000

    def each_variable(self, work: Callable[[int], T]) -> list[T]:
        return list(in_parallel(work, range(len(self.variables)), self.is_large))

    def of_variables(self, chosen: Integers) -> "Survey":
        sample, choices = self.sample, self.choices
        return replace(
            self,
            variables=[self.variables[at] for at in chosen],
            sample=replace(sample, values=sample.values[chosen], atypical=sample.atypical[chosen]),
            choices=Choices._make(each[chosen] for each in choices),
            controls=self.controls[chosen],
        )

    @cached_property
    def sign(self) -> Integers:
        """[V] 1 for a variable that can't be negative, -1 if it can't be positive, else 0."""
        values = self.sample.values
        positive = self.choices.non_negative | ~(values < 0).any(axis=1)
        return np.where(positive, 1, (values > 0).any(axis=1) - 1)

    @property
    def sectors(self) -> Grouping:
        return self.layout.groupings[self.calibrate_by]

    @cached_property
    def sample_subclass(self) -> Integers:
        return self.layout.cell_subclass[self.sample.cell]

    @cached_property
    def sample_district(self) -> Integers:
        return self.layout.cell_district[self.sample.cell]

    @property
    def answers(self) -> Answers:
        own = self.sample
        return Answers(own.cell, self.sample_district, own.x, own.large, own.values, own.atypical)

    @cached_property
    def sample_start(self) -> Integers:
        """Subclass s owns the sampled units from sample_start[s] up to sample_start[s + 1]."""
        return np.searchsorted(self.sample.cell, self.layout.cell_start)
