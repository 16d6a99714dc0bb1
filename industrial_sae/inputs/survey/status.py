"""A unit as the models see it: its size, and whether it is unobserved, valid or atypical."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from industrial_sae.inputs.survey.columns import ATYPICAL_FOR, variables_of
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Flags, Floats


@dataclass(frozen=True)
class Status:
    """What each sampled unit reported, and whether it is closed or marked as atypical."""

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
    """Read the status off a cleaned sample."""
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
    """Employment as the models use it, with a stand-in for zero."""
    return np.where(employment == 0, settings.zero_employment, employment)


def largest_small(employment: Floats, settings: Settings) -> float:
    """The employment that the size classes are laid out from."""
    largest_small = np.max(employment, where=employment < settings.take_all_from, initial=0)
    return float(largest_small or settings.zero_employment)
