"""A checked survey as integer-coded arrays: all that the estimators see.

Shapes use V variables, S subclasses, D districts, P provinces, C cells and n sampled units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.threads import in_parallel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.assigned import Assigned
from industrial_sae.survey.design import Design
from industrial_sae.survey.layout import Grouping, Layout
from industrial_sae.survey.names import LARGE, STRATA
from industrial_sae.survey.sizes import (
    BANDS,
    BY_EMPLOYMENT,
    SIZE_CLASSES,
    Classes,
    Covariate,
    Measure,
)

T = TypeVar("T")
NOT_FORCED = NO_ROW = -1


class Units(NamedTuple):
    """Establishments as entries: one each, or several of a cell, stratum, size and selection.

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
        """Make an entry for each row of a table."""
        ones = np.ones(len(x))
        selection = np.zeros(len(x), np.int8) if selection is None else selection
        return cls(cell, large.astype(np.int8), size, ones, x, ones, np.arange(len(x)), selection)

    def take(self, entries: Integers | Flags | slice) -> "Units":
        """Return the chosen entries."""
        return Units._make(field[entries] for field in self)

    def times(self, weight: Floats) -> "Units":
        """Return the same entries, each counting ``weight`` times in any sum and in its error."""
        return self._replace(number=weight * self.number, x=weight * self.x)

    def sum_by_cell(self, values: Floats, cells: int) -> Floats:
        """Sum a value of each entry by stratum and cell. [stratum, C]"""
        place = self.stratum * np.int64(cells) + self.cell
        return sum_by(place, values, 2 * cells).reshape(2, -1)

    def without(self, entry: Integers, x: Floats) -> "Units":
        """Take out some establishments, given by their entries and sizes.

        Emptied entries remain.
        """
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
    atypical: Flags  # [V, n], observed units only; also the imputed values and the minor shares
    assigned: tuple[Assigned | None, ...] = ()  # [V], or none at all

    @classmethod
    def of(
        cls,
        units: Units,
        entry: Integers,
        weight: Floats | None,
        values: Floats,
        atypical: Flags,
        assigned: tuple[Assigned | None, ...] = (),
    ) -> "Sample":
        """Make the sample from the sampled rows of the directory, and what they answered."""
        large, assigned = units.stratum == LARGE, assigned if any(assigned) else ()
        return cls(
            units.cell, entry, units.x, large, units.size, weight, values, atypical, assigned
        )

    @cached_property
    def valid(self) -> Flags:
        """Whether each answer serves the fits: it is given, and not atypical. [V, n]"""
        return ~np.isnan(self.values) & ~self.atypical

    @cached_property
    def weighed(self) -> Flags:
        """Whether each value stands for other units, as all of an enterprise's shares do. [V, n]"""
        if not self.assigned:
            return self.valid
        return self.valid | np.stack(
            [a.is_minor if a else self.large & False for a in self.assigned]
        )

    @cached_property
    def kept(self) -> Floats:
        """The values as they count in the totals, which a key or an identity may share. [V, n]"""
        kept = self.values.copy() if self.assigned else self.values
        for row, assigned in zip(kept, self.assigned, strict=False):
            if assigned and assigned.shares:
                row[assigned.shares.unit] = assigned.shares.value
        return kept

    def assigned_of(self, variable: int) -> Assigned | None:
        """Return the variable's shared and imputed values, if it has any."""
        return self.assigned[variable] if self.assigned else None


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
    """The units whose level the previous run knew, since they answered then or earlier."""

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
    missing_covariate_variance: float = (
        0  # the relative variance that a lack of covariates adds to a unit
    )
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
        """Call ``work`` with each variable's position, on all cores where that pays."""
        return list(in_parallel(work, range(len(self.variables)), self.is_large))

    def of_variables(self, chosen: Integers) -> "Survey":
        """Return the same survey with only these variables, which may repeat."""
        sample, choices = self.sample, self.choices
        values, atypical = sample.values[chosen], sample.atypical[chosen]
        assigned = tuple(sample.assigned[at] for at in chosen) if sample.assigned else ()
        return replace(
            self,
            variables=[self.variables[at] for at in chosen],
            sample=replace(sample, values=values, atypical=atypical, assigned=assigned),
            choices=Choices._make(choice[chosen] for choice in choices),
            controls=self.controls[chosen],
        )

    def unobserved(self, variable: int) -> Units:
        """Return the directory's entries, less the units that have a value."""
        return self.all_but(~np.isnan(self.sample.values[variable]))

    def all_but(self, sampled: Flags) -> Units:
        """Return the directory's entries, less the marked units of the sample."""
        return self.directory.entries.without(self.sample.entry[sampled], self.sample.x[sampled])

    @cached_property
    def sign(self) -> Integers:
        """Each variable's sign: 1 if it can't be negative, -1 if it can't be positive, else 0."""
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
        """The sample's arrays, as a kernel takes them."""
        sample, district = self.sample, self.sample_district
        return Answers(
            sample.cell, district, sample.x, sample.large, sample.values, sample.atypical
        )

    @cached_property
    def sample_start(self) -> Integers:
        """Where each subclass's sampled units start: s has those up to sample_start[s + 1]."""
        return np.searchsorted(self.sample.cell, self.layout.cell_start)


