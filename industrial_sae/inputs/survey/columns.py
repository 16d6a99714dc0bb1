"""The columns of a checked sample. Every one that is not named here is a variable."""

import polars as pl

from industrial_sae.inputs.survey import directory as directory_table

CONFIRMED = "confirmed"
FLAGS = ("closed", "atypical", CONFIRMED)
CONFIRMED_FOR = ":confirmed "  # and a variable: what a list of calls brought back
ATYPICAL_FOR = "atypical_"
RESERVED = (*directory_table.COLUMNS, "weight", *FLAGS)
ORDER = ("nace", "district", "id")


def variables_of(sample: pl.DataFrame) -> list[str]:
    """The variables of a checked sample."""
    marks = (ATYPICAL_FOR, CONFIRMED_FOR)
    return [name for name in sample.columns if name not in RESERVED and not name.startswith(marks)]
