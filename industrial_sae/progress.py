"""A progress bar for long work, on standard error and only on a terminal."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def tracked(steps: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    if sys.stderr is None or not sys.stderr.isatty():
        yield from steps
        return
    from rich.console import Console
    from rich.progress import track

    yield from track(steps, description, total, console=Console(stderr=True), transient=True)
