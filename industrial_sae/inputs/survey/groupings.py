"""Read the directory's own groupings, and its activity codes in a second classification."""

import polars as pl

from industrial_sae.errors import Fault, InputError
from industrial_sae.inputs.survey.sectors import DIVISION, divisions_of
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.spelling import fold
from industrial_sae.settings.yearly import Settings
from industrial_sae.survey.names import ALL

GROUP, SECOND, SECOND_NACE = ":group ", "second_", "second_nace"
NO_GROUP = "(no group)"
BUILT_IN = ("id", "nace", "subclass", DIVISION, "district", "province", "region", "size_class", ALL)


def grouping_columns(directory: pl.DataFrame) -> list[str]:
    """Name the directory's columns that hold a grouping, or the second codes."""
    return [name for name in directory.columns if name.startswith(GROUP) or name == SECOND_NACE]


def with_groupings(reader: Reader, directory: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Add the columns that ``groupings`` names, and any second code. A cell may be blank."""
    names = [name for name in settings.groupings if fold(name) != SECOND_NACE]
    if taken := [name for name in names if fold(name) in BUILT_IN or name.startswith(SECOND)]:
        remedy = f"Leave it out, or give the column another name with --column NAME={taken[0]}."
        raise InputError(Fault("groupings", f"'{taken[0]}' is a level of every run", remedy))
    has_second = settings.second_classification or SECOND_NACE in map(fold, settings.groupings)
    reader.require(*names, *[SECOND_NACE] * bool(has_second))
    columns = {GROUP + name: reader.optional_labels(name).series() for name in names}
    if reader.header(SECOND_NACE):
        columns[SECOND_NACE] = second_codes(reader, settings)
    for name, column in columns.items():
        if (blank := column.null_count()) and name != SECOND_NACE:
            reader.note("no_group", name.removeprefix(GROUP), count=blank, group=NO_GROUP)
    return directory.with_columns(column.cast(pl.String).alias(n) for n, column in columns.items())


def second_codes(reader: Reader, settings: Settings) -> pl.Series:
    """Read the codes in the second classification."""
    divisions = divisions_of(settings.second_classification)
    codes = reader.codes(SECOND_NACE, divisions, required=False)
    if divisions:
        reader.fault(
            SECOND_NACE,
            codes.where([code[:2] not in divisions for code in codes.names]),
            f"is in no division of {settings.second_classification}",
            "Correct it, or check 'second_classification'. If zeros were lost, give --digits.",
        )
    return codes.series().cast(pl.String)