KINDS = (SIZE_CLASSES, len(STRATA), 3)  # size class, stratum and selection


def summed(
    units: Units, cells: int, largest_small: float, sampled: Integers
) -> tuple[Directory, Integers]:
    """Sum single units into a directory, and return it with the entry of each sampled unit."""
    code = (units.size * np.int16(KINDS[1]) + units.stratum) * np.int16(KINDS[2]) + units.selection
    is_used = np.zeros(math.prod(KINDS), np.bool_)
    is_used[code] = True
    codes, kind_of = np.flatnonzero(is_used), np.cumsum(is_used) - 1
    sums = np.zeros((cells, len(codes), 3))
    _add_up(units.cell, code, kind_of, units.x, sums)
    keys = np.flatnonzero(sums[..., 0])
    number, x, squares = np.ascontiguousarray(sums.reshape(-1, 3)[keys].T)
    cell, kind_of_entry = np.divmod(keys, len(codes))
    size, stratum, selection = np.array(np.unravel_index(codes[kind_of_entry], KINDS), np.int8)
    entries = Units(
        cell, stratum, size, number, x, squares / x**2, np.full(len(x), NO_ROW), selection
    )
    place = stratum * np.int64(cells) + cell
    counts, by_cell = sum_by(place, np.stack([number, x]), 2 * cells).reshape(2, 2, cells)
    employment = sum_by(cell, x * (size < BANDS), cells)
    directory = Directory(
        counts.astype(np.int64), by_cell, employment, by_cell.sum(axis=0), entries, largest_small
    )
    return directory, np.searchsorted(
        keys, units.cell[sampled] * len(codes) + kind_of[code[sampled]]
    )


@kernel
def _add_up(
    cell: Integers, code: NDArray[np.int16], kind_of: Integers, x: Floats, sums: Floats
) -> None:
    for unit in range(len(cell)):
        at, kind = cell[unit], kind_of[code[unit]]
        sums[at, kind, 0] += 1
        sums[at, kind, 1] += x[unit]
        sums[at, kind, 2] += x[unit] ** 2


class CellSums(NamedTuple):
    """What was observed and how much is left to predict, by variable and cell."""

    sampled: Floats  # [V, C] units that answered for themselves
    observed: Floats  # [V, C] the sum of their answers
    # [V, C] what no prediction replaces: that and the assigned values, unless it is projective
    kept: Floats
    units: Floats  # [V, stratum, C] units to predict: R
    x: Floats  # [V, stratum, C] their employment: X
    valued: Floats  # [V, C] units with an answer, or a shared or imputed value
    known: Floats  # [V, C] the sum of all those values

    def needed(self, layout: Layout) -> Flags:
        """Mark the subclasses that have anything to predict. [V, stratum, S]"""
        return np.add.reduceat(self.units, layout.cell_start[:-1], axis=-1) > 0


def sum_observed(survey: Survey, projective: bool) -> CellSums:
    """Sum the answers. With ``projective``, the valid small units are predicted too."""
    directory, shape = survey.directory, (len(survey.variables), survey.layout.cells)
    sampled, observed = np.zeros(shape), np.zeros(shape)
    sums = CellSums(
        sampled=sampled,
        observed=observed,
        kept=np.zeros(shape) if projective else observed,
        units=np.tile(directory.units.astype(np.float64), (shape[0], 1, 1)),
        x=np.tile(directory.x, (shape[0], 1, 1)),
        valued=sampled,
        known=observed,
    )
    sample = survey.sample
    _take_observed(survey.answers._replace(values=sample.kept), projective, sums)
    if not sample.assigned:
        return sums
    own = ~np.isnan(sample.values)
    for row, assigned in zip(own, sample.assigned, strict=True):
        row &= ~assigned.marks if assigned else True
    return sums._replace(
        sampled=sum_by(sample.cell, own, shape[1]),
        observed=sum_by(sample.cell, np.where(own, sample.values, 0), shape[1]),
    )


@kernel
def _take_observed(sample: Answers, projective: bool, sums: CellSums) -> None:
    for variable in range(len(sample.values)):
        for unit in range(len(sample.cell)):
            value, at = sample.values[variable, unit], sample.cell[unit]
            if np.isnan(value):
                continue
            sums.sampled[variable, at] += 1
            sums.observed[variable, at] += value
            if projective:
                if not (sample.large[unit] or sample.atypical[variable, unit]):
                    continue
                sums.kept[variable, at] += value
            stratum = 1 if sample.large[unit] else 0
            sums.units[variable, stratum, at] -= 1
            sums.x[variable, stratum, at] -= sample.x[unit]
            if sums.units[variable, stratum, at] == 0:
                sums.x[variable, stratum, at] = 0  # no rounding residue in a census cell
