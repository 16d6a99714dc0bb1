"""Text for people: headings, lines and tables. Users' text is never markup."""

import io
import math
import os
import re
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

# Escape sequences and direction overrides in a user's label could rewrite the screen.
CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# A figure cut short to fit the window would be a wrong figure.
UNLIMITED = 10_000


def plain(text: str, style: str = "") -> Text:
    return Text(CONTROL.sub(lambda found: repr(found[0])[1:-1], text), style)


class Page:
    def __init__(self, *lines: str) -> None:
        self._parts: list[Text | Table] = [plain(line) for line in lines]

    def say(self, text: str = "") -> None:
        self._parts.append(plain(text))

    def heading(self, text: str) -> None:
        if self._parts:
            self.say()
        self._parts.append(plain(text, "bold"))

    def table(
        self,
        headers: Sequence[str],
        rows: Iterable[Sequence[str]],
        text: Sequence[int] = (0,),
        bold: Sequence[int] = (),
    ) -> None:
        """The columns in ``text`` align left; the rest are figures."""
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for position, header in enumerate(headers):
            table.add_column(plain(header), justify="left" if position in text else "right")
        for position, row in enumerate(rows):
            table.add_row(*map(plain, row), style="bold" if position in bold else None)
        self._parts.append(table)

    def more(self, shown: int, total: int, hint: str = "") -> None:
        if total > shown:
            self.say(f"... and {total - shown:,} more{hint}")

    def show(self, stderr: bool = False) -> None:
        self._print(Console(stderr=stderr, width=UNLIMITED))

    def __str__(self) -> str:
        text = io.StringIO()
        self._print(Console(file=text, width=UNLIMITED, color_system=None, force_jupyter=False))
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    def _print(self, console: Console) -> None:
        for part in self._parts:
            console.print(part, soft_wrap=isinstance(part, Text))


class Printable:
    """A result that prints as its page."""

    def page(self) -> Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.page())


def figure(value: float | None, digits: int = 4) -> str:
    """At least ``digits`` significant digits, and never fewer than the whole number has."""
    if value is None:
        return ""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    if abs(value) < 1e-4:
        return f"{value:.{digits - 1}e}"
    text = f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(fraction: float | None) -> str:
    return "" if fraction is None else f"{fraction:.1%}"


def quoted(argument: str | Path) -> str:
    """For a command that the user may paste."""
    return f'"{argument}"' if os.name == "nt" else shlex.quote(str(argument))
