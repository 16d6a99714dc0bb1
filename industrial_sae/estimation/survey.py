"""A checked survey as integer-coded arrays: all that the estimators see.

Shapes use V variables, S subclasses, D districts, P provinces, C cells and n sampled units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats, Integers

if TYPE_CHECKING:
    from industrial_sae.estimation.domains import Domains

T = TypeVar("T")
SMALL, LARGE = 0, 1
STRATA = ("small", "large")
ALL = "all"
NOT_FORCED = -1
NORMAL_95 = 1.959963984540054
SIZE_CLASSES = 8  # of small units: no employment, and then each half as large as the one before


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
    def domains(self) -> "Domains":
        from industrial_sae.estimation.domains import list_domains  # which loads numba

        return list_domains(self)

    def cell_of(self, subclass: Integers, district: Integers) -> Integers:
        width = len(self.districts)
        keys = self.cell_subclass * width + self.cell_district
        return np.searchsorted(keys, subclass * width + district)


class Directory(NamedTuple):
    """The directory, summed by cell. ``x`` is employment with its zeros replaced."""

    units: Integers  # [stratum, C]
    x: Floats  # [stratum, C]
    employment: Floats  # [C]
    small_x: Floats  # [size class, C]
    size_tops: Floats  # [size class - 1]


@dataclass(frozen=True)
class Sample:
    """The sampled units, sorted by cell."""

    cell: Integers
    x: Floats
    large: Flags
    size: Integers  # a small unit's size class
    weight: Floats | None
    values: Floats  # [V, n], NaN where unobserved
    atypical: Flags  # [V, n], observed units only

    @cached_property
    def valid(self) -> Flags:
        return ~np.isnan(self.values) & ~self.atypical


class Answers(NamedTuple):
    """The sample as a kernel takes it."""

    cell: Integers
    district: Integers
    x: Floats
    large: Flags
    values: Floats
    atypical: Flags


@dataclass(frozen=True)
class Choices:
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

    @property
    def is_large(self) -> bool:
        """Whether threads pay: on short arrays they only queue for the interpreter."""
        return self.layout.cells + len(self.sample.x) > 30_000

    def each_variable(self, work: Callable[[int], T]) -> list[T]:
        return list(in_parallel(work, range(len(self.variables)), self.is_large))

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
