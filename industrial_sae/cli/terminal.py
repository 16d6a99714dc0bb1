"""Results go to standard output; notes and progress go to standard error."""

import logging
import sys
from collections import Counter
from typing import TYPE_CHECKING, Any

from industrial_sae.display.text import Page
from industrial_sae.errors import RECORDS_SHOWN

if TYPE_CHECKING:
    import polars as pl


def tell(text: str) -> None:
    Page(text).show(stderr=True)


def with_subject(note: dict[str, Any]) -> str:
    about = ", ".join(filter(None, (note["variable"], note["id"])))
    return f"{note['message']} ({about})" if about else str(note["message"])


def tell_notes(notes: "pl.DataFrame") -> None:
    """Of the notes on single units, only the first of each kind."""
    of_units: Counter[str] = Counter()
    for note in notes.iter_rows(named=True):
        of_units[note["kind"]] += note["id"] is not None
        if note["id"] is None or of_units[note["kind"]] <= RECORDS_SHOWN:
            tell(f"{note['severity']}: {with_subject(note)}")
    for kind, count in of_units.items():
        if count > RECORDS_SHOWN:
            tell(
                f"... and {count - RECORDS_SHOWN:,} more of the kind {kind}; a run lists them all."
            )


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


def prepare_streams() -> None:
    logger = logging.getLogger("industrial_sae")
    logger.handlers = [_Notices()]
    logger.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
