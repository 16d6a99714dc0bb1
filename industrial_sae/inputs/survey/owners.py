"""Find columns that seem to name an establishment's enterprise. If one is unread, publish stops."""

import re

import polars as pl

from industrial_sae.inputs.survey.directory import REQUIRED
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.values.spelling import fold

UNREAD_OWNER = "unread owner"  # a key of a table's origin: such headers, one to a line
KEY = "id|no|nr|num|number|code|ref|key"
OWNER = re.compile(
    r"enterprise|entreprise|empresa|enpresa|impresa|unternehmen|company|holding|legal_?unit"
    rf"|(?<![a-z])(?:(?:firm|owner|parent|siren|nif|cif)(?:co|{KEY})?|ent_?(?:{KEY}))(?![a-z])"
)
ABOUT_IT = re.compile(
    r"size|(?<![a-z])age(?![a-z])|type|form|class|status|sales|turnover|employ(?!er)|tama[nñ]o|tipo"
    rf"|tax(?!_?(?:{KEY}))"
)


def lacks_owners(directory: pl.DataFrame) -> bool:
    """Return whether no enterprise is named: the column is absent, all blank, or all one mark."""
    names = directory.get_column("enterprise", default=pl.Series([None])).drop_nulls()
    return names.is_empty() or (len(names) == len(directory) and bool((names == names[0]).all()))


def unread_owners(reader: Reader) -> list[str]:
    """Return the headers of the filled, unread columns that seem to name an enterprise."""
    standard = set(map(reader.header, REQUIRED))
    return [
        header
        for header in reader.table.frame.columns
        if header not in standard
        and OWNER.search(fold(header))
        and not ABOUT_IT.search(fold(header))
        and reader.table.frame[header].n_unique() > 1
        and reader.cells(header).filled.any()
    ]
