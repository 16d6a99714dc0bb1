"""Results go to standard output; notes and progress go to standard error."""

import logging
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from threading import Thread
from typing import TYPE_CHECKING, Any

from industrial_sae.display.text import Page
from industrial_sae.errors import RECORDS_SHOWN, counted, listed

if TYPE_CHECKING:
    import polars as pl


def tell(text: str) -> None:
    """Write to standard error."""
    Page(text).show(stderr=True)


def with_subject(note: dict[str, Any]) -> str:
    """Return a note's message, followed by the variable and the unit that it is about."""
    about = ", ".join(filter(None, (note["variable"], note["id"] and f"unit {note['id']}")))
    return f"{note['message']} ({about})" if about else str(note["message"])


def tell_notes(notes: "pl.DataFrame") -> None:
    """Show the warnings and then the other notes; of those on units, the first few of each kind."""
    from industrial_sae.diagnostics.ranking import ranked, unranked

    notes, of_units = ranked(unranked(notes)), Counter[str]()
    tell_warnings(notes)
    for note in notes.filter(notes["rank"].is_null()).iter_rows(named=True):
        of_units[note["kind"]] += note["id"] is not None
        if note["id"] is None or of_units[note["kind"]] <= RECORDS_SHOWN:
            tell(f"info: {with_subject(note)}")
    for kind, count in of_units.items():
        if count > RECORDS_SHOWN:
            more = count - RECORDS_SHOWN
            tell(f"... and {more:,} more of the kind {kind}; a run lists them all.")


def tell_warnings(notes: "pl.DataFrame") -> None:
    """Show each ranked warning, with the units or variables that stand beneath it."""
    for _, rows in notes.drop_nulls("rank").group_by("rank", maintain_order=True):
        first, others = rows.row(0, named=True), rows[1:]
        tell(f"warning: {with_subject(first)}")
        for column, noun in (("id", "unit"), ("subclass", "subclass"), ("variable", "variable")):
            names = others[column].drop_nulls().unique(maintain_order=True).to_list()
            if names := [name for name in names if name != first[column]]:
                many = counted(
                    len(names),
                    f"other {noun}",
                    f"other {noun}{'es' if noun == 'subclass' else 's'}",
                )
                tell(f"  So too for {many}: {listed(names)}.")
                break
        else:
            for note in others.head(RECORDS_SHOWN).iter_rows(named=True):
                tell(f"  {with_subject(note)}")


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


def prepare_streams() -> None:
    """Show the package's log as notices, and keep any character from stopping the output."""
    logger = logging.getLogger("industrial_sae")
    logger.handlers = [_Notices()]
    logger.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


@contextmanager
def starting_numba(module: str = "support.compiled") -> Iterator[None]:
    """Import a module that needs numba on another thread, while the body runs."""
    loading = Thread(target=import_module, args=[f"industrial_sae.{module}"], daemon=True)
    loading.start()
    try:
        yield
    finally:
        loading.join()
