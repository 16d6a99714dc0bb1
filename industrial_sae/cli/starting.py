"""Numba takes a second to start, which it can do while files are read."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Thread


@contextmanager
def starting_numba() -> Iterator[None]:
    loading = Thread(target=_start, daemon=True)
    loading.start()
    try:
        yield
    finally:
        loading.join()


def _start() -> None:
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()
