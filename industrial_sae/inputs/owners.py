"""Columns that seem to name an establishment's enterprise. If one is not read, publish stops."""

import re

from industrial_sae.inputs.directory import REQUIRED
from industrial_sae.tables.reader import Reader
from industrial_sae.tables.values.spelling import fold

UNREAD_OWNER = "unread owner"  # a key of a table's origin: such headers, one to a line
OWNER = re.compile(
    r"enterprise|entreprise|empresa|enpresa|impresa|unternehmen|company|holding|legal_?unit"
    r"|(?<![a-z])(?:firm|owner|parent|siren|nif|cif)(?:id)?(?![a-z])"
)
ABOUT_IT = re.compile(
    r"size|(?<![a-z])age(?![a-z])|type|form|class|status|sales|turnover|employ|tax|tama[nñ]o|tipo"
)


def unread_owners(reader: Reader) -> list[str]:
    standard = set(map(reader.header, REQUIRED))
    return [
        header
        for header in reader.table.frame.columns
        if header not in standard
        and OWNER.search(fold(header))
        and not ABOUT_IT.search(fold(header))
    ]
