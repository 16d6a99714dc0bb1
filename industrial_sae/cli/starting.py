"""Numba takes a while to start, which it can do while files are read."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from threading import Thread


@contextmanager
def starting_numba() -> Iterator[None]:
    """Start numba on another thread while the body runs."""
    loading = Thread(target=_start, daemon=True)
    loading.start()
    try:
        yield
    finally:
        loading.join()


def _start() -> None:
    import_module("industrial_sae.support.compiled")
