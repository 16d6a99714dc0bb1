"""Present a checked sample to the models: its variables, each unit's status, and its design."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from industrial_sae.inputs.survey import directory as directory_table
from industrial_sae.reading.values.spelling import factorize
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.design import STRATUM, Design, SamplingFrame, design_of
from industrial_sae.survey.sizes import Classes

CONFIRMED = "confirmed"
FLAGS = ("closed", "atypical", CONFIRMED)
CONFIRMED_FOR = ":confirmed "  # and a variable: what a list of calls brought back
ATYPICAL_FOR = "atypical_"
RESERVED = (*directory_table.COLUMNS, "weight", *FLAGS)
ORDER = ("nace", "district", "id")


def variables_of(sample: pl.DataFrame) -> list[str]:
    """Return the variables of a checked sample."""
    marks = (ATYPICAL_FOR, CONFIRMED_FOR)
    return [name for name in sample.columns if name not in RESERVED and not name.startswith(marks)]


@dataclass(frozen=True)
class Status:
    """The status says what each sampled unit reported, and whether it is closed or atypical."""

    reported: Floats  # [V, n] as in the sample, NaN where blank
    closed: Flags  # [n]
    marked: Flags  # [V, n] marked atypical, with or without a value

    @property
    def values(self) -> Floats:
        """The reported values, [V, n], with zeros for a closed unit."""
        return np.where(self.closed, 0.0, self.reported)

    @property
    def atypical(self) -> Flags:
        """Whether each unit is closed, or is marked atypical and has a value, [V, n]."""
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
    """Return employment as the models use it, with a stand-in for zero."""
    return np.where(employment == 0, settings.zero_employment, employment)


def largest_small(employment: Floats, settings: Settings) -> float:
    """Return the employment that the size classes are laid out from."""
    largest_small = np.max(employment, where=employment < settings.take_all_from, initial=0)
    return float(largest_small or settings.zero_employment)


NO_STRATUM = "(blank)"


def sampling_frame(
    directory: pl.DataFrame, settings: Settings
) -> tuple[SamplingFrame, dict[str, list[str]]]:
    """Return the directory as the design sees it, with the names of each grouping's groups."""
    nace = factorize(directory["nace"])
    groupings = {
        "division": nace.renamed([code[:2] for code in nace.names]),
        "district": factorize(directory["district"]),
    }
    if STRATUM in directory and directory[STRATUM].count():  # a blank column says nothing
        groupings = {STRATUM: factorize(directory[STRATUM].fill_null(NO_STRATUM))} | groupings
    employment = directory["employment"].to_numpy()
    frame = SamplingFrame(
        employment,
        employment >= settings.take_all_from,
        largest_small(employment, settings),
        {name: labels.index for name, labels in groupings.items()},
    )
    return frame, {name: labels.names for name, labels in groupings.items()}


def read_design(
    directory: pl.DataFrame, sample: pl.DataFrame, sampled: Integers, settings: Settings
) -> tuple[Design, Classes]:
    """Return the design, and how each row of the directory was selected.

    ``sampled`` has the directory's row of each sampled unit.
    """
    given = sample["weight"].to_numpy() if "weight" in sample else None
    answered = np.any([~np.isnan(sample[name].to_numpy()) for name in variables_of(sample)], axis=0)
    closed = sample["closed"].to_numpy() if "closed" in sample else np.zeros(len(sample), np.bool_)
    return design_of(sampling_frame(directory, settings)[0], sampled, given, answered, closed)
