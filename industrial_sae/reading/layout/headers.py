"""Which of a table's columns stands for each standard name."""

from collections.abc import Sequence
from difflib import get_close_matches

from industrial_sae.errors import Fault, listed
from industrial_sae.reading.table import Request, Table
from industrial_sae.reading.values.spelling import fold, header_key
from industrial_sae.settings.base import TABLES, ReadSettings


def mapping_for(role: str, settings: ReadSettings) -> dict[str, str]:
    """The user's header for each name; an entry for this table wins over a general one."""
    general = {k: v for k, v in settings.columns.items() if table_of(k) is None}
    for_this_table = {
        k.partition(".")[2]: v for k, v in settings.columns.items() if table_of(k) == role
    }
    return general | for_this_table


def table_of(key: str) -> str | None:
    """The table that a key such as "sample.id" is meant for; None if it is meant for all."""
    table, dot, _ = key.partition(".")
    return table if dot and table in TABLES else None


def request_for(role: str, required: Sequence[str], settings: ReadSettings) -> Request:
    """What to look for in a file: the columns that mark its header, its sheet and encoding."""
    mapped = {fold(name): fold(header) for name, header in mapping_for(role, settings).items()}
    choices = [list(map(fold, names.split("|"))) for names in required]  # a|b is either
    spellings = tuple(frozenset({*own, *(mapped.get(n, n) for n in own)}) for own in choices)
    return Request(role, spellings, settings.of("sheet", role), settings.of("encoding", role))


class Headers:
    """Finds a table's columns by their standard names, through the user's mapping."""

    def __init__(self, table: Table, role: str, settings: ReadSettings) -> None:
        self._table = table
        self._mapping = mapping_for(role, settings)
        header_of = {header_key(header): header for header in table.frame.columns}
        mapped = {
            n: header_of[header_key(h)]
            for n, h in self._mapping.items()
            if header_key(h) in header_of
        }
        self._names = {header: name for name, header in mapped.items()}
        self._found = header_of | {header_key(name): header for name, header in mapped.items()}
        self._own = header_of

    def find(self, name: str) -> str | None:
        return self._found.get(header_key(name))

    def others(self, names: Sequence[str]) -> list[str]:
        """The columns that stand for none of these names, each under its mapped name if any."""
        taken = {self.find(name) for name in names} | {self._own.get(header_key(n)) for n in names}
        return [
            self._names.get(header, header)
            for header in self._table.frame.columns
            if header not in taken and (header in self._names or self.find(header) == header)
        ]

    def missing(self, name: str) -> Fault:
        columns, wanted = self._table.frame.columns, self._mapping.get(name, name)
        close = get_close_matches(fold(wanted), self._own, n=1)
        guess = self._own[close[0]] if close else "YOUR_COLUMN"
        given = "" if wanted == name else f" (given for {name})"
        return Fault(
            self._table.name,
            f"has no column '{wanted}'{given}; its columns are: {listed(columns, 30)}",
            f'Name yours under [columns] in survey.toml, as {name} = "{guess}",'
            f" or with --column {name}={guess}.",
        )
