"""Read the sample's design from its weights or the directory's strata."""

import numpy as np
import polars as pl

from industrial_sae.estimation.data.design import STRATUM, Design, SamplingFrame, design_of
from industrial_sae.estimation.data.sizes import Classes
from industrial_sae.inputs.survey.columns import variables_of
from industrial_sae.inputs.survey.status import largest_small
from industrial_sae.reading.values.labels import factorize
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Integers

NO_STRATUM = "(blank)"


def sampling_frame(
    directory: pl.DataFrame, settings: Settings
) -> tuple[SamplingFrame, dict[str, list[str]]]:
    """The directory as the design sees it, with the names of each grouping's groups."""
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
    """The design, and how each row of the directory was selected. ``sampled`` are the sample's."""
    given = sample["weight"].to_numpy() if "weight" in sample else None
    answered = pl.DataFrame(
        [sample[name].is_not_null() for name in variables_of(sample)]
    ).max_horizontal()
    closed = sample["closed"].to_numpy() if "closed" in sample else np.zeros(len(sample), np.bool_)
    return design_of(
        sampling_frame(directory, settings)[0], sampled, given, answered.to_numpy(), closed
    )
