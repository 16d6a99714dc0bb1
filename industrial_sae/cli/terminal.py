"""Results go to standard output; notes and progress go to standard error."""

import logging
import os
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from industrial_sae.display.text import Page

if TYPE_CHECKING:
    import polars as pl


def tell(text: str) -> None:
    Page(text).show(stderr=True)


def tell_notes(notes: "pl.DataFrame") -> None:
    for severity, message in notes.select("severity", "message").rows():
        tell(f"{severity}: {message}")


def quoted(argument: str | Path) -> str:
    """For a command that the user may paste."""
    return f'"{argument}"' if os.name == "nt" else shlex.quote(str(argument))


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
