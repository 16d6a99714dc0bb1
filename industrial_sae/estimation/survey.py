"""A checked survey as integer-coded arrays: all that the estimators see.

Shapes use V variables, S subclasses, D districts, P provinces, C cells and n sampled units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from industrial_sae.estimation.sizes import Classes
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats, Integers

if TYPE_CHECKING:
    from industrial_sae.estimation.domains import Domains
    from industrial_sae.estimation.past import Past

T = TypeVar("T")
SMALL, LARGE = 0, 1
STRATA = ("small", "large")
ALL = "all"
NOT_FORCED = -1
NORMAL_95 = 1.959963984540054


@dataclass(frozen=True)
class Grouping:
    """A partition of the subclasses into sectors."""

    labels: list[str]
    of_subclass: Integers


@dataclass(frozen=True)
class Layout:
    """Activities, areas, and the cells that have units, sorted by subclass and district."""

    subclasses: list[str]
    districts: list[str]
    provinces: list[str]
    district_province: Integers
    groupings: dict[str, Grouping]
    cell_subclass: Integers
    cell_district: Integers

    @property
    def cells(self) -> int:
        return len(self.cell_subclass)

    @cached_property
    def cell_province(self) -> Integers:
        return self.district_province[self.cell_district]

    @cached_property
    def cell_start(self) -> Integers:
        """Subclass s owns the cells from cell_start[s] up to cell_start[s + 1]."""
        return np.searchsorted(self.cell_subclass, np.arange(len(self.subclasses) + 1))

    @cached_property
    def division(self) -> Integers:
        """[S] each subclass's position among the two-digit codes."""
        return np.unique([code[:2] for code in self.subclasses], return_inverse=True)[1]

    @cached_property
    def domains(self) -> "Domains":
        from industrial_sae.estimation.domains import list_domains  # which loads numba

        return list_domains(self)

    def cell_of(self, subclass: Integers, district: Integers) -> Integers:
        cells = np.zeros((len(self.subclasses), len(self.districts)), np.int64)
        cells[self.cell_subclass, self.cell_district] = np.arange(self.cells)
        return cells[subclass, district]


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
    past: "Past | None" = None  # a survey that has one is of a single variable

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
