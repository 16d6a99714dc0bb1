"""Text for people: headings, lines, tables and progress. Users' text is never markup."""

import io
import math
import os
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import groupby, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from rich.cells import cell_len
from rich.console import Console
from rich.segment import Segment, Segments
from rich.text import Text

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

# Escape sequences and direction overrides in a user's label could rewrite the screen.
CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# A figure cut short to fit the window would be a wrong figure.
UNLIMITED = 10_000
RULE = "─"
UNDEFINED = "undefined"  # in place of inf and nan
SIGNIFICANT = "†"  # after a change, in every output; stars are for weak figures


def escaped(text: str) -> str:
    """Return the text with its control characters written out."""
    return text if text.isprintable() else CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def plain(text: str, style: str = "") -> Text:
    """Return text whose control characters are shown, and whose brackets are not markup."""
    return Text(escaped(text), style)


class Page:
    """A page collects lines and tables, which are then shown or turned into a string."""

    def __init__(self, *lines: str) -> None:
        self._parts: list[Text] = [plain(line) for line in lines]

    def say(self, text: str = "") -> None:
        """Add a line of text."""
        self._parts.append(plain(text))

    def heading(self, text: str) -> None:
        """Add a bold heading, after a blank line unless it opens the page."""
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
        """Add a table, whose columns in ``text`` align left and whose rows in ``bold`` stand out.

        The other columns are figures, and align right.
        """
        # Laid out here, since rich takes a millisecond for each row.
        cells = [[escaped(cell).replace("\n", " ") for cell in row] for row in (headers, *rows)]
        columns = []
        for position, column in enumerate(zip_longest(*cells, fillvalue="")):
            lengths = [len(cell) if cell.isascii() else cell_len(cell) for cell in column]
            width = max(lengths)
            padded = zip(column, (" " * (width - length) for length in lengths), strict=True)
            columns.append([cell + gap if position in text else gap + cell for cell, gap in padded])
        header, *lines = map("  ".join, zip(*columns, strict=True))
        self._parts += [Text(header, "bold"), Text(RULE * cell_len(header))]
        for is_bold, run in groupby(enumerate(lines), lambda line: line[0] in bold):
            self._parts.append(Text("\n".join(line for _, line in run), "bold" if is_bold else ""))

    def more(self, shown: int, total: int, hint: str = "") -> None:
        """Add a line that counts the rows left out, if there are any."""
        if total > shown:
            self.say(f"... and {total - shown:,} more{hint}")

    def show(self, stderr: bool = False) -> None:
        """Print the page on standard output, or on standard error."""
        self._print(Console(stderr=stderr, width=UNLIMITED))

    def __str__(self) -> str:
        text = io.StringIO()
        self._print(Console(file=text, width=UNLIMITED, color_system=None, force_jupyter=False))
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    def _print(self, console: Console) -> None:
        can_rule = console.encoding.startswith("utf")
        for part in self._parts:
            text = (
                part.plain if can_rule or part.plain.strip(RULE) else part.plain.replace(RULE, "-")
            )
            console.print(
                Segments([Segment(text, console.get_style(part.style)), Segment.line()]), crop=False
            )


class Printable:
    """A printable result prints as its page."""

    def page(self) -> Page:
        """Return the result as text for the terminal, which is also what ``print`` shows."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.page())


def figure(value: float | None, digits: int = 4) -> str:
    """Write a number to ``digits`` significant digits, or more if its whole part has more."""
    if value is None:
        return ""
    if not math.isfinite(value):
        return UNDEFINED
    if value == 0:
        return "0"
    if abs(value) < 1e-4:
        return f"{value:.{digits - 1}e}"
    text = f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(fraction: float | None) -> str:
    """Write a fraction as a percentage with one decimal."""
    return (
        f"{fraction:.1%}" if fraction is not None and math.isfinite(fraction) else figure(fraction)
    )


def quoted(argument: str | Path) -> str:
    """Quote an argument for a command that the user may paste into a shell."""
    return f'"{argument}"' if os.name == "nt" else shlex.quote(str(argument))


T = TypeVar("T")


def tracked(steps: Iterable[T], description: str, total: int) -> Iterator[T]:
    """Yield the same steps, with a progress bar while they are taken."""
    with _task(description, total) as task:
        for step in steps:
            yield step
            if task is not None:
                _display().advance(task)


@contextmanager
def stage(description: str) -> Iterator[None]:
    """Show that work of unknown length is going on."""
    with _task(description, None):
        yield


@cache
def _display() -> "Progress":
    """Return the one display that all tasks share, since they nest."""
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)


@contextmanager
def _task(description: str, total: int | None) -> Iterator["TaskID | None"]:
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    display = _display()
    task = display.add_task(description, total=total)
    display.start()
    try:
        yield task
    finally:
        display.remove_task(task)
        if not display.tasks:
            display.stop()
