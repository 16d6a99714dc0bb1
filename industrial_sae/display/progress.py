"""Progress of long work, on standard error and only on a terminal."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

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
