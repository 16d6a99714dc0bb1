"""Results go to standard output, notes and progress to standard error; text is never markup."""

import logging
import math
import os
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

# Escape sequences and direction overrides in a user's label could rewrite the screen.
CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
UNLIMITED = 10_000


def plain(text: str, style: str = "") -> Text:
    return Text(CONTROL.sub(lambda found: repr(found[0])[1:-1], text), style)


def console(stderr: bool = False) -> Console:
    # A figure cut short to fit the window would be a wrong figure.
    return Console(stderr=stderr, width=UNLIMITED, markup=False, emoji=False, highlight=False)


def say(text: str = "", style: str = "") -> None:
    console().print(plain(text, style), soft_wrap=True)


def heading(text: str) -> None:
    say()
    say(text, "bold")


def tell(text: str) -> None:
    console(stderr=True).print(plain(text), soft_wrap=True)


def show_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1, bold: Sequence[int] = ()
) -> None:
    """The first ``left`` columns are text; the rest are figures."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, header in enumerate(headers):
        table.add_column(plain(header), justify="left" if position < left else "right")
    for position, row in enumerate(rows):
        table.add_row(*map(plain, row), style="bold" if position in bold else None)
    console().print(table)


def figure(value: float | None, digits: int = 4) -> str:
    """At least ``digits`` significant digits, and never fewer than the whole number has."""
    if value is None:
        return ""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0:g}".lstrip("-")
    if abs(value) < 1e-4:
        return f"{value:.{digits - 1}e}"
    text = f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(fraction: float | None) -> str:
    return "" if fraction is None else f"{fraction:.1%}"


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
