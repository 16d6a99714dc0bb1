"""A unit as the models see it: its size, and whether it is unobserved, valid or atypical."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from industrial_sae.estimation.survey import SIZE_CLASSES
from industrial_sae.inputs.sample import ATYPICAL_FOR, variables_of
from industrial_sae.settings import Settings
from industrial_sae.support.types import Flags, Floats


@dataclass(frozen=True)
class Status:
    reported: Floats  # [V, n] as in the sample, NaN where blank
    closed: Flags  # [n]
    marked: Flags  # [V, n] marked atypical, with or without a value

    @property
    def values(self) -> Floats:
        return np.where(self.closed, 0.0, self.reported)

    @property
    def atypical(self) -> Flags:
        return self.closed | (self.marked & ~np.isnan(self.reported))


def unit_status(sample: pl.DataFrame, settings: Settings) -> Status:
    variables = variables_of(sample)

    def flag(name: str) -> Flags:
        return sample[name].to_numpy() if name in sample else np.zeros(len(sample), np.bool_)

    marked = np.stack([flag("atypical") | flag(ATYPICAL_FOR + name) for name in variables])
    for override in settings.override:
        if override.atypical:
            rows = slice(None) if override.variable is None else variables.index(override.variable)
            marked[rows] |= sample["id"].is_in(override.atypical).to_numpy()
    return Status(np.stack([sample[name].to_numpy() for name in variables]), flag("closed"), marked)


def model_employment(employment: Floats, settings: Settings) -> Floats:
    return np.where(employment == 0, settings.zero_employment, employment)


def size_tops(employment: Floats, settings: Settings) -> Floats:
    """The top of size classes 1 and on: the largest small unit's employment, then its halves."""
    largest = np.max(employment, where=employment < settings.take_all_from, initial=0)
    return largest / 2.0 ** np.arange(SIZE_CLASSES - 1)


def size_classes(employment: Floats, tops: Floats) -> NDArray[np.int8]:
    """Class 0 has no employment. Any other unit has the last class whose top it does not pass."""
    size = np.ones(len(employment), np.int8)
    for top in tops[1:]:
        size += employment <= top
    return size * (employment > 0)
