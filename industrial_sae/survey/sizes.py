"""An establishment's size: its class, and the measure that can take employment's place.

The models across activities go by size classes.
Bands double in width, and one ends at the largest small unit's employment. A class is a band
within a group: ordinary units, those whose size is unknown, and those with a negative covariate.

A variable's size measure takes employment's place in every model. Neither needs numba.

    measure = a employment + b + the sum over each covariate's terms of c amount

No coefficient is negative, and the measure is counted in employees. Every estimator's measure has
this form; they differ in how the coefficients are fitted.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from industrial_sae.support.types import Flags, Floats, Integers

GROUPS = ("ordinary", "unknown", "negative")
UNKNOWN, NEGATIVE = 1, 2
TOPS = 2.0 ** np.arange(-6, 4)  # of all bands but the last, over that employment
BANDS = len(TOPS) + 1
SIZE_CLASSES = len(GROUPS) * BANDS
MODEL_CLASSES = SIZE_CLASSES + BANDS  # with the group of with_certain
Classes = NDArray[np.int8]

# The plain pooled model has 8: unknown, and then each half as large as the one before.
POOLED_CLASSES = 8
POOLED_CLASS = np.outer([1, 0, 1], np.maximum(7 - np.arange(BANDS), 1)).ravel()


def size_classes(x: Floats, group: Classes | Flags, largest_small: float) -> Classes:
    """Return each unit's size class, from its size and its group."""
    size = group.astype(np.int8) * np.int8(BANDS)
    for top in TOPS * largest_small:
        size += x > top
    return size


def class_names(largest_small: float) -> list[str]:
    """Return what the table of factors calls each class."""
    tops = [f"{top:.4g}" for top in TOPS * largest_small]
    bands = [f"up to {tops[0]}", *map(" to ".join, pairwise(tops)), f"over {tops[-1]}"]
    return [*bands, *(f"{band}, {group}" for group in (*GROUPS[1:], "certain") for band in bands)]


def size_names(largest_small: float, coarse: bool) -> list[str]:
    """Name each class for the table of factors; ``coarse`` gives the pooled model's names."""
    return [f"size {size}" for size in POOLED_CLASS] if coarse else class_names(largest_small)


def with_certain(size: Classes, is_certain_small: Flags) -> Classes:
    """Return the recommended model's classes, which set small units taken with certainty apart."""
    return np.where(is_certain_small, size % np.int8(BANDS) + np.int8(SIZE_CLASSES), size)


KINDS = ("value", "excess", "negative", "blank", "zero", "low")


class Covariate(NamedTuple):
    """One column of the register or the directory, for some establishments."""

    name: str
    value: Floats  # NaN where it is unknown
    typical: Floats  # for the unit's activity and employment
    large: Flags

    def take(self, units: Integers | slice) -> "Covariate":
        """Return the same covariate for some of these establishments."""
        return Covariate(self.name, self.value[units], self.typical[units], self.large[units])


class Term(NamedTuple):
    """One term of a size measure, with its coefficient."""

    covariate: str | None
    kind: str  # "employment", "establishment", "floor", or one of KINDS
    coefficient: float


class Measure(NamedTuple):
    """A size measure, which is the sum of its terms. Without any, units go by their employment."""

    terms: list[Term]
    usual: float = np.inf  # times the typical value: what lies beyond is the excess
    low: float = 0.0  # times the typical value: up to this, a large unit's value is doubtful

    def is_low(self, covariate: Covariate) -> Flags:
        """Mark the large units whose value is so low that it may be filed under another's name."""
        value = covariate.value
        return covariate.large & (value >= 0) & (value <= self.low * covariate.typical)

    def amount(self, covariate: Covariate, kind: str) -> Floats:
        """Return what the coefficient of one of KINDS multiplies."""
        value, typical = covariate.value, covariate.typical
        if kind == "value":
            return np.minimum(np.fmax(value, 0), self.usual * typical)
        if kind == "excess":
            return np.fmax(value - self.usual * typical, 0)
        if kind == "negative":
            return np.fmax(-value, 0)
        if kind == "zero":
            return typical * ((value == 0) & ~covariate.large)
        return typical * (np.isnan(value) if kind == "blank" else self.is_low(covariate))

    def column(self, term: Term, employment: Floats, covariates: Sequence[Covariate]) -> Floats:
        """Return what any term's coefficient multiplies."""
        if term.covariate is None:
            return np.ones(len(employment)) if term.kind == "establishment" else employment
        by_name = {covariate.name: covariate for covariate in covariates}
        return self.amount(by_name[term.covariate], term.kind)

    def of(self, employment: Floats, covariates: Sequence[Covariate]) -> Floats:
        """Return each unit's size measure."""
        measure = np.zeros(len(employment))
        for term in self.terms:
            if term.coefficient:
                measure += term.coefficient * self.column(term, employment, covariates)
        return measure

    def used(self, covariates: Sequence[Covariate]) -> list[Covariate]:
        """Return the covariates that the measure has terms for."""
        names = {term.covariate for term in self.terms}
        return [covariate for covariate in covariates if covariate.name in names]

    def groups(self, covariates: Sequence[Covariate]) -> Classes:
        """Return each unit's group of size classes, which goes by the signs of its covariates."""
        used = self.used(covariates)
        is_known = np.any([(column.value > 0) & ~self.is_low(column) for column in used], axis=0)
        is_negative = np.any([column.value < 0 for column in used], axis=0)
        return np.where(is_negative, np.int8(NEGATIVE), ~is_known * np.int8(UNKNOWN))

    def times(self, scale: float) -> "Measure":
        """Return the same measure in another unit."""
        terms = [term._replace(coefficient=term.coefficient * scale) for term in self.terms]
        return self._replace(terms=terms)


BY_EMPLOYMENT = Measure([])
