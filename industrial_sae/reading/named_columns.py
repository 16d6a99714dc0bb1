"""Warn of the entries of ``missing`` and ``ignore`` that name no column of any table."""

from collections.abc import Iterable

from industrial_sae.errors import suggest
from industrial_sae.reading.reader import Reader, column_named, table_of
from industrial_sae.settings.base import EVERY_TABLE, TABLES


def note_unknown_names(readers: Iterable[Reader | None]) -> None:
    """Note each name that none of a command's tables has, with the nearest that one has."""
    tables = [reader for reader in readers if reader]
    settings, roles = tables[0].settings, [reader.role for reader in tables]
    known = list(dict.fromkeys(header for reader in tables for header in reader.given_headers))
    keys = [key for key in settings.missing if key not in (EVERY_TABLE, *TABLES)]
    for setting, names, others in (("missing", keys, roles), ("ignore", settings.ignore, [])):
        for name in names:
            table = table_of(name)
            if table in (None, *roles) and not any(
                column_named(name, reader.role, reader.given_headers, settings) for reader in tables
            ):
                hint = suggest(name.partition(".")[2] if table else name, [*known, *others])
                tables[0].findings.notes.add("name_unknown", setting=setting, name=name, hint=hint)
